"""The Poisson family."""

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jets import LOG_SQRT_2PI
from bayesjoint.compile.special import stirling_error
from bayesjoint.families import incomplete_gamma
from bayesjoint.families.base import Family


def logp(y: Tensor, location: Tensor) -> Tensor:
    """Return the log of μ^y exp(-μ)/y!, in Loader's (2000) form, which holds for large y."""
    k = pt.maximum(y, 1.0)
    u = location - pt.log(k)
    some = -k * (pt.expm1(u) - u) - pt.log(k) / 2 - LOG_SQRT_2PI - stirling_error(k)
    return pt.switch(y > 0, some, -pt.exp(location))


class Poisson(Family):
    """The Poisson distribution: P(y) = μ^y exp(-μ)/y!. ``location`` is log μ. It has no scale."""

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        # Y ≤ y exactly when event y + 1 of a unit Poisson process comes after the time μ.
        def logs(early: Array, late: Array) -> tuple[Array, Array]:
            return self._logs(late, early, y, values)[::-1]

        upper, lower = incomplete_gamma.log_tails(y + 1, np.exp(values[0]), logs)
        return lower, upper

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        return np.exp(values[0]), np.exp(values[0] / 2)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        return draw(rng, np.exp(values[0]))


def draw(rng: np.random.Generator, mean: Array) -> Array:
    """Draw counts as doubles. A mean too large for NumPy, as a prior can give, is its own draw."""
    usual = mean < 1e18
    return np.where(usual, rng.poisson(np.where(usual, mean, 0.0)), mean)


FAMILY = Poisson(logp, "poisson", support="counts")
