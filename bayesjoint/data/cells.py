"""Turn the cells of a file into numbers, whichever decimal mark it uses."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.data.table import MISSING

#: In a column of text, spellings such as "none" and "-" may be real levels.
_MISSING_TEXT = MISSING - {"none", "nil", "missing", "-", "--"}
_SPACES = "[ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}]"


def _patterns(mark: str, other: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Return the patterns of plain numbers, and of those with thousands separators."""
    plain = rf"[-+]?(?:(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][-+]?\d+)?|(?i:inf(?:inity)?))"
    grouped = rf"[-+]?[1-9]\d{{0,2}}(?:(?:[{other}]|{_SPACES})\d{{3}})+(?:[{mark}]\d*)?"
    return re.compile(plain, re.ASCII), re.compile(grouped, re.ASCII)


_OTHER = {".": ",", ",": "."}
_NUMBERS = {mark: _patterns(mark, other) for mark, other in _OTHER.items()}


def _reads(cell: str, mark: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS[mark])


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return any(_reads(cell.replace("\N{MINUS SIGN}", "-"), mark) for mark in _OTHER)


def convert(
    names: list[str], columns: Sequence[Sequence[str]], decimal: str | None, semicolons: bool
) -> pd.DataFrame:
    """Make a frame. A column that is not all numbers stays text, for the model to report."""
    cleaned = [
        [
            "nan" if cell.lower() in MISSING else cell.replace("\N{MINUS SIGN}", "-")
            for cell in column
        ]
        for column in columns
    ]
    # The marks under which every cell of a column is a number.
    possible = [
        [mark for mark in _OTHER if all(cell == "nan" or _reads(cell, mark) for cell in cells)]
        for cells in cleaned
    ]
    evidence = Counter(marks[0] for marks in possible if len(marks) == 1)
    found: dict[str, Any] = {}
    for name, raw, cells, marks in zip(names, columns, cleaned, possible, strict=True):
        if not marks:
            found[name] = [None if cell.lower() in _MISSING_TEXT else cell for cell in raw]
            continue
        mark = decimal if decimal in marks else marks[0]
        if decimal is None and len(marks) == 2:
            mark = _settle(name, cells, evidence, semicolons)
        elif decimal is None:
            _check_lone_separator(name, cells, str(mark))
        found[name] = _numbers(cells, str(mark))
    return pd.DataFrame(found)


def _numbers(cells: list[str], mark: str) -> Any:
    text = re.sub(rf"[{_OTHER[mark]}]|{_SPACES}", "", "\n".join(cells)).replace(mark, ".")
    values = np.array(text.split("\n"), float)
    whole = not re.search(r"[.eEnN]", text) and np.abs(values).max() < 2**53
    return values.astype(np.int64) if whole else values


def _settle(name: str, cells: list[str], evidence: Counter[str], semicolons: bool) -> str:
    """Choose the mark for a column such as 1,234 that both would read, from the other columns."""
    doubtful = next((cell for cell in cells if "." in cell or "," in cell), None)
    if doubtful is None or len(evidence) == 1:
        return next(iter(evidence), ".")
    if "." in doubtful and not semicolons and "," not in evidence:
        return "."
    raise ValueError(
        f"{doubtful!r} in column {name!r} may have a decimal mark or a thousands separator. "
        "Say which with the option decimal"
    )


def _check_lone_separator(name: str, cells: list[str], mark: str) -> None:
    """Refuse one 1,234 among numbers such as 1.5, where it is more likely a slip of the finger."""
    odd = [cell for cell in cells if _OTHER[mark] in cell]
    if odd and all(_NUMBERS[_OTHER[mark]][0].fullmatch(cell) for cell in odd):
        raise ValueError(
            f"column {name!r} has the decimal mark {mark!r} but also holds {odd[0]!r}. Correct it, "
            "or use the option decimal if that is a thousands separator"
        )
