"""The lognormal family in the mean and dispersion form of Wu, Zhang and Xu."""

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.families import normal
from bayesjoint.families.base import Family


def logp(y: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    """Return the log-density of y when log y ~ N(location - v/2, v), v = log(1 + e^scale)."""
    variance = pt.softplus(scale)
    return normal.logp(pt.log(y), location - variance / 2, pt.log(variance)) - pt.log(y)


def tail(y: Tensor, side: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    """Return the log of a tail, which is a normal one of log y."""
    variance = pt.softplus(scale)
    return normal.tail(pt.log(y), side, location - variance / 2, pt.log(variance))


def _of_log(location: Array, scale: Array) -> tuple[Array, Array]:
    """Return the mean and log-variance of log y."""
    variance = np.logaddexp(0, scale)
    return location - variance / 2, np.log(variance)


class Lognormal(Family):
    """The lognormal distribution: log y ~ N(log η - v/2, v), with v = log(1 + φ).

    ``location`` is log η = log E[y], and ``scale`` is log φ = log(Var[y]/E[y]²).
    """

    ignored_by_mean = ("scale",)

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        return normal.FAMILY.tails(np.log(y), *_of_log(*values))

    def _quantile(self, q: Array, *values: Array) -> Array:
        return np.exp(normal.FAMILY.quantile(q, *_of_log(*values)))

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        location, scale = values
        return np.exp(location), np.exp(location + scale / 2)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        return np.exp(normal.FAMILY.random(*_of_log(*values), seed=rng))


FAMILY = Lognormal(logp, "lognormal", support="positive", tail=tail)
