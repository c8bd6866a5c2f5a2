"""The normal family."""

import numpy as np
import scipy

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jets import LOG_SQRT_2PI
from bayesjoint.compile.special import log_ndtr
from bayesjoint.families.elliptical import Elliptical, standard

#: Nodes in z for expectations. At this step, the trapezoid rule is exact to rounding.
_Z = np.arange(-14, 14.1, 0.25)


def radial(distance: Tensor, slant: Tensor, dim: Tensor, nu: Tensor) -> Tensor:
    """Return log φ_dim at the squared distance Q."""
    return -dim * LOG_SQRT_2PI - distance / 2


def logp(y: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    """Return the log of φ(z)/σ."""
    z = standard(y, location, scale)
    return radial(z**2, slant=None, dim=1, nu=None) - scale / 2


def tail(y: Tensor, side: Tensor, location: Tensor, scale: Tensor) -> Tensor:
    """Return the log of a tail: the lower one is Φ(z)."""
    return log_ndtr(-side * standard(y, location, scale))


class Normal(Elliptical):
    """The normal distribution: f(y) = φ(z)/σ, with z = (y - μ)/σ.

    ``location`` is μ and ``scale`` is log σ².
    """

    ignored_by_mean = ("scale",)

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        location, scale = values
        z = (y - location) * np.exp(-scale / 2)
        return scipy.special.log_ndtr(z), scipy.special.log_ndtr(-z)

    def _quantile(self, q: Array, *values: Array) -> Array:
        location, scale = values
        return location + np.exp(scale / 2) * scipy.special.ndtri(q)

    def _nodes(self, *values: Array) -> tuple[Array, Array]:
        location, scale = values
        y = location + np.exp(scale / 2) * _Z
        log_mass = scipy.special.log_softmax(-(_Z**2) / 2)
        return y, np.broadcast_to(log_mass, y.shape)


FAMILY = Normal(logp, radial, "normal", tail)
