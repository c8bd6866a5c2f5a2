"""What a mixed model's fit hands back: its estimate, its covariance and its doubts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from bayesjoint.arrays import Array
from bayesjoint.errors import Remark, listing
from bayesjoint.objectives.mixed.elimination import Elimination, Precision
from bayesjoint.objectives.mixed.layout import MixedLayout, Placed
from bayesjoint.optimize import report
from bayesjoint.optimize.recipes.mixed.allowance import NONE
from bayesjoint.optimize.recipes.mixed.laplace import Settled
from bayesjoint.optimize.recipes.mixed.mode import mode
from bayesjoint.optimize.recipes.mixed.variances import Marginal
from bayesjoint.optimize.report import Estimate

_FINAL = 1e-7  # the gain that the last Newton step may promise
_EXACT_CORE = 300  # beyond this, the covariance between the effects of two groupings is not kept
_TINY = 5  # rows to a level, under which an effect's likelihood is far from normal
_FULL = 0.9  # the share of a basis's degrees of freedom at which it is too small
_INTERPOLATED, _DIP = 0.9, 0.2  # a leverage, and a share of the median σ
_CONFOUNDED = 1e-6  # an eigenvalue of the roots' information, scaled to have a unit diagonal


def describe(found: Settled, notes: Sequence[str]) -> Estimate:
    """Finish the mode, and describe it with the variances at their floor as zeros."""
    problem, solution, marginal = found.problem, found.solution, found.marginal
    objective, layout = problem.objective, problem.objective.layout
    if solution.converged:
        solution = mode(problem, solution.point, _FINAL)[0]
    point, theta = solution.point, solution.point.theta.copy()
    if marginal:
        theta[marginal.at_floor()] = 0.0
    for term in layout.terms:
        if not term.is_curve:  # a row of Λ whose sd is at the floor is zero throughout
            rows, roots = term.term.regulariser.places[0], theta[term.roots]
            floor = 3 * marginal.working.floors[term.roots] if marginal else 0 * roots
            roots *= np.bincount(rows, np.abs(roots) > floor)[rows] > 0
            theta[term.at] *= np.bincount(rows, roots != 0) > 0
        theta[term.at] *= theta[term.roots].any()
    size, extra = objective.rows.size, np.zeros(objective.size - objective.rows.size)
    fixed = replace(solution, point=replace(point, theta=theta[:size]))
    estimate = report.describe(objective.rows, problem.shrinkage, fixed, notes=notes)
    for name in ("rates", "ridge", "linear", "ratios"):
        setattr(estimate, name, np.append(getattr(estimate, name), extra))
    live, root = layout.live(theta), None
    edf = {term: marginal.edf(term) if marginal and term in live else 0.0 for term in layout.terms}
    if marginal and solution.converged:
        inside = (theta > layout.lower) & (theta < layout.upper)
        root = _root(found, marginal, estimate.active & inside[:size]) * (theta != 0)
        estimate.notes += [*_doubts(marginal, theta, edf), *_overfits(found, estimate.active, edf)]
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
    problem = replace(found.problem, allowance=NONE)
    point = found.solution.point
    layout, precision = problem.objective.layout, Precision(problem.objective.layout, point.theta)
    try:
        system = problem.factorised(point, precision, active, active)[1]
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
    free = _free_roots(marginal)
    rows.append(np.zeros((free.sum(), layout.size)))
    unit, values, vectors = _information(marginal, free)
    rows[-1][:, marginal.index[free]] = (vectors / np.sqrt(values.clip(_CONFOUNDED))).T / unit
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


def _free_roots(marginal: Marginal) -> Array:
    inside = ~marginal.at_floor() & (np.abs(marginal.theta) < marginal.working.caps)
    for term in marginal.precision.blocks:
        inside[term.roots] &= (np.abs(marginal.theta) > 3 * marginal.working.floors)[
            term.roots
        ].any()
    return inside[marginal.index]


def _information(marginal: Marginal, free: Array) -> tuple[Array, Array, Array]:
    """Return the free roots' units, and the eigenvalues and vectors of their information in them."""
    matrix = marginal.derivatives[1][np.ix_(free, free)]
    unit = np.sqrt(matrix.diagonal().clip(1e-300))
    return unit, *np.linalg.eigh(matrix / unit / unit[:, None])


def _overfits(found: Settled, active: Array, edf: dict[Placed, float]) -> list[str]:
    """Say when curves leave the location too few rows, in all or where σ is least."""
    objective, allowance = found.problem.objective, found.problem.allowance
    curves = sum(value for t, value in edf.items() if t.is_curve and t.part.name == "location")
    used = curves + (active & objective.rows.layout.part("location")).sum()
    cure = "Use fewer smooths, a family with heavier tails, or a posterior."
    if curves and used > max(objective.n, len(objective.w)) / 2:
        return [
            f"The location has {used:.0f} degrees of freedom for {len(objective.w)} rows, so "
            f"predictions will be too sure. {cure}"
        ]
    dips = allowance.centres < np.median(allowance.centres, axis=1, keepdims=True) + 2 * np.log(
        _DIP
    )
    if curves and (rows := (dips & (allowance.leverages > _INTERPOLATED)).any(axis=0)).any():
        return [
            f"The location all but interpolates training {objective.table.where(rows)}, where σ is "
            f"under a fifth of its median, so predictions near there will be too sure. {cure}"
        ]
    return []


def _called(term: Placed, mixture: bool) -> str:
    return f"{term.term.name} in the {term.part.name}" + f" of component {term.component}" * mixture


def _doubts(marginal: Marginal, theta: Array, edf: dict[Placed, float]) -> list[str]:
    objective, notes = marginal.working.problem.objective, list[str]()
    free = _free_roots(marginal)
    unit, values, vectors = _information(marginal, free)
    flat = np.abs(vectors[:, values < _CONFOUNDED]).sum(axis=1) > 0.1
    flat = marginal.index[free][flat | (unit * np.abs(theta[marginal.index[free]]) < 1e-4)]
    for term in objective.layout.live(marginal.theta):
        own, name = term.term, _called(term, objective.spec.components > 1)
        if (np.abs(theta[term.roots]) >= marginal.working.caps[term.roots]).any():
            notes.append(f"The sd of {name} runs to infinity, and is held at a bound.")
        if term.is_curve:
            if (
                edf[term] > _FULL * own.width
                and list(own.smooth.k) == own.memory["k"]
                and own.width > 4
            ):
                notes.append(f"{name} uses nearly all of its basis, and may be too stiff. Raise k.")
            continue
        sds = own.regulariser.factor(theta[term.roots]).any(axis=1)
        if not sds.all():
            zero = listing(np.array(own.inner.labels)[~sds].tolist())
            notes.append(
                Remark(
                    f"The variance of {name} is zero for {zero}: its levels differ no more than chance would make them."
                )
            )
        elif not theta[term.roots][own.regulariser.is_sd].all():
            notes.append(
                Remark(
                    f"The covariance of {name} is singular, as a correlation of ±1 makes it. The data do not support so many effects: try || or fewer."
                )
            )
        if sds.any() and np.isin(np.arange(len(theta))[term.roots], flat).any():
            notes.append(
                f"The data cannot tell the variance of {name} from another term's, so its value is arbitrary."
            )
        rows = np.median(np.bincount(own.codes(objective.table), objective.w)) / len(sds)
        if term.part.name != "location" and rows < _TINY:
            notes.append(
                f"{name} has only about {rows:.2g} rows for each effect. Laplace's method is poor "
                "there, and its variance may be well off. Use sample."
            )
    return notes
