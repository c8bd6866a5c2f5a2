"""Laplace REML: alternate between the coefficients' mode and the variance parameters.

The location's coefficients and those of any part with random terms are integrated out, under the
expected information, and the other parts have the `RemlTerm`. For a normal response with no random
term in its scale, that is REML itself.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.mixed.objective import MixedObjective, row_state
from bayesjoint.optimize.reml import variances
from bayesjoint.optimize.reml.marginal import Marginal, WorkingModel
from bayesjoint.optimize.reml.mode import exact_fit, find_mode
from bayesjoint.optimize.reml.problem import Problem
from bayesjoint.optimize.reml.reml_term import RemlTerm
from bayesjoint.optimize.safeguards import ALWAYS, guarded
from bayesjoint.optimize.solvers.newton import Solution

#: The tolerance on a round's gain in log-likelihood, while maxima are being compared.
ROUGH = 2e-2
#: The same for a final estimate.
FINE = 1e-4
_MOST_ROUNDS = 80
#: After this many rounds φ takes only half of each step, in case the rounds are cycling.
_UNDAMPED_ROUNDS = 12
#: A last gain that still counts as convergence, once the rounds are spent.
_NEARLY_CONVERGED = 0.05
#: The loosest tolerance for the mode, which is used while the rounds still gain much.
_LOOSEST = 0.5
#: The most steps in φ on one working model under the observed information, which changes quickly.
_OBSERVED_STEPS = 2
#: What is added in turn to log σ², until every row has a density.
_WIDENINGS = 2.0 ** np.arange(-3, 5)
#: The step for third derivatives, in standard errors of a linear predictor.
_STEP = 1e-4


@dataclass(frozen=True)
class LaplaceFit:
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


def solve(problem: Problem, theta: Array, tolerance: float) -> LaplaceFit:
    """Run `alternate`, and again under a growing weak penalty for as long as it fails."""
    objective = problem.objective

    def attempt(strength: float) -> LaplaceFit:
        shrinkage = problem.shrinkage.with_weak_penalty(objective.rows, strength)
        bounded = replace(problem, shrinkage=replace(shrinkage, weak=strength))
        return alternate(bounded, _within_caps(objective, theta, strength), tolerance)

    found = guarded(attempt, lambda fit: fit.solution.status, ALWAYS, problem.shrinkage.weak)
    if found.solution.status == "collapsed" and objective.spec.components == 1:
        raise exact_fit(objective)
    return found


def _within_caps(objective: MixedObjective, theta: Array, strength: float) -> Array:
    """Scale down each φ outside the location to the cap, 1/√strength, of a weak penalty."""
    theta = theta.copy()
    for term in objective.layout.terms:
        if strength and term.part.name != "location":
            excess = np.abs(term.phi(theta)).max() * strength**0.5
            theta[term.variance_entries] /= max(excess, 1)
    return theta


def alternate(
    problem: Problem, theta: Array, tolerance: float, observed: bool = False
) -> LaplaceFit:
    """Update the mode, φ and the REML term in turn, until a round gains less than `tolerance`.

    With `observed`, the criterion is that of Wood, Pya and Säfken (2016): all the coefficients are
    integrated out at their joint mode, under the observed information, and there is no REML term.
    """
    objective = problem.objective
    if not observed and not problem.reml_term.components:
        point = _point_in_support(objective, theta)
        try:
            first = _working_model(problem, point, observed).at(point.theta)
        except np.linalg.LinAlgError:
            return LaplaceFit(problem, Solution(point, np.inf, "diverged"), theta)
        problem = _with_reml_term(problem, first)

    gain = np.inf
    most_steps = _OBSERVED_STEPS if observed else variances.MOST_STEPS
    for rounds in range(_MOST_ROUNDS):
        mode_tolerance = min(max(gain / 10, tolerance), _LOOSEST)
        start = _point_in_support(objective, theta)
        solution, gain_in_mode = find_mode(problem, start, mode_tolerance)
        if not solution.converged:
            return LaplaceFit(problem, solution, solution.point.theta)

        working = _working_model(problem, solution.point, observed)
        try:
            marginal = working.at(solution.point.theta)
        except np.linalg.LinAlgError:
            return LaplaceFit(problem, replace(solution, status="diverged"), theta)
        # The marginal's own ½ log|A| takes the place of the REML term.
        score = solution.cost - problem.reml_term.value(solution.point) + marginal.value
        if observed:
            working.log_det_slope = _log_det_slope(marginal)

        better = variances.minimize(marginal, tolerance / 4, most_steps)
        gain = marginal.value - better.value + gain_in_mode
        length = 1.0 if rounds < _UNDAMPED_ROUNDS else 0.5
        theta = marginal.theta + length * (better.theta - marginal.theta)
        if not observed:
            # Leverages need A⁻¹, which is known so far only at the old φ.
            problem = _with_reml_term(problem, marginal if working.is_costly else better)
        if gain < tolerance and not better.has_grown_since(marginal):
            break

    if not gain < _NEARLY_CONVERGED:
        solution = replace(solution, status="stalled")
    return LaplaceFit(problem, solution, theta, marginal, score)


def _working_model(problem: Problem, point: Point, observed: bool) -> WorkingModel:
    """Return the quadratic at a point, under the observed or the expected information."""
    objective = problem.objective
    fixed = objective.rows.layout
    integrated = problem.shrinkage.active(point.theta[: fixed.size])
    if observed:
        weights = objective.observed(point)
    else:
        weights = objective.expected(point)
        with_terms = [term.block for term in objective.layout.live(point.theta)]
        integrated = integrated & (fixed.part("location") | np.isin(fixed.owner, with_terms))
    return WorkingModel(problem, point, problem.reml_term.discounted(weights), integrated)


def _with_reml_term(problem: Problem, marginal: Marginal) -> Problem:
    """Return the problem with a REML term that has this marginal's leverages."""
    working = marginal.working
    term = RemlTerm.at(problem.objective, working.point, working.weights, marginal.system)
    return replace(problem, reml_term=term)


def _log_det_slope(marginal: Marginal) -> Array:
    """Return the gradient in θ of ½ log|A|, under the observed information.

    In a row's predictor k it is ½ tr(C ∂W/∂η_k), where W has the row's curvatures and C is the
    covariance of its predictors. That derivative is taken by a forward difference.
    """
    objective = marginal.working.problem.objective
    inputs, derivatives = row_state(marginal.working.point)
    count, rows = inputs.predictors.shape
    covariances = np.empty((count, count, rows))
    for k, m in combinations_with_replacement(range(count), 2):
        covariances[k, m] = covariances[m, k] = marginal.system.row_covariances(k, m)

    curvatures = derivatives.curvatures
    by_row = np.empty((count, rows))
    for k in range(count):
        step = _STEP * np.sqrt(covariances[k, k]) + 1e-300
        moved = inputs.copy()
        moved.predictors[k] += step
        # W is minus the log-density's curvature.
        change = (curvatures - objective.model.derivatives(moved).curvatures) / step
        by_row[k] = (change * covariances).sum(axis=(0, 1)) * objective.w / 2
    return objective.pull_back(by_row)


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
        point = objective.evaluate(wider)
        if np.isfinite(point.loss):
            return point
    return first
