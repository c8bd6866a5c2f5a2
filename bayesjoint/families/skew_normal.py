"""The skew-normal family of Azzalini (1985)."""

import math

from bayesjoint.arrays import Tensor
from bayesjoint.compile.special import log_ndtr
from bayesjoint.families import normal
from bayesjoint.families.elliptical import Elliptical, standard
from bayesjoint.families.skewed import Skewed


def radial(distance: Tensor, slant: Tensor, dim: Tensor, nu: Tensor) -> Tensor:
    """Return the log of 2 φ_dim(Q) Φ(u)."""
    return math.log(2) + normal.radial(distance, slant, dim, nu) + log_ndtr(slant)


def logp(y: Tensor, location: Tensor, scale: Tensor, skew: Tensor) -> Tensor:
    """Return the log of 2 φ(z) Φ(λz)/σ."""
    z = standard(y, location, scale)
    return radial(z**2, slant=skew * z, dim=1, nu=None) - scale / 2


class SkewNormal(Elliptical, Skewed):
    """The skew-normal distribution: f(y) = 2 φ(z) Φ(λz)/σ, with z = (y - μ)/σ.

    ``location`` is μ, which is not the mean, ``scale`` is log σ² and ``skew`` is λ.
    """


FAMILY = SkewNormal(logp, radial, "skew_normal")
