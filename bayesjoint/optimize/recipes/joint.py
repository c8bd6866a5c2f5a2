"""Fit a model with one response and one component."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Point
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

_NO_RIVAL = 30  # a log-likelihood this far below the best holds none of the posterior
_CLEAR_GAIN = 3  # in log-likelihood, beyond what overfitting alone would bring


def fit(joint: JointObjective, options: Options) -> Estimate:
    """Maximise the penalised likelihood."""
    return fit_from(initial_fits, joint, options)


def initial_fits(joint: JointObjective, options: Options) -> InitialFits:
    """Find the pilots, and the null fit, which has no penalised terms."""
    estimator = options.estimator
    if estimator.bounds_ties:
        joint = joint.bounded_for_ties()
    search = partial(starts.maxima, joint, options=options)
    shrinkage = Shrinkage.over(joint, options.penalty, options.keep, floors=estimator.bounds_ties)
    pilots, shrinkage, notes = starts.initial_estimates(joint, shrinkage, search, options)

    null = None
    if shrinkage.tau.any() and not estimator.follows_paper and not is_large(joint):
        found = search(shrinkage.only(shrinkage.unpenalised))
        null = next((solution.point for solution in found if solution.converged), None)
    return InitialFits(joint, shrinkage, pilots, null, notes)


def fit_from[R: Regression](
    start: Callable[[R, Options], InitialFits], rows: R, options: Options
) -> Estimate:
    """Maximise the penalised likelihood from the initial fits that `start` finds."""
    fits = start(rows, options)
    objective = fits.objective
    if not fits.shrinkage.tau.any():  # no term is penalised, so there is nothing to tune
        solution = Newton(objective).minimize(fits.shrinkage, fits.pilots[0].point, TIGHT)
        estimate = describe(objective, fits.shrinkage, solution, notes=fits.notes)
        estimate.tau = None if isinstance(options.tau, list) else options.tau
        return estimate

    choice = choose(fits, options, restart=lambda fold: start(fold, options))
    path = choice.grid.path
    shrinkage = path.at(choice.step)
    # The path's solutions are only as exact as choosing among them needs.
    solution = path.solver.minimize(shrinkage, objective.evaluate(choice.step.theta), TIGHT)

    estimate = describe(objective, shrinkage, solution, notes=fits.notes)
    estimate.tau = choice.step.tau
    estimate.path = choice.table
    estimate.initial = objective.params(path.initial[None])
    estimate.path_params = objective.params(choice.thetas)
    estimate.notes += choice.notes
    if options.estimator.has_ridge and options.tau is None:
        estimate.notes += checks.lost_terms(objective, shrinkage, solution.point)
    return estimate


def modes(joint: JointObjective, options: Options) -> Array:
    """Return the local maxima under the ridge, and then those that the ridge may have merged.

    A sparse prior can leave one mode with large slopes and a small σ, and another with none and
    a large σ. So the fits with a free location and with no terms count, where they may be rivals.
    """
    joint = joint.bounded_for_ties()
    searched = starts.ridge_modes(joint, starts.maxima, options)
    shrinkage = searched.shrinkage
    points = [solution.point for solution in searched.found]
    best = points[0]
    in_location = joint.layout.part("location")

    without_location_ridge = replace(shrinkage, ridge=np.where(in_location, 0.0, shrinkage.ridge))
    by_overfitting = joint.size / 2
    free = without_location_ridge.only(searched.allowed)
    points += _mode_near(joint, free, best, least_gain=by_overfitting + _CLEAR_GAIN)
    points += _mode_near(joint, shrinkage.only(shrinkage.unpenalised), best, least_gain=-_NO_RIVAL)

    if too_many_columns(joint.size, len(joint.w), joint.n):
        # With so few rows, even the ridge's maximum can be a spike that holds none of the mass.
        location_alone = shrinkage.unpenalised | (searched.allowed & in_location)
        found = starts.maxima(joint, shrinkage.only(location_alone), options)
        points += [solution.point for solution in found[:1]]
    return np.array([point.theta for point in points])


def _mode_near(
    joint: JointObjective, free: Shrinkage, best: Point, least_gain: float
) -> list[Point]:
    """Climb from the best maximum under another prior. Return the end if it gains enough."""
    start = joint.evaluate(best.theta * free.unpenalised)
    found = Newton(joint).minimize(free, start, TIGHT)
    gain = joint.n * (best.loss - found.point.loss)
    return [found.point] if found.converged and gain > least_gain else []
