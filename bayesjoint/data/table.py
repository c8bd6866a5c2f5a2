"""The columns that a model uses, copied and checked."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.errors import closest, listing

#: How people write a missing number, in lower case.
MISSING = frozenset(
    "|na|n/a|n.a.|#n/a|#na|<na>|nan|null|none|nil|missing|.|..|-|--|?|–|—".split("|")
)


@dataclass(frozen=True)
class Table:
    """Named columns, each an array of doubles or a `pandas.Categorical` of text."""

    columns: dict[str, Any]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Array | slice) -> "Table":
        """Return some of the rows."""
        return Table(
            {name: column[rows] for name, column in self.columns.items()}, self.index[rows]
        )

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


def as_frame(data: Any) -> pd.DataFrame:
    """View a pandas or polars frame, or a dict of columns, as a pandas frame with text names."""
    if type(data).__module__.startswith("polars") and hasattr(data, "to_dict"):
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    if isinstance(data, Mapping):
        lengths = {name: len(column) for name, column in data.items() if np.ndim(column)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns differ in length: {lengths}.")
        data = pd.DataFrame(dict(data), index=None if lengths else [0])
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"data must be a pandas or polars frame or a dict, not {type(data).__name__}."
        )
    if data.columns.inferred_type != "string":
        data = data.set_axis([str(name) for name in data.columns], axis=1)
    return data


def _from_polars(column: Any) -> Any:
    if hasattr(column.dtype, "categories") and column.dtype.base_type().__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    return column.to_numpy()


def read_columns(frame: pd.DataFrame, names: Sequence[str], factors: Collection[str]) -> Table:
    """Copy the named columns. Text is read as numbers if it looks so, except in `factors`."""
    known = frame.columns.tolist()
    position = {name: i for i, name in enumerate(known)}
    for name in names:
        if name not in position:
            raise ValueError(f"The data have no column {name!r}. {closest(name, known)}")
    if len(position) < len(known) and (
        twice := {*frame.columns[frame.columns.duplicated()]} & {*names}
    ):
        raise ValueError(f"The data have more than one column named {listing(sorted(twice))}.")
    dtypes = frame.dtypes.tolist()
    numeric = [name for name in names if dtypes[position[name]].kind in "fiub"]
    block = frame.iloc[:, [position[name] for name in numeric]].to_numpy(float, na_value=np.nan).T
    columns: dict[str, Any] = dict(zip(numeric, np.array(block, order="C"), strict=True))
    del block
    for name in names:
        if name not in columns:
            columns[name] = _read_text(frame[name], name, name in factors)
    return Table({name: columns[name] for name in names}, frame.index)


def label(value: object) -> str:
    """Name a level, so that 2, 2.0 and "2" are the same one."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def as_factor(column: Any) -> pd.Categorical:
    """Treat a column's distinct values as levels."""
    factor = pd.Categorical(column)
    names = [label(level) for level in factor.categories]
    levels = {name: i for i, name in enumerate(dict.fromkeys(names))}
    codes = np.array([*(levels[name] for name in names), -1])[factor.codes]
    return pd.Categorical.from_codes(codes, pd.Index(list(levels), dtype=object))


def _read_text(column: pd.Series, name: str, declared: bool) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return as_factor(column)
    if column.dtype.kind in "mMc":
        raise TypeError(f"Column {name!r} holds {column.dtype}. Convert it to numbers or to text.")
    if pd.api.types.infer_dtype(column) == "boolean":
        return column.astype("boolean").to_numpy(float, na_value=np.nan)
    text = column.astype(object).map(label, na_action="ignore").astype("string").str.strip()
    absent = text.isna() | text.str.lower().isin(MISSING)
    if not declared:
        numbers = pd.to_numeric(text.mask(absent), errors="coerce").to_numpy(float, na_value=np.nan)
        wrong = np.isnan(numbers) & ~absent.to_numpy()
        if not wrong.any():
            return numbers
        if text[~absent].str.fullmatch(r"[-+<>$€£]?\s*[\d.,\s']*\d\s*%?").mean() > 0.5 or (
            wrong.sum() < (~absent).sum() / 2
        ):
            first = int(np.argmax(wrong))
            raise ValueError(
                f"Column {name!r} looks numeric, but row {column.index.tolist()[first]!r} holds "
                f"{text.iloc[first]!r} ({wrong.sum()} such in all). Correct it, or wrap the name "
                "in C() to use the column as a factor."
            )
    return as_factor(text.mask(text == "").astype(object))
