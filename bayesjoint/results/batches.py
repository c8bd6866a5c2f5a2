"""Work through rows a few at a time, so that the memory needed is little more than the answer's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.data import limits
from bayesjoint.data.table import Table
from bayesjoint.predict.predictive import Predictive
from bayesjoint.predict.predictor import Predictor

#: The numbers in one batch's largest array, which takes 8 MB.
CELLS = 1_000_000

#: A function of the distributions in some rows. Its second argument is their response, if it was
#: asked `with_y`, and otherwise their table.
type Question = Callable[[Predictive, Any], Array]


class Rows(NamedTuple):
    """The rows of some input that can be answered for.

    Attributes
    ----------
    table : Table
        Those rows alone.
    usable : ndarray
        Marks them among all the rows of the input.
    """

    table: Table
    usable: Array

    @classmethod
    def all_of(cls, table: Table) -> Self:
        """Take every row of a table."""
        return cls(table, np.ones(len(table), bool))

    def with_column(self, name: str, values: Array) -> Self:
        """Add a column, given its value in every row of the input."""
        columns = self.table.columns | {name: values[self.usable]}
        return self._replace(table=replace(self.table, columns=columns))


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

    first_answer = answer(table.take(first))
    shape = (len(usable), *first_answer.shape[1:])
    check_size(f"an answer of shape {shape}", np.prod(shape, dtype=float))
    answers = np.empty(shape, first_answer.dtype) if usable.all() else np.full(shape, np.nan)

    answers[places[first]] = first_answer
    for batch in others:
        answers[places[batch]] = answer(table.take(batch))
    return answers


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

    def answer(batch: Table) -> Array:
        if not len(batch):
            return _empty_answer(predictor, prepared, question, with_y)
        argument = predictor.spec.outcome(batch) if with_y else batch
        return question(predictor.predictive(prepared, batch), argument)

    cells_per_row = cells * predictor.breadth(prepared, rows.table)
    return gather(answer, rows.table, cells_per_row, rows.usable)


def _empty_answer(
    predictor: Predictor, prepared: Params, question: Question, with_y: bool
) -> Array:
    """Return an answer for no rows. Its other axes are learnt by asking of one made-up row."""
    predictive = predictor.predictive(prepared, None)
    y = np.ones(predictive.shape[2:]) if with_y else None
    made_up = question(predictive, y)
    return np.empty((0, *made_up.shape[1:]), made_up.dtype)


def check_size(what: str, cells: float) -> None:
    """Refuse an answer that cannot fit in memory."""
    limits.check_memory(what, cells, "The request")
