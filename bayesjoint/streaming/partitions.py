"""Passes over a Dask DataFrame: a task runs on each partition, and their totals are added up."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import batched
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjoint import parallel
from bayesjoint.arrays import Array
from bayesjoint.data.frames import as_frame
from bayesjoint.data.table import Table
from bayesjoint.data.weights import as_weights
from bayesjoint.likelihood.strata import Strata
from bayesjoint.spec import Spec
from bayesjoint.streaming.samples import Sample
from bayesjoint.streaming.samples import joined as joined

if TYPE_CHECKING:
    import dask.dataframe as dd

#: The size of a sample, apart from the rows that it keeps of rare cells.
SAMPLE_ROWS = 20_000
#: The results that are merged at a time, so that no task holds those of every partition.
_MERGED_AT_ONCE = 8
#: The entries of the design matrices that a worker forms at once.
_CELLS_AT_ONCE = 2**19
#: The fewest rows that it takes at once, however wide the model is.
_LEAST_CHUNK = 1000

#: What a pass finds in some rows: counts, arrays, samples, or anything else that ``+`` merges. A
#: key is a name, or a tuple such as ``("missing in", column)`` for one of several alike.
type Totals = dict[Hashable, Any]
#: Finds the totals in a partition, and may offer its rows to a sample.
type Task = Callable[[pd.DataFrame, "Draw"], Totals]


class Draw:
    """The sample of one partition, while a task is offering rows to it.

    Its `seed` is the pass's stream and the partition's number, so no scheduler changes it.
    """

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
        sample = Sample.of(self.frame, self.sizes, self.most, rng, self.cells, self.quotas)
        return {"sample": sample}


def merged(*all_totals: Totals) -> Totals:
    """Add up totals, in their order."""
    sums: Totals = {}
    for totals in all_totals:
        for key, value in totals.items():
            sums[key] = sums[key] + value if key in sums else value
    return sums


def tagged(totals: Totals, *tag: Hashable) -> dict[Any, Any]:
    """Return the totals whose keys are ``(*tag, name)``, by that name."""
    return {
        key[-1]: value
        for key, value in totals.items()
        if isinstance(key, tuple) and key[:-1] == tag
    }


def _run(task: Task, partition: pd.DataFrame, most: int, seed: tuple[int, int]) -> Totals:
    """Run a task on one partition, and add any sample, of `most` rows, to its totals."""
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

    def __init__(self, frame: "dd.DataFrame", names: Sequence[str]) -> None:
        self.frame = frame[[column for column in frame.columns if str(column) in names]]
        self.passes = 0

    def reduce(self, task: Task, stream: int = 0) -> Totals:
        """Make one pass, in which any sample is drawn from this random `stream`.

        A task that is run again, after its worker is lost, gives the same.
        """
        from dask.delayed import delayed

        self.passes += 1
        # As one node of the graph, the task is sent to each worker once. It goes inside a list so
        # that Dask takes it for data, and not for a function to call.
        shared_task = delayed([task], traverse=False)[0]
        results = [
            delayed(_run)(shared_task, partition, SAMPLE_ROWS, (stream, number))
            for number, partition in enumerate(self.frame.to_delayed())
        ]
        while len(results) > 1:
            results = [delayed(merged)(*some) for some in batched(results, _MERGED_AT_ONCE)]

        with parallel.one_blas_thread():
            try:
                return dict(results[0].compute())
            except KeyError as error:
                if "not in index" not in str(error):  # pandas's words for absent columns
                    raise
                raise ValueError(f"Some partition or file lacks a column: {error}.") from None


class Chunk(NamedTuple):
    """Some rows to fit: their places in the partition, their columns and their case weights."""

    places: Array
    table: Table
    w: Array


def chunks(spec: Spec, weights: str | None, frame: pd.DataFrame) -> Iterator[Chunk]:
    """Yield a partition's complete rows of positive weight, a few at a time."""
    step = max(_CELLS_AT_ONCE // spec.width, _LEAST_CHUNK)
    for first in range(0, len(frame), step):
        piece = frame.iloc[first : first + step]
        table, is_complete = spec.rows(piece, True)
        w = as_weights(weights, piece)[is_complete]
        used = w > 0
        if used.any():
            places = first + np.flatnonzero(is_complete)[used]
            yield Chunk(places, table if used.all() else table.take(used), w[used])
