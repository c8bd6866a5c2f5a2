"""Responses that have a density on an interval, and perhaps a mass at zero."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.families import integration, quantiles
from bayesjoint.families.links import IDENTITY, LOG, LOGIT
from bayesjoint.families.parameters import SCALE, Parameter
from bayesjoint.families.protocols import Density, Function, Tails
from bayesjoint.families.supports.base import Support, suggest_counts, suggest_positive_family


class Continuous(Support):
    """An open interval. With `has_zero` it has a hurdle: a mass at zero, beside the density."""

    has_steps = False
    allows_limits = True
    scale_is_variance = True
    scale_parameter = SCALE
    extra_share_of_zeros = 1.0  # the family itself gives none
    dtype = "float64"

    def has_mass(self, y: Array) -> Array:
        """Mark a hurdle's zeros."""
        return (y == 0) & self.has_zero

    def from_family(self, y: Array) -> Array:
        """Mark all but a hurdle's zeros."""
        return ~self.has_mass(y)

    def _advice_if_not_negative(self, y: Array, limited: bool) -> str:
        if y.max() == self.high:
            limits = "lower=0.01, upper=0.99" if y.min() == 0 else "upper=0.99"
            return f"Write censored(y, {limits}) or the like, if a 1 stands for 'nearly 1'."
        if y.max() > self.high:
            return suggest_positive_family(y, limited)
        # Only zeros can be at fault now.
        if limited:
            return (
                "If a zero stands for a small value, censor it at a limit above zero. If not, "
                "leave the limits out and use zero='1', or use a family such as 'normal'."
            )
        advice = "Give the zeros a part of their own, by zero='1' or zero='x'."
        return advice + suggest_counts(y, limited)

    def rounded(self, y: Array) -> Array:
        """Return y as it is."""
        return y

    def round_down(self, y: Tensor) -> Tensor:
        """Return y as it is."""
        return y

    def round_up(self, y: Array) -> Array:
        """Return y as it is."""
        return y

    def snap(self, grid: Array) -> Array:
        """Return the grid as it is."""
        return grid

    def precedes_next(self, end: Array, y: Array) -> Array:
        """Mark the ends that equal y, since possible values follow it without a gap."""
        return end == y

    def linked(self, y: Array, w: Array) -> Array:
        """Return the link of y, with the median positive value in place of a hurdle's zeros."""
        if self.has_zero:
            y = np.where(y > 0, y, np.median(y[y > 0]))
        return self.link.forward(y)

    def null_location(self, y: Array, w: Array, offset: Array) -> None:
        """Return None: the location is in the units of the link of y."""
        return None

    def adapted(self, parameter: Parameter, y: Array) -> Parameter:
        """Return the part as it is, since standardising removes the size of y."""
        return parameter

    def information(self, predictors: Mapping[str, Array]) -> dict[str, Array]:
        """Return nothing: in a location-scale family, no information depends on the location."""
        return {}

    def level_size(self, codes: Array, y: Array, w: Array) -> tuple[float, str]:
        """Return the median number of rows in a level."""
        return float(np.median(np.bincount(codes, w))), "rows"

    def extent(self, y: Array) -> float:
        """Return the range of y."""
        return float(np.ptp(y))

    def linked_sd(self, spread: Array, values: Mapping[str, Array]) -> Array:
        """Return the family's own spread, σ."""
        return spread

    def steepening(self, skew: Array | float) -> Array | float:
        """Return √(1 + λ²), as for the skew-normal."""
        return np.hypot(1, skew)

    def tails(self, density: Density, y: Array, *values: Array) -> tuple[Array, Array]:
        """Integrate the density, to give log P(Y ≤ y) and log P(Y > y)."""
        return integration.tails(density, y, *values)

    def far_tails(
        self, density: Density, side: Array, y: Array, *values: Array
    ) -> tuple[Array, Array]:
        """Return `tails`, whose integrals already run away from the location."""
        return self.tails(density, y, *values)

    def moments(
        self, density: Density, of: Function, values: Sequence[Array]
    ) -> tuple[Array, Array]:
        """Integrate over the family's nodes, to give the mean and sd of a function `of` y."""
        return integration.moments(density._nodes, of, values)

    def _search(self, tails: Tails, q: Array, centre: Array, width: Array, rows: Array) -> Array:
        return quantiles.find_root(tails, q, centre, width, rows, self.link)


REAL = Continuous(-math.inf, math.inf, IDENTITY, needs="a finite response", fault="infinite")
POSITIVE = Continuous(
    0.0, math.inf, LOG, needs="a positive response", fault="zero or negative", transform="log"
)
UNIT = Continuous(
    0.0,
    1.0,
    LOGIT,
    needs="a response between 0 and 1",
    fault="at or beyond those",
    transform="logodds",
)
