"""The default solver: proximal Newton steps on a working set, with a line search."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import make_definite
from bayesjoint.likelihood.base import Objective, Point
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers import steps

type Status = Literal["converged", "approximate", "stalled", "diverged", "saturated", "collapsed"]

#: Tolerances on the optimality conditions, in standard deviations of one row's score.
TIGHT, LOOSE = 1e-9, 1e-5
#: A descent that rounding stops short of its tolerance has still converged, if it is within this.
ACCEPTABLE = 1e-6
#: The relative error of a cost, by which a step may seem to raise it.
ROUNDING = 1e-14
_ARMIJO = 1e-4  # the share of its promised gain that a step must bring
_FLOOR_CHECKS = 10  # steps apart, since a descent may dip under a floor and come back
# With this many rows a Hessian costs several gradients, so it is kept until θ has moved this far.
_MANY_ROWS, _ROWS_PER_COEFFICIENT, _STALE = 5000, 20, 0.01
_SLOW_STEPS = 3  # or until this many steps gain little: a large ν moves far in no distance at all


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a solver stopped, the cost there (loss plus penalty), and why.

    `hits` counts the starts of a search that led here.
    """

    point: Point
    cost: float
    status: Status
    hits: int = 1

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold."""
        return self.status == "converged"


class Local(NamedTuple):
    """What one step minimises beside the loss's Hessian.

    Attributes
    ----------
    gradient, diagonal : ndarray
        The smooth part's gradient, and what is added to the Hessian's diagonal.
    l1_slopes, penalty_curvature : ndarray
        The first and second derivatives in each group's norm. The latter may be empty.
    """

    gradient: Array
    diagonal: Array
    l1_slopes: Array
    penalty_curvature: Array


class Newton:
    """Minimises ``loss + shrinkage``, until no group breaks its optimality condition.

    Each step replaces the penalty by its tangent, which lies above it, so a step that lowers the
    resulting weighted-lasso model lowers the cost too.
    """

    #: Whether a path starts each τ from the last solution, and not from the initial estimate.
    warm = True
    #: The most steps, and after how many of them a descent is crawling and takes `_stride`s.
    most_steps, patience = 200, 100

    def __init__(self, objective: Objective, most_active: float = np.inf) -> None:
        self.objective, self.most_active = objective, most_active
        layout = objective.layout
        self._high = np.array([block.parameter.runaway for block in layout.blocks])[layout.owner]
        self._low = -self._high
        for block, at in zip(layout.blocks, layout.slices, strict=True):
            if block.scaling.intercept and block.parameter.collapse > -np.inf:
                self._low[at.start], self._high[at.start] = block.parameter.collapse, np.inf
        self._reuse = len(objective.w) >= max(_MANY_ROWS, _ROWS_PER_COEFFICIENT * objective.size)
        self._kept: Array | None = None
        self._kept_at = np.zeros(objective.size)

    def minimize(
        self, shrinkage: Shrinkage, point: Point, tolerance: float, most: int | None = None
    ) -> Solution:
        """Descend from `point`."""
        objective, before, slow = self.objective, np.inf, 0
        cost = point.loss + shrinkage.value(point.theta)
        most = most or self.most_steps
        for taken in range(most + 1):
            theta = point.theta
            slopes = shrinkage.slopes(theta)
            excess = shrinkage.violations(objective, point, slopes)
            worst, active = steps.survey(theta, excess, self._low, self._high)
            if not math.isfinite(worst + cost):
                return Solution(point, cost, "diverged")
            if active > self.most_active:
                return Solution(point, cost, "saturated")
            if worst < tolerance or taken == most:
                break
            if taken % _FLOOR_CHECKS == _FLOOR_CHECKS - 1 and shrinkage.collapsed(objective, theta):
                break
            if self._reuse and worst > before / 4:
                slow += 1
                if slow % _SLOW_STEPS == 0 or point.distance(self._kept_at) > _STALE:
                    self._kept = None
            before, stale = worst, self._kept is not None
            accuracy = max(min(worst, 0.01) * worst, tolerance / 10)
            target = self._target(shrinkage, point, slopes, excess, accuracy)
            found = self._search(shrinkage, point, cost, target, slopes)
            if found is None and not stale:
                break
            if found is None:
                self._kept = None
            # Rounding in y, as when it is 10⁸ + noise, can put the tolerance out of reach.
            late = worst < 100 * TIGHT and taken > 8
            if late and found and found[1] >= cost:
                break
            if found and taken > self.patience:
                found = self._stride(shrinkage, theta, *found)
            point, cost = found or (point, cost)
        if shrinkage.collapsed(objective, point.theta):
            return Solution(point, cost, "collapsed")
        done = worst < max(tolerance, ACCEPTABLE)
        return Solution(point, cost, "converged" if done else "stalled")

    def _stride(
        self, shrinkage: Shrinkage, before: Array, point: Point, cost: float
    ) -> tuple[Point, float]:
        """Double the last step for as long as that helps, and changes no sign.

        Where a concave penalty about cancels the loss's curvature, tangent steps are tiny.
        """
        objective = self.objective
        for _ in range(20):
            theta = np.clip(
                2 * point.theta - before, objective.layout.lower, objective.layout.upper
            )
            if not np.array_equal(np.sign(theta), np.sign(point.theta)):
                break
            trial = objective.evaluate(theta)
            if not -math.inf < (value := trial.loss + shrinkage.value(theta)) < cost:
                break
            point, cost = trial, value
        return point, cost

    def _hessian(self, point: Point, index: Array) -> Array:
        if not self._reuse:
            return self.objective.hessian(point, index)
        if self._kept is None:
            self._kept = self.objective.hessian(point, np.arange(self.objective.size))
            self._kept_at = point.theta
        return self._kept[np.ix_(index, index)]

    def _local(self, shrinkage: Shrinkage, point: Point, slopes: Array) -> Local:
        """Approximate the shrinkage near this point."""
        # The penalty's own curvature makes convergence quadratic.
        penalty_curvature = (
            slopes[:0] if shrinkage.convex else shrinkage.penalty_curvature(point.theta)
        )
        return Local(shrinkage.smooth_gradient(point), shrinkage.ridge, slopes, penalty_curvature)

    def _target(
        self, shrinkage: Shrinkage, point: Point, slopes: Array, excess: Array, accuracy: float
    ) -> Array:
        """Return the minimum of the local model over the groups in play and the worst others."""
        theta, bounds = point.theta, (self.objective.layout.lower, self.objective.layout.upper)
        groups, index, edges = steps.working_set(theta, shrinkage.edges, slopes, excess, *bounds)
        gradient, diagonal, l1_slopes, penalty_curvature = self._local(shrinkage, point, slopes)
        hessian = self._hessian(point, index)
        bent, definite = steps.curvature(
            hessian, diagonal, penalty_curvature, theta, groups, index, edges
        )
        if not definite:
            if not np.isfinite(bent).all():
                return theta
            bent = make_definite(bent, point.score_sd[index])
        accuracies = accuracy * point.score_sd
        return steps.solve(
            bent, gradient, theta, l1_slopes[groups], index, edges, *bounds, accuracies
        )

    def _search(
        self, shrinkage: Shrinkage, point: Point, cost: float, target: Array, slopes: Array
    ) -> tuple[Point, float] | None:
        """Halve the step until Armijo's condition holds, allowing for rounding."""
        theta, gradient = point.theta, shrinkage.smooth_gradient(point)
        promised, length = steps.first_length(theta, target, gradient, shrinkage.edges, slopes)
        slack = ROUNDING * (1 + abs(cost))
        for _ in range(30 if length else 0):
            trial = self.objective.evaluate(
                target if length == 1 else theta + length * (target - theta)
            )
            value = trial.loss + shrinkage.value(trial.theta)
            if -math.inf < value <= cost + _ARMIJO * length * min(promised, 0) + slack:
                return trial, value
            length /= 2
        return None
