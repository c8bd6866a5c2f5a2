"""Families in which z = ((y/μ)^λ - 1)/(λσ) is normal or Student's t, truncated so that y > 0."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.special import exprel, log1mexp
from bayesjoint.families import integration, numerics
from bayesjoint.families.base import Family
from bayesjoint.families.parameters import SKEW
from bayesjoint.families.protocols import Function

#: The power λ, which takes the place of the skewness.
_POWER = replace(SKEW, two_sided=False, runaway=100.0)
#: The truncation point at λ = 0, which is so far out that it cuts nothing off.
_FURTHEST_BOUND = 1e30
#: A range of z over which the density is as good as straight.
_THIN = 1e-4
#: Moments leave out the tails beyond this log-probability. With λ ≤ 0 they would otherwise be
#: infinite for the sake of values that no sample shows.
_LEAST_LOG_MASS = -28.0
#: A moment is still infinite if the last nodes that are kept hold this share of it.
_TOLERANCE = 1e-4
#: The moments' trapezoid rule is in t, where log(y/μ) = σ sinh t.
_T = np.arange(-12, 12, 0.125)


class _Standardised(NamedTuple):
    """A response on the scale of the base."""

    z: Tensor
    #: 1/(σ|λ|). The range of z ends at minus this if λ > 0, and at this if λ < 0.
    bound: Tensor
    #: log (y/μ)^λ
    log_raised: Tensor


def _standardise(y: Tensor, location: Tensor, scale: Tensor, power: Tensor) -> _Standardised:
    u = pt.log(y) - location
    sigma = pt.exp(scale / 2)
    return _Standardised(
        z=u * exprel(power * u) / sigma,
        bound=1 / pt.maximum(sigma * pt.abs(power), 1 / _FURTHEST_BOUND),
        log_raised=power * u,
    )


def density(
    base: Family, y: Tensor, location: Tensor, scale: Tensor, power: Tensor, *nu: Tensor
) -> Tensor:
    """Return the log of (y/μ)^λ f(z)/(yσ F(1/(σ|λ|))), where f and F are those of `base`."""
    z, bound, log_raised = _standardise(y, location, scale, power)
    log_jacobian = log_raised - pt.log(y) - scale / 2
    return base.logp(z, 0.0, 0.0, *nu) + log_jacobian - _log_cdf(base, bound, *nu)


def _log_cdf(base: Family, z: Tensor, *nu: Tensor) -> Tensor:
    """Return log F(z) of the standard base."""
    assert base.tail
    return base.tail(z, -1.0, 0.0, 0.0, *nu)


def _tail(
    base: Family,
    y: Tensor,
    side: Tensor,
    location: Tensor,
    scale: Tensor,
    power: Tensor,
    *nu: Tensor,
) -> Tensor:
    """Return the log of a tail: that of the base, less what truncation cuts off, rescaled."""
    z, bound, log_raised = _standardise(y, location, scale, power)
    untruncated = _log_cdf(base, -side * z, *nu)
    is_cut = side * power < 0

    # Next to the truncation, the difference of two tails loses its digits. It is then the density
    # midway between z and the bound, times the gap between them, which is (y/μ)^λ times the bound.
    log_gap = log_raised + pt.log(bound)
    is_thin = is_cut & (log_gap + pt.log1p(bound) < np.log(_THIN))
    middle = pt.switch(is_thin, bound - pt.exp(pt.minimum(log_gap, 0.0)) / 2, 0.0)
    by_midpoint = base.logp(middle, 0.0, 0.0, *nu) + log_gap

    log_share_cut = pt.switch(is_cut & ~is_thin, _log_cdf(base, -bound, *nu) - untruncated, -np.inf)
    by_difference = untruncated + log1mexp(log_share_cut)
    return pt.switch(is_thin, by_midpoint, by_difference) - _log_cdf(base, bound, *nu)


class BoxCox(Family):
    """A Box-Cox family (Cole and Green, 1992; Rigby and Stasinopoulos, 2006).

    z = ((y/μ)^λ - 1)/(λσ), or log(y/μ)/σ at λ = 0, follows the standard `base`, truncated so that
    y > 0. ``location`` is log μ, about the log of the median. ``scale`` is log σ², and σ is about
    the coefficient of variation. ``skew`` is the power λ, which is under 1 for a right skew.

    Parameters
    ----------
    logp, name
        As for `Family`.
    base : Family
        The symmetric family of z, which must have a `tail`.
    base_quantile : callable
        The standard base's quantile function, which takes any ν and then the probability.
    """

    def __init__(
        self,
        logp: Callable[..., Tensor],
        name: str,
        base: Family,
        base_quantile: Callable[..., Array],
    ) -> None:
        tail = partial(_tail, base)
        super().__init__(logp, name, support="positive", tail=tail, parts=[_POWER])
        self.base = base
        self._base_quantile = base_quantile

    def information(self, y: Array, *predictors: Array) -> list[Array]:
        """Return each row's rough information, in which that on the power grows with σ²."""
        found = super().information(y, *predictors)
        scale = predictors[self.parameters.index("scale")]
        found[self.parameters.index("skew")] = np.exp(scale)
        return found

    def _quantile(self, q: Array, *values: Array) -> Array:
        location, scale, power, *nu = values
        sigma = np.exp(scale / 2)
        slope = power * sigma
        bound = 1 / np.maximum(np.abs(slope), 1 / _FURTHEST_BOUND)
        cut_off = self.base.cdf(-bound, 0, 0, *nu)

        # Find z from the base's smaller tail, which holds what is cut off if that is on its side.
        side = np.where(q < 0.5, -1.0, 1.0)
        is_cut = side * power < 0
        base_tail = np.minimum(q, 1 - q) * (1 - cut_off) + cut_off * is_cut
        z = -side * self._base_quantile(*nu, base_tail)

        # y = μ(1 + x)^(1/λ) with x = λσz, so log(y/μ) = σz log(1 + x)/x.
        x = slope * z
        log_ratio = np.where(x == 0, 1, np.log1p(x) / x) * z * sigma
        found = np.array(np.exp(location + log_ratio))

        # Next to the truncation, 1 + x has lost its digits.
        is_inexact = ~(1 + x > _THIN) | (q == 0) | (q == 1)
        if is_inexact.any():
            own = [value[is_inexact] for value in values]
            found[is_inexact] = super()._quantile(q[is_inexact], *own)
        return found

    def _nodes(self, *values: Array) -> tuple[Array, Array]:
        location, scale, power, *nu = values
        u = np.exp(scale / 2) * np.sinh(_T)
        z = np.sinh(_T) * scipy.special.exprel(power * u)
        # dz/dt = exp(λu) cosh t. The masses are normalised at the end, which allows for truncation.
        zero = np.zeros(())
        log_mass = self.base._logpdf(z, zero, zero, *nu) + power * u + np.log(np.cosh(_T))
        log_mass = np.where(np.isinf(z**2), -np.inf, log_mass)
        return np.exp(location + u), log_mass - numerics.log_sum(log_mass, axis=1)[:, None]

    def _moments_of(self, of: Function, *values: Array) -> tuple[Array, Array]:
        return integration.moments(self._nodes, of, values, _LEAST_LOG_MASS, _TOLERANCE)
