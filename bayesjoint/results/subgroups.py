"""The rows that a result is read on, divided by the levels or the bands of a column."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.columns import Uses, read_columns
from bayesjoint.data.dates import from_days
from bayesjoint.data.frames import Data, as_frame
from bayesjoint.data.table import Table
from bayesjoint.errors import closest
from bayesjoint.results.base import Result
from bayesjoint.spec import Spec

#: A number with up to this many different values has a subgroup for each, and not bands.
_MOST_VALUES = 12


class Subgroups(NamedTuple):
    """Some rows, each of which belongs to one subgroup.

    Attributes
    ----------
    table, w
        The rows and their case weights.
    used : ndarray
        Marks these rows among those of the input.
    codes : ndarray
        Each row's subgroup, as a place among the `labels`.
    """

    table: Table
    w: Array
    used: Array
    codes: Array
    labels: list[Hashable]

    def shares(self) -> Array:
        """Return each row's share of the weight of its own subgroup."""
        return self.w / np.bincount(self.codes, self.w)[self.codes]

    def in_pieces(self, most: int) -> list["Subgroups"]:
        """Divide the subgroups, in order, into pieces that have `most` of them or fewer."""
        if len(self.labels) <= most:
            return [self]
        places = np.flatnonzero(self.used)
        pieces = []
        for first in range(0, len(self.labels), most):
            in_piece = (self.codes >= first) & (self.codes < first + most)
            used = np.zeros_like(self.used)
            used[places[in_piece]] = True
            piece = Subgroups(
                table=self.table.take(in_piece),
                w=self.w[in_piece],
                used=used,
                codes=self.codes[in_piece] - first,
                labels=self.labels[first : first + most],
            )
            pieces.append(piece)
        return pieces


def column_of(result: Result, data: Data | None, name: str) -> Table:
    """Return a table with one column, in every row of the input. It need not be in the model."""
    if data is not None:
        return read_columns(as_frame(data), [name], Uses((), (), ()))
    table = result.spec.table
    if name in table.columns:
        return table
    hint = "Pass the data too." if name in result.spec.available else closest(name, table.columns)
    raise ValueError(f"The model does not hold a column {name!r}. {hint}")


def read(
    result: Result,
    data: Data | None,
    by: str | None,
    with_y: bool,
    bands: int = 4,
    reader: Spec | None = None,
) -> Subgroups:
    """Read the fitted rows, or other data, and divide them `by` a column.

    Without one they form a single subgroup. Rows in which it is missing are left out. A `reader`
    is the model with only the parts whose columns other data must have.
    """
    if data is None:
        table, w = result.spec.training()
        used = result.spec.used
    else:
        table, used = result._rows(data, with_y, reader)
        w = np.ones(len(table))

    if by is None:
        subgroups = Subgroups(table, w, used, codes=np.zeros(len(table), int), labels=[None])
    else:
        codes, labels = _classify(column_of(result, data, by).take(used), by, bands)
        kept = codes >= 0
        still_used = used.copy()
        still_used[used] = kept
        subgroups = Subgroups(table.take(kept), w[kept], still_used, codes[kept], labels)
    if not len(subgroups.table):
        raise ValueError("The data have no complete row.")
    return subgroups


def _classify(table: Table, name: str, bands: int) -> tuple[Array, list[Hashable]]:
    """Return each row's subgroup, or -1 where the column is missing, and the subgroups' labels."""
    if table.has_levels(name):
        factor = table.factor(name).remove_unused_categories()
        return factor.codes.astype(int), factor.categories.tolist()

    column = table.columns[name]
    is_known = ~np.isnan(column)
    values = np.unique(column[is_known])
    if len(values) > _MOST_VALUES or table.is_date(name):
        return _cut_into_bands(column, bands, table.is_date(name))
    codes = np.where(is_known, values.searchsorted(column), -1)
    if (values % 1).any():
        return codes, values.tolist()
    return codes, [int(value) for value in values]


def _cut_into_bands(column: Array, bands: int, is_date: bool) -> tuple[Array, list[Hashable]]:
    """Cut a column at its quantiles. Ties may leave fewer bands than were asked for."""
    is_known = ~np.isnan(column)
    bands = min(bands, len(column))
    cuts = np.unique(np.quantile(column[is_known], np.arange(1, bands) / bands, method="lower"))
    codes = np.where(is_known, cuts.searchsorted(column), -1)
    return codes, [_band_label(column[codes == k], is_date) for k in np.unique(codes[is_known])]


def _band_label(values: Array, is_date: bool) -> str:
    """Name a band by its least and greatest values."""
    ends = np.array([values.min(), values.max()])
    if is_date:
        low, high = (str(day)[:10] for day in from_days(ends))  # as YYYY-MM-DD
    else:
        low, high = (f"{end:.4g}" for end in ends)
    return low if low == high else f"{low} to {high}"
