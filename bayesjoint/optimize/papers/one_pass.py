"""Rothman, Levina and Zhu's (2010) approximate MRCE. Its answers must not change.

For normal errors, it replaces the alternation between B and Ω by three steps:

1. fit a lasso to each response, with one penalty that cross-validation chooses;
2. estimate Ω from their residuals, by the graphical lasso;
3. estimate B once, given that Ω.

The first does not depend on (tau, tau_precision), and is `separate_lassos`. The others are `solve`.
"""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.multivariate.starts import EXACT_STEP, Pilot, lassos
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.ecm import ECM
from bayesjoint.optimize.solvers.glasso import graphical_lasso
from bayesjoint.optimize.solvers.solution import LOOSE, Solution, Status
from bayesjoint.optimize.tuning.criteria import held_out_loss

#: The penalties that the separate lassos choose among, in the responses' sds.
_LASSO_PENALTIES = np.logspace(-2.5, 0, 16)
#: The tolerance of the step in Ω.
_PRECISION_TOLERANCE = 1e-10
#: The most sweeps of coordinate descent in the step in B.
_SWEEPS = 5000
#: That step has failed if it violates its own optimality conditions by this much.
_FAILED = 1e-3


def separate_lassos(objective: MultivariateObjective, options: Options) -> Array:
    """Return B' from a lasso for each response, with one penalty chosen by cross-validation."""
    q = objective.q
    sd = objective.layout.response_sd
    # The objective's responses are standardised. One penalty for the raw responses therefore
    # differs between them here, and the median sd keeps the grid of penalties in range.
    unit = np.ones(q) if options.standardize else 1 / sd * np.median(sd)

    def fit(training: MultivariateObjective, penalty: float) -> Array:
        groups = Shrinkage.over(training, options.penalty, options.keep)
        return lassos(training, groups, penalty * unit)

    def squared_errors(training: MultivariateObjective, held_out: Table) -> Array:
        thetas = [
            _normal_theta(training, fit(training, penalty), np.eye(q))
            for penalty in _LASSO_PENALTIES
        ]
        coefficients = training.params(np.array(thetas))["location"].mT
        predicted = training.predictor.linear("location", coefficients, held_out).mT
        errors = (training.spec.observed(held_out) - predicted) / sd / unit
        return (errors**2).sum(axis=-1)

    total_errors, _ = held_out_loss(objective, replace(options, n_jobs=1), squared_errors)
    return fit(objective, _LASSO_PENALTIES[total_errors.argmin()])


def solve(
    objective: MultivariateObjective, shrinkage: Shrinkage, separate: Array, pilot: Pilot
) -> Solution:
    """Take one step in Ω at the B' of the `separate` lassos, and then one in B.

    A concave penalty is replaced by its tangent at the pilot's initial estimate.
    """
    ecm = ECM(objective)
    slopes = shrinkage.slopes(pilot.initial)

    residuals = objective.z - separate @ objective.x
    scatter = (residuals * objective.w) @ residuals.T / objective.n
    scatter, penalty = ecm.precision_problem(shrinkage, scatter, slopes)
    precision = graphical_lasso(scatter, penalty, _PRECISION_TOLERANCE)
    if precision is None:
        return Solution(objective.evaluate(pilot.start), np.inf, "diverged")

    start = objective.evaluate(_normal_theta(objective, separate, precision))
    coefficients = ecm.location_step(shrinkage, start, slopes, EXACT_STEP, _SWEEPS)
    point = objective.evaluate(_normal_theta(objective, coefficients, precision))
    cost = point.loss + shrinkage.value(point.theta)
    return Solution(point, cost, _status(objective, shrinkage, point, slopes))


def _normal_theta(objective: MultivariateObjective, coefficients: Array, precision: Array) -> Array:
    """Return θ from B' and Ω. Normal errors have neither η nor ν."""
    return objective.layout.join(coefficients, precision, skew=np.zeros(objective.q), log_nu=0.0)


def _status(
    objective: MultivariateObjective, shrinkage: Shrinkage, point: Point, slopes: Array
) -> Status:
    """Tell whether the point is an optimum, or else solves the step in B that had these slopes."""
    if shrinkage.violations(objective, point, shrinkage.slopes(point.theta)).max() < LOOSE:
        return "converged"
    location_groups = shrinkage.groups(objective.layout.at("location"))
    in_location = shrinkage.violations(objective, point, slopes)[location_groups]
    return "approximate" if in_location.max(initial=0) < _FAILED else "stalled"
