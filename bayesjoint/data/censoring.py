"""Responses with limits: ``censored``, ``truncated``, ``surv`` and ``interval``."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.errors import listing

#: The value of a call: the columns "y", "lower" and "upper". `limits` says what they mean.
type Recorded = dict[str, Array]
#: What a call has learnt from the training rows.
type _State = dict[str, list[float]]
#: A limit as a formula gives it: a column, one number, or None.
type _Limit = Array | float | None

#: A value within this relative distance of its limit equals it but for rounding.
_ROUNDING = 1e-13


class Limits(NamedTuple):
    """What is known of the response in some rows. An open end is infinite.

    Attributes
    ----------
    y : ndarray
        The value, or for a censored row one at or between its ends.
    low, high : ndarray
        The ends, which are equal in a row that is not censored. If `truncated`, they are those
        between which a row had to lie to be seen at all.
    truncated : bool
    """

    y: Array
    low: Array
    high: Array
    truncated: bool = False

    @property
    def censored(self) -> Array:
        """Marks the rows whose value is not known."""
        return (self.low < self.high) & (not self.truncated)

    def within(self, least: float, most: float) -> Array:
        """Return y, moved inside the open range (least, most) where a censored row allows it.

        A censored row's y only stands in for its value, as when a fit is started, and may lie
        outside a family's support. It moves to the middle of what the row and the range share, or
        if that has no upper end, to at least the median of the rows that are inside.
        """
        inside = (self.y > least) & (self.y < most)
        if not inside.any():
            return self.y.copy()
        low = np.maximum(self.low, least)
        high = np.minimum(self.high, most)
        median = np.median(self.y[inside])
        moved = np.where(np.isfinite(high), low / 2 + high / 2, np.maximum(low, median))
        can_move = self.censored & ~inside & (low < high)
        return np.where(can_move, moved, self.y)

    def take(self, rows: Array) -> Self:
        """Return some of the rows."""
        return self._replace(y=self.y[rows], low=self.low[rows], high=self.high[rows])


def _recorded(y: Array | float, lower: _Limit, upper: _Limit) -> Recorded:
    """Return the three as columns of one length, with missing limits as infinite ones."""
    columns = np.broadcast_arrays(y, _or_else(lower, -np.inf), _or_else(upper, np.inf))
    return dict(zip(("y", "lower", "upper"), columns, strict=True))


def _or_else(limit: _Limit, open_end: float) -> Array:
    if limit is None:
        return np.array(open_end)
    return np.where(np.isnan(limit), open_end, limit)


def _limited(state: _State, y: Array, lower: _Limit = None, upper: _Limit = None) -> Recorded:
    """Compute ``censored`` or ``truncated``, which differ only in what `limits` makes of them."""
    if lower is None and upper is None:
        raise ValueError("it needs lower=, upper= or both")
    return _recorded(y, lower, upper)


def _surv(state: _State, time: Array, event: Array, left: bool = False) -> Recorded:
    """Compute ``surv``. A row without an event is right-censored, or `left`-censored."""
    time, event = np.broadcast_arrays(time, event)
    seen = np.unique(event[~np.isnan(event)])
    # R's survival package also takes 1 for a censored row and 2 for an event.
    counts_from_one = seen.tolist() in ([1, 2], [2])
    codes = state.setdefault("codes", [1.0, 2.0] if counts_from_one else [0.0, 1.0])
    censored_code, event_code = codes
    if not np.isin(seen, codes).all():
        raise ValueError(
            f"the event must be two-valued, {event_code:g} for an event and {censored_code:g} for "
            f"a censored row, but it holds {listing(seen.tolist())}. {event_advice('2')}. For the "
            "two ends of an interval, write interval(low, high)"
        )
    exact = event == event_code
    if left:
        return _recorded(time, lower=np.where(exact, time, -np.inf), upper=time)
    return _recorded(time, lower=time, upper=np.where(exact, time, np.inf))


def _interval(state: _State, low: _Limit, high: _Limit) -> Recorded:
    """Compute ``interval``. Its y is the midpoint, or the one end that is finite."""
    lower = _or_else(low, -np.inf)
    upper = _or_else(high, np.inf)
    midpoint = lower / 2 + upper / 2
    y = np.where(np.isinf(upper), lower, midpoint)
    y = np.where(np.isinf(lower), upper, y)
    return _recorded(y, lower, upper)


def event_advice(example: str) -> str:
    """Say how to write an event that is not coded as 0 and 1."""
    return f"Say which value is an event, as in surv(time, status == {example})"


#: Each call, and how it is written. After the state, its arguments have a formula's names for them.
CALLS: dict[str, tuple[Callable[..., Recorded], str]] = {
    "censored": (_limited, "censored(y, lower=, upper=)"),
    "truncated": (_limited, "truncated(y, lower=, upper=)"),
    "surv": (_surv, "surv(time, event)"),
    "interval": (_interval, "interval(low, high)"),
}


def faults(call: str, recorded: Recorded) -> dict[str, Array]:
    """Mark the rows that have each fault, by its description, given what a call returned."""
    y = recorded["y"]
    lower = recorded["lower"]
    upper = recorded["upper"]
    # In surv() and interval(), equal limits are how an exact value is written.
    may_be_equal = call in ("surv", "interval")
    reversed_limits = lower > upper if may_be_equal else lower >= upper
    at_fault = {"the limits are in the wrong order": reversed_limits}
    if call == "truncated":
        outside = (y < lower) | (y > upper)
        at_a_limit = _is_at(y, lower) | _is_at(y, upper)
        at_fault["the response is outside its limits"] = outside & ~at_a_limit
    return at_fault


def _is_at(y: Array, limit: Array) -> Array:
    """Mark the values that equal their limit, but for rounding or for single precision."""
    with np.errstate(over="ignore"):
        return np.isclose(y, limit, rtol=_ROUNDING, atol=0) | (y == limit.astype(np.float32))


def limits(call: str, recorded: Recorded, label: str, table: Table) -> Limits:
    """Turn what a call returned into limits, and refuse those that cannot be."""
    for fault, rows in faults(call, recorded).items():
        if rows.any():
            raise ValueError(f"In {label}, {fault} in {table.where(rows)}.")
    y = recorded["y"]
    lower = recorded["lower"]
    upper = recorded["upper"]
    if call != "censored":
        return Limits(y, lower, upper, truncated=call == "truncated")

    # These are limits of detection: of a value at or beyond one, only that much is known.
    below = (y < lower) | _is_at(y, lower)
    above = (y > upper) | _is_at(y, upper)
    y = np.where(above, upper, y)
    y = np.where(below, lower, y)
    return Limits(y, low=np.where(below, -np.inf, y), high=np.where(above, np.inf, y))
