"""Standardise a design, and map its coefficients back to the user's units.

A design x is held as (columns, rows). Means and products are taken over the rows, under the case
weights; `share` stands for those weights divided by their sum.

`standardise` changes the columns in these steps, and `Scaling.to_user` carries coefficients back
through them in reverse:

1. In canonical coordinates, indicators that add up to one, as in ``0 + g``, become an intercept and
   contrasts.
2. Each column is centred, if there is an intercept, and divided by its root mean square.
3. Aliased columns are dropped: those that are constant, or that earlier columns determine.
4. In canonical coordinates, each term is replaced by its residuals from its margins, so that
   ``a:b`` does not depend on how a and b were centred or coded.
5. The columns of each term are made orthonormal, as the group lasso assumes (Yuan and Lin, 2006).
   In canonical coordinates they are then turned to axes that no coding changes.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import linalg

from bayesjoint.arrays import Array, Tensor, namespace
from bayesjoint.data.quantiles import graph_quantile as graph_quantile
from bayesjoint.data.quantiles import quantile as quantile
from bayesjoint.data.quantiles import robust_sd as robust_sd

#: A column is constant if its sd is below this share of its mean.
_CONSTANT = 1e-13
#: A column is aliased if earlier ones leave less than this share of its variance unexplained.
_ALIASED = 1e-11
#: Two columns are compared in full if their products with a fixed vector differ by less than this.
_SAME_SIGNATURE = 1e-7
#: Separates equal fourth moments. It is far above rounding, and far below one row's share.
_TIE_BREAK = 1e-5
#: A leverage is high if it is above this, which is just under that in a level of five rows, ...
_HIGH_LEVERAGE = 0.19
#: ... and above this multiple of the mean leverage.
_TIMES_MEAN_LEVERAGE = 3
#: `gram` copies this many rows at a time.
_ROWS_AT_ONCE = 8192
#: The term of an intercept that the formula lacks.
_NO_TERM = -1

#: What θ measures. "raw" is in proportion to the user's coefficients. "standardised" makes each
#: term's columns orthonormal. "canonical" also removes what depends on how the model was coded.
type Coordinates = Literal["raw", "standardised", "canonical"]


class Projection(NamedTuple):
    """The removal of margins, ``x[columns] -= multiples @ x``."""

    columns: Array
    multiples: Array


@dataclass(frozen=True)
class Scaling:
    """How the columns of a design were standardised.

    Attributes
    ----------
    width : int
        The number of the user's columns.
    intercept : bool
        Whether the first standardised column is constant.
    live : ndarray
        For each standardised column, the user's column that it came from. The others are aliased.
    centre, sd : ndarray
        What was subtracted from each of those, and what it was then divided by.
    rotations : list of (slice, ndarray)
        The columns of a term, and the matrix that made them orthonormal.
    projections : Projection, optional
        How margins were projected out of terms before that.
    ones : ndarray, optional
        Marks the user's columns that add up to the intercept, which replaced the first of them.
    """

    width: int
    intercept: bool
    live: Array
    centre: Array
    sd: Array
    rotations: list[tuple[slice, Array]]
    projections: Projection | None = None
    ones: Array | None = None

    @property
    def constant(self) -> Array:
        """The user's coefficients that add 1 to every row, if there is an intercept."""
        return np.arange(self.width) == 0 if self.ones is None else self.ones

    def to_user(self, theta: Tensor) -> Tensor:
        """Map coefficients, along the last axis of an array or a graph, to the raw columns'.

        A step that replaced the columns x by Ax is undone by replacing θ by θA. Nothing is assigned
        in place, since a graph does not allow it.
        """
        theta = self._undo_rotations(theta)
        if self.projections is not None:
            columns, multiples = self.projections
            theta = theta - theta[..., columns] @ multiples
        theta = theta / self.sd
        if self.intercept:
            is_intercept = np.arange(len(self.live)) == 0
            theta = theta - is_intercept * (theta @ self.centre)[..., None]
        if len(self.live) == self.width and self.ones is None:
            return theta
        return self._in_user_columns(theta)

    def _undo_rotations(self, theta: Tensor) -> Tensor:
        pieces = []
        done = 0
        for columns, rotation in self.rotations:
            pieces.append(theta[..., done : columns.start])
            pieces.append(theta[..., columns] @ rotation)
            done = columns.stop
        pieces.append(theta[..., done:])
        return namespace(theta).concatenate(pieces, axis=-1)

    def _in_user_columns(self, theta: Tensor) -> Tensor:
        """Put coefficients in the user's order, with zeros for the aliased columns."""
        xp = namespace(theta)
        zero = xp.zeros_like(theta.sum(axis=-1, keepdims=True))
        padded = xp.concatenate([theta, zero], axis=-1)
        source = np.full(self.width, len(self.live))  # the place of that zero
        source[self.live] = np.arange(len(self.live))
        coefficients = padded[..., source]
        if self.ones is None:
            return coefficients
        # The first level's coefficient is the intercept, and the others' are contrasts with it.
        is_contrast = self.ones & (source > 0)
        return coefficients + theta[..., :1] * is_contrast


def standardise(
    x: Array,
    w: Array,
    term_of: Array,
    intercept: bool,
    coordinates: Coordinates,
    margins: Mapping[int, list[int]],
    spans_one: Array,
) -> Scaling:
    """Standardise a design in place. The columns that are kept move to the front.

    Parameters
    ----------
    x : ndarray
        The design, as (columns, rows).
    w : ndarray
        The case weights.
    term_of : ndarray
        The term of each column.
    intercept : bool
        Whether the first column is an intercept.
    coordinates : {"raw", "standardised", "canonical"}
    margins : mapping
        For a term, the terms that it contains. Only canonical coordinates use it.
    spans_one : ndarray
        Any columns that add up to an intercept which x lacks. Only canonical coordinates use it.

    Returns
    -------
    Scaling
    """
    width = len(x)
    share = w / w.sum()
    canonical = coordinates == "canonical"

    user_columns = np.arange(width)
    ones = None
    if canonical and len(spans_one):
        ones = np.isin(user_columns, spans_one)
        user_columns = _replace_by_intercept(x, spans_one[0])
        term_of = np.append(_NO_TERM, term_of[user_columns[1:]])
        intercept = True

    centre, sd, varies = _centre_and_scale(x, share, intercept)

    kept = np.flatnonzero(varies & ~_aliased(x, share, term_of))
    if len(kept) < width:
        x[: len(kept)] = x[kept]
    x = x[: len(kept)]
    centre = centre[kept]
    sd = sd[kept]
    term_of = term_of[kept]

    projections = None
    rotations = []
    if canonical:
        projections = _project_out_margins(x, share, term_of, margins)
        # Projection shrinks a column, so even a term of one column is then normalised again.
        for columns in _term_slices(term_of, also=margins):
            rotations.append((columns, _orthonormalise(x[columns], share, canonical=True)))
    elif coordinates == "standardised":
        for columns in _term_slices(term_of):
            rotations.append((columns, _orthonormalise(x[columns], share, canonical=False)))
    else:
        # With one sd for a whole term, the norm of its θ is in proportion to the user's.
        for columns in _term_slices(term_of):
            common_sd = sd[columns].mean()
            x[columns] *= (sd[columns] / common_sd)[:, None]
            sd[columns] = common_sd
    return Scaling(width, intercept, user_columns[kept], centre, sd, rotations, projections, ones)


def _replace_by_intercept(x: Array, column: int) -> Array:
    """Move a column to the front and fill it with ones. Return where each column came from."""
    x[1 : column + 1] = x[:column]
    x[0] = 1.0
    return np.append(column, np.delete(np.arange(len(x)), column))


def _centre_and_scale(x: Array, share: Array, intercept: bool) -> tuple[Array, Array, Array]:
    """Give the columns unit variance in place. Return their means and sds, and which vary."""
    centre = np.zeros(len(x))
    if intercept:
        centre[1:] = x[1:] @ share
        x -= centre[:, None]
    sd = np.sqrt(np.einsum("ij,ij,j->i", x, x, share))
    varies = sd > _CONSTANT * np.abs(centre)
    x /= np.where(varies, sd, np.inf)[:, None]  # a constant column becomes zero
    return centre, sd, varies


def _aliased(x: Array, share: Array, term_of: Array) -> Array:
    """Mark the columns, of unit variance, that earlier ones determine."""
    column_count, row_count = x.shape
    if column_count < row_count:
        return _dependent(gram(x, share))

    # With more columns than rows all are dependent, so look only within terms, and for copies.
    aliased = np.zeros(column_count, bool)
    for columns in _term_slices(term_of):
        aliased[columns] = _dependent(gram(x[columns], share))

    # Copies have the same product with any vector, up to its sign. Sorting by that product puts
    # them side by side, and saves comparing every pair.
    irregular = np.cos(np.arange(row_count) ** 2.0)
    signature = np.abs(x @ irregular)
    order = np.argsort(signature)
    for k in np.flatnonzero(np.diff(signature[order]) < _SAME_SIGNATURE):
        earlier, later = sorted(order[k : k + 2])
        correlation = (x[earlier] * x[later]) @ share
        aliased[later] |= 1 - correlation**2 < _ALIASED
        if aliased[later]:
            order[k + 1] = earlier  # so that a third copy is compared with the one that stays
    return aliased


def _dependent(correlations: Array) -> Array:
    """Mark the variables of a correlation matrix that earlier ones determine.

    This is a Cholesky factorisation that skips each variable whose pivot, its variance given the
    earlier ones, is zero. LAPACK's pivoted one would choose by size, and not keep the earliest.
    """
    factor = np.zeros_like(correlations)
    dependent = np.zeros(len(correlations), bool)
    for j in range(len(correlations)):
        partial_covariances = correlations[j:, j] - factor[j:, :j] @ factor[j, :j]
        pivot = partial_covariances[0]
        dependent[j] = pivot < _ALIASED
        if not dependent[j]:
            factor[j:, j] = partial_covariances / np.sqrt(pivot)
    return dependent


def _project_out_margins(
    x: Array, share: Array, term_of: Array, margins: Mapping[int, list[int]]
) -> Projection | None:
    """Replace each term, in place, by its least-squares residuals from its margins."""
    changed = np.flatnonzero(np.isin(term_of, list(margins)))
    if not len(changed):
        return None

    multiples = np.zeros((len(changed), len(x)))
    for term, its_margins in margins.items():
        in_term = term_of == term
        in_margins = np.isin(term_of, its_margins)
        if in_term.any() and in_margins.any():
            products = (x[in_margins] * share) @ x[in_term].T
            coefficients, *_ = np.linalg.lstsq(gram(x[in_margins], share), products)
            multiples[np.ix_(in_term[changed], in_margins)] = coefficients.T
    residuals = x[changed] - multiples @ x

    # With more columns than rows, a term may lie within its margins and yet have been kept. Its
    # residuals could not be normalised, so it stays as it was.
    for columns in _term_slices(term_of[changed], also=margins):
        if _dependent(gram(residuals[columns], share)).any():
            residuals[columns] = x[changed[columns]]
            multiples[columns] = 0.0
    x[changed] = residuals
    return Projection(changed, multiples)


def _orthonormalise(x: Array, share: Array, canonical: bool) -> Array:
    """Replace one term's columns x by Ax in place, so that E[xx'] = I, and return A."""
    second_moments = (x * share) @ x.T
    rotation = linalg.inv(linalg.cholesky(second_moments, lower=True))
    if canonical:
        rotation = _kurtosis_axes(rotation @ x, share) @ rotation
    x[:] = rotation @ x
    return rotation


def _kurtosis_axes(x: Array, share: Array) -> Array:
    """Return the rotation of orthonormal columns that makes E[‖x‖² x x'] diagonal.

    Those are the axes of fourth-order blind identification (Cardoso, 1989), which depend only on
    the columns' span. A rare level then has a column of its own, whichever was the reference.
    """
    squared_norms = np.einsum("ij,ij->j", x, x)
    fourth_moments = gram(x, share * squared_norms)
    # Levels of equal size tie, and rounding must not be what decides between them.
    tie_break = _TIE_BREAK * np.diag(np.arange(len(x)))
    axes = np.linalg.eigh(fourth_moments + tie_break).eigenvectors.T
    # LAPACK's signs are arbitrary, so they are set against a vector that has no symmetry.
    signs = np.sign(axes @ np.cos(np.arange(len(x))))
    return axes * signs[:, None]


def _term_slices(term_of: Array, also: Collection[int] = ()) -> list[slice]:
    """Return the columns of each term that has several, and `also` of some other terms."""
    terms, starts, widths = np.unique(term_of, return_index=True, return_counts=True)
    chosen = (widths > 1) | np.isin(terms, list(also))
    stops = starts + widths
    return [slice(start, stop) for start, stop in zip(starts[chosen], stops[chosen], strict=True)]


def lone_rows(x: Array, w: Array) -> Array:
    """Mark the rows of high leverage, x_i'(X'WX)⁻x_i, such as those of a rare level."""
    # Columns of equal length keep the pseudo-inverse's cutoff free of their units.
    lengths = np.maximum(np.sqrt((x**2) @ w), 1e-300)
    unit = x / lengths[:, None]
    leverage = quadratic_forms(unit, np.linalg.pinv(gram(unit, w)))
    # Weights that average below 1 are no counts, and so are taken as if they averaged 1.
    leverage = leverage * min(w.mean(), 1)
    cases = max(w.sum(), len(w))
    return leverage > max(_HIGH_LEVERAGE, _TIMES_MEAN_LEVERAGE * len(x) / cases)


@singledispatch
def gram(x: Any, w: Array) -> Array:
    """Return x diag(w) x', without a second copy of a long design.

    A design that is no plain array registers its own method, here and in `quadratic_forms`.
    """
    total = np.zeros((len(x), len(x)))
    for start in range(0, len(w), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        weighted = x[:, rows] * np.sqrt(w[rows])
        total += weighted @ weighted.T
    return total


@singledispatch
def quadratic_forms(x: Any, matrix: Array) -> Array:
    """Return x_i' matrix x_i for each row i of the data."""
    return np.einsum("ji,ji->i", matrix @ x, x)
