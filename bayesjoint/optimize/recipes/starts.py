"""Initial estimates: the local maxima of the likelihood, or a screened fit when it is too wide."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import robust_sd
from bayesjoint.errors import ExactFitError
from bayesjoint.families.parameters import SCALE
from bayesjoint.likelihood.regression import Regression
from bayesjoint.likelihood.rows import JointObjective
from bayesjoint.optimize import checks
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.subsample import sample_size, with_rare_rows
from bayesjoint.optimize.ridge import Ridge
from bayesjoint.optimize.safeguards import Safeguard, guarded
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.size import is_wide
from bayesjoint.optimize.solvers.newton import LOOSE, Newton, Solution, Status
from bayesjoint.optimize.tuning.criteria import PRICES

type Search = Callable[[Shrinkage], list[Solution]]

_MOST_RANDOM_STARTS = 40
_PATIENCE = 4  # steps of forward selection without a gain
_BATCH = 20  # for each so many coefficients that it has, forward selection adds one more at a time
_STARTS_PER_MAXIMUM = 6
_SAME_MAXIMUM = 1e-7  # costs this close differ only by the solver's tolerance
_HUBER = 2  # robust sds, beyond which a residual is weighted down
_NEAR, _MOST_WIDENINGS = 4.0, 60  # sds within which no tail is steep, and doublings of σ
_NO_WEIGHT = 1e-6  # as a share of the largest
_LEAST_DISPERSION = 0.5  # the root of a start for counts: nearer Poisson's, the slope vanishes
#: The |λ| that a search starts from: clear of the stationary point at 0, yet mild.
START_SKEW = 1.5


class Maxima(NamedTuple):
    """Local maxima over the `allowed` entries of θ, what they were found under, and doubts."""

    found: list[Solution]
    shrinkage: Shrinkage
    allowed: Array
    ridge: Ridge
    notes: list[str]


def least_squares(joint: JointObjective, w: Array, allowed: Array, rounds: int = 3) -> Array:
    """Return a symmetric start with a constant scale, resistant to outliers in y."""
    layout, y, offset = joint.layout, joint.linked_y, joint.offsets["location"]
    theta, residuals, at = np.zeros(joint.size), y - offset, layout.at("location")
    every, w = w, w * joint.in_family
    for _ in range(rounds):
        reach = _HUBER * robust_sd(residuals, w) + 1e-300
        theta[at] = joint.project(
            "location", y, w * reach / np.maximum(np.abs(residuals), reach), allowed
        )
        residuals = y - offset - theta[at] @ joint.design("location")
    for block, own in zip(layout.blocks, layout.slices, strict=True):
        if (part := block.parameter).scalar:
            theta[own] = part.link.forward(part.start)
        elif part.name == "scale":
            least = max(1e-14, np.exp(block.floor / 2) * block.scaling.intercept)
            least = _LEAST_DISPERSION if joint.family.support.discrete else least
            sd = max(_spread(joint, residuals, w), least * layout.block("location").stretch)
            theta[own] = joint.project("scale", 2 * np.log(sd), w, allowed)
        elif part.name == "zero":  # the family itself is to give half of the zeros, if it can
            share = every @ (joint.y == 0) / every.sum() / (1 + joint.family.support.discrete)
            theta[own] = joint.project("zero", logit(np.clip(share, 0.01, 0.99)), every, allowed)
    return _widened(joint, np.clip(theta, layout.lower, layout.upper), residuals, w, allowed)


def _spread(joint: JointObjective, residuals: Array, w: Array) -> float:
    """Return a robust sd of the residuals, which rows censored at one limit cannot hide."""
    found = robust_sd(residuals, w)
    is_bounded = joint.has_density | np.isfinite(joint.ends).all(axis=0)
    if is_bounded.all() or not w @ is_bounded > 0:
        return found
    return max(found, robust_sd(residuals[is_bounded], w[is_bounded]))


def _widened(
    joint: JointObjective, theta: Array, residuals: Array, w: Array, allowed: Array
) -> Array:
    """Raise σ while some row is in a tail that falls as exp(-eᶻ), down which Newton only crawls."""
    if not joint.layout.part("scale").any() or joint.family.support.discrete:
        return theta
    at, rows = joint.layout.at("scale"), w > _NO_WEIGHT * w.max()
    for _ in range(_MOST_WIDENINGS):
        scale = joint.linear(theta, "scale")
        if (farthest := np.abs(residuals * np.exp(-scale / 2))[rows].max()) < _NEAR:
            break
        values = joint.model.values(joint.arguments(theta, slice(0, len(w))), False)[0]
        if values[rows].min() > values[rows].max() - farthest**3:
            break
        theta[at] = joint.project("scale", scale + np.log(4), w, allowed)
    return theta


def shapes(objective: Regression) -> Array:
    """Mark the entries that stay at zero until the location and the scale have been placed."""
    parts = [block.parameter for block in objective.layout.blocks]
    return np.array([p.name == "skew" or p.log_precision_slope > 0 for p in parts])[
        objective.layout.owner
    ]


def is_two_sided(objective: Regression) -> bool:
    """Tell whether the skewness, if there is one, often has a maximum on each side of zero."""
    return any(block.parameter.two_sided for block in objective.layout.blocks)


def skewed(
    joint: JointObjective, theta: Array, skew: Array | float, w: Array, allowed: Array
) -> Array:
    """Give a symmetric fit this skewness, and move it to keep about its mean and variance."""
    mean = np.sqrt(2 / np.pi) * skew / np.hypot(1, skew)
    scale = joint.linear(theta, "scale") - np.log1p(-(mean**2))
    location = joint.linear(theta, "location") - np.exp(scale / 2) * mean
    start, precisions = theta.copy(), w * np.exp(scale.min() - scale)
    for part, target, weights in (
        ("location", location, precisions),
        ("scale", scale, w),
        ("skew", skew, w),
    ):
        start[joint.layout.at(part)] = joint.project(part, target, weights, allowed)
    return np.clip(start, joint.layout.lower, joint.layout.upper)


def distinct(solutions: list[Solution]) -> list[Solution]:
    """Sort solutions, best first, and drop repeats and failures."""
    found: list[Solution] = []
    for new in sorted((s for s in solutions if np.isfinite(s.cost)), key=lambda s: s.cost):
        for k, old in enumerate(found):
            if old.status == new.status and new.cost - old.cost < _SAME_MAXIMUM:
                found[k] = replace(old, hits=old.hits + new.hits)
                break
        else:
            found.append(new)
    return found


def maxima(joint: JointObjective, free: Shrinkage, options: Options) -> list[Solution]:
    """Find the local maxima over the entries that `free` leaves unpenalised, best first."""
    rng, enough = np.random.default_rng(options.seed), sample_size(joint)
    if len(joint.w) > 4 * enough:
        # Without skewness there is one maximum, and any sample leads to it.
        rows = joint.row_order() if is_two_sided(joint) else len(joint.w)
        sample = with_rare_rows(joint, np.sort(rng.choice(rows, enough, False)), rng)
        found = _from_sample(joint, free, sample, options)
        if found and found[0].converged:
            return found
    return _search(joint, free, options, rng)


def _search(
    joint: JointObjective, free: Shrinkage, options: Options, rng: np.random.Generator
) -> list[Solution]:
    """Climb from a symmetric start, and then from skewed ones, on all the objective's rows."""
    solver, allowed, is_skew = Newton(joint), free.unpenalised, shapes(joint)

    def climb(shrinkage: Shrinkage, theta: Array) -> Solution:
        return solver.minimize(shrinkage, joint.evaluate(theta), LOOSE)

    start = least_squares(joint, joint.w, allowed)
    symmetric = climb(free.only(allowed & ~is_skew), start)
    if not (allowed & is_skew).any():
        return [symmetric]
    start = symmetric.point.theta if symmetric.converged else start
    if not is_two_sided(joint):
        return [climb(free, start)]
    # λ = 0 is a stationary point, and there is often a maximum on each side of it.
    found = [
        climb(free, skewed(joint, start, skew, joint.w, allowed))
        for skew in (-START_SKEW, START_SKEW)
    ]
    slopes = (allowed & is_skew)[joint.layout.at("skew")] & (
        joint.layout.block("skew").term_of >= 0
    )
    # Covariates in λ bring more maxima. Search on, for longer the more of them turn up.
    while slopes.any() and not _searched_enough(found, options):
        alpha = rng.normal(size=len(slopes)) * slopes * START_SKEW / np.sqrt(slopes.sum())
        skew = alpha @ joint.design("skew") + rng.normal()
        found += [climb(free, skewed(joint, start, s * skew, joint.w, allowed)) for s in (-1, 1)]
    return distinct(found)


def _searched_enough(found: list[Solution], options: Options) -> bool:
    maxima = distinct([solution for solution in found if solution.converged])
    # Runs to infinity all stop somewhere else, but count as one.
    kinds = len(maxima) + (not all(solution.converged for solution in found))
    unsure = (
        options.estimator.seeks_agreement and bool(maxima) and maxima[0].hits < checks.ENOUGH_HITS
    )
    wanted = _MOST_RANDOM_STARTS if unsure else _STARTS_PER_MAXIMUM * kinds - 2
    return len(found) >= min(wanted, _MOST_RANDOM_STARTS)


def _from_sample(
    joint: JointObjective, free: Shrinkage, sample: JointObjective, options: Options
) -> list[Solution]:
    """Search a sample of the rows, then follow its leading maxima on all of them."""
    rng = np.random.default_rng(options.seed)
    found = [s for s in _search(sample, free, options, rng) if s.converged]
    leading = [s for s in found if s.cost < found[0].cost + joint.size / len(sample.w)]
    return distinct(
        followed(leading, lambda theta: Newton(joint).minimize(free, joint.evaluate(theta), LOOSE))
    )


def followed(found: list[Solution], solve: Callable[[Array], Solution]) -> list[Solution]:
    """Solve again from each solution, and keep the count of the starts behind it."""
    return [replace(solve(solution.point.theta), hits=solution.hits) for solution in found]


def _is_exact(objective: Regression, solution: Solution) -> bool:
    return bool((solution.point.theta[objective.layout.part("scale")][:1] < SCALE.collapse).any())


def finite_maxima(
    objective: Regression, free: Shrinkage, search: Search, safeguards: Sequence[Safeguard]
) -> tuple[list[Solution], Shrinkage]:
    """Search for maxima under the safeguards. Return them, and the shrinkage that was needed."""
    searched: dict[float, list[Solution]] = {}

    def attempt(strength: float) -> tuple[list[Solution], Shrinkage]:
        bounded = free.with_weak_penalty(objective, strength)
        # The default fit's ridge may exceed the weak penalty, which then changes nothing.
        if bounded.weak not in searched:
            searched[bounded.weak] = search(bounded)
        return searched[bounded.weak], bounded

    def status_of(attempted: tuple[list[Solution], Shrinkage]) -> Status:
        solutions, _ = attempted
        return solutions[0].status if solutions else "diverged"

    found, free = guarded(attempt, status_of, safeguards, free.weak)
    if found and not np.isfinite(found[0].cost):
        raise ValueError(
            f"The {objective.family.name} family gives some row no density at the starting values. "
            "Look for outlying responses, or use a family with heavier tails."
        )
    on_ties = found and found[0].status == "collapsed" and objective.spec.components == 1
    if not found or on_ties or _is_exact(objective, found[0]):
        raise ExactFitError(
            "The scale has no estimate: it runs to zero, because the location fits the response "
            "exactly, in all rows or in too many of them." + objective.about_ties
        )
    return [s for s in found if s.converged] or found[:1], free


def screen(
    objective: Regression, groups: Shrinkage, start: Solution, allowed: Array, pool: Array
) -> Solution:
    """Add terms by the size of their scores, refitting each time, and keep the best by EBIC.

    This is the forward regression of Wang (2009), from the entries of θ that are `allowed` at the
    start, among those in the `pool`.
    """
    solver, current, best = Newton(objective), start, start
    price = PRICES["ebic"](objective.n, objective.size)
    lowest, waited = 2 * objective.n * start.cost + price * allowed.sum(), 0
    while waited < _PATIENCE and allowed.sum() < len(objective.w) / 3 and (pool & ~allowed).any():
        point = current.point
        scores = (
            groups.norms(point.gradient / point.score_sd * (pool & ~allowed)) ** 2 / groups.sizes
        )
        chosen = np.zeros(len(scores), bool)
        chosen[np.argsort(-scores)[: 1 + allowed.sum() // _BATCH]] = True
        allowed = allowed | (groups.each(chosen) & pool)
        current = solver.minimize(groups.only(allowed), point, LOOSE)
        if not current.converged:
            return current if _is_exact(objective, current) else best
        value, waited = 2 * objective.n * current.cost + price * allowed.sum(), waited + 1
        if value < lowest:
            best, lowest, waited = current, value, 0
    return best


def check_location(objective: Regression, allowed: Array) -> None:
    """Refuse a location whose `allowed` entries leave no row to estimate the errors' spread."""
    count = (allowed & objective.layout.part("location")).sum()
    rows = len(objective.w)
    # Poisson counts have no spread of their own, so they may have a coefficient for each row.
    spread_is_known = objective.family.support.discrete and "scale" not in objective.spec.designs
    if count > rows or (count == rows and not spread_is_known):
        lacking = "they have" if spread_is_known else "the scale has"
        raise ValueError(
            f"The location has {count} unpenalised coefficients for {rows} rows, so {lacking} no "
            "estimate. Penalise more of them, or use fewer terms."
        )


def ridge_maxima(
    objective: Regression, shrinkage: Shrinkage, search: Search, options: Options
) -> Maxima:
    """Find the local maxima under any ridge, among screened terms if the model is too wide."""
    wide, ridge = is_wide(objective), Ridge(objective, shrinkage, options)
    allowed = shrinkage.unpenalised if wide else shrinkage.allowed
    shrinkage = ridge.start(shrinkage, allowed)
    check_location(objective, allowed)
    if wide and not allowed.all():
        # Until the location has its terms, skewness would only soak up their signal.
        symmetric = ~shapes(objective)
        first = search(shrinkage.only(allowed & symmetric))
        if first and first[0].converged:
            theta = screen(
                objective, shrinkage, first[0], allowed & symmetric, symmetric
            ).point.theta
            allowed = allowed | (theta != 0)
    found, free = finite_maxima(
        objective, shrinkage.only(allowed), search, options.estimator.safeguards
    )
    shrinkage = replace(shrinkage, ridge=free.ridge, weak=free.weak)
    notes = checks.rivals(objective, found) if options.estimator.seeks_agreement else []
    if (
        wide
        and not allowed.all()
        and objective.layout.part("skew").sum() > objective.spec.components
    ):
        found = [screen(objective, shrinkage, found[0], allowed, np.ones_like(allowed))]
    return Maxima(found, shrinkage, allowed, ridge, notes)


def initial_estimates(
    objective: Regression, shrinkage: Shrinkage, search: Search, options: Options
) -> tuple[list[Solution], Shrinkage, list[str]]:
    """Return the fits that a path may start from, `shrinkage` with its ridge, and any doubts."""
    found, shrinkage, allowed, ridge, notes = ridge_maxima(objective, shrinkage, search, options)
    if not ridge.parts:
        return found, shrinkage, notes
    pilot, shrinkage = ridge.estimate(shrinkage, found[0], (found[0].point.theta != 0) | allowed)
    return [pilot], shrinkage, notes


def ridge_modes(
    objective: Regression, search: Callable[..., list[Solution]], options: Options
) -> Maxima:
    """Find the `ridge_maxima` as the default fit does."""
    shrinkage = Shrinkage.over(objective, options.penalty, options.keep, floors=True)
    return ridge_maxima(objective, shrinkage, partial(search, objective, options=options), options)
