"""The default solver: proximal Newton steps on a working set, with a line search."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.jit import jit
from bayesjoint.likelihoods.base import Likelihood, Point
from bayesjoint.optimize import quadratic
from bayesjoint.optimize.shrinkage import Shrinkage

type Status = Literal["converged", "stalled", "diverged", "saturated"]

#: Tolerances on the optimality conditions, in standard deviations of one row's score.
TIGHT, LOOSE = 1e-9, 1e-5
#: Standardised coefficients beyond these are on their way to infinity.
_RUNAWAY = {"scale": 100.0, "skew": 300.0, "gate": 100.0}
#: A scale intercept below this puts σ at the rounding error of y.
PERFECT_FIT = -50.0


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a solver stopped, its penalised objective there, and why."""

    point: Point
    objective: float
    status: Status

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold."""
        return self.status == "converged"


class Newton:
    """Minimises ``loss + shrinkage``, until no group breaks its optimality condition.

    Each step replaces the penalty by its tangent, which lies above it, so a step that lowers the
    resulting weighted-lasso model lowers the objective too.
    """

    #: Whether a path starts each τ from the last solution, and not from the initial estimate.
    warm = True
    steps = 200

    def __init__(self, likelihood: Likelihood, most_active: float = np.inf) -> None:
        self.likelihood, self.most_active = likelihood, most_active
        limits = np.array([_RUNAWAY.get(block.name, np.inf) for block in likelihood.blocks])
        self._high = limits[likelihood.owner]
        self._low = -self._high
        for block, at in zip(likelihood.blocks, likelihood.slices, strict=True):
            if block.name == "scale" and block.scaling.intercept:
                self._low[at.start] = PERFECT_FIT
        # With many rows a Hessian costs several gradients, so it is kept while it serves.
        self._reuse = len(likelihood.w) >= max(5000, 20 * likelihood.size)
        self._kept: Array | None = None
        self._kept_at = np.zeros(likelihood.size)

    def minimize(
        self, shrinkage: Shrinkage, point: Point, tolerance: float, steps: int | None = None
    ) -> Solution:
        """Descend from `point`."""
        likelihood, before = self.likelihood, np.inf
        objective = point.loss + shrinkage.value(point.theta)
        for remaining in range(steps or self.steps, -1, -1):
            theta = point.theta
            gradient, slopes = shrinkage.smooth_gradient(point), shrinkage.slopes(theta)
            excess = shrinkage.violations(likelihood, point, slopes)
            worst = excess.max(initial=0.0)
            runaway = ((theta > self._high) | (theta < self._low)).any()
            if runaway or not math.isfinite(worst + objective):
                return Solution(point, objective, "diverged")
            if np.count_nonzero(theta) > self.most_active:
                return Solution(point, objective, "saturated")
            if worst < tolerance or not remaining:
                break
            if worst > before / 4 and np.abs((theta - self._kept_at) * point.spread).max() > 0.01:
                self._kept = None
            before, stale = worst, self._kept is not None
            target = self._target(shrinkage, point, gradient, slopes, excess, tolerance)
            found = self._search(shrinkage, point, objective, target, gradient, slopes)
            if found is None and not stale:
                break
            if found is None:
                self._kept = None
            # Rounding in y, as when it is 10⁸ + noise, can put the tolerance out of reach.
            late = worst < 100 * TIGHT and remaining < self.steps - 8
            if late and found and found[1] >= objective:
                break
            point, objective = found or (point, objective)
        done = worst < max(tolerance, 1e-6)
        return Solution(point, objective, "converged" if done else "stalled")

    def _hessian(self, shrinkage: Shrinkage, point: Point, index: Array) -> Array:
        if not self._reuse:
            hessian = self.likelihood.hessian(point, index)
        else:
            if self._kept is None:
                self._kept = self.likelihood.hessian(point, np.arange(self.likelihood.size))
                self._kept_at = point.theta
            hessian = self._kept[np.ix_(index, index)]
        hessian.flat[:: len(index) + 1] += shrinkage.ridge[index]
        return hessian

    def _target(
        self,
        shrinkage: Shrinkage,
        point: Point,
        gradient: Array,
        slopes: Array,
        excess: Array,
        tolerance: float,
    ) -> Array:
        """Return the minimum of the local model over the groups in play and the worst others."""
        theta, bounds = point.theta, (self.likelihood.lower, self.likelihood.upper)
        groups, index, edges = _working_set(theta, shrinkage.edges, slopes, excess, *bounds)
        hessian = self._hessian(shrinkage, point, index)
        if not math.isfinite(hessian.sum()):
            return theta
        # The penalty's own curvature makes convergence quadratic, where it leaves a convex model.
        bent = (
            hessian
            if shrinkage.convex
            else _bend(hessian, theta[index], edges, shrinkage.bends(theta)[groups])
        )
        if bent is hessian or not quadratic.is_definite(bent):
            bent = quadratic.make_definite(hessian, point.spread[index])
        worst = excess.max()
        accuracy = max(min(worst, 0.01) * worst, tolerance / 10)
        return self._solve(point, index, bent, gradient, edges, slopes[groups], accuracy)

    def _solve(
        self,
        point: Point,
        index: Array,
        hessian: Array,
        gradient: Array,
        edges: Array,
        slopes: Array,
        accuracy: float,
    ) -> Array:
        """Return θ with these entries at the minimum of their quadratic model."""
        target, x = point.theta.copy(), point.theta[index]
        bounds = self.likelihood.lower[index], self.likelihood.upper[index]
        quadratic.solve(
            hessian, gradient[index], x, edges, slopes, *bounds, accuracy * point.spread[index]
        )
        target[index] = x
        return target

    def _search(
        self,
        shrinkage: Shrinkage,
        point: Point,
        objective: float,
        target: Array,
        gradient: Array,
        slopes: Array,
    ) -> tuple[Point, float] | None:
        """Halve the step until Armijo's condition holds, allowing for rounding."""
        theta, step = point.theta, target - point.theta
        if not (reach := np.abs(step).max()) > 0:
            return None
        promised = gradient @ step + slopes @ (shrinkage.norms(target) - shrinkage.norms(theta))
        length = min(1.0, (2 + np.abs(theta).max()) / reach)
        slack = 1e-14 * (1 + abs(objective))
        for _ in range(30):
            trial = self.likelihood.evaluate(target if length == 1 else theta + length * step)
            value = trial.loss + shrinkage.value(trial.theta)
            if -math.inf < value <= objective + 1e-4 * length * min(promised, 0) + slack:
                return trial, value
            length /= 2
        return None


@jit
def _working_set(
    theta: Array, edges: Array, slopes: Array, excess: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """Return the groups to move, their entries of θ, and their edges among those entries."""
    playing, count, waiting = np.zeros(len(slopes), np.bool_), 0, 0
    for g in range(len(slopes)):
        a = edges[g]
        moves = slopes[g] == 0 or quadratic.norm(theta, a, edges[g + 1]) > 0
        playing[g] = moves and lower[a] < theta[a] < upper[a]
        count += playing[g]
        waiting += excess[g] > 0 and not playing[g]
    for _ in range(min(waiting, max(10, count))):
        worst = -1
        for g in range(len(slopes)):
            if not playing[g] and (worst < 0 or excess[g] > excess[worst]):
                worst = g
        playing[worst] = True
    groups, index = np.empty(len(slopes), np.int64), np.empty(len(theta), np.int64)
    inner, count = np.zeros(len(edges), np.int64), 0
    for g in range(len(slopes)):
        if playing[g]:
            groups[count], inner[count + 1] = g, inner[count] + edges[g + 1] - edges[g]
            for j in range(edges[g + 1] - edges[g]):
                index[inner[count] + j] = edges[g] + j
            count += 1
    return groups[:count], index[: inner[count]], inner[: count + 1]


@jit
def _bend(hessian: Array, x: Array, edges: Array, bends: Array) -> Array:
    """Add each group's second derivative in its norm, along its own direction."""
    bent = hessian.copy()
    for g in range(len(bends)):
        size = quadratic.norm(x, edges[g], edges[g + 1])
        for j in range(edges[g], edges[g + 1] if size > 0 else 0):
            for k in range(edges[g], edges[g + 1]):
                bent[j, k] += bends[g] * x[j] * x[k] / size**2
    return bent
