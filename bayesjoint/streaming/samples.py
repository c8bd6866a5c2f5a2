"""Samples with unequal chances, which are drawn in each partition and then merged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array


def joined(*frames: pd.DataFrame) -> pd.DataFrame:
    """Put rows of partitions together. A factor gets the levels of all, as they first come."""
    from dask.dataframe.dispatch import concat

    copies = [frame.copy(deep=False) for frame in frames]
    for name in copies[0].columns:
        if all(isinstance(frame[name].dtype, pd.CategoricalDtype) for frame in copies):
            first, *others = (frame[name].cat.categories for frame in copies)
            levels = first.append([more for more in others if len(more)]).unique()
            for frame in copies:
                frame[name] = frame[name].cat.set_categories(levels, ordered=False)
    return pd.DataFrame(concat(copies))


@dataclass(frozen=True)
class Sample:
    """A priority sample (Duffield, Lund and Thorup, 2007), with a quota for rare cells.

    Each row has a *size*, to which its chance is to be proportional, and the *key* u/size, where u
    is uniform. The sample has the `most` least keys of all, and a quota of the least keys in every
    cell. The next key in each of those sets is its *threshold*, and that row is held too.

    A row is drawn if its key is below any of its thresholds, so its chance is its size times the
    greatest of them. The least keys of a union are among the least keys of its pieces, so adding
    the samples of two partitions gives a sample of both.

    Attributes
    ----------
    cells : ndarray
        Each row's cell in each way of classing the rows, as (ways, rows). See `Strata`.
    quotas : list of int
        One for each way.
    """

    frame: pd.DataFrame
    keys: Array
    sizes: Array
    most: int
    cells: Array
    quotas: Sequence[int]

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        sizes: Array,
        most: int,
        rng: np.random.Generator,
        cells: Array | None = None,
        quotas: Sequence[int] = (),
    ) -> Self:
        """Draw from a frame. A row of size 0 is never drawn."""
        if cells is None:
            cells = np.zeros((0, len(frame)), np.int16)
        keys = rng.random(len(frame)) / sizes
        return cls(frame, keys, sizes, most, cells, quotas)._trimmed()

    def __add__(self, other: Self) -> Self:
        both = replace(
            self,
            frame=joined(self.frame, other.frame),
            keys=np.append(self.keys, other.keys),
            sizes=np.append(self.sizes, other.sizes),
            cells=np.hstack([self.cells, other.cells]),
        )
        return both._trimmed()

    def drawn(self) -> tuple[pd.DataFrame, Array]:
        """Return the rows, and the chance that each had of being drawn."""
        thresholds = self._thresholds()
        rows = np.flatnonzero(self.keys < thresholds)
        return self.frame.take(rows), np.minimum(self.sizes[rows] * thresholds[rows], 1)

    def _trimmed(self) -> Self:
        """Keep only the rows that are drawn, and those whose keys are the thresholds."""
        rows = np.flatnonzero((self.sizes > 0) & (self.keys <= self._thresholds()))
        return replace(
            self,
            frame=self.frame.take(rows),
            keys=self.keys[rows],
            sizes=self.sizes[rows],
            cells=self.cells[:, rows],
        )

    def _thresholds(self) -> Array:
        """Return each row's greatest threshold. It is infinite if one of its sets is all drawn."""
        keys = self.keys
        if len(keys) <= self.most:
            return np.full(len(keys), np.inf)
        overall = np.partition(keys, self.most)[self.most]
        thresholds = np.full(len(keys), overall)
        for cells, quota in zip(self.cells, self.quotas, strict=True):
            # Only the cells that the overall sample leaves short of their quota need sorting.
            is_short = np.bincount(cells[keys <= overall], minlength=cells.max() + 1) <= quota
            rows = np.flatnonzero(is_short[cells])
            of_cell = _cell_thresholds(keys[rows], cells[rows], quota, len(is_short))
            thresholds[rows] = np.maximum(thresholds[rows], of_cell[cells[rows]])
        return thresholds


def _cell_thresholds(keys: Array, cells: Array, quota: int, cell_count: int) -> Array:
    """Return the key that follows the `quota` least in each cell, or infinity if none does."""
    order = np.lexsort((keys, cells))  # by cell, and by key within it
    sorted_cells = cells[order]
    rank_in_cell = np.arange(len(order)) - np.searchsorted(sorted_cells, sorted_cells)
    first_left_out = order[rank_in_cell == quota]
    thresholds = np.full(cell_count, np.inf)
    thresholds[cells[first_left_out]] = keys[first_left_out]
    return thresholds
