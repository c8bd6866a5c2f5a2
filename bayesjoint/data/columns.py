"""Copy a frame's columns into a table, as numbers, days or factors.

`read_columns` decides what each column of the training rows holds. `read_like` holds new rows to
those decisions, so that a column means the same however another file happened to store it.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data import dates
from bayesjoint.data.levels import BOOLEANS, as_factor, by_level, label, one_spelling, respelt
from bayesjoint.data.table import Column, Table
from bayesjoint.errors import closest, listing

#: How people write a missing number, in lower case.
MISSING = frozenset(
    "|na|n/a|n.a.|#n/a|#na|<na>|nan|nat|null|none|nil|missing|.|..|-|--|?|–|—".split("|")
)
#: Beyond this, doubles cannot tell whole numbers apart.
LARGEST_EXACT = 2**53
#: NumPy's codes for the kinds of type that are read as doubles: floats, integers and Booleans.
_NUMERIC_KINDS = "fiub"
#: What pandas infers for a column of Python objects that are all numbers.
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")
#: Text that is written much like a number, such as 1,5 or $3 or <0.1.
_NUMERAL = r"[-+<>$€£]?\s*[\d.,\s']*\d\s*%?"
#: This many of the words among numbers are enough to tell whether they are dates.
_EXAMPLES = 20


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
        values = table.columns[name]
        if not isinstance(values, np.ndarray):
            continue
        if name in uses.factors or (name in uses.compared and _is_inexact(frame[name], values)):
            table.exact[name] = _levels(frame[name])
    return _in_order(table, names)


def read_like(frame: pd.DataFrame, names: Sequence[str], uses: Uses, training: Table) -> Table:
    """Copy the named columns of new data, to mean what they did in the training rows."""
    table = _read_numeric(frame, names)
    for name in names:
        known = training.columns[name]
        if isinstance(known, pd.Categorical) and name not in uses.dates:
            column = frame[name]
            table.columns[name] = respelt(_levels(column), known.categories, _is_numeric(column))
            continue
        if name not in table.columns:
            _read_other_like(frame[name], name, uses, table, training.times.get(name))
        if name not in uses.dates:  # date() takes text as well as dates
            _check_same_time_kind(name, table, training)
        if name in training.exact:
            levels = training.exact[name].categories
            table.exact[name] = respelt(_levels(frame[name]), levels, numbers=True)
    return _in_order(table, names)


def _is_numeric(column: pd.Series) -> bool:
    """Tell whether a column's values, or a categorical column's levels, have a numeric type."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.categories.dtype.kind in _NUMERIC_KINDS
    return column.dtype.kind in _NUMERIC_KINDS


def _check_same_time_kind(name: str, table: Table, training: Table) -> None:
    """Refuse numbers where the training rows had dates, and any other such change."""
    now = table.times.get(name, "number")
    before = training.times.get(name, "number")
    if now == before or not table.complete([name]).any():
        return
    message = f"Column {name!r} holds {now}s, but the model was fitted to {before}s there."
    if now == "number" and training.is_date(name) and dates.are_serial_numbers(table.columns[name]):
        message += " If they are Excel's serial numbers, give the cells a date format there."
    raise ValueError(message)


def _in_order(table: Table, names: Sequence[str]) -> Table:
    return replace(table, columns={name: table.columns[name] for name in names})


def _read_numeric(frame: pd.DataFrame, names: Sequence[str]) -> Table:
    """Check the names, and copy the columns of a numeric type."""
    _check_names(frame, names)
    # There may be thousands, and pandas is far quicker with one block than with each by itself.
    position = {name: i for i, name in enumerate(frame.columns.tolist())}
    dtypes = frame.dtypes.tolist()
    numeric = [name for name in names if dtypes[position[name]].kind in _NUMERIC_KINDS]
    block = frame.iloc[:, [position[name] for name in numeric]].to_numpy(float, na_value=np.nan)
    columns = np.array(block.T, order="C")
    return Table(dict(zip(numeric, columns, strict=True)), frame.index)


def _check_names(frame: pd.DataFrame, names: Sequence[str]) -> None:
    """Refuse a name that no column has, or that several have."""
    available = frame.columns.tolist()
    distinct = set(available)
    for name in names:
        if name not in distinct:
            raise ValueError(f"The data have no column {name!r}. {closest(name, available)}")
    if len(distinct) == len(available):
        return
    repeated = set(frame.columns[frame.columns.duplicated()]) & set(names)
    if repeated:
        raise ValueError(f"The data have more than one column named {listing(sorted(repeated))}.")


def _is_inexact(column: pd.Series, values: Array) -> bool:
    """Tell whether a column's doubles would not compare as its own values do."""
    if pd.api.types.infer_dtype(column) == "string":
        return True
    return column.dtype.kind != "f" and bool((np.abs(values) >= LARGEST_EXACT).any())


def _text(column: pd.Series) -> pd.Series:
    """Return each cell's `label`, which is empty for a missing one."""
    values = column.to_numpy(object)
    if pd.api.types.infer_dtype(values) == "string":
        # Each distinct text is stripped once. A missing cell's code, -1, takes the last entry.
        codes, distinct = pd.factorize(values)
        labels = np.array([*map(str.strip, distinct), ""], object)[codes]
    else:
        labels = np.array([label(value) for value in values], object)
    return pd.Series(labels, column.index, dtype=object).mask(column.isna().to_numpy(), "")


def _means_missing(text: pd.Series) -> pd.Series:
    return text.str.lower().isin(MISSING)


def _levels(column: pd.Series) -> pd.Categorical:
    """Return a column as a factor, in the order of its values and with their exact names."""
    is_typed = (
        isinstance(column.dtype, pd.CategoricalDtype)
        or column.dtype.kind in _NUMERIC_KINDS
        or column.dtype.kind in "mM"  # durations and dates
    )
    if is_typed or pd.api.types.infer_dtype(column) in _NUMERIC_OBJECTS:
        return as_factor(column)
    text = _text(column)
    return as_factor(text.mask(text == ""))


def _read_other(column: pd.Series, name: str, uses: Uses, table: Table) -> None:
    """Add to the table a column that is not of a numeric type."""
    time_kind = dates.time_kind(column)
    if time_kind:
        table.columns[name] = dates.in_days(column, time_kind)
        table.times[name] = time_kind
    elif column.dtype.kind == "c":
        raise TypeError(f"Column {name!r} holds {column.dtype}. Convert it to real numbers.")
    elif isinstance(column.dtype, pd.CategoricalDtype):
        table.columns[name] = one_spelling(as_factor(column))
    elif pd.api.types.infer_dtype(column) == "boolean":
        table.columns[name] = column.astype("boolean").to_numpy(float, na_value=np.nan)
    else:
        table.columns[name] = _read_text(_text(column), name, uses)


def _read_other_like(
    column: pd.Series, name: str, uses: Uses, table: Table, time_kind: str | None
) -> None:
    """Do as `_read_other`, for a column that in training held numbers, or this kind of time."""
    if dates.time_kind(column):
        _read_other(column, name, uses, table)
        return
    text = _text(column)
    lower_case = text.str.lower()
    missing = lower_case.isin(MISSING)
    if time_kind:
        _read_times(pd.Categorical(text.mask(missing)), name, uses, table, time_kind)
    elif (lower_case.isin(BOOLEANS) | missing).all():
        table.columns[name] = lower_case.map(BOOLEANS).to_numpy(float)
    else:
        # It held numbers, so even under C() a code such as NA is missing and not a level.
        table.columns[name] = _read_text(text, name, uses._replace(factors=()))


def _read_times(text: pd.Categorical, name: str, uses: Uses, table: Table, time_kind: str) -> None:
    """Add to the table a column of times that a file has turned into text."""
    try:
        days, kind = dates.read_times(text.categories.tolist(), time_kind == "duration")
    except ValueError as error:
        if name not in uses.dates:
            raise ValueError(f"Column {name!r} must hold {time_kind}s, but {error}.") from None
        table.columns[name] = as_factor(text)  # date() may know the order of day and month
    else:
        table.columns[name] = by_level(text, days)
        table.times[name] = kind


def _read_text(text: pd.Series, name: str, uses: Uses) -> Column:
    """Return numbers if all the text is numbers or missing, and else a factor."""
    if name in uses.dates:
        return as_factor(text.mask(_means_missing(text)))
    if not TextCounts.of(text, declared=name in uses.factors).holds_numbers(name):
        return text_factor(text)
    # Unlike pandas's own conversion, this rounds right.
    return text.mask(_means_missing(text), "nan").to_numpy().astype(float)


def is_text(column: pd.Series) -> bool:
    """Tell whether a column's type leaves it to its cells whether it is numbers or a factor."""
    is_number = column.dtype.kind in _NUMERIC_KINDS or column.dtype.kind == "c"
    if is_number or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return not dates.time_kind(column) and pd.api.types.infer_dtype(column) != "boolean"


def text_factor(column: pd.Series) -> pd.Categorical:
    """Return text as a factor with sorted levels, in which only an empty cell is missing."""
    text = _text(column)
    return one_spelling(as_factor(text.mask(text == "")))


@dataclass(frozen=True)
class TextCounts:
    """The counts that decide what a column of text holds. Those of its pieces add up.

    Attributes
    ----------
    declared : bool
        Whether a formula takes it as a factor. Then codes such as NA are levels.
    filled : int
        The cells that are not missing.
    words : int
        The filled cells that are no numbers.
    numerals : int
        The filled cells that are numbers, or are written much like them, as 1,5 and $3 are.
    examples : list
        The row and the text of the first few words.
    """

    declared: bool
    filled: int
    words: int
    numerals: int
    examples: list[tuple[Hashable, str]]

    @classmethod
    def of(cls, column: pd.Series, declared: bool) -> Self:
        """Count a column's cells."""
        # Each distinct text is judged once, and counted as often as it occurs.
        codes, distinct = pd.factorize(_text(column))
        text = pd.Series(distinct, dtype=object)
        occurrences = np.bincount(codes, minlength=len(text))

        is_missing = text == "" if declared else _means_missing(text)
        is_filled = ~is_missing.to_numpy()
        is_word = is_filled & pd.to_numeric(text, errors="coerce").isna().to_numpy()
        is_numeral = is_filled & ~is_word
        is_numeral[is_word] = text[is_word].str.fullmatch(_NUMERAL).to_numpy(bool)

        first_words = np.flatnonzero(is_word[codes])[:_EXAMPLES]
        rows = column.index[first_words].tolist()
        return cls(
            declared=declared,
            filled=int(occurrences @ is_filled),
            words=int(occurrences @ is_word),
            numerals=int(occurrences @ is_numeral),
            examples=list(zip(rows, distinct[codes[first_words]], strict=True)),
        )

    def __add__(self, other: Self) -> Self:
        return replace(
            self,
            filled=self.filled + other.filled,
            words=self.words + other.words,
            numerals=self.numerals + other.numerals,
            examples=(self.examples + other.examples)[:_EXAMPLES],
        )

    @property
    def is_factor(self) -> bool:
        """Whether the column is a factor. It is if each of its pieces is."""
        return self.words > 0 and (self.declared or self.numerals <= self.filled / 2)

    def holds_numbers(self, name: str) -> bool:
        """Tell numbers from a factor, and refuse numbers with a few words among them."""
        if not self.words:
            return True
        if self.is_factor:
            return False
        advice = "Correct it, or wrap the name in C() to use the column as a factor."
        if dates.are_dates([text for _, text in self.examples]):
            advice = "If it holds dates, wrap the name in date() to count days, or in C()."
        row, text = self.examples[0]
        raise ValueError(
            f"Column {name!r} looks numeric, but row {row!r} holds {text!r} ({self.words} such in "
            f"all). {advice}"
        )
