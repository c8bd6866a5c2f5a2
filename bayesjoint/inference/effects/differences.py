"""Derivatives by finite differences, with a step of its own in each row.

The function may have kinks and jumps, and may be undefined outside a range, so each side of x is
differentiated on its own.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from bayesjoint.arrays import Array

#: The ratio of one step to the next. It is no whole number, so that no period divides both.
SHRINK = 7.3
#: The relative error that rounding may leave in a function's value.
ROUNDING = 8 * np.finfo(float).eps
#: How closely the slopes at two steps must agree. The second is then right to about 10⁻⁸.
_AGREEMENT = 1e-6

#: Returns (columns, rows) values, given some rows' places and a value of x for each.
type Function = Callable[[Array, Array], Array]


def derivative(function: Function, x: Array, low: float, high: float, size: float) -> Array:
    """Differentiate a function of about this `size`, which is defined from `low` to `high`.

    At a kink the result is the mean of the slopes on the two sides. At a jump or an end of the
    range it is that on the side which has one. It is NaN if neither has.
    """
    span = high - low
    typical_slope = size / span
    first_step = 1e-3 * np.clip(np.abs(x), 1e-5 * span, span)
    at_x = function(np.arange(len(x)), x)

    sides = []  # each shaped (columns, rows)
    for step in (first_step, -first_step):
        has_room = (low <= x + 2 * step) & (x + 2 * step <= high)
        rows = np.flatnonzero(has_room)
        sides.append(_one_sided(function, x, at_x, rows, step, span, typical_slope))

    # A jump at the very end of the range, as of hour %% 24 at 48, has a slope only beyond it.
    lacks_both_sides = np.isnan(sides).any(axis=1).all(axis=0)
    rows = np.flatnonzero(lacks_both_sides & np.isin(x, (low, high)))
    outwards = np.where(x == high, first_step, -first_step)
    with suppress(ValueError), np.errstate(all="ignore"):  # the formula may be undefined there
        sides.append(_one_sided(function, x, at_x, rows, outwards, span, typical_slope))

    slopes = np.array(sides)
    exists = np.isfinite(slopes).all(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        return np.where(exists, slopes, 0.0).sum(axis=0) / exists.sum(axis=0)


def _one_sided(
    function: Function,
    x: Array,
    at_x: Array,
    rows: Array,
    step: Array,
    span: float,
    typical_slope: float,
) -> Array:
    """Shrink the `step` of some rows until two differences in succession agree.

    The difference is (4 f(x + h) - f(x + 2h) - 3 f(x))/2h, whose error is of order h². The result
    is NaN in the other rows, and in those where it never converges.
    """
    slopes = np.full(at_x.shape, np.nan)
    least_step = np.where(x == 0, 1e-24 * span, 1e-12 * np.abs(x))
    previous = np.full((len(at_x), len(rows)), np.nan)
    while len(rows):
        h = (x[rows] + step[rows]) - x[rows]  # a step that the sum holds exactly
        near = function(rows, x[rows] + h) - at_x[:, rows]
        far = function(rows, x[rows] + 2 * h) - at_x[:, rows]
        with np.errstate(all="ignore"):
            slope = (4 * near - far) / (2 * h)
            steepest = np.abs(slope).max(axis=0)
            # Rounding affects both the function's value and its argument.
            rounding = ROUNDING * (np.abs(at_x[:, rows]).max(axis=0) + steepest * np.abs(x[rows]))
            tolerance = _AGREEMENT * (steepest + typical_slope / 10) + rounding / np.abs(h)
            agrees = np.abs(slope - previous).max(axis=0) <= tolerance

        has_two_slopes = ~np.isnan(previous[0] + steepest)
        can_shrink = np.abs(h) > least_step[rows]
        is_last = (has_two_slopes & ~can_shrink) | (h == 0)
        # A slope that is still falling at the last step, as that of x^1.1 does at 0, is finite.
        is_falling = steepest < np.abs(previous).max(axis=0)
        converged = agrees | (is_last & is_falling)
        slopes[:, rows[converged]] = slope[:, converged]

        goes_on = ~(converged | is_last)
        rows = rows[goes_on]
        previous = slope[:, goes_on]
        step = step / SHRINK
    return slopes
