"""Maximum likelihood on the terms that a penalised fit selected."""

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Objective
from bayesjoint.optimize.report import Estimate, describe
from bayesjoint.optimize.safeguards import USUAL, guarded
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import TIGHT, Newton


def refit(objective: Objective, theta: Array, active: Array) -> Estimate:
    """Climb from θ in its `active` entries, under the weak penalty if that ends at infinity."""
    objective = objective.as_fitted(objective.constants, theta, penalised=False)
    free = Shrinkage.over(objective, None, (), floors=objective.spec.components > 1).only(active)

    def attempt(strength: float) -> Estimate:
        shrinkage = free.with_weak_penalty(objective, strength)
        solution = Newton(objective).minimize(shrinkage, objective.evaluate(theta), TIGHT)
        return describe(objective, shrinkage, solution)

    return guarded(attempt, lambda estimate: estimate.status, USUAL)
