"""Choose among a mixed model's terms: first the curves, and then the fixed terms along a path."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.diagnostics.notes import Note
from bayesjoint.likelihood.mixed.curvature import Precision
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.random_terms import CurveTerm
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.reml import starts, variances
from bayesjoint.optimize.reml.laplace import ROUGH, LaplaceFit, solve
from bayesjoint.optimize.reml.marginal import Marginal
from bayesjoint.optimize.reml.profile import Profile
from bayesjoint.optimize.ridge import Ridge
from bayesjoint.optimize.shrinkage import NEVER, Shrinkage
from bayesjoint.optimize.solvers.newton import LOOSE, Newton
from bayesjoint.optimize.tuning.criteria import PRICES
from bayesjoint.optimize.tuning.path_grid import InitialFits, NoFitError, PathGrid, choose
from bayesjoint.optimize.tuning.tuner import Choice

#: A curve that gains under this share of its price is dropped without waiting its turn.
_HOPELESS = 0.1


def pilot(objective: MixedObjective, options: Options) -> tuple[LaplaceFit, list[Note]]:
    """Return the fit with every fixed term and the chosen curves, and notes on the search."""
    if options.estimator.bounds_ties and objective.spec.components == 1:
        objective = objective.bounded_for_ties()
    maxima = starts.maxima(objective, options)
    best = maxima.best
    if best.marginal and best.solution.converged and objective.spec.has_smooths:
        best = _without_weak_curves(best, best.marginal, options)
    if best.solution.status == "diverged":
        raise NoFitError(
            "No finite fit exists: the location comes to interpolate the response, or the scale "
            f"runs to zero or to infinity.{objective.about_ties} Use fewer terms or components."
        )
    return best, maxima.notes


def _price(objective: MixedObjective, options: Options) -> float:
    """Return the deviance that the criterion charges for a curve: as much as for one parameter."""
    rows = objective.rows
    price_of_parameter = PRICES.get(options.criterion(rows), PRICES["aic"])
    return price_of_parameter(rows.n, rows.size)


def _weak_curves(now: Marginal, options: Options) -> tuple[Array, dict[CurveTerm, float]]:
    """Return θ without the curves that gain less than their price, and what each of those gained.

    This is backward elimination on the working model. The weakest curve goes first, and the other
    variances are then estimated again.
    """
    price = _price(now.working.problem.objective, options)
    no_variance = np.zeros(1)
    dropped: dict[CurveTerm, float] = {}
    while True:
        gains = {
            curve: 2 * now.change_on_scaling(curve, no_variance).item()
            for curve in now.curves
            if curve.is_optional(options.keep)
        }
        least = min(gains.values(), default=np.inf)
        if least >= price:
            return now.theta, dropped
        theta = now.theta.copy()
        for curve, gain in gains.items():
            if gain <= max(least, _HOPELESS * price):
                theta[curve.variance_entries] = 0.0
                dropped[curve] = gain
        now = variances.minimize(now.working.at(theta), ROUGH)


def _without_weak_curves(full: LaplaceFit, marginal: Marginal, options: Options) -> LaplaceFit:
    """Drop the curves that the working model finds weak, unless the true likelihood disagrees.

    It does where a curve separates the rows, as over a stretch in which every count is zero. Each
    dropped curve is then tried again, from the last to go.
    """
    theta, expected_losses = _weak_curves(marginal, options)
    best = solve(full.problem, theta, ROUGH)
    price = _price(full.problem.objective, options)
    true_loss = 2 * (best.score - full.score)
    if true_loss < sum(expected_losses.values()) + price:
        return best

    for curve in reversed(expected_losses):
        theta = best.theta.copy()
        theta[curve.variance_entries] = curve.phi(full.theta)
        trial = solve(best.problem, theta, ROUGH)
        # The working model's gains allow for heavy tails in the same way.
        information_ratio = marginal.working.information_ratio[curve.entries[0, 0]]
        gain = 2 * (best.score - trial.score) * information_ratio
        if trial.solution.converged and gain >= price:
            best = trial
    return best


def under_curves(objective: MixedObjective, theta: Array) -> Array:
    """Mark the fixed entries of the straight terms, and their margins, under the kept curves."""
    layout = objective.rows.layout
    marked = np.zeros(layout.size, bool)
    for term in objective.layout.curves:
        if term.is_in_model(theta):
            design = objective.spec.designs[term.part.name]
            straight = design.places(term.curve.smooth.straight)
            margins = [k for outer in straight for k in design.margins.get(outer, ())]
            term_of = layout.blocks[term.block].term_of
            marked[layout.slices[term.block]] |= np.isin(term_of, straight + margins)
    return marked


class FixedTerms(NamedTuple):
    """The fixed terms that were chosen on a profile.

    Attributes
    ----------
    shrinkage : Shrinkage
        The chosen penalty, which holds the other terms at zero.
    theta : ndarray
        The fixed entries of θ.
    choice : Choice or None
        How τ was tuned, or None if no term is penalised.
    """

    profile: Profile
    shrinkage: Shrinkage
    theta: Array
    choice: Choice[PathGrid] | None


def fixed_terms(fit: LaplaceFit, options: Options, kind: type[Profile]) -> FixedTerms:
    """Tune τ on a profile of this kind, at the `pilot` fit."""

    def restart(fold: MixedObjective) -> InitialFits:
        fold_fit, _ = pilot(fold, options)
        _, fold_fits = _initial_fits(fold_fit, options, kind)
        return fold_fits

    profile, fits = _initial_fits(fit, options, kind)
    is_penalised = (fits.shrinkage.tau > 0) & (fits.shrinkage.tau < NEVER)
    if not is_penalised.any():
        return FixedTerms(profile, fits.shrinkage, fits.pilots[0].point.theta, None)
    choice = choose(fits, options, restart)
    theta = choice.step.theta
    shrinkage = choice.grid.path.at(choice.step)
    return FixedTerms(profile, shrinkage.holding(~shrinkage.present(theta)), theta, choice)


def _initial_fits(
    fit: LaplaceFit, options: Options, kind: type[Profile]
) -> tuple[Profile, InitialFits]:
    """Return a profile at the `pilot` fit, and what the usual path needs to run on it."""
    objective = fit.problem.objective
    point = fit.solution.point
    of_pilot = fit.problem.shrinkage
    straight = under_curves(objective, point.theta)
    allowed = of_pilot.allowed | straight
    problem = replace(fit.problem, shrinkage=of_pilot.only(allowed))
    profile = kind(problem, point, Precision(objective.layout, point.theta))
    stand_in = profile.as_objective()

    # The penalty has one τ for each group of entries, which the group's first entry speaks for.
    penalty = Shrinkage.over(objective.rows, options.penalty, options.keep)
    firsts = penalty.edges[:-1]
    tau = np.where(allowed[firsts], penalty.tau, NEVER)
    shrinkage = replace(of_pilot, penalty=penalty.penalty, tau=tau)

    start = profile.evaluate(point.theta[: objective.rows.size])
    solution = Newton(stand_in).minimize(problem.shrinkage, start, LOOSE)
    solution, shrinkage = Ridge(stand_in, shrinkage, options).estimate(shrinkage, solution, allowed)
    return profile, InitialFits(stand_in, shrinkage.freeing(straight[firsts]), [solution], None)
