"""The quadratic regularisers: normal priors whose covariance G depends on a few roots φ.

A term's coefficients are independent *units*, each of `width` entries. Covariances are shaped
(units, width, width), or (1, width, width) if all the units share one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesjoint.arrays import Array, Tensor


@dataclass(frozen=True)
class Roughness:
    """A curve's penalties, which its basis makes diagonal: coefficient j has precision Σ d_mj/φ_m².

    The weights d are scaled so that φ is about the curve's prior sd over the rows.
    """

    weights: Array
    width = 1

    @property
    def is_sd(self) -> Array:
        """Marks the roots whose sign has no meaning: all of them."""
        return np.ones(len(self.weights), bool)

    def sds(self, roots: Tensor) -> Tensor:
        """Return each coefficient's sd, from an array or a graph."""
        return (roots**-2 @ self.weights) ** -0.5

    def covariance(self, roots: Array) -> Array:
        """Return G."""
        return self.sds(roots)[:, None, None] ** 2

    def derivatives(self, roots: Array) -> Array:
        """Return G's derivative in each root."""
        return (2 * self.sds(roots) ** 4 * self.weights / roots[:, None] ** 3)[..., None, None]

    def curvature(self, roots: Array, slope: Array) -> Array:
        """Return about the positive part of Σ slope · ∂²G/∂φ∂φ', given a function's slope in G."""
        return np.diag((np.einsum("muij,uij->m", self.derivatives(roots), slope) / roots).clip(0))


@dataclass(frozen=True)
class Cholesky:
    """G = ΛΛ' for each level of a group. The roots are Λ's lower triangle, or else its diagonal."""

    width: int
    correlated: bool

    @cached_property
    def places(self) -> tuple[Array, ...]:
        """The row and the column of each root."""
        return np.tril_indices(self.width) if self.correlated else np.diag_indices(self.width)

    @property
    def is_sd(self) -> Array:
        """Marks the roots on the diagonal."""
        return np.equal(*self.places)

    @cached_property
    def _units(self) -> Array:
        found = np.zeros((len(self.is_sd), self.width, self.width))
        found[np.arange(len(found)), *self.places] = 1.0
        return found

    def factor(self, roots: Tensor) -> Tensor:
        """Return Λ, from the last axis of an array or a graph."""
        return (roots[..., None, None] * self._units).sum(axis=-3)

    def covariance(self, roots: Array) -> Array:
        """Return G."""
        return (self.factor(roots) @ self.factor(roots).T)[None]

    def derivatives(self, roots: Array) -> Array:
        """Return G's derivative in each root."""
        half = self._units @ self.factor(roots).T
        return (half + half.swapaxes(1, 2))[:, None]

    def curvature(self, roots: Array, slope: Array) -> Array:
        """Return the positive part of Σ slope · ∂²G/∂φ∂φ', given a function's slope in G."""
        total, (rows, columns) = slope.sum(axis=0), self.places
        values, vectors = np.linalg.eigh(total if self.correlated else np.diag(total.diagonal()))
        positive = (vectors * values.clip(0)) @ vectors.T
        return 2 * positive[np.ix_(rows, rows)] * (columns[:, None] == columns)
