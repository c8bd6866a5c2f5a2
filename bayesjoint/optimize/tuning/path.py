"""Solutions along a grid of τ."""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.regression import Regression
from bayesjoint.optimize import leverage
from bayesjoint.optimize.margins import Margins
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.papers.lqa import LQA
from bayesjoint.optimize.ridge import SETTLED_FIT, EffectiveDf
from bayesjoint.optimize.shrinkage import NEVER, Shrinkage
from bayesjoint.optimize.size import is_large, is_wide
from bayesjoint.optimize.solvers.newton import LOOSE, Newton, Solution
from bayesjoint.optimize.tuning import idle
from bayesjoint.optimize.tuning.tuner import Step

SOLVERS = {"newton": Newton, "lqa": LQA}


#: The default grid starts where an adaptive penalty is this many times 1/n, or a plain one this
#: share of a standard error. Below that, noise is hardly shrunk.
_LEAST_ADAPTIVE, _LEAST_PLAIN = 0.1, 0.03
_TOLERANCE = 0.003  # of a standard error
_MOST_ROUNDS = 10  # of finishing a step
_BETTER = 1e-3  # a gain in the penalised log-likelihood that marks another local minimum


def weigh(
    objective: Regression, shrinkage: Shrinkage, pilot: Point, adaptive: bool
) -> tuple[Shrinkage, Array]:
    """Return the shrinkage at τ = 1 in the units of this initial fit, and the initial estimate."""
    if objective.coordinates != "raw":
        # The sd of the location's score is 1/σ for normal errors, and generalises it.
        unit = np.where(objective.layout.part("location"), pilot.score_sd, 1.0)
        shrinkage = replace(shrinkage, unit=unit[shrinkage.edges[:-1]])
    # A term that screening left out gets the estimate of one scoring step.
    initial = np.where(
        shrinkage.active(pilot.theta), pilot.theta, -pilot.gradient / pilot.score_sd**2
    )
    return shrinkage.adapted(initial) if adaptive else shrinkage, initial


def lattice(low: float, high: float, per_decade: int) -> Array:
    """Return the powers of 10^(1/per_decade) that cover a range, in increasing order."""
    first, last = np.floor(per_decade * np.log10(low)), np.ceil(per_decade * np.log10(high))
    return 10 ** (np.arange(first, last + 1) / per_decade)


class Path:
    """The solutions that follow from one initial fit.

    The cost has local minima, so the grid is walked twice: up from the initial fit, and down
    from the model without penalised terms. Each τ keeps the lower cost.
    """

    def __init__(
        self, objective: Regression, shrinkage: Shrinkage, pilot: Point, options: Options
    ) -> None:
        self.objective, self.pilot, self.options = objective, pilot, options
        self.shrinkage, self.initial = weigh(objective, shrinkage, pilot, options.adaptive)
        self.penalised = (self.shrinkage.tau > 0) & (self.shrinkage.tau < NEVER)
        free = shrinkage.unpenalised.sum()
        most = (len(objective.w) + free) / 2 if is_wide(objective) else np.inf
        self._tolerance = _TOLERANCE / np.sqrt(objective.n)
        self.solver = SOLVERS[options.solver](objective, most)
        self.unfinished: list[float] = []
        self._margins = Margins(objective.layout, self.shrinkage)
        self._edf = EffectiveDf(objective, self.shrinkage, pilot)

    def _entry(self, gradient: Array, among: Array) -> float:
        """Return the τ that holds these groups at zero against this gradient."""
        per_tau = self.shrinkage.slopes(np.zeros(len(gradient)))[among]
        return float((self.shrinkage.norms(gradient)[among] / per_tau).max(initial=0.0))

    def grid(self, null: Point | None) -> Array:
        """Span τ from where noise is hardly shrunk to where only overwhelming terms remain."""
        score_sd, adaptive = self.pilot.score_sd, self.options.adaptive
        high = self._entry(score_sd, self.penalised)
        if null is not None:
            high = max(high, self._entry(null.gradient, self.penalised))
        first = self.shrinkage.edges[:-1]
        noise = (score_sd[first] / self.shrinkage.unit)[self.penalised]
        low = (
            _LEAST_ADAPTIVE / self.objective.n
            if adaptive
            else _LEAST_PLAIN * noise.min() / np.sqrt(self.objective.n)
        )
        # A wide design leaves only a narrow range of τ between the empty model and interpolation.
        per_decade = 7 if adaptive else 20 if is_wide(self.objective) else 10
        return lattice(low, max(high, 100 * low), per_decade)

    def _solve(self, tau: float, start: Point) -> Solution:
        return self.solver.minimize(self.shrinkage.times(tau), start, self._tolerance)

    def _step(self, tau: float, solution: Solution) -> Step:
        theta = solution.point.theta
        df = int(self.shrinkage.active(theta).sum())
        return Step(float(tau), theta, solution.point.loss, solution.cost, df)

    def walk(self, grid: Array, null: Point | None, price: float | None) -> list[Step]:
        """Solve at each τ of an increasing grid, leaving out those with no finite solution."""
        # Below this τ, terms that the pilot lacks come in.
        absent = self.penalised & (self.shrinkage.norms(self.pilot.theta) == 0)
        first = min(
            int(np.searchsorted(grid, self._entry(self.pilot.gradient, absent))), len(grid) - 1
        )
        steps, end = self._up(grid, first, price)
        if is_wide(self.objective):
            found = [*self._down_from_pilot(grid[:first]), *steps.values()]
            if (
                steps
                and self.options.estimator.has_ridge
                and found[0].df < np.count_nonzero(self.pilot.theta)
            ):
                # Small τ may fail by nearing interpolation, but not those with the pilot's terms.
                self.unfinished += grid[first : min(steps)].tolist()
            return found
        self._improve_downwards(grid[:end], steps, null)
        return [steps[k] for k in sorted(steps)]

    def at(self, step: Step) -> Shrinkage:
        """Return the penalty under which a step is a solution."""
        return step.shrinkage or self.shrinkage.times(step.tau)

    def counted(self, steps: list[Step]) -> list[Step]:
        """In the default fit, add the effective degrees of freedom."""
        if not self.options.estimator.has_ridge:
            return steps
        return [replace(step, edf=self._edf(step.theta)) for step in steps]

    def finished(self, step: Step) -> Step | None:
        """In the default fit, complete the step and drop its idle terms."""
        if step.shrinkage or not self.options.estimator.has_ridge:
            return step
        completed = self._completed(self.at(step), step.theta)
        if completed is None:
            self.unfinished.append(step.tau)  # as when the leverages chase a collapsing scale
            return None
        solution, shrinkage = self._without_idle_terms(step, *completed)
        edf = self._edf(solution.point.theta)
        return replace(self._step(step.tau, solution), edf=edf, shrinkage=shrinkage)

    def _without_idle_terms(
        self, step: Step, solution: Solution, shrinkage: Shrinkage
    ) -> tuple[Solution, Shrinkage]:
        """Drop, one at a time, the terms that Wald's test finds idle, if the true cost agrees."""
        objective = self.objective
        least = idle.least_gain(objective, step.tau)
        held = np.zeros(len(shrinkage.tau), bool)
        untried = self.penalised.copy()
        while True:
            theta = solution.point.theta
            among = untried & shrinkage.present(theta) & ~self._margins.needed(shrinkage, theta)
            group = idle.weakest(objective, shrinkage, solution.point, among, least)
            if group is None:
                return solution, shrinkage
            untried[group] = False
            without = held | (np.arange(len(held)) == group)
            start = np.where(shrinkage.each(without), 0.0, theta)
            trial = self._completed(self.at(step).holding(without), start)
            if trial is None:
                continue
            point = trial[0].point
            rise = point.loss + shrinkage.value(point.theta) - solution.cost
            if 2 * objective.n * rise < least * shrinkage.sizes[group]:
                solution, shrinkage = trial
                held = without

    def _completed(self, shrinkage: Shrinkage, theta: Array) -> tuple[Solution, Shrinkage] | None:
        """Solve from θ with the main effects of its interactions, and with its own leverages."""
        objective = self.objective
        point, counted = objective.evaluate(theta), np.zeros(objective.size, bool)
        for _ in range(_MOST_ROUNDS):
            shrinkage = shrinkage.freeing(self._margins.lacking(shrinkage, point.theta))
            # A term that leaves keeps its leverage, or one on the verge would come and go for ever.
            counted |= shrinkage.active(point.theta)
            linear = leverage.at(objective, point, shrinkage.ridge, counted)
            shrinkage, before = replace(shrinkage, linear=linear), point
            solution = self.solver.minimize(shrinkage, point, min(self._tolerance, LOOSE))
            if solution.status == "diverged" and not shrinkage.weak:
                shrinkage = shrinkage.with_weak_penalty(objective)
                solution = self.solver.minimize(shrinkage, point, min(self._tolerance, LOOSE))
            if not solution.converged:
                break
            point = solution.point
            moved = before.distance(point.theta) * np.sqrt(objective.n) > SETTLED_FIT
            if not (moved or self._margins.lacking(shrinkage, point.theta).any()):
                return solution, shrinkage
        return None

    def _up(self, grid: Array, first: int, price: float | None) -> tuple[dict[int, Step], int]:
        """Raise τ from the pilot. Return the steps by position, and where the grid may end."""
        hopeless = np.inf  # a loss that no saving in coefficients can make up for
        if price is not None and is_large(self.objective):
            saving = price * np.count_nonzero(self.pilot.theta)
            hopeless = self.pilot.loss + saving / (2 * self.objective.n)
        steps, point = {}, self.pilot
        for k in range(first, len(grid)):
            if (solution := self._solve(grid[k], point)).converged:
                steps[k] = self._step(grid[k], solution)
                point = solution.point if self.solver.warm else point
                if solution.point.loss > hopeless:
                    return steps, k + 1
        return steps, len(grid)

    def _improve_downwards(self, grid: Array, steps: dict[int, Step], null: Point | None) -> None:
        """Lower τ from the null fit, and put into `steps` the solutions that are better."""
        carried = null if self.solver.warm else None  # a solution that the walk up did not find
        for k in reversed(range(len(grid))):
            if carried is None and k in steps and self._settled(steps.get(k + 1), steps[k]):
                continue
            if carried is None and self.solver.warm and k + 1 in steps:
                carried = self.objective.evaluate(steps[k + 1].theta)
            solution, carried = self._solve(grid[k], carried or self.pilot), None
            to_beat = steps[k].cost - _BETTER / self.objective.n if k in steps else np.inf
            if solution.converged and solution.cost < to_beat:
                steps[k], carried = self._step(grid[k], solution), solution.point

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
