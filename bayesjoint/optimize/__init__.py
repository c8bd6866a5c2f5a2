"""The penalised maximum likelihood engine."""

import numpy as np

from bayesjoint.objectives.base import Objective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import RECIPES
from bayesjoint.optimize.report import Estimate
from bayesjoint.parallel import one_blas_thread


def estimate(objective: Objective, options: Options) -> Estimate:
    """Maximise the penalised likelihood, by the recipe for its kind."""
    for feature in options.features:
        objective.spec.require(feature, *["penalised"] * bool(options.penalty))
    objective.family.retrace()
    with one_blas_thread(), np.errstate(all="ignore"):
        found = RECIPES[objective.spec.kind].fit(objective, options)
    if found.failed:
        found.notes.append(
            "The optimiser stopped before the optimality conditions held, so the estimates "
            "are unreliable. Try fewer terms in the scale or skewness, or a larger tau."
        )
    return found
