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

from bayesjoint.data.dates import ISO_DATE

BOOLEANS = {"true": 1.0, "false": 0.0}
NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,4})?", re.ASCII)


def label(value: object) -> str:
    """Name a level, so that 2, 2.0 and "2" are the same one, and a date is the same in any type."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value)).removesuffix(" 00:00:00")
    return str(value).strip()


def _renamed(factor: pd.Categorical, names: Sequence[str]) -> pd.Categorical:
    """Rename the levels, merging those that get one name."""
    levels = {name: i for i, name in enumerate(dict.fromkeys(names))}
    codes = np.array([*(levels[name] for name in names), -1])[factor.codes]
    return pd.Categorical.from_codes(codes, pd.Index(list(levels), dtype=object))


def as_factor(column: Any) -> pd.Categorical:
    """Treat a column's distinct values as levels."""
    factor = pd.Categorical(column)
    return _renamed(factor, [label(level) for level in factor.categories.to_numpy()])


def is_boolean(factor: pd.Categorical) -> bool:
    """Tell whether every level is a spelling of true or false."""
    return all(level.lower() in BOOLEANS for level in factor.categories)


def one_spelling(factor: pd.Categorical) -> pd.Categorical:
    """Merge ``True`` and ``TRUE``, in a column of nothing but Booleans."""
    names = [level.capitalize() for level in factor.categories] if is_boolean(factor) else []
    if len(set(names)) == len(names):
        return factor
    return _renamed(factor, names).reorder_categories(pd.Index(sorted(set(names)), dtype=object))


def _meaning(name: str, numbers: bool) -> Hashable:
    """Return what a label stands for, whichever program wrote it."""
    if name.lower() in BOOLEANS:
        return BOOLEANS[name.lower()]
    if numbers and NUMBER.fullmatch(name):
        number = Decimal(name)
        with np.errstate(all="ignore"):
            single = np.float32(name)
        widened = float(single) == float(name) and not single.is_integer()
        return Decimal(str(single)) if widened else number
    with contextlib.suppress(ValueError):
        if ISO_DATE.match(name):
            return pd.Timestamp(name)
        if re.match(r"-?\d+ days?($|,? \+?\d+:)|\d+:\d\d:\d\d(\.\d+)?$", name):
            return pd.Timedelta(name)
    return unicodedata.normalize("NFC", name)


def spellings(names: Iterable[str], levels: Iterable[str], numbers: bool) -> list[list[str]]:
    """Return for each name the level that is spelt so, or else those that mean the same.

    Booleans and dates mean the same in any spelling. With `numbers`, so do "07", "7" and "7.0",
    which as text are different codes.
    """
    exact = dict.fromkeys(levels)
    names, alike = list(names), defaultdict[Hashable, list[str]](list)
    for level in exact if exact.keys() < {*exact, *names} else ():
        alike[_meaning(level, numbers)].append(level)
    return [[name] if name in exact else alike[_meaning(name, numbers)] for name in names]


def respelt(factor: pd.Categorical, levels: Iterable[str], numbers: bool) -> pd.Categorical:
    """Give each of a factor's levels the spelling that it has among `levels`, if just one."""
    names = factor.categories.tolist()
    found = zip(names, spellings(names, levels, numbers), strict=True)
    return _renamed(factor, [same[0] if len(same) == 1 else name for name, same in found])
