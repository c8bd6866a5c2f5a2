"""Forward regression (Wang, 2009), for a model with too many columns to fit at once."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.families.parameters import SCALE
from bayesjoint.likelihood.regression import Regression
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import LOOSE, Newton, Solution
from bayesjoint.optimize.tuning.criteria import PRICES

_PATIENCE = 4  # steps without a gain, after which the search stops
_BATCH = 20  # for each so many coefficients that the model has, a step adds one more term
_ROWS_PER_COEFFICIENT = 3  # the fewest that a screened model may have


def is_exact_fit(objective: Regression, solution: Solution) -> bool:
    """Tell whether the scale's intercept has fallen to the rounding error of y."""
    scale = solution.point.theta[objective.layout.part("scale")]
    return len(scale) > 0 and bool(scale[0] < SCALE.collapse)


def screen(
    objective: Regression, shrinkage: Shrinkage, start: Solution, allowed: Array, pool: Array
) -> Solution:
    """Add the terms with the largest scores, refitting each time, and keep the best by EBIC.

    Parameters
    ----------
    shrinkage : Shrinkage
        Groups the entries of θ by term, and holds any ridge.
    allowed, pool : ndarray
        Mark the entries of θ that are in the model at the `start`, and those that may be added.
    """
    solver = Newton(objective)
    price = PRICES["ebic"](objective.n, objective.size)
    most_coefficients = len(objective.w) / _ROWS_PER_COEFFICIENT

    current = best = start
    least_ebic = 2 * objective.n * start.cost + price * allowed.sum()
    steps_without_gain = 0
    while steps_without_gain < _PATIENCE and allowed.sum() < most_coefficients:
        candidates = pool & ~allowed
        if not candidates.any():
            break
        point = current.point
        standardised = np.where(candidates, point.gradient / point.score_sd, 0.0)
        scores = shrinkage.norms(standardised) ** 2 / shrinkage.sizes
        chosen = np.zeros(len(scores), bool)
        chosen[np.argsort(-scores)[: 1 + allowed.sum() // _BATCH]] = True
        allowed = allowed | (shrinkage.each(chosen) & pool)

        current = solver.minimize(shrinkage.only(allowed), point, LOOSE)
        if not current.converged:
            return current if is_exact_fit(objective, current) else best
        ebic = 2 * objective.n * current.cost + price * allowed.sum()
        steps_without_gain += 1
        if ebic < least_ebic:
            best = current
            least_ebic = ebic
            steps_without_gain = 0
    return best
