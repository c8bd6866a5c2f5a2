"""Rothman, Levina and Zhu's (2010) approximate MRCE. Its answers must not change."""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.multivariate.starts import EXACT_STEP, Pilot, lassos
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.ecm import ECM
from bayesjoint.optimize.solvers.glasso import graphical_lasso
from bayesjoint.optimize.solvers.newton import LOOSE, Solution
from bayesjoint.optimize.tuning.criteria import held_out_loss

_LEVELS = np.logspace(-2.5, 0, 16)  # of the separate lassos' penalty, in the responses' sds
_FAILED = 1e-3  # the step in B has failed if its own conditions are broken by more


def separate_lassos(objective: MultivariateObjective, options: Options) -> Array:
    """Return B' from a lasso for each response, with one penalty chosen by cross-validation."""
    sd, q = objective.layout.response_sd, objective.q
    unit = np.ones(q) if options.standardize else 1 / sd * np.median(sd)

    def fit(rows: MultivariateObjective, level: float) -> Array:
        return lassos(rows, Shrinkage.over(rows, options.penalty, options.keep), level * unit)

    def losses(training: MultivariateObjective, rows: Table) -> Array:
        thetas = [
            training.layout.join(fit(training, x), np.eye(q), np.zeros(q), 0) for x in _LEVELS
        ]
        coefficients = training.params(np.array(thetas))["location"].mT
        predicted = training.predictor.linear("location", coefficients, rows).mT
        return (((training.spec.observed(rows) - predicted) / sd / unit) ** 2).sum(axis=-1)

    errors = held_out_loss(objective, replace(options, n_jobs=1), losses)[0]
    return fit(objective, _LEVELS[errors.argmin()])


def solve(
    objective: MultivariateObjective, shrinkage: Shrinkage, separate: Array, pilot: Pilot
) -> Solution:
    """Take one step in Ω at the `separate` lassos, and then one in B."""
    layout, ecm, no_skew = objective.layout, ECM(objective), np.zeros(objective.q)
    residuals, slopes = objective.z - separate @ objective.x, shrinkage.slopes(pilot.initial)
    scatter = (residuals * objective.w) @ residuals.T / objective.n
    precision = graphical_lasso(*ecm.precision_problem(shrinkage, scatter, slopes), 1e-10)
    if precision is None:
        return Solution(objective.evaluate(pilot.start), np.inf, "diverged")
    point = objective.evaluate(layout.join(separate, precision, no_skew, 0))
    coefficients = ecm.location_step(shrinkage, point, slopes, EXACT_STEP, 5000)
    point = objective.evaluate(layout.join(coefficients, precision, no_skew, 0))
    cost = point.loss + shrinkage.value(point.theta)
    if shrinkage.violations(objective, point, shrinkage.slopes(point.theta)).max() < LOOSE:
        return Solution(point, cost, "converged")
    in_b = shrinkage.violations(objective, point, slopes)[shrinkage.groups(layout.at("location"))]
    return Solution(point, cost, "approximate" if in_b.max(initial=0) < _FAILED else "stalled")
