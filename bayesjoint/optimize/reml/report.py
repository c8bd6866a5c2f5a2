"""What a mixed model's fit hands back: its estimate, its covariance and its notes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.diagnostics.notes import Note
from bayesjoint.optimize import report
from bayesjoint.optimize.reml import checks
from bayesjoint.optimize.reml.covariance import packed_root
from bayesjoint.optimize.reml.laplace import LaplaceFit
from bayesjoint.optimize.reml.mode import find_mode
from bayesjoint.optimize.report import Estimate

#: The gain in log-likelihood that the last Newton step may promise.
_FINAL = 1e-7


def describe(fit: LaplaceFit, notes: Sequence[Note]) -> Estimate:
    """Finish the mode, and describe it with the variances at their floor as zeros."""
    if fit.solution.converged:
        fit = replace(fit, solution=find_mode(fit.problem, fit.solution.point, _FINAL).solution)
    objective = fit.problem.objective
    layout = objective.layout
    size = objective.rows.size
    marginal = fit.marginal
    theta = _with_exact_zeros(fit)
    fixed = _describe_fixed(fit, theta[:size], notes)

    edf = {
        term: marginal.edf(term) if marginal and term.is_in_model(theta) else 0.0
        for term in layout.terms
    }
    root = np.zeros((1, objective.size))  # which stands for an unknown covariance
    if marginal and fit.solution.converged:
        is_inside = (theta > layout.lower) & (theta < layout.upper)
        root = packed_root(fit, marginal, fixed.active & is_inside[:size]) * (theta != 0)
        fixed.notes += checks.of_terms(marginal, theta, edf)
        fixed.notes += checks.overfits(fit.problem, fixed.active, edf)

    def padded(of_fixed: Array) -> Array:
        return np.pad(of_fixed, (0, objective.size - size))

    return replace(
        fixed,
        objective=objective,
        theta=theta,
        params=objective.params(theta[None]),
        df=fixed.df + sum(edf.values()),
        active=np.append(fixed.active, theta[size:] != 0),
        rates=padded(fixed.rates),
        ridge=padded(fixed.ridge),
        linear=padded(fixed.linear),
        ratios=padded(fixed.ratios),
        edf=[(term.component, term.part.name, term.name, df) for term, df in edf.items()],
        root=root,
    )


def _with_exact_zeros(fit: LaplaceFit) -> Array:
    """Return θ with zeros for the sds at their floor, and for the effects that then cannot vary."""
    theta = fit.solution.point.theta.copy()
    negligible = np.zeros(len(theta))
    if fit.marginal:
        theta[fit.marginal.at_floor()] = 0.0
        negligible = fit.marginal.working.negligible
    for term in fit.problem.objective.layout.terms:
        phi = term.regulariser.without_negligible(term.phi(theta), term.phi(negligible))
        theta[term.variance_entries] = phi
        theta[term.entries] *= term.regulariser.varies(phi)
    return theta


def _describe_fixed(fit: LaplaceFit, theta: Array, notes: Sequence[Note]) -> Estimate:
    """Describe the fixed entries, as those of a model without random terms."""
    rows = fit.problem.objective.rows
    shrinkage = fit.problem.shrinkage
    with_ridge = [rows.layout.blocks[k] for k in rows.layout.owner[shrinkage.ridge > 0]]
    if not any(block.parameter.ridge_text for block in with_ridge):
        # Any weak penalty has only capped the sds, and those have a note of their own.
        shrinkage = replace(shrinkage, weak=0.0)
    solution = replace(fit.solution, point=replace(fit.solution.point, theta=theta))
    return report.describe(rows, shrinkage, solution, notes=notes)
