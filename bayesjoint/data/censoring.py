"""Responses with limits: ``censored``, ``truncated``, ``surv`` and ``interval``."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.errors import listing


class Limits(NamedTuple):
    """What is known of the response in some rows. An open end is infinite.

    Attributes
    ----------
    y : ndarray
        The value, or for a censored row one at or between its ends.
    low, high : ndarray
        The ends, which are equal in a row that is not censored. If `truncated`, they are those
        between which a row had to lie to be seen at all.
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
        """Return y, moved inside an open range in the censored rows that reach into it."""
        inside = (self.y > least) & (self.y < most)
        low, high = np.maximum(self.low, least), np.minimum(self.high, most)
        typical = np.median(self.y[inside]) if inside.any() else np.nan
        moved = np.where(np.isfinite(high), low / 2 + high / 2, np.maximum(low, typical))
        return np.where(self.censored & ~inside & (low < high) & inside.any(), moved, self.y)

    def take(self, rows: Array) -> Self:
        """Return some of the rows."""
        return self._replace(y=self.y[rows], low=self.low[rows], high=self.high[rows])


def _ends(y: Any, lower: Any, upper: Any) -> dict[str, Array]:
    ends = [
        np.where(np.isnan(end := np.nan if given is None else given), side * np.inf, end)
        for given, side in ((lower, -1), (upper, 1))
    ]
    return dict(zip(("y", "lower", "upper"), np.broadcast_arrays(y, *ends), strict=True))


def _limited(state: dict[str, Any], y: Array, lower: Any = None, upper: Any = None) -> Any:
    if lower is None and upper is None:
        raise ValueError("it needs lower=, upper= or both")
    return _ends(y, lower, upper)


def _surv(state: dict[str, Any], time: Array, event: Array, left: bool = False) -> Any:
    time, event = np.broadcast_arrays(time, event)
    seen = np.unique(event[~np.isnan(event)])
    # R's survival package also takes 1 for a censored row and 2 for an event.
    from_one = seen.tolist() in ([1, 2], [2])
    codes = state.setdefault("codes", [1.0, 2.0] if from_one else [0.0, 1.0])
    if not np.isin(seen, codes).all():
        raise ValueError(
            f"the event must be two-valued, {codes[1]:g} for an event and {codes[0]:g} for a "
            f"censored row, but it holds {listing(seen.tolist())}. {EVENT_ADVICE}. For the two "
            "ends of an interval, write interval(low, high)"
        )
    exact = event == codes[1]
    if left:
        return _ends(time, np.where(exact, time, -np.inf), time)
    return _ends(time, time, np.where(exact, time, np.inf))


def _interval(state: dict[str, Any], low: Any, high: Any) -> Any:
    found = _ends(0.0, low, high)
    low, high = found["lower"], found["upper"]
    return found | {
        "y": np.where(np.isinf(low), high, np.where(np.isinf(high), low, low / 2 + high / 2))
    }


EVENT_ADVICE = "Say which value is an event, as in surv(time, status == 2)"
#: Each call, and how it is written.
CALLS: dict[str, tuple[Callable[..., Any], str]] = {
    "censored": (_limited, "censored(y, lower=, upper=)"),
    "truncated": (_limited, "truncated(y, lower=, upper=)"),
    "surv": (_surv, "surv(time, event)"),
    "interval": (_interval, "interval(low, high)"),
}


def faults(call: str, found: dict[str, Array]) -> dict[str, Array]:
    """Mark the rows that have each fault, given what a call returned."""
    y, lower, upper = found["y"], found["lower"], found["upper"]
    strict = call in ("censored", "truncated")
    return {
        "the limits are in the wrong order": (lower >= upper) if strict else (lower > upper),
        "the response is outside its limits": (call == "truncated")
        & ((y < lower) | (y > upper))
        & ~(_is(y, lower) | _is(y, upper)),
    }


def _is(y: Array, limit: Array) -> Array:
    """Let a value equal its limit but for rounding, or for having been in single precision."""
    with np.errstate(over="ignore"):
        return np.isclose(y, limit, rtol=1e-13, atol=0) | (y == limit.astype(np.float32))


def limits(call: str, found: dict[str, Array], label: str, table: Table) -> Limits:
    """Turn what a call returned into limits, and refuse those that cannot be."""
    for fault, rows in faults(call, found).items():
        if rows.any():
            raise ValueError(f"In {label}, {fault} in {table.where(rows)}.")
    y, lower, upper = found["y"], found["lower"], found["upper"]
    if call != "censored":
        return Limits(y, lower, upper, call == "truncated")
    below, above = (y < lower) | _is(y, lower), (y > upper) | _is(y, upper)
    y = np.where(below, lower, np.where(above, upper, y))
    return Limits(y, np.where(below, -np.inf, y), np.where(above, np.inf, y))
