"""Copy a frame's columns into a table, as numbers, days or factors."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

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
_NUMERAL = r"[-+<>$€£]?\s*[\d.,\s']*\d\s*%?"
_EXAMPLES = 20  # enough to tell whether the words among numbers are dates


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
    is_string = pd.api.types.infer_dtype(column) == "string"
    return is_string or (column.dtype.kind != "f" and bool((np.abs(values) >= LARGEST_EXACT).any()))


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
    if not TextCounts.of(text, name in uses.factors).holds_numbers(name):
        return text_factor(text)
    # Unlike pandas's own conversion, this rounds right.
    return text.mask(text.str.lower().isin(MISSING), "nan").to_numpy().astype(float)


def is_text(column: pd.Series) -> bool:
    """Tell whether a column's type leaves it to its cells whether it is numbers or a factor."""
    if column.dtype.kind in "fiubc" or isinstance(column.dtype, pd.CategoricalDtype):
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
    filled, words, numerals : int
        The cells that are not missing; those of them that are no numbers; and those that are
        written much like numbers, as 1,5 and $3 are.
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
        codes, distinct = pd.factorize(_text(column))
        text = pd.Series(distinct, dtype=object)
        counts = np.bincount(codes, minlength=len(text))
        filled = (text != "" if declared else ~text.str.lower().isin(MISSING)).to_numpy()
        words = filled & pd.to_numeric(text, errors="coerce").isna().to_numpy()
        numerals = filled & ~words
        numerals[words] = text[words].str.fullmatch(_NUMERAL).to_numpy(bool)
        first = np.flatnonzero(words[codes])[:_EXAMPLES]
        examples = list(zip(column.index[first].tolist(), distinct[codes[first]], strict=True))
        totals = [int(counts @ kind) for kind in (filled, words, numerals)]
        return cls(declared, totals[0], totals[1], totals[2], examples)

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
        if self.is_factor or not self.words:
            return not self.is_factor
        advice = "Correct it, or wrap the name in C() to use the column as a factor."
        if dates.are_dates([text for _, text in self.examples]):
            advice = "If it holds dates, wrap the name in date() to count days, or in C()."
        row, text = self.examples[0]
        raise ValueError(
            f"Column {name!r} looks numeric, but row {row!r} holds {text!r} ({self.words} such in "
            f"all). {advice}"
        )
