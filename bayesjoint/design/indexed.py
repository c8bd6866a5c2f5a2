"""A design with a factor of many levels, whose columns are looked up and never formed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from bayesjoint.arrays import Array
from bayesjoint.data import limits, scaling
from bayesjoint.data.scaling import Scaling


@dataclass(frozen=True)
class Indexed:
    """Stands for a (columns, rows) array, in the products that a fit needs.

    Attributes
    ----------
    looked_up : ndarray
        Marks the factor's columns.
    dense, by_level : ndarray
        The other columns, and the factor's as (columns, levels).
    codes : ndarray
        Each row's level.
    """

    looked_up: Array
    dense: Array
    by_level: Array
    codes: Array
    __array_ufunc__ = None  # so that an array leaves its products to this class

    @classmethod
    def plain(cls, x: Array) -> Self:
        """Wrap a design that has no such factor."""
        return cls(np.zeros(len(x), bool), x, np.zeros((0, 1)), np.zeros(x.shape[1], int))

    def __len__(self) -> int:
        return len(self.looked_up)

    def __getitem__(self, columns: Array | slice) -> Self:
        chosen, at = np.zeros(len(self), bool), self.looked_up
        chosen[columns] = True
        by_level = self.by_level if chosen[at].all() else self.by_level[chosen[at]]
        return type(self)(at[chosen], self.dense[chosen[~at]], by_level, self.codes)

    def __mul__(self, factor: float) -> Self:
        return replace(self, dense=factor * self.dense, by_level=factor * self.by_level)

    def __rmatmul__(self, theta: Array) -> Array:
        effects = theta[..., self.looked_up] @ self.by_level
        return theta[..., ~self.looked_up] @ self.dense + effects[..., self.codes]

    def __matmul__(self, by_row: Array) -> Array:
        found = np.empty((len(self), *by_row.shape[1:]))
        found[~self.looked_up] = self.dense @ by_row
        found[self.looked_up] = self.by_level @ (self._indicators() @ by_row)
        return found

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        limits.check_memory("the design matrix", len(self) * len(self.codes))
        found = np.empty((len(self), len(self.codes)))
        found[~self.looked_up], found[self.looked_up] = self.dense, self.by_level[:, self.codes]
        return found

    def _indicators(self, w: Array | None = None) -> Any:
        n = len(self.codes)
        parts = np.ones(n) if w is None else w, self.codes, np.arange(n + 1)
        return sparse.csc_array(parts, (self.by_level.shape[1], n))

    def take(self, rows: Array) -> Self:
        """Return some of the rows."""
        return replace(self, dense=self.dense[:, rows], codes=self.codes[rows])

    def cross(self, other: Self, w: Array) -> Array:
        """Return self · diag(w) · other'."""
        found, own, theirs = np.empty((len(self), len(other))), self.looked_up, other.looked_up
        found[:, ~theirs] = self @ (other.dense * w).T
        found[np.ix_(~own, theirs)] = (self.dense @ other._indicators(w).T) @ other.by_level.T
        pairs = self._indicators(w) @ other._indicators().T
        if other is self and (totals := pairs.diagonal()).min() >= 0:
            block = (half := self.by_level * np.sqrt(totals)) @ half.T  # at half the cost
        else:
            block = self.by_level @ (pairs @ other.by_level.T)
        found[np.ix_(own, theirs)] = block
        return found

    def distinct(self, w: Array) -> tuple[Array, Array]:
        """Return one term's columns as an array, with each level once, and the weights of that."""
        return (self.by_level, self._indicators() @ w) if self.looked_up.any() else (self.dense, w)


@scaling.gram.register
def _(x: Indexed, w: Array) -> Array:
    return x.cross(x, w)


@scaling.quadratic_forms.register
def _(x: Indexed, matrix: Array) -> Array:
    at = x.looked_up
    against = matrix[:, at] @ x.by_level
    mixed = matrix[np.ix_(~at, ~at)] @ x.dense + 2 * against[~at][:, x.codes]
    return (mixed * x.dense).sum(axis=0) + (against[at] * x.by_level).sum(axis=0)[x.codes]


def standardise(
    x: Indexed, w: Array, solve: Callable[[Array, Array], Scaling]
) -> tuple[Scaling, Indexed]:
    """Standardise a design by what `solve` does to a short one with the same moments.

    That has a row for each level, with the other columns at their means in it. The largest level
    is split into pairs of rows that carry the scatter within all the levels.
    """
    at, indicators = x.looked_up, x._indicators(w)
    totals, count = indicators.sum(axis=1), len(x.dense)
    means = (indicators @ x.dense.T).T / np.where(totals > 0, totals, 1)
    root = np.linalg.qr(((x.dense - means[:, x.codes]) * np.sqrt(w)).T, "r")
    largest = int(totals.argmax())
    levels = np.append(np.arange(len(totals)), np.full(2 * count, largest))
    totals[largest] /= 2 * count + 1
    short = np.empty((len(x), len(levels)))
    short[at], short[~at] = x.by_level[:, levels], means[:, levels]
    short[~at, len(totals) :] += np.hstack([root.T, -root.T]) / np.sqrt(2 * totals[largest])
    found = solve(short, totals[levels])
    kept = at[found.live]
    kept[: found.intercept] = False
    in_user = found.to_user(np.eye(len(kept))[~kept])
    dense = in_user[:, ~at] @ x.dense + (in_user[:, at] @ x.by_level)[:, x.codes]
    return found, Indexed(kept, dense, short[: len(kept), : len(totals)][kept], x.codes)
