"""What `predict` can be asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.errors import check_choice
from bayesjoint.families.parameters import NU
from bayesjoint.families.supports import REAL
from bayesjoint.objectives.predictive import Predictive
from bayesjoint.objectives.predictor import Needs
from bayesjoint.spec import Spec
from bayesjoint.terms.transforms import Transform

_MOMENTS = ("mean", "sd")


@dataclass(frozen=True)
class Quantity:
    """A mean, an sd, some quantiles or a part, with any `transform` of the response undone."""

    spec: Spec
    kind: str
    q: Any
    transform: Transform | None

    @classmethod
    def of(cls, spec: Spec, kind: str, q: Any, original: bool) -> Self:
        """Check the arguments of `predict`."""
        check_choice("kind", kind, [*_MOMENTS, "quantile", *spec.designs])
        if (q is None) == (kind == "quantile"):
            raise ValueError("kind='quantile' needs q, and q has no meaning for another kind.")
        if q is not None and not (
            np.size(q) and np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1))
        ):
            raise ValueError(f"q must lie between 0 and 1, not {q!r}.")
        if original and kind in spec.designs:
            raise ValueError(f"original=True has no meaning for the {kind}'s linear predictor.")
        transform = spec.transform if original else None
        return cls(spec, kind, q, transform if transform and transform.steps else None)

    @property
    def needs(self) -> Needs:
        """What it costs."""
        if self.kind in _MOMENTS:
            return "integrals" if self.transform else "moments"
        return "quantiles" if self.kind == "quantile" else None

    def _each(self, predictive: Predictive, smooth: bool = False) -> Array:
        """Return it under each draw. Quantiles are still those of the response as it was fitted."""
        if self.kind in self.spec.designs:
            return predictive.part(self.kind)
        with np.errstate(invalid="ignore"):
            if self.kind in _MOMENTS:
                moments = predictive.moments(self.transform.inverse if self.transform else None)
                return moments[_MOMENTS.index(self.kind)]
            quantile = predictive.smooth_quantile if smooth else predictive.quantile
            q = 1 - np.ravel(self.q) if self._reverses else np.ravel(self.q)
            values = np.stack([quantile(float(p)) for p in q], axis=-1)
        return values if np.ndim(self.q) else values[..., 0]

    @property
    def _reverses(self) -> bool:
        return self.kind == "quantile" and self.transform is not None and self.transform.decreases

    def _undone(self, values: Array) -> Array:
        return self.transform.inverse(values) if self.transform and self.q is not None else values

    def pooled(self, predictive: Predictive) -> Array:
        """Return it for the mixture over the draws."""
        linear = self.kind == "mean" or self.kind in self.spec.designs
        return self._undone(self._each(predictive if linear else predictive.pooled()).mean(axis=0))

    def ends(self, predictive: Predictive, reduce: Callable[[Array], Array]) -> Array:
        """Return its interval, along a last axis, which `reduce` makes from each draw's value."""
        support = self.spec.distribution.support
        steps = support.discrete and self.kind == "quantile"
        with np.errstate(invalid="ignore"):
            found = reduce(self._each(predictive, steps))
        if self.kind == "quantile" or (self.kind == "mean" and not self.transform):
            found = (np.ceil(found) if steps else found).clip(support.low, support.high) + 0.0
        return self._undone(found[..., ::-1] if self._reverses else found)

    def columns(self, values: Array) -> dict[str, Array]:
        """Split it into named columns, such as ``q0.05``, ``mean_y2`` or ``location_0``."""
        spec, responses = self.spec, self.spec.response.labels
        each = responses if len(responses) > 1 else []
        if self.kind in spec.designs and spec.components > 1:
            each = [*map(str, range(spec.components))]
        stems = [self.kind] if self.q is None else [f"q{q:.15g}" for q in np.ravel(self.q)]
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
