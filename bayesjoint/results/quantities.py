"""What `predict` can be asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.formula import Formula
from bayesjoint.data.table import Table
from bayesjoint.design.design import Design
from bayesjoint.design.transforms import Transform
from bayesjoint.errors import check_choice
from bayesjoint.families import FAMILIES
from bayesjoint.families.parameters import NU
from bayesjoint.families.supports import REAL
from bayesjoint.kinds import KERNEL
from bayesjoint.predict.predictive import Predictive
from bayesjoint.predict.predictor import Needs
from bayesjoint.spec import Spec

_MOMENTS, _TAILS = ("mean", "sd"), ("cdf", "exceedance")
#: A tail or a quantile passes through about this many times the arrays that a mean does.
_SEARCH_CELLS = 4
#: The column of a table that holds each row's own threshold. No user's column has this name.
THRESHOLD = "\0y"


@dataclass(frozen=True)
class Quantity:
    """A moment, some quantiles or probabilities, or a part.

    Attributes
    ----------
    at : ndarray or None
        The quantiles' q or the probabilities' y, unless each row has its own `THRESHOLD`.
    transform : Transform or None
        What is to be undone.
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
        cls, spec: Spec, kind: str, q: Any, y: Any, original: bool, given: str | Sequence[str] = ()
    ) -> Self:
        """Check the arguments of `predict`."""
        check_choice("kind", kind, [*_MOMENTS, "quantile", *_TAILS, *spec.designs])
        if (q is None) == (kind == "quantile"):
            raise ValueError("kind='quantile' needs q, and q has no meaning for another kind.")
        if (y is None) == (kind in _TAILS):
            raise ValueError("The kinds 'cdf' and 'exceedance' need y, and no other kind takes it.")
        at = None if q is None and y is None else np.asarray(y if q is None else q, float)
        if at is not None and (at.ndim > 1 or not at.size):
            raise ValueError(f"{'y' if q is None else 'q'} must be a number or a list of numbers.")
        if q is not None and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise ValueError(f"q must lie between 0 and 1, not {q!r}.")
        if (original or len(given)) and kind in spec.designs:
            what = "original=True" if original else "given"
            raise ValueError(f"{what} has no meaning for the {kind}'s linear predictor.")
        transform = spec.transform if original else None
        transform = transform if transform and transform.steps else None
        return cls(spec, kind, at, transform, _known(spec, given))

    @property
    def needs(self) -> Needs:
        """What it costs."""
        if self.kind in self.spec.designs:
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
        given = np.zeros(len(labels), bool) if self.given is None else self.given
        return np.array(labels)[~given].tolist() if len(labels) > 1 else []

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
        has_steps = self.kind == "quantile" and self.spec.distribution.support.discrete
        return self.is_probability or has_steps

    @property
    def linear_part(self) -> str | None:
        """The part whose linear predictor it is, up to a constant and where it exists."""
        if self.kind in self.spec.designs:
            return None if self.kind == "gate" else self.kind
        family = self.spec.family
        symmetric = any(family.has_density_of(FAMILIES[name]) for name in ("normal", "student_t"))
        plain = self.spec.components == 1 and self.transform is None and self.given is None
        constant_nu = "nu" not in self.spec.designs
        return "location" if self.kind == "mean" and symmetric and plain and constant_nu else None

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value that it can have."""
        if self.is_probability or self.kind == "gate":
            return 0.0, 1.0
        if self.kind in self.spec.designs:
            return -np.inf, np.inf
        support = self.spec.distribution.support
        ends = np.array([support.low, support.high])
        low, high = self.transform.range_of(ends) if self.transform else ends
        return (0.0, (high - low) / 2) if self.kind == "sd" else (low, high)

    @property
    def parts(self) -> list[str]:
        """The parts that it depends on."""
        if self.kind in self.spec.designs:
            return [self.kind]
        plain_mean = self.kind == "mean" and self.transform is None
        ignored = self.spec.family.ignored_by_mean if plain_mean else ()
        return [part for part in self.spec.designs if part not in ignored]

    @property
    def cells(self) -> int:
        """How many numbers it takes to work out, for each one that the distribution holds."""
        return (1 if self.at is None else self.at.size) + _SEARCH_CELLS * (self.at is not None)

    @property
    def reader(self) -> Spec:
        """The model with only its `parts` and the `given` responses, which reads the rows."""
        if self.given is None and len(self.parts) == len(self.spec.designs):
            return self.spec
        designs = {part: self.spec.designs[part] for part in self.parts}
        if self.given is None:
            return replace(self.spec, designs=designs)
        response = self.spec.response
        terms = tuple(t for t, on in zip(response.formula.terms, self.given, strict=True) if on)
        codings = {factor: response.codings[factor] for (factor,) in terms}
        return replace(self.spec, designs=designs, response=Design(Formula(terms), codings))

    def conditioned(self, predictive: Any, rows: Table | None) -> Predictive:
        """Return the distribution of the responses that are not `given`."""
        if self.given is None:
            return predictive
        y = np.zeros((1, self.given.sum())) if rows is None else self.reader.response.matrix(rows).T
        return predictive.given(self.given, y)

    def points(self, rows: Table | None) -> list[Array]:
        """Return each q or y, as it applies to the response that was fitted."""
        if self.kind == "quantile":
            assert self.at is not None
            return list(np.ravel(1 - self.at if self._decreases else self.at))
        if self.at is None:
            own = np.zeros(1) if rows is None else rows.columns[THRESHOLD]
            thresholds = [own[:, None] if self.responses else own]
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
        return self.transform is not None and self.transform.decreases

    def each(self, predictive: Predictive, rows: Table | None) -> Array:
        """Return it under each draw. A count's quantile is smooth, so that it has a slope."""
        return self.undone(self._each(self.conditioned(predictive, rows), rows, smooth=True))

    def _each(self, predictive: Predictive, rows: Table | None, smooth: bool = False) -> Array:
        """Leave quantiles as those of the response that was fitted."""
        if self.kind in self.spec.designs:
            return predictive.part(self.kind)
        with np.errstate(invalid="ignore"):
            if self.kind in _MOMENTS:
                moments = predictive.moments(self.transform.inverse if self.transform else None)
                return moments[_MOMENTS.index(self.kind)]
            if self.is_probability:
                side = int(self.is_upper_tail)
                return self.joined([np.exp(predictive.tails(y)[side]) for y in self.points(rows)])
            has_steps = smooth and predictive.family.support.discrete
            quantile = predictive.smooth_quantile if has_steps else predictive.quantile
            return self.joined([quantile(float(q)) for q in self.points(rows)])

    def pooled(self, predictive: Predictive, rows: Table | None) -> Array:
        """Return it for the mixture over the draws."""
        predictive = self.conditioned(predictive, rows)
        predictive = predictive.pooled() if self.kind in ("sd", "quantile") else predictive
        return self.undone(self._each(predictive, rows).mean(axis=0))

    def ends(
        self, reduce: Callable[[Array], Array], predictive: Predictive, rows: Table | None
    ) -> Array:
        """Return its interval, along a last axis, which `reduce` makes from each draw's value."""
        support = self.spec.distribution.support
        values = self._each(self.conditioned(predictive, rows), rows, smooth=True)
        with np.errstate(invalid="ignore"):
            found = reduce(values)
        if self.kind != "quantile":
            return found
        if support.discrete:
            found = np.ceil(found).clip(0) + 0.0
        return self.undone(found[..., ::-1] if self._decreases else found)

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The labels along its axes after that of the rows."""
        found: dict[str, list[Any]] = {"response": self.responses} if self.responses else {}
        if self.kind in self.spec.designs and self.spec.components > 1:
            found["component"] = [*range(self.spec.components)]
        if self.at is not None and self.at.ndim:
            found["q" if self.kind == "quantile" else "y"] = self.at.tolist()
        return found

    def columns(self, values: Array) -> dict[str, Array]:
        """Split it into named columns, such as ``q0.05``, ``mean_y2`` or ``location_0``."""
        stem = "q" if self.kind == "quantile" else self.kind
        stems = [stem] if self.at is None else [f"{stem}{at:.15g}" for at in np.ravel(self.at)]
        each = self.responses or self.axes.get("component", [])
        names = [f"{stem}_{own}" for own in each for stem in stems] or stems
        return dict(zip(names, values.reshape(len(values), len(names)).T, strict=True))

    def doubt(self, values: Array) -> str | None:
        """Word the warning about a moment that does not exist in some of these rows."""
        if self.kind not in _MOMENTS or np.isfinite(values).all():
            return None
        family, where = self.spec.family, "in some rows, whose tails are too heavy"
        if self.transform:
            where = "in the original units, where the tails are too heavy"
        elif family.support == REAL and NU in family.parts:
            where = f"where nu is {1 + _MOMENTS.index(self.kind)} or less"
        advice = "Use kind='quantile', with q=0.5 for the median."
        return f"The {self.kind} does not exist {where}. {advice}"

    def doubt_of_interval(self, lower: Array, upper: Array, rows: Table) -> str | None:
        """Word the warning about intervals in these rows that have no width, yet are not exact."""
        no_width = lower == upper
        if self.kind == "sd" and self.spec.kind == KERNEL and not self.transform and len(rows):
            return (
                "The interval of the sd has no width, since a kernel fit takes its error density "
                "as known."
                if no_width.all()
                else None
            )
        family = self.spec.family
        if not (self.is_probability and family.has_moving_end and len(rows)):
            return None
        finite = self.joined([np.isfinite(y) for y in self.points(rows)])
        lost = no_width & finite & ((upper == 0) | (lower == 1))
        if not lost.any():
            return None
        return (
            f"In {rows.where(lost.reshape(len(rows), -1).any(axis=1))}, y is at or beyond the end "
            "of the fitted support under all plausible parameters, so the interval has no width. "
            f"That certainty comes from the form of the {family.name} family, not from the data."
        )


def _known(spec: Spec, given: str | Sequence[str]) -> Array | None:
    if not (names := [given] if isinstance(given, str) else list(given)):
        return None
    spec.require("given")
    for name in names:
        check_choice("given", name, spec.response.labels)
    if (known := np.isin(spec.response.labels, names)).all():
        raise ValueError("given names every response, so none is left to predict.")
    return known
