"""The beta family, in the mean and precision form of Ferrari and Cribari-Neto (2004)."""

import numpy as np
import pytensor.tensor as pt
import scipy
from scipy.special import expit

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jets import LOG_SQRT_2PI
from bayesjoint.compile.special import stirling_error
from bayesjoint.families.base import Family


def logp(y: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    """Return the log of y^(a - 1) (1 - y)^(b - 1)/B(a, b)."""
    logs = pt.log(y), pt.log1p(-y)
    return _of_logit(logs, location, scale) - logs[0] - logs[1]


def _of_logit(logs: tuple[Tensor, Tensor], location: Tensor, scale: Tensor) -> Tensor:
    """Return the log-density of logit y from log y and log(1 - y), stably as a + b grows."""
    total = stirling_error(pt.exp(-scale)) - scale / 2 - LOG_SQRT_2PI
    for log_y, log_mean in zip(logs, _logs(location), strict=True):
        shape, u = pt.exp(log_mean - scale), log_y - log_mean
        total += log_mean / 2 - stirling_error(shape) - shape * (pt.expm1(u) - u)
    return total


def _logs(logit: Tensor) -> tuple[Tensor, Tensor]:
    return -pt.softplus(-logit), -pt.softplus(logit)


def _shapes(location: Array, scale: Array) -> tuple[Array, Array]:
    return expit(location) * np.exp(-scale), expit(-location) * np.exp(-scale)


class Beta(Family):
    """The beta distribution: f(y) = y^(a - 1) (1 - y)^(b - 1)/B(a, b).

    ``location`` is the logit of the mean, log(a/b), and ``scale`` is log(1/(a + b)).
    """

    ignored_by_mean = ("scale",)

    def linked_logp(self, u: Tensor, *values: Tensor) -> Tensor:
        """Reach the mass that a small b puts where y rounds to 1."""
        return _of_logit(_logs(u), *values)

    def information(self, y: Array, *predictors: Array) -> list[Array]:
        """Allow for the information that a mean near 0 or 1 lacks."""
        location, scale = predictors
        return [expit(location) * expit(-location) + np.exp(scale) / 2, np.ones_like(y)]

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        a, b = _shapes(*values)
        return self._logs(
            scipy.special.betainc(a, b, y), scipy.special.betainc(b, a, 1 - y), y, values
        )

    def _quantile(self, q: Array, *values: Array) -> Array:
        return scipy.special.betaincinv(*_shapes(*values), q)

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        mean = expit(values[0])
        return mean, np.sqrt(mean * expit(-values[0]) * expit(values[1]))

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        return np.asarray(rng.beta(*_shapes(*values)))


FAMILY = Beta(logp, "beta", support="unit")
