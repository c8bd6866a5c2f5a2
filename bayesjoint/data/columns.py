"""Copy a frame's columns into a table, as numbers, days or factors."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data import dates
from bayesjoint.data.levels import BOOLEANS, as_factor, label, one_spelling, respelt
from bayesjoint.data.table import Table
from bayesjoint.errors import closest, listing

#: How people write a missing number, in lower case.
MISSING = frozenset(
    "|na|n/a|n.a.|#n/a|#na|<na>|nan|nat|null|none|nil|missing|.|..|-|--|?|–|—".split("|")
)
#: Beyond this, doubles cannot tell whole numbers apart.
LARGEST_EXACT = 2**53


class Uses(NamedTuple):
    """The columns that formulas hand to ``C``, to ``==`` and its kin, and to ``date``."""

    factors: Collection[str]
    compared: Collection[str]
    dates: Collection[str]


def read_columns(frame: pd.DataFrame, names: Sequence[str], uses: Uses) -> Table:
    """Copy the named columns. Text is read as numbers if it looks so."""
    table = _read_numeric(frame, names)
    for name in names:
        if name not in table.columns:
            _read_other(frame[name], name, uses, table)
        if isinstance(values := table.columns[name], np.ndarray) and (
            name in uses.factors or (name in uses.compared and _is_inexact(frame[name], values))
        ):
            table.exact[name] = _levels(frame[name])
    return _in_order(table, names)


def read_like(frame: pd.DataFrame, names: Sequence[str], uses: Uses, training: Table) -> Table:
    """Copy the named columns of new data, to mean what they did in the training rows."""
    table = _read_numeric(frame, names)
    for name in names:
        known = training.columns[name]
        if isinstance(known, pd.Categorical) and name not in uses.dates:
            values = getattr(frame[name].dtype, "categories", frame[name])
            numbers = values.dtype.kind in "fiub"
            table.columns[name] = respelt(_levels(frame[name]), known.categories, numbers)
            continue
        if name not in table.columns:
            _read_other_like(frame[name], name, uses, table, training.times.get(name))
        now, before = table.times.get(name), training.times.get(name)
        if now != before and name not in uses.dates and table.complete([name]).any():
            advice = ""
            if not now and training.is_date(name) and dates.are_serial_numbers(table.columns[name]):
                advice = " If they are Excel's serial numbers, give the cells a date format there."
            raise ValueError(
                f"Column {name!r} holds {now or 'number'}s, but the model was fitted to "
                f"{before or 'number'}s there.{advice}"
            )
        if name in training.exact:
            spelt = _levels(frame[name])
            table.exact[name] = respelt(spelt, training.exact[name].categories, numbers=True)
    return _in_order(table, names)


def _in_order(table: Table, names: Sequence[str]) -> Table:
    return Table(
        {name: table.columns[name] for name in names}, table.index, table.exact, table.times
    )


def _read_numeric(frame: pd.DataFrame, names: Sequence[str]) -> Table:
    """Check the names, and copy the columns of a numeric type in one block."""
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
    return Table(dict(zip(numeric, np.array(block, order="C"), strict=True)), frame.index)


def _is_inexact(column: pd.Series, values: Array) -> bool:
    """Tell whether a column's doubles would not compare as its own values do."""
    is_text = pd.api.types.infer_dtype(column) == "string"
    return is_text or (column.dtype.kind != "f" and bool((np.abs(values) >= LARGEST_EXACT).any()))


def _text(column: pd.Series) -> pd.Series:
    values = column.to_numpy(object)
    if pd.api.types.infer_dtype(values) == "string":
        codes, distinct = pd.factorize(values)
        labels = np.array([*map(str.strip, distinct), ""], object)[codes]
    else:
        labels = np.array([label(value) for value in values], object)
    return pd.Series(labels, column.index, dtype=object).mask(column.isna().to_numpy(), "")


def _levels(column: pd.Series) -> pd.Categorical:
    """Return a column as a factor, in the order of its values and with their exact names."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "fiubmM":
        return as_factor(column)
    if pd.api.types.infer_dtype(column) in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
    ):
        return as_factor(column)
    text = _text(column)
    return as_factor(text.mask(text == ""))


def _read_other(column: pd.Series, name: str, uses: Uses, table: Table) -> None:
    """Add to the table a column that is not of a numeric type."""
    if kind := dates.time_kind(column):
        table.columns[name], table.times[name] = dates.in_days(column, kind), kind
    elif column.dtype.kind == "c":
        raise TypeError(f"Column {name!r} holds {column.dtype}. Convert it to real numbers.")
    elif isinstance(column.dtype, pd.CategoricalDtype):
        table.columns[name] = one_spelling(as_factor(column))
    elif pd.api.types.infer_dtype(column) == "boolean":
        table.columns[name] = column.astype("boolean").to_numpy(float, na_value=np.nan)
    else:
        table.columns[name] = _read_text(_text(column), name, uses)


def _read_other_like(
    column: pd.Series, name: str, uses: Uses, table: Table, time: str | None
) -> None:
    """Do as `_read_other`, for a column that held numbers, or this kind of `time`, in training."""
    if dates.time_kind(column):
        return _read_other(column, name, uses, table)
    text = _text(column)
    lower = text.str.lower()
    absent = lower.isin(MISSING)
    if time:
        factor = pd.Categorical(text.mask(absent))
        try:
            days, kind = dates.read_times(factor.categories.tolist(), time == "duration")
            table.columns[name], table.times[name] = np.append(days, np.nan)[factor.codes], kind
        except ValueError as error:
            if name not in uses.dates:
                raise ValueError(f"Column {name!r} must hold {time}s, but {error}.") from None
            table.columns[name] = as_factor(factor)  # the formula may know their order
    elif (lower.isin(BOOLEANS) | absent).all():
        table.columns[name] = lower.map(BOOLEANS).to_numpy(float)
    else:
        table.columns[name] = _read_text(text, name, uses._replace(factors=()))


def _read_text(text: pd.Series, name: str, uses: Uses) -> Any:
    """Return numbers if all the text is numbers or missing, and else a factor."""
    if name in uses.dates:
        return as_factor(text.mask(text.str.lower().isin(MISSING)))
    absent = text.str.lower().isin(MISSING) if name not in uses.factors else text == ""
    wrong = (pd.to_numeric(text.mask(absent), errors="coerce").isna() & ~absent).to_numpy()
    if not wrong.any():
        return text.mask(absent, "nan").to_numpy().astype(float)  # unlike pandas, this rounds right
    if name not in uses.factors and (
        wrong.sum() < (~absent).sum() / 2
        or text[~absent].str.fullmatch(r"[-+<>$€£]?\s*[\d.,\s']*\d\s*%?").mean() > 0.5
    ):
        first = int(np.argmax(wrong))
        advice = "Correct it, or wrap the name in C() to use the column as a factor."
        if dates.are_dates(text[wrong].tolist()):
            advice = "If it holds dates, wrap the name in date() to count days, or in C()."
        raise ValueError(
            f"Column {name!r} looks numeric, but row {text.index.tolist()[first]!r} holds "
            f"{text.iloc[first]!r} ({wrong.sum()} such in all). {advice}"
        )
    return one_spelling(as_factor(text.mask(text == "")))
