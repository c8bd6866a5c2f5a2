"""What `predict` can be asked for."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from bayesjoint.arrays import Array
from bayesjoint.data.formula import Formula
from bayesjoint.data.table import Table
from bayesjoint.design.design import Design
from bayesjoint.design.transforms import Transform
from bayesjoint.errors import check_choice, warn
from bayesjoint.families import FAMILIES
from bayesjoint.families.parameters import NU
from bayesjoint.families.supports import REAL
from bayesjoint.inference.intervals import Reduce
from bayesjoint.kinds import KERNEL
from bayesjoint.predict.predictive import Predictive
from bayesjoint.predict.predictor import Needs
from bayesjoint.spec import Spec

_MOMENTS = ("mean", "sd")
_TAILS = ("cdf", "exceedance")
#: A tail or a quantile passes through about this many times the arrays that a mean does.
_SEARCH_CELLS = 4
#: The column of a table that holds each row's own threshold. No user's column has this name.
THRESHOLD = "\0y"


class _Conditionable(Protocol):
    """The joint distribution of several responses."""

    def given(self, known: Array, y: Array, /) -> Predictive:
        """Return the distribution of the others, when the `known` responses are y."""


@dataclass(frozen=True)
class Quantity:
    """A moment, some quantiles or probabilities, or a part.

    Attributes
    ----------
    kind : str
        As for ``predict``.
    at : ndarray or None
        The quantiles' q or the probabilities' y, unless each row has its own `THRESHOLD`.
    transform : Transform or None
        The response's transform, if the quantity is wanted in the units of its column.
    given : ndarray or None
        Marks the responses that are known.
    """

    spec: Spec
    kind: str
    at: Array | None
    transform: Transform | None
    given: Array | None = None

    @classmethod
    def of(
        cls,
        spec: Spec,
        kind: str,
        q: ArrayLike | None,
        y: ArrayLike | None,
        original: bool,
        given: str | Sequence[str] = (),
    ) -> Self:
        """Check the arguments of `predict`."""
        check_choice("kind", kind, [*_MOMENTS, "quantile", *_TAILS, *spec.designs])
        at = _checked_points(kind, q, y)
        if (original or len(given)) and kind in spec.designs:
            what = "original=True" if original else "given"
            raise ValueError(f"{what} has no meaning for the {kind}'s linear predictor.")
        transform = spec.transform if original else None
        if transform and not transform.steps:  # the response is its column already
            transform = None
        return cls(spec, kind, at, transform, _given_responses(spec, given))

    def with_row_thresholds(self) -> Self:
        """Return the same probability, with y read from each row's column `THRESHOLD`."""
        return replace(self, at=None)

    @property
    def is_part(self) -> bool:
        """Whether it is a part's linear predictor, or for the gate the mixing weights."""
        return self.kind in self.spec.designs

    @property
    def needs(self) -> Needs:
        """The costliest thing that it asks of the family, which limits the number of draws."""
        if self.is_part:
            return None
        if self.given is not None and "skew" in self.spec.family.parameters:
            return "integrals"
        if self.kind in _MOMENTS:
            return "integrals" if self.transform else "moments"
        return "quantiles" if self.kind == "quantile" else "tails"

    @property
    def responses(self) -> list[str]:
        """The responses that it is of, if the model has several."""
        labels = self.spec.response.labels
        if len(labels) == 1:
            return []
        if self.given is None:
            return list(labels)
        return [label for label, is_given in zip(labels, self.given, strict=True) if not is_given]

    @property
    def is_probability(self) -> bool:
        """Whether it is one of the response's tails."""
        return self.kind in _TAILS

    @property
    def is_upper_tail(self) -> bool:
        """Whether it is the upper tail of the response that was fitted."""
        return (self.kind == "exceedance") != self._decreases

    @property
    def is_sharp(self) -> bool:
        """Whether it changes as the location moves by as little as the distribution's spread."""
        has_steps = self.kind == "quantile" and self.spec.distribution.support.has_steps
        return self.is_probability or has_steps

    @property
    def linear_part(self) -> str | None:
        """The part whose linear predictor it is, up to a constant and where it exists."""
        if self.is_part:
            return None if self.kind == "gate" else self.kind
        if self.kind != "mean" or self.transform is not None or self.given is not None:
            return None
        family = self.spec.family
        symmetric = any(family.has_density_of(FAMILIES[name]) for name in ("normal", "student_t"))
        # With a formula for ν, the mean may exist in some rows and not in others.
        if symmetric and self.spec.components == 1 and "nu" not in self.spec.designs:
            return "location"
        return None

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value that it can have."""
        if self.is_probability or self.kind == "gate":
            return 0.0, 1.0
        if self.is_part:
            return -np.inf, np.inf
        support = self.spec.distribution.support
        ends = np.array([support.low, support.high])
        low, high = self.transform.range_of(ends) if self.transform else ends
        if self.kind == "sd":
            return 0.0, (high - low) / 2  # reached with half the mass at each end
        return low, high

    @property
    def parts(self) -> list[str]:
        """The parts that it depends on."""
        if self.is_part:
            return [self.kind]
        plain_mean = self.kind == "mean" and self.transform is None
        ignored = self.spec.family.ignored_by_mean if plain_mean else ()
        return [part for part in self.spec.designs if part not in ignored]

    @property
    def cells(self) -> int:
        """How many numbers it takes to work out, for each one that the distribution holds."""
        return 1 if self.at is None else self.at.size + _SEARCH_CELLS

    @property
    def reader(self) -> Spec:
        """The model with only its `parts` and the `given` responses, which reads the rows."""
        if self.given is None and len(self.parts) == len(self.spec.designs):
            return self.spec
        designs = {part: self.spec.designs[part] for part in self.parts}
        if self.given is None:
            return replace(self.spec, designs=designs)
        response = self.spec.response
        marked = zip(response.formula.terms, self.given, strict=True)
        terms = tuple(term for term, is_given in marked if is_given)
        codings = {factor: response.codings[factor] for (factor,) in terms}
        return replace(self.spec, designs=designs, response=Design(Formula(terms), codings))

    def conditioned(self, predictive: Predictive, rows: Table | None) -> Predictive:
        """Return the distribution of the responses that are not `given`.

        Here and below, `rows` is None for the one made-up row that shows an answer's shape.
        """
        if self.given is None:
            return predictive
        y = np.zeros((1, self.given.sum())) if rows is None else self.reader.response.matrix(rows).T
        return cast(_Conditionable, predictive).given(self.given, y)

    def points(self, rows: Table | None) -> list[Array]:
        """Return each q or y, as it applies to the response that was fitted."""
        if self.kind == "quantile":
            assert self.at is not None
            return list(np.ravel(1 - self.at if self._decreases else self.at))
        if self.at is None:
            by_row = np.zeros(1) if rows is None else rows.columns[THRESHOLD]
            thresholds = [by_row[:, None] if self.responses else by_row]
        else:
            thresholds = list(np.reshape(self.at, (-1, 1)))
        return [self.transform.forward(y) for y in thresholds] if self.transform else thresholds

    def joined(self, values: list[Array]) -> Array:
        """Join its values at the `points`, along a last axis if a list was asked for."""
        is_list = self.at is not None and np.ndim(self.at) > 0
        return np.stack(values, axis=-1) if is_list else values[0]

    def undone(self, values: Array) -> Array:
        """Take quantiles of the response that was fitted to the units that were asked for."""
        if self.transform and self.kind == "quantile":
            return self.transform.inverse(values)
        return values

    @property
    def _decreases(self) -> bool:
        """Whether undoing the transform reverses the order, as for ``1/y``, and swaps the tails."""
        return self.transform is not None and self.transform.decreases

    def each(self, predictive: Predictive, rows: Table | None) -> Array:
        """Return it under each draw. A count's quantile is smooth, so that it has a slope."""
        return self.undone(self._by_draw(self.conditioned(predictive, rows), rows, smooth=True))

    def _by_draw(self, predictive: Predictive, rows: Table | None, smooth: bool = False) -> Array:
        """Return it under each draw, but leave quantiles on the scale that was fitted."""
        if self.is_part:
            return predictive.part(self.kind)
        with np.errstate(invalid="ignore"):
            if self.kind in _MOMENTS:
                mean, sd = predictive.moments(self.transform.inverse if self.transform else None)
                return mean if self.kind == "mean" else sd
            if self.is_probability:
                return self.joined([self._tail(predictive, y) for y in self.points(rows)])
            quantile = predictive.smooth_quantile if smooth else predictive.quantile
            return self.joined([quantile(float(q)) for q in self.points(rows)])

    def _tail(self, predictive: Predictive, y: Array) -> Array:
        """Return the probability of the tail that was asked for."""
        log_lower, log_upper = predictive.tails(y)
        return np.exp(log_upper if self.is_upper_tail else log_lower)

    def pooled(self, predictive: Predictive, rows: Table | None) -> Array:
        """Return it for the mixture over the draws."""
        predictive = self.conditioned(predictive, rows)
        # A mixture's mean and probabilities are the means of the draws' own. These two are not.
        if self.kind in ("sd", "quantile"):
            predictive = predictive.pooled()
        return self.undone(self._by_draw(predictive, rows).mean(axis=0))

    def ends(self, reduce: Reduce, predictive: Predictive, rows: Table | None) -> Array:
        """Return its interval, along a last axis, which `reduce` makes from each draw's value."""
        values = self._by_draw(self.conditioned(predictive, rows), rows, smooth=True)
        with np.errstate(invalid="ignore"):
            ends = reduce(values)
        if self.kind != "quantile":
            return ends
        # A count's quantile is the ceiling of its smooth one.
        ends = self.spec.distribution.support.round_up(ends)
        if self._decreases:
            ends = np.flip(ends, axis=-1)
        return self.undone(ends)

    @property
    def axes(self) -> dict[str, Sequence[Hashable]]:
        """The labels along its axes after that of the rows."""
        axes: dict[str, Sequence[Hashable]] = {}
        if self.responses:
            axes["response"] = self.responses
        if self.is_part and self.spec.components > 1:
            axes["component"] = list(range(self.spec.components))
        if self.at is not None and self.at.ndim:
            axes["q" if self.kind == "quantile" else "y"] = self.at.tolist()
        return axes

    def columns(self, values: Array) -> dict[str, Array]:
        """Split it into named columns, such as ``q0.05``, ``mean_y2`` or ``location_0``."""
        stem = "q" if self.kind == "quantile" else self.kind
        names = [stem] if self.at is None else [f"{stem}{at:.15g}" for at in np.ravel(self.at)]
        suffixes = self.responses or self.axes.get("component")
        if suffixes:
            names = [f"{name}_{suffix}" for suffix in suffixes for name in names]
        return dict(zip(names, values.reshape(len(values), len(names)).T, strict=True))

    def warn_of_missing_moment(self, values: Array) -> None:
        """Warn if it is a moment that does not exist in some of the rows."""
        if self.kind not in _MOMENTS or np.isfinite(values).all():
            return
        family = self.spec.family
        if self.transform:
            where = "in the original units, where the tails are too heavy"
        elif family.support == REAL and NU in family.parts:
            order = 1 if self.kind == "mean" else 2  # Student's t has the moments of order under ν
            where = f"where nu is {order} or less"
        else:
            where = "in some rows, whose tails are too heavy"
        advice = "Use kind='quantile', with q=0.5 for the median."
        warn(f"The {self.kind} does not exist {where}. {advice}")

    def warn_of_zero_width(self, lower: Array, upper: Array, rows: Table) -> None:
        """Warn of intervals in these rows that have no width, yet are not exact."""
        if not len(rows):
            return
        no_width = lower == upper
        family = self.spec.family
        if self.kind == "sd" and self.spec.kind == KERNEL and not self.transform:
            if no_width.all():
                warn(
                    "The interval of the sd has no width, since a kernel fit takes its error "
                    "density as known."
                )
        elif self.is_probability and family.has_moving_end:
            y_is_finite = self.joined([np.isfinite(y) for y in self.points(rows)])
            is_certain = no_width & y_is_finite & ((upper == 0) | (lower == 1))
            if is_certain.any():
                where = rows.where(is_certain.reshape(len(rows), -1).any(axis=1))
                warn(
                    f"In {where}, y is at or beyond the end of the fitted support under all "
                    "plausible parameters, so the interval has no width. That certainty comes "
                    f"from the form of the {family.name} family, not from the data."
                )


def _checked_points(kind: str, q: ArrayLike | None, y: ArrayLike | None) -> Array | None:
    """Return the q of a quantile or the y of a probability. Another kind must have neither."""
    if (q is not None) != (kind == "quantile"):
        raise ValueError("kind='quantile' needs q, and q has no meaning for another kind.")
    if (y is not None) != (kind in _TAILS):
        raise ValueError("The kinds 'cdf' and 'exceedance' need y, and no other kind takes it.")
    if q is None and y is None:
        return None
    points = np.asarray(y if q is None else q, float)
    if points.ndim > 1 or not points.size:
        argument = "y" if q is None else "q"
        raise ValueError(f"{argument} must be a number or a list of numbers.")
    if q is not None and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
        raise ValueError(f"q must lie between 0 and 1, not {q!r}.")
    return points


def _given_responses(spec: Spec, given: str | Sequence[str]) -> Array | None:
    """Mark the responses that are named, or return None if none is."""
    names = [given] if isinstance(given, str) else list(given)
    if not names:
        return None
    spec.require("given")
    for name in names:
        check_choice("given", name, spec.response.labels)
    is_given = np.isin(spec.response.labels, names)
    if is_given.all():
        raise ValueError("given names every response, so none is left to predict.")
    return is_given
