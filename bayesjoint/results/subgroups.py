"""The rows that a result is read on, divided by the levels or the bands of a column."""

from typing import Any, NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.columns import Uses, read_columns
from bayesjoint.data.dates import from_days
from bayesjoint.data.frames import Data, as_frame
from bayesjoint.data.table import Table
from bayesjoint.errors import closest
from bayesjoint.results.base import Result
from bayesjoint.spec import Spec

_MOST_VALUES = 12  # of a number, each of which is a group


class Subgroups(NamedTuple):
    """Rows with their weights, and each one's place among the groups' `labels`.

    Attributes
    ----------
    used : ndarray
        Marks these rows among those of the input.
    """

    table: Table
    w: Array
    used: Array
    codes: Array
    labels: list[Any]

    def shares(self) -> Array:
        """Return each row's share of its own group."""
        return self.w / np.bincount(self.codes, self.w)[self.codes]

    def in_pieces(self, most: int) -> list["Subgroups"]:
        """Divide the groups, in order, into pieces of at `most` so many."""
        if len(self.labels) <= most:
            return [self]
        places = np.flatnonzero(self.used)
        pieces = []
        for first in range(0, len(self.labels), most):
            own = (self.codes >= first) & (self.codes < first + most)
            used = np.zeros_like(self.used)
            used[places[own]] = True
            labels = self.labels[first : first + most]
            codes = self.codes[own] - first
            pieces.append(Subgroups(self.table.take(own), self.w[own], used, codes, labels))
        return pieces


def column_of(result: Result, data: Data | None, name: str) -> Table:
    """Return a table with one column, in every row of the input. It need not be in the model."""
    if data is not None:
        return read_columns(as_frame(data), [name], Uses((), (), ()))
    if name not in (table := result.spec.table).columns:
        hint = (
            "Pass the data too." if name in result.spec.available else closest(name, table.columns)
        )
        raise ValueError(f"The model does not hold a column {name!r}. {hint}")
    return table


def read(
    result: Result,
    data: Data | None,
    by: str | None,
    with_y: bool,
    bands: int = 4,
    reader: Spec | None = None,
) -> Subgroups:
    """Read the fitted rows, or other data, and divide them.

    A `reader` is the model with only the parts whose columns other data must have.
    """
    if data is None:
        (table, w), used = result.spec.training(), result.spec.used
    else:
        table, used = result._rows(data, with_y, reader)
        w = np.ones(len(table))
    codes, labels = np.zeros(len(table), int), [None]
    if by is not None:
        codes, labels = _divided(column_of(result, data, by).take(used), by, bands)
        kept, used = codes >= 0, used.copy()
        table, w, codes, used[used] = table.take(kept), w[kept], codes[kept], kept
    if not len(table):
        raise ValueError("The data have no complete row.")
    return Subgroups(table, w, used, codes, labels)


def _divided(table: Table, name: str, bands: int) -> tuple[Array, list[Any]]:
    column = table.columns[name]
    if table.has_levels(name):
        factor = table.factor(name).remove_unused_categories()
        return factor.codes.astype(int), factor.categories.tolist()
    known, is_date = ~np.isnan(column), table.is_date(name)
    if len(values := np.unique(column[known])) <= _MOST_VALUES and not is_date:
        labels = [int(x) for x in values] if not (values % 1).any() else values.tolist()
        return np.where(known, values.searchsorted(column), -1), labels
    bands = min(bands, len(column))
    cuts = np.unique(np.quantile(column[known], np.arange(1, bands) / bands, method="lower"))
    codes = np.where(known, cuts.searchsorted(column), -1)
    ends = np.array(
        [[(own := column[codes == k]).min(), own.max()] for k in np.unique(codes[known])]
    )
    words = [
        [str(day)[:10] for day in from_days(own)] if is_date else [f"{x:.4g}" for x in own]
        for own in ends
    ]
    return codes, [" to ".join(dict.fromkeys(own)) for own in words]
