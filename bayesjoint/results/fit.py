"""A penalised maximum likelihood estimate."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesjoint import objectives as objectives
from bayesjoint.arrays import Array, Params
from bayesjoint.bayes.blocks import LassoPrior
from bayesjoint.objectives.base import Objective
from bayesjoint.optimize.options import Options, Tau
from bayesjoint.optimize.penalties import Lasso
from bayesjoint.optimize.report import Estimate
from bayesjoint.results.base import Result, coefficient_table
from bayesjoint.spec import Spec


@dataclass(repr=False, eq=False)
class Fit(Result):
    """The maximiser of ``loglik - n Σ p(|θ_j|; τ_j)``, from `Model.fit`.

    Attributes
    ----------
    params : xarray.Dataset
        The estimates, with exact zeros for the terms left out.
    se : xarray.Dataset
        Standard errors, NaN for what is zero or at a bound. With a penalty they are the papers'
        sandwich formula, which ignores the selection.
    loglik : float
        The log-likelihood, with all constants and no penalty.
    df : int
        The number of estimated parameters that are not zero.
    converged : bool
        Whether the optimality conditions hold. Under ``solver="approximate"`` they seldom do.
    tau, tau_precision : float or None
        The penalty's parameters. A mixture has one τ per component, then one for a gate.
    path : pandas.DataFrame or None
        ``tau``, ``df``, ``loglik`` and the ``criterion`` of each fit that was tried.
    path_params : xarray.Dataset or None
        Their coefficients, along the dimension ``step``.
    initial : xarray.Dataset or None
        The initial estimate behind the adaptive weights.
    weak_penalty : str or None
        What was added to keep the estimate finite.
    """

    spec: Spec
    options: Options
    params: xr.Dataset
    se: xr.Dataset
    loglik: float
    df: int
    converged: bool
    tau: Tau
    tau_precision: float | None
    select: str | None
    path: pd.DataFrame | None
    path_params: xr.Dataset | None
    initial: xr.Dataset | None
    weak_penalty: str | None
    objective_terms: dict[str, Array]
    notes: list[str]
    kind = "fit"

    @classmethod
    def of(cls, estimate: Estimate, errors: Params, options: Options) -> Self:
        """Label an estimate."""
        objective, path, steps = estimate.objective, estimate.path, estimate.path_params
        labelled = partial(objective.spec.labelled, constants=objective.constants)
        params = labelled({name: value[0] for name, value in estimate.params.items()})
        initial = {name: value[0] for name, value in (estimate.initial or {}).items()}
        tuned = path is not None and path["tau"].nunique() + ("tau_precision" in path) > 1
        fit = cls(
            spec=objective.spec,
            options=options,
            params=params,
            se=params.copy(deep=False, data=errors),
            loglik=float(estimate.loglik),
            df=estimate.df,
            converged=estimate.status == "converged",
            tau=np.asarray(estimate.tau).tolist(),
            tau_precision=np.asarray(estimate.tau_precision).tolist(),
            select=options.criterion(objective) if tuned else None,
            path=path,
            path_params=None if steps is None else labelled(steps, leading=("step",)),
            initial=params.copy(deep=False, data=initial) if initial else None,
            weak_penalty=estimate.weak_penalty,
            objective_terms={
                k: getattr(estimate, k) for k in ("rates", "ridge", "linear", "theta")
            },
            notes=estimate.notes,
        )
        fit.objective = objective
        return fit

    @cached_property
    def objective(self) -> Objective:
        """The model on its training rows, in the units of the penalty."""
        return objectives.build(self.spec, self.options.standardize)

    @property
    def bic(self) -> float:
        """-2 loglik + df log n, where n is the sum of the case weights."""
        return -2 * self.loglik + self.df * math.log(self.spec.total_weight)

    @property
    def prior(self) -> LassoPrior:
        """The Laplace prior under which this lasso fit is a posterior mode."""
        if not isinstance(self.options.penalty, Lasso) or self.options.solver == "approximate":
            raise ValueError("Only a full fit with penalty='lasso' is a Laplace prior's mode.")
        return LassoPrior(
            standardize=self.options.standardize,
            model=self.objective.identity,
            held=tuple(name for name in self.spec.kind.held if name in self.params),
            keep=self.options.keep,
            **self.objective_terms,
        )

    def _draws(self) -> Params:
        return {str(name): value.to_numpy()[None] for name, value in self.params.items()}

    def summary(self) -> pd.DataFrame:
        """Return each coefficient's ``estimate``, ``se``, and whether it was ``selected``."""
        table = coefficient_table({"estimate": self.params, "se": self.se})
        return table.assign(selected=table["estimate"] != 0)

    def _report(self) -> tuple[list[str], pd.DataFrame, str]:
        penalty, table = self.options.penalty, self.summary()
        method, below = "Maximum likelihood", "Standard errors are from the observed information."
        if self.bandwidth is not None:
            below = f"Bandwidth {self.bandwidth:.4g}. Standard errors are by the sandwich formula."
        if penalty is not None and self.tau is not None:
            taus = ", ".join(f"{tau:.3g}" for tau in np.atleast_1d(self.tau))
            method = f"Penalty: {'adaptive ' * self.options.adaptive}{penalty.name}, tau = {taus}"
            if self.tau_precision is not None:
                method += f", tau_precision = {self.tau_precision:.3g}"
            method += f", chosen by {self.select.upper()}" if self.select else ""
            below = (
                f"Coefficients at zero, not shown: {(~table['selected']).sum()}. "
                "The sandwich standard errors ignore the selection."
            )
        why = "one pass, so not an optimum" if self.options.solver == "approximate" else None
        above = [method + f" ({why or 'NOT CONVERGED'})" * (not self.converged)]
        above += [f"Weak penalty: {self.weak_penalty}"] * bool(self.weak_penalty)
        above += [f"Log-likelihood {self.loglik:.3f}, df {self.df}, BIC {self.bic:.2f}"]
        return above, table.loc[table["selected"], ["estimate", "se"]], below
