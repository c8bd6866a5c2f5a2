"""The one tuner: score the solutions on a grid of penalties, and choose among them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.diagnostics.notes import Note
from bayesjoint.likelihood.base import Objective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.tuning import criteria


@dataclass(frozen=True)
class Step:
    """One solution on a grid, without the row-sized arrays of its `Point`.

    Attributes
    ----------
    edf : float, optional
        The effective degrees of freedom, where the ridge makes them fewer than `df`.
    shrinkage : Shrinkage, optional
        The penalty under which it is a solution, if τ alone does not give it.
    """

    tau: float
    theta: Array
    loss: float
    cost: float
    df: int
    tau_precision: float | None = None
    edf: float | None = None
    shrinkage: Shrinkage | None = None

    @property
    def charged(self) -> float:
        """The degrees of freedom that a criterion charges for."""
        return self.df if self.edf is None else self.edf


class Scored(NamedTuple):
    """Solutions in increasing order of penalty, and the criterion at each.

    `unfitted` holds the rows of the path's table for penalties that only the folds were fitted at.
    """

    steps: list[Step]
    values: Array
    notes: Sequence[str] = ()
    unfitted: Sequence[dict[str, float]] = ()


class Grid(ABC):
    """The penalties to try, and how to solve along them.

    Attributes
    ----------
    coefficients : int
        The p of the information criteria.
    tie : float
        Values of the criterion this close are equal, and the larger penalty wins.
    """

    objective: Objective
    options: Options
    coefficients: int
    tie = 0.0

    @abstractmethod
    def solutions(self, price: float | None) -> list[Step]:
        """Solve on all the rows. A coefficient's `price` lets hopeless penalties be skipped."""

    def finished(self, step: Step) -> Step | None:
        """Do whatever work is worth doing only for a step that would be chosen. It may fail."""
        return step

    def deviance(self, step: Step, criterion: str) -> float:
        """Return the measure of fit to which an information criterion adds its price."""
        return 2 * self.objective.n * step.loss

    @abstractmethod
    def by_held_out(self) -> Scored:
        """Score by the folds or the validation set."""

    @abstractmethod
    def by_cp(self) -> Scored:
        """Score by Mallows's Cp."""

    @abstractmethod
    def notes_on(self, scored: Scored, best: int, criterion: str) -> list[str]:
        """Word the warnings about this choice."""


@dataclass(frozen=True)
class Choice[G: Grid]:
    """The chosen step of a grid, with the criterion at every step in a table."""

    grid: G
    step: Step
    steps: list[Step]
    table: pd.DataFrame
    notes: list[str]

    @property
    def thetas(self) -> Array:
        """The (steps, size) solutions."""
        return np.array([step.theta for step in self.steps])


def _best(values: Array, tie: float) -> int:
    """Return the place of the least value, or of the last that ties with it."""
    return int(np.flatnonzero(values <= np.nanmin(values) + tie)[-1])


def _by_criterion(grid: Grid, criterion: str) -> Scored:
    """Score by an information criterion, finishing the best step until it stays the best."""
    price = criteria.PRICES[criterion](grid.objective.n, grid.coefficients)

    def value(step: Step) -> float:
        return grid.deviance(step, criterion) + price * step.charged

    steps = grid.solutions(price)
    values = [value(step) for step in steps]
    while np.isfinite(values).any():
        k = _best(np.array(values), grid.tie)
        finished = grid.finished(steps[k])
        if finished is steps[k]:
            break
        if finished is None:
            del steps[k]
            del values[k]
        else:
            steps[k] = finished
            values[k] = value(finished)
    return Scored(steps, np.array(values))


def tune[G: Grid](grid: G) -> Choice[G] | None:
    """Return the best step, or None if no penalty has a finite solution."""
    criterion = grid.options.criterion(grid.objective)
    if criterion in criteria.PRICES:
        scored = _by_criterion(grid, criterion)
    else:
        scored = grid.by_cp() if criterion == "cp" else grid.by_held_out()
    steps = scored.steps
    values = scored.values
    if not steps:
        return None
    if not np.isfinite(values).any():
        raise ValueError("No tau gives every held-out row a finite log-density. Try select='bic'.")
    best = _best(values, grid.tie)
    rows = [_row(step, value, grid.objective.n) for step, value in zip(steps, values, strict=True)]
    notes = [*scored.notes, *grid.notes_on(scored, best, criterion)]
    return Choice(grid, steps[best], steps, pd.DataFrame([*rows, *scored.unfitted]), notes)


def _row(step: Step, criterion: float, n: float) -> dict[str, float]:
    """Return a step's line in ``fit.path``."""
    row = {
        "tau": step.tau,
        "tau_precision": step.tau_precision,
        "df": step.df,
        "edf": step.edf,
        "loglik": -n * step.loss,
        "criterion": criterion,
    }
    return {column: value for column, value in row.items() if value is not None}


def edge_note(criterion: str, end: str, tau: float, name: str = "tau") -> str:
    """Word the warning for a choice at the edge of a grid."""
    cause = (
        f"{criterion.upper()} chose the {end} {name} on the path ({tau:.3g}), at the edge of the "
        "grid, so a better fit may lie beyond it."
    )
    return Note("edge_of_grid", cause, "Look at fit.path.")
