"""Choose among a mixed model's terms: first the curves, and then the fixed terms along a path."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.mixed.elimination import Precision
from bayesjoint.likelihood.mixed.layout import Placed
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.reml import starts
from bayesjoint.optimize.reml.laplace import ROUGH, Settled, finite
from bayesjoint.optimize.reml.mode import Profile
from bayesjoint.optimize.reml.variances import Marginal
from bayesjoint.optimize.ridge import Ridge
from bayesjoint.optimize.shrinkage import NEVER, Shrinkage
from bayesjoint.optimize.solvers.newton import LOOSE, Newton
from bayesjoint.optimize.tuning.criteria import PRICES
from bayesjoint.optimize.tuning.path_grid import InitialFits, NoFitError

_HOPELESS = 0.1  # the share of its price under which a curve goes without waiting its turn


def _price(objective: MixedObjective, options: Options) -> float:
    """Return what the criterion charges for a curve, which is as much as for one parameter."""
    rows = objective.rows
    return PRICES.get(options.criterion(rows), PRICES["aic"])(rows.n, rows.size)


def _weak_curves(now: Marginal, options: Options) -> tuple[Array, dict[Placed, float]]:
    """Return θ without the curves that the criterion would not pay for, and what each gained.

    The weakest goes first, and the others' variances follow on the quadratic.
    """
    price = _price(now.working.problem.objective, options)
    dropped: dict[Placed, float] = {}
    while True:
        gains = {
            term: 2 * now.along(term, np.zeros(1)).item()
            for term in now.precision.blocks
            if term.is_curve and not term.is_kept(options.keep)
        }
        if not gains or (least := min(gains.values())) >= price:
            return now.theta, dropped
        theta = now.theta.copy()
        for term, gain in gains.items():
            if gain <= max(least, _HOPELESS * price):
                theta[term.roots] = 0.0
                dropped[term] = gain
        now = now.working.minimize(now.working.at(theta), ROUGH)


def _without_weak_curves(full: Settled, marginal: Marginal, options: Options) -> Settled:
    """Drop the curves that the quadratic finds weak, unless the true likelihood disagrees.

    It does where a curve separates the rows, as over a stretch in which every count is zero.
    """
    theta, gains = _weak_curves(marginal, options)
    best = finite(full.problem, theta, ROUGH)
    price = _price(full.problem.objective, options)
    if 2 * (best.score - full.score) < sum(gains.values()) + price:
        return best
    for term in reversed(gains):
        theta = best.theta.copy()
        theta[term.roots] = full.theta[term.roots]
        trial = finite(best.problem, theta, ROUGH)
        # The quadratic's gains allow for heavy tails in the same way.
        gain = 2 * (best.score - trial.score) * marginal.working.trust[term.at[0, 0]]
        if trial.solution.converged and gain >= price:
            best = trial
    return best


def under_curves(objective: MixedObjective, theta: Array) -> Array:
    """Mark the fixed entries of the straight terms whose smooth has its curve."""
    layout, marked = objective.rows.layout, np.zeros(objective.rows.size, bool)
    for term in (term for term in objective.layout.live(theta) if term.is_curve):
        design = objective.spec.designs[term.part.name]
        straight = design.places(term.term.smooth.straight)
        straight += [k for outer in straight for k in design.margins.get(outer, ())]
        marked[layout.slices[term.block]] |= np.isin(layout.blocks[term.block].term_of, straight)
    return marked


def pilot(objective: MixedObjective, options: Options) -> tuple[Settled, list[str]]:
    """Return the fit with every fixed term and the chosen curves, and the search's doubts."""
    if options.estimator.bounds_ties and objective.spec.components == 1:
        objective = objective.bounded_for_ties()
    (best, *_), notes = starts.solutions(objective, options)
    if best.marginal and best.solution.converged and objective.spec.has_smooths:
        best = _without_weak_curves(best, best.marginal, options)
    if best.solution.status == "diverged":
        raise NoFitError(
            "No finite fit exists: the location comes to interpolate the response, or the scale "
            f"runs to zero or to infinity.{objective.about_ties} Use fewer terms or components."
        )
    return best, notes


def initial_fits(best: Settled, options: Options, kind: type[Profile]) -> InitialFits:
    """Return the `pilot` as a profile of this kind, on which the usual path runs."""
    objective = best.problem.objective
    start, point = best.problem.shrinkage, best.solution.point
    straight = under_curves(objective, point.theta)
    allowed = start.allowed | straight
    problem = replace(best.problem, shrinkage=start.only(allowed))
    profile: Any = kind(problem, point, Precision(objective.layout, point.theta))
    groups = Shrinkage.over(objective.rows, options.penalty, options.keep)
    first, there = groups.edges[:-1], profile.evaluate(point.theta[: profile.size])
    shrinkage = replace(
        start, penalty=groups.penalty, tau=np.where(allowed[first], groups.tau, NEVER)
    )
    found = Newton(profile).minimize(problem.shrinkage, there, LOOSE)
    found, shrinkage = Ridge(profile, shrinkage, options).estimate(shrinkage, found, allowed)
    return InitialFits(profile, shrinkage.freeing(straight[first]), [found], None)
