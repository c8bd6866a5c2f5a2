"""The warnings that mark a doubtful result, and helpers that word errors."""

import difflib
import os
import warnings
from collections.abc import Iterable
from numbers import Integral


class BayesjointWarning(UserWarning):
    """Base class of every warning from bayesjoint."""


class DataWarning(BayesjointWarning):
    """Rows or columns were left out, or the data may not mean what the model takes them for."""


class FitWarning(BayesjointWarning):
    """An estimate is at a bound, did not converge, or needed a weak penalty."""


class SamplingWarning(BayesjointWarning):
    """Posterior draws, or a figure computed from them, may be unreliable."""


#: Residuals below this share of the response's sd are rounding error.
EXACT_FIT = 1e-10


class ExactFitError(ValueError):
    """The response is constant or is fitted without error, so its scale has no estimate."""


def warn(message: str, category: type[BayesjointWarning] = FitWarning) -> None:
    """Warn at the first line outside the package."""
    warnings.warn(message, category, skip_file_prefixes=(os.path.dirname(__file__) + os.sep,))


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items and count the rest."""
    quoted = [repr(item) for item in items]
    text = ", ".join(quoted[:most])
    if len(quoted) > most:
        text += f" and {len(quoted) - most} more"
    return text


def closest(name: str, known: Iterable[str]) -> str:
    """Say which known names a mistyped one may have meant."""
    by_lower_case = {item.casefold(): item for item in known}
    if not by_lower_case:
        return ""
    similar = difflib.get_close_matches(name.casefold(), by_lower_case, n=3, cutoff=0.5)
    if similar:
        return f"Did you mean {listing(by_lower_case[item] for item in similar)}?"
    return f"Choose from {listing(by_lower_case.values(), 12)}."


def check_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the named choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{argument}={value!r} is unknown. Choose from {listing(choices, 20)}.")


def check_count(argument: str, value: object, least: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, not {value!r}.")


def printable(text: str) -> str:
    """Escape control characters other than line breaks, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else _escaped(c) for c in text)


def _escaped(character: str) -> str:
    return character.encode("unicode_escape").decode("ascii")
