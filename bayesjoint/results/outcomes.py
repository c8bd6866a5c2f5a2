"""Whether two models give their likelihoods to the same outcomes, so that they can be ranked."""

import contextlib
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.censoring import Limits
from bayesjoint.errors import listing
from bayesjoint.families.supports import Support
from bayesjoint.spec import Spec

#: The relative difference that rounding may leave between responses whose transforms were undone.
_UNDONE_TOLERANCE = 1e-9


class CommonScale(NamedTuple):
    """The scale on which several models' log-densities are compared.

    Attributes
    ----------
    log_jacobians : dict
        What to add to each model's log-density in each row.
    is_original : bool
        Whether that undoes their transforms. If not, they had the same response already.
    """

    log_jacobians: dict[str, Array]
    is_original: bool


class _Outcomes(NamedTuple):
    """The fitted rows as a model sees them.

    Attributes
    ----------
    has_mass : ndarray
        Marks the rows whose likelihood is a probability, and not a density.
    ends, is_open : ndarray
        The two ends of each censored row, as (2, rows), and which of those no value lies beyond.
    """

    y: Array
    has_mass: Array
    censored: Array
    ends: Array
    is_open: Array
    log_jacobian: Array
    support: Support

    @classmethod
    def of(cls, spec: Spec) -> Self:
        """Read them on the scale that the model was fitted on."""
        table, _ = spec.training()
        outcome = spec.outcome(table)
        limits = outcome if isinstance(outcome, Limits) else Limits(outcome, outcome, outcome)
        support = spec.distribution.support
        return cls(
            y=limits.y,
            has_mass=support.has_mass(limits.y) | limits.censored,
            censored=limits.censored,
            ends=np.array([limits.low, limits.high]),
            is_open=np.isinf(support.opened(limits.low, limits.high)),
            log_jacobian=np.zeros(len(limits.y)),
            support=support,
        )

    def original(self, spec: Spec) -> Self:
        """Return the same on the scale of the response's column."""
        transform = spec.transform
        ends = transform.inverse(self.ends)
        is_open = self.is_open
        if transform.decreases:
            ends = np.flip(ends, axis=0)
            is_open = np.flip(is_open, axis=0)
        return self._replace(
            y=transform.inverse(self.y),
            ends=ends,
            is_open=is_open,
            log_jacobian=np.where(self.has_mass, 0.0, transform.log_jacobian(self.y)),
        )

    def matches(self, other: Self, tolerance: float) -> bool:
        """Tell whether every row is the same event in both, within a relative tolerance."""
        if self.y.shape != other.y.shape:
            return False
        atol = tolerance * np.median(np.abs(self.y))
        same_value = np.isclose(self.y, other.y, tolerance, atol)
        same_ends = np.isclose(self.ends, other.ends, tolerance, atol)
        same_ends |= self.is_open & other.is_open

        both_censored = self.censored & other.censored
        # One model's censored row may be the other's count or zero, as y ≤ 0 is in a Tobit model.
        for with_interval, with_point in ((self, other), (other, self)):
            is_mixed = with_interval.censored & with_point.has_mass & ~both_censored
            same_value = np.where(is_mixed, with_interval.holds_only(with_point), same_value)
        return bool(np.where(both_censored, same_ends.all(axis=0), same_value).all())

    def holds_only(self, other: Self) -> Array:
        """Mark the intervals that hold the other's count or zero, and none of its other values."""
        low, high = self.ends
        low_is_open, _ = self.is_open
        y = other.y
        holds_y = (low_is_open | (low < y)) & (y <= high)
        holds_none_above = other.support.precedes_next(high, y)
        holds_none_below = (y == 0) | (low >= y - 1)
        return holds_y & holds_none_above & holds_none_below


def common_scale(specs: Mapping[str, Spec]) -> CommonScale:
    """Return what puts each model's rows on one scale. Models that have none are refused."""
    first, *others = specs
    for name in others:
        _check_same_weights(listing([first, name]), specs[first], specs[name])

    outcomes = {name: _Outcomes.of(spec) for name, spec in specs.items()}
    is_original = False
    if not all(outcomes[first].matches(each, tolerance=0.0) for each in outcomes.values()):
        # If a transform cannot be undone, the checks below say how the responses differ.
        with contextlib.suppress(ValueError):
            outcomes = {name: each.original(specs[name]) for name, each in outcomes.items()}
            is_original = True

    tolerance = _UNDONE_TOLERANCE if is_original else 0.0
    for name in others:
        _check_same_outcomes(first, name, specs, outcomes, tolerance)
    return CommonScale({name: each.log_jacobian for name, each in outcomes.items()}, is_original)


def _check_same_weights(both: str, first: Spec, second: Spec) -> None:
    """Refuse two models, which `both` names, unless their rows agree in number and weight."""
    _, first_weights = first.training()
    _, second_weights = second.training()
    if len(first_weights) != len(second_weights):
        raise ValueError(
            f"{both} were fitted to different rows ({len(first_weights)} and "
            f"{len(second_weights)}). Drop the incomplete rows first, and fit both to the rest."
        )
    if not np.array_equal(first_weights, second_weights):
        raise ValueError(f"{both} have different case weights.")


def _check_same_outcomes(
    first: str,
    second: str,
    specs: Mapping[str, Spec],
    outcomes: Mapping[str, _Outcomes],
    tolerance: float,
) -> None:
    """Refuse two of the models unless they give their likelihoods to the same events."""
    both = listing([first, second])
    ours = outcomes[first]
    theirs = outcomes[second]
    table, _ = specs[first].training()

    if ours.y.shape == theirs.y.shape:
        is_unlike = ours.has_mass != theirs.has_mass
        if is_unlike.any():
            raise ValueError(
                f"Of {both}, one gives a probability and the other a density in "
                f"{table.where(is_unlike)}, and those cannot be ranked. Counts, extra "
                "zeros and censored rows have probabilities."
            )
    if not ours.matches(theirs, tolerance):
        raise ValueError(
            f"{both} have different responses or rows ({listing(specs[first].response.labels)} and "
            f"{listing(specs[second].response.labels)}), so their densities are not comparable."
        )
    lacks_slope = ~np.isfinite(ours.log_jacobian + theirs.log_jacobian)
    if lacks_slope.any():
        raise ValueError(
            f"{both} cannot be put on one scale: a transform has no finite slope in "
            f"{table.where(lacks_slope)}."
        )
