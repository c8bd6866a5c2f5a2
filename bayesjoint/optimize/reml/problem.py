"""What a mixed model's coefficients minimise, given the variances of its random terms."""

from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.mixed.curvature import Curvature, Precision
from bayesjoint.likelihood.mixed.elimination import Elimination
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.optimize.reml.reml_term import NO_REML_TERM, RemlTerm
from bayesjoint.optimize.shrinkage import Shrinkage

#: The shares of the expected information to try in turn, if the observed is not positive definite.
_BLENDS = (0.0, 0.1, 0.4, 1.0)


@dataclass(frozen=True)
class Problem:
    """Minimise the cost n·(loss + shrinkage) + θ'Sθ/2 + the REML term, with S at the φ in θ.

    Attributes
    ----------
    shrinkage : Shrinkage
        The penalty and the ridge, which cover the fixed entries.
    guards_curves : bool
        Whether the curves outside the location have a prior on their sd, and allow for scores that
        vary more than the family says.
    """

    objective: MixedObjective
    shrinkage: Shrinkage
    reml_term: RemlTerm = NO_REML_TERM
    guards_curves: bool = False

    @property
    def ridge(self) -> Array:
        """The prior precision of each fixed entry, in the units of the cost."""
        return self.objective.n * self.shrinkage.ridge

    def cost(self, point: Point, precision: Precision) -> float:
        """Return the cost at a point."""
        fixed = point.theta[: self.objective.rows.size]
        penalty = self.objective.n * self.shrinkage.value(fixed)
        return penalty + self.cost_without_shrinkage(point, precision)

    def cost_without_shrinkage(self, point: Point, precision: Precision) -> float:
        """Return n·loss + θ'Sθ/2 + the REML term."""
        prior = precision @ point.theta @ point.theta / 2
        return float(self.objective.n * point.loss + prior + self.reml_term.value(point))

    def factorised(
        self, point: Point, weights: Array, precision: Precision, summed: Array, factorised: Array
    ) -> tuple[Curvature, Elimination]:
        """Sum and factorise the rows' curvatures, with as little expected information as will do.

        Parameters
        ----------
        weights : ndarray
            The rows' curvatures at the point.
        summed, factorised : ndarray
            Mark the fixed entries that the `Curvature` has, and those that the `Elimination` has.

        Raises
        ------
        numpy.linalg.LinAlgError
            If not even the expected information is positive definite.
        """
        allowed = precision.covered_and(summed)
        for share in _BLENDS:
            blend = weights
            if share:
                blend = weights + share * (self.objective.expected(point) - weights)
            curvature = self.objective.curvature(blend, allowed)
            try:
                return curvature, Elimination(curvature, precision, factorised, self.ridge)
            except np.linalg.LinAlgError:
                continue
        raise np.linalg.LinAlgError("The information matrix of the random terms is singular.")
