"""Families in which z = ((y/μ)^λ - 1)/(λσ) is normal or Student's t, truncated so that y > 0."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.special import exprel, log1mexp
from bayesjoint.families import integration, numerics
from bayesjoint.families.base import Family
from bayesjoint.families.integration import Function
from bayesjoint.families.parameters import SKEW

_POWER = replace(SKEW, two_sided=False, runaway=100.0)
_ALL = 1e30  # a truncation point that leaves all of any tail, for λ = 0
_THIN = 1e-4  # a range of z over which the density is as good as straight
#: Moments leave out the tails beyond this log-probability. With λ ≤ 0 they would otherwise be
#: infinite for the sake of values that no sample shows.
_LEAST_MASS, _TOLERANCE = -28.0, 1e-4
_T = np.arange(-12, 12, 0.125)


def _standard(y: Tensor, location: Tensor, scale: Tensor, power: Tensor) -> tuple[Tensor, ...]:
    """Return z, the point 1/(σ|λ|) at which it is truncated, and log (y/μ)^λ."""
    u, sigma = pt.log(y) - location, pt.exp(scale / 2)
    bound = 1 / pt.maximum(sigma * pt.abs(power), 1 / _ALL)
    return u * exprel(power * u) / sigma, bound, power * u


def density(
    base: Family, y: Tensor, location: Tensor, scale: Tensor, power: Tensor, *nu: Tensor
) -> Tensor:
    """Return the log of (y/μ)^λ f(z)/(yσ F(1/(σ|λ|))), where f and F are those of `base`."""
    z, bound, raised = _standard(y, location, scale, power)
    jacobian = raised - pt.log(y) - scale / 2
    return base.logp(z, 0.0, 0.0, *nu) + jacobian - _log_cdf(base, bound, *nu)


def _log_cdf(base: Family, z: Tensor, *nu: Tensor) -> Tensor:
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
    z, bound, raised = _standard(y, location, scale, power)
    whole, cut = _log_cdf(base, -side * z, *nu), side * power < 0
    # Next to the truncation, the difference of two tails is better had from the density.
    log_gap = raised + pt.log(bound)
    thin = cut & (log_gap + pt.log1p(bound) < np.log(_THIN))
    middle = pt.switch(thin, bound - pt.exp(pt.minimum(log_gap, 0.0)) / 2, 0.0)
    lost = pt.switch(cut & ~thin, _log_cdf(base, -bound, *nu) - whole, -np.inf)
    found = pt.switch(thin, base.logp(middle, 0.0, 0.0, *nu) + log_gap, whole + log1mexp(lost))
    return found - _log_cdf(base, bound, *nu)


class BoxCox(Family):
    """A Box-Cox family (Cole and Green, 1992; Rigby and Stasinopoulos, 2006).

    z = ((y/μ)^λ - 1)/(λσ), or log(y/μ)/σ at λ = 0, follows the standard `base`, truncated so that
    y > 0. ``location`` is log μ, about the log of the median. ``scale`` is log σ², and σ is about
    the coefficient of variation. ``skew`` is the power λ, which is under 1 for a right skew.
    """

    def __init__(
        self, logp: Callable[..., Tensor], name: str, base: Family, inverse: Callable[..., Array]
    ) -> None:
        tail = partial(_tail, base)
        super().__init__(logp, name, support="positive", tail=tail, parts=[_POWER])
        self.base, self._inverse = base, inverse

    def information(self, y: Array, *predictors: Array) -> list[Array]:
        """Allow for the power's mattering only as far as y spreads."""
        found = super().information(y, *predictors)
        return [*found[:2], np.exp(predictors[1]), *found[3:]]

    def _quantile(self, q: Array, *values: Array) -> Array:
        (location, scale, power, *nu), side = values, np.where(q < 0.5, -1.0, 1.0)
        slope = power * np.exp(scale / 2)
        lost = self.base.cdf(-1 / np.maximum(np.abs(slope), 1 / _ALL), 0, 0, *nu)
        p = np.minimum(q, 1 - q) * (1 - lost) + lost * (side * power < 0)
        x = slope * (z := -side * self._inverse(*nu, p))
        found = np.array(np.exp(location + np.where(x, np.log1p(x) / x, 1) * z * np.exp(scale / 2)))
        if (near := ~(1 + x > _THIN) | (q == 0) | (q == 1)).any():  # 1 + x has lost its digits
            found[near] = super()._quantile(q[near], *(value[near] for value in values))
        return found

    def _nodes(self, *values: Array) -> tuple[Array, Array]:
        location, scale, power, *nu = values
        u = np.exp(scale / 2) * np.sinh(_T)
        z = np.sinh(_T) * scipy.special.exprel(power * u)
        log_mass = self.base._logpdf(z, *np.zeros(2), *nu) + power * u + np.log(np.cosh(_T))
        log_mass = np.where(np.isfinite(z**2) | np.isnan(z), log_mass, -np.inf)
        return np.exp(location + u), log_mass - numerics.log_sum(log_mass, 1)[:, None]

    def _moments_of(self, of: Function, *values: Array) -> tuple[Array, Array]:
        return integration.moments(self._nodes, of, values, _LEAST_MASS, _TOLERANCE)
