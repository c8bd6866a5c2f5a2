"""The grid of (tau, tau_precision), and the thesis's ways to score it."""

from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.papers.cp import least_cp
from bayesjoint.optimize.recipes.multivariate.problem import Problem
from bayesjoint.optimize.tuning import criteria
from bayesjoint.optimize.tuning.tuner import Grid, Scored, Step, edge_note

ON_GRID = 0.1  # the tolerance of a rough solution, in standard errors of the gradient
_PATIENCE = 3  # steps along the grid after an information criterion has turned

type _Cells = dict[tuple[int, int], Step]  # by position in (tau_precision, tau)


class Axis(NamedTuple):
    """One penalty: its argument, its part, and its default grid in decades from its middle.

    Adaptive weights spread the terms out, so their grid goes twice as high.
    """

    name: str
    part: str
    lowest: float
    highest: float
    length: int

    def middle(self, problem: Problem) -> float:
        """Return the value that about removes noise."""
        level = np.log(problem.objective.n) / problem.objective.n
        if problem.options.adaptive:
            return float(level)
        ratios = (problem.natural_unit / problem.base.unit)[self._penalised(problem)]
        return float(np.sqrt(level) * np.median(ratios)) if len(ratios) else 1.0

    def _penalised(self, problem: Problem) -> Array:
        return problem.groups_of(self.part) & (problem.base.tau > 0)

    def values(self, problem: Problem) -> Array:
        """Return the values to try, in increasing order."""
        if (given := getattr(problem.options, self.name)) is not None:
            return np.unique(given)
        highest = self.highest * (2 if problem.options.adaptive else 1)
        grid = self.middle(problem) * np.logspace(self.lowest, highest, self.length)
        return grid if self._penalised(problem).any() else grid[-1:]

    def outwards(self, problem: Problem, values: Array) -> tuple[range, range]:
        """Return the positions from the middle up, and then those below it, downwards."""
        first = int(np.abs(np.log((values + 1e-300) / self.middle(problem))).argmin())
        return range(first, len(values)), range(first - 1, -1, -1)


TAU = Axis("tau", "location", -1.5, 0.75, 13)
TAU_PRECISION = Axis("tau_precision", "precision", -2.0, 0.75, 8)


class PairGrid(Grid):
    """Every pair of some values of tau and of tau_precision."""

    objective: MultivariateObjective

    def __init__(self, problem: Problem, taus: Array, precision_taus: Array) -> None:
        self.problem, self.taus, self.precision_taus = problem, taus, precision_taus
        self.objective, self.options = problem.objective, problem.options
        self.coefficients = len(self.objective.x)

    def _walk(self, price: float | None) -> _Cells:
        """Solve outwards from the middle, each cell from its neighbour.

        With the `price` of an information criterion, a direction ends once that has clearly turned.
        """
        cells: _Cells = {}
        middle = TAU.outwards(self.problem, self.taus)[0].start
        for direction in TAU_PRECISION.outwards(self.problem, self.precision_taus):
            bests = []
            for i in direction:
                near = cells.get((i - direction.step, middle))
                start = self.objective.evaluate(near.theta if near else self.problem.pilot.start)
                row = self._row(self.precision_taus[i], start, price)
                cells |= {(i, j): step for j, step in row.items()}
                bests.append(min((self._score(s, price) for s in row.values()), default=np.inf))
                if _has_turned(bests, price):
                    break
        return dict(sorted(cells.items()))

    def _row(self, tau_precision: float, start: Point, price: float | None) -> dict[int, Step]:
        row, tolerance = {}, ON_GRID / np.sqrt(self.objective.n)
        up, down = TAU.outwards(self.problem, self.taus)
        for direction in (up, down):
            point, scores = start, list[float]()
            for j in direction:
                found = self.problem.solve((self.taus[j], tau_precision), point, tolerance)
                if found.status not in ("diverged", "saturated"):
                    point = found.point
                    df = int(self.problem.base.active(point.theta).sum())
                    row[j] = Step(
                        self.taus[j], point.theta, point.loss, found.cost, df, tau_precision
                    )
                    scores.append(self._score(row[j], price))
                    start = point if j == up.start else start
                elif direction is down:  # a smaller tau can only be worse
                    break
                if _has_turned(scores, price):
                    break
        return row

    def _score(self, step: Step, price: float | None) -> float:
        return 2 * self.objective.n * step.loss + (price or 0) * step.df

    def solutions(self, price: float | None) -> list[Step]:
        """Walk the grid."""
        return list(self._walk(price).values())

    def _candidates(self) -> _Cells:
        """Return the cells that held-out error chooses among. Cp leaves one in each row."""
        cells = self._walk(None)
        if self.options.select != "cp":
            return cells
        rows = [[step for (i, _), step in cells.items() if i == k] for k in {i for i, _ in cells}]
        kept = [least_cp(self.objective, row) for row in rows]
        return {key: step for key, step in cells.items() if any(step is one for one in kept)}

    def _prediction_errors(self, own: _Cells) -> tuple[Array, list[str]]:
        """Return each cell's held-out squared error, the thesis's criterion."""
        residual_sd = self.objective.layout.response_sd * self.problem.pilot.sd
        unit = 1 / residual_sd if self.options.standardize else 1.0

        def losses(training: MultivariateObjective, rows: Table) -> Array:
            cells = own
            if training is not self.objective:
                fold = Problem.of(training, self.options, like=self.problem)
                cells = PairGrid(fold, self.taus, self.precision_taus)._candidates()
            out = np.full((len(self.precision_taus), len(self.taus), len(rows)), np.inf)
            if not cells:
                return out
            predictor, thetas = training.predictor, np.array([s.theta for s in cells.values()])
            found = predictor.predictive(predictor.prepare(training.params(thetas), {}), rows)
            mean = found.moments()[0]
            mean = np.where(np.isnan(mean), found.part("location"), mean)  # ν ≤ 1
            errors = (((training.spec.observed(rows) - mean) * unit) ** 2).sum(axis=-1)
            for (i, j), error in zip(cells, errors, strict=True):
                out[i, slice(None) if self.options.select == "cp" else j] = error
            return out

        return criteria.held_out_loss(self.objective, self.options, losses)

    def by_cp(self) -> Scored:
        """Score the `_candidates`, all fitted to all the rows, by their held-out error."""
        cells = self._candidates()
        errors, notes = self._prediction_errors(cells)
        return Scored(list(cells.values()), np.array([errors[key] for key in cells]), notes)

    def by_held_out(self) -> Scored:
        """Score by held-out error. Under folds, fit all rows only at their tau_precision."""
        if self.options.validation is not None:
            return self.by_cp()
        errors, notes = self._prediction_errors({})
        i = int(errors.min(axis=1).argmin())
        row = PairGrid(self.problem, self.taus, self.precision_taus[i : i + 1])._walk(None)
        unfitted = [
            {"tau": self.taus[j], "tau_precision": self.precision_taus[k], "criterion": error}
            for (k, j), error in np.ndenumerate(errors)
            if k != i or (0, j) not in row
        ]
        return Scored(list(row.values()), errors[i, [j for _, j in row]], notes, unfitted)

    def doubts(self, scored: Scored, best: int, criterion: str) -> list[str]:
        """Warn of a choice at an edge beyond which the selection could still change."""
        step, layout, notes = scored.steps[best], self.objective.layout, []
        for axis, values in ((TAU, self.taus), (TAU_PRECISION, self.precision_taus)):
            penalised = layout.block(axis.part).penalised(self.options.keep)
            present, value = (
                step.theta[layout.at(axis.part)][penalised] != 0,
                getattr(step, axis.name),
            )
            if len(values) > 1 and value == values[0] and not present.all():
                notes.append(edge_note(criterion, "smallest", value, axis.name))
            elif len(values) > 1 and value == values[-1] and present.any():
                notes.append(edge_note(criterion, "largest", value, axis.name))
        return notes


def _has_turned(scores: list[float], price: float | None) -> bool:
    return price is not None and len(scores) - 1 - np.argmin(scores or [0]).item() >= _PATIENCE
