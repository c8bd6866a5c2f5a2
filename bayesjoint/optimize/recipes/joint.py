"""Fit a model with one response and one component."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.regression import Regression
from bayesjoint.likelihood.rows import JointObjective
from bayesjoint.optimize import checks
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import starts
from bayesjoint.optimize.report import Estimate, describe
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.size import is_large, too_many_columns
from bayesjoint.optimize.solvers.newton import TIGHT, Newton
from bayesjoint.optimize.tuning.path_grid import InitialFits, choose

_FAR = 30  # a log-likelihood this far below the best is no rival


def initial_fits(joint: JointObjective, options: Options) -> InitialFits:
    """Find the local maxima, and the fit without penalised terms."""
    if options.estimator.bounds_ties:
        joint = joint.bounded_for_ties()
    search = partial(starts.maxima, joint, options=options)
    shrinkage = Shrinkage.over(
        joint, options.penalty, options.keep, floors=options.estimator.bounds_ties
    )
    pilots, shrinkage, notes = starts.initial_estimates(joint, shrinkage, search, options)
    null = None
    if shrinkage.tau.any() and not options.estimator.follows_paper and not is_large(joint):
        found = search(shrinkage.only(shrinkage.unpenalised))
        null = next((solution.point for solution in found if solution.converged), None)
    return InitialFits(joint, shrinkage, pilots, null, notes)


def modes(joint: JointObjective, options: Options) -> Array:
    """Return the local maxima under the ridge, and then those that the ridge may have merged.

    A sparse prior can leave one mode with large slopes and a small σ, and another with none and
    a large σ. So the fits with a free location and with no terms count, where they may be rivals.
    """
    joint = joint.bounded_for_ties()
    found, shrinkage, allowed, *_ = starts.ridge_modes(joint, starts.maxima, options)
    best, free = found[0].point, shrinkage.unpenalised
    unridged = replace(shrinkage, ridge=shrinkage.ridge * ~joint.layout.part("location"))
    for where, active, least in ((unridged, allowed, joint.size / 2 + 3), (shrinkage, free, -_FAR)):
        start = joint.evaluate(best.theta * active)
        other = Newton(joint).minimize(where.only(active), start, TIGHT)
        if other.converged and joint.n * (best.loss - other.point.loss) > least:
            found.append(other)
    if too_many_columns(joint.size, len(joint.w), joint.n):
        # With so few rows, even the ridge's maximum can be a spike that holds none of the mass.
        active = free | (allowed & joint.layout.part("location"))
        found += starts.maxima(joint, shrinkage.only(active), options)[:1]
    return np.array([solution.point.theta for solution in found])


def fit_from[R: Regression](
    start: Callable[[R, Options], InitialFits], rows: R, options: Options
) -> Estimate:
    """Maximise the penalised likelihood from the initial fits that `start` finds."""
    fits = start(rows, options)
    objective, shrinkage = fits.objective, fits.shrinkage
    if not shrinkage.tau.any():
        solution = Newton(objective).minimize(shrinkage, fits.pilots[0].point, TIGHT)
        estimate = describe(objective, shrinkage, solution, notes=fits.notes)
        estimate.tau = None if isinstance(options.tau, list) else options.tau
        return estimate
    choice = choose(fits, options, lambda fold: start(fold, options))
    path, step = choice.grid.path, choice.step
    shrinkage = path.at(step)
    solution = path.solver.minimize(shrinkage, objective.evaluate(step.theta), TIGHT)
    estimate = describe(objective, shrinkage, solution, notes=fits.notes)
    estimate.tau, estimate.path = step.tau, choice.table
    estimate.initial = objective.params(path.initial[None])
    estimate.path_params = objective.params(choice.thetas)
    estimate.notes += choice.notes
    if options.estimator.has_ridge and options.tau is None:
        estimate.notes += checks.lost_terms(objective, shrinkage, solution.point)
    return estimate


fit = partial(fit_from, initial_fits)
