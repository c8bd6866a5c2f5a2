"""The sinh-arcsinh family of Jones and Pewsey (2009)."""

import math
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jets import LOG_SQRT_2PI
from bayesjoint.compile.special import log_ndtr
from bayesjoint.families.base import Family
from bayesjoint.families.elliptical import standard
from bayesjoint.families.parameters import NU, SKEW, Slopes

#: ε, which takes the place of the skewness.
_ASYMMETRY = replace(
    SKEW,
    two_sided=False,
    anchored=True,
    prior_sd=1.0,
    slopes=Slopes(sd=0.2, start=0.2, most=1.0),
    runaway=10.0,  # one side is then e²⁰ times as long as the other
    ridge=(0.25, 4.0),
    ridge_text="2α² on skew slopes, α²/8 on the skew intercept",
)
#: δ, which takes the place of ν.
_TAIL_WEIGHT = replace(
    NU,
    bounds=(0.05, 20.0),
    at_bounds=(
        "look for outliers or tied responses",
        "the tails are as light as this family's can be, and σ has grown with it",
    ),
    start=1.0,
    sampler_starts=(0.3, 3.0),
    prior_gamma=(4.0, 4.0),
    prior_sd=0.5,
    anchored=True,  # δ can grow with σ at almost no cost, and leave no room for an outlier
    log_precision_slope=2.0,
)


def logp(y: Tensor, location: Tensor, scale: Tensor, skew: Tensor, nu: Tensor) -> Tensor:
    """Return the log of δ cosh(r) φ(sinh r)/(σ √(1 + z²)), with r = δ asinh(z) - ε."""
    z = standard(y, location, scale)
    r = nu * pt.arcsinh(z) - skew
    # log cosh r = softplus(2r) - r - log 2, which does not overflow.
    log_slope = pt.log(nu) + pt.softplus(2 * r) - r - math.log(2) - (scale + pt.log1p(z**2)) / 2
    return log_slope - pt.sinh(r) ** 2 / 2 - LOG_SQRT_2PI


def tail(
    y: Tensor, side: Tensor, location: Tensor, scale: Tensor, skew: Tensor, nu: Tensor
) -> Tensor:
    """Return the log of a tail: the lower one is Φ(sinh r)."""
    z = standard(y, location, scale)
    r = nu * pt.arcsinh(z) - skew
    return log_ndtr(-side * pt.sinh(r))


def _mean_cosh(power: Array) -> Array:
    """Return E cosh(power · asinh Z), for a standard normal Z, by Jones and Pewsey (2009)."""
    bessels = scipy.special.kv((power + 1) / 2, 0.25) + scipy.special.kv((power - 1) / 2, 0.25)
    return math.exp(0.25) / math.sqrt(8 * math.pi) * bessels


class SinhArcsinh(Family):
    """The distribution in which sinh(δ asinh((y - μ)/σ) - ε) is standard normal.

    ``location`` is μ, ``scale`` is log σ², ``skew`` is ε, and ``nu`` is δ. The tails are heavier
    than normal ones for δ < 1, and lighter for δ > 1.
    """

    def _quantile(self, q: Array, *values: Array) -> Array:
        location, scale, skew, nu = values
        z = np.sinh((np.arcsinh(scipy.special.ndtri(q)) + skew) / nu)
        return location + np.exp(scale / 2) * z

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        location, scale, skew, nu = values
        mean = np.sinh(skew / nu) * _mean_cosh(1 / nu)
        variance = (np.cosh(2 * skew / nu) * _mean_cosh(2 / nu) - 1) / 2 - mean**2
        sigma = np.exp(scale / 2)
        return location + sigma * mean, sigma * np.sqrt(variance)


FAMILY = SinhArcsinh(logp, "sinh_arcsinh", tail=tail, parts=[_ASYMMETRY, _TAIL_WEIGHT])
