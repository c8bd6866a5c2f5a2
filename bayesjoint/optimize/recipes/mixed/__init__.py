"""Fit a model with smooths or random effects, by Laplace REML."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.families import FAMILIES
from bayesjoint.objectives.mixed.elimination import Precision
from bayesjoint.objectives.mixed.objective import MixedObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.mixed import laplace, report, starts
from bayesjoint.optimize.recipes.mixed.labels import relabel as relabel
from bayesjoint.optimize.recipes.mixed.laplace import FINE, ROUGH, Settled, finite
from bayesjoint.optimize.recipes.mixed.mode import Problem, Profile
from bayesjoint.optimize.report import Estimate
from bayesjoint.optimize.ridge import Ridge
from bayesjoint.optimize.shrinkage import NEVER, Shrinkage
from bayesjoint.optimize.solvers.newton import LOOSE, Newton
from bayesjoint.optimize.tuning.criteria import PRICES
from bayesjoint.optimize.tuning.path_grid import InitialFits, choose

_RIVAL = 10.0  # a marginal log-likelihood this far below the best leaves the samplers nothing


def fit(objective: MixedObjective, options: Options) -> Estimate:
    """Estimate the variances, and under a penalty choose the curves and then the fixed terms."""
    spec = objective.spec
    if options.solver != "newton" or options.select in ("cp", "gic"):
        spec.refuse_random(f"select={options.select!r}" if options.select else "solver='lqa'")
    if spec.components > 1 and isinstance(options.tau, list):
        spec.refuse_random("A tau for each component", "One number serves them all.")
    if options.penalty is None:
        (best, *_), notes = starts.solutions(objective, options)
        return report.describe(_unpenalised(best), notes)
    fits = _initial_fits(objective, options)
    profile: Any = fits.objective
    objective, linear = profile.problem.objective, profile.problem.linear
    if not ((fits.shrinkage.tau > 0) & (fits.shrinkage.tau < NEVER)).any():
        theta = profile.whole(fits.pilots[0].point.theta)
        estimate = report.describe(
            finite(objective, fits.shrinkage, theta, FINE, linear), fits.notes
        )
        estimate.tau = 0.0 if options.tau is None or isinstance(options.tau, list) else options.tau
        return estimate
    choice = choose(
        fits, options, lambda fold: fits if fold is profile else _initial_fits(fold, options)
    )
    path, step = choice.grid.path, choice.step
    shrinkage = path.at(step)
    chosen = shrinkage.active(step.theta)[shrinkage.edges[:-1]]
    shrinkage = replace(shrinkage, tau=np.where(chosen, shrinkage.tau, NEVER))
    found = finite(objective, shrinkage, profile.whole(step.theta), FINE, linear)
    estimate = report.describe(found, [*fits.notes, *choice.notes])
    estimate.tau, estimate.path = step.tau, choice.table
    estimate.initial = profile.params(path.initial[None])
    estimate.path_params = objective.rows.params(choice.thetas)
    return estimate


def _unpenalised(rough: Settled) -> Settled:
    """Finish a solution. A normal response with smooths in its scale gets mgcv's criterion."""
    problem, spec = rough.problem, rough.problem.objective.spec
    normal = spec.family.logp is FAMILIES["normal"].logp and spec.components == 1
    if normal and spec.designs["scale"].curves and not spec.has_groups and rough.solution.converged:
        plain = replace(
            problem, linear=0 * problem.linear, shrinkage=replace(problem.shrinkage, floors=True)
        )
        found = laplace.settle(plain, rough.theta, FINE, observed=True)
        if found.solution.converged:
            return found
    return finite(problem.objective, problem.shrinkage, rough.theta, FINE, problem.linear)


def _with_strong_curves(found: Settled, options: Options) -> Settled:
    """Drop the curves that the criterion would not pay for, each as one more parameter."""
    objective, problem = found.problem.objective, found.problem
    if not found.solution.converged or not any(term.is_curve for term in objective.layout.terms):
        return found
    price = PRICES.get(options.criterion(objective.rows), PRICES["aic"])(
        objective.n, objective.rows.size
    )
    kept = {
        *options.keep,
        *(f"{part}.{name}" for part in objective.spec.designs for name in options.keep),
    }
    theta = laplace.without_weak_curves(found, price, kept)
    return finite(objective, problem.shrinkage, theta, ROUGH, problem.linear)


def _under_curves(objective: MixedObjective, theta: Array) -> Array:
    """Mark the fixed entries of the straight terms whose smooth has its curve."""
    layout, marked = objective.rows.layout, np.zeros(objective.rows.size, bool)
    for term in (term for term in objective.layout.live(theta) if term.is_curve):
        design = objective.spec.designs[term.part.name]
        straight = design.places(term.term.smooth.straight)
        straight += [k for outer in straight for k in design.margins.get(outer, ())]
        marked[layout.slices[term.block]] |= np.isin(layout.blocks[term.block].term_of, straight)
    return marked


def _initial_fits(objective: MixedObjective, options: Options) -> InitialFits:
    """Return the pilot as a quadratic in the fixed entries, along which a path is cheap."""
    if options.ridged and objective.spec.components == 1:
        objective = objective.bounded_for_ties()
    (best, *_), notes = starts.solutions(objective, options)
    best = _with_strong_curves(best, options)
    start, point = best.problem.shrinkage, best.solution.point
    straight = _under_curves(objective, point.theta)
    allowed = best.problem.allowed | straight
    problem = replace(best.problem, shrinkage=start.only(allowed))
    profile: Any = Profile(problem, point, Precision(objective.layout, point.theta))
    groups = Shrinkage.over(objective.rows, options.penalty, options.keep)
    tau = np.where(allowed[groups.edges[:-1]], groups.tau, NEVER)
    shrinkage = replace(groups, tau=tau, ridge=start.ridge, weak=start.weak, floors=start.floors)
    pilot = Newton(profile).minimize(
        problem.shrinkage, profile.evaluate(point.theta[: profile.size]), LOOSE
    )
    pilot, shrinkage = Ridge(profile, shrinkage, options).estimate(shrinkage, pilot, allowed)
    return InitialFits(
        profile, shrinkage.freeing(straight[groups.edges[:-1]]), [pilot], None, notes
    )


def refit(objective: MixedObjective, theta: Array, active: Array) -> Estimate:
    """Estimate the `active` fixed entries and the random terms in θ, with no penalty."""
    free = Shrinkage.over(objective.rows, None, ()).only(
        (active[: objective.rows.size]) | _under_curves(objective, theta)
    )
    free, theta = (
        replace(free, floors=objective.spec.components > 1),
        starts.revived(objective, theta),
    )
    return report.describe(_unpenalised(finite(objective, free, theta, ROUGH)), [])


def modes(objective: MixedObjective, options: Options) -> Array:
    """Return the local maxima under the ridge, best first."""
    found = starts.solutions(objective.bounded_for_ties(), options)[0]
    return np.array(
        [found[0].theta, *(s.theta for s in found[1:] if s.score < found[0].score + _RIVAL)]
    )
