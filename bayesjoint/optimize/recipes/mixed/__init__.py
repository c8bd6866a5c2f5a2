"""Fit a model with smooths or random effects, by Laplace REML."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.objectives.mixed.objective import MixedObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.mixed import report, selection, starts
from bayesjoint.optimize.recipes.mixed.labels import relabel as relabel
from bayesjoint.optimize.recipes.mixed.laplace import FINE, ROUGH, Settled, finite, settle
from bayesjoint.optimize.recipes.mixed.mode import Problem
from bayesjoint.optimize.report import Estimate
from bayesjoint.optimize.shrinkage import NEVER, Shrinkage
from bayesjoint.optimize.tuning.path_grid import InitialFits, choose

_RIVAL = 10.0  # a marginal log-likelihood this far below the best leaves the samplers nothing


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
        (best, *_), notes = starts.solutions(objective, options)
        return report.describe(_unpenalised(best), notes)
    return _penalised(selection.initial_fits(objective, options), options)


def _penalised(fits: InitialFits, options: Options) -> Estimate:
    """Tune on the pilot's quadratic, and solve the true model for the terms that it chose."""
    profile: Any = fits.objective

    def solved(shrinkage: Shrinkage, theta: Array) -> Estimate:
        problem = replace(profile.problem, shrinkage=shrinkage)
        return report.describe(finite(problem, profile.whole(theta), FINE), fits.notes)

    def restart(fold: Any) -> InitialFits:
        return selection.initial_fits(fold, options)

    if not ((fits.shrinkage.tau > 0) & (fits.shrinkage.tau < NEVER)).any():
        estimate = solved(fits.shrinkage, fits.pilots[0].point.theta)
        estimate.tau = None if isinstance(options.tau, list) else options.tau
        if estimate.tau is None and profile.spec.has_smooths:  # their curves were still chosen
            estimate.tau = 0.0
        return estimate
    choice = choose(fits, options, restart)
    path, step = choice.grid.path, choice.step
    shrinkage = path.at(step)
    chosen = shrinkage.present(step.theta)
    estimate = solved(replace(shrinkage, tau=np.where(chosen, shrinkage.tau, NEVER)), step.theta)
    estimate.tau, estimate.path = step.tau, choice.table
    estimate.initial = profile.params(path.initial[None])
    estimate.path_params = profile.problem.objective.rows.params(choice.thetas)
    estimate.notes += choice.notes
    return estimate


def _unpenalised(rough: Settled) -> Settled:
    """Finish a solution. A normal response with smooths in its scale gets mgcv's criterion."""
    objective, spec = rough.problem.objective, rough.problem.objective.spec
    smooth_scale = spec.is_normal and spec.designs["scale"].curves and not spec.has_groups
    if smooth_scale and rough.solution.converged:
        problem = Problem(objective, replace(rough.problem.shrinkage, floors=True))
        if (found := settle(problem, rough.theta, FINE, observed=True)).solution.converged:
            return found
    return finite(rough.problem, rough.theta, FINE)


def refit(objective: MixedObjective, theta: Array, active: Array) -> Estimate:
    """Estimate the `active` fixed entries and the random terms in θ, with no penalty."""
    active = active[: objective.rows.size] | selection.under_curves(objective, theta)
    free = Shrinkage.over(objective.rows, None, (), floors=objective.spec.components > 1)
    rough = finite(Problem(objective, free.only(active)), starts.revived(objective, theta), ROUGH)
    return report.describe(_unpenalised(rough), [])


def modes(objective: MixedObjective, options: Options) -> Array:
    """Return the local maxima under the ridge, best first."""
    best, *others = starts.solutions(objective.bounded_for_ties(), options)[0]
    rivals = [other.theta for other in others if other.score < best.score + _RIVAL]
    return np.array([best.theta, *(relabel(objective, theta, best.theta) for theta in rivals)])
