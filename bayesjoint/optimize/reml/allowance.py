"""The restricted likelihood's allowance, in the other parts, for the location's degrees of freedom.

Integrating the location out adds ½ log|A| to the cost. When one row's information on the location
is multiplied by r, that changes by ½ log(1 - h + h·r), where h is the row's leverage. The sum of
these has the right gradient. Unlike the tangent, it leaves no reward for fitting a row exactly.

The information is I(λ, ν)/σ². Without the I, σ would gain from growing and λ would follow it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.interpolate import CubicSpline, PPoly
from scipy.special import expit, log_expit

from bayesjoint.arrays import Array
from bayesjoint.families.parameters import DISPERSION, NU, SCALE, SKEW
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.mixed.elimination import Elimination
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.row_models import Plain

_MOST = 0.999  # of a leverage, which only rounding takes to 1
#: Standardised responses, fine enough near 0 for the steepest side that a skewness can give.
_NODES, _WIDTHS = 0.003 * np.sinh(_U := 0.15 * np.arange(-80, 81)), 0.003 * 0.15 * np.cosh(_U)
_SKEWS, _SCALARS = 0.3 * np.sinh(np.linspace(-8, 8, 65)), 30  # where I is tabulated


def _log_information(model: Plain, typical: Array, k: int, grid: Array) -> Any:
    """Return log I as a function of predictor k, with the other shapes at `typical` values."""
    link, others = model.family.support.link, [0.0, 0.0, *typical[2:], *model.constants]
    arguments = np.empty((1 + len(others), len(grid), len(_NODES)))
    arguments[0], arguments[1:] = link.inverse(_NODES), np.reshape(others, (-1, 1, 1))
    arguments[1 + k] = grid[:, None]
    out = model.family.row_loop(len(model.parts)).broadcast(*arguments)
    masses = np.exp(out[0] + link.log_slope(_NODES)) * _WIDTHS
    return CubicSpline(grid, np.log(np.nansum(masses * out[1] ** 2, axis=1)))


def _of_counts(location: Array, scale: Array, order: int) -> Array:
    """Return the log of 1/(1 + αμ), as of the negative binomial, or a derivative in log α."""
    excess = expit(location + scale)
    return [log_expit(-location - scale), -excess, -excess * (1 - excess)][order]


def _functions(model: Plain, predictors: Array) -> dict[int, Callable[..., Array]]:
    """Return the log-information as a function of each predictor that it is known to depend on."""
    found: dict[int, Callable[..., Array]] = {}
    # The table is made at μ = 0 and σ = 1, and so serves a location-scale family alone.
    tabulated = not model.family.support.has_zero and {*model.parts[1:]} <= {SCALE, SKEW, NU}
    for k, part in enumerate(model.parts):
        if part.log_precision_slope:
            found[k] = PPoly(np.array([[part.log_precision_slope], [0.0]]), [0.0, 1.0])
        elif part == DISPERSION:
            found[k] = partial(_of_counts, predictors[0])
        elif k > 1 and tabulated:
            low, high = part.linked_bounds
            grid = np.linspace(low, high, _SCALARS) if part.scalar else _SKEWS
            found[k] = _log_information(model, np.median(predictors, axis=1), k, grid)
    return found


class _Component(NamedTuple):
    """Any scale's block and then the shapes', the log-information in each, and its sum at first."""

    blocks: list[int]
    functions: list[Callable[..., Array]]
    first: Array

    def at(self, point: Point, order: int = 0) -> Array:
        pairs = zip(self.blocks, self.functions, strict=True)
        found = [function(point.saved[0][1 + k], order) for k, function in pairs]
        return np.reshape(found, (len(found), point.saved[0].shape[1]))


@dataclass(frozen=True)
class Allowance:
    """Each component's leverages and log σ² at some point, as (components, rows)."""

    components: Sequence[_Component]
    leverages: Array
    scales: Array
    shares: Array

    @classmethod
    def at(
        cls, objective: MixedObjective, point: Point, weights: Array, system: Elimination
    ) -> Self:
        """Take the leverages under the rows' curvatures at a point, whose sum is factorised."""
        model = getattr(objective.rows.model, "component", objective.rows.model)
        each, predictors, components = len(model.parts), point.saved[0][1:], []
        locations = range(0, each * objective.spec.components, each)
        for first in locations:
            functions = _functions(model, predictors[first : first + each])
            own = _Component([first + k for k in functions], [*functions.values()], np.zeros(0))
            components.append(own._replace(first=own.at(point).sum(axis=0)))
        leverages = [weights[k, k] * system.row_covariances(k, k) for k in locations]
        # A row of less than unit weight cannot give up a whole degree of freedom.
        shares = np.minimum(objective.w, 1)
        shares *= objective.rows.has_density | model.family.support.discrete
        scales = -np.log(np.atleast_2d(objective.rows.model.location_precision(point.saved[0])))
        return cls(components, np.clip(leverages, 0, _MOST), scales, shares)

    def _terms(self, point: Point) -> tuple[Array, Array]:
        changes = [own.at(point).sum(axis=0) - own.first for own in self.components]
        moved = self.leverages * np.exp(changes) if changes else self.leverages
        return moved, 1 - self.leverages + moved

    def value(self, point: Point) -> float:
        """Return the change in the cost."""
        return float((self.shares * np.log(self._terms(point)[1])).sum() / 2)

    def add_to(self, point: Point, weights: Array, own_rows: bool = True) -> Array:
        """Add its second derivatives to the rows' curvatures, and return its (blocks, rows) first.

        Without `own_rows` they are those for changes that all the rows share.
        """
        slopes = np.zeros(weights.shape[1:])
        for own, h in zip(self.components, np.divide(*self._terms(point)), strict=True):
            first, half = own.at(point, 1), self.shares * h / 2
            slopes[own.blocks] = half * first
            weights[own.blocks, own.blocks] += half * own.at(point, 2)
            weights[np.ix_(own.blocks, own.blocks)] += (
                own_rows * half * (1 - h) * first * first[:, None]
            )
        return slopes

    def discounted(self, weights: Array) -> Array:
        """Take from the rows' information on the scale the share that the location has used."""
        left = np.ones(weights.shape[1:])
        for own, h in zip(self.components, self.leverages, strict=True):
            left[own.blocks[:1]] = np.sqrt(1 - h)
        return weights * left * left[:, None]


#: Allows for nothing.
NONE = Allowance([], *np.zeros((3, 0, 1)))
