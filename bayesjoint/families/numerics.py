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


def log_sum(values: Array, axis: int = 0) -> Array:
    """Return log Σ exp(values); `scipy.special.logsumexp` is too slow for inner loops."""
    top = values.max(axis=axis, keepdims=True)
    top[~np.isfinite(top)] = 0.0
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis)


def normal_score(logcdf: Array, logsf: Array) -> Array:
    """Return Φ⁻¹(F) from whichever tail is smaller."""
    tail = scipy.special.ndtri_exp(np.minimum(logcdf, logsf))
    return np.where(logcdf < logsf, tail, -tail)


def invert(
    tails: Callable[[Array, Array], tuple[Array, Array]],
    q: Array,
    centre: Array,
    width: Array,
    support: Support,
) -> Array:
    """Solve F(y) = q in each row, where ``tails(y, rows)`` gives log F and log(1 - F).

    The search runs over u, with y's link = centre + width·sinh(u), so that a heavy tail is
    a few steps away.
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
    if len(rows):
        with np.errstate(all="ignore"):
            guess = target[rows]
            bracket = elementwise.bracket_root(gap, guess - 1, guess + 1, args=(rows,)).bracket
            close = {"xatol": 1e-15, "xrtol": 1e-13, "fatol": 1e-13}
            root = elementwise.find_root(gap, bracket, args=(rows,), tolerances=close)
        out[rows] = position(root.x, rows)
    return out
