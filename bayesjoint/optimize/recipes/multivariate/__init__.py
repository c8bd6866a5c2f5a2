"""Fit several responses: MRCE (Rothman, Levina and Zhu, 2010), and the methods of Chen (2011).

Those are MRCEI and MRCEII for t errors, MRSN for skew-normal ones and MRST for skew-t ones.
`starts.py` makes the pilot fit, and `nu.py` estimates ν, which a penalised fit then holds fixed.
`problem.py` solves at one pair of penalties, and `grid.py` scores many pairs.
"""

from dataclasses import replace

import numpy as np

from bayesjoint.diagnostics.notes import Note
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.margins import Margins
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import Lasso
from bayesjoint.optimize.recipes.multivariate.grid import ON_GRID, TAU, TAU_PRECISION, PairGrid
from bayesjoint.optimize.recipes.multivariate.problem import Problem, Taus
from bayesjoint.optimize.report import Estimate, describe
from bayesjoint.optimize.solvers.solution import Solution
from bayesjoint.optimize.tuning.tuner import tune

#: The tolerance of the fit that is reported.
_FINAL = 1e-8
#: A gain in the penalised log-likelihood that could overturn a choice of the penalties.
_DECISIVE_GAIN = 5

_ROUGH_CHOICE = Note(
    "rough_choice",
    "The final fit is far from the rough one that chose tau, so the choice is doubtful.",
    "Look for responses that are nearly copies of each other.",
)


def rough(objective: MultivariateObjective, keep: tuple[str, ...]) -> Options:
    """Return the options of a fit that needs no tuning: the adaptive lasso, at log(n)/n."""
    tau = float(np.log(objective.n) / objective.n)
    return Options(Lasso(), tau=tau, tau_precision=tau, keep=keep)


def fit(objective: MultivariateObjective, options: Options) -> Estimate:
    """Maximise loglik - n Σ p(|b_jk|; tau) - n Σ_{j<k} p(|ω_jk|; tau_precision)."""
    problem = Problem.of(objective, options)
    estimate = _unpenalised(problem) if options.penalty is None else _penalised(problem)
    if estimate is None or estimate.status in ("diverged", "saturated"):
        raise ValueError(
            "The precision matrix has no finite estimate: some combination of the responses is "
            "fitted exactly. That happens with identical responses, or with too few rows "
            f"({len(objective.w)}) for {objective.q} responses and {len(objective.x)} columns. "
            "Use a penalty with a larger tau and tau_precision, or drop a response."
        )
    return estimate


def _unpenalised(problem: Problem) -> Estimate:
    """Maximise the likelihood, with a weak penalty on the skewness if it has no maximum."""
    taus = Taus(0.0, 0.0)
    notes = []
    solution = problem.best(taus, _FINAL)
    if not solution.converged and len(problem.objective.layout.skewed):
        problem = problem.with_skew_ridge()
        solution = problem.best(taus, _FINAL)
        reason = "The likelihood has no finite maximum in the skewness."
        notes.append(_weak_penalty_note(reason, problem))
    shrinkage = problem.shrinkage(*taus)
    return describe(problem.objective, shrinkage, solution, problem.weak_penalty, notes)


def _penalised(problem: Problem) -> Estimate | None:
    """Tune and solve. If Ω diverges, do so again with its diagonal penalised too."""
    estimate = _tuned(problem, [])
    has_diverged = estimate is None or estimate.status == "diverged"
    if not has_diverged or problem.penalise_diagonal:
        return estimate
    problem = replace(problem, penalise_diagonal=True)
    note = _weak_penalty_note("The penalised likelihood has no finite maximum.", problem)
    return _tuned(problem, [note])


def _weak_penalty_note(reason: str, problem: Problem) -> Note:
    return Note("weak_penalty", f"{reason} A weak penalty was added ({problem.weak_penalty}).")


def _tuned(problem: Problem, notes: list[str]) -> Estimate | None:
    """Choose the penalties on a grid of rough solutions, and solve exactly there.

    Return None if no pair on the grid has a finite solution.
    """
    objective = problem.objective
    grid = PairGrid(problem, TAU.values(problem), TAU_PRECISION.values(problem))
    if len(grid.taus) == len(grid.precision_taus) == 1:
        taus = Taus(grid.taus[0], grid.precision_taus[0])
        return _finished(problem, taus, problem.best(taus, _FINAL), notes)

    choice = tune(grid)
    if choice is None:
        return None
    step = choice.step
    taus = Taus(step.tau, step.tau_precision or 0.0)
    solution = problem.polish(taus, objective.evaluate(step.theta), _FINAL)
    notes = [*notes, *choice.notes]
    # Each parameter is expected to gain a little, since the grid was solved only to ON_GRID.
    gain = objective.n * (step.cost - solution.cost)
    if gain > _DECISIVE_GAIN + ON_GRID * step.df:
        notes.append(_ROUGH_CHOICE)
    return replace(
        _finished(problem, taus, solution, notes),
        path=choice.table,
        path_params={"location": objective.params(choice.thetas)["location"]},
    )


def _finished(problem: Problem, taus: Taus, solution: Solution, notes: list[str]) -> Estimate:
    """Describe a penalised solution, once it has any margins that its estimator requires."""
    objective = problem.objective
    if problem.options.estimator.ignores_coding:
        problem, solution = _with_margins(problem, taus, solution)
    return replace(
        describe(objective, problem.shrinkage(*taus), solution, problem.weak_penalty, notes),
        tau=taus.tau,
        tau_precision=taus.tau_precision,
        initial=objective.params(problem.pilot.initial[None]),
    )


def _with_margins(problem: Problem, taus: Taus, solution: Solution) -> tuple[Problem, Solution]:
    """Free the main effects of selected interactions and solve again, until none is lacking."""
    margins = Margins(problem.objective.layout, problem.base)
    while True:
        lacking = margins.lacking(problem.base, solution.point.theta)
        if not lacking.any():
            return problem, solution
        problem = replace(problem, base=problem.base.freeing(lacking))
        solution = problem.polish(taus, solution.point, _FINAL)
