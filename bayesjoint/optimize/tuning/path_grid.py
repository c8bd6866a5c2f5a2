"""The grid of one τ, for an objective with linear predictors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.diagnostics.notes import Note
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

    `notes` are those that arose in the search.
    """

    objective: Regression
    shrinkage: Shrinkage
    pilots: list[Solution]
    null: Point | None
    notes: Sequence[str] = ()


#: Finds the initial fits afresh, on the rows of a fold.
type Restart = Callable[..., InitialFits]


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
        self.fits = fits
        self.options = options
        self.restart = restart
        self.objective = fits.objective
        self.coefficients = fits.objective.size
        self.path = Path(fits.objective, fits.shrinkage, pilot, options)
        self.wanted = None if wanted is None else np.atleast_1d(wanted)

    def solutions(self, price: float | None) -> list[Step]:
        """Walk the path."""
        path = self.path
        null = self.fits.null
        if self.wanted is None:
            steps = path.walk(path.grid(null), null, price)
        else:
            grid = np.unique(self.wanted)
            if path.solver.warm_starts and not is_large(self.objective):
                # Walking the default grid too makes fit(tau=fit.tau) the same fit.
                grid = np.union1d(grid, path.grid(null))
            steps = [step for step in path.walk(grid, null, None) if step.tau in self.wanted]
        if price:  # an information criterion finishes only the step that it would choose
            return path.with_edf(steps)
        finished = [path.finished(step) for step in steps]
        return [step for step in finished if step is not None]

    def finished(self, step: Step) -> Step | None:
        """Return the step with its main effects and its own REML term, and without idle terms."""
        return self.path.finished(step)

    def deviance(self, step: Step, criterion: str) -> float:
        """Let the objective define the GIC."""
        if criterion == "gic":
            return self.objective.gic_deviance(step.theta, step.loss)
        return super().deviance(step, criterion)

    def by_held_out(self) -> Scored:
        """Score by the held-out deviance."""
        steps = self.solutions(None)
        if not steps:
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
        objective = self.objective
        pilot = self.path.pilot.theta
        steps = self.solutions(None)
        variance = objective.squares(pilot) / (objective.n - np.count_nonzero(pilot))
        values = [
            objective.squares(s.theta) / variance - objective.n + 2 * s.charged for s in steps
        ]
        return Scored(steps, np.array(values))

    def unsolved(self, steps: list[Step]) -> Array:
        """Return the values of τ without a fit: asked for, below all steps, or not finished."""
        if self.wanted is not None:
            return np.setdiff1d(self.wanted, [step.tau for step in steps])
        if is_wide(self.objective):  # its small τ are expected to fail
            return np.unique(self.path.unfinished)
        grid = self.path.grid(self.fits.null)
        return np.union1d(grid[grid < steps[0].tau], self.path.unfinished)

    def notes_on(self, scored: Scored, best: int, criterion: str) -> list[str]:
        """Warn of a choice where the grid was cut short, and of terms that the plain lasso lost."""
        return [
            *self._gaps(scored.steps),
            *self._edges(scored, best, criterion),
            *self._lost_to_shrinkage(scored.steps[best]),
        ]

    def _gaps(self, steps: list[Step]) -> list[str]:
        unsolved = self.unsolved(steps)
        if not len(unsolved):
            return []
        cause = (
            f"No proper fit was found at {len(unsolved)} value(s) of tau, from {unsolved[0]:.3g} "
            f"to {unsolved[-1]:.3g}, so the path lacks them and terms may be missing."
        )
        return [Note("gap_in_path", cause + self.objective.about_ties)]

    def _edges(self, scored: Scored, best: int, criterion: str) -> list[str]:
        """Say when the choice is at an end of the grid, beyond which a better one may lie."""
        if len(scored.steps) == 1:
            return []
        first = scored.steps[0]
        last = scored.steps[-1]
        chosen = scored.steps[best]
        is_given = self.wanted is not None
        notes: list[str] = []

        first_is_as_good = scored.values[0] <= scored.values[best] + self.tie
        if first_is_as_good and first.df < self.objective.size:
            is_cut_short = is_given or (
                is_wide(self.objective) and first.tau > self.path.grid(self.fits.null)[0]
            )
            if is_cut_short and (chosen is first or chosen.df == last.df):
                notes.append(edge_note(criterion, "smallest", chosen.tau))

        shrinkage = self.path.shrinkage
        has_terms = chosen.theta[shrinkage.each(shrinkage.penalised)].any()
        if is_given and chosen is last and has_terms:
            notes.append(edge_note(criterion, "largest", last.tau))
        return notes

    def _lost_to_shrinkage(self, chosen: Step) -> list[str]:
        is_plain_and_tuned = self.wanted is None and not self.options.adaptive
        lost = np.count_nonzero(self.path.pilot.theta) - chosen.df
        if not (is_plain_and_tuned and is_wide(self.objective) and lost > 0):
            return []
        cause = (
            f"The fit lacks {lost} coefficient(s) that screening found. With this many columns, "
            "shrinking large coefficients inflates the scale until the empty model wins."
        )
        return [Note("lost_to_shrinkage", cause, "Use adaptive=True.")]


def choose(fits: InitialFits, options: Options, restart: Restart) -> Choice[PathGrid]:
    """Tune from each leading pilot, under the weak penalty if no τ has a solution without it.

    The default fit also turns to it when the small values of τ have none, and strengthens it.
    """
    objective = fits.objective
    estimator = options.estimator
    # The papers use one pilot, and under cross-validation each fold finds its own.
    one_pilot = estimator.follows_paper or options.criterion(objective) == "cv"
    pilots = fits.pilots[: 1 if one_pilot else _PILOTS]
    needs_whole_grid = estimator.has_ridge and options.tau is None
    choices: list[Choice[PathGrid]] = []

    def attempt(strength: float) -> Status:
        start = replace(fits, shrinkage=fits.shrinkage.with_weak_penalty(objective, strength))
        for pilot in pilots:
            choice = tune(PathGrid(start, pilot.point, options, restart, options.tau))
            if choice is not None:
                choices.append(choice)
        if not choices:
            return "diverged"
        has_gaps = needs_whole_grid and choices[-1].grid.unsolved(choices[-1].steps).size > 0
        return "diverged" if has_gaps else "converged"

    safeguards = ALWAYS if fits.shrinkage.floors else USUAL
    guarded(attempt, lambda status: status, safeguards, fits.shrinkage.weak)
    if choices:
        return min(choices, key=lambda choice: choice.table["criterion"].min())

    which = "any"
    remedy = "Look for outlying responses, or use fewer terms or components."
    if options.tau is not None:
        which = "this"
        remedy = "Use a larger tau, or tau=None to tune it."
    raise NoFitError(
        f"No finite fit exists at {which} tau: the location comes to interpolate the response, or "
        f"the scale runs to zero or to infinity.{objective.about_ties} {remedy}"
    )
