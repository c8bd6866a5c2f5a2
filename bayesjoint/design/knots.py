"""Where a smooth's knots go.

Values that are well spread over their range get even knots. Others do not: even knots leave too
few where the values crowd, and a curve that strains to fit them there swings wildly in the gaps.
Knots at quantiles would leave too few in a long tail. So those knots are evenly spaced on the
average of two scales: that of the values, and that of the ranks of the distinct values.

The knots depend neither on the order of the rows, nor on their weights, nor on the units.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.design.splines import Splines

#: Values are rounded to this many steps across their range. Two that differ only by rounding then
#: count as one, and no two knots are so close that the penalty loses its digits.
_STEPS = 2**28
#: Beyond this many distinct values, a sample of them gives their ranks.
_MOST_VALUES = 4096
#: The sample also keeps the first and the last value in each of so many equal parts of the range.
_PARTS = 64
#: Values are well spread if no gap between them is over this share of their range, ...
_WIDEST_GAP = 0.2
#: ... and no tenth of the range holds over this share of them. In a normal sample it is about 30%.
_MOST_IN_A_TENTH = 0.4
_MARGIN = 1e-3  # of the range, by which even knots reach past the values, as in mgcv


@dataclass(frozen=True)
class DistinctValues:
    """The distinct values of a covariate, or a sample that depends only on which values occur.

    The sum of two is that of their rows together, so partitions give the same knots as the whole.

    Attributes
    ----------
    origin, length : float
        The start and the length of the covariate's range, or of its period.
    cyclic : bool
        Whether `length` is a period.
    steps : ndarray
        The values in increasing order, each as a whole number of steps from the origin.
    """

    origin: float
    length: float
    cyclic: bool
    steps: Array

    @classmethod
    def of(cls, x: Array, ends: tuple[float, float], period: float | None) -> Self:
        """Collect some rows' values. `ends` are the least and the greatest in all the rows."""
        origin = ends[0]
        length = period or ends[1] - origin
        steps = np.rint((x - origin) / length * _STEPS).astype(np.int64)
        if period:
            steps %= _STEPS
        return cls(origin, length, bool(period), _sampled(steps))

    def __add__(self, other: Self) -> Self:
        steps = _sampled(np.append(self.steps, other.steps))
        return type(self)(self.origin, self.length, self.cyclic, steps)

    def splines(self, k: int) -> Splines:
        """Return a basis of k functions, or of one for each value if those are fewer."""
        if not self._suit_even_knots(k):
            return Splines.through(self.knots(k), self.cyclic)
        low, high = self._in_units(self.steps[[0, -1]]).tolist()
        reach = (self.length - (high - low)) / 2 if self.cyclic else _MARGIN * (high - low)
        return Splines.even(low - reach, high + reach, k, self.cyclic)

    def _in_units(self, steps: Array) -> Array:
        return self.origin + self.length * steps / _STEPS

    @property
    def _closed(self) -> Array:
        """The steps, followed in a cycle by the first one again, a period later."""
        return np.append(self.steps, self.steps[0] + _STEPS) if self.cyclic else self.steps

    def _suit_even_knots(self, k: int) -> bool:
        # With about one value for each function, B-splines on even knots swing near their ends.
        fewest = k + 1 if self.cyclic else 2 * k
        if len(self.steps) < fewest:
            return False
        steps = self._closed
        length = np.ptp(steps)
        if np.diff(steps).max() > _WIDEST_GAP * length:
            return False
        in_next_tenth = steps.searchsorted(steps + length / 10) - np.arange(len(steps))
        return bool(in_next_tenth.max() <= _MOST_IN_A_TENTH * len(steps))

    def knots(self, most: int) -> Array:
        """Return up to `most` uneven knots. A cycle has one more, a period after the first."""
        count = min(most, len(self.steps))
        if count < 2:
            return np.array([self.origin])
        count += self.cyclic
        steps = self._closed
        gaps = np.diff(steps)
        shares = 1 / len(gaps) + gaps / gaps.sum()
        # A gap has no data to fit, so it never gets more than one of the intervals between knots.
        intervals = _capped_at_one(shares, total=count - 1)
        knots = np.interp(np.arange(count), np.append(0, intervals.cumsum()), steps)
        knots[-1] = steps[-1]
        return self._in_units(knots)


def _sampled(steps: Array) -> Array:
    """Return the distinct values, or if they are many, those of least hash and those at edges."""
    steps = np.unique(steps)
    if len(steps) <= _MOST_VALUES:
        return steps
    by_hash = np.argpartition(pd.util.hash_array(steps), _MOST_VALUES)[:_MOST_VALUES]
    firsts = np.unique(steps // (_STEPS // _PARTS), return_index=True)[1]
    lasts = firsts - 1  # of the part before, and for the first part, of all
    return np.unique(steps[np.concatenate([by_hash, firsts, lasts])])


def _capped_at_one(shares: Array, total: int) -> Array:
    """Return min(1, c · shares), with the c at which these add up to `total`."""
    descending = np.sort(shares)[::-1]
    remaining = descending[::-1].cumsum()[::-1]
    # If the j largest are capped, the others share out total - j. Any wrong j gives a smaller c.
    factor = np.max((total - np.arange(total)) / remaining[:total])
    return np.minimum(1, factor * shares)
