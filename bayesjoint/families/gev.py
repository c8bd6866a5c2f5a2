"""The generalised extreme value family."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.special import log1prel, log_gumbel_tail
from bayesjoint.families.base import Family
from bayesjoint.families.elliptical import standard
from bayesjoint.families.parameters import SKEW, Slopes

#: The shape ξ, which takes the place of the skewness.
_SHAPE = replace(
    SKEW,
    two_sided=False,
    anchored=True,
    prior_sd=0.3,  # beyond ±0.5 the variance or the usual standard errors are lost
    slopes=Slopes(sd=0.1, start=0.1, most=0.5),
    runaway=10.0,
    ridge=(11.0, 100.0),
    ridge_text="50α² on skew slopes, 5.5α² on the skew intercept",
)
#: Within this of zero, log Γ(1 - x) comes from its series...
_NEAR_ZERO = 0.05
#: ...in these powers of x, beyond the first.
_POWERS = np.arange(2, 16)


def _gumbel(y: Tensor, location: Tensor, scale: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
    """Mark the rows outside the range of y, and return t = log(1 + ξz)/ξ in the others."""
    z = standard(y, location, scale)
    outside = shape * z <= -1
    z = pt.switch(outside, 0.0, z)
    return outside, z * log1prel(shape * z)


def logp(y: Tensor, location: Tensor, scale: Tensor, skew: Tensor) -> Tensor:
    """Return the log of exp(-(1 + ξ)t - exp(-t))/σ."""
    outside, t = _gumbel(y, location, scale, skew)
    return pt.switch(outside, -np.inf, -(1 + skew) * t - pt.exp(-t) - scale / 2)


def tail(y: Tensor, side: Tensor, location: Tensor, scale: Tensor, skew: Tensor) -> Tensor:
    """Return the log of a tail: the lower one is exp(-exp(-t))."""
    outside, t = _gumbel(y, location, scale, skew)
    # A y outside is below the range if ξ > 0, and above it if ξ < 0. Its tails are then 0 and 1.
    beyond_end = pt.switch(side * skew > 0, 0.0, -np.inf)
    return pt.switch(outside, beyond_end, log_gumbel_tail(-t, -side))


class GEV(Family):
    """The generalised extreme value distribution: P(Y ≤ y) = exp(-(1 + ξz)^(-1/ξ)), z = (y - μ)/σ.

    ``location`` is μ, ``scale`` is log σ², and ``skew`` is ξ. That is Gumbel's distribution at
    ξ = 0, and otherwise y has an end at μ - σ/ξ.
    """

    has_moving_end = True

    def _quantile(self, q: Array, *values: Array) -> Array:
        location, scale, shape = values
        t = -np.log(-np.log(q))
        z = np.where(shape == 0, t, np.expm1(shape * t) / shape)
        return location + np.exp(scale / 2) * z

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        location, scale, shape = values
        # With g_k = Γ(1 - kξ), z has the mean (g₁ - 1)/ξ and the variance (g₂ - g₁²)/ξ². Both are
        # 0/0 at ξ = 0, so they are written in a = log(g₁)/ξ and b = log(g₂/g₁²)/ξ².
        remainder = _log_gamma_remainder(shape)
        a = np.euler_gamma + shape * remainder
        b = 4 * _log_gamma_remainder(2 * shape) - 2 * remainder
        mean = a * scipy.special.exprel(shape * a)
        sd = np.exp(shape * a) * np.sqrt(b * scipy.special.exprel(shape**2 * b))

        mean = np.where(shape >= 1, np.nan, mean)
        sd = np.where(shape >= 0.5, np.inf, sd)
        sigma = np.exp(scale / 2)
        return location + sigma * mean, sigma * sd


def _log_gamma_remainder(x: Array) -> Array:
    """Return (log Γ(1 - x) - γx)/x², whose series is Σ ζ(k) x^(k - 2)/k over k ≥ 2."""
    series = np.polynomial.polynomial.polyval(x, scipy.special.zeta(_POWERS) / _POWERS)
    direct = (scipy.special.gammaln(1 - x) - np.euler_gamma * x) / x**2
    return np.where(np.abs(x) < _NEAR_ZERO, series, direct)


FAMILY = GEV(logp, "gev", tail=tail, parts=[_SHAPE])
