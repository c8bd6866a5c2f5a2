"""What makes a mixed model's fit doubtful, in words for the user."""

from collections.abc import Iterator

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.diagnostics.notes import Remark
from bayesjoint.errors import listing
from bayesjoint.families import FAMILIES
from bayesjoint.likelihood.mixed.layout import Placed
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.optimize.reml.mode import Problem
from bayesjoint.optimize.reml.variances import Marginal

#: An eigenvalue of the roots' information, scaled to have a unit diagonal, that is as good as zero.
CONFOUNDED = 1e-6
_UNKNOWN = 1e4  # an sd's standard error, in times itself
_TINY = 5  # rows for each effect, under which its likelihood is far from normal
#: The share of a basis's degrees of freedom that is too much, unless it has few.
_FULL, _FEW = 0.9, 4
_INTERPOLATED, _DIP = 0.9, 0.2  # a leverage, and a share of the median σ


def of_terms(marginal: Marginal, theta: Array, edf: dict[Placed, float]) -> list[str]:
    """Word the notes on each random term. In this θ, the roots at their floor are zero."""
    objective, notes = marginal.working.problem.objective, list[str]()
    free, unit, values, vectors = marginal.information(average=True)
    flat = np.zeros(len(theta), bool)
    flat[free] = np.abs(vectors[:, values < CONFOUNDED]).sum(axis=1) > 0.1
    flat[free] |= unit * np.abs(theta[free]) < 1 / _UNKNOWN
    for term in objective.layout.live(marginal.theta):
        own, name = term.term, f"{term.term.name} in the {term.part.name}"
        name += f" of component {term.component}" * (objective.spec.components > 1)
        if (np.abs(theta[term.roots]) >= marginal.working.caps[term.roots]).any():
            notes.append(f"The sd of {name} runs to infinity, and is held at a bound.")
        if not term.is_curve:
            notes += _of_group(objective, term, name, theta[term.roots], any(flat[term.roots]))
        elif edf[term] > _FULL * own.width > _FEW and list(own.smooth.k) == own.memory["k"]:
            notes.append(
                f"{name} uses nearly all of its basis, and may be too stiff. Raise k, or if the "
                "column has a long tail, smooth its logarithm."
            )
    return notes


def _of_group(
    objective: MixedObjective, term: Placed, name: str, roots: Array, flat: bool
) -> Iterator[str]:
    group = term.term
    varies = group.regulariser.factor(roots).any(axis=1)
    if not varies.all():
        zero = listing(np.array(group.inner.labels)[~varies].tolist())
        yield Remark(
            "zero_variance",
            f"The variance of {name} is zero for {zero}: the levels differ no more than chance "
            "would make them.",
        )
    elif not roots[group.regulariser.is_sd].all():
        yield Remark(
            "singular_covariance",
            f"The covariance of {name} is singular, as a correlation of ±1 makes it. The data do "
            "not support so many effects: try || or fewer.",
        )
    if varies.any() and flat:
        yield (
            f"The data cannot tell the variance of {name} from another term's, so its value is "
            "arbitrary."
        )
    rows = np.median(np.bincount(group.codes(objective.table), objective.w)) / len(varies)
    spec = objective.spec
    lognormal = spec.distribution.has_density_of(FAMILIES["lognormal"]) and not spec.limited
    normal = spec.is_normal or lognormal
    exact = term.part.name == "location" and normal and spec.components == 1
    if spec.family.support.discrete:  # a level's information is about its total count
        counts = np.bincount(group.codes(objective.table), objective.w * objective.y)
        rows = counts.mean() / len(varies) if term.part.name == "location" else rows
    unit = "counts" if spec.family.support.discrete and term.part.name == "location" else "rows"
    if rows < _TINY and not exact:
        yield (
            f"{name} has only about {rows:.2g} {unit} for each effect. Laplace's method is poor "
            "there, and its variance may be well off. Use sample."
        )


def overfits(problem: Problem, active: Array, edf: dict[Placed, float]) -> list[str]:
    """Say when curves leave the location too few rows, in all or where σ is least."""
    objective, allowance = problem.objective, problem.allowance
    curves = sum(value for t, value in edf.items() if t.is_curve and t.part.name == "location")
    used = curves + (active & objective.rows.layout.part("location")).sum()
    cure = "Use fewer smooths, a family with heavier tails, or a posterior."
    if curves and used > max(objective.n, len(objective.w)) / 2:
        return [
            f"The location has {used:.0f} degrees of freedom for {len(objective.w)} rows, so "
            f"predictions will be too sure. {cure}"
        ]
    dips = allowance.scales - np.median(allowance.scales, axis=1, keepdims=True) < 2 * np.log(_DIP)
    if curves and (rows := (dips & (allowance.leverages > _INTERPOLATED)).any(axis=0)).any():
        return [
            f"The location all but interpolates training {objective.table.where(rows)}, where σ is "
            f"under a fifth of its median, so predictions near there will be too sure. {cure}"
        ]
    return []
