"""The grid of (tau, tau_precision), and the ways in which Chen (2011, section 2.2.4) scores it.

A *row* of the grid holds every tau at one tau_precision.
"""

from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.papers.cp import least_cp
from bayesjoint.optimize.recipes.multivariate.problem import Problem, Taus
from bayesjoint.optimize.solvers.solution import Solution
from bayesjoint.optimize.tuning import criteria
from bayesjoint.optimize.tuning.tuner import Grid, Scored, Step, edge_note

#: The tolerance of a rough solution, in standard errors of the gradient.
ON_GRID = 0.1
#: A walk ends this many steps past the least value of an information criterion.
_PATIENCE = 3


class Cell(NamedTuple):
    """A place in the grid: the position of its tau_precision, and that of its tau."""

    row: int
    column: int


class Axis(NamedTuple):
    """One of the two penalties, and its default values.

    Attributes
    ----------
    name : str
        Its name in `Options` and in a `Step`.
    part : str
        The part of θ that it penalises.
    lowest, highest : float
        The ends of the default values, in powers of ten from the `middle`.
    length : int
        How many default values there are.
    """

    name: str
    part: str
    lowest: float
    highest: float
    length: int

    def _penalised_groups(self, problem: Problem) -> Array:
        return problem.groups_of(self.part) & (problem.base.tau > 0)

    def middle(self, problem: Problem) -> float:
        """Return the value that about removes noise.

        That is √(log(n)/n) on the residuals' scale, or its square under adaptive weights.
        """
        level = np.log(problem.objective.n) / problem.objective.n
        if problem.options.adaptive:
            return float(level)
        penalised = self._penalised_groups(problem)
        if not penalised.any():
            return 1.0
        to_residual_scale = problem.residual_unit / problem.base.unit
        return float(np.sqrt(level) * np.median(to_residual_scale[penalised]))

    def values(self, problem: Problem) -> Array:
        """Return the values to try, in increasing order: the user's, or else the default ones."""
        given = getattr(problem.options, self.name)
        if given is not None:
            return np.unique(given)
        # Adaptive weights spread the terms out, so their grid goes twice as high.
        highest = 2 * self.highest if problem.options.adaptive else self.highest
        values = self.middle(problem) * np.logspace(self.lowest, highest, self.length)
        if not self._penalised_groups(problem).any():
            return values[-1:]  # all give the same fit
        return values

    def outwards(self, problem: Problem, values: Array) -> tuple[range, range]:
        """Return the positions from the `middle` upwards, and those below it, downwards."""
        log_distances = np.abs(np.log((values + 1e-300) / self.middle(problem)))
        middle = int(log_distances.argmin())
        return range(middle, len(values)), range(middle - 1, -1, -1)


TAU = Axis("tau", "location", lowest=-1.5, highest=0.75, length=13)
TAU_PRECISION = Axis("tau_precision", "precision", lowest=-2.0, highest=0.75, length=8)


class PairGrid(Grid):
    """Every pair of some values of tau and of tau_precision, both in increasing order."""

    objective: MultivariateObjective

    def __init__(self, problem: Problem, taus: Array, precision_taus: Array) -> None:
        self.problem = problem
        self.taus = taus
        self.precision_taus = precision_taus
        self.objective = problem.objective
        self.options = problem.options
        self.coefficients = len(problem.objective.x)

    def solutions(self, price: float | None) -> list[Step]:
        """Return the rough solutions, in the order of their cells."""
        return list(self._walk(price).values())

    def _walk(self, price: float | None) -> dict[Cell, Step]:
        """Solve outwards from the middle, each cell from its neighbour.

        With an information criterion's `price` for a parameter, a direction ends once that
        criterion has clearly turned. A cell with no finite solution is left out.
        """
        cells: dict[Cell, Step] = {}
        taus_upwards, _ = TAU.outwards(self.problem, self.taus)
        middle_column = taus_upwards.start
        for direction in TAU_PRECISION.outwards(self.problem, self.precision_taus):
            least_by_row = []
            for row in direction:
                neighbour = cells.get(Cell(row - direction.step, middle_column))
                theta = self.problem.pilot.start if neighbour is None else neighbour.theta
                steps = self._walk_row(row, self.objective.evaluate(theta), price)
                cells |= steps
                if price is not None:
                    values = [self._criterion(step, price) for step in steps.values()]
                    least_by_row.append(min(values, default=np.inf))
                    if _has_turned(least_by_row):
                        break
        return dict(sorted(cells.items()))

    def _walk_row(self, row: int, start: Point, price: float | None) -> dict[Cell, Step]:
        """Solve one row as `_walk` does the grid: upwards from the middle, and then downwards."""
        steps = {}
        tolerance = ON_GRID / np.sqrt(self.objective.n)
        upwards, downwards = TAU.outwards(self.problem, self.taus)
        for direction in (upwards, downwards):
            point = start
            values = []
            for column in direction:
                taus = Taus(self.taus[column], self.precision_taus[row])
                solution = self.problem.solve(taus, point, tolerance)
                if solution.status in ("diverged", "saturated"):
                    if direction is downwards:  # a smaller tau can only be worse
                        break
                    continue
                point = solution.point
                if column == upwards.start:
                    start = point  # for the way down
                step = self._as_step(taus, solution)
                steps[Cell(row, column)] = step
                if price is not None:
                    values.append(self._criterion(step, price))
                    if _has_turned(values):
                        break
        return steps

    def _as_step(self, taus: Taus, solution: Solution) -> Step:
        point = solution.point
        df = int(self.problem.base.active(point.theta).sum())
        return Step(taus.tau, point.theta, point.loss, solution.cost, df, taus.tau_precision)

    def _criterion(self, step: Step, price: float) -> float:
        """Return -2 loglik + price · df."""
        return 2 * self.objective.n * step.loss + price * step.df

    def _candidates(self) -> dict[Cell, Step]:
        """Return the cells that held-out error chooses among: all, or each row's best by Cp."""
        cells = self._walk(None)
        if self.options.select != "cp":
            return cells
        candidates = {}
        for row in sorted({cell.row for cell in cells}):
            in_row = [cell for cell in cells if cell.row == row]
            best = in_row[least_cp(self.objective, [cells[cell] for cell in in_row])]
            candidates[best] = cells[best]
        return candidates

    def _prediction_errors(self, on_all_rows: dict[Cell, Step]) -> tuple[Array, list[str]]:
        """Return each cell's held-out squared error (equations 2.18 and 3.26), and any notes.

        Each fold fits its own candidates. A validation set judges those fitted `on_all_rows`.
        """

        def errors_by_cell(training: MultivariateObjective, held_out: Table) -> Array:
            if training is self.objective:
                cells = on_all_rows
            else:
                fold = Problem.of(training, self.options, like=self.problem)
                cells = PairGrid(fold, self.taus, self.precision_taus)._candidates()
            errors = np.full((len(self.precision_taus), len(self.taus), len(held_out)), np.inf)
            if not cells:
                return errors
            thetas = np.array([step.theta for step in cells.values()])
            found = self._squared_errors(training, thetas, held_out)
            for cell, cell_errors in zip(cells, found, strict=True):
                if self.options.select == "cp":
                    # Cp chooses tau anew in each fold, so its one cell stands for the whole row.
                    errors[cell.row, :] = cell_errors
                else:
                    errors[cell.row, cell.column] = cell_errors
            return errors

        return criteria.held_out_loss(self.objective, self.options, errors_by_cell)

    def _squared_errors(
        self, training: MultivariateObjective, thetas: Array, held_out: Table
    ) -> Array:
        """Return ‖y - E[y]‖² for each θ and held-out row, in residual sds if standardising."""
        predictor = training.predictor
        prepared = predictor.prepare(training.params(thetas), {})
        predictive = predictor.predictive(prepared, held_out)
        mean, _ = predictive.moments()
        mean = np.where(np.isnan(mean), predictive.part("location"), mean)  # no mean if ν ≤ 1
        errors = training.spec.observed(held_out) - mean
        if self.options.standardize:
            errors = errors / (self.objective.layout.response_sd * self.problem.pilot.sd)
        return (errors**2).sum(axis=-1)

    def _scored_candidates(self) -> Scored:
        """Fit the `_candidates` to all the rows, and score each by its held-out error."""
        cells = self._candidates()
        errors, notes = self._prediction_errors(cells)
        return Scored(list(cells.values()), np.array([errors[cell] for cell in cells]), notes)

    def by_cp(self) -> Scored:
        """Choose tau by Cp, and score each tau_precision by held-out error, as MRCEII does."""
        return self._scored_candidates()

    def by_held_out(self) -> Scored:
        """Score every pair by held-out error.

        The folds need no fit to all the data, so that is made only at their best tau_precision.
        """
        if self.options.validation is not None:
            return self._scored_candidates()
        errors, notes = self._prediction_errors({})
        best_row = int(errors.min(axis=1).argmin())
        one_row = PairGrid(self.problem, self.taus, self.precision_taus[[best_row]])
        fitted = {Cell(best_row, cell.column): step for cell, step in one_row._walk(None).items()}
        unfitted = [
            {
                "tau": self.taus[column],
                "tau_precision": self.precision_taus[row],
                "criterion": error,
            }
            for (row, column), error in np.ndenumerate(errors)
            if Cell(row, column) not in fitted
        ]
        values = np.array([errors[cell] for cell in fitted])
        return Scored(list(fitted.values()), values, notes, unfitted)

    def notes_on(self, scored: Scored, best: int, criterion: str) -> list[str]:
        """Warn of a choice at an edge of the grid, beyond which the selection could change."""
        step = scored.steps[best]
        layout = self.objective.layout
        notes: list[str] = []
        for axis, values in ((TAU, self.taus), (TAU_PRECISION, self.precision_taus)):
            if len(values) == 1:
                continue
            chosen = getattr(step, axis.name)
            is_penalised = layout.block(axis.part).penalised(self.options.keep)
            is_selected = step.theta[layout.at(axis.part)][is_penalised] != 0
            if chosen == values.min() and not is_selected.all():
                notes.append(edge_note(criterion, "smallest", chosen, axis.name))
            elif chosen == values.max() and is_selected.any():
                notes.append(edge_note(criterion, "largest", chosen, axis.name))
        return notes


def _has_turned(values: list[float]) -> bool:
    """Tell whether a criterion's least value so far lies `_PATIENCE` steps back, or more."""
    steps_since_least = len(values) - 1 - int(np.argmin(values))
    return steps_since_least >= _PATIENCE
