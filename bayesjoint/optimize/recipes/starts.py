"""Initial estimates: the local maxima of the likelihood, or a screened fit when it is too wide."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import robust_spread
from bayesjoint.errors import ExactFitError
from bayesjoint.objectives.joint import Joint
from bayesjoint.objectives.regression import Regression
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import LOOSE, PERFECT_FIT, Newton, Solution

type Search = Callable[[Shrinkage], list[Solution]]

_MOST_RANDOM_STARTS = 40
_PATIENCE = 4  # steps of forward selection without a gain


def is_wide(likelihood: Regression) -> bool:
    """Tell whether some part has too many columns for maximum likelihood to be of use."""
    widest = max(block.size for block in likelihood.blocks) * likelihood.spec.components
    rows = len(likelihood.w)
    return widest > 3 and (widest >= rows or 2 * widest > max(rows, likelihood.n))


def least_squares(joint: Joint, w: Array, allowed: Array, rounds: int = 3) -> Array:
    """Return a symmetric start with a constant scale, resistant to outliers in y."""
    y, x, offset = joint.linked_y, joint.design(0), joint.offsets[0]
    theta, residuals = np.zeros(joint.size), y - offset
    for _ in range(rounds):
        reach = 2 * robust_spread(residuals, w) + 1e-300
        huber = w * reach / np.maximum(np.abs(residuals), reach)
        theta[joint.slices[0]] = joint.project(0, y, huber, allowed)
        residuals = y - offset - theta[joint.slices[0]] @ x
    spread = max(robust_spread(residuals, w), 1e-14 * joint.blocks[0].stretch)
    theta[joint.slices[1]] = joint.project(1, 2 * np.log(spread), w, allowed)
    theta[joint.part("nu")] = np.log(8.0)
    return np.clip(theta, joint.lower, joint.upper)


def skewed(joint: Joint, theta: Array, skew: Array | float, w: Array, allowed: Array) -> Array:
    """Give a symmetric fit this skewness, and move it to keep about its mean and variance."""
    location, scale = joint.predictors(theta)[:2]
    mean = np.sqrt(2 / np.pi) * skew / np.hypot(1, skew)
    scale = scale - np.log1p(-(mean**2))
    start = theta.copy()
    targets = location - np.exp(scale / 2) * mean, scale, skew
    for k, weights in enumerate((w * np.exp(scale.min() - scale), w, w)):
        start[joint.slices[k]] = joint.project(k, targets[k], weights, allowed)
    return np.clip(start, joint.lower, joint.upper)


def distinct(solutions: list[Solution]) -> list[Solution]:
    """Sort solutions, best first, and drop repeats and failures."""
    found: list[Solution] = []
    for new in sorted(
        (s for s in solutions if np.isfinite(s.objective)), key=lambda s: s.objective
    ):
        if not any(
            old.status == new.status and new.objective - old.objective < 1e-7 for old in found
        ):
            found.append(new)
    return found


def maxima(joint: Joint, free: Shrinkage, seed: int) -> list[Solution]:
    """Find the local maxima over the entries that `free` leaves unpenalised, best first."""
    rng, enough = np.random.default_rng(seed), max(2000, 40 * joint.size)
    if len(joint.w) > 4 * enough:
        # Without skewness there is one maximum, and any sample leads to it.
        rows = joint.row_order() if joint.part("skew").any() else len(joint.w)
        found = _from_sample(joint, free, np.sort(rng.choice(rows, enough, False)), seed)
        if found and found[0].converged:
            return found
    solver, allowed, is_skew = Newton(joint), free.each(free.tau == 0), joint.part("skew")

    def climb(shrinkage: Shrinkage, theta: Array) -> Solution:
        return solver.minimize(shrinkage, joint.evaluate(theta), LOOSE)

    start = least_squares(joint, joint.w, allowed)
    symmetric = climb(free.only(allowed & ~is_skew), start)
    if not (allowed & is_skew).any():
        return [symmetric]
    start = symmetric.point.theta if symmetric.converged else start
    # λ = 0 is a stationary point, and there is often a maximum on each side of it.
    found = [climb(free, skewed(joint, start, skew, joint.w, allowed)) for skew in (-1.5, 1.5)]
    slopes = (allowed & is_skew)[joint.slices[2]] & (joint.blocks[2].term_of >= 0)
    # Covariates in λ bring more maxima. Search on, for longer the more of them turn up.
    while slopes.any() and len(found) < min(_MOST_RANDOM_STARTS, 6 * _kinds(found) - 2):
        alpha = rng.normal(size=len(slopes)) * slopes * 1.5 / np.sqrt(slopes.sum())
        skew = alpha @ joint.design(2) + rng.normal()
        found += [climb(free, skewed(joint, start, s * skew, joint.w, allowed)) for s in (-1, 1)]
    return distinct(found)


def _kinds(found: list[Solution]) -> int:
    """Count the distinct maxima. Runs to infinity all stop somewhere else, but count as one."""
    finite = [solution for solution in found if solution.converged]
    return len(distinct(finite)) + (len(finite) < len(found))


def _from_sample(joint: Joint, free: Shrinkage, rows: Array, seed: int) -> list[Solution]:
    """Search a sample of the rows, then follow its leading maxima on all of them."""
    found = [s for s in maxima(joint.thinned(rows), free, seed) if s.converged]
    leading = [s for s in found if s.objective < found[0].objective + joint.size / len(rows)]
    return distinct(
        [Newton(joint).minimize(free, joint.evaluate(s.point.theta), LOOSE) for s in leading]
    )


def _is_exact(likelihood: Regression, solution: Solution) -> bool:
    return bool((solution.point.theta[likelihood.part("scale")][:1] < PERFECT_FIT).any())


def finite_maxima(
    likelihood: Regression, free: Shrinkage, search: Search
) -> tuple[list[Solution], Shrinkage]:
    """Search for maxima, and again under the weak penalty if the best lies at infinity."""
    found = search(free)
    ridged = free.with_ridge(likelihood)
    if not (found and found[0].converged) and ridged.ridge.any():
        free, found = ridged, search(ridged)
    if not found or _is_exact(likelihood, found[0]):
        raise ExactFitError(
            "The scale has no estimate: it runs to zero, because the location fits the response "
            "exactly, in all rows or in too many of them."
        )
    return [s for s in found if s.converged] or found[:1], free


def screen(
    likelihood: Regression, groups: Shrinkage, start: Solution, allowed: Array, pool: Array
) -> Solution:
    """Add terms by the size of their scores, refitting each time, and keep the best by EBIC.

    This is the forward regression of Wang (2009), from the entries of θ that are `allowed` at the
    start, among those in the `pool`.
    """
    solver, current, best = Newton(likelihood), start, start
    price = np.log(likelihood.n) + 2 * np.log(likelihood.size)
    lowest, waited = 2 * likelihood.n * start.objective + price * allowed.sum(), 0
    while waited < _PATIENCE and allowed.sum() < len(likelihood.w) / 3 and (pool & ~allowed).any():
        point = current.point
        scores = groups.norms(point.gradient / point.spread * (pool & ~allowed)) ** 2 / groups.sizes
        chosen = np.zeros(len(scores), bool)
        chosen[np.argsort(-scores)[: 1 + allowed.sum() // 20]] = True
        allowed = allowed | (groups.each(chosen) & pool)
        current = solver.minimize(groups.only(allowed), point, LOOSE)
        if not current.converged:
            return current if _is_exact(likelihood, current) else best
        value, waited = 2 * likelihood.n * current.objective + price * allowed.sum(), waited + 1
        if value < lowest:
            best, lowest, waited = current, value, 0
    return best


def initial_estimates(
    likelihood: Regression, shrinkage: Shrinkage, search: Search
) -> tuple[list[Solution], Shrinkage]:
    """Return the fits that a path may start from, and `shrinkage` with any weak penalty."""
    wide = is_wide(likelihood)
    allowed = shrinkage.each(shrinkage.tau == 0) | (not wide)
    if (allowed & likelihood.part("location")).sum() >= len(likelihood.w):
        raise ValueError(
            f"The location has {(allowed & likelihood.part('location')).sum()} unpenalised "
            f"coefficients for {len(likelihood.w)} rows, so the scale has no estimate. "
            "Penalise more of them, or use fewer terms."
        )
    if wide and not allowed.all():
        # Until the location has its terms, skewness would only soak up their signal.
        symmetric = ~likelihood.part("skew")
        first = search(shrinkage.only(allowed & symmetric))
        if first and first[0].converged:
            theta = screen(
                likelihood, shrinkage, first[0], allowed & symmetric, symmetric
            ).point.theta
            allowed = allowed | (theta != 0)
    found, free = finite_maxima(likelihood, shrinkage.only(allowed), search)
    shrinkage = replace(shrinkage, ridge=free.ridge)
    if wide and not allowed.all() and likelihood.part("skew").sum() > likelihood.spec.components:
        found = [screen(likelihood, shrinkage, found[0], allowed, np.ones_like(allowed))]
    return found, shrinkage
