"""What the package may ask about the values that a response can take."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.families import quantiles
from bayesjoint.families.links import Link
from bayesjoint.families.parameters import Parameter
from bayesjoint.families.protocols import Density, Function, Tails


@dataclass(frozen=True)
class Support(ABC):
    """The values that a response can take.

    Attributes
    ----------
    low, high : float
        The ends of the range. Neither is a possible value, unless `has_zero`.
    link : Link
        From y to the scale of the location. Starts, integrals and quantiles are found there.
    needs, fault : str
        What a response must be, and what one outside is, for the error message.
    transform : str or None
        The name of the same link in `pymc.distributions.transforms`.
    has_zero : bool
        Whether zero is the lower end and has a probability of its own.
    """

    low: float
    high: float
    link: Link
    needs: str
    fault: str
    transform: str | None = None
    has_zero: bool = False

    #: Whether the distribution function is a staircase. A plot then has bars, the CRPS is a sum,
    #: and a quantile jumps as the parameters move.
    has_steps: ClassVar[bool]
    #: Whether a response may be censored or truncated.
    allows_limits: ClassVar[bool]
    #: Whether ``scale`` is about the log-variance of the link of y, so that the density collapses
    #: onto a point as it falls. If not, it adds dispersion to a variance that the mean implies.
    scale_is_variance: ClassVar[bool]
    #: The priors and bounds of ``scale``, unless a family gives its own.
    scale_parameter: ClassVar[Parameter]
    #: The share of the observed zeros that a search starts by giving to the part ``zero``.
    extra_share_of_zeros: ClassVar[float]
    #: The type of an unobserved PyMC variable.
    dtype: ClassVar[str]

    # Which values are possible.

    def below(self, y: Tensor) -> Tensor:
        """Mark the values at which the distribution function is zero."""
        return y < self.low if self.has_zero else y <= self.low

    def excludes(self, y: Tensor) -> Tensor:
        """Mark the impossible values, in an array or a graph. NaN is not among them."""
        return self.below(y) | (y >= self.high)

    @abstractmethod
    def has_mass(self, y: Array) -> Array:
        """Mark the values that have a probability, and not a density."""

    @abstractmethod
    def from_family(self, y: Array) -> Array:
        """Mark the values that the family itself can give: all but a hurdle's zeros."""

    def opened(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the ends of intervals, made infinite where they reach those of the support."""

        def open_end(end: Array) -> Array:
            return np.where(end <= self.low, -np.inf, np.where(end >= self.high, np.inf, end))

        return open_end(low), open_end(high)

    def with_zero(self) -> Self:
        """Return the support that has zero too."""
        if self.has_zero:
            return self
        fault = "negative or at least 1" if math.isfinite(self.high) else "negative"
        needs = f"{self.needs} or zero"
        return replace(self, needs=needs, fault=fault, transform=None, has_zero=True)

    def advice(self, y: Array, limited: bool) -> str:
        """Say what would fit a response that is partly outside.

        `limited` is whether the response is censored or truncated.
        """
        if not np.isfinite(y).all():
            return ""
        if y.min() < 0:
            return "A family such as 'normal' or 'student_t' takes negative values."
        return self._advice_if_not_negative(y, limited)

    @abstractmethod
    def _advice_if_not_negative(self, y: Array, limited: bool) -> str:
        """Return `advice` for a response that is finite and nowhere negative."""

    # From any number to a possible value.

    @abstractmethod
    def rounded(self, y: Array) -> Array:
        """Return observed values, mended where only rounding error makes them impossible."""

    @abstractmethod
    def round_down(self, y: Tensor) -> Tensor:
        """Return the start of the step on which each y lies, or y if there are no steps."""

    @abstractmethod
    def round_up(self, y: Array) -> Array:
        """Return the start of the first step at or above each y, or y if there are no steps."""

    @abstractmethod
    def snap(self, grid: Array) -> Array:
        """Return the points near an increasing grid at which to draw the density."""

    @abstractmethod
    def precedes_next(self, end: Array, y: Array) -> Array:
        """Mark the ends, at or above y, that stop short of every possible value above y."""

    def previous(self, y: Array) -> Array:
        """Return a value at which the distribution function is P(Y < y)."""
        return np.where(self.has_mass(y), y - 1, y)

    # What a fit needs to standardise, start and check itself.

    @abstractmethod
    def linked(self, y: Array, w: Array) -> Array:
        """Return y on the scale of the location, with a finite stand-in for any zero."""

    @abstractmethod
    def null_location(self, y: Array, w: Array, offset: Array) -> float | None:
        """Return the location's intercept in a model without covariates, if it has its own unit.

        None means that the location is in the units of `linked` y, and is standardised by that.
        """

    @abstractmethod
    def adapted(self, parameter: Parameter, y: Array) -> Parameter:
        """Return a part with the bounds and tolerances that suit this response."""

    @abstractmethod
    def information(self, predictors: Mapping[str, Array]) -> dict[str, Array]:
        """Return each row's rough information on the parts for which it varies with the mean."""

    @abstractmethod
    def level_size(self, codes: Array, y: Array, w: Array) -> tuple[float, str]:
        """Return how much a typical level of a factor tells of its location, and in what unit."""

    @abstractmethod
    def extent(self, y: Array) -> float:
        """Return the size of the response, beside which a fitted mean or sd can be absurd."""

    # The distribution of a family that has no closed forms.

    @abstractmethod
    def linked_sd(self, spread: Array, values: Mapping[str, Array]) -> Array:
        """Return about the sd of the link of y, from `Family.spread` and the parameters."""

    @abstractmethod
    def steepening(self, skew: Array | float) -> Array | float:
        """Return how many times steeper this skewness makes the short side of a density."""

    @abstractmethod
    def tails(self, density: Density, y: Array, *values: Array) -> tuple[Array, Array]:
        """Return log P(Y ≤ y) and log P(Y > y), from the density alone."""

    @abstractmethod
    def far_tails(
        self, density: Density, side: Array, y: Array, *values: Array
    ) -> tuple[Array, Array]:
        """Return `tails` where the one on this side (-1 or 1) is known to be tiny."""

    @abstractmethod
    def moments(
        self, density: Density, of: Function, values: Sequence[Array]
    ) -> tuple[Array, Array]:
        """Return the mean and sd of a function `of` y, from the density alone."""

    def quantile(self, tails: Tails, q: Array, centre: Array, width: Array) -> Array:
        """Return the least y with F(y) ≥ q in each row.

        `centre` and `width` roughly place each row's distribution on the scale of the location.
        A row in which they are not finite gets NaN.
        """
        found = np.where(q == 0, self.low, np.where(q == 1, self.high, np.nan))
        rows = np.flatnonzero((q > 0) & (q < 1) & np.isfinite(centre + width))
        if self.has_zero and len(rows):
            found[rows] = 0.0
            rows = rows[~quantiles.reached(tails, q, np.zeros(len(rows)), rows)]
        if len(rows):
            found[rows] = self._search(tails, q, centre, width, rows)
        return found

    @abstractmethod
    def _search(self, tails: Tails, q: Array, centre: Array, width: Array, rows: Array) -> Array:
        """Return `quantile` in these rows, in which it lies strictly between the ends."""


def suggest_positive_family(y: Array, limited: bool) -> str:
    """Word the advice for a response that a family of positive values would take."""
    with_zeros = " with zero='1'" if y.min() == 0 and not limited else ""
    advice = f"A family such as 'gamma' or 'lognormal'{with_zeros} takes these values."
    return advice + suggest_counts(y, limited)


def suggest_counts(y: Array, limited: bool) -> str:
    """Word a further sentence of advice if the response could be counts, or else nothing."""
    if limited or (y != np.floor(y)).any():
        return ""
    return " For counts, use 'poisson' or 'negative_binomial'."
