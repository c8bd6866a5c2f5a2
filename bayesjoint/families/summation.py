"""The tails and moments of a family of counts, by summing its probabilities."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.families import numerics
from bayesjoint.families.integration import Function, integrate_rows

_FIRST_BLOCK, _LARGEST_BLOCK, _MOST_TERMS = 32, 4096, 2**24
_NEGLIGIBLE = 36.0  # the log of a sum over what is left of it
_LONG_TAIL = 2**17  # terms, beyond which an upper tail is taken as 1 less the lower one


def _in_blocks(rows: Array, add: Callable[[Array, Array], Array], most: int = _MOST_TERMS) -> Array:
    """Call ``add(rows, steps)`` on 0, 1, ..., with the rows that it marks as unfinished.

    Return those that have not finished after about `most` steps.
    """
    first, size = 0, _FIRST_BLOCK
    while len(rows) and first < most:
        rows = rows[add(rows, np.arange(first, first + size, dtype=float))]
        first, size = first + size, min(2 * size, _LARGEST_BLOCK)
    return rows


def outwards(family: Any, side: Array, y: Array, *values: Array, most: int = _MOST_TERMS) -> Array:
    """Return the log of the tail on this side of y, given columns, and whether its sum ended."""
    found, ended = np.full(len(y), -np.inf), np.isfinite(sum(values, y)[:, 0])

    def add(rows: Array, steps: Array) -> Array:
        k = y[rows] + np.where(side[rows] < 0, -steps, 1 + steps)
        terms = np.where(k > 0, family._logpdf(k, *(v[rows] for v in values)), -np.inf)
        found[rows] = np.logaddexp(found[rows], numerics.log_sum(terms, axis=1))
        felt = terms[:, -1] + np.log(steps[-1]) > found[rows] - _NEGLIGIBLE
        return (k[:, -1] > 0) & felt

    ended[_in_blocks(np.flatnonzero(ended), add, most)] = False
    # Zero is added apart, since it may have a mass of its own far below the rest.
    at_zero = np.where((side < 0) & (y >= 0), family._logpdf(0 * y, *values), -np.inf)
    return np.array([np.logaddexp(found, at_zero[:, 0]), ended])


def tails(family: Any, y: Array, *values: Array) -> tuple[Array, Array]:
    """Return the logs of both tails."""

    def both(y: Array, *values: Array) -> Array:
        side = np.where(y < np.exp(values[0]), -1.0, 1.0)
        found, ended = outwards(family, side, y, *values, most=_LONG_TAIL)
        if len(rows := np.flatnonzero(ended == 0)):  # an upper tail may never end, but a lower must
            side[rows] = -1.0
            lower, ended = outwards(family, side[rows], y[rows], *(v[rows] for v in values))
            found[rows] = np.where(ended, lower, np.nan)
        return np.array(numerics.both_tails(found, side[:, 0]))

    lower, upper = integrate_rows(both, y, *values)
    return lower, upper


def moments(family: Any, of: Function, values: tuple[Array, ...]) -> tuple[Array, Array]:
    """Return the mean and sd of a function of y: NaN and inf if their sums do not settle."""

    def both(*values: Array) -> Array:
        centre, sums = of(np.round(np.exp(values[0]))), np.zeros((3, len(values[0])))

        def add(rows: Array, k: Array) -> Array:
            mass, x = np.exp(family._logpdf(k, *(v[rows] for v in values))), of(k) - centre[rows]
            sums[:, rows] += [(mass * x**power).sum(axis=1) for power in range(3)]
            left = mass[:, -1] * x[:, -1] ** 2 * k[-1]
            return (sums[0, rows] < 1 - 1e-6) | (left > 1e-12 * sums[2, rows])

        endless = _in_blocks(np.arange(len(centre)), add)
        found = np.array([centre[:, 0] + sums[1], np.sqrt(sums[2] - sums[1] ** 2)])
        found[:, endless] = [[np.nan], [np.inf]]
        return found

    mean, sd = integrate_rows(both, *values)
    return mean, sd
