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
    """Return the log of Γ(y + r)/(Γ(r) y!) (αμ)^y/(1 + αμ)^(y + r).

    As in Loader (2000), Stirling's formula is taken out of each gamma function. That leaves half
    the deviance and some small terms, in which nothing cancels as α → 0.
    """
    k = pt.maximum(y, 1.0)  # keeps the branch for y > 0 finite at y = 0
    mean = pt.exp(location)
    size = pt.exp(-scale)
    excess = k - mean  # exact where the two are close, as k/mean - 1 is not
    half_deviance = k * pt.log1p(excess / mean / (1 + k / size))
    half_deviance -= size * pt.log1p(excess / (mean + size))
    errors = stirling_error(k + size) - stirling_error(size) - stirling_error(k)
    positive = errors - half_deviance - pt.log(k * (1 + k / size)) / 2 - LOG_SQRT_2PI
    return pt.switch(y > 0, positive, -size * pt.log1p(mean / size))


class NegativeBinomial(Family):
    """The negative binomial distribution with mean μ and variance μ + αμ², so of size r = 1/α.

    ``location`` is log μ, and ``scale`` is log α. As α → 0 it becomes Poisson's.
    """

    ignored_by_mean = ("scale",)

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        location, scale = values
        size = np.exp(-scale)
        log_odds = location + scale

        # With p = αμ/(1 + αμ), P(Y > y) = I_p(y + 1, r) and P(Y ≤ y) = I_{1-p}(r, y + 1). Only the
        # smaller of p and 1 - p has all its digits, so that is the argument.
        p_is_smaller = log_odds < 0
        a = np.where(p_is_smaller, y + 1, size)
        b = np.where(p_is_smaller, size, y + 1)
        x = scipy.special.expit(-np.abs(log_odds))
        integral = scipy.special.betainc(a, b, x)
        complement = scipy.special.betaincc(a, b, x)
        cdf = np.where(p_is_smaller, complement, integral)
        sf = np.where(p_is_smaller, integral, complement)
        return self._log_tails(cdf, sf, y, values)

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        location, scale = values
        mean = np.exp(location)
        return mean, np.sqrt(mean + np.exp(scale) * mean**2)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        location, scale = values
        # It is a Poisson distribution whose mean is a gamma variable.
        rate = rng.gamma(np.exp(-scale), np.exp(location + scale))
        return poisson.draw(rng, rate)


FAMILY = NegativeBinomial(logp, "negative_binomial", support="counts")
