"""Work through rows a few at a time, so that the memory needed is little more than the answer's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.data import limits
from bayesjoint.data.table import Table
from bayesjoint.predict.predictive import Predictive
from bayesjoint.predict.predictor import Predictor

#: The numbers in one batch's largest array, which takes 8 MB.
CELLS = 1_000_000

type Question = Callable[[Predictive, Any], Array]  # given the response if it needs it, or the rows
type Rows = tuple[Table, Array]  # the usable ones, and a mark for each of the input's


def slices(table: Table, cells_per_row: int) -> list[slice]:
    """Divide the rows into batches, given how many numbers the work holds for each row."""
    limits.check_memory("the work for one row", cells_per_row, "The request")
    step = max(CELLS // (cells_per_row + len(table.columns)), 1)
    return [slice(start, start + step) for start in range(0, len(table), step)]


def gather(
    answer: Callable[[Table], Array], table: Table, cells_per_row: int, usable: Array | None = None
) -> Array:
    """Join the answers for each batch of a table, which have the rows first.

    A table with no rows is one batch. `usable` marks the table's rows among those of the result,
    which is NaN in the others. A result that cannot fit in memory is refused after one batch.
    """
    usable = np.ones(len(table), bool) if usable is None else usable
    places = np.flatnonzero(usable)
    first, *others = slices(table, cells_per_row) or [slice(0, 0)]

    sample = answer(table.take(first))
    shape = (len(usable), *sample.shape[1:])
    check_size(f"an answer of shape {shape}", np.prod(shape, dtype=float))
    found = np.empty(shape, sample.dtype) if usable.all() else np.full(shape, np.nan)

    found[places[first]] = sample
    for rows in others:
        found[places[rows]] = answer(table.take(rows))
    return found


def ask(
    predictor: Predictor,
    prepared: Params,
    question: Question,
    rows: Rows,
    with_y: bool = False,
    cells: int = 1,
) -> Array:
    """Put a question to the distribution in each row. Its answer has the rows first.

    `cells` is how many numbers the question needs for each one that the distribution holds.
    """

    def answer(some: Table) -> Array:
        if len(some):
            seen = predictor.spec.outcome(some) if with_y else some
            return question(predictor.predictive(prepared, some), seen)
        predictive = predictor.predictive(prepared, None)  # any row shows the answer's shape
        return question(predictive, np.ones(predictive.shape[2:]) if with_y else None)[:0]

    table, usable = rows
    return gather(answer, table, cells * predictor.breadth(prepared, table), usable)


def check_size(what: str, cells: float) -> None:
    """Refuse an answer that cannot fit in memory."""
    limits.check_memory(what, cells, "The request")
