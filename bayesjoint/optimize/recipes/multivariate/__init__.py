"""Fit several responses: MRCE, MRCEI, MRCEII, MRSN and MRST."""

from dataclasses import replace

import numpy as np

from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.margins import Margins
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import Lasso
from bayesjoint.optimize.recipes.multivariate.grid import ON_GRID, TAU, TAU_PRECISION, PairGrid
from bayesjoint.optimize.recipes.multivariate.problem import Problem
from bayesjoint.optimize.report import Estimate, describe
from bayesjoint.optimize.tuning.tuner import tune

_FINAL = 1e-8  # the tolerance of the fit that is reported
_DRIFT = 5  # a gain in the penalised log-likelihood that could overturn a choice


def rough(objective: MultivariateObjective, keep: tuple[str, ...]) -> Options:
    """Return the options of a fit that needs no tuning."""
    level = float(np.log(objective.n) / objective.n)
    return Options(Lasso(), tau=level, tau_precision=level, keep=keep)


def fit(objective: MultivariateObjective, options: Options) -> Estimate:
    """Maximise loglik - n Σ p(|b_jk|; tau) - n Σ_{j<k} p(|ω_jk|; tau_precision)."""
    attempt = _unpenalised if options.penalty is None else _penalised
    estimate = attempt(Problem.of(objective, options))
    if estimate is None or estimate.status in ("diverged", "saturated"):
        raise ValueError(
            "The precision matrix has no finite estimate: some combination of the responses is "
            "fitted exactly. That happens with identical responses, or with too few rows "
            f"({len(objective.w)}) for {objective.q} responses and {len(objective.x)} columns. "
            "Use a penalty with a larger tau and tau_precision, or drop a response."
        )
    return estimate


def _unpenalised(problem: Problem) -> Estimate:
    solution, notes = problem.best((0.0, 0.0), _FINAL), []
    if not solution.converged and len(problem.objective.layout.skewed):
        problem = problem.with_skew_ridge()
        solution = problem.best((0.0, 0.0), _FINAL)
        notes.append(
            "The likelihood has no finite maximum in the skewness. "
            f"A weak penalty was added ({problem.weak_penalty})."
        )
    shrinkage = problem.shrinkage(0.0, 0.0)
    return describe(problem.objective, shrinkage, solution, problem.weak_penalty, notes)


def _penalised(problem: Problem) -> Estimate | None:
    estimate = _tuned(problem, [])
    if problem.penalise_diagonal or (estimate and estimate.status != "diverged"):
        return estimate
    problem = replace(problem, penalise_diagonal=True)
    note = (
        "The penalised likelihood has no finite maximum. "
        f"A weak penalty was added ({problem.weak_penalty})."
    )
    return _tuned(problem, [note])


def _tuned(problem: Problem, notes: list[str]) -> Estimate | None:
    """Choose the penalties on a grid of rough solutions, and solve exactly there."""
    objective, options, path, path_params = problem.objective, problem.options, None, None
    grid = PairGrid(problem, TAU.values(problem), TAU_PRECISION.values(problem))
    if len(grid.taus) == len(grid.precision_taus) == 1:
        taus = grid.taus[0], grid.precision_taus[0]
        solution = problem.best(taus, _FINAL)
    elif choice := tune(grid):
        step, path, notes = choice.step, choice.table, [*notes, *choice.notes]
        taus = step.tau, step.tau_precision or 0.0
        path_params = {"location": objective.params(choice.thetas)["location"]}
        solution = problem.polish(taus, objective.evaluate(step.theta), _FINAL)
        if objective.n * (step.cost - solution.cost) > _DRIFT + ON_GRID * step.df:
            notes.append(
                "The final fit is far from the rough one that chose tau, so the choice is "
                "doubtful. Look for responses that are nearly copies of each other."
            )
    else:
        return None
    margins = Margins(objective.layout, problem.base)
    while (
        options.estimator.ignores_coding
        and (lacking := margins.lacking(problem.base, solution.point.theta)).any()
    ):
        problem = replace(problem, base=problem.base.freeing(lacking))
        solution = problem.polish(taus, solution.point, _FINAL)
    return replace(
        describe(objective, problem.shrinkage(*taus), solution, problem.weak_penalty, notes),
        tau=taus[0],
        tau_precision=taus[1],
        initial=objective.params(problem.pilot.initial[None]),
        path=path,
        path_params=path_params,
    )
