"""The tails and moments of a family of counts, by summing its probabilities.

Throughout, `values` are the family's parameters in order, so the first is the location.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.families import numerics
from bayesjoint.families.protocols import Density, Function

#: Terms are added in blocks, which double in length from the first to the largest.
_FIRST_BLOCK = 32
_LARGEST_BLOCK = 4096
#: The number of terms after which a sum is given up.
_MOST_TERMS = 2**24
#: The number of terms beyond which an upper tail is taken as 1 less the lower one.
_LONG_TAIL = 2**17
#: A tail's sum ends when what is left is this far below it, on the log scale.
_NEGLIGIBLE = 36.0
#: The sums for the moments end when they lack no more than this much probability...
_MISSING_MASS = 1e-6
#: ...and this share of the second moment.
_MISSING_SQUARES = 1e-12


def _in_blocks(
    rows: Array, add: Callable[[Array, Array], Array], most_terms: int = _MOST_TERMS
) -> Array:
    """Run sums over the steps 0, 1, 2, ..., and return the rows in which they did not end.

    ``add(rows, steps)`` adds a block of terms, and marks the rows that need more.
    """
    first = 0
    size = _FIRST_BLOCK
    while len(rows) and first < most_terms:
        needs_more = add(rows, np.arange(first, first + size, dtype=float))
        rows = rows[needs_more]
        first += size
        size = min(2 * size, _LARGEST_BLOCK)
    return rows


def _one_tail(
    density: Density, side: Array, y: Array, values: Sequence[Array], most_terms: int = _MOST_TERMS
) -> tuple[Array, Array]:
    """Return the log of a tail, and a mark on the rows in which its sum ended.

    The arguments are columns. The tail is P(Y ≤ y) where `side` is -1, and P(Y > y) where it is 1.
    """
    log_tail = np.full(len(y), -np.inf)

    def add(rows: Array, steps: Array) -> Array:
        k = y[rows] + np.where(side[rows] < 0, -steps, 1 + steps)
        terms = np.where(k > 0, density._logpdf(k, *(value[rows] for value in values)), -np.inf)
        log_tail[rows] = np.logaddexp(log_tail[rows], numerics.log_sum(terms, axis=1))
        # What is left is judged by the last term, times the number of terms so far.
        log_left = terms[:, -1] + np.log(steps[-1])
        return (k[:, -1] > 0) & (log_left > log_tail[rows] - _NEGLIGIBLE)

    ended = np.isfinite(sum(values, y)[:, 0])  # a row with a NaN or inf is not begun
    ended[_in_blocks(np.flatnonzero(ended), add, most_terms)] = False

    # Zero is added apart, since it may have a mass of its own far below the rest.
    holds_zero = (side < 0) & (y >= 0)
    at_zero = np.where(holds_zero, density._logpdf(np.zeros_like(y), *values), -np.inf)
    return np.logaddexp(log_tail, at_zero[:, 0]), ended


def tails(density: Density, y: Array, *values: Array) -> tuple[Array, Array]:
    """Return log P(Y ≤ y) and log P(Y > y), by summing from y away from the mean."""

    def both(y: Array, *columns: Array) -> Array:
        mean = density.support.link.inverse(columns[0])
        side = np.where(y < mean, -1.0, 1.0)
        log_tail, ended = _one_tail(density, side, y, columns, _LONG_TAIL)

        # An upper tail may never end, but a lower one must.
        rows = np.flatnonzero(~ended)
        if len(rows):
            side[rows] = -1.0
            own = [column[rows] for column in columns]
            log_lower, ended = _one_tail(density, side[rows], y[rows], own)
            log_tail[rows] = np.where(ended, log_lower, np.nan)
        return np.array(numerics.both_tails(log_tail, side[:, 0]))

    lower, upper = numerics.in_chunks(both, y, *values)
    return lower, upper


def far_tails(density: Density, side: Array, y: Array, *values: Array) -> tuple[Array, Array]:
    """Return `tails` by summing the one on this side, which is too small to get from the other."""

    def one(side: Array, y: Array, *columns: Array) -> Array:
        log_tail, _ = _one_tail(density, side, y, columns)
        return log_tail

    return numerics.both_tails(numerics.in_chunks(one, side, y, *values), side)


def moments(density: Density, of: Function, values: Sequence[Array]) -> tuple[Array, Array]:
    """Return the mean and sd of a function of y: NaN and inf if their sums do not converge."""

    def mean_and_sd(*columns: Array) -> Array:
        # Measuring from a typical count keeps the digits of the variance.
        typical: Array = density.support.link.inverse(columns[0])
        centre = of(typical.round())
        total_mass = np.zeros(len(centre))
        first_moment = np.zeros(len(centre))
        second_moment = np.zeros(len(centre))

        def add(rows: Array, k: Array) -> Array:
            mass = np.exp(density._logpdf(k, *(column[rows] for column in columns)))
            x = of(k) - centre[rows]
            squares = mass * x**2
            total_mass[rows] += mass.sum(axis=1)
            first_moment[rows] += (mass * x).sum(axis=1)
            second_moment[rows] += squares.sum(axis=1)
            lacks_mass = total_mass[rows] < 1 - _MISSING_MASS
            lacks_squares = squares[:, -1] * k[-1] > _MISSING_SQUARES * second_moment[rows]
            return lacks_mass | lacks_squares

        diverging = _in_blocks(np.arange(len(centre)), add)
        mean = centre[:, 0] + first_moment
        sd = np.sqrt(second_moment - first_moment**2)
        mean[diverging] = np.nan
        sd[diverging] = np.inf
        return np.array([mean, sd])

    mean, sd = numerics.in_chunks(mean_and_sd, *values)
    return mean, sd
