"""Families that are one function of Q = r'Ωr and u = η'r, for any number of responses."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.row_loop import RowLoop
from bayesjoint.families.base import Family


class Elliptical(Family):
    """A normal, t, skew-normal or skew-t family.

    Parameters
    ----------
    logp, name, tail
        As for `Family`.
    radial : callable
        ``radial(distance, slant, dim, nu)`` is the log-density of `dim` responses, less ½ log|Ω|.
        For residuals r, the squared distance is Q = r'Ωr and the slant is u = η'r. One response is
        the case Q = z², u = λz. A family ignores the arguments that it lacks.
    """

    def __init__(
        self,
        logp: Callable[..., Tensor],
        radial: Callable[..., Tensor],
        name: str,
        tail: Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__(logp, name, tail=tail)
        self.radial = radial

    def radial_loop(self, free_nu: bool) -> RowLoop:
        """Return the compiled rows in (Q, u, log ν, dim), differentiated by Q, u and a free ν."""
        return _radial_loop(self.radial, free_nu)

    def _unpack(self, values: tuple[Array, ...]) -> tuple[Array, Array, Array, Array | None]:
        """Return μ, σ, λ and ν. A symmetric family has λ = 0, and a normal one has no ν."""
        named = dict(zip(self.parameters, values, strict=True))
        sigma = np.exp(named["scale"] / 2)
        skew = named.get("skew", np.zeros(()))
        return named["location"], sigma, skew, named.get("nu")

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        location, sigma, skew, nu = self._unpack(values)
        standard_mean = half_mean(nu) * skew / np.hypot(1, skew)
        return scaled_moments(location, sigma, standard_mean, nu)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        location, sigma, skew, nu = self._unpack(values)
        z = reflect(rng, rng.standard_normal(location.shape), skew)
        if nu is not None:
            z = z / np.sqrt(rng.chisquare(nu) / nu)
        return location + sigma * z


def standard(y: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    """Return z = (y - μ)/σ, where `scale` is log σ²."""
    return (y - location) * pt.exp(-scale / 2)


def half_mean(nu: Array | None) -> Array:
    """Return E|Z| for Student's t, or for the normal when `nu` is None."""
    if nu is None:
        return np.sqrt(2 / np.pi)
    gamma_ratio = scipy.special.poch((nu - 1) / 2, 0.5)  # Γ(ν/2)/Γ((ν - 1)/2)
    return np.where(nu > 1, np.sqrt(nu / np.pi) / gamma_ratio, np.nan)


def scaled_moments(
    location: Array, sigma: Array, mean: Array, nu: Array | None
) -> tuple[Array, Array]:
    """Return the mean and sd of μ + σZ, where Z has this mean and Z² is that of Student's t."""
    if nu is None:
        sd = np.sqrt(1 - mean**2)
    else:
        sd = np.where(nu > 2, np.sqrt(nu / (nu - 2) - mean**2), np.inf)
    return location + sigma * mean, sigma * sd


def reflect(rng: np.random.Generator, z: Array, skew: Array) -> Array:
    """Turn draws from a symmetric density f into draws from 2 f(z) Φ(λz)."""
    return np.where(rng.standard_normal(np.shape(z)) < skew * z, z, -z)


@cache
def _radial_loop(radial: Callable[..., Tensor], free_nu: bool) -> RowLoop:
    def row(distance: Tensor, slant: Tensor, log_nu: Tensor, dim: Tensor) -> Tensor:
        return radial(distance, slant, dim, pt.exp(log_nu))

    varying = 3 if free_nu else 2
    return RowLoop(row, arity=4, wrt=range(varying), steady=2)
