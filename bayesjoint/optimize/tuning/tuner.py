"""The one tuner: score the solutions on a grid of penalties, and choose among them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.objectives.base import Objective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.tuning import criteria


@dataclass(frozen=True)
class Step:
    """One solution on a grid, without the row-sized arrays of its `Point`."""

    tau: float
    theta: Array
    loss: float
    cost: float
    df: int
    tau_precision: float | None = None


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
    def doubts(self, scored: Scored, best: int, criterion: str) -> list[str]:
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


def tune[G: Grid](grid: G) -> Choice[G] | None:
    """Return the best step, or None if no penalty has a finite solution."""
    n, criterion = grid.objective.n, grid.options.criterion(grid.objective)
    if criterion in criteria.PRICES:
        price = criteria.PRICES[criterion](n, grid.coefficients)
        steps = grid.solutions(price)
        scored = Scored(
            steps, np.array([grid.deviance(s, criterion) + price * s.df for s in steps])
        )
    else:
        scored = grid.by_cp() if criterion == "cp" else grid.by_held_out()
    steps, values = scored.steps, scored.values
    if not steps:
        return None
    if not np.isfinite(values).any():
        raise ValueError("No tau gives every held-out row a finite log-density. Try select='bic'.")
    best = int(np.flatnonzero(values <= np.nanmin(values) + grid.tie)[-1])
    rows = [
        {"tau": step.tau}
        | ({} if step.tau_precision is None else {"tau_precision": step.tau_precision})
        | {"df": step.df, "loglik": -n * step.loss, "criterion": value}
        for step, value in zip(steps, values, strict=True)
    ]
    notes = [*scored.notes, *grid.doubts(scored, best, criterion)]
    return Choice(grid, steps[best], steps, pd.DataFrame([*rows, *scored.unfitted]), notes)


def edge_note(criterion: str, end: str, tau: float, name: str = "tau") -> str:
    """Word the warning for a choice at the edge of a grid."""
    return (
        f"{criterion.upper()} chose the {end} {name} on the path ({tau:.3g}), at the edge of the "
        "grid, so a better fit may lie beyond it. Look at fit.path."
    )
