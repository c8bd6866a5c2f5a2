"""A mixed model's coefficients, given the variances of its random terms."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.compile.linalg import is_definite, make_definite
from bayesjoint.errors import ExactFitError
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.mixed.elimination import Curvature, Elimination, Precision
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.optimize.reml.allowance import NONE, Allowance
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import ROUNDING, TIGHT, Newton, Solution, Status

_MOST_STEPS = 200
_BLENDS = (0.0, 0.1, 0.4, 1.0)  # shares of the expected information, to make a curvature definite
_EXACT = 1e-7  # a σ below this share of the response's sd is lost in the curvature's rounding


@dataclass(frozen=True)
class Problem:
    """Minimise n·(loss + shrinkage) + θ'Sθ/2 + allowance, where S is that of the roots in θ.

    The `shrinkage` covers the fixed entries. If it is `robust`, the curves outside the location
    have a prior on their sd, and allow for scores that vary more than the family says.
    """

    objective: MixedObjective
    shrinkage: Shrinkage
    allowance: Allowance = NONE
    robust: bool = False

    def cost(self, point: Point, precision: Precision) -> float:
        """Return that sum."""
        objective = self.objective
        penalty = objective.n * self.shrinkage.value(point.theta[: objective.rows.size])
        return penalty + self.cost_of_rows(point, precision)

    def cost_of_rows(self, point: Point, precision: Precision) -> float:
        """Return it without the shrinkage."""
        prior = precision @ point.theta @ point.theta / 2
        return float(self.objective.n * point.loss + prior + self.allowance.value(point))

    def factorised(
        self, point: Point, weights: Array, precision: Precision, fixed: Array, integrated: Array
    ) -> tuple[Curvature, Elimination]:
        """Sum the rows' curvatures, or their nearest blend in which `integrated` is definite."""
        objective, allowed = self.objective, precision.covered_and(fixed)
        ridge = objective.n * self.shrinkage.ridge
        for share in _BLENDS:
            blend = weights + share * (objective.expected(point) - weights) if share else weights
            curvature = objective.curvature(blend, allowed)
            with contextlib.suppress(np.linalg.LinAlgError):
                return curvature, Elimination(curvature, precision, integrated, ridge)
        raise np.linalg.LinAlgError("The information matrix of the random terms is singular.")


class Profile:
    """A quadratic loss in the fixed entries, with the random ones at their best for each value.

    It stands in for the model without random terms, and so the usual solver, ridge and path serve.
    """

    def __init__(self, problem: Problem, point: Point, precision: Precision) -> None:
        objective, allowed = problem.objective, problem.shrinkage.allowed
        self.problem, self._rows, self._point = problem, objective.rows, point
        self._index = index = np.flatnonzero(allowed)
        weights = objective.observed(point)
        by_row = problem.allowance.add_to(point, weights)[:, None]
        curvature, random = problem.factorised(point, weights, precision, allowed, allowed & False)
        against = curvature.against(index)
        slope = objective.n * point.gradient + precision @ point.theta
        slope += objective.pulled_back(by_row)[0]
        self._step, self._response = -random.solve(slope), -random.solve(against)
        #: How far the cost falls when only the random entries move.
        self.gain = float(-slope @ self._step / 2)
        self._loss = (problem.cost_of_rows(point, precision) - self.gain) / self.n
        self._gradient = np.zeros(len(allowed))
        self._gradient[index] = (slope[index] + self._step @ against) / self.n
        hessian = (against[index] + against.T @ self._response) / self.n
        ridge = np.diag(problem.shrinkage.ridge[index])
        if not is_definite(hessian + ridge):
            hessian = make_definite(hessian + ridge, point.score_sd[index]) - ridge
        self._hessian = np.zeros((len(allowed), len(allowed)))
        self._hessian[np.ix_(index, index)] = hessian

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._rows, name)

    def evaluate(self, theta: Array) -> Point:
        """Return the quadratic and its gradient."""
        change = theta - self._point.theta[: len(theta)]
        gradient = self._gradient + self._hessian @ change
        loss = self._loss + (gradient + self._gradient) @ change / 2
        return Point(theta, loss, gradient, self._point.score_sd[: len(theta)], None)

    def hessian(self, point: Point, index: Array) -> Array:
        """Return its second derivatives in these entries."""
        return self._hessian[np.ix_(index, index)]

    def clearance(self, theta: Array) -> Array:
        """Leave the floors to the true model."""
        return np.full(1, np.inf)

    def whole(self, theta: Array) -> Array:
        """Add the random entries to fixed ones, along the last axis."""
        change = (theta - self._point.theta[: self.size])[..., self._index]
        found = self._point.theta + self._step + change @ self._response.T
        found[..., : self.size] = theta
        return found

    def params(self, theta: Array) -> Params:
        """Return the parameters of the whole model."""
        return self.problem.objective.params(self.whole(theta))

    def held_out(self, params: Params, table: Any) -> Array:
        """Leave it to the whole model."""
        return self.problem.objective.held_out(params, table)

    def refit_on(self, rows: Array) -> MixedObjective:
        """Return the whole model on these rows, to be fitted afresh."""
        return self.problem.objective.refit_on(rows)


def mode(problem: Problem, point: Point, tolerance: float) -> tuple[Solution, float]:
    """Take Newton steps until one promises less than `tolerance`. Return the whole gain too."""
    objective, shrinkage = problem.objective, problem.shrinkage
    precision, size = Precision(objective.layout, point.theta), objective.rows.size
    first = cost = problem.cost(point, precision)
    status: Status = "stalled"
    for _ in range(_MOST_STEPS):
        try:
            profile: Any = Profile(problem, point, precision)
        except np.linalg.LinAlgError:
            status = "diverged"
            break
        start = profile.evaluate(point.theta[:size])
        best = Newton(profile).minimize(shrinkage, start, TIGHT)
        if best.status == "diverged" and best.point is start:
            status = "diverged"
            break
        promised = profile.gain + objective.n * (
            start.loss + shrinkage.value(start.theta) - best.cost
        )
        step = profile.whole(best.point.theta) - point.theta
        length = min(1.0, (2 + np.abs(point.theta).max()) / (np.abs(step).max() + 1e-300))
        slack, moved = 100 * ROUNDING * (objective.n + abs(cost)), False
        for _ in range(30):
            trial = objective.evaluate(point.theta + length * step)
            if moved := -np.inf < (value := problem.cost(trial, precision)) < cost + slack:
                point, cost = trial, value
                break
            length /= 2
        _check_not_exact(objective, point)
        if promised < max(tolerance, slack) or not moved:
            status = "converged" if promised < max(tolerance, 1e-4) else "stalled"
            break
    if shrinkage.collapsed(objective, point.theta):
        status = "collapsed"
    return Solution(point, cost, status), first - cost


def _check_not_exact(objective: MixedObjective, point: Point) -> None:
    if objective.spec.components > 1:
        return
    sds = objective.rows.model.location_precision(point.saved[0]) ** -0.5
    if np.median(sds) < _EXACT * objective.rows.layout.block("location").stretch:
        raise exact_fit(objective)


def exact_fit(objective: MixedObjective) -> ExactFitError:
    """Return the error for a scale that runs to zero."""
    return ExactFitError(
        "The scale has no estimate: it runs to zero, because the location, with its smooths and "
        "random effects, fits the response exactly, in all rows or in too many of them."
        + objective.about_ties
    )
