"""Arithmetic on log-probabilities, and a quadrature rule, vectorised over rows."""

from collections.abc import Callable

import numpy as np
import scipy

from bayesjoint.arrays import Array
from bayesjoint.parallel import over_rows

# The exp-sinh rule of Takahasi and Mori (1974) on (0, ∞) is the trapezoid rule in t, where
# x = exp(π/2 sinh t). SciPy's adaptive version costs several times more a node, and a posterior
# needs millions of these integrals.
_STEP = 1 / 32
_T = np.arange(-3.75, 4.5, _STEP)
NODES = np.exp(np.pi / 2 * np.sinh(_T))
WEIGHTS = NODES * np.pi / 2 * np.cosh(_T) * _STEP

#: How many rows are integrated at once, which keeps the (rows, nodes) arrays in the cache.
ROWS_PER_INTEGRAL = 256
#: About log ½, where the accurate form of log(1 - eˣ) changes (Mächler, 2012).
_LOG_HALF = -0.7


def in_chunks(function: Callable[..., Array], *arguments: Array) -> Array:
    """Broadcast the arguments, and hand them to `function` as columns, a few rows at a time.

    The function returns the rows along its last axis, which is given the arguments' shape.
    """
    arrays = np.broadcast_arrays(*arguments)
    shape = arrays[0].shape
    columns = [array.reshape(-1, 1) for array in arrays]

    def chunk(rows: slice) -> Array:
        with np.errstate(all="ignore"):
            return function(*[column[rows] for column in columns])

    found = np.concatenate(over_rows(chunk, arrays[0].size, ROWS_PER_INTEGRAL), axis=-1)
    return found.reshape((*found.shape[:-1], *shape))


def log_sum(values: Array, axis: int = 0) -> Array:
    """Return log Σ exp(values); `scipy.special.logsumexp` is too slow for inner loops."""
    top = values.max(axis=axis, keepdims=True)
    top[~np.isfinite(top)] = 0.0
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis)


def both_tails(tail: Array, side: Array) -> tuple[Array, Array]:
    """Return the logs of the lower and upper tails, from that of one of them.

    `side` is -1 where `tail` is the lower one, and 1 where it is the upper one.
    """
    tail = np.minimum(tail, 0.0)
    other = np.where(tail > _LOG_HALF, np.log(-np.expm1(tail)), np.log1p(-np.exp(tail)))
    is_lower = side < 0
    return np.where(is_lower, tail, other), np.where(is_lower, other, tail)


def normal_score(logcdf: Array, logsf: Array) -> Array:
    """Return Φ⁻¹(F) from whichever tail is smaller, since only that has all its digits."""
    tail = scipy.special.ndtri_exp(np.minimum(logcdf, logsf))
    return np.where(logcdf < logsf, tail, -tail)
