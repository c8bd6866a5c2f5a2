"""Standardise designs and responses, and map coefficients back to the user's units."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from bayesjoint.arrays import Array, Tensor, namespace

_ALIASED = 1e-11  # the share of a column's variance that others leave unexplained
#: A quantile this near a step of the distribution function is the mean of both its sides.
_TIE = np.array([-1e-12, 1e-12])
_LONE, _LONE_TIMES = 0.19, 3  # the leverage in a level of five rows, and times the mean leverage
_TIE_BREAK = 1e-5  # between fourth moments, far above rounding and far below one row's share


#: What θ measures. "raw" is in proportion to the user's coefficients. "standardised" makes each
#: term's columns orthonormal. "canonical" also removes what depends on how the model was coded.
type Coordinates = Literal["raw", "standardised", "canonical"]


@dataclass(frozen=True)
class Scaling:
    """How the columns of a design were standardised.

    Attributes
    ----------
    intercept : bool
        Whether the first standardised column is constant.
    live : ndarray
        The columns kept. The others are constant or repeat earlier ones.
    centre, sd : ndarray
        What was subtracted from each kept column, and what it was then divided by.
    rotations : list of (slice, ndarray)
        The matrix that then made each term of several columns orthonormal.
    projections : (ndarray, ndarray), optional
        The columns from which their terms' margins were projected out before that, and the
        multiples of all the columns that this took from each.
    ones : ndarray, optional
        Marks the user's columns that add up to the intercept, which replaced the first of them.
    """

    width: int
    intercept: bool
    live: Array
    centre: Array
    sd: Array
    rotations: list[tuple[slice, Array]]
    projections: tuple[Array, Array] | None = None
    ones: Array | None = None

    @property
    def constant(self) -> Array:
        """The user's coefficients that add 1 to every row, if there is an intercept."""
        return np.arange(self.width) == 0 if self.ones is None else self.ones

    def to_user(self, theta: Tensor) -> Tensor:
        """Map coefficients, along the last axis of an array or a graph, to the raw columns'."""
        xp, pieces, at = namespace(theta), [], 0
        for columns, rotation in self.rotations:
            pieces += [theta[..., at : columns.start], theta[..., columns] @ rotation]
            at = columns.stop
        theta = xp.concatenate([*pieces, theta[..., at:]], axis=-1)
        if self.projections is not None:
            theta = theta - theta[..., self.projections[0]] @ self.projections[1]
        theta = theta / self.sd
        if self.intercept:
            theta = theta - (np.arange(len(self.live)) == 0) * (theta @ self.centre)[..., None]
        if len(self.live) == self.width and self.ones is None:
            return theta
        source = np.full(self.width, len(self.live))  # a dropped column takes an appended zero
        source[self.live] = np.arange(len(self.live))
        zero = xp.zeros_like(theta.sum(axis=-1, keepdims=True))
        found = xp.concatenate([theta, zero], axis=-1)[..., source]
        return found if self.ones is None else found + theta[..., :1] * (self.ones & (source > 0))


def standardise(
    x: Array,
    w: Array,
    term_of: Array,
    intercept: bool,
    coordinates: Coordinates,
    margins: Mapping[int, list[int]],
    spans_one: Array,
) -> Scaling:
    """Standardise the (columns, rows) design in place; the kept columns move to the front.

    In raw coordinates the columns of a term share one sd, so that the norm of its coefficients
    stays proportional to their norm in the user's units. In canonical ones, the columns
    `spans_one` become an intercept and contrasts, and a term is orthogonal to its `margins`.
    """
    share, centre, order, ones = w / w.sum(), np.zeros(len(x)), np.arange(len(x)), None
    canonical = coordinates == "canonical"
    if canonical and len(spans_one):
        first, ones, intercept = spans_one[0], np.isin(order, spans_one), True
        order = np.append(first, np.delete(order, first))
        x[1 : first + 1], term_of = x[:first], np.append(-1, term_of[order[1:]])
        x[0] = 1.0
    if intercept:
        centre[1:] = x[1:] @ share
        x -= centre[:, None]
    sd = np.sqrt(np.einsum("ij,ij,j->i", x, x, share))
    varies = sd > 1e-13 * np.abs(centre)
    x /= np.where(varies, sd, np.inf)[:, None]
    live = np.flatnonzero(varies & ~_repeats(x, share, term_of))
    if len(live) < len(x):
        x[: len(live)] = x[live]
    centre, sd, term_of, rotations = centre[live], sd[live], term_of[live], []
    projections = _project_out(x[: len(live)], share, term_of, margins) if canonical else None
    for columns in _wide_terms(term_of, margins if canonical else ()):
        if coordinates == "raw":
            common = sd[columns].mean()
            x[columns] *= (sd[columns] / common)[:, None]
            sd[columns] = common
            continue
        rotation = linalg.inv(linalg.cholesky((x[columns] * share) @ x[columns].T, lower=True))
        if canonical:
            rotation = _kurtosis_axes(rotation @ x[columns], share) @ rotation
        rotations.append((columns, rotation))
        x[columns] = rotation @ x[columns]
    return Scaling(len(x), intercept, order[live], centre, sd, rotations, projections, ones)


def _project_out(
    x: Array, share: Array, term_of: Array, margins: Mapping[int, list[int]]
) -> tuple[Array, Array] | None:
    """Replace each term by its residuals from its margins, and return `Scaling.projections`."""
    changed = np.flatnonzero(np.isin(term_of, list(margins)))
    multiples = np.zeros((len(changed), len(x)))
    for term, others in margins.items():
        own, theirs = term_of == term, np.isin(term_of, others)
        if own.any() and theirs.any():
            products = (x[theirs] * share) @ x[own].T
            found = np.linalg.lstsq(gram(x[theirs], share), products)[0]
            multiples[np.ix_(own[changed], theirs)] = found.T
    residuals = x[changed] - multiples @ x
    # With more columns than rows, a term may lie within its margins and yet have been kept.
    for columns in _wide_terms(term_of[changed], margins):
        if _dependent(gram(residuals[columns], share)).any():
            residuals[columns], multiples[columns] = x[changed[columns]], 0.0
    x[changed] = residuals
    return (changed, multiples) if len(changed) else None


def _kurtosis_axes(x: Array, share: Array) -> Array:
    """Return the rotation of orthonormal columns that makes E[‖x‖² x x'] diagonal.

    A rare level then has a column of its own, whichever level was the reference.
    """
    moments = gram(x, share * np.einsum("ij,ij->j", x, x))
    # Levels of equal size tie, and rounding must not be what decides between them.
    axes = np.linalg.eigh(moments + _TIE_BREAK * np.diag(np.arange(len(x))))[1].T
    return axes * np.sign(axes @ np.cos(np.arange(len(x))))[:, None]


def _wide_terms(term_of: Array, also: Collection[int] = ()) -> list[slice]:
    terms, starts, sizes = np.unique(term_of, return_index=True, return_counts=True)
    chosen = (sizes > 1) | np.isin(terms, list(also))
    return [slice(a, a + k) for a, k in zip(starts[chosen], sizes[chosen], strict=True)]


def lone_rows(x: Array, w: Array) -> Array:
    """Mark the rows that go far to fix their own fitted values, as those of a rare level do."""
    unit = x / np.maximum(np.sqrt((x**2) @ w), 1e-300)[:, None]
    leverage = quadratic_forms(unit, np.linalg.pinv(gram(unit, w)))
    return leverage * min(w.mean(), 1) > max(_LONE, _LONE_TIMES * len(x) / max(w.sum(), len(w)))


@singledispatch
def gram(x: Any, w: Array) -> Array:
    """Return x diag(w) x', without a second copy of a long design."""
    total = np.zeros((len(x), len(x)))
    for start in range(0, len(w), 8192):
        rows = x[:, start : start + 8192] * np.sqrt(w[start : start + 8192])
        total += rows @ rows.T
    return total


@singledispatch
def quadratic_forms(x: Any, matrix: Array) -> Array:
    """Return x_i' matrix x_i for each row i of the data."""
    return np.einsum("ji,ji->i", matrix @ x, x)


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
