"""Tune and fit a model with several responses: MRCE, MRCEI, MRCEII, MRSN and MRST."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.objectives.base import Point
from bayesjoint.objectives.multivariate.objective import Multivariate
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.multivariate.problem import Problem
from bayesjoint.optimize.report import Estimate, describe
from bayesjoint.optimize.solvers.newton import Solution
from bayesjoint.optimize.tuning import criteria
from bayesjoint.optimize.tuning.path_grid import edge_note

_ON_GRID, _FINAL = 0.1, 1e-8  # the first in standard errors of the gradient
_DRIFT = 5  # a gain in the penalised log-likelihood that could overturn a choice
_PATIENCE = 3  # steps along the grid after an information criterion has turned


@dataclass(frozen=True)
class Cell:
    """The fit at one pair of penalties."""

    theta: Array
    loss: float
    df: int
    objective: float


type Cells = dict[tuple[int, int], Cell]  # by position in (tau_precision, tau)


def _outwards(size: int, first: int) -> list[range]:
    return [range(first, size), range(first - 1, -1, -1)]


def _walk(problem: Problem, taus: Array, rhos: Array, price: float | None = None) -> Cells:
    """Fit the grid outwards from its middle, each cell from its neighbour.

    With the `price` of an information criterion, a direction ends once that has clearly turned.
    """
    likelihood, cells = problem.likelihood, {}
    first = [
        int(np.abs(np.log((g + 1e-300) / m)).argmin())
        for g, m in zip((taus, rhos), problem.middle, strict=True)
    ]

    def score(cell: Cell) -> float:
        return 2 * likelihood.n * cell.loss + (price or 0) * cell.df

    def turned(scores: list[float]) -> bool:
        return price is not None and len(scores) - 1 - int(np.argmin(scores)) >= _PATIENCE

    def row(i: int, start: Point) -> list[float]:
        found = []
        for direction in _outwards(len(taus), first[0]):
            point, scores = start, []
            for j in direction:
                solution = problem.solve(taus[j], rhos[i], point, _ON_GRID / np.sqrt(likelihood.n))
                if solution.status in ("converged", "approximate", "stalled"):
                    point, theta = solution.point, solution.point.theta
                    df = int(problem.base.active(theta).sum())
                    cells[i, j] = Cell(theta, point.loss, df, solution.objective)
                    scores.append(score(cells[i, j]))
                    start = point if j == first[0] else start
                elif direction.step < 0:
                    break
                if scores and turned(scores):
                    break
            found += scores
        return found

    for direction in _outwards(len(rhos), first[1]):
        bests = []
        for i in direction:
            near = cells.get((i - direction.step, first[0]))
            bests.append(
                min(
                    row(i, likelihood.evaluate(near.theta if near else problem.start)),
                    default=np.inf,
                )
            )
            if turned(bests):
                break
    return cells


def _by_cp(problem: Problem, cells: Cells) -> Cells:
    """Keep, for each tau_precision, the tau that minimises Mallows's Cp, as MRCEII does."""
    likelihood, kept = problem.likelihood, {}
    x, z = likelihood.x, likelihood.z
    if len(x) >= len(likelihood.w):
        raise ValueError("select='cp' needs more rows than columns, to estimate the variance.")
    for i in {key[0] for key in cells}:
        keys = sorted(key for key in cells if key[0] == i)
        slopes = np.array([likelihood.split(cells[key].theta)[0] for key in keys])
        chosen, seen = len(keys) // 2, set()
        while chosen not in seen:  # whiten by the chosen fit, until it chooses itself
            seen.add(chosen)
            point = likelihood.evaluate(cells[keys[chosen]].theta)
            _, precision, skew = likelihood.split(point.theta)
            metric, w = precision + np.outer(skew, skew), likelihood.w * point.rows.mixing
            target = z - np.outer(
                np.linalg.solve(metric, skew), point.rows.latent / point.rows.mixing
            )
            full = np.linalg.solve((x * w) @ x.T, (x * w) @ target.T).T
            squares = [
                ((metric @ r) * r).sum(axis=0) @ w
                for r in target - np.vstack([full[None], slopes]) @ x
            ]
            variance = squares[0] / (likelihood.q * (likelihood.n - len(x)))
            chosen = int(
                np.argmin(squares[1:] / variance + 2 * np.count_nonzero(slopes, axis=(1, 2)))
            )
        kept[keys[chosen]] = cells[keys[chosen]]
    return kept


def _prediction_errors(
    problem: Problem, taus: Array, rhos: Array, own: Cells
) -> tuple[Array, list[str]]:
    """Return each cell's held-out squared error, the thesis's criterion."""
    whole, options = problem.likelihood, problem.options
    unit = 1 / (whole.spread * problem.sd) if options.standardize else 1.0

    def losses(training: Multivariate, rows: Table) -> Array:
        cells = own
        if training is not whole:
            fresh = Problem(training, options, problem.log_nu, problem.tilted)
            cells = _walk(fresh, taus, rhos)
            cells = _by_cp(fresh, cells) if options.select == "cp" else cells
        out, y = np.full((len(rhos), len(taus), len(rows)), np.inf), training.response(rows)
        if cells:
            params = training.prepare(training.unpack(np.array([c.theta for c in cells.values()])))
            predictive = training.predictive(params, rows)
            mean = predictive.mean()
            mean = np.where(np.isnan(mean), predictive.part("location"), mean)  # ν ≤ 1
            for (i, j), errors in zip(cells, (((y - mean) * unit) ** 2).sum(axis=-1), strict=True):
                out[i, slice(None) if options.select == "cp" else j] = errors
        return out

    return criteria.held_out_loss(whole, options, losses)


def _tune(problem: Problem) -> tuple[Solution | None, dict[str, Any]]:
    """Return the final solution, if any is finite, and what to report about its choice."""
    likelihood, options = problem.likelihood, problem.options
    taus, rhos = problem.grids()
    if len(taus) == len(rhos) == 1:
        return problem.best(taus[0], rhos[0], _FINAL), {"tau": taus[0], "tau_precision": rhos[0]}
    criterion, notes, n = options.criterion(likelihood), list[str](), likelihood.n
    if criterion == "cv" and options.validation is None:
        # The folds decide, so all the rows are fitted only along the chosen tau_precision.
        errors, notes = _prediction_errors(problem, taus, rhos, {})
        i = int(errors.min(axis=1).argmin())
        cells = {(i, j): cell for (_, j), cell in _walk(problem, taus, rhos[i : i + 1]).items()}
        values: dict[Any, float] = dict(np.ndenumerate(errors))
    elif criterion in ("cv", "cp"):
        cells = _walk(problem, taus, rhos)
        cells = _by_cp(problem, cells) if criterion == "cp" else cells
        errors, notes = _prediction_errors(problem, taus, rhos, cells)
        values = {key: errors[key] for key in cells}
    else:
        price = criteria.price(criterion, n, len(likelihood.x))
        cells = _walk(problem, taus, rhos, price)
        values = {key: 2 * n * cell.loss + price * cell.df for key, cell in cells.items()}
    if not cells:
        return None, {}
    keys = sorted(cells)
    i, j = min(reversed(keys), key=values.__getitem__)
    theta = cells[i, j].theta
    for name, grid, at, block in (("tau", taus, j, 0), ("tau_precision", rhos, i, 1)):
        present = (
            theta[likelihood.slices[block]][likelihood.blocks[block].penalised(options.keep)] != 0
        )
        if len(grid) > 1 and (
            (at == 0 and not present.all()) or (at == len(grid) - 1 and present.any())
        ):
            notes.append(edge_note(criterion, "largest" if at else "smallest", grid[at], name))
    tried = [*keys, *sorted(values.keys() - cells.keys())]
    path = pd.DataFrame(
        {
            "tau": [taus[key[1]] for key in tried],
            "tau_precision": [rhos[key[0]] for key in tried],
            "df": pd.Series([cells[key].df for key in keys]),
            "loglik": pd.Series([-n * cells[key].loss for key in keys]),
            "criterion": [values[key] for key in tried],
        },
        index=range(len(tried)),
    )
    steps = likelihood.unpack(np.array([cells[key].theta for key in keys]))
    found = {"tau": taus[j], "tau_precision": rhos[i], "path": path, "notes": notes}
    found["path_params"] = {"location": steps["location"]}
    solution = problem.polish(taus[j], rhos[i], likelihood.evaluate(theta), _FINAL)
    if n * (cells[i, j].objective - solution.objective) > _DRIFT + _ON_GRID * cells[i, j].df:
        notes.append(
            "The final fit is far from the rough one that chose tau, so the choice is doubtful. "
            "Look for responses that are nearly copies of each other."
        )
    return solution, found


def fit(likelihood: Multivariate, options: Options) -> Estimate:
    """Maximise loglik - n Σ p(|b_jk|; tau) - n Σ_{j<k} p(|ω_jk|; tau_precision)."""
    problem, notes = Problem(likelihood, options), []
    if options.penalty is None:
        solution, found = problem.best(0.0, 0.0, _FINAL), dict[str, Any]()
        if solution is not None and not solution.converged and len(likelihood.skewed):
            problem.hold_skew()
            solution = problem.best(0.0, 0.0, _FINAL)
            notes.append(
                "The likelihood has no finite maximum in the skewness. "
                f"A weak penalty was added ({problem.weak})."
            )
    else:
        solution, found = _tune(problem)
        if (solution is None or solution.status == "diverged") and not problem.tilted:
            problem.tilted = True
            solution, found = _tune(problem)
            notes.append(
                "The penalised likelihood has no finite maximum. "
                f"A weak penalty was added ({problem.weak})."
            )
    if solution is None or solution.status in ("diverged", "saturated"):
        raise ValueError(
            "The precision matrix has no finite estimate: some combination of the responses is "
            "fitted exactly. That happens with identical responses, or with too few rows "
            f"({len(likelihood.w)}) for {likelihood.q} responses and {len(likelihood.x)} columns. "
            "Use a penalty with a larger tau and tau_precision, or drop a response."
        )
    shrinkage = problem.shrinkage(found.get("tau", 0.0), found.get("tau_precision", 0.0))
    estimate = describe(problem.likelihood, shrinkage, solution, problem.weak)
    initial = likelihood.unpack(problem.initial[None]) if options.penalty else None
    notes = [*estimate.notes, *notes, *found.pop("notes", [])]
    return replace(estimate, initial=initial, notes=notes, **found)
