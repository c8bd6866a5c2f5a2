"""The restricted likelihood's allowance, in the scale, for the location's degrees of freedom.

Integrating the location out adds ½ log|A| to the cost. When one row's log σ² changes by Δ, that
changes by ½ log(1 - h + h·exp(-Δ)), where h is the row's leverage. The sum of these has the right
gradient. Unlike the tangent, it also leaves no reward for fitting a row exactly.
"""

from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.objectives.base import Point
from bayesjoint.objectives.mixed.elimination import Elimination
from bayesjoint.objectives.mixed.objective import MixedObjective

_MOST = 0.999  # of a leverage, which only rounding takes to 1


@dataclass(frozen=True)
class Allowance:
    """The leverages in each scale block, as (blocks, rows), and the log σ² that they belong to."""

    blocks: Array
    leverages: Array
    centres: Array
    shares: Array

    @classmethod
    def at(
        cls, objective: MixedObjective, point: Point, weights: Array, system: Elimination
    ) -> "Allowance":
        """Take the leverages under the rows' curvatures at a point, whose sum is factorised."""
        names = np.array([block.name for block in objective.rows.layout.blocks])
        locations, scales = (np.flatnonzero(names == name) for name in ("location", "scale"))
        leverages = [weights[k, k] * system.row_covariances(k, k) for k in locations.tolist()]
        # A row of less than unit weight cannot give up a whole degree of freedom.
        shares = np.minimum(objective.w, 1)
        return cls(scales, np.clip(leverages, 0, _MOST), point.saved[0][1 + scales], shares)

    def _terms(self, point: Point) -> tuple[Array, Array]:
        moved = self.leverages * np.exp(self.centres - point.saved[0][1 + self.blocks])
        return moved, 1 - self.leverages + moved

    def value(self, point: Point) -> float:
        """Return the change in the cost."""
        return float((self.shares * np.log(self._terms(point)[1])).sum() / 2)

    def derivatives(self, point: Point) -> tuple[Array, Array]:
        """Return its first and second derivatives in each row's log σ²."""
        h = np.divide(*self._terms(point))
        return -self.shares * h / 2, self.shares * h * (1 - h) / 2

    def discounted(self, weights: Array) -> Array:
        """Take from the rows' information on the scale the share that the location has used."""
        left = np.ones(weights.shape[1:])
        left[self.blocks] = np.sqrt(1 - self.leverages)
        return weights * left * left[:, None]


#: Allows for nothing.
NONE = Allowance(np.zeros(0, int), *np.zeros((3, 0, 1)))
