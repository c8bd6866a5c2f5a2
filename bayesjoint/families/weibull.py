"""The Weibull family, as an accelerated failure time model."""

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.special import log_gumbel_tail
from bayesjoint.families.base import Family
from bayesjoint.families.elliptical import standard


def logp(y: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    """Return the log of (k/y) (y/λ)^k exp(-(y/λ)^k)."""
    z = standard(pt.log(y), location, scale)
    return z - pt.exp(z) - scale / 2 - pt.log(y)


def tail(y: Tensor, side: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    """Return the log of a tail: the upper one is exp(-(y/λ)^k)."""
    return log_gumbel_tail(standard(pt.log(y), location, scale), side)


class Weibull(Family):
    """The Weibull distribution with scale λ and shape k: P(Y > y) = exp(-(y/λ)^k).

    ``location`` is log λ, and ``scale`` is log(1/k²).
    """

    def _quantile(self, q: Array, *values: Array) -> Array:
        location, scale = values
        inverse_shape = np.exp(scale / 2)
        return np.exp(location) * (-np.log1p(-q)) ** inverse_shape

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        location, scale = values
        inverse_shape = np.exp(scale / 2)
        # E[(Y/λ)^r] = Γ(1 + r/k)
        log_first = scipy.special.gammaln(1 + inverse_shape)
        log_second = scipy.special.gammaln(1 + 2 * inverse_shape)
        mean = np.exp(location + log_first)
        return mean, mean * np.sqrt(np.expm1(log_second - 2 * log_first))


FAMILY = Weibull(logp, "weibull", support="positive", tail=tail)
