"""Passes over a Dask DataFrame, and the samples that they bring back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesjoint import parallel
from bayesjoint.arrays import Array
from bayesjoint.data.frames import as_frame
from bayesjoint.data.table import Table
from bayesjoint.data.weights import as_weights
from bayesjoint.likelihood.strata import Strata
from bayesjoint.spec import Spec

SAMPLE_ROWS = 20_000
_MERGED = 8  # results at a time, so that no task holds those of every partition
_CELLS = 2**19  # of the designs at once

#: What a pass finds in some rows. Two are merged by adding their values.
type Totals = dict[Any, Any]
#: Finds the totals in a partition, and may offer its rows to a sample.
type Task = Callable[[pd.DataFrame, "Draw"], Totals]


class Draw:
    """A sample of one partition in the making. Only the partition and the pass decide it."""

    def __init__(self, frame: pd.DataFrame, most: int, seed: tuple[int, int]) -> None:
        self.frame = frame
        self.most = most
        self.seed = seed
        self.sizes = np.zeros(len(frame))
        self.cells: Array | None = None
        self.quotas: list[int] = []

    def offer(self, places: Array, sizes: Array | float) -> None:
        """Give the rows at these places a chance that is proportional to their sizes."""
        self.sizes[places] = sizes

    def stratify(self, places: Array, table: Table, strata: Strata) -> None:
        """Note the cells of the rows at these places, so that those of rare cells are kept."""
        if self.cells is None:
            self.cells = np.zeros((len(strata.ways), len(self.frame)), np.int16)
            self.quotas = strata.quotas(self.most)
        self.cells[:, places] = strata.cells(table)

    def totals(self) -> Totals:
        """Return the "sample", if any rows were offered."""
        if not self.sizes.any():
            return {}
        rng = np.random.default_rng(self.seed)
        return {
            "sample": Sample.of(self.frame, self.sizes, self.most, rng, self.cells, self.quotas)
        }


def merged(*all_totals: Totals) -> Totals:
    """Add up totals, in their order."""
    found: Totals = {}
    for totals in all_totals:
        found |= {key: found[key] + x if key in found else x for key, x in totals.items()}
    return found


def _run(task: Task, partition: pd.DataFrame, most: int, seed: tuple[int, int]) -> Totals:
    if not len(partition):
        return {}
    with np.errstate(all="ignore"), parallel.alone():
        frame = as_frame(partition)
        draw = Draw(frame, most, seed)
        return task(frame, draw) | draw.totals()


class Partitions:
    """Some columns of a Dask DataFrame, on whichever scheduler is Dask's current one.

    Attributes
    ----------
    passes : int
        How often they have been read.
    """

    def __init__(self, frame: Any, names: Sequence[str]) -> None:
        self.frame, self.passes = frame[[c for c in frame.columns if str(c) in names]], 0

    def reduce(self, task: Task, stream: int = 0) -> Totals:
        """Make one pass. A task that is run again, after its worker is lost, gives the same."""
        from dask.delayed import delayed

        shared, self.passes = delayed([task], traverse=False)[0], self.passes + 1
        pieces = enumerate(self.frame.to_delayed())
        found = [delayed(_run)(shared, piece, SAMPLE_ROWS, (stream, k)) for k, piece in pieces]
        while len(found) > 1:
            found = [
                delayed(merged)(*found[k : k + _MERGED]) for k in range(0, len(found), _MERGED)
            ]
        with parallel.one_blas_thread():
            try:
                return dict(found[0].compute())
            except KeyError as error:
                if "not in index" not in str(error):  # pandas's words for absent columns
                    raise
                raise ValueError(f"Some partition or file lacks a column: {error}.") from None


def chunks(
    spec: Spec, weights: str | None, frame: pd.DataFrame
) -> Iterator[tuple[Array, Table, Array]]:
    """Yield the rows to fit, a few at a time: their places in the frame, table and weights."""
    step = max(_CELLS // spec.width, 1000)
    for first in range(0, len(frame), step):
        some = frame.iloc[first : first + step]
        table, complete = spec.rows(some, True)
        w = as_weights(weights, some)[complete]
        if (used := w > 0).any():
            places = first + np.flatnonzero(complete)[used]
            yield places, table if used.all() else table.take(used), w[used]


def joined(*frames: pd.DataFrame) -> pd.DataFrame:
    """Put rows of partitions together. A factor gets the levels of all, as they first come."""
    from dask.dataframe.dispatch import concat

    copies = [frame.copy(deep=False) for frame in frames]
    for name in copies[0].columns:
        if all(isinstance(frame[name].dtype, pd.CategoricalDtype) for frame in copies):
            first, *others = (frame[name].cat.categories for frame in copies)
            levels = first.append([own for own in others if len(own)]).unique()
            for frame in copies:
                frame[name] = frame[name].cat.set_categories(levels, ordered=False)
    return pd.DataFrame(concat(copies))


@dataclass(frozen=True)
class Sample:
    """A priority sample (Duffield, Lund and Thorup, 2007): the rows of least key, uniform/size.

    It has the `most` least keys of all, and a quota of the least keys in every cell. The next key
    in each of those sets is its threshold, and that row is held too. A row is drawn if its key is
    below any of its thresholds, so its chance is its size times the greatest of them.

    Attributes
    ----------
    cells : ndarray
        Each row's cell in each way of classing the rows, as (ways, rows).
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
        cells = np.zeros((0, len(frame)), np.int16) if cells is None else cells
        keys = rng.random(len(frame)) / sizes
        return cls(frame, keys, sizes, most, cells, quotas)._trimmed()

    def _thresholds(self) -> Array:
        """Return each row's greatest, which is infinite if all of one of its sets is drawn."""
        keys = self.keys
        if len(keys) <= self.most:
            return np.full(len(keys), np.inf)
        overall = np.partition(keys, self.most)[self.most]
        found = np.full(len(keys), overall)
        for cells, quota in zip(self.cells, self.quotas, strict=True):
            # Only the cells that the overall sample leaves short of their quota need sorting.
            short = np.bincount(cells[keys <= overall], minlength=cells.max() + 1) <= quota
            rows = np.flatnonzero(short[cells])
            rows = rows[np.lexsort((keys[rows], cells[rows]))]
            rank = np.arange(len(rows)) - np.searchsorted(cells[rows], cells[rows])
            first_left_out = rows[rank == quota]
            of_cell = np.full(len(short), np.inf)
            of_cell[cells[first_left_out]] = keys[first_left_out]
            found[rows] = np.maximum(found[rows], of_cell[cells[rows]])
        return found

    def _trimmed(self) -> Self:
        rows = np.flatnonzero((self.sizes > 0) & (self.keys <= self._thresholds()))
        return replace(
            self,
            frame=self.frame.take(rows),
            keys=self.keys[rows],
            sizes=self.sizes[rows],
            cells=self.cells[:, rows],
        )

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
