"""Responses that are whole numbers from zero, with no upper end.

The location is log μ, and any scale is log α. Where a rough variance is needed, it is that of
the negative binomial, μ + αμ².
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from bayesjoint.arrays import Array, Tensor, namespace
from bayesjoint.families import quantiles, summation
from bayesjoint.families.links import LOG
from bayesjoint.families.parameters import DISPERSION, Parameter
from bayesjoint.families.protocols import Density, Function, Tails
from bayesjoint.families.supports.base import Support, suggest_positive_family

#: The relative error that a few steps of arithmetic in single precision leave in a count.
_ROUNDING = 1e-6
#: Further than this from a whole number, a value is a fraction however large it is.
_NEARLY_WHOLE = 0.05
#: The log of the largest count for which a dispersion's usual bound leaves αμ under 10⁻⁶.
_USUAL_LOG_COUNT = 6.0
#: Counts that are fitted exactly, as in a saturated table, have no scores to measure optimality by.
_LEAST_SCORE_SD = 1e-3
#: The log of the largest first guess at a quantile, which must not overflow.
_MOST_LOG_GUESS = 700


class Counts(Support):
    """The whole numbers 0, 1, 2, ..., each of which has a probability."""

    has_steps = True
    allows_limits = False
    scale_is_variance = False
    scale_parameter = DISPERSION
    extra_share_of_zeros = 0.5  # the family itself is to give the other half
    dtype = "int64"

    def excludes(self, y: Tensor) -> Tensor:
        """Mark the values that are negative, infinite or fractions, in an array or a graph."""
        return super().excludes(y) | (y > self.round_down(y))

    def has_mass(self, y: Array) -> Array:
        """Mark every value."""
        return np.ones(np.shape(y), bool)

    def from_family(self, y: Array) -> Array:
        """Mark every value, since the family gives zeros of its own."""
        return np.ones(np.shape(y), bool)

    def _advice_if_not_negative(self, y: Array, limited: bool) -> str:
        if np.abs(y - np.round(y)).max() < _NEARLY_WHOLE:
            return "All are close to whole numbers. If they are counts, round them: floor(y + 0.5)."
        return suggest_positive_family(y, limited)

    def rounded(self, y: Array) -> Array:
        """Make whole the counts that only rounding keeps from being so, as in rate × exposure."""
        whole = np.round(y) + 0.0  # adding zero turns -0 into 0
        slack = np.clip(_ROUNDING * whole, _ROUNDING, _NEARLY_WHOLE)
        with np.errstate(invalid="ignore"):
            return np.where(np.abs(y - whole) <= slack, whole, y)

    def round_down(self, y: Tensor) -> Tensor:
        """Return the floor of y, in an array or a graph."""
        return namespace(y).floor(y)

    def round_up(self, y: Array) -> Array:
        """Return the least count at or above y."""
        return np.ceil(y).clip(0) + 0.0  # adding zero turns -0 into 0

    def snap(self, grid: Array) -> Array:
        """Return the whole numbers nearest to the grid, once each."""
        return np.unique(grid.round())

    def precedes_next(self, end: Array, y: Array) -> Array:
        """Mark the ends below y + 1."""
        return end < y + 1

    def linked(self, y: Array, w: Array) -> Array:
        """Return log(y + ½), with the mean count in place of ½ if that is less."""
        mean = w @ y / w.sum()
        return self.link.forward(y + min(0.5, mean))

    def null_location(self, y: Array, w: Array, offset: Array) -> float:
        """Return the log of the total count over the total exposure."""
        exposure = (w * np.exp(offset)).sum()
        return float(np.log(w @ y / exposure))

    def adapted(self, parameter: Parameter, y: Array) -> Parameter:
        """Allow for a location that fits exactly, and for the dispersion of large counts."""
        if parameter.name == "location":
            return replace(parameter, least_score_sd=_LEAST_SCORE_SD)
        if parameter.name == "scale":
            # The variance is μ(1 + αμ), so at Poisson's limit what must vanish is αμ and not α.
            extra = max(np.log(y.max()) - _USUAL_LOG_COUNT, 0.0)
            least = parameter.least - extra
            return replace(parameter, least=least, runaway=parameter.runaway + extra)
        return parameter

    def information(self, predictors: Mapping[str, Array]) -> dict[str, Array]:
        """Return μ/(1 + αμ) for the location, and (αμ/(1 + αμ))² for any scale."""
        mean = np.exp(predictors["location"])
        if "scale" not in predictors:
            return {"location": mean}
        log_odds = predictors["location"] + predictors["scale"]
        return {"location": mean * expit(-log_odds), "scale": expit(log_odds) ** 2}

    def level_size(self, codes: Array, y: Array, w: Array) -> tuple[float, str]:
        """Return the mean of the levels' total counts, which are about their information."""
        return float(np.bincount(codes, w * y).mean()), "counts"

    def extent(self, y: Array) -> float:
        """Return the largest count."""
        return float(y.max())

    def linked_sd(self, spread: Array, values: Mapping[str, Array]) -> Array:
        """Return the coefficient of variation, √(1/μ + α)."""
        dispersion = np.exp(values["scale"]) if "scale" in values else 0.0
        return np.sqrt(np.exp(-values["location"]) + dispersion)

    def steepening(self, skew: Array | float) -> float:
        """Return 1, since no skewness makes a count's probabilities fall like a cliff."""
        return 1.0

    def tails(self, density: Density, y: Array, *values: Array) -> tuple[Array, Array]:
        """Sum the probabilities, to give log P(Y ≤ y) and log P(Y > y)."""
        return summation.tails(density, y, *values)

    def far_tails(
        self, density: Density, side: Array, y: Array, *values: Array
    ) -> tuple[Array, Array]:
        """Return `tails` by summing the one on this side, however long that takes."""
        return summation.far_tails(density, side, y, *values)

    def moments(
        self, density: Density, of: Function, values: Sequence[Array]
    ) -> tuple[Array, Array]:
        """Sum over the counts, to give the mean and sd of a function `of` y."""
        return summation.moments(density, of, values)

    def _search(self, tails: Tails, q: Array, centre: Array, width: Array, rows: Array) -> Array:
        guess = np.ceil(np.exp(centre[rows].clip(0, _MOST_LOG_GUESS)))
        return quantiles.bisect(tails, q, rows, guess)


COUNTS = Counts(0.0, math.inf, LOG, needs="counts", fault="negative or a fraction", has_zero=True)
