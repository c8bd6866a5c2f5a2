"""The REML term, which keeps the other parts from ignoring the location's degrees of freedom.

Integrating the location out adds ½ log|A| to the cost, where A is its penalised information. When
one row's information on the location is multiplied by r, that changes by ½ log(1 - h + h·r), where
h is the row's leverage. The term is the sum of these over the rows, which has the right gradient.
Unlike the tangent of `optimize/leverage.py`, it leaves no reward for fitting a row exactly.

r follows the shapes as well as σ (`information.py`). Otherwise σ would gain from growing, and the
skewness would follow it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.mixed.elimination import Elimination
from bayesjoint.likelihood.mixed.objective import MixedObjective, row_state
from bayesjoint.likelihood.mixture import Mixture
from bayesjoint.likelihood.row_models import Plain
from bayesjoint.optimize.reml.information import LogInformation, log_information

#: The most that a leverage can be. Only rounding takes it to 1.
_MOST_LEVERAGE = 0.999


class _Information(NamedTuple):
    """The log-information on one component's location, as a sum of `terms`.

    `blocks` has the predictor of each term: first that of any scale, and then those of the shapes.
    """

    blocks: list[int]
    terms: list[LogInformation]

    def derivatives(self, point: Point, order: int) -> Array:
        """Return a derivative of each term in its own predictor, as (terms, rows)."""
        predictors = row_state(point).inputs.predictors
        found = np.empty((len(self.terms), predictors.shape[1]))
        for j, (block, term) in enumerate(zip(self.blocks, self.terms, strict=True)):
            found[j] = term(predictors[block], order)
        return found

    def value(self, point: Point) -> Array:
        """Return the sum of the terms in each row."""
        return self.derivatives(point, 0).sum(axis=0)


@dataclass(frozen=True)
class RemlTerm:
    """½ Σ_i s_i log(1 - h_i + h_i r_i), over each component. It is zero at a reference point.

    Attributes
    ----------
    leverages, log_information, log_variances : ndarray
        h, the log-information that r is measured from, and log σ², all at the reference point and
        as (components, rows).
    shares : ndarray
        s: the share of a degree of freedom that each row can give up.
    """

    components: Sequence[_Information]
    leverages: Array
    log_information: Array
    log_variances: Array
    shares: Array

    @classmethod
    def at(
        cls, objective: MixedObjective, point: Point, weights: Array, system: Elimination
    ) -> Self:
        """Take a point for the reference. `system` has factorised the rows' `weights` there."""
        model = objective.model
        plain = model.component if isinstance(model, Mixture) else model
        assert isinstance(plain, Plain)
        inputs = row_state(point).inputs
        each = len(plain.parts)

        components = []
        leverages = []
        for location in range(0, each * objective.spec.components, each):
            terms = log_information(plain, inputs.predictors[location : location + each])
            components.append(_Information([location + k for k in terms], list(terms.values())))
            variances = system.row_covariances(location, location)
            leverages.append(weights[location, location] * variances)

        # A row of less than unit weight cannot give up a whole degree of freedom. Nor does one
        # that is censored, or is a hurdle's zero, gain from being fitted exactly.
        shares = np.minimum(objective.w, 1)
        if not plain.family.support.has_steps:
            shares *= objective.rows.has_density
        return cls(
            components,
            leverages=np.clip(leverages, 0, _MOST_LEVERAGE),
            log_information=np.array([component.value(point) for component in components]),
            log_variances=-np.log(model.location_precision(inputs)),
            shares=shares,
        )

    def _scaled_leverages(self, point: Point) -> Array:
        """Return h·r at a point."""
        if not self.components:
            return self.leverages
        now = np.array([component.value(point) for component in self.components])
        return self.leverages * np.exp(now - self.log_information)

    def value(self, point: Point) -> float:
        """Return the term at a point."""
        ratios = 1 - self.leverages + self._scaled_leverages(point)
        return float((self.shares * np.log(ratios)).sum() / 2)

    def add_curvatures(self, point: Point, weights: Array, shared: bool = False) -> Array:
        """Add its second derivatives to the rows' `weights`, and return its (blocks, rows) slopes.

        In log r, a row's term has the slope s·h'/2 and the curvature s·h'(1 - h')/2, where
        h' = h·r/(1 - h + h·r) is its leverage now. If `shared`, that curvature is left out, since a
        change that all the rows share leaves their leverages as they are.
        """
        scaled = self._scaled_leverages(point)
        leverages_now = scaled / (1 - self.leverages + scaled)
        slopes = np.zeros(weights.shape[1:])
        for component, leverage in zip(self.components, leverages_now, strict=True):
            blocks = component.blocks
            slope_in_log = self.shares * leverage / 2
            first = component.derivatives(point, 1)
            slopes[blocks] = slope_in_log * first
            weights[blocks, blocks] += slope_in_log * component.derivatives(point, 2)
            if not shared:
                curvature_in_log = slope_in_log * (1 - leverage)
                weights[np.ix_(blocks, blocks)] += curvature_in_log * first * first[:, None]
        return slopes

    def discounted(self, weights: Array) -> Array:
        """Return the rows' curvatures with the share 1 - h of their information on the scale."""
        factors = np.ones(weights.shape[1:])
        for component, leverage in zip(self.components, self.leverages, strict=True):
            if component.blocks:
                factors[component.blocks[0]] = np.sqrt(1 - leverage)
        return weights * factors * factors[:, None]


_NO_COMPONENTS = np.zeros((0, 1))
#: The term that is zero everywhere.
NO_REML_TERM = RemlTerm([], _NO_COMPONENTS, _NO_COMPONENTS, _NO_COMPONENTS, np.zeros(1))
