"""The normal priors of random terms, whose covariance G depends on a few variance parameters φ.

A term's coefficients are independent *units*, each of `width` entries: a group has one for each
level, and a curve one for each coefficient. Covariances are shaped (units, width, width), or
(1, width, width) if all the units share one. φ is on the scale of an sd, and φ = 0 removes a term.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesjoint.arrays import Array, Tensor


class Regulariser(ABC):
    """The prior N(0, G(φ)) of each unit.

    The optimiser and NUTS read it from here. The Gibbs sampler has a compiled form of each kind.
    """

    width: int

    @property
    @abstractmethod
    def is_sd(self) -> Array:
        """Marks the entries of φ that are sds, whose sign has no meaning."""

    @abstractmethod
    def covariance(self, phi: Array) -> Array:
        """Return G."""

    @abstractmethod
    def derivatives(self, phi: Array) -> Array:
        """Return ∂G/∂φ_m, with m along a first axis."""

    @abstractmethod
    def curvature(self, phi: Array, slope: Array) -> Array:
        """Return about the positive part of Σ slope · ∂²G/∂φ∂φ', given a function's slope in G.

        That is the share of the function's Hessian in φ which comes from G not being linear.
        """

    @abstractmethod
    def factor_entries(self, entries: Array, phi: Tensor) -> tuple[Array, Array, Tensor]:
        """Return the rows, columns and values of a sparse T with TT' = G, in all the units.

        `entries` are the (units, width) places of the coefficients. φ may be a graph.
        """

    def varies(self, phi: Array) -> Array:
        """Mark the entries of a unit whose variance is not zero."""
        return np.full(self.width, phi.any())

    def without_negligible(self, phi: Array, least: Array) -> Array:
        """Return φ with zeros for what is negligible only beside an sd that has reached zero."""
        return phi

    def reflected(self, phi: Array, crossed: Array) -> Array:
        """Return the φ that gives the G of this one with the `crossed` sds negated."""
        return phi


@dataclass(frozen=True)
class Roughness(Regulariser):
    """A curve's penalties, which its basis makes diagonal: coefficient j has precision Σ d_mj/φ_m².

    The `weights` d are scaled so that φ is about the curve's prior sd over the rows.
    """

    weights: Array
    width = 1

    @property
    def is_sd(self) -> Array:
        """Marks all of φ, which has one sd for each penalty."""
        return np.ones(len(self.weights), bool)

    def sds(self, phi: Tensor) -> Tensor:
        """Return each coefficient's sd, from an array or a graph."""
        return (phi**-2 @ self.weights) ** -0.5

    def covariance(self, phi: Array) -> Array:
        """Return each coefficient's variance."""
        return self.sds(phi)[:, None, None] ** 2

    def derivatives(self, phi: Array) -> Array:
        """Return 2 G_j² d_mj/φ_m³."""
        return (2 * self.sds(phi) ** 4 * self.weights / phi[:, None] ** 3)[..., None, None]

    def curvature(self, phi: Array, slope: Array) -> Array:
        """Take ∂²G/∂φ_m² to be (∂G/∂φ_m)/φ_m, which is exact under one penalty."""
        gradient = np.einsum("muij,uij->m", self.derivatives(phi), slope)
        return np.diag((gradient / phi).clip(0))

    def factor_entries(self, entries: Array, phi: Tensor) -> tuple[Array, Array, Tensor]:
        """Return the sds, on the diagonal."""
        diagonal = entries[:, 0]
        return diagonal, diagonal, self.sds(phi)


@dataclass(frozen=True)
class Cholesky(Regulariser):
    """G = ΛΛ' for each level of a group. φ is Λ's lower triangle, or else its diagonal."""

    width: int
    correlated: bool

    @cached_property
    def places(self) -> tuple[Array, ...]:
        """The row and the column in Λ of each entry of φ."""
        return np.tril_indices(self.width) if self.correlated else np.diag_indices(self.width)

    @property
    def is_sd(self) -> Array:
        """Marks the diagonal: each effect's sd given those before it."""
        rows, columns = self.places
        return rows == columns

    @cached_property
    def _factor_derivatives(self) -> Array:
        """∂Λ/∂φ_m, which is 1 in that entry's place and 0 elsewhere."""
        rows, columns = self.places
        derivatives = np.zeros((len(rows), self.width, self.width))
        derivatives[np.arange(len(rows)), rows, columns] = 1.0
        return derivatives

    def factor(self, phi: Tensor) -> Tensor:
        """Return Λ, from the last axis of an array or a graph."""
        return (phi[..., None, None] * self._factor_derivatives).sum(axis=-3)

    def covariance(self, phi: Array) -> Array:
        """Return ΛΛ', which all the levels share."""
        factor = self.factor(phi)
        return (factor @ factor.T)[None]

    def derivatives(self, phi: Array) -> Array:
        """Return (∂Λ)Λ' + Λ(∂Λ)'."""
        half = self._factor_derivatives @ self.factor(phi).T
        return (half + half.mT)[:, None]

    def curvature(self, phi: Array, slope: Array) -> Array:
        """Return 2 M_ik between Λ_ij and Λ_kj, where M is the positive part of the total slope."""
        total = slope.sum(axis=0)
        if not self.correlated:
            total = np.diag(total.diagonal())
        values, vectors = np.linalg.eigh(total)
        positive_part = (vectors * values.clip(0)) @ vectors.T
        rows, columns = self.places
        in_same_column = columns[:, None] == columns
        return 2 * positive_part[np.ix_(rows, rows)] * in_same_column

    def factor_entries(self, entries: Array, phi: Tensor) -> tuple[Array, Array, Tensor]:
        """Return Λ once for each level."""
        rows, columns = self.places
        repeated = np.tile(np.arange(len(rows)), len(entries))
        return entries[:, rows].ravel(), entries[:, columns].ravel(), phi[repeated]

    def varies(self, phi: Array) -> Array:
        """Mark the effects whose row of Λ is not zero."""
        return self.factor(phi).any(axis=1)

    def without_negligible(self, phi: Array, least: Array) -> Array:
        """Set to zero each row of Λ that has no entry above its `least` size."""
        rows, _ = self.places
        is_kept = self.factor(np.abs(phi) > least).any(axis=1)
        return phi * is_kept[rows]

    def reflected(self, phi: Array, crossed: Array) -> Array:
        """Negate the rest of each column whose diagonal crossed zero, since -Λ_j serves as Λ_j."""
        _, columns = self.places
        is_negated = np.isin(columns, columns[crossed]) & ~self.is_sd
        return np.where(is_negated, -phi, phi)
