"""Fit a model with one response and one component."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayesjoint.objectives.joint import Joint
from bayesjoint.objectives.regression import Regression
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import starts
from bayesjoint.optimize.report import Estimate, describe
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import TIGHT, Newton
from bayesjoint.optimize.tuning import path_grid as tuning
from bayesjoint.optimize.tuning.path import is_large
from bayesjoint.optimize.tuning.path_grid import Beginning, Choice


def begin(likelihood: Regression, options: Options, search: starts.Search) -> Beginning:
    """Find the initial fits and the fit without penalised terms."""
    shrinkage = Shrinkage.over(likelihood, options.penalty, options.keep)
    pilots, shrinkage = starts.initial_estimates(likelihood, shrinkage, search)
    null = None
    if shrinkage.tau.any() and options.solver == "newton" and not is_large(likelihood):
        found = search(shrinkage.only(shrinkage.each(shrinkage.tau == 0)))
        null = next((solution.point for solution in found if solution.converged), None)
    return Beginning(likelihood, shrinkage, pilots, null)


def begin_joint(joint: Joint, options: Options) -> Beginning:
    """Begin from the local maxima of a joint model."""
    return begin(joint, options, partial(starts.maxima, joint, seed=options.seed))


def choose(beginning: Beginning, options: Options, restart: Callable[[Any], Beginning]) -> Choice:
    """Tune τ, under the weak penalty if no τ has a finite solution without it."""
    choice = tuning.tune(beginning, options, restart) or tuning.tune(
        tuning.with_ridge(beginning), options, restart
    )
    if choice is None:
        raise ValueError(
            "No finite fit exists at this tau: the location comes to interpolate the response, or "
            "the scale runs to zero. Use a larger tau, or tau=None to tune it."
        )
    return choice


def fit(likelihood: Any, options: Options, start: Callable[[Any, Options], Beginning]) -> Estimate:
    """Maximise the penalised likelihood from the beginning that `start` finds."""
    beginning = start(likelihood, options)
    likelihood, shrinkage = beginning.likelihood, beginning.shrinkage
    if not shrinkage.tau.any():
        solution = Newton(likelihood).minimize(shrinkage, beginning.pilots[0].point, TIGHT)
        estimate = describe(likelihood, shrinkage, solution)
        estimate.tau = options.tau if np.ndim(options.tau) == 0 else None
        return estimate
    choice = choose(beginning, options, lambda rows: start(rows, options))
    point = likelihood.evaluate(choice.step.theta)
    solution = choice.path.solver.minimize(choice.shrinkage, point, TIGHT)
    estimate = describe(likelihood, choice.shrinkage, solution)
    estimate.tau, estimate.path = choice.step.tau, choice.table
    estimate.initial = likelihood.unpack(choice.path.initial[None])
    estimate.path_params = likelihood.unpack(np.array([step.theta for step in choice.steps]))
    estimate.notes += choice.notes
    return estimate
