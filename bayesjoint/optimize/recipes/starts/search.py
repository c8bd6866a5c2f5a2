"""Search for the local maxima of one component's likelihood."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.rows import JointObjective
from bayesjoint.optimize.checks import ENOUGH_HITS
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.starts import subsample, values
from bayesjoint.optimize.recipes.starts.values import START_SKEW
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import LOOSE, Newton, Solution

_MOST_STARTS = 40
_STARTS_PER_MAXIMUM = 6
_SAME_MAXIMUM = 1e-7  # costs this close differ only by the solver's tolerance
_WORTH_SAMPLING = 4  # times the sample's size, which the rows must exceed


def maxima(joint: JointObjective, free: Shrinkage, options: Options) -> list[Solution]:
    """Find the local maxima over the entries that `free` leaves unpenalised, best first.

    With many rows, they are found in a sample and then followed on all the rows.
    """
    rng = np.random.default_rng(options.seed)
    size = subsample.sample_size(joint)
    if len(joint.w) > _WORTH_SAMPLING * size:
        # Without skewness there is one maximum, so it does not matter which rows a seed draws.
        population = joint.row_order() if values.is_two_sided(joint) else len(joint.w)
        even = np.sort(rng.choice(population, size, replace=False))
        found = _from_sample(joint, free, subsample.with_rare_rows(joint, even, rng), options)
        if found and found[0].converged:
            return found
    return _search(joint, free, options, rng)


def _from_sample(
    joint: JointObjective, free: Shrinkage, sample: JointObjective, options: Options
) -> list[Solution]:
    """Search a sample of the rows, and follow its leading maxima on all of them."""
    in_sample = _search(sample, free, options, np.random.default_rng(options.seed))
    proper = [solution for solution in in_sample if solution.converged]
    # Sampling alone can move a log-likelihood by about 1 for each coefficient.
    noise = joint.size / len(sample.w)
    leading = [solution for solution in proper if solution.cost < proper[0].cost + noise]

    def climb(theta: Array) -> Solution:
        return Newton(joint).minimize(free, joint.evaluate(theta), LOOSE)

    return distinct(followed(leading, climb))


def _search(
    joint: JointObjective, free: Shrinkage, options: Options, rng: np.random.Generator
) -> list[Solution]:
    """Climb from a symmetric start, and then from skewed ones, on all the objective's rows."""
    solver = Newton(joint)
    allowed = free.unpenalised
    is_shape = values.shapes(joint)

    start = values.least_squares(joint, joint.w, allowed)
    symmetric = solver.minimize(free.only(allowed & ~is_shape), joint.evaluate(start), LOOSE)
    if not (allowed & is_shape).any():
        return [symmetric]
    if symmetric.converged:
        start = symmetric.point.theta
    if not values.is_two_sided(joint):
        return [solver.minimize(free, joint.evaluate(start), LOOSE)]

    # λ = 0 is a stationary point, and there is often a maximum on each side of it.
    def from_both_sides(skew: Array | float) -> list[Solution]:
        starts = [values.skewed(joint, start, sign * skew, joint.w, allowed) for sign in (-1, 1)]
        return [solver.minimize(free, joint.evaluate(theta), LOOSE) for theta in starts]

    found = from_both_sides(START_SKEW)

    # Covariates in λ bring more maxima, so random slopes are tried too.
    is_slope = joint.layout.block("skew").term_of >= 0
    slopes = (allowed & is_shape)[joint.layout.at("skew")] & is_slope
    while slopes.any() and not _searched_enough(found, options):
        coefficients = rng.normal(size=len(slopes)) * slopes * START_SKEW / np.sqrt(slopes.sum())
        found += from_both_sides(coefficients @ joint.design("skew") + rng.normal())
    return distinct(found)


def _searched_enough(found: list[Solution], options: Options) -> bool:
    """Tell whether to stop. The more different ends the starts have had, the more are wanted."""
    if len(found) >= _MOST_STARTS:
        return True
    proper = distinct([solution for solution in found if solution.converged])
    if options.estimator.seeks_agreement and proper and proper[0].hits < ENOUGH_HITS:
        return False
    ends = len(proper)
    if not all(solution.converged for solution in found):
        ends += 1  # runs to infinity all stop somewhere else, but count as one
    # So a single maximum is accepted after two pairs of starts.
    return len(found) >= _STARTS_PER_MAXIMUM * ends - 2


def distinct(solutions: list[Solution]) -> list[Solution]:
    """Sort solutions, best first. Drop failures, and merge repeats by adding up their hits."""
    finite = [solution for solution in solutions if np.isfinite(solution.cost)]
    found: list[Solution] = []
    for new in sorted(finite, key=lambda solution: solution.cost):
        for place, old in enumerate(found):
            if old.status == new.status and new.cost - old.cost < _SAME_MAXIMUM:
                found[place] = replace(old, hits=old.hits + new.hits)
                break
        else:
            found.append(new)
    return found


def followed(found: list[Solution], solve: Callable[[Array], Solution]) -> list[Solution]:
    """Solve again from each solution, and keep the count of the starts behind it."""
    return [replace(solve(solution.point.theta), hits=solution.hits) for solution in found]
