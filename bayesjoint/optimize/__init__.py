"""The penalised maximum likelihood engine. `estimator.py` says what it maximises."""

from collections.abc import Callable

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Objective
from bayesjoint.optimize import checks
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import SCAD
from bayesjoint.optimize.recipes import recipe
from bayesjoint.optimize.report import Estimate
from bayesjoint.parallel import one_blas_thread


def estimate(objective: Objective, options: Options) -> Estimate:
    """Maximise the penalised likelihood, by the recipe for its kind."""
    conditions = ["penalised"] if options.penalty else []
    for feature in options.features:
        objective.spec.require(feature, *conditions)
    found = _run(objective, lambda: recipe(objective.spec).fit(objective, options))
    if options.refit:
        return refitted(found.objective, found.theta, found.active)
    return found


def refitted(objective: Objective, theta: Array, active: Array) -> Estimate:
    """Maximise the likelihood in the `active` entries of θ."""
    return _run(objective, lambda: recipe(objective.spec).refit(objective, theta, active))


def modes(objective: Objective, keep: tuple[str, ...]) -> Array:
    """Return the local maxima under the default fit's ridge, as rows, best first."""
    with one_blas_thread(), np.errstate(all="ignore"):
        return recipe(objective.spec).modes(objective, Options(SCAD(), keep=keep))


def _run(objective: Objective, solve: Callable[[], Estimate]) -> Estimate:
    """Solve, and add the notes that any kind of model may need."""
    objective.family.retrace()
    # Line searches step into overflow on purpose, and the matrices are too small for threads.
    with one_blas_thread(), np.errstate(all="ignore"):
        found = solve()
        found.notes += checks.fitted_distribution(found.objective, found.theta, found.params)
    if found.failed:
        found.notes.append(checks.not_converged(objective.spec, found.tau is not None))
    return found
