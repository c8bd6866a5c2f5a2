"""The default solver: the proximal Newton method of Lee, Sun and Saunders (2014).

It minimises the cost L(θ) + Σ_g P_g(‖θ_g‖), where L is the loss with any ridge and linear terms,
and P_g is the sparse penalty on group g. Each iteration

1. stops if no group violates its optimality condition;
2. chooses a working set: the groups that are not zero, and the worst violators among the others;
3. minimises ∇L'd + ½ d'Hd + Σ_g P'_g ‖θ_g + d_g‖ over steps d in that set, a weighted lasso;
4. halves d until the cost falls enough.

Step 3 replaces the penalty by its tangent, as in the local linear approximation of Zou and Li
(2008). A concave penalty lies below its tangent, so a short step along d lowers the cost too.
The *slopes* in this package are those of the tangent, P'_g.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import make_definite
from bayesjoint.likelihood.base import Objective, Point
from bayesjoint.likelihood.layout import Layout
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers import steps
from bayesjoint.optimize.solvers.solution import (
    ACCEPTABLE,
    LOOSE,
    ROUNDING,
    TIGHT,
    Solution,
    Status,
)

__all__ = [
    "ACCEPTABLE",
    "LOOSE",
    "NO_CURVATURE",
    "ROUNDING",
    "TIGHT",
    "LocalModel",
    "Newton",
    "Solution",
    "Status",
]

#: The `LocalModel.penalty_curvature` of a penalty that is taken to be its own tangent.
NO_CURVATURE = np.empty(0)

#: The share of its predicted decrease that a step must bring (Armijo's condition).
_ARMIJO = 1e-4
#: The most step lengths that the line search tries.
_MOST_HALVINGS = 30
#: The most times that a step is doubled.
_MOST_DOUBLINGS = 20
#: The local model is solved to this share of the violation, or to its square if that is less.
_FORCING = 0.01
#: Floors are checked only this many steps apart, since a descent may dip under one and come back.
_FLOOR_INTERVAL = 10

# Rounding in y, as when it is 10⁸ + noise, can put the tolerance out of reach.
#: Within this violation, a step that fails to lower the cost ends the descent.
_NEARLY_TIGHT = 100 * TIGHT
#: That holds only after this many steps.
_EARLY_STEPS = 8

# With many rows a Hessian costs several gradients, so it is reused while it serves.
#: The least number of rows for that.
_MANY_ROWS = 5000
#: The least number of rows for each entry of θ.
_ROWS_PER_COEFFICIENT = 20
#: A step is slow if it leaves more than this share of the violation.
_SLOW_RATE = 0.25
#: A slow step renews the Hessian if θ has moved this far, in standard errors from one row.
_STALE_DISTANCE = 0.01
#: So does every third slow step, since a large ν changes greatly over no such distance at all.
_SLOW_STEPS = 3


class LocalModel(NamedTuple):
    """What one step minimises, apart from the loss's Hessian.

    Attributes
    ----------
    gradient : ndarray
        The gradient of the smooth part of the cost.
    diagonal : ndarray
        What is added to the Hessian's diagonal.
    l1_slopes : ndarray
        The multiplier of each group's norm.
    penalty_curvature : ndarray
        The penalty's second derivative in each group's norm, or `NO_CURVATURE`.
    """

    gradient: Array
    diagonal: Array
    l1_slopes: Array
    penalty_curvature: Array


class Newton:
    """Minimises an objective's loss plus a `Shrinkage`.

    Parameters
    ----------
    objective : Objective
        It gives the loss, and the bounds on θ.
    most_active : float, optional
        A descent ends as "saturated" once more entries of θ than this are nonzero.
    """

    #: Whether a path starts each τ from the last solution, and not from the initial estimate.
    warm_starts = True
    #: The most steps in one descent.
    most_steps = 200
    #: After this many steps a descent is crawling, and each further step is extended.
    extend_after = 100

    def __init__(self, objective: Objective, most_active: float = np.inf) -> None:
        self.objective = objective
        self.most_active = most_active
        self._diverged_below, self._diverged_above = _divergence_limits(objective.layout)
        many_rows = max(_MANY_ROWS, _ROWS_PER_COEFFICIENT * objective.size)
        self._reuses_hessian = len(objective.w) >= many_rows
        self._stored_hessian: Array | None = None
        self._stored_at = np.zeros(objective.size)

    def minimize(
        self, shrinkage: Shrinkage, point: Point, tolerance: float, most: int | None = None
    ) -> Solution:
        """Descend to a local minimum of the cost.

        Parameters
        ----------
        shrinkage : Shrinkage
            The penalty.
        point : Point
            The objective at the starting θ.
        tolerance : float
            The violation of the optimality conditions below which to stop.
        most : int, optional
            The most steps to take, in place of `most_steps`.
        """
        objective = self.objective
        most_steps = most or self.most_steps
        cost = point.loss + shrinkage.value(point.theta)
        previous_worst = np.inf
        slow_steps = 0
        for taken in range(most_steps + 1):
            theta = point.theta
            slopes = shrinkage.slopes(theta)
            violations = shrinkage.violations(objective, point, slopes)
            worst, nonzero = steps.progress(
                theta, violations, self._diverged_below, self._diverged_above
            )
            if not math.isfinite(worst + cost):
                return Solution(point, cost, "diverged")
            if nonzero > self.most_active:
                return Solution(point, cost, "saturated")
            if worst < tolerance or taken == most_steps:
                break
            if (taken + 1) % _FLOOR_INTERVAL == 0 and shrinkage.collapsed(objective, theta):
                break

            if self._reuses_hessian and worst > _SLOW_RATE * previous_worst:
                slow_steps += 1
                self._drop_stale_hessian(point, slow_steps)
            previous_worst = worst
            hessian_is_old = self._stored_hessian is not None

            # An inexact step converges quadratically if its error is of the order of worst².
            accuracy = max(min(worst, _FORCING) * worst, tolerance / 10)
            target = self._minimize_local_model(shrinkage, point, slopes, violations, accuracy)
            found = self._line_search(shrinkage, point, cost, target, slopes)
            if found is None:
                if not hessian_is_old:
                    break
                self._stored_hessian = None  # and try again with a new one
                continue

            new_point, new_cost = found
            if new_cost >= cost and worst < _NEARLY_TIGHT and taken > _EARLY_STEPS:
                break
            point = new_point
            cost = new_cost
            if taken > self.extend_after:
                point, cost = self._extend_step(shrinkage, theta, point, cost)

        if shrinkage.collapsed(objective, point.theta):
            return Solution(point, cost, "collapsed")
        converged = worst < max(tolerance, ACCEPTABLE)
        return Solution(point, cost, "converged" if converged else "stalled")

    def _drop_stale_hessian(self, point: Point, slow_steps: int) -> None:
        """After a slow step, forget the stored Hessian if it may be to blame."""
        if slow_steps % _SLOW_STEPS == 0 or point.distance(self._stored_at) > _STALE_DISTANCE:
            self._stored_hessian = None

    def _hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's Hessian in these entries of θ, perhaps from an earlier point."""
        objective = self.objective
        if not self._reuses_hessian:
            return objective.hessian(point, index)
        if self._stored_hessian is None:
            self._stored_hessian = objective.hessian(point, np.arange(objective.size))
            self._stored_at = point.theta
        return self._stored_hessian[np.ix_(index, index)]

    def _local_model(self, shrinkage: Shrinkage, point: Point, slopes: Array) -> LocalModel:
        """Approximate the shrinkage near this point."""
        if shrinkage.convex:
            penalty_curvature = NO_CURVATURE
        else:
            # With the tangent alone, convergence would be only linear.
            penalty_curvature = shrinkage.penalty_curvature(point.theta)
        gradient = shrinkage.smooth_gradient(point)
        return LocalModel(gradient, shrinkage.ridge, slopes, penalty_curvature)

    def _minimize_local_model(
        self, shrinkage: Shrinkage, point: Point, slopes: Array, violations: Array, accuracy: float
    ) -> Array:
        """Return the θ that minimises the local model over the working set."""
        theta = point.theta
        lower = self.objective.layout.lower
        upper = self.objective.layout.upper
        groups, index, edges = steps.working_set(
            theta, shrinkage.edges, slopes, violations, lower, upper
        )
        model = self._local_model(shrinkage, point, slopes)
        hessian = self._hessian(point, index)
        curvature, is_definite = steps.model_curvature(
            hessian, model.diagonal, model.penalty_curvature, theta, groups, index, edges
        )
        if not is_definite:
            if not np.isfinite(curvature).all():
                return theta  # no step, which the line search reports as a failure
            curvature = make_definite(curvature, point.score_sd[index])
        l1_slopes = model.l1_slopes[groups]
        tolerances = accuracy * point.score_sd
        return steps.solve_working_set(
            curvature, model.gradient, theta, l1_slopes, index, edges, lower, upper, tolerances
        )

    def _line_search(
        self, shrinkage: Shrinkage, point: Point, cost: float, target: Array, slopes: Array
    ) -> tuple[Point, float] | None:
        """Halve the step to `target` until Armijo's condition holds, allowing for rounding.

        Return the new point and its cost, or None if no length will do.
        """
        theta = point.theta
        gradient = shrinkage.smooth_gradient(point)
        predicted, length = steps.first_length(theta, target, gradient, shrinkage.edges, slopes)
        if length == 0:
            return None
        rounding = ROUNDING * (1 + abs(cost))
        for _ in range(_MOST_HALVINGS):
            # A whole step uses `target` itself, so that it lands exactly on any bound.
            trial_theta = target if length == 1 else theta + length * (target - theta)
            trial = self.objective.evaluate(trial_theta)
            trial_cost = trial.loss + shrinkage.value(trial.theta)
            sufficient = cost + _ARMIJO * length * min(predicted, 0) + rounding
            if -math.inf < trial_cost <= sufficient:
                return trial, trial_cost
            length /= 2
        return None

    def _extend_step(
        self, shrinkage: Shrinkage, origin: Array, point: Point, cost: float
    ) -> tuple[Point, float]:
        """Double the step from `origin` to `point` while that lowers the cost and changes no sign.

        Where a concave penalty about cancels the loss's curvature, steps on its tangent are tiny.
        """
        layout = self.objective.layout
        for _ in range(_MOST_DOUBLINGS):
            theta = np.clip(2 * point.theta - origin, layout.lower, layout.upper)
            if not np.array_equal(np.sign(theta), np.sign(point.theta)):
                break
            trial = self.objective.evaluate(theta)
            trial_cost = trial.loss + shrinkage.value(theta)
            if not -math.inf < trial_cost < cost:
                break
            point = trial
            cost = trial_cost
        return point, cost


def _divergence_limits(layout: Layout) -> tuple[Array, Array]:
    """Return, for each entry of θ, the values below and above which it counts as infinite."""
    by_block = np.array([block.parameter.runaway for block in layout.blocks])
    above = by_block[layout.owner]
    below = -above
    for block, at in zip(layout.blocks, layout.slices, strict=True):
        # Such an intercept, as the scale's, can diverge only downwards, and has its own limit.
        if block.scaling.intercept and block.parameter.collapse > -np.inf:
            below[at.start] = block.parameter.collapse
            above[at.start] = np.inf
    return below, above
