"""Fit a model with smooths or random effects, by Laplace REML."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.mixed.elimination import Precision
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.reml import report, selection, starts
from bayesjoint.optimize.reml.exact_profile import ExactProfile
from bayesjoint.optimize.reml.labels import relabel as relabel
from bayesjoint.optimize.reml.laplace import FINE, ROUGH, Settled, finite, settle
from bayesjoint.optimize.reml.mode import Problem, Profile
from bayesjoint.optimize.report import Estimate
from bayesjoint.optimize.shrinkage import NEVER, Shrinkage
from bayesjoint.optimize.tuning.path_grid import InitialFits, PathGrid, choose
from bayesjoint.optimize.tuning.tuner import Choice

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
    return _penalised(objective, options)


def _penalised(objective: MixedObjective, options: Options) -> Estimate:
    """Choose the fixed terms, and then solve the true model for them.

    They are chosen on the pilot's quadratic, along which a path costs no pass over the rows. If
    the true likelihood does not bear that choice out, they are chosen again on the likelihood.
    """
    pilot, notes = selection.pilot(objective, options)
    fits, choice = _tuned(pilot, options, Profile)
    profile: Any = fits.objective
    point = pilot.solution.point
    precision = Precision(pilot.problem.objective.layout, point.theta)
    exact = ExactProfile(profile.problem, point, precision)
    if not exact.confirms(_chosen(fits, choice)[1]):
        fits, choice = _tuned(pilot, options, ExactProfile)
        profile = fits.objective
    shrinkage, theta = _chosen(fits, choice)
    problem = replace(profile.problem, shrinkage=shrinkage)
    estimate = report.describe(finite(problem, profile.whole(theta), FINE), notes)
    if choice is None:
        estimate.tau = None if isinstance(options.tau, list) else options.tau
        if estimate.tau is None and objective.spec.has_smooths:  # their curves were still chosen
            estimate.tau = 0.0
        return estimate
    estimate.tau, estimate.path = choice.step.tau, choice.table
    estimate.initial = profile.params(choice.grid.path.initial[None])
    estimate.path_params = problem.objective.rows.params(choice.thetas)
    estimate.notes += choice.notes
    return estimate


def _tuned(
    pilot: Settled, options: Options, kind: type[Profile]
) -> tuple[InitialFits, Choice[PathGrid] | None]:
    """Tune τ on a profile of this kind. There is no choice if no term is penalised."""

    def restart(fold: MixedObjective) -> InitialFits:
        return selection.initial_fits(selection.pilot(fold, options)[0], options, kind)

    fits = selection.initial_fits(pilot, options, kind)
    penalised = (fits.shrinkage.tau > 0) & (fits.shrinkage.tau < NEVER)
    return fits, choose(fits, options, restart) if penalised.any() else None


def _chosen(fits: InitialFits, choice: Choice[PathGrid] | None) -> tuple[Shrinkage, Array]:
    """Return the penalty that holds the other terms at zero, and the fixed entries of θ."""
    if choice is None:
        return fits.shrinkage, fits.pilots[0].point.theta
    shrinkage = choice.grid.path.at(choice.step)
    return shrinkage.holding(~shrinkage.present(choice.step.theta)), choice.step.theta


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
