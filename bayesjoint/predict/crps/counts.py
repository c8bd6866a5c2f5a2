"""The CRPS of a count: the sum of F(k)² over k < y, and of (1 - F(k))² over k ≥ y.

Each sum runs outwards from y. It is divided into blocks that double in length, and each block is
summed by an adaptive Simpson rule on whole numbers. The cost therefore grows with the log of the
count, and a jump such as that of extra zeros is found wherever it lies.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.design.transforms import Transform
from bayesjoint.predict.predictive import Predictive

_TOLERANCE = 1e-6  # of one block's error, as a share of the whole sum
_NEGLIGIBLE = 1e-12  # a last term times its distance, as a share of the whole sum
_FURTHEST = 1e300

#: Returns the terms at whole distances from y, given the row of each distance.
type Term = Callable[[Array, Array], Array]


def crps(predictive: Predictive, y: Array, transform: Transform) -> Array:
    """Score each row, in the units that undoing the `transform` gives."""
    first_above = np.ceil(y).clip(0)

    def length(start: Array, end: Array) -> Array:
        return np.abs(transform.inverse(end) - transform.inverse(start))

    def term(is_above: bool, distance: Array, rows: Array) -> Array:
        k = first_above[rows] + (distance if is_above else -1 - distance)
        log_lower, log_upper = predictive.take(rows).tails(k)[:, 0]
        squared = np.exp(2 * (log_upper if is_above else log_lower))
        return np.where(squared == 0, 0.0, squared * length(k, k + 1))

    total = sum_series(partial(term, False), len(y)) + sum_series(partial(term, True), len(y))

    # Between a y that is no count and the next count, the integrand is (1 - F)² and not F².
    lower, upper = np.exp(predictive.tails(first_above - 1)[:, 0])
    return total + length(y, first_above) * (upper**2 - lower**2)


def sum_series(term: Term, size: int) -> Array:
    """Return the sum of terms 0, 1, 2, ... for each of `size` rows, or inf where it diverges.

    The terms are not negative, and tend to fall.
    """
    rows, start, width, diverges = _doubling_blocks(term, size)
    ends_and_middle = _terms_at(term, rows, start, width, [0, 0.5, 1])
    total = np.where(diverges, np.inf, 0.0)

    while len(rows):
        quarters = _terms_at(term, rows, start, width, [0.25, 0.75])
        left = np.array([ends_and_middle[0], quarters[0], ends_and_middle[1]])
        right = np.array([ends_and_middle[1], quarters[1], ends_and_middle[2]])
        in_halves = _simpson(left, width / 2) + _simpson(right, width / 2)
        error = np.abs(in_halves - _simpson(ends_and_middle, width))

        least_total = total + np.bincount(rows, width * ends_and_middle.min(axis=0), size)
        # The halves of a block of four are summed term by term, so they have no error.
        is_split = (width > 4) & (error > _TOLERANCE * least_total[rows])
        total += np.bincount(rows[~is_split], in_halves[~is_split], size)

        half = width[is_split] / 2
        rows = np.tile(rows[is_split], 2)
        start = np.concatenate([start[is_split], start[is_split] + half])
        width = np.tile(half, 2)
        ends_and_middle = np.hstack([left[:, is_split], right[:, is_split]])
    return total


def _doubling_blocks(term: Term, size: int) -> tuple[Array, Array, Array, Array]:
    """Cover each series with blocks of 4, 8, 16, ... terms, until what is left is negligible.

    Return each block's row, start and width, and a mark for each row whose series never ends.
    """
    rows = np.arange(size)
    least_total = term(np.zeros(size), rows)
    blocks = []
    start = 0.0
    while len(rows) and start < _FURTHEST:
        width = start + 4
        blocks.append(np.array(np.broadcast_arrays(rows, start, width)))
        start += width
        last = term(np.full(len(rows), start), rows)
        least_total[rows] += width * last
        rows = rows[last * start > _NEGLIGIBLE * least_total[rows]]

    diverges = np.isinf(least_total)
    diverges[rows] = True
    owners, starts, widths = np.hstack(blocks)
    owners = owners.astype(int)
    ends = ~diverges[owners]
    return owners[ends], starts[ends], widths[ends], diverges


def _terms_at(term: Term, rows: Array, start: Array, width: Array, shares: list[float]) -> Array:
    """Return the (shares, blocks) terms at these shares of the way through each block."""
    if not len(rows):
        return np.zeros((len(shares), 0))
    return np.array([term(start + share * width, rows) for share in shares])


def _simpson(terms: Array, width: Array) -> Array:
    """Sum the parabola through a block's ends and middle over its whole numbers but the last.

    That is Simpson's integral with the Euler-Maclaurin corrections, which are exact here.
    """
    first, middle, last = terms
    integral = width * (first + 4 * middle + last) / 6
    return integral + (first - last) / 2 + (first - 2 * middle + last) / (3 * width)
