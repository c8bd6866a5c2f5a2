"""The Poisson family."""

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jets import LOG_SQRT_2PI
from bayesjoint.compile.special import stirling_error
from bayesjoint.families import incomplete_gamma
from bayesjoint.families.base import Family

#: NumPy cannot draw from a Poisson distribution with a much larger mean.
_LARGEST_MEAN = 1e18


def logp(y: Tensor, location: Tensor) -> Tensor:
    """Return the log of μ^y exp(-μ)/y!, in Loader's (2000) form, which holds for large y."""
    k = pt.maximum(y, 1.0)  # keeps the branch for y > 0 finite at y = 0
    u = location - pt.log(k)
    positive = -k * (pt.expm1(u) - u) - pt.log(k) / 2 - LOG_SQRT_2PI - stirling_error(k)
    return pt.switch(y > 0, positive, -pt.exp(location))


class Poisson(Family):
    """The Poisson distribution: P(y) = μ^y exp(-μ)/y!. ``location`` is log μ. It has no scale."""

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        (location,) = values

        # Y ≤ y exactly when event y + 1 of a unit Poisson process comes after the time μ. That
        # event's time is a gamma variable, whose lower tail is therefore the upper one of Y.
        def log_tails_of_time(early: Array, late: Array) -> tuple[Array, Array]:
            lower, upper = self._log_tails(cdf=late, sf=early, y=y, values=values)
            return upper, lower

        upper, lower = incomplete_gamma.log_tails(y + 1, np.exp(location), log_tails_of_time)
        return lower, upper

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        (location,) = values
        return np.exp(location), np.exp(location / 2)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        (location,) = values
        return draw(rng, np.exp(location))


def draw(rng: np.random.Generator, mean: Array) -> Array:
    """Draw counts as doubles. A mean too large for NumPy, as a prior can give, is its own draw."""
    usual = mean < _LARGEST_MEAN
    return np.where(usual, rng.poisson(np.where(usual, mean, 0.0)), mean)


FAMILY = Poisson(logp, "poisson", support="counts")
