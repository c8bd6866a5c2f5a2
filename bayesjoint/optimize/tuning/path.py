"""Solutions along a grid of τ."""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.regression import Regression
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.papers.lqa import LQA
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.size import is_large, is_wide
from bayesjoint.optimize.solvers.newton import LOOSE, Newton, Solution
from bayesjoint.optimize.tuning.effective_df import EffectiveDf
from bayesjoint.optimize.tuning.finishing import Finisher
from bayesjoint.optimize.tuning.tuner import Step

SOLVERS = {"newton": Newton, "lqa": LQA}

# The default grid starts where noise is hardly shrunk.
_LEAST_ADAPTIVE = 0.1  # times 1/n
_LEAST_PLAIN = 0.03  # of a standard error
_TOLERANCE = 0.003  # of a standard error
_BETTER = 1e-3  # a gain in the penalised log-likelihood that marks another local minimum


def _weighted_by_pilot(
    objective: Regression, shrinkage: Shrinkage, pilot: Point, adaptive: bool
) -> tuple[Shrinkage, Array]:
    """Return the shrinkage at τ = 1 in the pilot's units, and the initial estimate."""
    if objective.coordinates != "raw":
        # The sd of the location's score is 1/σ for normal errors, and generalises it.
        unit = np.where(objective.layout.part("location"), pilot.score_sd, 1.0)
        shrinkage = replace(shrinkage, unit=shrinkage.by_group(unit))
    # A term that screening left out gets the estimate of one scoring step.
    one_step = -pilot.gradient / pilot.score_sd**2
    initial = np.where(shrinkage.active(pilot.theta), pilot.theta, one_step)
    if adaptive:
        shrinkage = shrinkage.adapted(initial)
    return shrinkage, initial


def _log_grid(low: float, high: float, per_decade: int) -> Array:
    """Return the powers of 10^(1/per_decade) that cover a range, in increasing order."""
    first = np.floor(per_decade * np.log10(low))
    last = np.ceil(per_decade * np.log10(high))
    return 10 ** (np.arange(first, last + 1) / per_decade)


class Path:
    """The solutions that follow from one pilot.

    The cost has local minima, so the grid is walked twice: up from the pilot, and down from the
    *null* fit, which has no penalised terms. Each τ keeps the lower cost.

    Attributes
    ----------
    shrinkage : Shrinkage
        The penalty at τ = 1, with any adaptive weights.
    initial : ndarray
        The estimate that gives those weights.
    unfinished : list of float
        The values of τ at which the default fit has found no proper solution.
    """

    def __init__(
        self, objective: Regression, shrinkage: Shrinkage, pilot: Point, options: Options
    ) -> None:
        self.objective = objective
        self.pilot = pilot
        self.options = options
        self.shrinkage, self.initial = _weighted_by_pilot(
            objective, shrinkage, pilot, options.adaptive
        )
        self.unfinished: list[float] = []

        most_active = np.inf
        if is_wide(objective):  # beyond half the rows, the location nears interpolation
            most_active = (len(objective.w) + shrinkage.unpenalised.sum()) / 2
        self.solver = SOLVERS[options.solver](objective, most_active)
        self._tolerance = _TOLERANCE / np.sqrt(objective.n)
        self._finish = Finisher(objective, self.shrinkage, self.solver, min(self._tolerance, LOOSE))
        self._edf = EffectiveDf(objective, self.shrinkage, pilot)

    def grid(self, null: Point | None) -> Array:
        """Span τ from where noise is hardly shrunk to where only overwhelming terms remain."""
        penalised = self.shrinkage.penalised
        high = self._holding_tau(self.pilot.score_sd, penalised)
        if null is not None:
            high = max(high, self._holding_tau(null.gradient, penalised))

        if self.options.adaptive:
            low = _LEAST_ADAPTIVE / self.objective.n
            per_decade = 7
        else:
            noise = self.shrinkage.by_group(self.pilot.score_sd) / self.shrinkage.unit
            low = _LEAST_PLAIN * noise[penalised].min() / np.sqrt(self.objective.n)
            # A wide design leaves only a narrow range between the empty model and interpolation.
            per_decade = 20 if is_wide(self.objective) else 10
        return _log_grid(low, max(high, 100 * low), per_decade)

    def walk(self, grid: Array, null: Point | None, price: float | None) -> list[Step]:
        """Solve at each τ of an increasing grid, leaving out those with no finite solution.

        A coefficient's `price` under the criterion lets a large problem skip hopeless values of τ.
        """
        # The walk starts at the least τ that keeps out the terms that the pilot lacks.
        absent = self.shrinkage.penalised & (self.shrinkage.norms(self.pilot.theta) == 0)
        first = int(np.searchsorted(grid, self._holding_tau(self.pilot.gradient, absent)))
        first = min(first, len(grid) - 1)
        steps, end = self._walk_up(grid, first, price)
        if not is_wide(self.objective):
            self._improve_downwards(grid[:end], steps, null)
            return [steps[k] for k in sorted(steps)]

        found = [*self._down_from_pilot(grid[:first]), *steps.values()]
        lacks_pilot_terms = bool(steps) and found[0].df < np.count_nonzero(self.pilot.theta)
        if lacks_pilot_terms and self.options.estimator.has_ridge:
            # Small τ may fail by nearing interpolation, but not those with the pilot's terms.
            self.unfinished += grid[first : min(steps)].tolist()
        return found

    def at(self, step: Step) -> Shrinkage:
        """Return the penalty under which a step is a solution."""
        return step.shrinkage or self.shrinkage.times(step.tau)

    def with_edf(self, steps: list[Step]) -> list[Step]:
        """Add the effective degrees of freedom, if there is a ridge."""
        if not self.options.estimator.has_ridge:
            return steps
        return [replace(step, edf=self._edf(step.theta)) for step in steps]

    def finished(self, step: Step) -> Step | None:
        """Return the step as the `Finisher` leaves it, if the estimator has a ridge."""
        is_finished = step.shrinkage is not None
        if is_finished or not self.options.estimator.has_ridge:
            return step
        solved = self._finish(step.tau, step.theta)
        if solved is None:
            self.unfinished.append(step.tau)
            return None
        solution, shrinkage = solved
        edf = self._edf(solution.point.theta)
        return replace(self._step(step.tau, solution), edf=edf, shrinkage=shrinkage)

    def _holding_tau(self, gradient: Array, groups: Array) -> float:
        """Return the least τ that holds these groups at zero against this gradient."""
        slopes_at_zero = self.shrinkage.slopes(np.zeros(len(gradient)))[groups]
        return float((self.shrinkage.norms(gradient)[groups] / slopes_at_zero).max(initial=0.0))

    def _solve(self, tau: float, start: Point) -> Solution:
        return self.solver.minimize(self.shrinkage.times(tau), start, self._tolerance)

    def _step(self, tau: float, solution: Solution) -> Step:
        theta = solution.point.theta
        df = int(self.shrinkage.active(theta).sum())
        return Step(float(tau), theta, solution.point.loss, solution.cost, df)

    def _walk_up(self, grid: Array, first: int, price: float | None) -> tuple[dict[int, Step], int]:
        """Raise τ from the pilot. Return the steps by their place, and where the grid may end."""
        hopeless_loss = np.inf  # which no saving in coefficients can make up for
        if price is not None and is_large(self.objective):
            saving = price * np.count_nonzero(self.pilot.theta)
            hopeless_loss = self.pilot.loss + saving / (2 * self.objective.n)

        steps = {}
        start = self.pilot
        for k in range(first, len(grid)):
            solution = self._solve(grid[k], start)
            if not solution.converged:
                continue
            steps[k] = self._step(grid[k], solution)
            if self.solver.warm_starts:
                start = solution.point
            if solution.point.loss > hopeless_loss:
                return steps, k + 1
        return steps, len(grid)

    def _improve_downwards(self, grid: Array, steps: dict[int, Step], null: Point | None) -> None:
        """Lower τ from the null fit, and put into `steps` the solutions that are better."""
        start = (
            null if self.solver.warm_starts else None
        )  # a solution that the walk up did not find
        for k in reversed(range(len(grid))):
            above = steps.get(k + 1)
            if start is None and k in steps and self._leads_to(above, steps[k]):
                continue
            if start is None and self.solver.warm_starts and above is not None:
                start = self.objective.evaluate(above.theta)
            solution = self._solve(grid[k], start or self.pilot)

            start = None
            to_beat = steps[k].cost - _BETTER / self.objective.n if k in steps else np.inf
            if solution.converged and solution.cost < to_beat:
                steps[k] = self._step(grid[k], solution)
                start = solution.point

    def _down_from_pilot(self, grid: Array) -> list[Step]:
        """Lower τ until the location nears interpolation.

        With many columns, a small σ and an empty model can be minima at the same τ, and the empty
        one never leads to the other. So a solution that has lost terms is not carried on.
        """
        steps: list[Step] = []
        start = self.pilot
        for tau in grid[::-1]:
            solution = self._solve(tau, start)
            if not solution.converged:
                break
            step = self._step(tau, solution)
            steps.insert(0, step)
            if self.solver.warm_starts and step.df >= np.count_nonzero(self.pilot.theta):
                start = solution.point
        return steps

    def _leads_to(self, above: Step | None, step: Step) -> bool:
        """Tell whether coming down from the step above can only find this step again."""
        if above is None or not self.solver.warm_starts or self.shrinkage.convex:
            return True
        return np.array_equal(above.theta != 0, step.theta != 0)
