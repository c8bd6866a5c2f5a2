"""What a mixed model's fit hands back: its estimate, its covariance and its doubts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from bayesjoint.arrays import Array
from bayesjoint.likelihood.mixed.elimination import Elimination, Precision
from bayesjoint.likelihood.mixed.layout import MixedLayout
from bayesjoint.optimize import report
from bayesjoint.optimize.reml import checks
from bayesjoint.optimize.reml.laplace import Settled
from bayesjoint.optimize.reml.mode import mode
from bayesjoint.optimize.reml.variances import AT_FLOOR, Marginal
from bayesjoint.optimize.report import Estimate

_FINAL = 1e-7  # the gain that the last Newton step may promise
_EXACT_CORE = 300  # beyond this, the covariance between the effects of two groupings is not kept


def describe(found: Settled, notes: Sequence[str]) -> Estimate:
    """Finish the mode, and describe it with the variances at their floor as zeros."""
    problem, solution, marginal = found.problem, found.solution, found.marginal
    objective, layout = problem.objective, problem.objective.layout
    if solution.converged:
        solution = mode(problem, solution.point, _FINAL)[0]
        found = replace(found, solution=solution)
    point, theta = solution.point, solution.point.theta.copy()
    if marginal:
        theta[marginal.at_floor()] = 0.0
    for term in layout.terms:
        if not term.is_curve:  # a row of Λ whose sd is at the floor is zero throughout
            rows, roots = term.term.regulariser.places[0], theta[term.roots]
            floor = AT_FLOOR * marginal.working.floors[term.roots] if marginal else 0 * roots
            roots *= np.bincount(rows, np.abs(roots) > floor)[rows] > 0
            theta[term.at] *= np.bincount(rows, roots != 0) > 0
        theta[term.at] *= theta[term.roots].any()
    size, extra = objective.rows.size, np.zeros(objective.size - objective.rows.size)
    fixed = replace(solution, point=replace(point, theta=theta[:size]))
    shrinkage, blocks = problem.shrinkage, objective.rows.layout.blocks
    owners = objective.rows.layout.owner[shrinkage.ridge > 0]
    if not any(blocks[k].parameter.ridge_text for k in owners):  # it has bounded the sds alone
        shrinkage = replace(shrinkage, weak=0.0)
    estimate = report.describe(objective.rows, shrinkage, fixed, notes=notes)
    for name in ("rates", "ridge", "linear", "ratios"):
        setattr(estimate, name, np.append(getattr(estimate, name), extra))
    live, root = layout.live(theta), None
    edf = {term: marginal.edf(term) if marginal and term in live else 0.0 for term in layout.terms}
    if marginal and solution.converged:
        inside = (theta > layout.lower) & (theta < layout.upper)
        root = _root(found, marginal, estimate.active & inside[:size]) * (theta != 0)
        estimate.notes += checks.of_terms(marginal, theta, edf)
        estimate.notes += checks.overfits(found.problem, estimate.active, edf)
    return replace(
        estimate,
        objective=objective,
        theta=theta,
        params=objective.params(theta[None]),
        df=estimate.df + sum(edf.values()),
        active=np.append(estimate.active, theta[size:] != 0),
        edf=[(t.component, t.part.name, t.term.name, value) for t, value in edf.items()],
        root=np.zeros((1, objective.size)) if root is None else root,
    )


def _root(found: Settled, marginal: Marginal, active: Array) -> Array:
    """Return R, with R'R the coefficients' covariance given the roots, and the roots' own.

    One row serves all the levels of a large grouping. So each row's prediction has its right
    variance, though the covariance between two levels has no meaning.
    """
    problem, point, spec = found.problem, found.solution.point, found.problem.objective.spec
    layout, precision = problem.objective.layout, Precision(problem.objective.layout, point.theta)
    weights = problem.objective.observed(point)
    problem.allowance.add_to(point, weights, own_rows=False)
    if spec.is_normal and not spec.designs["scale"].random_labels:
        weights[0, 1] = weights[1, 0] = 0.0  # the scale is then one of the variances that are given
    try:
        system = problem.factorised(point, weights, precision, active, active)[1]
    except np.linalg.LinAlgError:
        return np.zeros((1, layout.size))
    exact = (
        system.core if len(system.core) <= _EXACT_CORE else system.core[system.core < layout.dense]
    )
    units = np.zeros((layout.size, len(exact)))
    units[exact, np.arange(len(exact))] = 1.0
    columns = system.solve(units)
    rows = [
        linalg.solve_triangular(linalg.cholesky(columns[exact], lower=True), columns.T, lower=True)
    ]
    rows += [_of_levels(system, rows[0], at) for at in _groupings(layout) if at[0, 0] not in exact]
    free, unit, values, vectors = marginal.information(average=False)
    rows.append(np.zeros((len(free), layout.size)))
    rows[-1][:, free] = (vectors / np.sqrt(values.clip(checks.CONFOUNDED))).T / unit
    return np.vstack(rows)


def _groupings(layout: MixedLayout) -> list[Array]:
    """Return the entries of each grouping's effects, as (levels, effects of one level)."""
    groups = [term for term in layout.terms if not term.is_curve]
    names = dict.fromkeys(term.term.grouping for term in groups)
    return [np.hstack([t.at for t in groups if t.term.grouping == name]) for name in names]


def _of_levels(system: Elimination, root: Array, at: Array) -> Array:
    """Return rows for what `root` leaves of the covariance within each level."""
    left = system.blocks(at) - np.einsum("rli,rlj->lij", root[:, at], root[:, at])
    values, vectors = np.linalg.eigh(left)
    rows = np.zeros((at.shape[1], root.shape[1]))
    rows[:, at] = (vectors * np.sqrt(values.clip(0))[:, None]).transpose(2, 0, 1)
    return rows
