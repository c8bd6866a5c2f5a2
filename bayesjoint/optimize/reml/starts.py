"""A mixed model's first solution, from the maxima of the model without its random terms."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.optimize import checks
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import starts
from bayesjoint.optimize.recipes.mixture import starts as mixture_starts
from bayesjoint.optimize.recipes.mixture.relabel import heaviest_first
from bayesjoint.optimize.reml import labels
from bayesjoint.optimize.reml.allowance import NONE
from bayesjoint.optimize.reml.laplace import ROUGH, Settled, finite
from bayesjoint.optimize.reml.mode import Problem
from bayesjoint.optimize.reml.restarts import highest
from bayesjoint.optimize.ridge import Ridge
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.size import is_wide

#: The sds to start from: a location's curves are supple, lest another part take their place.
_LOCATION_CURVE, _OTHER = 1.0, 0.3
_FOLLOWED = 2  # of the maxima that each search finds


def _with_roots(objective: MixedObjective, fixed: Array) -> Array:
    theta = np.append(fixed, np.zeros(objective.size - len(fixed)))
    for term in objective.layout.terms:
        sd = _LOCATION_CURVE if term.is_curve and term.part.name == "location" else _OTHER
        theta[term.roots] = sd * term.term.regulariser.is_sd
    return theta


def _groups(objective: MixedObjective, options: Options) -> Shrinkage:
    floors = options.estimator.bounds_ties or objective.spec.components > 1
    return Shrinkage.over(objective.rows, options.penalty, options.keep, floors)


def _symmetric(objective: MixedObjective, options: Options) -> Settled:
    """Fit one component without skewness, and if it is wide, without its penalised terms."""
    rows, groups = objective.rows, _groups(objective, options)
    allowed = groups.unpenalised if is_wide(rows) else groups.allowed
    allowed &= ~rows.layout.part("skew")
    starts.check_location(rows, allowed)
    shrinkage = replace(Ridge(rows, groups, options).start(groups, allowed), linear=groups.linear)
    theta = _with_roots(objective, starts.least_squares(rows, rows.w, allowed))
    for term in objective.layout.terms:
        theta[term.roots] *= term.part.name != "skew" or not term.is_curve
        if term.part.name == "skew":  # an effect of a group is never quite out of the model
            theta[term.roots] /= 100
    return finite(
        Problem(objective, shrinkage.only(allowed), robust=options.estimator.guards_curves),
        theta,
        ROUGH,
    )


def _shifted(objective: MixedObjective, single: Settled) -> Any:
    """Return the model without random terms, but with those of the `single` fit as offsets."""
    one, random, rows = single.problem.objective, single.theta.copy(), copy.copy(objective.rows)
    random[: one.rows.size] = 0.0
    rows.offsets = rows.offsets | {
        block.name: rows.offsets[block.name] + own.predictor(random)
        for block, own in zip(one.rows.layout.blocks, one.columns, strict=True)
        if block.name in ("location", "scale")
    }
    return rows


def _inherit(objective: MixedObjective, theta: Array, single: Settled) -> None:
    """Give every component the random terms of the `single` fit's location and scale."""
    own = {(t.part.name, t.term.name): t for t in single.problem.objective.layout.terms}
    for term in objective.layout.terms:
        if term.part.name in ("location", "scale"):
            other = own[term.part.name, term.term.name]
            theta[term.at], theta[term.roots] = single.theta[other.at], single.theta[other.roots]


def solutions(objective: MixedObjective, options: Options) -> tuple[list[Settled], list[str]]:
    """Return rough local maxima under any ridge, best first, and the doubts of the search."""
    spec, rows, one = objective.spec, objective.rows, objective
    if mixture := spec.components > 1:
        designs = {name: design for name, design in spec.designs.items() if name != "gate"}
        single = replace(spec, components=1, designs=designs)
        one = MixedObjective(single, objective.table, objective.w, objective.coordinates)
    first = highest(_symmetric(one, options))
    if not (mixture or is_wide(rows) or "skew" in spec.designs):
        return [first], []
    maxima = mixture_starts.maxima if mixture else starts.maxima
    found = []
    # A mixture's components may share the one fit's curves, or be nothing like them.
    for base in [_shifted(objective, first), *[rows] * mixture]:
        search = partial(maxima, base, options=options)
        own = starts.ridge_maxima(base, _groups(objective, options), search, options)
        for solution in own.found[:_FOLLOWED]:
            theta = _with_roots(objective, solution.point.theta)
            if base is not rows:
                _inherit(objective, theta, first)
            shrinkage = replace(own.shrinkage, linear=0 * own.shrinkage.linear)
            shrinkage = shrinkage.only(own.allowed | (solution.point.theta != 0))
            problem = Problem(objective, shrinkage, robust=options.estimator.guards_curves)
            found.append(finite(problem, theta, ROUGH))
    best, *others = sorted(found, key=lambda other: (other.problem.shrinkage.weak, other.score))
    close = [other for other in others if other.score < best.score + checks.CLOSE]
    ours, *theirs = (settled.solution.point.saved[1][0] for settled in (best, *close))
    rivalled = any(checks.differ(objective, ours, other) for other in theirs)
    notes = [checks.RIVALS[mixture]] * rivalled
    return [_reordered(best) if mixture else best, *others], notes


def _reordered(found: Settled) -> Settled:
    objective, shrinkage = found.problem.objective, found.problem.shrinkage
    order = heaviest_first(objective, found.theta)
    if (np.diff(order) > 0).all():
        return found
    theta = labels.permuted(objective, found.theta[None], order[None])[0]
    allowed = shrinkage.allowed | (theta[: objective.rows.size] != 0)
    return finite(
        replace(found.problem, shrinkage=shrinkage.only(allowed), allowance=NONE), theta, ROUGH
    )


def revived(objective: MixedObjective, theta: Array) -> Array:
    """Give a start to the sds at zero, but for those of curves that are out of the model."""
    theta, usual = theta.copy(), _with_roots(objective, theta[: objective.rows.size])
    for term in objective.layout.terms:
        if theta[term.roots].any() or not term.is_curve:
            theta[term.roots] += (theta[term.roots] == 0) * usual[term.roots] / 10
    return theta
