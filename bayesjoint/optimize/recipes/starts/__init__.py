"""Pilot fits: the likelihood's local maxima under any ridge, or a screened fit if it is wide."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.errors import ExactFitError
from bayesjoint.likelihood.regression import Regression
from bayesjoint.optimize import checks
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.starts.screening import is_exact_fit, screen
from bayesjoint.optimize.recipes.starts.search import maxima as maxima
from bayesjoint.optimize.recipes.starts.values import least_squares as least_squares
from bayesjoint.optimize.recipes.starts.values import shapes
from bayesjoint.optimize.ridge import Ridge
from bayesjoint.optimize.safeguards import Safeguard, guarded
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.size import is_wide
from bayesjoint.optimize.solvers.newton import Solution, Status

#: Finds the local maxima over the entries of θ that a shrinkage leaves unpenalised, best first.
type Search = Callable[[Shrinkage], list[Solution]]


class Maxima(NamedTuple):
    """The result of a search.

    Attributes
    ----------
    found : list of Solution
        The local maxima, best first.
    shrinkage : Shrinkage
        The penalty, with the ridge and any weak penalty under which they were found.
    allowed : ndarray
        Marks the entries of θ that were searched over.
    """

    found: list[Solution]
    shrinkage: Shrinkage
    allowed: Array
    ridge: Ridge
    notes: list[str]


def initial_estimates(
    objective: Regression, shrinkage: Shrinkage, search: Search, options: Options
) -> tuple[list[Solution], Shrinkage, list[str]]:
    """Return the pilots, the `shrinkage` with its estimated ridge, and the search's notes."""
    searched = ridge_maxima(objective, shrinkage, search, options)
    if not searched.ridge.parts:
        return searched.found, searched.shrinkage, searched.notes
    best = searched.found[0]
    estimated = searched.allowed | (best.point.theta != 0)
    pilot, shrinkage = searched.ridge.estimate(searched.shrinkage, best, estimated)
    return [pilot], shrinkage, searched.notes


def ridge_modes(
    objective: Regression, search: Callable[..., list[Solution]], options: Options
) -> Maxima:
    """Find the `ridge_maxima` as the default fit does, for a sampler to start from."""
    shrinkage = Shrinkage.over(objective, options.penalty, options.keep, floors=True)
    return ridge_maxima(objective, shrinkage, partial(search, objective, options=options), options)


def ridge_maxima(
    objective: Regression, shrinkage: Shrinkage, search: Search, options: Options
) -> Maxima:
    """Find the local maxima under any ridge, among screened terms if the model is wide."""
    estimator = options.estimator
    wide = is_wide(objective)
    allowed = shrinkage.unpenalised if wide else shrinkage.allowed
    ridge = Ridge(objective, shrinkage, options)
    shrinkage = ridge.start(shrinkage, allowed)
    check_location(objective, allowed)
    if wide and not allowed.all():
        allowed = _with_screened_terms(objective, shrinkage, search, allowed)

    found, needed = _finite_maxima(objective, shrinkage.only(allowed), search, estimator.safeguards)
    shrinkage = replace(shrinkage, ridge=needed.ridge, weak=needed.weak)
    notes = checks.rivals(objective, found) if estimator.seeks_agreement else []

    has_skew_slopes = objective.layout.part("skew").sum() > objective.spec.components
    if wide and has_skew_slopes and not allowed.all():
        found = [screen(objective, shrinkage, found[0], allowed, pool=np.ones_like(allowed))]
    return Maxima(found, shrinkage, allowed, ridge, notes)


def _with_screened_terms(
    objective: Regression, shrinkage: Shrinkage, search: Search, allowed: Array
) -> Array:
    """Add to the `allowed` entries those that forward regression finds in a symmetric model.

    Until the location has its terms, a skewness would only soak up their signal.
    """
    symmetric = ~shapes(objective)
    found = search(shrinkage.only(allowed & symmetric))
    if not (found and found[0].converged):
        return allowed
    screened = screen(objective, shrinkage, found[0], allowed & symmetric, pool=symmetric)
    return allowed | (screened.point.theta != 0)


def _finite_maxima(
    objective: Regression, free: Shrinkage, search: Search, safeguards: Sequence[Safeguard]
) -> tuple[list[Solution], Shrinkage]:
    """Search for maxima under the safeguards. Return them, and the shrinkage that was needed."""
    by_strength: dict[float, list[Solution]] = {}

    def attempt(strength: float) -> tuple[list[Solution], Shrinkage]:
        bounded = free.with_weak_penalty(objective, strength)
        # The default fit's ridge may exceed the weak penalty, which then changes nothing.
        if bounded.weak not in by_strength:
            by_strength[bounded.weak] = search(bounded)
        return by_strength[bounded.weak], bounded

    def status_of(attempted: tuple[list[Solution], Shrinkage]) -> Status:
        solutions, _ = attempted
        return solutions[0].status if solutions else "diverged"

    found, needed = guarded(attempt, status_of, safeguards, free.weak)
    _check_has_estimate(objective, found)
    proper = [solution for solution in found if solution.converged]
    return proper or found[:1], needed


def _check_has_estimate(objective: Regression, found: list[Solution]) -> None:
    """Refuse a model for which the search found nothing that could be reported."""
    if found and not np.isfinite(found[0].cost):
        raise ValueError(
            f"The {objective.family.name} family gives some row no density at the starting values. "
            "Look for outlying responses, or use a family with heavier tails."
        )
    if found and not is_exact_fit(objective, found[0]):
        # A mixture is worth having although one of its components has collapsed.
        is_usable = found[0].status != "collapsed" or objective.spec.components > 1
        if is_usable:
            return
    raise ExactFitError(
        "The scale has no estimate: it runs to zero, because the location fits the response "
        "exactly, in all rows or in too many of them." + objective.about_ties
    )


def check_location(objective: Regression, allowed: Array) -> None:
    """Refuse a location whose `allowed` entries leave no row to estimate the errors' spread."""
    count = (allowed & objective.layout.part("location")).sum()
    rows = len(objective.w)
    # Poisson counts have no spread of their own, so they may have a coefficient for each row.
    needs_scale = objective.family.support.scale_is_variance
    spread_is_known = not needs_scale and "scale" not in objective.spec.designs
    if count > rows or (count == rows and not spread_is_known):
        lacking = "they have" if spread_is_known else "the scale has"
        raise ValueError(
            f"The location has {count} unpenalised coefficients for {rows} rows, so {lacking} no "
            "estimate. Penalise more of them, or use fewer terms."
        )
