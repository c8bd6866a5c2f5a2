"""Fit a model with smooths or random effects, by Laplace REML.

The random coefficients have the prior N(0, S⁻¹), and S depends on variance parameters φ. A fit
alternates between the coefficients given φ, and φ given a quadratic in place of the likelihood.

To follow one, read `problem.py` for what is minimised, `mode.py` for the coefficients,
`marginal.py` and `variances.py` for φ, and `laplace.py` for the alternation. `starts.py` and
`restarts.py` look for the highest maximum, `selection.py` chooses the terms, and `report.py`
describes the result.
"""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.mixed.curvature import Precision
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.reml import report, selection, starts
from bayesjoint.optimize.reml.labels import relabel as relabel
from bayesjoint.optimize.reml.laplace import FINE, ROUGH, LaplaceFit, alternate, solve
from bayesjoint.optimize.reml.problem import Problem
from bayesjoint.optimize.reml.profile import ExactProfile, Profile
from bayesjoint.optimize.report import Estimate
from bayesjoint.optimize.shrinkage import Shrinkage

#: A maximum whose marginal log-likelihood is this far below the best is of no use to the samplers.
_RIVAL = 10.0


def fit(objective: MixedObjective, options: Options) -> Estimate:
    """Estimate the variances, and under a penalty choose the curves and then the fixed terms."""
    spec = objective.spec
    if options.solver != "newton":
        spec.refuse_random(f"solver={options.solver!r}")
    if options.select in ("cp", "gic"):
        spec.refuse_random(f"select={options.select!r}")
    if spec.components > 1 and isinstance(options.tau, list):
        spec.refuse_random("A tau for each component", "One number serves them all.")
    if options.penalty is None:
        maxima = starts.maxima(objective, options)
        return report.describe(_unpenalised(maxima.best), maxima.notes)
    return _penalised(objective, options)


def _penalised(objective: MixedObjective, options: Options) -> Estimate:
    """Choose the fixed terms, and then solve the true model for them.

    They are chosen on the pilot's quadratic, along which a path costs no pass over the rows. If
    the true likelihood does not bear that choice out, they are chosen again on the likelihood.
    """
    pilot, notes = selection.pilot(objective, options)
    chosen = selection.fixed_terms(pilot, options, Profile)
    point = pilot.solution.point
    precision = Precision(pilot.problem.objective.layout, point.theta)
    if not ExactProfile(chosen.profile.problem, point, precision).confirms(chosen.theta):
        chosen = selection.fixed_terms(pilot, options, ExactProfile)

    profile = chosen.profile
    problem = replace(profile.problem, shrinkage=chosen.shrinkage)
    estimate = report.describe(solve(problem, profile.whole(chosen.theta), FINE), notes)
    choice = chosen.choice
    if choice is None:
        estimate.tau = None if isinstance(options.tau, list) else options.tau
        if estimate.tau is None and objective.spec.has_smooths:  # their curves were still chosen
            estimate.tau = 0.0
        return estimate
    estimate.tau = choice.step.tau
    estimate.path = choice.table
    estimate.initial = profile.params(choice.grid.path.initial[None])
    estimate.path_params = problem.objective.rows.params(choice.thetas)
    estimate.notes += choice.notes
    return estimate


def _unpenalised(rough: LaplaceFit) -> LaplaceFit:
    """Finish a rough fit. A normal response with smooths in its scale gets mgcv's criterion."""
    objective = rough.problem.objective
    spec = objective.spec
    has_smooth_scale = spec.is_normal and spec.designs["scale"].curves and not spec.has_groups
    if has_smooth_scale and rough.solution.converged:
        problem = Problem(objective, replace(rough.problem.shrinkage, floors=True))
        found = alternate(problem, rough.theta, FINE, observed=True)
        if found.solution.converged:
            return found
    return solve(rough.problem, rough.theta, FINE)


def refit(objective: MixedObjective, theta: Array, active: Array) -> Estimate:
    """Estimate the `active` fixed entries and the random terms in θ, with no penalty."""
    active = active[: objective.rows.size] | selection.under_curves(objective, theta)
    no_penalty = Shrinkage.over(objective.rows, None, (), floors=objective.spec.components > 1)
    problem = Problem(objective, no_penalty.only(active))
    rough = solve(problem, starts.without_zero_sds(objective, theta), ROUGH)
    return report.describe(_unpenalised(rough), [])


def modes(objective: MixedObjective, options: Options) -> Array:
    """Return the local maxima under the ridge, best first, with their components in one order."""
    maxima = starts.maxima(objective.bounded_for_ties(), options)
    best = maxima.best
    rivals = [other.theta for other in maxima.others if other.score < best.score + _RIVAL]
    return np.array([best.theta, *(relabel(objective, theta, best.theta) for theta in rivals)])
