"""A design with a factor of many levels, whose columns are looked up and never formed.

Standardising a factor makes its columns dense, but they still take one value in each level. So
they are F·Z, where Z has the (levels, rows) indicators and F is only (columns, levels).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from bayesjoint.arrays import Array
from bayesjoint.data import limits, scaling
from bayesjoint.data.scaling import Scaling
from bayesjoint.design.operator import DesignOperator


@dataclass(frozen=True)
class Indexed(DesignOperator):
    """Dense columns and one factor's, in any order.

    It also stands for its (columns, rows) array in ``θ @ x``, ``x @ v``, ``x[columns]``,
    `scaling.gram` and `scaling.quadratic_forms`, so that code written for arrays accepts it.

    Attributes
    ----------
    looked_up : ndarray
        Marks the factor's columns.
    dense : ndarray
        The other columns, as (columns, rows).
    by_level : ndarray
        F: the factor's columns, as (columns, levels).
    codes : ndarray
        Each row's level.
    """

    looked_up: Array
    dense: Array
    by_level: Array
    codes: Array

    def __len__(self) -> int:
        return len(self.looked_up)

    def indicators(self, w: Array | None = None) -> sparse.csc_array:
        """Return Z, or Z diag(w)."""
        rows = len(self.codes)
        levels = self.by_level.shape[1]
        values = np.ones(rows) if w is None else w
        return sparse.csc_array((values, self.codes, np.arange(rows + 1)), (levels, rows))

    def matvec(self, coefficients: Array) -> Array:
        """Work out each level's effect once, and look it up."""
        effects = coefficients[..., self.looked_up] @ self.by_level
        return coefficients[..., ~self.looked_up] @ self.dense + effects[..., self.codes]

    def rmatvec(self, by_row: Array) -> Array:
        """Sum the values within each level first."""
        flat = by_row.reshape(-1, len(self.codes))
        products = np.empty((len(flat), len(self)))
        products[:, ~self.looked_up] = flat @ self.dense.T
        products[:, self.looked_up] = (self.by_level @ (self.indicators() @ flat.T)).T
        return products.reshape(*by_row.shape[:-1], len(self))

    def take(self, rows: Array | slice) -> Self:
        """Return some of the rows."""
        return replace(self, dense=self.dense[:, rows], codes=self.codes[rows])

    def sandwich(self, w: Array, other: DesignOperator) -> Array:
        """Return X diag(w) Y'. Two factors meet only through the weight of each pair of levels."""
        if not isinstance(other, Indexed):
            return super().sandwich(w, other)
        ours = self.looked_up
        theirs = other.looked_up
        products = np.empty((len(self), len(other)))
        products[:, ~theirs] = self.rmatvec(other.dense * w).T

        dense_sums = self.dense @ other.indicators(w).T
        products[np.ix_(~ours, theirs)] = dense_sums @ other.by_level.T

        pair_weights = self.indicators(w) @ other.indicators().T
        if other is self and pair_weights.diagonal().min() >= 0:
            # BLAS halves the work of a matrix times its own transpose.
            half = self.by_level * np.sqrt(pair_weights.diagonal())
            products[np.ix_(ours, theirs)] = half @ half.T
        else:
            products[np.ix_(ours, theirs)] = self.by_level @ (pair_weights @ other.by_level.T)
        return products

    def select(self, columns: Array | slice) -> Self:
        """Return some columns, in their present order."""
        chosen = np.zeros(len(self), bool)
        chosen[columns] = True
        of_factor = chosen[self.looked_up]
        by_level = self.by_level if of_factor.all() else self.by_level[of_factor]
        dense = self.dense[chosen[~self.looked_up]]
        return type(self)(self.looked_up[chosen], dense, by_level, self.codes)

    def to_array(self) -> Array:
        """Form the matrix, if there is memory for it."""
        limits.check_memory("the design matrix", len(self) * len(self.codes))
        matrix = np.empty((len(self), len(self.codes)))
        matrix[~self.looked_up] = self.dense
        matrix[self.looked_up] = self.by_level[:, self.codes]
        return matrix

    def distinct_rows(self, w: Array) -> tuple[Array, Array]:
        """Return one row for each level, if it has only the factor's columns."""
        if self.looked_up.all():
            return self.by_level, self.indicators() @ w
        return self.to_array(), w

    def scaled(self, factor: float) -> Self:
        """Return the columns times a number."""
        return replace(self, dense=factor * self.dense, by_level=factor * self.by_level)

    # What follows lets it stand for an array.

    __array_ufunc__ = None  # so that an array leaves ``array @ x`` to this class

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        return self.to_array()

    def __getitem__(self, columns: Array | slice) -> Self:
        return self.select(columns)

    def __rmatmul__(self, coefficients: Array) -> Array:
        return self.matvec(coefficients)

    def __matmul__(self, by_row: Array) -> Array:
        return self.rmatvec(by_row.T).T


@scaling.gram.register
def _gram(x: Indexed, w: Array) -> Array:
    return x.sandwich(w, x)


@scaling.quadratic_forms.register
def _quadratic_forms(x: Indexed, matrix: Array) -> Array:
    """Return d'M d + 2 d'M f + f'M f for each row, whose dense columns are d and factor's f."""
    of_factor = x.looked_up
    times_levels = matrix[:, of_factor] @ x.by_level
    times_dense = matrix[np.ix_(~of_factor, ~of_factor)] @ x.dense
    with_dense = (times_dense + 2 * times_levels[~of_factor][:, x.codes]) * x.dense
    of_levels = (times_levels[of_factor] * x.by_level).sum(axis=0)
    return with_dense.sum(axis=0) + of_levels[x.codes]


def standardise(
    x: Indexed, w: Array, standardise_in_place: Callable[[Array, Array], Scaling]
) -> tuple[Scaling, Indexed]:
    """Return a design's scaling and its standardised columns, without forming them.

    A scaling depends only on weighted first and second moments. So `standardise_in_place`, which
    takes an array and weights, is run on a short design that has the same moments.
    """
    short, short_weights = _with_same_moments(x, w)
    found = standardise_in_place(short, short_weights)

    # Without an intercept in the formula, one may have been made of the factor's columns.
    looked_up = x.looked_up[found.live]
    looked_up[: found.intercept] = False
    width = len(looked_up)
    levels = x.by_level.shape[1]
    by_level = short[:width, :levels][looked_up]
    # Each other standardised column is a combination of the user's columns.
    combinations = found.to_user(np.eye(width)[~looked_up])
    return found, Indexed(looked_up, x.matvec(combinations), by_level, x.codes)


def _with_same_moments(x: Indexed, w: Array) -> tuple[Array, Array]:
    """Return a short dense design and its weights, whose first two moments are those of `x`.

    It begins with one row for each level, which has the dense columns at their means in that level.
    That leaves out their scatter within the levels, R'R. So the heaviest level shares its weight
    with two more rows for each row r of R, at its mean plus and minus a multiple of r.
    """
    indicators = x.indicators(w)
    level_weights = indicators.sum(axis=1)
    levels = len(level_weights)
    means = (indicators @ x.dense.T).T / np.where(level_weights > 0, level_weights, 1)
    scatter_root = np.linalg.qr(((x.dense - means[:, x.codes]) * np.sqrt(w)).T, "r")

    heaviest = int(level_weights.argmax())
    extra_rows = 2 * len(x.dense)
    level_weights[heaviest] /= extra_rows + 1
    codes = np.append(np.arange(levels), np.full(extra_rows, heaviest))

    short = np.empty((len(x), len(codes)))
    short[x.looked_up] = x.by_level[:, codes]
    short[~x.looked_up] = means[:, codes]
    departures = np.hstack([scatter_root.T, -scatter_root.T])
    short[~x.looked_up, levels:] += departures / np.sqrt(2 * level_weights[heaviest])
    return short, level_weights[codes]
