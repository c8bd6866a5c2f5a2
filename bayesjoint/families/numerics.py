"""Integrals over a half-line and quantiles, vectorised over rows."""

from collections.abc import Callable

import numpy as np
import scipy

from bayesjoint.arrays import Array
from bayesjoint.families.supports import Support

# The exp-sinh rule of Takahasi and Mori (1974) on (0, ∞). SciPy's adaptive version costs
# several times more a node, and a posterior needs millions of these integrals.
_STEP = 1 / 32
_T = np.arange(-3.75, 4.5, _STEP)
NODES = np.exp(np.pi / 2 * np.sinh(_T))
WEIGHTS = NODES * np.pi / 2 * np.cosh(_T) * _STEP
ROWS_PER_INTEGRAL = 256  # keeps the (rows, nodes) arrays in cache
_FUZZ = 1e-12  # so that the quantile at F(k) is k, whatever the rounding

type Tails = Callable[[Array, Array], tuple[Array, Array]]


def log_sum(values: Array, axis: int = 0) -> Array:
    """Return log Σ exp(values); `scipy.special.logsumexp` is too slow for inner loops."""
    top = values.max(axis=axis, keepdims=True)
    top[~np.isfinite(top)] = 0.0
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis)


def both_tails(tail: Array, side: Array) -> tuple[Array, Array]:
    """Return the logs of the lower and upper tails, from that of the one on this side."""
    tail = np.minimum(tail, 0.0)
    other = np.where(tail > -0.7, np.log(-np.expm1(tail)), np.log1p(-np.exp(tail)))
    return np.where(side < 0, tail, other), np.where(side < 0, other, tail)


def normal_score(logcdf: Array, logsf: Array) -> Array:
    """Return Φ⁻¹(F) from whichever tail is smaller."""
    tail = scipy.special.ndtri_exp(np.minimum(logcdf, logsf))
    return np.where(logcdf < logsf, tail, -tail)


def invert(
    tails: Tails,
    q: Array,
    centre: Array,
    width: Array,
    support: Support,
) -> Array:
    """Solve F(y) = q in each row, where ``tails(y, rows)`` gives log F and log(1 - F).

    The search runs over u, with y's link = centre + width·sinh(u), so that a heavy tail is
    a few steps away. Where F has steps, it finds the least y with F(y) ≥ q.
    """
    from scipy.optimize import elementwise

    def position(u: Array, rows: Array) -> Array:
        return support.link.inverse(centre[rows] + width[rows] * np.sinh(u))

    def gap(u: Array, rows: Array) -> Array:
        rows = rows.astype(int)
        score = normal_score(*tails(position(u, rows).ravel(), rows.ravel())).reshape(u.shape)
        return np.arcsinh(np.clip(score, -1e9, 1e9)) - target[rows]

    target = np.arcsinh(scipy.special.ndtri(q))
    out = np.where(q == 0, support.low, np.where(q == 1, support.high, np.nan))
    rows = np.flatnonzero(np.isfinite(target + centre + width))
    if support.has_zero and len(rows):
        out[rows] = 0.0
        rows = rows[~_reached(tails, q, np.zeros(len(rows)), rows)]
    if support.discrete:
        out[rows] = _bisect(tails, q, rows, np.ceil(np.exp(centre[rows].clip(0, 700))))
    elif len(rows):
        with np.errstate(all="ignore"):
            guess = target[rows]
            bracket = elementwise.bracket_root(gap, guess - 1, guess + 1, args=(rows,)).bracket
            close = {"xatol": 1e-15, "xrtol": 1e-13, "fatol": 1e-13}
            root = elementwise.find_root(gap, bracket, args=(rows,), tolerances=close)
        out[rows] = position(root.x, rows)
    return out


def _reached(tails: Tails, q: Array, y: Array, rows: Array) -> Array:
    """Mark the rows in which F(y) ≥ q, judged in the smaller tail."""
    (lower, upper), q = tails(y, rows), q[rows]
    if np.isnan(lower).any():
        raise ValueError(f"The probabilities up to {y[np.isnan(lower)][0]:.3g} cannot be summed.")
    return ~np.where(q < 0.5, lower < np.log(q) - _FUZZ, np.exp(upper) > 1 - q + _FUZZ / 1000)


def _bisect(tails: Tails, q: Array, rows: Array, guess: Array) -> Array:
    """Return the least count with F ≥ q, in rows where that is not zero."""
    low, high, open_ = np.zeros(len(rows)), np.full(len(rows), np.inf), np.arange(len(rows))
    while len(open_):
        reached = _reached(tails, q, guess, rows[open_])
        high[open_[reached]], low[open_[~reached]] = guess[reached], guess[~reached]
        with np.errstate(over="ignore"):
            guess = np.where(np.isinf(high), 2 * low, np.floor((low + high) / 2))
        open_ = np.flatnonzero((low < guess) & (guess < high))
        guess = guess[open_]
    return high
