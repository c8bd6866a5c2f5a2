"""The negative binomial family, with a variance that is quadratic in the mean."""

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jets import LOG_SQRT_2PI
from bayesjoint.compile.special import stirling_error
from bayesjoint.families import poisson
from bayesjoint.families.base import Family


def logp(y: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    """Return the log of Γ(y + r)/(Γ(r) y!) (αμ)^y/(1 + αμ)^(y + r), stably as α → 0."""
    k, mean, size = pt.maximum(y, 1.0), pt.exp(location), pt.exp(-scale)
    excess = k - mean  # exact where the two are close, as k/mean - 1 is not
    deviance = k * pt.log1p(excess / mean / (1 + k / size))
    deviance -= size * pt.log1p(excess / (mean + size))
    errors = stirling_error(k + size) - stirling_error(size) - stirling_error(k)
    some = errors - deviance - pt.log(k * (1 + k / size)) / 2 - LOG_SQRT_2PI
    return pt.switch(y > 0, some, -size * pt.log1p(mean / size))


class NegativeBinomial(Family):
    """The negative binomial distribution with mean μ and variance μ + αμ², so of size r = 1/α.

    ``location`` is log μ, and ``scale`` is log α. As α → 0 it becomes Poisson's.
    """

    ignored_by_mean = ("scale",)

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        size, odds = np.exp(-values[1]), values[0] + values[1]
        # The incomplete beta function's argument is exact only while it is the smaller share.
        a, b = np.where(odds < 0, y + 1, size), np.where(odds < 0, size, y + 1)
        at = a, b, scipy.special.expit(-np.abs(odds))
        one, other = scipy.special.betainc(*at), scipy.special.betaincc(*at)
        return self._logs(np.where(odds < 0, other, one), np.where(odds < 0, one, other), y, values)

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        mean = np.exp(values[0])
        return mean, np.sqrt(mean + np.exp(values[1]) * mean**2)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        return poisson.draw(rng, rng.gamma(np.exp(-values[1]), np.exp(values[0] + values[1])))


FAMILY = NegativeBinomial(logp, "negative_binomial", support="counts")
