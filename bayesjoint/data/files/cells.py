"""Turn the cells of a file into numbers, whichever decimal mark it uses, or leave them text."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from bayesjoint.arrays import Array
from bayesjoint.data.columns import LARGEST_EXACT, MISSING

#: The number of a record's first line, and its cells. There is one for each row of a long file, so
#: it is a plain tuple.
type Record = tuple[int, list[str]]
#: The values of a frame's column.
type _Values = Array | ExtensionArray | pd.Series | list[str | None]

#: What is missing in a column of text, where "none", "-" and "Na" may be real levels.
MISSING_TEXT = frozenset(
    "|NA|na|N/A|n/a|N.A.|n.a.|#N/A|#NA|<NA>|NaN|nan|NaT|NULL|null|.|..|?|–|—".split("|")
)
_DECIMAL_MARKS = ".,"
#: The thousands separator that goes with each decimal mark.
_SEPARATOR = {".": ",", ",": "."}
#: The thousands separators that go with either: spaces and apostrophes.
_SPACES = "[ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}]"
_SIGN = "[-+\N{MINUS SIGN}]?"
#: The decimal mark that goes with a delimiter.
_USUAL_MARK: dict[str | None, str] = {",": ".", ";": ","}


class Literal(str):
    """Text that its quotes keep from meaning a missing value."""


class Typed(str):
    """A workbook's number or date, which no decimal mark can put in doubt."""

    value: object


def _number_pattern(mark: str, thousands: bool) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, and perhaps thousands separators."""
    forms = [rf"(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE]{_SIGN}\d+)?", "(?i:inf(?:inity)?)"]
    if thousands:
        separator = f"(?:[{_SEPARATOR[mark]}]|{_SPACES})"
        forms.append(rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+(?:[{mark}]\d*)?")
    return re.compile(f"{_SIGN}(?:{'|'.join(forms)})", re.ASCII)


#: By decimal mark, the pattern of a number without thousands separators, ...
_PLAIN = {mark: _number_pattern(mark, thousands=False) for mark in _DECIMAL_MARKS}
#: ... and that of any number.
_NUMBER = {mark: _number_pattern(mark, thousands=True) for mark in _DECIMAL_MARKS}


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


class _Column(NamedTuple):
    """A column's cells, sorted by what they hold.

    Attributes
    ----------
    cells : list of str
        All of them.
    written : list of str
        Those that are neither missing nor `Typed`.
    typed : list
        The values of those that are `Typed`.
    marks : list of str
        The decimal marks under which every written cell is a number.
    """

    name: str
    cells: Sequence[str]
    written: list[str]
    typed: list[object]
    marks: list[str]

    @property
    def is_numeric(self) -> bool:
        """Whether it has some values, and all of them are numbers."""
        typed_are_numbers = all(isinstance(value, int | float) for value in self.typed)
        return bool(self.marks and typed_are_numbers and (self.written or self.typed))


def _sorted_cells(name: str, cells: Sequence[str], marks: str) -> _Column:
    written = [
        cell for cell in cells if cell.lower() not in MISSING and not isinstance(cell, Typed)
    ]
    typed = [cell.value for cell in cells if isinstance(cell, Typed)]
    fitting = [mark for mark in marks if all(map(_NUMBER[mark].fullmatch, written))]
    return _Column(name, cells, written, typed, fitting)


def convert(
    names: list[str], columns: Sequence[Sequence[str]], decimal: str | None, delimiter: str | None
) -> pd.DataFrame:
    """Make a frame. A column that is not all numbers stays text, for the model to report.

    `decimal` is the user's decimal mark, or None to detect it.
    """
    table = [
        _sorted_cells(name, cells, decimal or _DECIMAL_MARKS)
        for name, cells in zip(names, columns, strict=True)
    ]
    # The marks that some column leaves in no doubt.
    evident = {column.marks[0] for column in table if len(column.marks) == 1}

    values: dict[str, _Values] = {}
    for column in table:
        if not column.is_numeric:
            values[column.name] = _times_or_text(column)
            continue
        mark = _decimal_mark(column, evident, delimiter)
        if decimal is None:
            _check_lone_separator(column, mark)
        if _are_codes(column.written):
            values[column.name] = _text(column.cells)
        else:
            values[column.name] = _numbers(column.cells, mark)
    return pd.DataFrame(values)


def _text(cells: Sequence[str]) -> list[str | None]:
    """Return the cells as plain text, with None for those that are missing."""
    return [
        None if cell in MISSING_TEXT and not isinstance(cell, Literal) else str(cell)
        for cell in cells
    ]


def _times_or_text(column: _Column) -> _Values:
    """Return a workbook's dates or durations as such, an empty column as NaN, and else text."""
    if column.typed and not column.written:
        stored = [cell.value if isinstance(cell, Typed) else None for cell in column.cells]
        if all(isinstance(value, datetime.date) for value in column.typed):
            return pd.to_datetime(pd.Series(stored, dtype=object))
        if all(isinstance(value, datetime.timedelta) for value in column.typed):
            return pd.to_timedelta(pd.Series(stored, dtype=object))
    text = _text(column.cells)
    return text if any(text) else np.full(len(text), np.nan)


def _are_codes(cells: list[str]) -> bool:
    """Tell whether numbers would lose what the cells say, as with 007, or 1.1 beside 1.10.

    A model still reads such text as numbers, unless it is wrapped in ``C()``.
    """
    joined = "\n".join(cells)  # one search of all is far quicker than one of each
    only_digits = not re.search(r"[^0-9\n]", joined)
    if only_digits:
        if re.search(r"^0\d", joined, re.MULTILINE):
            return True
        # No type of integer holds 2⁶⁴, which has 20 digits.
        return bool(re.search(r"\d{20}", joined)) and max(map(int, cells)) >= 2**64
    if re.search(r"[^0-9.\n]", joined) or not all(map(_PLAIN["."].fullmatch, cells)):
        return False
    # A hand may type both 2.5 and 2.50, but numbered sections always run into 1.10 first.
    tenths = re.findall(r"^(\d+\.1)0$", joined, re.MULTILINE)
    return not set(tenths).isdisjoint(cells)


def _numbers(cells: Sequence[str], mark: str) -> Array | ExtensionArray:
    """Return the cells as doubles, or as integers if they are all written so."""
    text = _in_python_notation(cells, mark)
    numerals = text.split("\n")
    values = np.array(numerals, float)
    if re.search(r"[.eEiI]", text):  # a point, an exponent or an infinity
        return values

    has_missing = np.isnan(values).any()
    if np.nanmax(np.abs(values)) < LARGEST_EXACT:
        return values if has_missing else values.astype(np.int64)
    # Doubles would round these, so those with gaps need one of pandas's nullable types.
    integers = [None if numeral == "nan" else int(numeral) for numeral in numerals]
    for dtype in ("Int64", "UInt64"):
        with contextlib.suppress(OverflowError, TypeError):
            exact = pd.array(integers, dtype)
            return exact if has_missing else exact.to_numpy(dtype.lower())
    return values


def _in_python_notation(cells: Sequence[str], mark: str) -> str:
    """Return the cells as lines of text that `float` reads."""
    lines = []
    for cell in cells:
        if cell.lower() in MISSING:
            lines.append("nan")
        elif isinstance(cell, Typed):  # it has a point, whatever the mark of the written cells
            lines.append(cell.replace(".", mark))
        else:
            lines.append(cell)
    without_separators = re.sub(f"[{_SEPARATOR[mark]}]|{_SPACES}", "", "\n".join(lines))
    return without_separators.replace(mark, ".").replace("\N{MINUS SIGN}", "-")


def _decimal_mark(column: _Column, evident: set[str], delimiter: str | None) -> str:
    """Choose a numeric column's decimal mark, or refuse a cell such as 1,234 that both would read.

    Its own cells and the delimiter say which it can be. The marks that are `evident` in other
    columns can only put that in doubt, since "1,2" there may be a list and "1.2" a code.
    """
    if len(column.marks) == 1:
        return column.marks[0]
    ambiguous = next((cell for cell in column.written if "." in cell or "," in cell), None)
    if ambiguous is None:
        return "."  # they are whole numbers, so either will do

    # A point is a decimal mark, unless another column or else the delimiter speaks for commas.
    suggests_commas = "," in evident if evident else delimiter == ";"
    if "." in ambiguous and not suggests_commas:
        return "."
    # A comma may be either, so the other columns and the delimiter must agree.
    if "," in ambiguous and evident == {_USUAL_MARK.get(delimiter)}:
        return _USUAL_MARK[delimiter]
    raise ValueError(
        f"{ambiguous!r} in column {column.name!r} may have a decimal mark or a thousands "
        "separator. Say which with the option decimal"
    )


def _check_lone_separator(column: _Column, mark: str) -> None:
    """Refuse one 1,234 among numbers such as 1.5, where it is more likely a slip of the finger."""
    separator = _SEPARATOR[mark]
    separated = [cell for cell in column.written if separator in cell]
    if not separated or not any(mark in cell for cell in column.written):
        return
    if all(map(_PLAIN[separator].fullmatch, separated)):
        raise ValueError(
            f"column {column.name!r} has the decimal mark {mark!r} but also holds "
            f"{separated[0]!r}. Correct it, or use the option decimal if that is a thousands "
            "separator"
        )
