"""The far tails of a gamma distribution with a large shape, by Temme's (1979) expansion.

SciPy uses that expansion only within 4.5 sds of the mean. Beyond them it cuts a series short,
which at a shape of 10⁹ is wrong by a factor of three.
"""

from collections.abc import Callable

import numpy as np
import scipy

from bayesjoint.arrays import Array
from bayesjoint.families import numerics

#: From this shape on, two terms of the expansion give ten digits.
LARGE_SHAPE = 1e4
#: The expansion is used beyond this many sds from the mean.
_FAR_SDS = 4.0

#: Returns the logs of both tails from their probabilities, as `Family._log_tails` does.
type Logs = Callable[[Array, Array], tuple[Array, Array]]


def log_tails(shape: Array, x: Array, logs: Logs) -> tuple[Array, Array]:
    """Return log P(X ≤ x) and log P(X > x), where X is gamma with this shape and unit scale."""
    shape, x = np.broadcast_arrays(shape, x)
    excess = (x - shape) / shape
    is_far = (shape >= LARGE_SHAPE) & (np.abs(excess) * np.sqrt(shape) > _FAR_SDS)
    is_far &= (excess > -0.5) & (excess < 1)  # beyond these, SciPy's series are short

    # The far points get a harmless stand-in, so that nothing is spent on them.
    near_shape = np.where(is_far, 1.0, shape)
    near_x = np.where(is_far, 1.0, x)
    cdf = scipy.special.gammainc(near_shape, near_x)
    sf = scipy.special.gammaincc(near_shape, near_x)
    lower, upper = logs(cdf, sf)
    if is_far.any():
        tail = _log_far_tail(shape[is_far], excess[is_far])
        lower[is_far], upper[is_far] = numerics.both_tails(tail, np.sign(excess[is_far]))
    return lower, upper


def _log_far_tail(shape: Array, excess: Array) -> Array:
    """Return the log of the smaller tail at x = shape·(1 + excess), by DLMF 8.12.3 to 8.12.8."""
    side = np.sign(excess)
    half_eta_squared = excess - np.log1p(excess)
    eta = side * np.sqrt(2 * half_eta_squared)
    c0 = 1 / excess - 1 / eta
    c1 = 1 / eta**3 - 1 / excess**3 - 1 / excess**2 - 1 / (12 * excess)

    # Both pieces carry the factor exp(-shape·η²/2), which is kept as a log.
    normal_tail = scipy.special.erfcx(np.abs(eta) * np.sqrt(shape / 2)) / 2
    correction = side * (c0 + c1 / shape) / np.sqrt(2 * np.pi * shape)
    return np.log(normal_tail + correction) - shape * half_eta_squared
