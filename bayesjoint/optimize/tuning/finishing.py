"""The default fit's last work on a step of the path, which is done only if it would be chosen.

The step gets the main effects of its interactions, and a REML term from its own leverages. It then
loses its *idle* terms. One τ serves every term, so the τ that suits the others best can leave a
term on the verge of entering, shrunk to nearly nothing, and no other τ drops that term alone.
"""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import inverse_of
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.regression import Regression
from bayesjoint.optimize import leverage
from bayesjoint.optimize.margins import Margins
from bayesjoint.optimize.ridge import SMALL_MOVE
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import Newton, Solution

_MOST_ROUNDS = 10

#: A solution, and the penalty under which it is one.
type Solved = tuple[Solution, Shrinkage]


class Finisher:
    """Finishes the steps of one path.

    Parameters
    ----------
    shrinkage : Shrinkage
        The path's penalty at τ = 1.
    """

    def __init__(
        self, objective: Regression, shrinkage: Shrinkage, solver: Newton, tolerance: float
    ) -> None:
        self.objective = objective
        self.shrinkage = shrinkage
        self.solver = solver
        self.tolerance = tolerance
        self.margins = Margins(objective.layout, shrinkage)

    def __call__(self, tau: float, theta: Array) -> Solved | None:
        """Finish the step at this τ. Return None if the leverages chase a collapsing scale."""
        completed = self._completed(self.shrinkage.times(tau), theta)
        return None if completed is None else self._without_idle_terms(tau, *completed)

    def _completed(self, shrinkage: Shrinkage, theta: Array) -> Solved | None:
        """Solve from θ with the main effects of its interactions, and with its own leverages."""
        objective = self.objective
        point = objective.evaluate(theta)
        ever_active = np.zeros(objective.size, bool)
        for _ in range(_MOST_ROUNDS):
            shrinkage = shrinkage.freeing(self.margins.lacking(shrinkage, point.theta))
            # A term that leaves keeps its leverage, or one on the verge would come and go for ever.
            ever_active |= shrinkage.active(point.theta)
            reml_term = leverage.at(objective, point, shrinkage.ridge, ever_active)
            shrinkage = replace(shrinkage, linear=reml_term)

            solution = self.solver.minimize(shrinkage, point, self.tolerance)
            if not solution.converged:
                return None

            move = point.distance(solution.point.theta) * np.sqrt(objective.n)
            point = solution.point
            if move <= SMALL_MOVE and not self.margins.lacking(shrinkage, point.theta).any():
                return solution, shrinkage
        return None

    def _without_idle_terms(self, tau: float, solution: Solution, shrinkage: Shrinkage) -> Solved:
        """Drop, one at a time, the terms that Wald's test finds idle, if the true cost agrees."""
        # A column of noise lowers the deviance by 1 on average. A smaller τ is meant to let such
        # columns in: under the adaptive penalty, one enters when it brings nτ.
        least_gain = min(1.0, self.objective.n * tau)
        dropped = np.zeros(len(shrinkage.tau), bool)
        untried = self.shrinkage.penalised.copy()
        while True:
            theta = solution.point.theta
            candidates = untried & shrinkage.present(theta) & ~self.margins.needed(shrinkage, theta)
            gains = _wald_per_column(self.objective, shrinkage, solution.point, candidates)
            group = int(gains.argmin())
            if not gains[group] < least_gain:
                return solution, shrinkage
            untried[group] = False

            without = dropped.copy()
            without[group] = True
            start = np.where(shrinkage.each(without), 0.0, theta)
            trial = self._completed(self.shrinkage.times(tau).holding(without), start)
            if trial is None:
                continue
            point = trial[0].point
            rise = point.loss + shrinkage.value(point.theta) - solution.cost
            if 2 * self.objective.n * rise < least_gain * shrinkage.sizes[group]:
                solution, shrinkage = trial
                dropped = without


def _wald_per_column(
    objective: Regression, shrinkage: Shrinkage, point: Point, candidates: Array
) -> Array:
    """Return each candidate group's Wald statistic over its size, and inf for the others."""
    statistics = np.full(len(candidates), np.inf)
    if not candidates.any():
        return statistics
    theta = point.theta
    is_interior = (theta > objective.layout.lower) & (theta < objective.layout.upper)
    index = np.flatnonzero(shrinkage.active(theta) & is_interior)
    information = objective.n * (objective.hessian(point, index) + np.diag(shrinkage.ridge[index]))
    covariance, log_det = inverse_of(information)
    if not np.isfinite(log_det):
        return statistics
    for group in np.flatnonzero(candidates):
        own = slice(*index.searchsorted(shrinkage.edges[group : group + 2]))
        values = theta[index[own]]
        statistics[group] = values @ np.linalg.solve(covariance[own, own], values)
    return statistics / shrinkage.sizes
