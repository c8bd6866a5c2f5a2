"""A penalised maximum likelihood estimate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayesjoint import likelihood
from bayesjoint.arrays import Array, Params, Seed, repeated
from bayesjoint.bayes.priors.blocks import LassoPrior
from bayesjoint.data import limits
from bayesjoint.data.table import Table
from bayesjoint.diagnostics.notes import ErrorNote, warn_of
from bayesjoint.errors import check_choice, check_count
from bayesjoint.inference import errors, intervals
from bayesjoint.inference.bootstrap import bootstrap
from bayesjoint.inference.covariance import KINDS, Covariance, Optimum, as_draw
from bayesjoint.inference.intervals import Reduce
from bayesjoint.inference.labels import Labels
from bayesjoint.likelihood.base import Objective
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.optimize import separation
from bayesjoint.optimize.options import Options, Tau
from bayesjoint.optimize.penalties import Lasso
from bayesjoint.optimize.report import Estimate
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.results import random_terms, residuals
from bayesjoint.results.base import Result
from bayesjoint.results.report import Body
from bayesjoint.results.tables import coefficient_table, covariance_table, term_table
from bayesjoint.spec import Spec

#: What a table's column ``selection`` may say, and the same in a sentence.
_SELECTION = {
    "none": "There was no selection.",
    "ignored": "They ignore the selection.",
    "allowed for": "They allow for the selection.",
}


@dataclass(repr=False, eq=False)
class Fit(Result):
    """The maximiser of ``loglik - n Σ p(|θ_j|; τ_j)``, from `Model.fit`.

    Attributes
    ----------
    params : xarray.Dataset
        The estimates, with exact zeros for the terms left out.
    se : xarray.Dataset
        Standard errors, NaN for what is zero or at a bound. They are from the observed
        information, with the ridge, and ignore the selection: see `with_errors`. With
        ``solver="lqa"`` they are the papers' sandwich formula, for a kernel likelihood the usual
        sandwich, and with random terms the Bayesian ones. Without random terms, a fit of more than
        2,000 parameters has none.
    loglik : float
        The log-likelihood, with all constants and no penalty, and given any group effects.
    df : int or float
        The number of estimated parameters that are not zero. Smooths and group effects count by
        their effective degrees of freedom.
    converged : bool
        Whether the optimality conditions hold. Under ``solver="approximate"`` they seldom do.
    tau, tau_precision : float or None
        The penalty's parameters. A mixture has one τ per component, then one for a gate.
    path : pandas.DataFrame or None
        ``tau``, ``df``, ``loglik`` and the ``criterion`` of each fit that was tried. With the ridge
        the criterion charges for ``edf``, the effective degrees of freedom.
    path_params : xarray.Dataset or None
        Their coefficients, along the dimension ``step``.
    initial : xarray.Dataset or None
        The initial estimate behind the adaptive weights.
    weak_penalty : str or None
        What was added to keep the estimate finite.
    selected_by : dict or None
        For a fit from `Posterior.select`, the arguments of `Model.approximate`.
    select : str or None
        The criterion that chose τ, if there was a choice.
    """

    spec: Spec
    options: Options
    params: xr.Dataset
    se: xr.Dataset
    loglik: float
    df: float
    converged: bool
    tau: Tau
    tau_precision: float | None
    select: str | None
    path: pd.DataFrame | None
    path_params: xr.Dataset | None
    initial: xr.Dataset | None
    weak_penalty: str | None
    #: ``theta`` at the estimate, with the penalty's ``rates`` and the prior's ``ridge`` and
    #: ``linear`` coefficients, as in `Estimate`. They rebuild the objective of a loaded fit.
    objective_terms: dict[str, Array]
    notes: list[str]
    covariance: Covariance | None = None
    selected_by: dict[str, Any] | None = None
    edf: random_terms.Edf = field(default_factory=list)
    kind = "fit"

    @classmethod
    def of(
        cls, estimate: Estimate, options: Options, selected_by: dict[str, Any] | None = None
    ) -> Self:
        """Label an estimate, add its standard errors, and warn of its notes."""
        covariance = errors.default_covariance(estimate, options)
        estimate.notes += separation.notes(estimate)

        objective = estimate.objective
        labelled = partial(objective.spec.labelled, constants=objective.constants)
        params = labelled(_only_draw(estimate.params))
        initial = None
        if estimate.initial:
            initial = params.copy(deep=False, data=_only_draw(estimate.initial))
        path_params = None
        if estimate.path_params is not None:
            path_params = labelled(estimate.path_params, leading=("step",))

        fit = cls(
            spec=objective.spec,
            options=options,
            params=params,
            se=params.copy(deep=False, data=covariance.errors(estimate.params)),
            loglik=float(estimate.loglik),
            df=estimate.df,
            converged=estimate.status == "converged",
            # These are to be Python's own numbers and lists, and not NumPy's.
            tau=np.asarray(estimate.tau).tolist(),
            tau_precision=np.asarray(estimate.tau_precision).tolist(),
            select=_tuning_criterion(estimate, options),
            path=estimate.path,
            path_params=path_params,
            initial=initial,
            weak_penalty=estimate.weak_penalty,
            objective_terms={
                "rates": estimate.rates,
                "ridge": estimate.ridge,
                "linear": estimate.linear,
                "theta": estimate.theta,
            },
            notes=list(dict.fromkeys(estimate.notes)),  # each once, in order
            covariance=covariance,
            selected_by=selected_by,
            edf=list(estimate.edf),
        )
        fit.objective = objective
        warn_of(fit.notes)
        return fit

    @cached_property
    def objective(self) -> Objective:
        """The model on its training rows, in the units of the penalty."""
        built = likelihood.build(self.spec, self.options.coordinates)
        is_penalised = self.tau is not None
        return built.as_fitted(self.params.attrs, self._theta, is_penalised)

    @property
    def _theta(self) -> Array:
        """The estimate, in the objective's coordinates."""
        return self.objective_terms["theta"]

    @property
    def _active(self) -> Array:
        """Marks the entries of θ that are unpenalised, or whose group the penalty kept."""
        groups = Shrinkage.over(self._objective_in_memory, None, ())
        is_unpenalised = self.objective_terms["rates"] == 0
        return is_unpenalised | groups.each(groups.norms(self._theta) > 0)

    @cached_property
    def _optimum(self) -> Optimum:
        """The solution, from which any kind of covariance can be formed."""
        return Optimum(self.objective, self._theta, self._active, self.objective_terms["ridge"])

    @cached_property
    def _covariance(self) -> Covariance:
        """The `covariance`. A file of format 1 has none, so it is formed from the rows."""
        kind = errors.usual_kind(self.spec)
        return self.covariance or self._optimum.covariance(kind) or Covariance.unknown(kind)

    @property
    def _root(self) -> Params:
        """R, the packed root. Its rows are the leading axis of each parameter.

        R'R is the covariance, except between the effects of two levels of a large grouping.
        """
        return self._covariance.spread(self._covariance.packed_root, self._draws(), 0.0)

    @property
    def _selection(self) -> str:
        """How the standard errors treat the selection of terms: a key of `_SELECTION`."""
        if self.tau is None and not self.options.refit:
            return "none"
        if self.covariance and self.covariance.kind == "bootstrap":
            return "allowed for"
        return "ignored"

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients with a standard error, labelled as in `summary`."""
        return covariance_table(self.spec, self.params, self._covariance)

    @property
    def aic(self) -> float:
        """-2 loglik + 2 df."""
        return -2 * self.loglik + 2 * self.df

    @property
    def bic(self) -> float:
        """-2 loglik + df log n, where n is the sum of the case weights."""
        return -2 * self.loglik + self.df * math.log(self.spec.total_weight)

    @property
    def prior(self) -> LassoPrior:
        """The Laplace prior, times any ridge, under which this lasso fit is a posterior mode."""
        self.spec.refuse_random("fit.prior", "Use prior='laplace'.")
        is_penalised_optimum = self.options.solver != "approximate" and not self.options.refit
        if not (isinstance(self.options.penalty, Lasso) and is_penalised_optimum):
            raise ValueError("Only a full fit with penalty='lasso' is a Laplace prior's mode.")
        return LassoPrior(
            coordinates=self.options.coordinates,
            model=self.objective.identity,
            held=tuple(name for name in self.spec.kind.held if name in self.params),
            keep=self.options.keep,
            **self.objective_terms,
        )

    def _draws(self) -> Params:
        return as_draw(self.params)

    def summary(self, interval: float | None = None) -> pd.DataFrame:
        """Return each coefficient's ``estimate``, ``se``, and whether it was ``selected``.

        A group has lines for its sds and correlations. A smooth has one, whose estimate is its sd
        over the rows, with its ``edf`` and its ``shape``: absent, straight or curved.

        Parameters
        ----------
        interval : float, optional
            A probability such as 0.95. It adds the ``lower`` and ``upper`` ends of confidence
            intervals, and ``selection``: whether that was "ignored" or "allowed for", or there
            was "none". They are normal intervals, in log ν and the weights' logits, or the
            bootstrap's percentiles, with which comes each coefficient's rate of ``inclusion``.
        """
        columns = {"estimate": self.params, "se": self.se}
        if interval is not None:
            columns |= self._parameter_intervals(self.covariance, interval)
        table = coefficient_table(self.spec, columns)
        table["selected"] = table["estimate"] != 0
        if len(self._smooths):
            table = table.join(self._smooths[["edf", "shape"]]).fillna({"shape": ""})
        return table if interval is None else table.assign(selection=self._selection)

    @cached_property
    def _smooths(self) -> pd.DataFrame:
        """The table of `smooths`, which is empty if there are none."""
        if not self.spec.has_smooths:
            return pd.DataFrame()
        return random_terms.smooth_table(self.spec, self._draws(), self._root, self.edf)

    def smooths(self) -> pd.DataFrame:
        """Describe each smooth.

        Returns
        -------
        pandas.DataFrame
            Its ``shape``: "absent", "straight" or "curved"; its effective degrees of freedom
            ``edf``; the size ``k`` of its basis; and a Wald ``statistic`` and ``p_value`` for its
            being zero, which ignore the estimation of its smoothness and any selection.
        """
        if not len(self._smooths):
            raise ValueError("The model has no smooths, such as s(x).")
        return self._smooths.copy()

    def _parameter_intervals(
        self, covariance: Covariance | None, interval: float
    ) -> dict[str, xr.Dataset]:
        """Return the ``lower`` and ``upper`` ends of every parameter's interval."""
        level_counts = {}
        for part, design in self.spec.designs.items():
            counts = [len(group.seen) for group in design.groups for _ in group.labels["sd"]]
            level_counts[f"{part}_sd"] = np.array(counts)
        return intervals.of_parameters(self.params, self.se, covariance, interval, level_counts)

    def group_effects(self, interval: float = 0.9) -> pd.DataFrame:
        """Return each level's effects, as conditional modes.

        They are departures from the fixed coefficients.

        Parameters
        ----------
        interval : float, default 0.9

        Returns
        -------
        pandas.DataFrame
            The ``estimate``, its ``se``, and the ``lower`` and ``upper`` ends of its interval.
        """
        ends = self._parameter_intervals(None, interval)
        return random_terms.effect_table(self.spec, {"estimate": self.params, "se": self.se} | ends)

    def terms(self) -> pd.DataFrame:
        """Test each term for being zero, by Wald's χ² = b'V⁻¹b over all its coefficients.

        Returns
        -------
        pandas.DataFrame
            Whether it was ``selected``; the ``df``, ``statistic`` and ``p_value``, which a term
            that was left out lacks; and ``selection``, as in `summary`.
        """
        table = term_table(self.spec, self.params, self._covariance)
        smooths = self._smooths
        if len(smooths):
            smooths = smooths.assign(selected=smooths["shape"] != "absent", df=smooths["edf"])
            smooths = smooths[table.columns]
            table = pd.concat([table, smooths]) if len(table) else smooths
        return table.assign(selection=self._selection)

    def refit(self) -> Self:
        """Return the maximum likelihood fit of the selected terms, with the others still zero.

        It has the default errors, so call `with_errors` afterwards. `compare` and the bootstrap
        redo both steps.
        """
        if self.tau is None:
            return self
        estimate = self._refitted(self._theta, self._active)
        return self.of(estimate, replace(self.options, refit=True)).on(self._streamed)

    def with_errors(
        self,
        kind: str,
        *,
        cluster: Labels | None = None,
        draws: int = 200,
        seed: Seed = 0,
        n_jobs: int = 1,
    ) -> Self:
        """Return the same estimates with another kind of standard errors, intervals and tests.

        Parameters
        ----------
        kind : {"observed", "sandwich", "cluster", "bootstrap"}
            With H the observed information plus the ridge, and s the rows' scores: H⁻¹;
            H⁻¹(Σ s s')H⁻¹, known as HC0; the same with s summed in each of G clusters, times
            G/(G - 1); or the whole fit again under random weights. Only the last allows for the
            selection.
        cluster : array, Series or str, optional
            A label for each input row, or a column that the model uses. The bootstrap then
            weights whole clusters.
        draws, seed, n_jobs
            The bootstrap's replicates, their seed, and joblib's workers.

        Returns
        -------
        Fit
        """
        self._check_kind_of_errors(kind, cluster)
        optimum = self._optimum
        clusters = None
        cluster_notes: list[ErrorNote] = []
        if cluster is not None:
            clusters, cluster_notes = errors.read_clusters(cluster, self.spec)

        if kind == "bootstrap":
            check_count("draws", draws, 2)
            limits.check_draws(draws, self.spec.width)
            generators = np.random.default_rng(seed).spawn(draws)
            covariance, method_notes = bootstrap(
                optimum, self.options, self._draws(), clusters, generators, n_jobs
            )
        else:
            covariance, method_notes = errors.from_formula(optimum, kind, clusters)

        new_notes = [*cluster_notes, *method_notes]
        new_notes += errors.underestimation_notes(optimum, covariance, self.params)
        warn_of(new_notes)
        # What was said of the old standard errors goes with them.
        kept_notes = [note for note in self.notes if not isinstance(note, ErrorNote)]
        se = self.params.copy(deep=False, data=covariance.errors(self._draws()))
        fit = replace(self, se=se, covariance=covariance, notes=[*kept_notes, *new_notes])
        fit.objective = self.objective
        return fit

    def _check_kind_of_errors(self, kind: str, cluster: Labels | None) -> None:
        """Refuse arguments of `with_errors` that have no meaning for this fit."""
        check_choice("kind", kind, [name for name in KINDS if name not in ("lqa", "bayesian")])
        self.spec.refuse_random("with_errors", "The fit's own errors are the Bayesian ones.")
        if kind == "cluster" and cluster is None:
            raise ValueError("kind='cluster' needs cluster, a label for each row.")
        if kind in ("observed", "sandwich") and cluster is not None:
            raise ValueError(f"cluster has no meaning with {kind!r}. Use kind='cluster'.")
        if kind == "bootstrap" and self.selected_by:
            raise ValueError(
                "The bootstrap cannot redo a posterior's selection. The posterior's own intervals "
                "allow for it: see its summary."
            )
        if kind == "observed" and errors.usual_kind(self.spec) != kind:
            raise ValueError("A kernel likelihood has no observed information. Use 'sandwich'.")

    # Intervals and residuals, as `Result` asks for them.

    @property
    def _delta_root(self) -> Params | None:
        if self._covariance.kind == "bootstrap":
            return None
        root = self._root
        if not len(self._covariance.entries):
            # No covariance could be formed. A root of zeros would claim certainty.
            root |= {part: np.full_like(root[part], np.nan) for part in self.spec.designs}
        return root

    def _interval(self, prepared: Params, interval: float) -> tuple[Params, Reduce]:
        varied = intervals.variations(self._covariance, self._draws())
        # What depends on the rows, such as a kernel's error density, stays as it was fitted.
        as_fitted = repeated(prepared, len(varied["location"]))
        varied = self.predictor.prepare(as_fitted | varied, self.params.attrs)
        return varied, intervals.limits(self._covariance, interval)

    def _interval_note(self, interval: float) -> str:
        sentences = [f"{100 * interval:g}% confidence intervals {KINDS[self._covariance.kind]}."]
        if self.bandwidth is not None:
            sentences.append("The error density is taken as known.")
        sentences.append(_SELECTION[self._selection])
        return " ".join(sentences)

    def _band(self, linear: Callable[[Params], Array], interval: float) -> Array:
        # The variance of a'β is a'R'Ra = |Ra|².
        se = np.linalg.norm(linear(self._root), axis=0)
        z_lower, z_upper = scipy.special.ndtri(intervals.ends(interval))
        return linear(self._draws()) + np.outer([0.0, z_lower, z_upper], se)

    def _batches(
        self, table: Table, prepared: Params, rng: np.random.Generator
    ) -> list[residuals.Batch]:
        """Check rows of new levels, fitted rows, and new rows of fitted levels, each their way."""
        is_fitted = residuals.fitted_rows(self.spec, table)
        has_known_level = residuals.in_known_levels(self.spec, table)
        # The predictor itself integrates over the effects of a new level.
        batches = [residuals.Batch(~has_known_level, prepared)]
        if is_fitted.any():
            assert isinstance(self.objective, MixedObjective)
            effects = residuals.draw_group_effects(self.objective, self._theta, rng)
            batches.append(residuals.Batch(is_fitted, prepared | effects))
        is_new_in_known_level = has_known_level & ~is_fitted
        if is_new_in_known_level.any():
            varied = residuals.with_estimation_error(self.spec, self._draws(), self._covariance)
            varied = self.predictor.prepare(varied, self.params.attrs)
            batches.append(residuals.Batch(is_new_in_known_level, varied))
        return batches

    # The report.

    def _body(self) -> Body:
        table = self.summary()
        random_labels = [label for labels in self.spec.random.values() for label in labels]
        is_random = table.index.get_level_values("term").isin(random_labels)
        is_listed = table["selected"] | is_random

        footer = []
        if hidden := (~is_listed).sum():
            footer.append(f"Coefficients at zero, not shown: {hidden}; summary() lists them.")
        if "shape" in table:
            footer.append(random_terms.NOTE)
        if self.bandwidth is not None:
            footer.append(f"Bandwidth {self.bandwidth:.4g}.")
        if table["se"].notna().any():
            footer.append(self._describe_errors())
        return Body(self._headings(), table[is_listed].drop(columns="selected"), " ".join(footer))

    def _headings(self) -> list[str]:
        """Return the lines that say how the model was fitted, and how well."""
        method = self._describe_method()
        if not self.converged:
            is_one_pass = self.options.solver == "approximate"
            method += " (one pass, so not an optimum)" if is_one_pass else " (NOT CONVERGED)"
        lines = [method]
        if self.weak_penalty:
            lines.append(f"Weak penalty: {self.weak_penalty}")
        loglik = f"Log-likelihood {self.loglik:.3f}"
        if self.spec.has_groups:
            loglik += " given the group effects"
        lines.append(f"{loglik}, df {round(self.df, 2)}, BIC {self.bic:.2f}")
        return lines

    def _describe_method(self) -> str:
        """Name the estimator, and whatever selected its terms."""
        if self.spec.random:
            unpenalised = "Laplace REML"
        elif self.bandwidth is not None:
            unpenalised = "Maximum kernel likelihood"
        else:
            unpenalised = "Maximum likelihood"

        if self.selected_by:
            return f"{unpenalised} on the terms with posterior inclusion above one half"
        if self.options.penalty is None or self._selection == "none":
            return unpenalised
        penalty = self.options.penalty.name
        if self.options.adaptive:
            penalty = f"adaptive {penalty}"
        if self.tau is None:  # after `refit`
            return f"{unpenalised} on the terms that the {penalty} penalty selected"

        if self.options.estimator.has_ridge and self.spec.kind.has("ridge"):
            penalty += " with a ridge"
        method = f"Penalty: {penalty}, {self._describe_tau(self.tau)}"
        if self.spec.random:
            method += "; variances by Laplace REML"
        return method

    def _describe_tau(self, tau: float | list[float]) -> str:
        """Give the penalty's parameters, and say how they were chosen."""
        words = "tau = " + ", ".join(f"{value:.3g}" for value in np.atleast_1d(tau))
        if self.tau_precision is not None:
            words += f", tau_precision = {self.tau_precision:.3g}"
        if self.select == "cv" and self.options.validation is not None:
            words += ", chosen on the validation rows"
        elif self.select:
            words += f", chosen by {self.select.upper()}"
        return words

    def _describe_errors(self) -> str:
        """Say where the standard errors come from, and how they treat any selection."""
        was_selected = self._selection != "none"
        if self.covariance:
            kind = self.covariance.kind
        else:  # format 1 had the papers' formula with any penalty
            kind = "lqa" if was_selected else errors.usual_kind(self.spec)
        words = f"Standard errors are {KINDS[kind]}."
        return f"{words} {_SELECTION[self._selection]}" if was_selected else words


def _only_draw(params: Params) -> Params:
    """Drop the leading axis of parameters that have one draw."""
    return {name: value[0] for name, value in params.items()}


def _tuning_criterion(estimate: Estimate, options: Options) -> str | None:
    """Name the criterion that chose the penalty, or return None if there was no choice."""
    path = estimate.path
    if path is None:
        return None
    grid_size = path["tau"].nunique()
    is_tuned = grid_size > 1 or (grid_size == 1 and "tau_precision" in path)
    if not is_tuned:
        return None
    objective = estimate.objective
    if isinstance(objective, MixedObjective):
        # The path of a model with random terms runs over its fixed coefficients alone.
        return options.criterion(objective.rows)
    return options.criterion(objective)
