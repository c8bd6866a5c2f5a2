"""Laplace REML: alternate between the coefficients' mode and the variances.

The location's coefficients and those of any part with random terms are integrated out, under the
expected information, and the scale has its `Allowance` for the location. For a normal response with
no random term in its scale, that is REML itself.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.optimize.reml.allowance import Allowance
from bayesjoint.optimize.reml.mode import Problem, exact_fit, mode
from bayesjoint.optimize.reml.variances import MOST_STEPS, Marginal, Working
from bayesjoint.optimize.safeguards import ALWAYS, guarded
from bayesjoint.optimize.solvers.newton import Solution

#: Tolerances on the gain in log-likelihood that a round still brings.
ROUGH, FINE = 2e-2, 1e-4
_MOST_ROUNDS, _UNDAMPED = 80, 12
_NEARLY = 0.05  # a gain that counts as settled, once the rounds are spent
_WIDENINGS = 2.0 ** np.arange(-3, 5)  # of log σ²
_STEP = 1e-4  # in a predictor's standard errors, for the third derivatives


@dataclass(frozen=True)
class Settled:
    """A problem with its solution, and the marginal likelihood there, if it has one.

    Attributes
    ----------
    theta : ndarray
        Where another round would start.
    score : float
        Minus the log of the marginal likelihood, by which local maxima are ranked.
    """

    problem: Problem
    solution: Solution
    theta: Array
    marginal: Marginal | None = None
    score: float = np.inf


def _working(problem: Problem, point: Point, observed: bool) -> Working:
    objective, layout = problem.objective, problem.objective.rows.layout
    blocks = [term.block for term in objective.layout.live(point.theta)]
    integrated = layout.part("location") | np.isin(layout.owner, blocks) | observed
    integrated &= problem.shrinkage.active(point.theta[: layout.size])
    weights = objective.observed(point) if observed else objective.expected(point)
    return Working(problem, point, problem.allowance.discounted(weights), integrated)


def _log_det_slope(marginal: Marginal) -> Array:
    """Return the gradient in θ of ½ log|A|, by differences of the rows' observed curvatures."""
    objective, point = marginal.working.problem.objective, marginal.working.point
    (arguments, out), model, count = point.saved, objective.rows.model, len(objective.columns)
    covariances, by_row = np.empty((count, count, len(objective.w))), []
    for k, m in combinations_with_replacement(range(count), 2):
        covariances[k, m] = covariances[m, k] = marginal.system.row_covariances(k, m)
    for k in range(count):
        moved, step = arguments.copy(), _STEP * np.sqrt(covariances[k, k]) + 1e-300
        moved[1 + k] += step
        change = (out - model.derivatives(moved))[model.curvature] / step
        by_row.append((change * covariances).sum(axis=(0, 1)) * objective.w / 2)
    return objective.pulled_back(np.array(by_row)[:, None])[0]


def _point_in_support(objective: MixedObjective, theta: Array) -> Point:
    """Evaluate θ, with σ raised for as long as some row has no density.

    A step on a quadratic knows nothing of an end that moves with the parameters, as the GEV's
    does. A wider distribution takes every row in again, and Newton's method goes on from there.
    """
    first = objective.evaluate(theta)
    layout = objective.rows.layout
    intercepts = [
        at.start
        for block, at in zip(layout.blocks, layout.slices, strict=True)
        if block.name == "scale" and block.scaling.intercept
    ]
    if np.isfinite(first.loss) or not intercepts:
        return first
    for widening in _WIDENINGS:
        wider = theta.copy()
        wider[intercepts] += widening
        if np.isfinite((point := objective.evaluate(wider)).loss):
            return point
    return first


def settle(problem: Problem, theta: Array, tolerance: float, observed: bool = False) -> Settled:
    """Alternate from this θ until a round gains less than `tolerance`.

    With `observed`, the criterion is that of Wood, Pya and Säfken (2016): all the coefficients are
    integrated out at their joint mode, under the observed information.
    """
    objective, gain = problem.objective, np.inf
    if not observed and not problem.allowance.components:
        point = _point_in_support(objective, theta)
        working = _working(problem, point, False)
        try:
            system = working.at(point.theta).system
        except np.linalg.LinAlgError:
            return Settled(problem, Solution(point, np.inf, "diverged"), theta)
        allowance = Allowance.at(objective, point, working.weights, system)
        problem = replace(problem, allowance=allowance)
    for done in range(_MOST_ROUNDS):
        within = min(max(gain / 10, tolerance), 0.5)
        solution, moved = mode(problem, _point_in_support(objective, theta), within)
        if not solution.converged:
            return Settled(problem, solution, solution.point.theta)
        working = _working(problem, solution.point, observed)
        try:
            marginal = working.at(solution.point.theta)
        except np.linalg.LinAlgError:
            return Settled(problem, replace(solution, status="diverged"), theta)
        score = solution.cost - problem.allowance.value(solution.point) + marginal.value
        if observed:
            working.log_det_slope = _log_det_slope(marginal)
        better = working.minimize(marginal, tolerance / 4, 2 if observed else MOST_STEPS)
        gain, share = marginal.value - better.value + moved, 1.0 if done < _UNDAMPED else 0.5
        theta = marginal.theta + share * (better.theta - marginal.theta)
        if not observed:
            # The inverse at the new roots is not yet known where it is costly.
            system = (marginal if working.costly else better).system
            allowance = Allowance.at(objective, solution.point, working.weights, system)
            problem = replace(problem, allowance=allowance)
        if gain < tolerance and not better.grew(marginal):
            break
    solution = solution if gain < _NEARLY else replace(solution, status="stalled")
    return Settled(problem, solution, theta, marginal, score)


def finite(problem: Problem, theta: Array, tolerance: float) -> Settled:
    """`settle`, and again under the weak penalty while the solution is improper."""
    objective, shrinkage = problem.objective, problem.shrinkage

    def attempt(strength: float) -> Settled:
        bounded = replace(shrinkage.with_weak_penalty(objective.rows, strength), weak=strength)
        start = theta.copy()
        for term in objective.layout.terms if strength else ():
            if term.part.name != "location":
                start[term.roots] /= max(np.abs(theta[term.roots]).max() * strength**0.5, 1)
        return settle(replace(problem, shrinkage=bounded), start, tolerance)

    found = guarded(attempt, lambda own: own.solution.status, ALWAYS, shrinkage.weak)
    if found.solution.status == "collapsed" and objective.spec.components == 1:
        raise exact_fit(objective)
    return found
