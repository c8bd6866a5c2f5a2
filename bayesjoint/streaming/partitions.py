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
from bayesjoint.spec import Spec

SAMPLE_ROWS = 20_000
_MERGED = 8  # results at a time, so that no task holds those of every partition
_CELLS = 2**19  # of the designs at once

#: What a pass finds in some rows. Two are merged by adding their values.
type Totals = dict[Any, Any]
#: Samples a partition, given each row's size. Only the partition and the pass decide it.
type Draw = Callable[[Array], "Sample"]
#: Finds the totals in a partition.
type Task = Callable[[pd.DataFrame, Draw], Totals]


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
        frame, rng = as_frame(partition), np.random.default_rng(seed)
        return task(frame, lambda sizes: Sample.of(frame, sizes, most, rng))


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


def joined(one: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Put rows of two partitions together as Dask does, which joins the levels of their factors."""
    from dask.dataframe.dispatch import concat

    return pd.DataFrame(concat([one, other]))


@dataclass(frozen=True)
class Sample:
    """A priority sample (Duffield, Lund and Thorup, 2007): the rows of least uniform/size.

    It has one row more than `most`, whose key is the threshold for the others.
    """

    frame: pd.DataFrame
    keys: Array
    sizes: Array
    most: int

    @classmethod
    def of(cls, frame: pd.DataFrame, sizes: Array, most: int, rng: np.random.Generator) -> Self:
        """Draw from a frame. A row of size 0 is never drawn."""
        return cls(frame, rng.random(len(frame)) / sizes, sizes, most)._trimmed()

    def _trimmed(self) -> Self:
        rows = np.flatnonzero(self.sizes > 0)
        if len(rows) > self.most + 1:
            rows = np.sort(rows[np.argpartition(self.keys[rows], self.most)[: self.most + 1]])
        return replace(
            self, frame=self.frame.take(rows), keys=self.keys[rows], sizes=self.sizes[rows]
        )

    def __add__(self, other: Self) -> Self:
        keys, sizes = np.append(self.keys, other.keys), np.append(self.sizes, other.sizes)
        return replace(
            self, frame=joined(self.frame, other.frame), keys=keys, sizes=sizes
        )._trimmed()

    def drawn(self) -> tuple[pd.DataFrame, Array]:
        """Return the rows, and the chance that each had of being drawn."""
        if len(self.keys) <= self.most:
            return self.frame, np.ones(len(self.keys))
        rows = np.delete(np.arange(len(self.keys)), last := self.keys.argmax())
        return self.frame.take(rows), np.minimum(self.sizes[rows] * self.keys[last], 1)
