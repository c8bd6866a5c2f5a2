"""Dates and durations as numbers of days, from typed columns and from text."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.errors import listing

ORDERS = ("ymd", "dmy", "mdy")
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[ T]\d\d:)")
_EPOCH, _DAY = datetime.date(1970, 1, 1), np.timedelta64(1, "D")
_MONTHS = (
    "january february march april may june july august september october november december".split()
)
_FILLER = re.compile(r"st|nd|rd|th|of|at|t|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?")
_CLOCK = re.compile(
    r"(?<!\d)(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:\.\d+)?))?\s*"
    r"(?:(?P<half>[ap])\.?m\.?)?\s*(?:z|utc|gmt)?\s*"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
#: Excel's serial number for 1 January 1970. It counts days from the end of 1899.
_EXCEL_EPOCH = 25569
#: From 1908 to 2173. A smaller number is more likely a year, and a larger one is like 202001.
_SERIALS = (3000, 100_000)
_PIVOT = 69  # POSIX puts two-digit years from here on in the 1900s


def time_kind(column: pd.Series) -> str | None:
    """Return "date", "zoned date" or "duration" if that is the type of the column's values."""
    kind = column.dtype.kind
    if kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        inferred = pd.api.types.infer_dtype(column)
        kind = "M" if inferred.startswith("date") else "m" if "timedelta" in inferred else kind
    if kind == "M":
        zoned = any(getattr(value, "tzinfo", None) for value in column.dropna()[:1])
        return "zoned date" if zoned else "date"
    return "duration" if kind == "m" else None


def in_days(column: pd.Series, kind: str) -> Array:
    """Return a duration in days, or a date in days since 1970 began in UTC."""
    if not isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype):
        column = column.astype(object)
    if kind == "duration":
        return pd.to_timedelta(column).to_numpy() / _DAY
    try:
        moments = pd.to_datetime(column, utc=True, format="ISO8601").dt.tz_localize(None).to_numpy()
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 counts nanoseconds, from 1677 on
        moments = np.array(column.where(column.notna(), None), "datetime64[us]")
    return (moments - np.datetime64(_EPOCH)) / _DAY


def from_days(days: Array) -> pd.DatetimeIndex:
    """Undo `in_days` for dates, to the millisecond."""
    return pd.to_datetime(np.round(days * 86_400_000), unit="ms")


def _time_of_day(clock: re.Match[str]) -> float:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    zone = 60 * int(clock["hours"] or 0) + int(clock["minutes"] or 0)
    minutes = 60 * hour + int(clock["minute"]) + (zone if clock["sign"] == "-" else -zone)
    return (minutes + float(clock["second"] or 0) / 60) / 1440


def _day(year: str, month: str, day: str) -> int | None:
    if month.isalpha():
        named = [i for i, name in enumerate(_MONTHS, 1) if name.startswith(month)]
        month = str(named[0]) if named and len(month) > 2 else ""
    if len(year) in (2, 4) and len(month) <= 2 and len(day) <= 2:
        with contextlib.suppress(ValueError):
            century = 0 if len(year) == 4 else 1900 if int(year) >= _PIVOT else 2000
            return (datetime.date(century + int(year), int(month), int(day)) - _EPOCH).days
    return None


def _readings(text: str, orders: Sequence[str] = ORDERS) -> tuple[dict[str, float], bool]:
    """Return the date under each order that fits, and whether its year is written in full.

    A spelling that shows its own order, as ISO's and "3 May 2020" do, fits every order.
    """
    text, time = text.lower(), 0.0
    if clock := _CLOCK.search(text):
        text, time = text.replace(clock[0], " "), _time_of_day(clock)
    if compact := re.fullmatch(r"((?:1[5-9]|2[01])\d\d)(\d\d)(\d\d)t?\s*", text):
        text = "-".join(compact.groups())
    fields = [f for f in re.findall(r"\d+|[^\W\d_年月日]+", text) if not _FILLER.fullmatch(f)]
    full = any(len(field) == 4 and field.isdigit() for field in fields)
    if len(fields) == 2 and full:  # a month stands for its first day
        fields = [*sorted(fields, key=lambda field: not (len(field) == 4 and field.isdigit())), "1"]
    found = {}
    for order in ORDERS if len(fields) == 3 else ():
        if (day := _day(*(fields[order.index(part)] for part in "ymd"))) is not None:
            found[order] = day + time
    named = any(field.isalpha() for field in fields)
    if found and full and (named or "ymd" in found):
        return dict.fromkeys(ORDERS, next(iter(found.values()))), True
    if (
        named and "dmy" in found and not (len(orders) == 1 and orders[0] in found)
    ):  # as spreadsheets write 03-May-20
        return dict.fromkeys(ORDERS, found["dmy"]), False
    return found, full


def are_dates(texts: Sequence[str]) -> bool:
    """Tell whether most of the first few texts are dates, under any order."""
    return bool(np.mean([bool(_readings(text)[0]) for text in texts[:20]]) > 0.5)


def are_serial_numbers(values: Array) -> bool:
    """Tell whether numbers, apart from any that are missing, could be a spreadsheet's dates."""
    known = values[~np.isnan(values)]
    return bool(len(known) and _SERIALS[0] <= known.min() and known.max() < _SERIALS[1])


def serial_advice(number: float) -> str:
    """Say what to do about a date that has come as Excel's serial number."""
    day = _EPOCH + datetime.timedelta(int(number) - _EXCEL_EPOCH)
    return (
        f"{number:.10g} is not a date, but looks like Excel's serial number for {day}. Give the "
        "cells a date format in Excel, and save the file again. If they are all such numbers, they "
        f"count days already: write I(x - {_EXCEL_EPOCH}) in place of date(x)"
    )


def read_dates(texts: Sequence[str], orders: Sequence[str] = ORDERS) -> tuple[Array, list[str]]:
    """Return the days since 1970, and which of the `orders` of day, month and year fit them all.

    Raises a `ValueError` unless those agree.
    """
    if all(map(ISO_DATE.match, texts)):
        with contextlib.suppress(ValueError):
            return in_days(pd.Series(texts, dtype=object), "date"), list(orders)
    readings, full = zip(*(_readings(text, orders) for text in texts), strict=True)
    fitting = list(orders)
    for text, found in zip(texts, readings, strict=True):
        if not found and re.fullmatch(r"\d+([.,]\d+)?", text):
            number = np.array([float(text.replace(",", "."))])
            if are_serial_numbers(number):
                raise ValueError(serial_advice(number[0]))
        if not found:
            raise ValueError(f"{text!r} is not a date")
        if not found.keys() & fitting:
            raise ValueError(f"{text!r} is not in the order {listing(fitting)}, as other dates are")
        fitting = [order for order in fitting if order in found]
    for text, found in zip(texts, readings, strict=True):
        if len({found[order] for order in fitting}) > 1:
            raise ValueError(
                f"{text!r} may be in any of the orders {listing(fitting)}. Write the year first, "
                f"or fit a column of such text as date(x, order={fitting[-2]!r})"
            )
    days = np.array([found[fitting[0]] for found in readings])
    ahead = ~np.array(full) & (days > (datetime.date.today() - _EPOCH).days)
    if ahead.any() and len(orders) > 1:
        raise ValueError(
            f"{texts[ahead.argmax()]!r} may lie in the last century or in the future. Write the "
            f"year in full, or accept {1900 + _PIVOT} to {1999 + _PIVOT} by "
            f"date(x, order={fitting[0]!r})"
        )
    return days, fitting


def read_times(texts: Sequence[str], duration: bool) -> tuple[Array, str]:
    """Return the days and the `time_kind` of a typed column that a file has turned into text."""
    if not duration:
        clocks = [_CLOCK.search(text.lower()) for text in texts]
        zoned = any(clock and re.search("[-+zug]", clock[0]) for clock in clocks)
        return read_dates(texts)[0], "zoned date" if zoned else "date"
    if bare := [text for text in texts if not re.search("[:a-zA-Z]", text)]:
        raise ValueError(f"{bare[0]!r} has no unit")
    return in_days(pd.Series(texts, dtype=object), "duration"), "duration"
