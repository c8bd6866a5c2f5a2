"""Invert a distribution function in many rows at once.

In each function, `q` has an entry for every row, and `rows` indexes those to be solved.
"""

import numpy as np
import scipy

from bayesjoint.arrays import Array
from bayesjoint.families.links import Link
from bayesjoint.families.numerics import normal_score
from bayesjoint.families.protocols import Tails

# These two make the quantile at F(k) equal k, however F(k) was rounded.
#: The error allowed in the log of a lower tail.
_LOWER_SLACK = 1e-12
#: The error allowed in an upper tail, since 1 - q is exact only to about that.
_UPPER_SLACK = 1e-15
#: Stands for an infinite normal score, which the root finder cannot take.
_LARGEST_SCORE = 1e9
_TOLERANCES = {"xatol": 1e-15, "xrtol": 1e-13, "fatol": 1e-13}


def find_root(
    tails: Tails, q: Array, centre: Array, width: Array, rows: Array, link: Link
) -> Array:
    """Solve F(y) = q, where F is continuous.

    The search runs over u, with link(y) = centre + width·sinh(u), so that a heavy tail is a few
    steps away. It solves asinh Φ⁻¹(F) = asinh Φ⁻¹(q), whose left side is u itself for a normal.
    """
    from scipy.optimize import elementwise

    target = np.arcsinh(scipy.special.ndtri(q))

    def position(u: Array, rows: Array) -> Array:
        return link.inverse(centre[rows] + width[rows] * np.sinh(u))

    def excess(u: Array, rows: Array) -> Array:
        rows = rows.astype(int)  # SciPy hands its arguments back as floats
        lower, upper = tails(position(u, rows).ravel(), rows.ravel())
        score = normal_score(lower, upper).reshape(u.shape)
        return np.arcsinh(np.clip(score, -_LARGEST_SCORE, _LARGEST_SCORE)) - target[rows]

    guess = target[rows]
    with np.errstate(all="ignore"):
        bracket = elementwise.bracket_root(excess, guess - 1, guess + 1, args=(rows,)).bracket
        root = elementwise.find_root(excess, bracket, args=(rows,), tolerances=_TOLERANCES)
    return position(root.x, rows)


def bisect(tails: Tails, q: Array, rows: Array, guess: Array) -> Array:
    """Return the least count k with F(k) ≥ q, in rows where F(0) < q.

    The `guess` is doubled until it is high enough, and then the bracket is halved.
    """
    low = np.zeros(len(rows))  # F(low) < q
    high = np.full(len(rows), np.inf)  # F(high) ≥ q
    unsolved = np.arange(len(rows))
    while len(unsolved):
        is_enough = reached(tails, q, guess, rows[unsolved])
        high[unsolved[is_enough]] = guess[is_enough]
        low[unsolved[~is_enough]] = guess[~is_enough]
        with np.errstate(over="ignore"):
            guess = np.where(np.isinf(high), 2 * low, np.floor((low + high) / 2))
        unsolved = np.flatnonzero((low < guess) & (guess < high))
        guess = guess[unsolved]
    return high


def reached(tails: Tails, q: Array, y: Array, rows: Array) -> Array:
    """Mark the rows in which F(y) ≥ q, judged in the smaller tail."""
    lower, upper = tails(y, rows)
    if np.isnan(lower).any():
        raise ValueError(f"The probabilities up to {y[np.isnan(lower)][0]:.3g} cannot be summed.")
    q = q[rows]
    too_little_below = lower < np.log(q) - _LOWER_SLACK
    too_much_above = np.exp(upper) > 1 - q + _UPPER_SLACK
    return ~np.where(q < 0.5, too_little_below, too_much_above)
