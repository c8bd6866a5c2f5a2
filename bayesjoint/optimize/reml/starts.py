"""A mixed model's first solutions.

It is first fitted with one component and no skewness, where one start is enough. If it has more,
the usual search then runs on the model without random terms, and its maxima are the starts.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.diagnostics.notes import Note, as_note
from bayesjoint.likelihood.mixed.objective import MixedObjective, row_state
from bayesjoint.likelihood.random_terms import CurveTerm
from bayesjoint.likelihood.rows import RowObjective
from bayesjoint.optimize import checks
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import starts
from bayesjoint.optimize.recipes.mixture import starts as mixture_starts
from bayesjoint.optimize.recipes.mixture.relabel import heaviest_first
from bayesjoint.optimize.reml import labels
from bayesjoint.optimize.reml.laplace import ROUGH, LaplaceFit, solve
from bayesjoint.optimize.reml.problem import Problem
from bayesjoint.optimize.reml.reml_term import NO_REML_TERM
from bayesjoint.optimize.reml.restarts import highest
from bayesjoint.optimize.ridge import Ridge
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.size import is_wide

#: How many of each search's maxima are followed up with the random terms.
_FOLLOWED = 2
#: The parts whose random terms the later starts take from the first fit.
_INHERITED = ("location", "scale")


class Maxima(NamedTuple):
    """Rough local maxima under any ridge, from the best on, and notes on the search."""

    best: LaplaceFit
    others: list[LaplaceFit]
    notes: list[Note]


def maxima(objective: MixedObjective, options: Options) -> Maxima:
    """Search for the local maxima of the marginal likelihood."""
    is_mixture = objective.spec.components > 1
    first = highest(_symmetric_fit(_one_component(objective), options))
    if not (is_mixture or is_wide(objective.rows) or "skew" in objective.spec.designs):
        return Maxima(first, [], [])

    fits = _from_search(objective, options, first)
    if is_mixture:  # its components may be nothing like the first fit
        fits += _from_search(objective, options, None)
    # A fit that needed less of the weak penalty is better, whatever its score.
    best, *others = sorted(fits, key=lambda fit: (fit.problem.shrinkage.weak, fit.score))
    notes = [as_note(checks.RIVALS[is_mixture])] if _has_rival(best, others) else []
    return Maxima(_heaviest_first(best) if is_mixture else best, others, notes)


def _one_component(objective: MixedObjective) -> MixedObjective:
    spec = objective.spec
    if spec.components == 1:
        return objective
    designs = {name: design for name, design in spec.designs.items() if name != "gate"}
    single = replace(spec, components=1, designs=designs)
    return MixedObjective(single, objective.table, objective.w, objective.coordinates)


def _whole_start(objective: MixedObjective, fixed: Array) -> Array:
    """Return θ with these fixed entries, no random effects, and the usual start of φ."""
    theta = np.zeros(objective.size)
    theta[: len(fixed)] = fixed
    for term in objective.layout.terms:
        theta[term.variance_entries] = term.start()
    return theta


def _shrinkage(objective: MixedObjective, options: Options) -> Shrinkage:
    """Return the options' penalty on the fixed entries."""
    floors = options.estimator.bounds_ties or objective.spec.components > 1
    return Shrinkage.over(objective.rows, options.penalty, options.keep, floors)


def _symmetric_fit(objective: MixedObjective, options: Options) -> LaplaceFit:
    """Fit one component without skewness, and if it is wide, without its penalised terms."""
    rows = objective.rows
    penalty = _shrinkage(objective, options)
    allowed = penalty.unpenalised if is_wide(rows) else penalty.allowed
    allowed &= ~rows.layout.part("skew")
    starts.check_location(rows, allowed)
    # The ridge's own REML term is linear. It is left out, since a mixed model has a `RemlTerm`.
    with_ridge = Ridge(rows, penalty, options).start(penalty, allowed)
    shrinkage = replace(with_ridge, linear=penalty.linear).only(allowed)

    theta = _whole_start(objective, starts.least_squares(rows, rows.w, allowed))
    for term in objective.layout.terms:
        if term.part.name == "skew":
            # A curve can be out of the model, but a group's effects never quite are.
            phi = term.phi(theta)
            theta[term.variance_entries] = 0.0 if isinstance(term, CurveTerm) else phi / 100
    problem = Problem(objective, shrinkage, guards_curves=options.estimator.guards_curves)
    return solve(problem, theta, ROUGH)


def _from_search(
    objective: MixedObjective, options: Options, first: LaplaceFit | None
) -> list[LaplaceFit]:
    """Follow up the best maxima without random terms, or with those of a `first` fit held."""
    rows = objective.rows if first is None else _with_terms_as_offsets(objective, first)
    search = mixture_starts.maxima if objective.spec.components > 1 else starts.maxima
    searched = starts.ridge_maxima(
        rows, _shrinkage(objective, options), partial(search, rows, options=options), options
    )
    shrinkage = replace(searched.shrinkage, linear=np.zeros_like(searched.shrinkage.linear))

    fits = []
    for solution in searched.found[:_FOLLOWED]:
        theta = _whole_start(objective, solution.point.theta)
        if first is not None:
            _inherit(objective, theta, first)
        allowed = searched.allowed | (solution.point.theta != 0)
        guards_curves = options.estimator.guards_curves
        problem = Problem(objective, shrinkage.only(allowed), guards_curves=guards_curves)
        fits.append(solve(problem, theta, ROUGH))
    return fits


def _with_terms_as_offsets(objective: MixedObjective, first: LaplaceFit) -> RowObjective[Any, Any]:
    """Return the model without random terms, but with those of the `first` fit as offsets."""
    single = first.problem.objective
    only_random = first.theta.copy()
    only_random[: single.rows.size] = 0.0
    offsets = {
        block.name: design.matvec(only_random)
        for block, design in zip(single.rows.layout.blocks, single.designs, strict=True)
        if block.name in _INHERITED
    }
    return objective.rows.with_added_offsets(offsets)


def _inherit(objective: MixedObjective, theta: Array, first: LaplaceFit) -> None:
    """Give every component in θ the random terms of the `first` fit."""
    fitted = {(term.part.name, term.name): term for term in first.problem.objective.layout.terms}
    for term in objective.layout.terms:
        if term.part.name in _INHERITED:
            source = fitted[term.part.name, term.name]
            theta[term.entries] = first.theta[source.entries]
            theta[term.variance_entries] = source.phi(first.theta)


def _has_rival(best: LaplaceFit, others: list[LaplaceFit]) -> bool:
    """Tell whether another maximum is nearly as high, and predicts differently."""

    def log_densities(fit: LaplaceFit) -> Array:
        return row_state(fit.solution.point).derivatives.value

    return any(
        checks.differ(best.problem.objective, log_densities(best), log_densities(other))
        for other in others
        if other.score < best.score + checks.CLOSE
    )


def _heaviest_first(fit: LaplaceFit) -> LaplaceFit:
    """Return a mixture's fit with its components in order of their weight."""
    objective = fit.problem.objective
    order = heaviest_first(objective, fit.theta)
    if (np.diff(order) > 0).all():
        return fit
    theta = labels.permuted(objective, fit.theta[None], order[None])[0]
    shrinkage = fit.problem.shrinkage
    allowed = shrinkage.allowed | (theta[: objective.rows.size] != 0)
    problem = replace(fit.problem, shrinkage=shrinkage.only(allowed), reml_term=NO_REML_TERM)
    return solve(problem, theta, ROUGH)


def without_zero_sds(objective: MixedObjective, theta: Array) -> Array:
    """Return θ with a small start for each sd at zero, except in a curve that was dropped."""
    theta = theta.copy()
    for term in objective.layout.terms:
        if term.is_in_model(theta) or not isinstance(term, CurveTerm):
            phi = term.phi(theta)
            theta[term.variance_entries] = np.where(phi == 0, term.start() / 10, phi)
    return theta
