"""The values that a response can take."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesjoint.arrays import Array, Tensor, namespace
from bayesjoint.families.parameters import IDENTITY, LOG, LOGIT, Link

_ROUNDING = 1e-6  # relative to a count: a few steps of arithmetic in single precision
_NEARLY_WHOLE = 0.05


@dataclass(frozen=True)
class Support:
    """An open interval, that with its lower end, or the whole numbers from zero.

    Attributes
    ----------
    link : Link
        From y to the scale of the location. Starts, integrals and quantiles are found there.
    needs, fault : str
        What a response must be, and what one outside is, for the error message.
    transform : str or None
        The name of the same link in `pymc.distributions.transforms`.
    has_zero, discrete : bool
        Whether zero has a probability of its own, and whether every value has.
    """

    low: float
    high: float
    link: Link
    needs: str
    fault: str
    transform: str | None
    has_zero: bool = False
    discrete: bool = False

    def below(self, y: Tensor) -> Tensor:
        """Mark the values at which the distribution function is zero."""
        return y < self.low if self.has_zero else y <= self.low

    def excludes(self, y: Tensor) -> Tensor:
        """Mark the values outside, in an array or a graph. NaN is not among them."""
        outside = self.below(y) | (y >= self.high)
        return outside | (y > namespace(y).floor(y)) if self.discrete else outside

    def rounded(self, y: Array) -> Array:
        """Make whole the counts that only rounding keeps from being so, as in rate × exposure."""
        if not self.discrete:
            return y
        whole = np.round(y) + 0.0  # which turns -0 into 0
        slack = np.clip(_ROUNDING * whole, _ROUNDING, _NEARLY_WHOLE)
        with np.errstate(invalid="ignore"):
            return np.where(np.abs(y - whole) <= slack, whole, y)

    def has_mass(self, y: Array) -> Array:
        """Mark the values that have a probability, and not a density."""
        return ((y == 0) & self.has_zero) | self.discrete

    def previous(self, y: Array) -> Array:
        """Return a value at which the distribution function is P(Y < y)."""
        return np.where(self.has_mass(y), y - 1, y)

    def opened(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Make the ends of intervals infinite where they reach the support's."""
        low, high = (
            np.where(end <= self.low, -np.inf, np.where(end >= self.high, np.inf, end))
            for end in (low, high)
        )
        return low, high

    def with_zero(self) -> Self:
        """Return the support that has zero too."""
        if self.has_zero:
            return self
        fault = "negative" + " or at least 1" * math.isfinite(self.high)
        return replace(
            self, needs=f"{self.needs} or zero", fault=fault, transform=None, has_zero=True
        )

    def advice(self, y: Array, limited: bool) -> str:
        """Say what would fit a response that is partly outside, and may have limits."""
        if not np.isfinite(y).all():
            return ""
        if y.min() < 0:
            return "A family such as 'normal' or 'student_t' takes negative values."
        if self.discrete and np.abs(y - np.round(y)).max() < _NEARLY_WHOLE:
            return "All are close to whole numbers. If they are counts, round them: floor(y + 0.5)."
        zeros, whole = bool(y.min() == 0), bool((y == np.floor(y)).all())
        counts = " For counts, use 'poisson' or 'negative_binomial'." * (whole and not limited)
        if y.max() == self.high:
            limits = "lower=0.01, " * zeros + "upper=0.99"
            return f"Write censored(y, {limits}) or the like, if a 1 stands for 'nearly 1'."
        if self.discrete or y.max() > self.high:
            extra = " with zero='1'" * (zeros and not limited)
            return f"A family such as 'gamma' or 'lognormal'{extra} takes these values.{counts}"
        if limited:
            return (
                "If a zero stands for a small value, censor it at a limit above zero. If not, "
                "leave the limits out and use zero='1', or use a family such as 'normal'."
            )
        return f"Give the zeros a part of their own, by zero='1' or zero='x'.{counts}"


REAL = Support(-math.inf, math.inf, IDENTITY, "a finite response", "infinite", None)
POSITIVE = Support(0.0, math.inf, LOG, "a positive response", "zero or negative", "log")
UNIT = Support(0.0, 1.0, LOGIT, "a response between 0 and 1", "at or beyond those", "logodds")
COUNTS = Support(0.0, math.inf, LOG, "counts", "negative or a fraction", None, True, True)

#: By the names that `Family` takes.
SUPPORTS = {"real": REAL, "positive": POSITIVE, "unit": UNIT, "counts": COUNTS}
