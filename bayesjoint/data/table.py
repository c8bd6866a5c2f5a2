"""The columns that a model uses."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.levels import as_factor
from bayesjoint.errors import listing

type Column = Array | pd.Categorical


@dataclass(frozen=True)
class Table:
    """Named columns, each an array of doubles or a `pandas.Categorical` of text.

    Attributes
    ----------
    columns : dict
        The columns by name. A missing value is NaN in both types.
    index : pandas.Index
        The rows' labels, by which messages name them.
    exact : dict
        Some columns of doubles again, as factors of the values that they were read from. ``C(x)``
        and ``x == ...`` use these, since a double loses a code such as "007" or a long identifier.
    times : dict
        For each column that is in days, whether it was a "date", "zoned date" or "duration".
    """

    columns: dict[str, Any]
    index: pd.Index
    exact: dict[str, pd.Categorical] = field(default_factory=dict)
    times: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Array | slice) -> "Table":
        """Return some of the rows."""
        return replace(
            self,
            columns={name: column[rows] for name, column in self.columns.items()},
            index=self.index[rows],
            exact={name: factor[rows] for name, factor in self.exact.items()},
        )

    def without_rows(self, levels: Collection[str]) -> "Table":
        """Return the columns with no rows, and with none of their levels but these."""

        def restricted(factor: pd.Categorical) -> pd.Categorical:
            return factor.set_categories([level for level in factor.categories if level in levels])

        empty = self.take(np.zeros(0, int))
        columns = {
            name: restricted(column) if isinstance(column, pd.Categorical) else column
            for name, column in empty.columns.items()
        }
        exact = {name: restricted(factor) for name, factor in empty.exact.items()}
        return replace(empty, columns=columns, exact=exact)

    def set_from(self, other: "Table", row: int, names: Collection[str]) -> "Table":
        """Return the table with these columns as they are in one row of another."""
        repeated = other.take(np.full(len(self), row))
        columns = {name: repeated.columns[name] for name in names}
        exact = {name: repeated.exact[name] for name in names if name in repeated.exact}
        return replace(self, columns=self.columns | columns, exact=self.exact | exact)

    def has_levels(self, name: str) -> bool:
        """Tell whether a column is text, or numbers that a formula takes as a factor."""
        return isinstance(self.columns[name], pd.Categorical) or name in self.exact

    def is_date(self, name: str) -> bool:
        """Tell whether a column holds dates, zoned or not."""
        return self.times.get(name) in ("date", "zoned date")

    def factor(self, name: str) -> pd.Categorical:
        """Return a column's distinct values as levels."""
        return self.exact[name] if name in self.exact else as_factor(self.columns[name])

    def complete(self, names: Collection[str]) -> Array:
        """Mark the rows that have a value in all these columns."""
        # NaN survives a maximum, so this takes one pass for each column and no temporary array.
        largest = np.zeros(len(self))
        for name in names:
            column = self.columns[name]
            if isinstance(column, np.ndarray):
                np.maximum(largest, column, out=largest)
            else:
                largest[column.isna()] = np.nan
        return ~np.isnan(largest)

    def where(self, mask: Array) -> str:
        """Name the first few of the marked rows for a message, as in "rows 3, 8"."""
        labels = self.index[np.flatnonzero(mask)].tolist()
        noun = "rows" if len(labels) > 1 else "row"
        return f"{noun} {listing(labels)}"
