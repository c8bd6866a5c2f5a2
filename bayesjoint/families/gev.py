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
    return pt.switch(outside, pt.switch(side * skew > 0, 0.0, -np.inf), log_gumbel_tail(-t, -side))


class GEV(Family):
    """The generalised extreme value distribution: P(Y ≤ y) = exp(-(1 + ξz)^(-1/ξ)), z = (y - μ)/σ.

    ``location`` is μ, ``scale`` is log σ², and ``skew`` is ξ. That is Gumbel's distribution at
    ξ = 0, and otherwise y has an end at μ - σ/ξ.
    """

    has_moving_end = True

    def _quantile(self, q: Array, *values: Array) -> Array:
        location, scale, shape = values
        t = -np.log(-np.log(q))
        return location + np.exp(scale / 2) * np.where(shape, np.expm1(shape * t) / shape, t)

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        location, scale, shape = values
        # log Γ(1 - x) = γx + x² rest(x), in which nothing cancels at x = 0.
        first, second = _rest(shape), 4 * _rest(2 * shape)
        slope, excess = np.euler_gamma + shape * first, second - 2 * first
        mean = slope * scipy.special.exprel(shape * slope)
        sd = np.exp(shape * slope) * np.sqrt(excess * scipy.special.exprel(shape**2 * excess))
        mean, sd = np.where(shape >= 1, np.nan, mean), np.where(shape >= 0.5, np.inf, sd)
        return location + np.exp(scale / 2) * mean, np.exp(scale / 2) * sd


def _rest(x: Array) -> Array:
    series = np.polynomial.polynomial.polyval(x, scipy.special.zeta(_POWERS) / _POWERS)
    return np.where(
        np.abs(x) < 0.05, series, (scipy.special.gammaln(1 - x) - np.euler_gamma * x) / x**2
    )


FAMILY = GEV(logp, "gev", tail=tail, parts=[_SHAPE])
