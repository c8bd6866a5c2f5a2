"""What `predict` can be asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy

from bayesjoint.arrays import Array
from bayesjoint.data.formula import Formula
from bayesjoint.data.table import Table
from bayesjoint.errors import check_choice
from bayesjoint.families.parameters import NU
from bayesjoint.families.supports import REAL
from bayesjoint.objectives.predictive import Predictive
from bayesjoint.objectives.predictor import Needs
from bayesjoint.spec import Spec
from bayesjoint.terms.design import Design
from bayesjoint.terms.transforms import Transform

_MOMENTS, _TAILS = ("mean", "sd"), ("cdf", "exceedance")
_TINY = 1e-300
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
    def reader(self) -> Spec:
        """The model with only the `given` responses, which reads the rows."""
        if self.given is None:
            return self.spec
        response = self.spec.response
        terms = tuple(t for t, on in zip(response.formula.terms, self.given, strict=True) if on)
        codings = {factor: response.codings[factor] for (factor,) in terms}
        return replace(self.spec, response=Design(Formula(terms), codings))

    def _seen(self, predictive: Any, rows: Table | None) -> Predictive:
        if self.given is None:
            return predictive
        y = np.zeros((1, self.given.sum())) if rows is None else self.reader.response.matrix(rows).T
        return predictive.given(self.given, y)

    def each(self, predictive: Predictive, rows: Table | None) -> Array:
        """Return it under each draw. A count's quantile is smooth, so that it has a slope."""
        return self._undone(self._each(self._seen(predictive, rows), rows, True))

    def _each(self, predictive: Predictive, rows: Table | None, smooth: bool = False) -> Array:
        """Leave quantiles as those of the response that was fitted."""
        if self.kind in self.spec.designs:
            return predictive.part(self.kind)
        with np.errstate(invalid="ignore"):
            if self.kind in _MOMENTS:
                moments = predictive.moments(self.transform.inverse if self.transform else None)
                return moments[_MOMENTS.index(self.kind)]
            if self.at is None:
                own = np.zeros(1) if rows is None else rows.columns[THRESHOLD]
                return self._probability(predictive, own[:, None] if self.responses else own)
            at = np.ravel(self.at)
            if self.kind in _TAILS:
                found = [self._probability(predictive, np.array([y])) for y in at]
            else:
                steps = smooth and predictive.family.support.discrete
                quantile = predictive.smooth_quantile if steps else predictive.quantile
                found = [quantile(float(q)) for q in (1 - at if self._decreases else at)]
        return np.stack(found, axis=-1) if self.at.ndim else found[0]

    def _probability(self, predictive: Predictive, y: Array) -> Array:
        upper = (self.kind == "exceedance") != self._decreases
        return np.exp(
            predictive.tails(self.transform.forward(y) if self.transform else y)[int(upper)]
        )

    @property
    def _decreases(self) -> bool:
        return self.transform is not None and self.transform.decreases

    def _undone(self, values: Array) -> Array:
        if self.transform and self.kind == "quantile":
            return self.transform.inverse(values)
        return values

    def pooled(self, predictive: Predictive, rows: Table | None) -> Array:
        """Return it for the mixture over the draws."""
        predictive = self._seen(predictive, rows)
        predictive = predictive.pooled() if self.kind in ("sd", "quantile") else predictive
        return self._undone(self._each(predictive, rows).mean(axis=0))

    def ends(
        self, reduce: Callable[[Array], Array], predictive: Predictive, rows: Table | None
    ) -> Array:
        """Return its interval, along a last axis, which `reduce` makes from each draw's value."""
        support = self.spec.distribution.support
        values = self._each(self._seen(predictive, rows), rows, True)
        if self.kind in _TAILS:  # on the log-odds, from both tails so that none is rounded to 1
            other = replace(self, kind=_TAILS[self.kind == "cdf"]).each(predictive, rows)
            found = reduce(np.log(values.clip(_TINY)) - np.log(other.clip(_TINY)))
            found = scipy.special.expit(found)
            return np.where(found < 2 * _TINY, 0.0, found)
        with np.errstate(invalid="ignore"):
            found = reduce(values)
        if self.kind == "quantile" or (self.kind == "mean" and not self.transform):
            steps = support.discrete and self.kind == "quantile"
            found = (np.ceil(found) if steps else found).clip(support.low, support.high) + 0.0
        return self._undone(
            found[..., ::-1] if self._decreases and self.kind == "quantile" else found
        )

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


def _known(spec: Spec, given: str | Sequence[str]) -> Array | None:
    if not (names := [given] if isinstance(given, str) else list(given)):
        return None
    spec.require("given")
    for name in names:
        check_choice("given", name, spec.response.labels)
    if (known := np.isin(spec.response.labels, names)).all():
        raise ValueError("given names every response, so none is left to predict.")
    return known
