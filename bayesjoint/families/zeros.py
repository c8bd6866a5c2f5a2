"""Any family of counts or of positive values, with a part for extra zeros."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit, log_expit

from bayesjoint.arrays import Array, Tensor
from bayesjoint.families.base import Family
from bayesjoint.families.integration import Function
from bayesjoint.families.parameters import ZERO


class WithZeros(Family):
    """y = 0 with probability π, and otherwise y ~ `base`. The parameter ``zero`` is logit π.

    That inflates the zeros of counts, and is a hurdle for a family that has none of its own.
    """

    def __init__(self, base: Family) -> None:
        self.base, self.name, self.support = base, base.name, base.support.with_zero()
        self.logp, self.tail, self._loops = self._logp, None, {}
        self._at = len(base.parts) - ("nu" in base.parameters)  # a fixed ν must come last
        self.parts = (*base.parts[: self._at], ZERO, *base.parts[self._at :])

    def _split[T](self, values: Sequence[T]) -> tuple[T, list[T]]:
        return values[self._at], [*values[: self._at], *values[self._at + 1 :]]

    def _logp(self, y: Tensor, *values: Tensor) -> Tensor:
        (zero, own), support = self._split(values), self.base.support
        if support.discrete:
            logp = self.base.logp(y, *own)
            at_zero = zero + pt.softplus(logp - zero)
        else:
            logp, at_zero = self.base.logp(pt.switch(y > 0, y, 0.5), *own), zero
        return pt.switch(y > 0, logp, at_zero) - pt.softplus(zero)

    @property
    def is_own(self) -> bool:
        """Whether the base is a user's."""
        return self.base.is_own

    @property
    def integrates(self) -> bool:
        """Whether the base does."""
        return self.base.integrates

    @property
    def integrates_moments(self) -> bool:
        """Whether the base does."""
        return self.base.integrates_moments

    def retrace(self) -> None:
        """Read the base again too, whose own loops give the moments."""
        super().retrace()
        self.base.retrace()

    def information(self, y: Array, *predictors: Array) -> list[Array]:
        """Leave the base only the rows that come from it."""
        zero, own = self._split(predictors)
        extra, rest, base = expit(zero), expit(-zero), self.base
        if base.support.discrete:
            own_zero = np.exp(base.row_loop(0).broadcast(0.0, *own)[0])
            share, itself = rest, extra**2 * rest * (1 - own_zero) / (extra + rest * own_zero)
        else:
            share, itself = 1.0 * (y > 0), extra * rest
        found = [share * value for value in base.information(y, *own)]
        return [*found[: self._at], itself, *found[self._at :]]

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        zero, own = self._split(values)
        lower, upper = (log_expit(-zero) + tail for tail in self.base.tails(y, *own))
        return np.logaddexp(log_expit(zero), lower), upper

    def _quantile(self, q: Array, *values: Array) -> Array:
        zero, own = self._split(values)
        return self.base._quantile(1 - np.minimum((1 - q) / expit(-zero), 1), *own)

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        zero, own = self._split(values)
        return _mixed(zero, 0.0, *self.base._moments(*own))

    def _moments_of(self, of: Function, *values: Array) -> tuple[Array, Array]:
        zero, own = self._split(values)
        return _mixed(zero, of(np.zeros(())), *self.base._moments_of(of, *own))

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        zero, own = self._split(values)
        return np.where(rng.random(zero.shape) < expit(zero), 0.0, self.base._random(rng, *own))


def _mixed(zero: Array, at_zero: Array | float, mean: Array, sd: Array) -> tuple[Array, Array]:
    extra, rest = expit(zero), expit(-zero)
    between = np.where(np.isinf(sd), 0.0, extra * (mean - at_zero) ** 2)
    return extra * at_zero + rest * mean, np.sqrt(rest * (sd**2 + between))
