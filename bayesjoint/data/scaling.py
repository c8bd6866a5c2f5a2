"""Standardise designs and responses, and map coefficients back to the user's units."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from bayesjoint.arrays import Array, Tensor, namespace

_ALIASED = 1e-11  # the share of a column's variance that others leave unexplained
#: A quantile this near a step of the distribution function is the mean of both its sides.
_TIE = np.array([-1e-12, 1e-12])


@dataclass(frozen=True)
class Scaling:
    """How the columns of a design were standardised.

    Attributes
    ----------
    live : ndarray
        The columns kept. The others are constant or repeat earlier ones.
    centre, sd : ndarray
        What was subtracted from each kept column, and what it was then divided by.
    rotations : list of (slice, ndarray)
        The matrix that then made each term of several columns orthonormal.
    """

    width: int
    intercept: bool
    live: Array
    centre: Array
    sd: Array
    rotations: list[tuple[slice, Array]]

    def to_user(self, theta: Tensor) -> Tensor:
        """Map coefficients, along the last axis of an array or a graph, to the raw columns'."""
        xp, pieces, at = namespace(theta), [], 0
        for columns, rotation in self.rotations:
            pieces += [theta[..., at : columns.start], theta[..., columns] @ rotation]
            at = columns.stop
        theta = xp.concatenate([*pieces, theta[..., at:]], axis=-1) / self.sd
        if self.intercept:
            theta = theta - (self.live == 0) * (theta @ self.centre)[..., None]
        if len(self.live) == self.width:
            return theta
        source = np.full(self.width, len(self.live))  # a dropped column takes an appended zero
        source[self.live] = np.arange(len(self.live))
        zero = xp.zeros_like(theta.sum(axis=-1, keepdims=True))
        return xp.concatenate([theta, zero], axis=-1)[..., source]


def standardise(x: Array, w: Array, term_of: Array, intercept: bool, rotate: bool) -> Scaling:
    """Standardise the (columns, rows) design in place; the kept columns move to the front.

    Without `rotate`, the columns of a term share one sd, so that the norm of its coefficients
    stays proportional to their norm in the user's units.
    """
    share, centre = w / w.sum(), np.zeros(len(x))
    if intercept:
        centre[1:] = x[1:] @ share
        x -= centre[:, None]
    sd = np.sqrt(np.einsum("ij,ij,j->i", x, x, share))
    varies = sd > 1e-13 * np.abs(centre)
    x /= np.where(varies, sd, np.inf)[:, None]
    live = np.flatnonzero(varies & ~_repeats(x, share, term_of))
    if len(live) < len(x):
        x[: len(live)] = x[live]
    centre, sd, rotations = centre[live], sd[live], []
    for columns in _wide_terms(term_of[live]):
        if rotate:
            root = linalg.cholesky((x[columns] * share) @ x[columns].T, lower=True)
            rotations.append((columns, linalg.inv(root)))
            x[columns] = rotations[-1][1] @ x[columns]
        else:
            common = sd[columns].mean()
            x[columns] *= (sd[columns] / common)[:, None]
            sd[columns] = common
    return Scaling(len(x), intercept, live, centre, sd, rotations)


def _wide_terms(term_of: Array) -> list[slice]:
    _, starts, sizes = np.unique(term_of, return_index=True, return_counts=True)
    return [slice(a, a + k) for a, k in zip(starts[sizes > 1], sizes[sizes > 1], strict=True)]


def gram(x: Array, w: Array) -> Array:
    """Return x diag(w) x', without a second copy of a long design."""
    total = np.zeros((len(x), len(x)))
    for start in range(0, len(w), 8192):
        rows = x[:, start : start + 8192] * np.sqrt(w[start : start + 8192])
        total += rows @ rows.T
    return total


def _repeats(x: Array, share: Array, term_of: Array) -> Array:
    """Mark the columns that earlier ones determine."""
    if len(x) < x.shape[1]:
        return _dependent(gram(x, share))
    # With more columns than rows all are dependent, so look within terms and for copies.
    marked = np.zeros(len(x), bool)
    for columns in _wide_terms(term_of):
        marked[columns] = _dependent(gram(x[columns], share))
    signature = np.abs(x @ np.cos(np.arange(x.shape[1]) ** 2.0))
    order = np.argsort(signature)
    for k in np.flatnonzero(np.diff(signature[order]) < 1e-7):
        i, j = sorted(order[k : k + 2])
        marked[j] |= 1 - (x[i] * x[j] @ share) ** 2 < _ALIASED
        order[k + 1] = i if marked[j] else order[k + 1]
    return marked


def _dependent(matrix: Array) -> Array:
    """Mark the rows of a correlation matrix at which its Cholesky factorisation breaks down."""
    root, marked = np.zeros_like(matrix), np.zeros(len(matrix), bool)
    for j in range(len(matrix)):
        column = matrix[j:, j] - root[j:, :j] @ root[j, :j]
        marked[j] = column[0] < _ALIASED
        if not marked[j]:
            root[j:, j] = column / np.sqrt(column[0])
    return marked


def quantile(values: Array, w: Array, q: float) -> float:
    """Return the quantile that the values would have if each were repeated `w` times."""
    if w.min() == w.max():
        ranks = [int(len(w) * q - 1e-9), int(len(w) * q + 1e-9)]
        return float(np.partition(values, ranks)[ranks].mean())
    order = np.argsort(values)
    total = np.cumsum(w[order]) / w.sum()
    return float(values[order[np.searchsorted(total, q + _TIE)]].mean())


def graph_quantile(values: Tensor, w: Array, q: float) -> Tensor:
    """Return the graph of `quantile`."""
    order = pt.argsort(values)
    total = pt.cumsum(pt.constant(w)[order]) / w.sum()
    return values[order[(total[:, None] < q + _TIE).sum(axis=0)]].mean()


def robust_sd(deviations: Array, w: Array) -> float:
    """Estimate σ from deviations by their median size, or their root mean square if that is 0."""
    typical = 1.4826 * quantile(np.abs(deviations), w, 0.5)
    return typical or float(np.sqrt(np.average(deviations**2, weights=w)))
