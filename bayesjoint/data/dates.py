"""Dates and durations as numbers of days, from typed columns and from text.

Text such as 03/04/2020 may have its day or its month first. It is read under every order, and a
column is accepted only if the orders that fit all its cells give the same dates. pandas and
dateutil would guess.
"""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.errors import listing

#: The orders in which year, month and day may be written.
ORDERS = ("ymd", "dmy", "mdy")
#: The start of a date in ISO 8601.
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[ T]\d\d:)")

#: Dates are counted in days from here.
_EPOCH = datetime.date(1970, 1, 1)
_DAY = np.timedelta64(1, "D")
_MINUTES_PER_DAY = 24 * 60
_MILLISECONDS_PER_DAY = _MINUTES_PER_DAY * 60 * 1000
_MONTHS = (
    "january february march april may june july august september october november december".split()
)
#: A run of digits, or a word. The Chinese signs for year, month and day only separate fields.
_FIELD = re.compile(r"\d+|[^\W\d_年月日]+")
#: The words that say nothing of the date, as in "Monday 3rd of May".
_FILLER = re.compile(r"st|nd|rd|th|of|at|t|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?")
#: A date such as 20200503, from 1500 to 2199.
_COMPACT = re.compile(r"((?:1[5-9]|2[01])\d\d)(\d\d)(\d\d)t?\s*")
#: A time of day in lower case, with any am or pm, and any offset from UTC.
_CLOCK = re.compile(
    r"(?<!\d)(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:\.\d+)?))?\s*"
    r"(?:(?P<half>[ap])\.?m\.?)?\s*(?P<utc>z|utc|gmt)?\s*"
    r"(?:(?P<sign>[-+])(?P<offset_hours>\d\d):?(?P<offset_minutes>\d\d)?)?"
)
#: Excel's serial number for 1 January 1970. It counts days from the end of 1899.
_EXCEL_EPOCH = 25569
#: The serial number of a day in 1908. A smaller number is more likely a year.
_LEAST_SERIAL = 3000
#: That of a day in 2173. A larger number is more likely a month, such as 202001.
_SERIAL_LIMIT = 100_000
#: POSIX puts two-digit years from this one on in the 1900s.
_PIVOT = 69
#: `are_dates` looks at this many texts.
_SAMPLE = 20


def time_kind(column: pd.Series) -> str | None:
    """Return "date", "zoned date" or "duration" if that is the type of the column's values."""
    holds_dates = column.dtype.kind == "M"
    holds_durations = column.dtype.kind == "m"
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        inferred = pd.api.types.infer_dtype(column)
        holds_dates = inferred.startswith("date")
        holds_durations = "timedelta" in inferred
    if holds_dates:
        first = next(iter(column.dropna()[:1]), None)
        return "zoned date" if getattr(first, "tzinfo", None) else "date"
    return "duration" if holds_durations else None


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
    return pd.to_datetime(np.round(days * _MILLISECONDS_PER_DAY), unit="ms")


def _time_of_day(clock: re.Match[str]) -> float:
    """Return a match of `_CLOCK` as a fraction of a day, in UTC."""
    hour = int(clock["hour"])
    if clock["half"] == "a":
        hour = hour % 12
    elif clock["half"] == "p":
        hour = hour % 12 + 12
    offset = 60 * int(clock["offset_hours"] or 0) + int(clock["offset_minutes"] or 0)
    if clock["sign"] == "-":
        offset = -offset
    minutes = 60 * hour + int(clock["minute"]) - offset
    return (minutes + float(clock["second"] or 0) / 60) / _MINUTES_PER_DAY


def _day(year: str, month: str, day: str) -> int | None:
    """Return the days since 1970 of the date that these fields spell, or None if they do not."""
    if month.isalpha():
        month = _month_number(month)
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    try:
        date = datetime.date(_full_year(year), int(month), int(day))
    except ValueError:
        return None
    return (date - _EPOCH).days


def _month_number(word: str) -> str:
    """Return the number of the month that starts with three or more letters, or else no text."""
    for number, name in enumerate(_MONTHS, 1):
        if len(word) >= 3 and name.startswith(word):
            return str(number)
    return ""


def _full_year(year: str) -> int:
    if len(year) == 4:
        return int(year)
    century = 1900 if int(year) >= _PIVOT else 2000
    return century + int(year)


def _is_full_year(field: str) -> bool:
    return len(field) == 4 and field.isdigit()


def _fields_and_time(text: str) -> tuple[list[str], float]:
    """Return the numbers and words of a date, and its time of day."""
    text = text.lower()
    time = 0.0
    clock = _CLOCK.search(text)
    if clock:
        time = _time_of_day(clock)
        text = text.replace(clock[0], " ")
    compact = _COMPACT.fullmatch(text)
    if compact:
        return list(compact.groups()), time
    return [field for field in _FIELD.findall(text) if not _FILLER.fullmatch(field)], time


class _Reading(NamedTuple):
    """A text's date under each order that fits it, and whether its year has four digits."""

    by_order: dict[str, float]
    has_full_year: bool


def _read(text: str, orders: Sequence[str] = ORDERS) -> _Reading:
    """Read one date under every order. `orders` are those that the user has allowed.

    A spelling that shows its own order, as ISO's and "3 May 2020" do, fits every order.
    """
    fields, time = _fields_and_time(text)
    has_full_year = any(map(_is_full_year, fields))
    if len(fields) == 2 and has_full_year:  # a month stands for its first day
        year, month = fields if _is_full_year(fields[0]) else reversed(fields)
        fields = [year, month, "1"]
    if len(fields) != 3:
        return _Reading({}, has_full_year)

    by_order = {}
    for order in ORDERS:
        field = dict(zip(order, fields, strict=True))
        day = _day(field["y"], field["m"], field["d"])
        if day is not None:
            by_order[order] = day + time

    names_month = any(field.isalpha() for field in fields)
    if by_order and has_full_year and (names_month or "ymd" in by_order):
        date = next(iter(by_order.values()))
        return _Reading(dict.fromkeys(ORDERS, date), has_full_year=True)
    # Spreadsheets write 03-May-20 with the day first, so that stands unless the user says not.
    order_is_given = len(orders) == 1 and orders[0] in by_order
    if names_month and "dmy" in by_order and not order_is_given:
        return _Reading(dict.fromkeys(ORDERS, by_order["dmy"]), has_full_year=False)
    return _Reading(by_order, has_full_year)


def are_dates(texts: Sequence[str]) -> bool:
    """Tell whether most of the first few texts are dates, under any order."""
    is_date = [bool(_read(text).by_order) for text in texts[:_SAMPLE]]
    return sum(is_date) > len(is_date) / 2


def are_serial_numbers(values: Array) -> bool:
    """Tell whether numbers, apart from any that are missing, could be a spreadsheet's dates."""
    known = values[~np.isnan(values)]
    return bool(len(known) and known.min() >= _LEAST_SERIAL and known.max() < _SERIAL_LIMIT)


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

    Raises a `ValueError` unless those orders agree on every date.
    """
    if all(map(ISO_DATE.match, texts)):
        with contextlib.suppress(ValueError):  # the slow way below names the text at fault
            return in_days(pd.Series(texts, dtype=object), "date"), list(orders)

    readings = [_read(text, orders) for text in texts]
    fitting = _fitting_orders(texts, readings, orders)
    for text, reading in zip(texts, readings, strict=True):
        if len({reading.by_order[order] for order in fitting}) > 1:
            raise ValueError(
                f"{text!r} may be in any of the orders {listing(fitting)}. Write the year first, "
                f"or fit a column of such text as date(x, order={fitting[-2]!r})"
            )
    days = np.array([reading.by_order[fitting[0]] for reading in readings])

    # A two-digit year that comes out in the future may well be a birth in the last century.
    has_short_year = np.array([not reading.has_full_year for reading in readings])
    century_in_doubt = has_short_year & (days > (datetime.date.today() - _EPOCH).days)
    if century_in_doubt.any() and len(orders) > 1:
        raise ValueError(
            f"{texts[century_in_doubt.argmax()]!r} may lie in the last century or in the future. "
            f"Write the year in full, or accept {1900 + _PIVOT} to {1999 + _PIVOT} by "
            f"date(x, order={fitting[0]!r})"
        )
    return days, fitting


def _fitting_orders(
    texts: Sequence[str], readings: Sequence[_Reading], orders: Sequence[str]
) -> list[str]:
    """Return the orders under which every text is a date, or refuse the text that leaves none."""
    fitting = list(orders)
    for text, reading in zip(texts, readings, strict=True):
        if not reading.by_order:
            raise ValueError(_why_no_date(text))
        remaining = [order for order in fitting if order in reading.by_order]
        if not remaining:
            raise ValueError(f"{text!r} is not in the order {listing(fitting)}, as other dates are")
        fitting = remaining
    return fitting


def _why_no_date(text: str) -> str:
    if re.fullmatch(r"\d+([.,]\d+)?", text):
        number = float(text.replace(",", "."))
        if are_serial_numbers(np.array([number])):
            return serial_advice(number)
    return f"{text!r} is not a date"


def read_times(texts: Sequence[str], duration: bool) -> tuple[Array, str]:
    """Return the days and the `time_kind` of a typed column that a file has turned into text."""
    if not duration:
        days, _ = read_dates(texts)
        return days, "zoned date" if any(map(_has_zone, texts)) else "date"
    for text in texts:
        if not re.search("[:a-zA-Z]", text):  # pandas would take it for nanoseconds
            raise ValueError(f"{text!r} has no unit")
    return in_days(pd.Series(texts, dtype=object), "duration"), "duration"


def _has_zone(text: str) -> bool:
    clock = _CLOCK.search(text.lower())
    return clock is not None and bool(clock["utc"] or clock["sign"])
