"""The levels of a factor: how values are named, and when two spellings are one level."""

import contextlib
import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.dates import ISO_DATE

#: The value of each Boolean, by its spelling in lower case.
BOOLEANS = {"true": 1.0, "false": 0.0}
#: A decimal number, with any sign and exponent.
NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,4})?", re.ASCII)
#: A duration as pandas and Python print it: "3 days", "3 days, 1:00:00" or "1:00:00".
_DURATION = re.compile(r"-?\d+ days?($|,? \+?\d+:)|\d+:\d\d:\d\d(\.\d+)?$")


def label(value: object) -> str:
    """Name a level, so that 2, 2.0 and "2" are the same one, and a date is the same in any type."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value)).removesuffix(" 00:00:00")
    return str(value).strip()


def by_level(factor: pd.Categorical, values: Sequence[float] | Array) -> Array:
    """Return the value of each row's level, and NaN where the row has none."""
    # A missing level has the code -1, and so takes the appended entry.
    return np.append(values, np.nan)[factor.codes]


def _renamed(factor: pd.Categorical, names: Sequence[str]) -> pd.Categorical:
    """Rename the levels, merging those that get one name."""
    new_code = {name: code for code, name in enumerate(dict.fromkeys(names))}
    # The last entry keeps the code of a missing value at -1.
    by_old_code = np.array([*(new_code[name] for name in names), -1])
    levels = pd.Index(list(new_code), dtype=object)
    return pd.Categorical.from_codes(by_old_code[factor.codes], levels)


def as_factor(column: Any) -> pd.Categorical:
    """Treat a column's distinct values as levels."""
    factor = pd.Categorical(column)
    return _renamed(factor, [label(level) for level in factor.categories.to_numpy()])


def is_boolean(factor: pd.Categorical) -> bool:
    """Tell whether every level is a spelling of true or false."""
    return all(level.lower() in BOOLEANS for level in factor.categories)


def one_spelling(factor: pd.Categorical) -> pd.Categorical:
    """Merge ``True`` and ``TRUE``, in a column of nothing but Booleans."""
    if not is_boolean(factor):
        return factor
    names = [level.capitalize() for level in factor.categories]
    if len(set(names)) == len(names):
        return factor
    return _renamed(factor, names).reorder_categories(pd.Index(sorted(set(names)), dtype=object))


def _meaning(name: str, numbers: bool) -> Hashable:
    """Return what a label stands for, whichever program wrote it."""
    if name.lower() in BOOLEANS:
        return BOOLEANS[name.lower()]
    if numbers and NUMBER.fullmatch(name):
        return _number(name)
    with contextlib.suppress(ValueError):
        if ISO_DATE.match(name):
            return pd.Timestamp(name)
        if _DURATION.match(name):
            return pd.Timedelta(name)
    return unicodedata.normalize("NFC", name)


def _number(text: str) -> Decimal:
    """Read a number exactly, but take 0.10000000149011612 for the 0.1 that a float32 held."""
    with np.errstate(all="ignore"):
        single = np.float32(text)
    was_single = float(single) == float(text) and not single.is_integer()
    return Decimal(str(single)) if was_single else Decimal(text)


def spellings(names: Iterable[str], levels: Iterable[str], numbers: bool) -> list[list[str]]:
    """Return for each name the level that is spelt so, or else those that mean the same.

    Booleans and dates mean the same in any spelling. With `numbers`, so do "07", "7" and "7.0",
    which as text are different codes.
    """
    names = list(names)
    known = dict.fromkeys(levels)
    by_meaning = defaultdict[Hashable, list[str]](list)
    if not all(name in known for name in names):  # meanings are slow, and seldom needed
        for level in known:
            by_meaning[_meaning(level, numbers)].append(level)
    return [[name] if name in known else by_meaning[_meaning(name, numbers)] for name in names]


def respelt(factor: pd.Categorical, levels: Iterable[str], numbers: bool) -> pd.Categorical:
    """Give each of a factor's levels the spelling that it has among `levels`, if just one."""
    names = factor.categories.tolist()
    new_names = [
        matches[0] if len(matches) == 1 else name
        for name, matches in zip(names, spellings(names, levels, numbers), strict=True)
    ]
    return _renamed(factor, new_names)
