"""Choose among a mixed model's terms: first the curves, and then the fixed terms along a path."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.objectives.mixed.elimination import Precision
from bayesjoint.objectives.mixed.objective import MixedObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.mixed import starts
from bayesjoint.optimize.recipes.mixed.laplace import ROUGH, finite
from bayesjoint.optimize.recipes.mixed.mode import Profile
from bayesjoint.optimize.recipes.mixed.variances import Marginal
from bayesjoint.optimize.ridge import Ridge
from bayesjoint.optimize.shrinkage import NEVER, Shrinkage
from bayesjoint.optimize.solvers.newton import LOOSE, Newton
from bayesjoint.optimize.tuning.criteria import PRICES
from bayesjoint.optimize.tuning.path_grid import InitialFits, NoFitError

_HOPELESS = 0.1  # the share of its price under which a curve goes without waiting its turn


def _without_weak_curves(now: Marginal, options: Options) -> Array:
    """Return θ without the curves that the criterion would not pay for, each as one parameter.

    The weakest goes first, and the others' variances follow on the quadratic.
    """
    rows = now.working.problem.objective.rows
    price = PRICES.get(options.criterion(rows), PRICES["aic"])(rows.n, rows.size)
    while True:
        gains = {
            term: 2 * now.along(term, np.zeros(1)).item()
            for term in now.precision.blocks
            if term.is_curve and not term.is_kept(options.keep)
        }
        if not gains or (least := min(gains.values())) >= price:
            return now.theta
        theta = now.theta.copy()
        for term, gain in gains.items():
            if gain <= max(least, _HOPELESS * price):
                theta[term.roots] = 0.0
        now = now.working.minimize(now.working.at(theta), ROUGH)


def under_curves(objective: MixedObjective, theta: Array) -> Array:
    """Mark the fixed entries of the straight terms whose smooth has its curve."""
    layout, marked = objective.rows.layout, np.zeros(objective.rows.size, bool)
    for term in (term for term in objective.layout.live(theta) if term.is_curve):
        design = objective.spec.designs[term.part.name]
        straight = design.places(term.term.smooth.straight)
        straight += [k for outer in straight for k in design.margins.get(outer, ())]
        marked[layout.slices[term.block]] |= np.isin(layout.blocks[term.block].term_of, straight)
    return marked


def initial_fits(objective: MixedObjective, options: Options) -> InitialFits:
    """Return the pilot as a `Profile`, along which a path costs no pass over the rows."""
    if options.ridged and objective.spec.components == 1:
        objective = objective.bounded_for_ties()
    (best, *_), notes = starts.solutions(objective, options)
    if best.marginal and best.solution.converged and objective.spec.has_smooths:
        best = finite(best.problem, _without_weak_curves(best.marginal, options), ROUGH)
    if best.solution.status == "diverged":
        raise NoFitError(
            "No finite fit exists: the location comes to interpolate the response, or the scale "
            f"runs to zero or to infinity.{objective.about_ties} Use fewer terms or components."
        )
    start, point = best.problem.shrinkage, best.solution.point
    straight = under_curves(objective, point.theta)
    allowed = start.allowed | straight
    problem = replace(best.problem, shrinkage=start.only(allowed))
    profile: Any = Profile(problem, point, Precision(objective.layout, point.theta))
    groups = Shrinkage.over(objective.rows, options.penalty, options.keep)
    first, there = groups.edges[:-1], profile.evaluate(point.theta[: profile.size])
    shrinkage = replace(
        start, penalty=groups.penalty, tau=np.where(allowed[first], groups.tau, NEVER)
    )
    pilot = Newton(profile).minimize(problem.shrinkage, there, LOOSE)
    pilot, shrinkage = Ridge(profile, shrinkage, options).estimate(shrinkage, pilot, allowed)
    return InitialFits(profile, shrinkage.freeing(straight[first]), [pilot], None, notes)
