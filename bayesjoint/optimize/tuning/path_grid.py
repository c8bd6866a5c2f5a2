"""Choose τ for a likelihood with linear predictors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.objectives.base import Point
from bayesjoint.objectives.regression import Regression
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.starts import is_wide
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import Solution
from bayesjoint.optimize.tuning import criteria
from bayesjoint.optimize.tuning.path import Path, Step, is_large


@dataclass(frozen=True)
class Beginning:
    """Where paths begin: the initial fits, best first, and the fit without penalised terms."""

    likelihood: Regression
    shrinkage: Shrinkage
    pilots: list[Solution]
    null: Point | None


@dataclass(frozen=True)
class Choice:
    """The chosen step of a path, with the criterion along it."""

    path: Path
    steps: list[Step]
    table: pd.DataFrame
    best: int
    notes: list[str]

    @property
    def step(self) -> Step:
        """The chosen step."""
        return self.steps[self.best]

    @property
    def shrinkage(self) -> Shrinkage:
        """The shrinkage at the chosen τ."""
        return self.path.shrinkage.times(self.step.tau)


#: How many local maxima serve as initial estimates in turn.
_PILOTS = 6


def tune[R: Regression](
    beginning: Beginning, options: Options, begin: Callable[[R], Beginning]
) -> Choice | None:
    """Follow a path from each leading initial fit and keep the best step, if there is any.

    `begin` starts afresh on the rows of a fold.
    """
    several = options.solver == "newton" and options.criterion(beginning.likelihood) != "cv"
    choices = [
        choice
        for pilot in beginning.pilots[: _PILOTS if several else 1]
        if (choice := _choose(beginning, pilot.point, options, begin))
    ]
    return min(choices, key=lambda choice: choice.table["criterion"].min(), default=None)


def _walk(
    beginning: Beginning, pilot: Point, options: Options, wanted: Array | None
) -> tuple[Path, list[Step]]:
    path = Path(beginning.likelihood, beginning.shrinkage, pilot, options)
    grid = path.grid(beginning.null)
    if wanted is None:
        return path, path.walk(grid, beginning.null)
    # Walking the default grid too makes fit(tau=fit.tau) the same fit, unless that is costly.
    cheap = path.solver.warm and not is_large(beginning.likelihood)
    steps = path.walk(np.union1d(wanted, grid if cheap else []), beginning.null)
    return path, [step for step in steps if step.tau in wanted]


def _choose[R: Regression](
    beginning: Beginning, pilot: Point, options: Options, begin: Callable[[R], Beginning]
) -> Choice | None:
    likelihood, notes = beginning.likelihood, list[str]()
    wanted = None if options.tau is None else np.atleast_1d(options.tau)
    path, steps = _walk(beginning, pilot, options, wanted)
    if not steps:
        return None
    n, criterion = likelihood.n, options.criterion(likelihood)
    taus, df = np.array([step.tau for step in steps]), np.array([step.df for step in steps])
    deviance = 2 * n * np.array([step.loss for step in steps])
    if criterion == "cv":

        def losses(training: R, rows: Table) -> Array:
            fresh = beginning if training is likelihood else begin(training)
            found = _walk(fresh, fresh.pilots[0].point, options, taus)[1]
            out = np.full((len(taus), len(rows)), np.inf)
            for step in found:
                params = fresh.likelihood.unpack(step.theta[None])
                out[np.searchsorted(taus, step.tau)] = -2 * fresh.likelihood.held_out(params, rows)
            return out

        values, notes = criteria.held_out_loss(likelihood, options, losses)  # type: ignore[arg-type]
    elif criterion == "cp":
        squares = np.array([likelihood.squares(step.theta) for step in steps])
        variance = likelihood.squares(pilot.theta) / (n - np.count_nonzero(pilot.theta))
        values = squares / variance - n + 2 * df
    else:
        fit = deviance
        if criterion == "gic" and not likelihood.independent:  # as Chen, Ma and Zhou define it
            fit = n * np.log([likelihood.squares(step.theta) / n for step in steps])
        values = fit + df * criteria.price(criterion, n, likelihood.size)
    if not np.isfinite(values).any():
        raise ValueError("No tau gives every held-out row a finite log-density. Try select='bic'.")
    # Among equal fits, the largest τ.
    best = int(np.flatnonzero(values <= values.min() + 1e-6)[-1])
    if len(steps) > 1 and values[0] <= values[best] + 1e-6 and df[0] < likelihood.size:
        cut_short = wanted is not None or taus[0] > path.grid(beginning.null)[0]
        if cut_short and (best == 0 or df[best] == df[-1]):
            notes = [*notes, edge_note(criterion, "smallest", taus[0])]
    if (
        wanted is not None
        and 0 < best == len(steps) - 1
        and np.any(steps[best].theta[path.shrinkage.each(path.penalised)])
    ):
        notes = [*notes, edge_note(criterion, "largest", taus[-1])]
    lost = np.count_nonzero(pilot.theta) - df[best]
    if wanted is None and not options.adaptive and is_wide(likelihood) and lost > 0:
        notes = [
            *notes,
            f"The fit lacks {lost} coefficient(s) that screening found. With this many columns, "
            "shrinking large coefficients inflates the scale until the empty model wins. "
            "Use adaptive=True.",
        ]
    table = pd.DataFrame({"tau": taus, "df": df, "loglik": -deviance / 2, "criterion": values})
    return Choice(path, steps, table, best, notes)


def edge_note(criterion: str, end: str, tau: float, name: str = "tau") -> str:
    """Word the warning for a choice at the edge of a grid."""
    return (
        f"{criterion.upper()} chose the {end} {name} on the path ({tau:.3g}), at the edge of the "
        "grid, so a better fit may lie beyond it. Look at fit.path."
    )


def with_ridge(beginning: Beginning) -> Beginning:
    """Return the same beginning under the weak penalty."""
    return replace(beginning, shrinkage=beginning.shrinkage.with_ridge(beginning.likelihood))
