"""A mixed model's coefficients given φ, by Newton's method with a line search.

Each step minimises a `Profile` plus the shrinkage, which is how a sparse penalty gets its zeros.
"""

from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.errors import ExactFitError
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.mixed.curvature import Precision
from bayesjoint.likelihood.mixed.objective import MixedObjective, row_state
from bayesjoint.optimize.reml.problem import Problem
from bayesjoint.optimize.reml.profile import Profile
from bayesjoint.optimize.solvers.newton import ROUNDING, TIGHT, Newton, Solution, Status

_MOST_STEPS = 200
_MOST_HALVINGS = 30
#: A search that can go no further has converged, if its last step promised less than this.
_UNREACHABLE_GAIN = 1e-4
#: A σ below this share of the response's sd is lost in the curvature's rounding.
_EXACT = 1e-7


class Mode(NamedTuple):
    """Where the search ended, and how far the cost fell on the way."""

    solution: Solution
    gain: float


class _Step(NamedTuple):
    """A change in θ, and the fall in the cost that the quadratic promises for it."""

    change: Array
    promised: float


def find_mode(problem: Problem, point: Point, tolerance: float) -> Mode:
    """Take Newton steps from a point, until one promises to gain less than `tolerance`."""
    objective = problem.objective
    precision = Precision(objective.layout, point.theta)
    first_cost = problem.cost(point, precision)
    cost = first_cost
    status: Status = "stalled"
    for _ in range(_MOST_STEPS):
        step = _newton_step(problem, point, precision)
        if step is None:
            status = "diverged"
            break
        rounding = 100 * ROUNDING * (objective.n + abs(cost))
        moved = _line_search(problem, point, precision, step.change, cost + rounding)
        if moved:
            point, cost = moved
        _check_not_exact(objective, point)
        if step.promised < max(tolerance, rounding) or not moved:
            status = "converged" if step.promised < max(tolerance, _UNREACHABLE_GAIN) else "stalled"
            break
    if problem.shrinkage.collapsed(objective, point.theta):
        status = "collapsed"
    return Mode(Solution(point, cost, status), first_cost - cost)


def _newton_step(problem: Problem, point: Point, precision: Precision) -> _Step | None:
    """Return the step to the minimum of the penalised quadratic, or None if it has none."""
    try:
        profile = Profile(problem, point, precision)
    except np.linalg.LinAlgError:
        return None
    start = profile.evaluate(point.theta[: problem.objective.rows.size])
    best = Newton(profile.as_objective()).minimize(problem.shrinkage, start, TIGHT)
    if best.status == "diverged" and best.point is start:
        return None
    gain_in_fixed = start.loss + problem.shrinkage.value(start.theta) - best.cost
    promised = profile.gain + problem.objective.n * gain_in_fixed
    return _Step(profile.whole(best.point.theta) - point.theta, promised)


def _line_search(
    problem: Problem, point: Point, precision: Precision, change: Array, ceiling: float
) -> tuple[Point, float] | None:
    """Halve a step until its cost is finite and under a ceiling. Return that point and its cost."""
    # No entry moves by much more than θ's own size, so that no exponential overflows.
    longest = 2 + np.abs(point.theta).max()
    length = min(1.0, longest / (np.abs(change).max() + 1e-300))
    for _ in range(_MOST_HALVINGS):
        trial = problem.objective.evaluate(point.theta + length * change)
        cost = problem.cost(trial, precision)
        if -np.inf < cost < ceiling:
            return trial, cost
        length /= 2
    return None


def _check_not_exact(objective: MixedObjective, point: Point) -> None:
    """Refuse a point at which σ has vanished in most rows."""
    if objective.spec.components > 1:
        return
    sds = objective.model.location_precision(row_state(point).inputs) ** -0.5
    if np.median(sds) < _EXACT * objective.rows.layout.block("location").stretch:
        raise exact_fit(objective)


def exact_fit(objective: MixedObjective) -> ExactFitError:
    """Return the error for a scale that runs to zero."""
    return ExactFitError(
        "The scale has no estimate: it runs to zero, because the location, with its smooths and "
        "random effects, fits the response exactly, in all rows or in too many of them."
        + objective.about_ties
    )
