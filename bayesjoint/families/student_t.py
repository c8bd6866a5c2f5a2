"""Student's t family."""

import pytensor.tensor as pt

from bayesjoint.arrays import Tensor
from bayesjoint.compile.jets import LOG_SQRT_2PI
from bayesjoint.compile.special import log_gamma_ratio, log_t_cdf
from bayesjoint.families.elliptical import Elliptical, standard


def radial(distance: Tensor, slant: Tensor, dim: Tensor, nu: Tensor) -> Tensor:
    """Return log t_dim at the squared distance Q."""
    # Γ((ν + d)/2)/(Γ(ν/2) (νπ)^(d/2)), in a form that tends to the normal's as ν grows.
    constant = log_gamma_ratio(nu / 2, dim / 2) - dim * LOG_SQRT_2PI
    return constant - (nu + dim) / 2 * pt.log1p(distance / nu)


def logp(y: Tensor, location: Tensor, scale: Tensor, nu: Tensor) -> Tensor:
    """Return the log of t_ν(z)/σ."""
    z = standard(y, location, scale)
    return radial(z**2, slant=None, dim=1, nu=nu) - scale / 2


def tail(y: Tensor, side: Tensor, location: Tensor, scale: Tensor, nu: Tensor) -> Tensor:
    """Return the log of a tail: the lower one is T_ν(z)."""
    return log_t_cdf(-side * standard(y, location, scale), nu)


class StudentT(Elliptical):
    """Student's t distribution: f(y) = t_ν(z)/σ, with z = (y - μ)/σ.

    ``location`` is μ, ``scale`` is log σ² and ``nu`` is ν. The variance is σ²ν/(ν - 2).
    """

    ignored_by_mean = ("scale",)


FAMILY = StudentT(logp, radial, "student_t", tail)
