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
    log_y = pt.log(y)
    log_rest = pt.log1p(-y)
    return _of_logit((log_y, log_rest), location, scale) - log_y - log_rest


def _of_logit(logs: tuple[Tensor, Tensor], location: Tensor, scale: Tensor) -> Tensor:
    """Return the log-density of logit y, from log y and log(1 - y).

    Stirling's formula is taken out of each gamma function in B(a, b), so that nothing cancels as
    a + b grows. That leaves one term for a, y and μ, and its like for b, 1 - y and 1 - μ.
    """
    total = stirling_error(pt.exp(-scale)) - scale / 2 - LOG_SQRT_2PI
    for log_y, log_mean in zip(logs, _log_shares(location), strict=True):
        shape = pt.exp(log_mean - scale)
        u = log_y - log_mean
        total += log_mean / 2 - stirling_error(shape) - shape * (pt.expm1(u) - u)
    return total


def _log_shares(logit: Tensor) -> tuple[Tensor, Tensor]:
    """Return log p and log(1 - p), from the logit of p."""
    return -pt.softplus(-logit), -pt.softplus(logit)


def _shapes(location: Array, scale: Array) -> tuple[Array, Array]:
    """Return a and b."""
    precision = np.exp(-scale)
    return expit(location) * precision, expit(-location) * precision


class Beta(Family):
    """The beta distribution: f(y) = y^(a - 1) (1 - y)^(b - 1)/B(a, b).

    ``location`` is the logit of the mean, log(a/b), and ``scale`` is log(1/(a + b)).
    """

    ignored_by_mean = ("scale",)

    def linked_logp(self, u: Tensor, *values: Tensor) -> Tensor:
        """Return the log-density of u = logit y, even where a small b makes y round to 1."""
        return _of_logit(_log_shares(u), *values)

    def information(self, y: Array, *predictors: Array) -> list[Array]:
        """Return each row's rough information, which is less for a mean near 0 or 1."""
        location, scale = predictors
        on_location = expit(location) * expit(-location) + np.exp(scale) / 2
        return [on_location, np.ones_like(y)]

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        a, b = _shapes(*values)
        cdf = scipy.special.betainc(a, b, y)
        sf = scipy.special.betainc(b, a, 1 - y)
        return self._log_tails(cdf, sf, y, values)

    def _quantile(self, q: Array, *values: Array) -> Array:
        return scipy.special.betaincinv(*_shapes(*values), q)

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        location, scale = values
        mean = expit(location)
        variance = mean * expit(-location) * expit(scale)  # μ(1 - μ)/(1 + a + b)
        return mean, np.sqrt(variance)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        return np.asarray(rng.beta(*_shapes(*values)))


FAMILY = Beta(logp, "beta", support="unit")
