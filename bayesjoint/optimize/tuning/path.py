"""Solutions along a grid of τ."""

from dataclasses import dataclass, replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.objectives.base import Point
from bayesjoint.objectives.regression import Regression
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.starts import is_wide
from bayesjoint.optimize.shrinkage import NEVER, Shrinkage
from bayesjoint.optimize.solvers.lqa import LQA
from bayesjoint.optimize.solvers.newton import Newton, Solution
from bayesjoint.optimize.tuning.criteria import price

SOLVERS = {"newton": Newton, "lqa": LQA}


@dataclass(frozen=True)
class Step:
    """One solution on a path, without the row-sized arrays of its `Point`."""

    tau: float
    theta: Array
    loss: float
    objective: float
    df: int


def is_large(likelihood: Regression) -> bool:
    """Tell whether each solution is costly enough to skip those that cannot be chosen."""
    return likelihood.x.size >= 1_000_000


def weigh(
    likelihood: Regression, shrinkage: Shrinkage, pilot: Point, adaptive: bool
) -> tuple[Shrinkage, Array]:
    """Return the shrinkage at τ = 1 in the units of this initial fit, and the initial estimate."""
    if likelihood.standardize:
        # The spread of the location's score is 1/σ for normal errors, and generalises it.
        unit = np.where(likelihood.part("location"), pilot.spread, 1.0)
        shrinkage = replace(shrinkage, unit=unit[shrinkage.edges[:-1]])
    # A term that screening left out gets the estimate of one scoring step.
    initial = np.where(
        shrinkage.active(pilot.theta), pilot.theta, -pilot.gradient / pilot.spread**2
    )
    return shrinkage.adapted(initial) if adaptive else shrinkage, initial


def lattice(low: float, high: float, per_decade: int) -> Array:
    """Return the powers of 10^(1/per_decade) that cover a range, in increasing order."""
    first, last = np.floor(per_decade * np.log10(low)), np.ceil(per_decade * np.log10(high))
    return 10 ** (np.arange(first, last + 1) / per_decade)


class Path:
    """The solutions that follow from one initial fit.

    The objective has local minima, so the grid is walked twice: up from the initial fit, and down
    from the model without penalised terms. Each τ keeps the lower objective.
    """

    def __init__(
        self, likelihood: Regression, shrinkage: Shrinkage, pilot: Point, options: Options
    ) -> None:
        self.likelihood, self.pilot, self.options = likelihood, pilot, options
        self.shrinkage, self.initial = weigh(likelihood, shrinkage, pilot, options.adaptive)
        self.penalised = (self.shrinkage.tau > 0) & (self.shrinkage.tau < NEVER)
        free = self.shrinkage.each(shrinkage.tau == 0).sum()
        most = (len(likelihood.w) + free) / 2 if is_wide(likelihood) else np.inf
        # Beyond this loss, no saving in coefficients can satisfy an information criterion.
        self._hopeless, criterion = np.inf, options.criterion(likelihood)
        if is_large(likelihood) and options.tau is None and criterion not in ("cv", "cp"):
            saving = price(criterion, likelihood.n, likelihood.size) * np.count_nonzero(pilot.theta)
            self._hopeless = pilot.loss + saving / (2 * likelihood.n)
        self._tolerance = 0.003 / np.sqrt(likelihood.n)  # a small share of a standard error
        self.solver = SOLVERS[options.solver](likelihood, most)

    def _entry(self, pull: Array, among: Array) -> float:
        """Return the τ that holds these groups at zero against this gradient."""
        per_tau = self.shrinkage.slopes(np.zeros(len(pull)))[among]
        return float((self.shrinkage.norms(pull)[among] / per_tau).max(initial=0.0))

    def grid(self, null: Point | None) -> Array:
        """Span τ from where noise is hardly shrunk to where only overwhelming terms remain."""
        spread, adaptive = self.pilot.spread, self.options.adaptive
        high = self._entry(spread, self.penalised)
        if null is not None:
            high = max(high, self._entry(null.gradient, self.penalised))
        first = self.shrinkage.edges[:-1]
        noise = (spread[first] / self.shrinkage.unit)[self.penalised]
        low = (
            0.1 / self.likelihood.n if adaptive else 0.03 * noise.min() / np.sqrt(self.likelihood.n)
        )
        # A wide design leaves only a narrow range of τ between the empty model and interpolation.
        per_decade = 7 if adaptive else 20 if is_wide(self.likelihood) else 10
        return lattice(low, max(high, 100 * low), per_decade)

    def _solve(self, tau: float, start: Point) -> Solution:
        return self.solver.minimize(self.shrinkage.times(tau), start, self._tolerance)

    def _step(self, tau: float, solution: Solution) -> Step:
        theta = solution.point.theta
        df = int(self.shrinkage.active(theta).sum())
        return Step(float(tau), theta, solution.point.loss, solution.objective, df)

    def walk(self, grid: Array, null: Point | None) -> list[Step]:
        """Solve at each τ of an increasing grid, leaving out those with no finite solution."""
        absent = self.penalised & (self.shrinkage.norms(self.pilot.theta) == 0)
        first = min(
            int(np.searchsorted(grid, self._entry(self.pilot.gradient, absent))), len(grid) - 1
        )
        steps: dict[int, Step] = {}
        point = self.pilot
        for k in range(first, len(grid)):
            if (solution := self._solve(grid[k], point)).converged:
                steps[k] = self._step(grid[k], solution)
                point = solution.point if self.solver.warm else point
                if solution.point.loss > self._hopeless:
                    grid = grid[: k + 1]
                    break
        if is_wide(self.likelihood):
            return [*self._down_from_pilot(grid[:first]), *steps.values()]
        carried = null if self.solver.warm else None  # a solution that the walk up did not find
        for k in reversed(range(len(grid))):
            if carried is None and k in steps and self._settled(steps.get(k + 1), steps[k]):
                continue
            if carried is None and self.solver.warm and k + 1 in steps:
                carried = self.likelihood.evaluate(steps[k + 1].theta)
            solution, carried = self._solve(grid[k], carried or self.pilot), None
            if solution.converged and (
                k not in steps or solution.objective < steps[k].objective - 1e-3 / self.likelihood.n
            ):
                steps[k], carried = self._step(grid[k], solution), solution.point
        return [steps[k] for k in sorted(steps)]

    def _down_from_pilot(self, grid: Array) -> list[Step]:
        """Lower τ until the location nears interpolation.

        With many columns, a small σ and an empty model can be minima at the same τ, and the empty
        one never leads to the other. So a solution that has lost terms is not carried on.
        """
        steps, point = list[Step](), self.pilot
        for tau in grid[::-1]:
            if not (solution := self._solve(tau, point)).converged:
                break
            steps.insert(0, self._step(tau, solution))
            if self.solver.warm and steps[0].df >= np.count_nonzero(self.pilot.theta):
                point = solution.point
        return steps

    def _settled(self, above: Step | None, step: Step) -> bool:
        """Tell whether coming down from the step above can only find this step again."""
        if above is None or not self.solver.warm or self.shrinkage.convex:
            return True
        return np.array_equal(above.theta != 0, step.theta != 0)
