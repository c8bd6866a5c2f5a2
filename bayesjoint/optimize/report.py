"""What the optimiser hands back."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array, Params
from bayesjoint.diagnostics.notes import Note
from bayesjoint.likelihood.base import Objective
from bayesjoint.optimize import checks
from bayesjoint.optimize.options import Tau
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import Solution, Status


@dataclass
class Estimate:
    """A maximum of the penalised likelihood.

    Attributes
    ----------
    objective : Objective
        With any bandwidth that was chosen.
    rates : ndarray
        For each entry of θ, n times the penalty's slope at zero in its group's norm.
    ridge, linear : ndarray
        For each entry of θ, its precision under the ridge and any weak penalty, and its
        coefficient in the REML term.
    ratios : ndarray
        For each entry of θ, p'(t)/t at the estimate: the papers' Σ_τ.
    edf, root
        With random terms: each one's component, part, name and effective degrees of freedom, and
        a root of θ's covariance.
    notes : list of str
        What is doubtful about it.
    """

    objective: Objective
    theta: Array
    params: Params
    loglik: float
    df: float
    status: Status
    active: Array
    rates: Array
    ridge: Array
    linear: Array
    ratios: Array
    weak_penalty: str | None = None
    tau: Tau = None
    tau_precision: float | None = None
    initial: Params | None = None
    path: pd.DataFrame | None = None
    path_params: Params | None = None
    edf: Sequence[tuple[int, str, str, float]] = ()
    root: Array | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def failed(self) -> bool:
        """Whether the solver stopped short of what it was asked for."""
        return self.status not in ("converged", "approximate")


def describe(
    objective: Objective,
    shrinkage: Shrinkage,
    solution: Solution,
    weak: str | None = None,
    notes: Sequence[str] = (),
) -> Estimate:
    """Describe a solution. `weak` words a weak penalty other than the usual ridge."""
    theta = solution.point.theta
    n = objective.n
    active = shrinkage.active(theta)
    norms = shrinkage.norms(theta)
    params = objective.params(theta[None])
    estimate = Estimate(
        objective,
        theta,
        params,
        loglik=-n * solution.point.loss,
        df=int(active.sum()),
        status=solution.status,
        active=active,
        rates=n * shrinkage.each(shrinkage.slopes(np.zeros_like(theta))),
        ridge=n * shrinkage.ridge,
        linear=n * shrinkage.linear,
        ratios=shrinkage.each(shrinkage.slopes(theta) / np.where(norms > 0, norms, np.inf)),
        weak_penalty=weak,
        notes=[*checks.bounds(objective, params), *notes],
    )
    if shrinkage.weak:
        estimate.weak_penalty, note = _weak_penalty(objective, shrinkage)
        estimate.notes.append(note)
    return estimate


def _weak_penalty(objective: Objective, shrinkage: Shrinkage) -> tuple[str, Note]:
    """Return the weak penalty in words, and the note that says why it was needed."""
    layout = objective.layout
    parts = [layout.blocks[k].parameter for k in layout.owner[shrinkage.ridge > 0]]
    by_part = {part.name: part.ridge_text for part in parts if part.ridge_text}
    words = ", ".join(by_part.values())
    if shrinkage.weak > 1:
        words += f", times {shrinkage.weak:g} on slopes"
    cause = (
        f"The likelihood has no finite maximum: the {' or '.join(by_part)} coefficients run to "
        f"infinity. A weak penalty was added ({words}; columns standardised)."
    )
    return words, Note("weak_penalty", cause + objective.about_ties)
