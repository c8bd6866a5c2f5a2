"""What the optimiser hands back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.objectives.base import NU_BOUNDS, Likelihood, Params
from bayesjoint.optimize.shrinkage import RIDGE_TEXT, Shrinkage
from bayesjoint.optimize.solvers.newton import Solution, Status


@dataclass
class Estimate:
    """A maximum of the penalised likelihood.

    Attributes
    ----------
    likelihood : Likelihood
        The likelihood maximised, with any bandwidth that was chosen.
    rates : ndarray
        For each entry of θ, n times the penalty's slope at zero in its group's norm.
    ridge, tilt : ndarray
        For each entry of θ, the quadratic and linear coefficients of the weak penalty.
    ratios : ndarray
        For each entry of θ, p'(t)/t at the estimate: the papers' Σ_τ.
    notes : list of str
        Doubts to warn about.
    """

    likelihood: Any
    theta: Array
    params: Params
    loglik: float
    df: int
    status: Status
    active: Array
    rates: Array
    ridge: Array
    tilt: Array
    ratios: Array
    weak_penalty: str | None = None
    tau: Any = None
    tau_precision: float | None = None
    initial: Params | None = None
    path: pd.DataFrame | None = None
    path_params: Params | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def failed(self) -> bool:
        """Whether the solver stopped short of what it was asked for."""
        return self.status not in ("converged", "approximate")


def describe(
    likelihood: Likelihood, shrinkage: Shrinkage, solution: Solution, weak: str | None = None
) -> Estimate:
    """Describe a solution. `weak` words a weak penalty other than the usual ridge."""
    theta, n = solution.point.theta, likelihood.n
    active, norms = shrinkage.active(theta), shrinkage.norms(theta)
    params = likelihood.unpack(theta[None])
    estimate = Estimate(
        likelihood,
        theta,
        params,
        loglik=-n * solution.point.loss,
        df=int(active.sum()),
        status=solution.status,
        active=active,
        rates=n * shrinkage.each(shrinkage.slopes(0 * theta)),
        ridge=n * shrinkage.ridge,
        tilt=n * shrinkage.tilt,
        ratios=shrinkage.each(shrinkage.slopes(theta) / np.where(norms > 0, norms, np.inf)),
        notes=nu_notes(params.get("nu", np.ones(0))),
    )
    estimate.weak_penalty = weak
    if shrinkage.ridge.any() and weak is None:
        ridged = [name for name in RIDGE_TEXT if shrinkage.ridge[likelihood.part(name)].any()]
        estimate.weak_penalty = ", ".join(RIDGE_TEXT[name] for name in ridged)
        estimate.notes.append(
            f"The likelihood has no finite maximum: the {' or '.join(ridged)} coefficients run to "
            f"infinity. A weak penalty was added ({estimate.weak_penalty}; columns standardised)."
        )
    return estimate


def nu_notes(nu: Array) -> list[str]:
    """Say when an estimated ν is at a bound."""
    low, high = NU_BOUNDS
    notes = []
    if (nu > 0.999 * high).any():
        notes.append(
            f"nu is at its upper bound, {high:,.0f}: the tails are no heavier than normal ones, "
            "and the fit is that of the normal limit."
        )
    if (nu < 1.001 * low).any():
        notes.append(f"nu is at its lower bound, {low}: look for outliers or tied responses.")
    return notes
