"""The default solver: proximal Newton steps on a working set, with a line search."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayesjoint.arrays import Array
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
            if not np.isfinite(worst + objective) or ((theta > self._high) | (theta < self._low)).any():
                return Solution(point, objective, "diverged")
            if np.count_nonzero(theta) > self.most_active:
                return Solution(point, objective, "saturated")
            if worst < tolerance or not remaining:
                break
            if worst > before / 4:
                self._kept = None
            before, stale = worst, self._kept is not None
            target = self._target(shrinkage, point, gradient, slopes, excess, tolerance)
            found = self._search(shrinkage, point, objective, target, gradient, slopes)
            if found is None and not stale:
                break
            # Rounding in y, as when it is 10⁸ + noise, can put the tolerance out of reach.
            if found and worst < 100 * TIGHT and found[1] >= objective and remaining < self.steps - 8:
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
        theta, lower, upper = point.theta, self.likelihood.lower, self.likelihood.upper
        norms = shrinkage.norms(theta)
        pinned = ((theta <= lower) | (theta >= upper))[shrinkage.edges[:-1]]
        working = ((norms > 0) | (slopes == 0)) & ~pinned
        entering = np.flatnonzero(~working & (excess > 0))
        room = max(10, int(np.count_nonzero(working)))
        working[entering[np.argsort(-excess[entering])[:room]]] = True
        index = np.flatnonzero(shrinkage.each(working))
        edges = np.concatenate(([0], shrinkage.sizes[working].cumsum()))
        hessian = self._hessian(shrinkage, point, index)
        if not np.isfinite(hessian).all():
            return theta
        # The penalty's own curvature makes convergence quadratic, where it leaves a convex model.
        bends = (shrinkage.bends(theta) * (norms > 0))[working]
        bent = hessian.copy() if bends.any() else hessian
        for g in np.flatnonzero(bends):
            at = slice(edges[g], edges[g + 1])
            direction = theta[index[at]] / norms[working][g]
            bent[at, at] += bends[g] * direction[:, None] * direction
        if bent is hessian or not quadratic.is_definite(bent):
            bent = quadratic.make_definite(hessian, point.spread[index])
        worst = excess.max()
        accuracy = max(min(worst, 0.01) * worst, tolerance / 10) * point.spread[index]
        target = theta.copy()
        target[index] = quadratic.solve(
            bent, gradient[index], theta[index], edges, slopes[working], (lower[index], upper[index]), accuracy
        )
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
            if -np.inf < value <= objective + 1e-4 * length * min(promised, 0) + slack:
                return trial, value
            length /= 2
        return None
