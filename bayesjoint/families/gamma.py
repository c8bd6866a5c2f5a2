"""The gamma family."""

from functools import partial

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jets import LOG_SQRT_2PI
from bayesjoint.compile.special import stirling_error
from bayesjoint.families import incomplete_gamma
from bayesjoint.families.base import Family

#: A tail probability under which the quantile of a large shape is not left to SciPy.
_FAR_TAIL = 1e-4


def logp(y: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    """Return the log of (ky/μ)^k exp(-ky/μ)/(y Γ(k))."""
    return _of_log(pt.log(y), location, scale) - pt.log(y)


def _of_log(log_y: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    """Return the log-density of log y, in a form that holds as k grows."""
    shape = pt.exp(-scale)
    u = log_y - location
    constant = -scale / 2 - LOG_SQRT_2PI - stirling_error(shape)
    return constant - shape * (pt.expm1(u) - u)


class Gamma(Family):
    """The gamma distribution with mean μ and shape k: f(y) ∝ y^(k - 1) exp(-ky/μ).

    ``location`` is log μ, and ``scale`` is log(1/k) = log(Var[y]/μ²).
    """

    ignored_by_mean = ("scale",)

    def linked_logp(self, u: Tensor, *values: Tensor) -> Tensor:
        """Return the log-density of u = log y, even where a small k makes y underflow."""
        return _of_log(u, *values)

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        location, scale = values
        shape = np.exp(-scale)
        x = y * np.exp(-location - scale)  # ky/μ, which has unit scale
        return incomplete_gamma.log_tails(shape, x, partial(self._log_tails, y=y, values=values))

    def _quantile(self, q: Array, *values: Array) -> Array:
        location, scale = values
        shape = np.exp(-scale)
        found = np.array(scipy.special.gammaincinv(shape, q) * np.exp(location + scale))
        # SciPy inverts its own tails, which are wrong far from the mean of a large shape.
        is_far = (shape >= incomplete_gamma.LARGE_SHAPE) & (np.minimum(q, 1 - q) < _FAR_TAIL)
        if is_far.any():
            found[is_far] = super()._quantile(q[is_far], *(value[is_far] for value in values))
        return found

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        location, scale = values
        return np.exp(location), np.exp(location + scale / 2)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        location, scale = values
        return np.asarray(rng.gamma(np.exp(-scale), np.exp(location + scale)))


FAMILY = Gamma(logp, "gamma", support="positive")
