"""The grid of one τ, for an objective with linear predictors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.regression import Regression
from bayesjoint.optimize.options import Options, Tau
from bayesjoint.optimize.safeguards import ALWAYS, USUAL, guarded
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.size import is_large, is_wide
from bayesjoint.optimize.solvers.newton import Solution, Status
from bayesjoint.optimize.tuning import criteria
from bayesjoint.optimize.tuning.path import Path
from bayesjoint.optimize.tuning.tuner import Choice, Grid, Scored, Step, edge_note, tune

_PILOTS = 6  # local maxima that serve as the initial estimate in turn


class NoFitError(ValueError):
    """No τ has a proper solution."""


@dataclass(frozen=True)
class InitialFits:
    """Where paths begin: the pilot fits, best first, and the fit without penalised terms.

    `notes` are the doubts that arose on the way.
    """

    objective: Regression
    shrinkage: Shrinkage
    pilots: list[Solution]
    null: Point | None
    notes: Sequence[str] = ()


#: Finds the initial fits afresh, on the rows of a fold.
type Restart = Callable[[Any], InitialFits]


class PathGrid(Grid):
    """The values of τ that are `wanted`, or else the default ones, from one pilot fit."""

    objective: Regression
    tie = 1e-6  # steps that select the same terms differ by the solver's tolerance

    def __init__(
        self,
        fits: InitialFits,
        pilot: Point,
        options: Options,
        restart: Restart,
        wanted: Tau | Array,
    ) -> None:
        self.fits, self.options, self.restart = fits, options, restart
        self.objective, self.coefficients = fits.objective, fits.objective.size
        self.path = Path(fits.objective, fits.shrinkage, pilot, options)
        self.wanted = None if wanted is None else np.atleast_1d(wanted)

    def solutions(self, price: float | None) -> list[Step]:
        """Walk the path."""
        path, null, wanted = self.path, self.fits.null, self.wanted
        if wanted is None:
            steps = path.walk(path.grid(null), null, price)
        else:
            # Walking the default grid too makes fit(tau=fit.tau) the same fit, if that is cheap.
            cheap = path.solver.warm and not is_large(self.objective)
            steps = path.walk(np.union1d(wanted, path.grid(null) if cheap else []), null, None)
            steps = [step for step in steps if step.tau in wanted]
        return path.counted(steps) if price else [*filter(None, map(path.finished, steps))]

    def finished(self, step: Step) -> Step | None:
        """Leave it to the path."""
        return self.path.finished(step)

    def deviance(self, step: Step, criterion: str) -> float:
        """Let the objective define the GIC."""
        if criterion == "gic":
            return self.objective.gic_deviance(step.theta, step.loss)
        return super().deviance(step, criterion)

    def by_held_out(self) -> Scored:
        """Score by the held-out deviance."""
        if not (steps := self.solutions(None)):
            return Scored([], np.zeros(0))
        taus = np.array([step.tau for step in steps])

        def losses(training: Regression, rows: Table) -> Array:
            fits = self.fits if training is self.objective else self.restart(training)
            grid = PathGrid(fits, fits.pilots[0].point, self.options, self.restart, taus)
            out = np.full((len(taus), len(rows)), np.inf)
            for step in grid.solutions(None):
                params = fits.objective.params(step.theta[None])
                out[np.searchsorted(taus, step.tau)] = -2 * fits.objective.held_out(params, rows)
            return out

        return Scored(steps, *criteria.held_out_loss(self.objective, self.options, losses))

    def by_cp(self) -> Scored:
        """Score by RSS/σ² - n + 2 df, with σ² from the pilot."""
        objective, pilot, steps = self.objective, self.path.pilot.theta, self.solutions(None)
        variance = objective.squares(pilot) / (objective.n - np.count_nonzero(pilot))
        values = [
            objective.squares(s.theta) / variance - objective.n + 2 * s.charged for s in steps
        ]
        return Scored(steps, np.array(values))

    def unsolved(self, steps: list[Step]) -> Array:
        """Return the values of τ without a fit: asked for, below all steps, or not finished."""
        if self.wanted is not None:
            return np.setdiff1d(self.wanted, [step.tau for step in steps])
        grid = self.path.grid(self.fits.null)
        below = grid[(grid < steps[0].tau) & (not is_wide(self.objective))]
        return np.union1d(below, self.path.unfinished)

    def doubts(self, scored: Scored, best: int, criterion: str) -> list[str]:
        """Warn of a choice where the grid was cut short, and of terms that the plain lasso lost."""
        path, given, notes = self.path, self.wanted is not None, []
        first, chosen, last = (scored.steps[k] for k in (0, best, -1))
        if len(unsolved := self.unsolved(scored.steps)):
            notes.append(
                f"No proper fit was found at {len(unsolved)} value(s) of tau, from "
                f"{unsolved[0]:.3g} to {unsolved[-1]:.3g}, so the path lacks them and terms may be "
                "missing." + self.objective.about_ties
            )
        first_is_as_good = scored.values[0] <= scored.values[best] + self.tie
        if first is not last and first_is_as_good and first.df < self.objective.size:
            cut_short = given or (
                is_wide(self.objective) and first.tau > path.grid(self.fits.null)[0]
            )
            if cut_short and (chosen is first or chosen.df == last.df):
                notes.append(edge_note(criterion, "smallest", chosen.tau))
        has_terms = chosen.theta[path.shrinkage.each(path.penalised)].any()
        if given and first is not last and chosen is last and has_terms:
            notes.append(edge_note(criterion, "largest", last.tau))
        lost = np.count_nonzero(path.pilot.theta) - chosen.df
        if not given and not self.options.adaptive and is_wide(self.objective) and lost > 0:
            notes.append(
                f"The fit lacks {lost} coefficient(s) that screening found. With this many "
                "columns, shrinking large coefficients inflates the scale until the empty model "
                "wins. Use adaptive=True."
            )
        return notes


def choose(fits: InitialFits, options: Options, restart: Restart) -> Choice[PathGrid]:
    """Tune from each leading pilot, under the weak penalty if no τ has a solution without it.

    The default fit also turns to it when the small values of τ have none, and strengthens it.
    """
    objective, tried = fits.objective, list[Choice[PathGrid]]()
    several = not options.estimator.follows_paper and options.criterion(objective) != "cv"
    needs_whole_grid = options.estimator.has_ridge and options.tau is None

    def attempt(strength: float) -> Status:
        start = replace(fits, shrinkage=fits.shrinkage.with_weak_penalty(objective, strength))
        pilots = start.pilots[: _PILOTS if several else 1]
        found = [tune(PathGrid(start, p.point, options, restart, options.tau)) for p in pilots]
        tried.extend(filter(None, found))
        if not tried or (needs_whole_grid and tried[-1].grid.unsolved(tried[-1].steps).size):
            return "diverged"
        return "converged"

    safeguards = ALWAYS if fits.shrinkage.floors else USUAL
    guarded(attempt, lambda status: status, safeguards, fits.shrinkage.weak)
    if tried:
        return min(tried, key=lambda choice: choice.table["criterion"].min())
    raise NoFitError(
        f"No finite fit exists at {'any' if options.tau is None else 'this'} tau: the location "
        "comes to interpolate the response, or the scale runs to zero or to infinity."
        + f"{objective.about_ties} "
        + (
            "Look for outlying responses, or use fewer terms or components."
            if options.tau is None
            else "Use a larger tau, or tau=None to tune it."
        )
    )
