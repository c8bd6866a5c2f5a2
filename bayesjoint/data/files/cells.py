"""Turn the cells of a file into numbers, whichever decimal mark it uses, or leave them text."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.data.columns import LARGEST_EXACT, MISSING

type Records = list[tuple[int, list[str]]]  # line numbers and cells

#: In a column of text, "none", "-" and "Na" may be real levels.
MISSING_TEXT = frozenset(
    "|NA|na|N/A|n/a|N.A.|n.a.|#N/A|#NA|<NA>|NaN|nan|NaT|NULL|null|.|..|?|–|—".split("|")
)
_SPACES = "[ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}]"
_OTHER = {".": ",", ",": "."}
#: The decimal mark that goes with a delimiter.
_USUAL_MARK: dict[str | None, str] = {",": ".", ";": ","}


class Literal(str):
    """Text that its quotes keep from meaning a missing value."""


class Typed(str):
    """A workbook's number or date, which no decimal mark can put in doubt."""

    value: Any


def _patterns(mark: str, other: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Return the patterns of plain numbers, and of those that may have thousands separators."""
    plain = rf"(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][-+\N{{MINUS SIGN}}]?\d+)?|(?i:inf(?:inity)?)"
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{other}]|{_SPACES})\d{{3}})+(?:[{mark}]\d*)?"
    plain, either = (rf"[-+\N{{MINUS SIGN}}]?(?:{p})" for p in (plain, f"{plain}|{grouped}"))
    return re.compile(plain, re.ASCII), re.compile(either, re.ASCII)


_PLAIN, _NUMBER = ({m: _patterns(m, other)[k] for m, other in _OTHER.items()} for k in (0, 1))


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def convert(
    names: list[str], columns: Sequence[Sequence[str]], decimal: str | None, delimiter: str | None
) -> pd.DataFrame:
    """Make a frame. A column that is not all numbers stays text, for the model to report."""
    written = [
        [cell for cell in column if cell.lower() not in MISSING and not isinstance(cell, Typed)]
        for column in columns
    ]
    # The marks under which every cell of a column is a number.
    possible = [
        [mark for mark in decimal or _OTHER if all(map(_NUMBER[mark].fullmatch, cells))]
        for cells in written
    ]
    shown = {marks[0] for marks in possible if len(marks) == 1}
    found: dict[str, Any] = {}
    for name, column, cells, marks in zip(names, columns, written, possible, strict=True):
        typed = [cell.value for cell in column if isinstance(cell, Typed)]
        if typed and not cells and (times := _times(column, typed)) is not None:
            found[name] = times
        elif marks and all(isinstance(value, int | float) for value in typed) and (cells or typed):
            mark = marks[0] if len(marks) == 1 else _settle(name, cells, shown, delimiter)
            if decimal is None:
                _check_lone_separator(name, cells, mark)
            found[name] = _numbers(column, mark) if not _are_codes(cells) else _text(column)
        else:
            text = _text(column)
            found[name] = text if any(text) else np.full(len(column), np.nan)
    return pd.DataFrame(found)


def _text(column: Sequence[str]) -> list[str | None]:
    return [None if c in MISSING_TEXT and not isinstance(c, Literal) else str(c) for c in column]


def _times(column: Sequence[str], typed: list[Any]) -> Any:
    values = pd.Series([getattr(cell, "value", None) for cell in column], dtype=object)
    if all(isinstance(value, datetime.date) for value in typed):
        return pd.to_datetime(values)
    return (
        pd.to_timedelta(values) if all(isinstance(v, datetime.timedelta) for v in typed) else None
    )


def _are_codes(cells: list[str]) -> bool:
    """Tell whether numbers would lose what the cells say, as with 007, or 1.1 beside 1.10.

    A model still reads such text as numbers, unless it is wrapped in ``C()``.
    """
    joined = "\n".join(cells)
    if not re.search(r"[^0-9\n]", joined):
        padded = re.search(r"^0\d", joined, re.MULTILINE)
        return bool(padded) or (
            bool(re.search(r"\d{20}", joined)) and max(map(int, cells)) >= 2**64
        )
    if re.search(r"[^0-9.\n]", joined) or not all(map(_PLAIN["."].fullmatch, cells)):
        return False
    # A hand may type both 2.5 and 2.50, but numbered sections always run into 1.10 first.
    tenths = re.findall(r"^(\d+\.1)0$", joined, re.MULTILINE)
    return not set(tenths).isdisjoint(cells)


def _numbers(column: Sequence[str], mark: str) -> Any:
    cells = [
        "nan"
        if cell.lower() in MISSING
        else cell.replace(".", mark)
        if isinstance(cell, Typed)
        else cell
        for cell in column
    ]
    text = re.sub(rf"[{_OTHER[mark]}]|{_SPACES}", "", "\n".join(cells)).replace(mark, ".")
    cells = text.replace("\N{MINUS SIGN}", "-").split("\n")
    values = np.array(cells, float)
    absent = np.isnan(values)
    if re.search(r"[.eEiI]", text):
        return values
    if np.nanmax(np.abs(values)) < LARGEST_EXACT:
        return values if absent.any() else values.astype(np.int64)
    whole = [None if cell == "nan" else int(cell) for cell in cells]
    for dtype in ("Int64", "UInt64"):
        with contextlib.suppress(OverflowError, TypeError):
            exact = pd.array(whole, dtype)
            return exact if absent.any() else exact.to_numpy(dtype.lower())
    return values


def _settle(name: str, cells: list[str], shown: set[str], delimiter: str | None) -> str:
    """Choose the mark for a column such as 1,234 that both would read.

    Its own cells and the delimiter say which it can be. The marks `shown` by other columns can
    only put that in doubt, since "1,2" there may be a list and "1.2" a code.
    """
    doubtful = next((cell for cell in cells if "." in cell or "," in cell), None)
    if doubtful is None:
        return "."
    if "." in doubtful and "," not in shown and (delimiter != ";" or shown):
        return "."
    if "," in doubtful and shown == {_USUAL_MARK.get(delimiter)}:
        return _USUAL_MARK[delimiter]
    raise ValueError(
        f"{doubtful!r} in column {name!r} may have a decimal mark or a thousands separator. "
        "Say which with the option decimal"
    )


def _check_lone_separator(name: str, cells: list[str], mark: str) -> None:
    """Refuse one 1,234 among numbers such as 1.5, where it is more likely a slip of the finger."""
    odd = [cell for cell in cells if _OTHER[mark] in cell]
    marked = any(mark in cell for cell in cells)
    if odd and marked and all(map(_PLAIN[_OTHER[mark]].fullmatch, odd)):
        raise ValueError(
            f"column {name!r} has the decimal mark {mark!r} but also holds {odd[0]!r}. Correct it, "
            "or use the option decimal if that is a thousands separator"
        )
