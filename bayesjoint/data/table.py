"""The columns that a model uses."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.levels import as_factor
from bayesjoint.errors import listing


@dataclass(frozen=True)
class Table:
    """Named columns, each an array of doubles or a `pandas.Categorical` of text.

    Attributes
    ----------
    exact : dict
        Columns of doubles again as factors, where a formula needs the values that they came from.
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

    def set_from(self, other: "Table", row: int, names: Collection[str]) -> "Table":
        """Return the table with these columns as they are in one row of another."""
        one = other.take(np.full(len(self), row))
        return replace(
            self,
            columns=self.columns | {name: one.columns[name] for name in names},
            exact=self.exact | {name: one.exact[name] for name in names if name in one.exact},
        )

    def has_levels(self, name: str) -> bool:
        """Tell whether a column is text, or numbers that a formula takes as a factor."""
        return isinstance(self.columns[name], pd.Categorical) or name in self.exact

    def is_date(self, name: str) -> bool:
        """Tell whether a column holds dates, zoned or not."""
        return self.times.get(name, "duration") != "duration"

    def factor(self, name: str) -> pd.Categorical:
        """Return a column's distinct values as levels."""
        return self.exact[name] if name in self.exact else as_factor(self.columns[name])

    def complete(self, names: Collection[str]) -> Array:
        """Mark the rows that have a value in all these columns."""
        total = np.zeros(len(self))  # NaN survives a maximum
        for name in names:
            column = self.columns[name]
            values = (
                column if isinstance(column, np.ndarray) else np.where(column.isna(), np.nan, 0)
            )
            np.maximum(total, values, out=total)
        return ~np.isnan(total)

    def where(self, mask: Array) -> str:
        """Name the first of the marked rows."""
        rows = self.index[np.flatnonzero(mask)].tolist()
        return f"row{'s' * (len(rows) > 1)} {listing(rows)}"
