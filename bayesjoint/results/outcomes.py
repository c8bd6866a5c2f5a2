"""Whether two models give their likelihoods to the same outcomes, so that they can be ranked."""

import contextlib
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.censoring import Limits
from bayesjoint.errors import listing
from bayesjoint.spec import Spec


class _Outcomes(NamedTuple):
    """The fitted rows as a model sees them.

    Attributes
    ----------
    ends, is_open : ndarray
        The two ends of each censored row, and which of those no value lies beyond.
    """

    y: Array
    has_mass: Array
    censored: Array
    ends: Array
    is_open: Array
    log_jacobian: Array
    discrete: bool

    @classmethod
    def of(cls, spec: Spec) -> Self:
        found, support = spec.outcome(spec.training()[0]), spec.distribution.support
        limits = found if isinstance(found, Limits) else Limits(found, found, found)
        censored, ends = limits.censored, np.array([limits.low, limits.high])
        is_open, has_mass = np.isinf(support.opened(*ends)), support.has_mass(limits.y) | censored
        return cls(
            limits.y, has_mass, censored, ends, is_open, np.zeros(len(limits.y)), support.discrete
        )

    def original(self, spec: Spec) -> Self:
        """Return the same on the scale of the response's column."""
        transform = spec.transform
        order = slice(None, None, -1 if transform.decreases else 1)
        return self._replace(
            y=transform.inverse(self.y),
            ends=transform.inverse(self.ends)[order],
            is_open=self.is_open[order],
            log_jacobian=np.where(self.has_mass, 0.0, transform.log_jacobian(self.y)),
        )

    def matches(self, other: Self, tolerance: float) -> bool:
        """Tell whether the values agree, and the ends where both are censored."""
        if self.y.shape != other.y.shape:
            return False
        both, least = self.censored & other.censored, tolerance * np.median(np.abs(self.y))
        values = np.isclose(self.y, other.y, tolerance, least)
        ends = np.isclose(self.ends, other.ends, tolerance, least) | (self.is_open & other.is_open)
        for one, two in ((self, other), (other, self)):
            values = np.where(one.censored & two.has_mass & ~both, one.holds_only(two), values)
        return bool(np.where(both, ends.all(axis=0), values).all())

    def holds_only(self, other: Self) -> Array:
        """Mark the intervals that hold the other's count or zero, and none of its other values."""
        (low, high), y = self.ends, other.y
        above = high < y + 1 if other.discrete else high == y
        return (self.is_open[0] | (low < y)) & (y <= high) & above & ((y == 0) | (low >= y - 1))


def jacobians(specs: Mapping[str, Spec]) -> tuple[dict[str, Array], bool]:
    """Return what puts each model's rows on one scale, and whether that undoes their transforms.

    Models that have no such scale are refused.
    """
    (first, one), *others = specs.items()
    for name, other in others:
        both, (w, v) = listing([first, name]), (spec.training()[1] for spec in (one, other))
        if len(w) != len(v):
            raise ValueError(
                f"{both} were fitted to different rows ({len(w)} and {len(v)}). "
                "Drop the incomplete rows first, and fit both to the rest."
            )
        if not np.array_equal(w, v):
            raise ValueError(f"{both} have different case weights.")
    found, tolerance = {name: _Outcomes.of(spec) for name, spec in specs.items()}, 0.0
    if not all(found[first].matches(own, tolerance) for own in found.values()):
        with contextlib.suppress(ValueError):
            found, tolerance = {k: own.original(specs[k]) for k, own in found.items()}, 1e-9
    for name, other in others:
        both, ours, theirs = listing([first, name]), found[first], found[name]
        if ours.y.shape == theirs.y.shape and (unlike := ours.has_mass != theirs.has_mass).any():
            raise ValueError(
                f"Of {both}, one gives a probability and the other a density in "
                f"{one.training()[0].where(unlike)}, and those cannot be ranked. Counts, extra "
                "zeros and censored rows have probabilities."
            )
        if not ours.matches(theirs, tolerance):
            raise ValueError(
                f"{both} have different responses or rows ({listing(one.response.labels)} and "
                f"{listing(other.response.labels)}), so their densities are not comparable."
            )
        if not np.isfinite(total := ours.log_jacobian + theirs.log_jacobian).all():
            raise ValueError(
                f"{both} cannot be put on one scale: a transform has no finite slope in "
                f"{one.training()[0].where(~np.isfinite(total))}."
            )
    return {name: own.log_jacobian for name, own in found.items()}, tolerance > 0
