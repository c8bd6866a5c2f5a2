"""Notes on a mixed model's fit: what makes its random terms doubtful, in words for the user."""

from collections.abc import Iterator, Mapping

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.diagnostics.notes import Note, Remark
from bayesjoint.errors import listing
from bayesjoint.families import FAMILIES
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.random_terms import CurveTerm, GroupTerm, RandomTerm
from bayesjoint.optimize.reml.marginal import Marginal
from bayesjoint.optimize.reml.problem import Problem
from bayesjoint.spec import Spec

#: An eigenvalue of φ's information, scaled to have a unit diagonal, that is as good as zero.
CONFOUNDED = 1e-6
#: An entry of φ is involved in such directions if its loadings on them add up to more than this.
_INVOLVED = 0.1
#: An sd is unknown if its standard error is this many times its size.
_UNKNOWN = 1e4
#: With fewer rows than this for each effect, its likelihood is far from normal.
_FEW_ROWS = 5
#: A curve may be too stiff if it uses more than this share of its basis's degrees of freedom.
_NEARLY_ALL = 0.9
#: That is not said unless the share is more than this many degrees of freedom.
_FEW_DF = 4
#: A row with a higher leverage than this is all but interpolated.
_INTERPOLATED = 0.9
#: That matters where σ has fallen under this share of its median.
_DIP = 0.2

_FOR_OVERFITTING = "Use fewer smooths, a family with heavier tails, or a posterior."


def of_terms(marginal: Marginal, theta: Array, edf: Mapping[RandomTerm, float]) -> list[Note]:
    """Return the notes on each random term. In this θ, the sds at their floor are zero."""
    objective = marginal.working.problem.objective
    is_arbitrary = _arbitrary_entries(marginal, theta)
    notes = []
    for term in objective.layout.live(marginal.theta):
        name = f"{term.name} in the {term.part.name}"
        if objective.spec.components > 1:
            name += f" of component {term.component}"
        phi = term.phi(theta)
        if (np.abs(phi) >= term.phi(marginal.working.caps)).any():
            cause = f"The sd of {name} runs to infinity, and is held at a bound."
            notes.append(Note("infinite_sd", cause))
        if isinstance(term, CurveTerm):
            notes += _of_curve(term, name, edf[term])
        elif isinstance(term, GroupTerm):
            notes += _of_covariance(term, name, phi, term.phi(is_arbitrary).any())
            notes += _of_small_levels(objective, term, name)
    return notes


def _arbitrary_entries(marginal: Marginal, theta: Array) -> Array:
    """Mark the entries of φ in θ that the marginal likelihood hardly depends on."""
    information = marginal.information(average_only=True)
    flat_directions = information.vectors[:, information.values < CONFOUNDED]
    is_confounded = np.abs(flat_directions).sum(axis=1) > _INVOLVED
    is_unknown = information.scales * np.abs(theta[information.entries]) < 1 / _UNKNOWN
    marked = np.zeros(len(theta), bool)
    marked[information.entries] = is_confounded | is_unknown
    return marked


def _of_curve(term: CurveTerm, name: str, edf: float) -> Iterator[Note]:
    curve = term.curve
    # If the rows have too few distinct values for its k, a larger one would change nothing.
    has_its_k = list(curve.smooth.k) == curve.memory["k"]
    if edf > _NEARLY_ALL * curve.width > _FEW_DF and has_its_k:
        yield Note(
            "small_basis",
            f"{name} uses nearly all of its basis, and may be too stiff.",
            "Raise k, or if the column has a long tail, smooth its logarithm.",
        )


def _of_covariance(term: GroupTerm, name: str, phi: Array, is_arbitrary: bool) -> Iterator[Note]:
    varies = term.regulariser.varies(phi)
    if not varies.all():
        constant = listing(np.array(term.group.inner.labels)[~varies].tolist())
        yield Remark(
            "zero_variance",
            f"The variance of {name} is zero for {constant}: the levels differ no more than chance "
            "would make them.",
        )
    elif not phi[term.regulariser.is_sd].all():
        yield Remark(
            "singular_covariance",
            f"The covariance of {name} is singular, as a correlation of ±1 makes it.",
            "The data do not support so many effects: try || or fewer.",
        )
    if varies.any() and is_arbitrary:
        yield Note(
            "confounded_variance",
            f"The data cannot tell the variance of {name} from another term's, so its value is "
            "arbitrary.",
        )


def _of_small_levels(objective: MixedObjective, term: GroupTerm, name: str) -> Iterator[Note]:
    spec = objective.spec
    in_location = term.part.name == "location"
    if in_location and _is_normal_in_location(spec):
        return
    codes = term.group.codes(objective.table)
    if in_location:
        of_level, unit = spec.family.support.level_size(codes, objective.y, objective.w)
    else:
        unit = "rows"
        of_level = np.median(np.bincount(codes, objective.w))
    of_effect = of_level / term.regulariser.width
    if of_effect < _FEW_ROWS:
        yield Note(
            "small_levels",
            f"{name} has only about {of_effect:.2g} {unit} for each effect. Laplace's method is "
            "poor there, and its variance may be well off.",
            "Use sample.",
        )


def _is_normal_in_location(spec: Spec) -> bool:
    """Tell whether the log-likelihood is quadratic in the location, which makes Laplace exact."""
    is_lognormal = spec.distribution.has_density_of(FAMILIES["lognormal"]) and not spec.limited
    return (spec.is_normal or is_lognormal) and spec.components == 1


def overfits(problem: Problem, active: Array, edf: Mapping[RandomTerm, float]) -> list[Note]:
    """Say when curves leave the location too few rows, in all or where σ is least."""
    objective = problem.objective
    of_curves = sum(edf[term] for term in objective.layout.curves if term.part.name == "location")
    if not of_curves:
        return []

    df = of_curves + (active & objective.rows.layout.part("location")).sum()
    if df > max(objective.n, len(objective.w)) / 2:
        cause = (
            f"The location has {df:.0f} degrees of freedom for {len(objective.w)} rows, so "
            "predictions will be too sure."
        )
        return [Note("overfitted_location", cause, _FOR_OVERFITTING)]

    log_variances = problem.reml_term.log_variances
    is_in_dip = log_variances - np.median(log_variances, axis=1, keepdims=True) < 2 * np.log(_DIP)
    rows = (is_in_dip & (problem.reml_term.leverages > _INTERPOLATED)).any(axis=0)
    if rows.any():
        cause = (
            f"The location all but interpolates training {objective.table.where(rows)}, where σ is "
            "under a fifth of its median, so predictions near there will be too sure."
        )
        return [Note("interpolated_rows", cause, _FOR_OVERFITTING)]
    return []
