"""The skew-t family of Azzalini and Capitanio (2003)."""

import math

import pytensor.tensor as pt

from bayesjoint.arrays import Tensor
from bayesjoint.compile.special import log_t_cdf
from bayesjoint.families import student_t
from bayesjoint.families.elliptical import Elliptical, standard
from bayesjoint.families.skewed import Skewed


def radial(distance: Tensor, slant: Tensor, dim: Tensor, nu: Tensor) -> Tensor:
    """Return the log of 2 t_dim(Q; ν) T(u √((ν + dim)/(ν + Q)); ν + dim)."""
    skewing = log_t_cdf(slant * pt.sqrt((nu + dim) / (nu + distance)), nu + dim)
    return math.log(2) + student_t.radial(distance, slant, dim, nu) + skewing


def logp(y: Tensor, location: Tensor, scale: Tensor, skew: Tensor, nu: Tensor) -> Tensor:
    """Return the log of 2 t_ν(z) T_{ν+1}(λz √((ν + 1)/(ν + z²)))/σ."""
    z = standard(y, location, scale)
    return radial(z**2, slant=skew * z, dim=1, nu=nu) - scale / 2


class SkewT(Elliptical, Skewed):
    """Azzalini's skew-t: f(y) = 2 t_ν(z) T_{ν+1}(λz √((ν + 1)/(ν + z²)))/σ, z = (y - μ)/σ.

    ``location`` is μ, ``scale`` is log σ², ``skew`` is λ and ``nu`` is ν.
    """


FAMILY = SkewT(logp, radial, "skew_t")
