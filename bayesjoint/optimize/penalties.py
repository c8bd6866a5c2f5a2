"""Penalties p(t; τ) on the size t ≥ 0 of a coefficient."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Array


class Penalty(ABC):
    """A penalty p(t; τ), increasing and concave in t ≥ 0, with p(0) = 0 and p'(0) ∝ τ.

    A fit maximises ``loglik - n Σ p(|θ_j|; τ_j)``. A subclass gives `value` and `derivative`,
    elementwise on arrays, and then works with every model and solver.
    """

    @abstractmethod
    def value(self, t: Array, tau: Array) -> Array:
        """Return p(t; τ)."""

    @abstractmethod
    def derivative(self, t: Array, tau: Array) -> Array:
        """Return ∂p/∂t, from the right at t = 0."""

    def curvature(self, t: Array, tau: Array) -> Array:
        """Return ∂²p/∂t². It only speeds the solver up, so a difference is accurate enough."""
        step = 1e-6 * (t + tau) + 1e-300
        return (self.derivative(t + step, tau) - self.derivative(t, tau)) / step

    @property
    def name(self) -> str:
        """The name that results print."""
        return type(self).__name__.lower()


@dataclass(frozen=True)
class Lasso(Penalty):
    """The lasso of Tibshirani (1996): p(t) = τt."""

    def value(self, t: Array, tau: Array) -> Array:
        """Return τt."""
        return tau * t

    def derivative(self, t: Array, tau: Array) -> Array:
        """Return τ."""
        return tau + 0 * t


@dataclass(frozen=True)
class SCAD(Penalty):
    """The penalty of Fan and Li (2001): p'(t) = τ up to τ, then (aτ - t)₊/(a - 1).

    Parameters
    ----------
    a : float, default 3.7
        Coefficients beyond aτ are not shrunk. It must exceed 2.
    """

    a: float = 3.7

    def __post_init__(self) -> None:
        if not 2 < self.a < np.inf:
            raise ValueError(f"SCAD needs a finite a > 2, not {self.a!r}.")

    def value(self, t: Array, tau: Array) -> Array:
        """Return the integral of the derivative."""
        t = np.minimum(t, self.a * tau)
        return tau * t - np.maximum(t - tau, 0) ** 2 / (2 * (self.a - 1))

    def derivative(self, t: Array, tau: Array) -> Array:
        """Return min(τ, (aτ - t)₊/(a - 1))."""
        return np.minimum(tau, np.maximum(self.a * tau - t, 0) / (self.a - 1))

    def curvature(self, t: Array, tau: Array) -> Array:
        """Return -1/(a - 1) between τ and aτ."""
        return ((tau < t) & (t < self.a * tau)) / (1 - self.a)


@dataclass(frozen=True)
class MCP(Penalty):
    """The minimax concave penalty of Zhang (2010): p'(t) = (τ - t/γ)₊.

    Parameters
    ----------
    gamma : float, default 3
        Coefficients beyond γτ are not shrunk. It must exceed 1.
    """

    gamma: float = 3.0

    def __post_init__(self) -> None:
        if not 1 < self.gamma < np.inf:
            raise ValueError(f"MCP needs a finite gamma > 1, not {self.gamma!r}.")

    def value(self, t: Array, tau: Array) -> Array:
        """Return τt - t²/(2γ), constant beyond γτ."""
        t = np.minimum(t, self.gamma * tau)
        return t * (tau - t / (2 * self.gamma))

    def derivative(self, t: Array, tau: Array) -> Array:
        """Return (τ - t/γ)₊."""
        return np.maximum(tau - t / self.gamma, 0)


@dataclass(frozen=True)
class Hard(Penalty):
    """The hard-thresholding penalty of Antoniadis (1997): p(t) = τ² - (τ - t)₊²."""

    def value(self, t: Array, tau: Array) -> Array:
        """Return τ² - (τ - t)₊²."""
        t = np.minimum(t, tau)
        return t * (2 * tau - t)

    def derivative(self, t: Array, tau: Array) -> Array:
        """Return 2(τ - t)₊."""
        return 2 * np.maximum(tau - t, 0)


class Absent(Penalty):
    """Stands for a user's own penalty in a loaded fit, or for a posterior's selection."""

    def __init__(self, name: str) -> None:
        self._name = name

    @property
    def name(self) -> str:
        """The name of the penalty it stands for."""
        return self._name

    def value(self, t: Array, tau: Array) -> Array:
        """Refuse, since a file holds no code."""
        raise ValueError(
            f"The penalty {self.name!r} is not built in, so a loaded fit cannot refit."
        )

    derivative = value


PENALTIES: dict[str, Penalty] = {p.name: p for p in (Lasso(), SCAD(), MCP(), Hard())}
