"""The tails and moments of a family of counts, by summing its probabilities."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.families import numerics
from bayesjoint.families.integration import Function, integrate_rows

_FIRST_BLOCK, _LARGEST_BLOCK, _MOST_TERMS = 32, 4096, 2**24
_NEGLIGIBLE = 36.0  # the log of a sum over what is left of it
_SMALL = -7.0  # an upper tail's log, under which 1 less the lower one has too few digits


def _in_blocks(rows: Array, add: Callable[[Array, Array], Array]) -> Array:
    """Call ``add(rows, steps)`` on 0, 1, ..., with the rows that it marks as unfinished.

    Return those that never finish.
    """
    first, size = 0, _FIRST_BLOCK
    while len(rows) and first < _MOST_TERMS:
        rows = rows[add(rows, np.arange(first, first + size, dtype=float))]
        first, size = first + size, min(2 * size, _LARGEST_BLOCK)
    return rows


def tails(family: Any, y: Array, *values: Array) -> tuple[Array, Array]:
    """Return the logs of both tails."""

    def both(y: Array, *values: Array) -> Array:
        lower, upper = np.full((2, len(y)), -np.inf)
        known = np.isfinite(sum(values, y)[:, 0])

        def up_to_y(rows: Array, k: Array) -> Array:
            terms = np.where(k <= y[rows], family._logpdf(k, *(v[rows] for v in values)), -np.inf)
            lower[rows] = np.logaddexp(lower[rows], block := numerics.log_sum(terms, axis=1))
            return (k[-1] < y[rows, 0]) & ((lower[rows] < -1e-9) | (block > -_NEGLIGIBLE))

        def beyond_y(rows: Array, k: Array) -> Array:
            terms = family._logpdf(y[rows] + 1 + k, *(v[rows] for v in values))
            upper[rows] = np.logaddexp(upper[rows], numerics.log_sum(terms, axis=1))
            return terms[:, -1] + np.log(k[-1]) > upper[rows] - _NEGLIGIBLE

        known[_in_blocks(np.flatnonzero(known), up_to_y)] = False
        far = known & ~(np.log(-np.expm1(lower)) > _SMALL)
        _in_blocks(np.flatnonzero(far), beyond_y)
        found = numerics.both_tails(np.where(far, upper, lower), np.where(far, 1.0, -1.0))
        return np.where(known, found, np.nan)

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
