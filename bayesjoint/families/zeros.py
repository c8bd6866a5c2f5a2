"""Any family of counts or of positive values, with a part for extra zeros."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit, log_expit

from bayesjoint.arrays import Array, Tensor
from bayesjoint.families.base import Family
from bayesjoint.families.parameters import ZERO
from bayesjoint.families.protocols import Function

#: A value inside every continuous support, at which a hurdle's zeros evaluate the base harmlessly.
_STAND_IN = 0.5


class WithZeros(Family):
    """y = 0 with probability π, and otherwise y ~ `base`. The parameter ``zero`` is logit π.

    That inflates the zeros of a family that has some of its own (Lambert, 1992), and is a hurdle
    for a family that has none.
    """

    def __init__(self, base: Family) -> None:
        # `Family.__init__` reads the parts from the signature of `logp`, which here has no names.
        self.base = base
        self.name = base.name
        self.support = base.support.with_zero()
        self.logp = self._logp
        self.tail = None
        self._loops = {}

        # A fixed ν must stay last, since the loops differentiate by the first predictors.
        names = base.parameters
        self._zero_index = names.index("nu") if "nu" in names else len(names)
        self.parts = tuple(self._joined(ZERO, base.parts))

    def _joined[T](self, zero: T, of_base: Sequence[T]) -> list[T]:
        """Put the entry for ``zero`` in its place among those for the base's parts."""
        return [*of_base[: self._zero_index], zero, *of_base[self._zero_index :]]

    def _split[T](self, values: Sequence[T]) -> tuple[T, list[T]]:
        """Return the entry for ``zero``, and those for the base's parts."""
        of_base = list(values)
        zero = of_base.pop(self._zero_index)
        return zero, of_base

    def _logp(self, y: Tensor, *values: Tensor) -> Tensor:
        """Return the log of (1 - π) f(y), plus π at y = 0."""
        zero, of_base = self._split(values)
        # Each branch is divided by 1 - π, whose log is -softplus(zero).
        if self.base.support.has_zero:
            logp = self.base.logp(y, *of_base)
            at_zero = zero + pt.softplus(logp - zero)
        else:
            logp = self.base.logp(pt.switch(y > 0, y, _STAND_IN), *of_base)
            at_zero = zero
        return pt.switch(y > 0, logp, at_zero) - pt.softplus(zero)

    @property
    def is_own(self) -> bool:
        """Whether a user wrote the base."""
        return self.base.is_own

    @property
    def integrates(self) -> bool:
        """Whether the base's distribution function lacks a closed form."""
        return self.base.integrates

    @property
    def integrates_moments(self) -> bool:
        """Whether the base's mean and sd lack a closed form."""
        return self.base.integrates_moments

    def retrace(self) -> None:
        """Read a user's base again too, since its own loops give the moments."""
        super().retrace()
        self.base.retrace()

    def information(self, y: Array, *predictors: Array) -> list[Array]:
        """Return the base's information in the rows that come from it, and that on ``zero``."""
        zero, of_base = self._split(predictors)
        p_extra = expit(zero)
        p_base = expit(-zero)
        if self.base.support.has_zero:
            # Whether y = 0 is a Bernoulli trial, with the probability π + (1 - π) f(0).
            (log_base_zero,) = self.base.row_loop(0).broadcast(0.0, *of_base)
            base_zero = np.exp(log_base_zero)
            on_zero = p_extra**2 * p_base * (1 - base_zero) / (p_extra + p_base * base_zero)
            from_base = p_base
        else:
            on_zero = p_extra * p_base
            from_base = np.where(y > 0, 1.0, 0.0)
        on_base = [from_base * each for each in self.base.information(y, *of_base)]
        return self._joined(on_zero, on_base)

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        zero, of_base = self._split(values)
        lower, upper = self.base.tails(y, *of_base)
        log_p_base = log_expit(-zero)
        return np.logaddexp(log_expit(zero), log_p_base + lower), log_p_base + upper

    def _quantile(self, q: Array, *values: Array) -> Array:
        zero, of_base = self._split(values)
        # All of the upper tail is the base's. Where q ≤ π, the base's quantile at 0 gives the zero.
        base_upper_tail = np.minimum((1 - q) / expit(-zero), 1)
        return self.base._quantile(1 - base_upper_tail, *of_base)

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        zero, of_base = self._split(values)
        mean, sd = self.base._moments(*of_base)
        return _moments_with_point(zero, 0.0, mean, sd)

    def _moments_of(self, of: Function, *values: Array) -> tuple[Array, Array]:
        zero, of_base = self._split(values)
        mean, sd = self.base._moments_of(of, *of_base)
        return _moments_with_point(zero, of(np.zeros(())), mean, sd)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        zero, of_base = self._split(values)
        is_extra = rng.random(zero.shape) < expit(zero)
        return np.where(is_extra, 0.0, self.base._random(rng, *of_base))


def _moments_with_point(
    logit: Array, point: Array | float, mean: Array, sd: Array
) -> tuple[Array, Array]:
    """Return the mean and sd of a mixture of a point, with probability π, and a distribution.

    The variance is (1 - π)(sd² + π(mean - point)²), and `logit` is that of π.
    """
    p_point = expit(logit)
    p_rest = expit(-logit)
    # An infinite sd must stay so, even where the mean is NaN.
    between = np.where(np.isinf(sd), 0.0, p_point * (mean - point) ** 2)
    return p_point * point + p_rest * mean, np.sqrt(p_rest * (sd**2 + between))
