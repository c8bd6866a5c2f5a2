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
from bayesjoint.diagnostics.notes import ErrorNote, as_note, warn_of
from bayesjoint.errors import check_choice, check_count
from bayesjoint.inference import errors, intervals
from bayesjoint.inference.bootstrap import bootstrap
from bayesjoint.inference.covariance import KINDS, Covariance, Optimum, as_draw
from bayesjoint.likelihood.base import Objective
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.optimize import separation
from bayesjoint.optimize.options import Options, Tau
from bayesjoint.optimize.penalties import Lasso
from bayesjoint.optimize.report import Estimate
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.results import random_terms, residuals
from bayesjoint.results.base import Reduce, Result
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
        """Label an estimate, add its standard errors, and warn of its doubts."""
        covariance = errors.default_covariance(estimate, options)
        estimate.notes += separation.notes(estimate)
        objective, path, steps = estimate.objective, estimate.path, estimate.path_params
        labelled = partial(objective.spec.labelled, constants=objective.constants)
        params = labelled({name: value[0] for name, value in estimate.params.items()})
        initial = {name: value[0] for name, value in (estimate.initial or {}).items()}
        tuned = path is not None and path["tau"].nunique() + ("tau_precision" in path) > 1
        # The path of a model with random terms runs over its fixed coefficients alone.
        tuned_on = objective.rows if isinstance(objective, MixedObjective) else objective
        fit = cls(
            spec=objective.spec,
            options=options,
            params=params,
            se=params.copy(deep=False, data=covariance.errors(estimate.params)),
            loglik=float(estimate.loglik),
            df=estimate.df,
            converged=estimate.status == "converged",
            tau=np.asarray(estimate.tau).tolist(),
            tau_precision=np.asarray(estimate.tau_precision).tolist(),
            select=options.criterion(tuned_on) if tuned else None,
            path=path,
            path_params=None if steps is None else labelled(steps, leading=("step",)),
            initial=params.copy(deep=False, data=initial) if initial else None,
            weak_penalty=estimate.weak_penalty,
            objective_terms={
                k: getattr(estimate, k) for k in ("rates", "ridge", "linear", "theta")
            },
            notes=list(dict.fromkeys(estimate.notes)),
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
        return built.as_fitted(
            self.params.attrs, self.objective_terms["theta"], self.tau is not None
        )

    @property
    def _active(self) -> Array:
        groups, terms = Shrinkage.over(self._in_theta, None, ()), self.objective_terms
        return (terms["rates"] == 0) | groups.each(groups.norms(terms["theta"]) > 0)

    @cached_property
    def _optimum(self) -> Optimum:
        terms = self.objective_terms
        return Optimum(self.objective, terms["theta"], self._active, terms["ridge"])

    @cached_property
    def _covariance(self) -> Covariance:
        """A file of format 1 has none, so it is formed from the rows."""
        kind = errors.usual_kind(self.spec)
        return self.covariance or self._optimum.covariance(kind) or Covariance.unknown(kind)

    @property
    def _selection(self) -> str:
        if self.tau is None and not self.options.refit:
            return "none"
        return (
            "allowed for" if self.covariance and self.covariance.kind == "bootstrap" else "ignored"
        )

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
        full = self.options.solver != "approximate" and not self.options.refit
        if not (isinstance(self.options.penalty, Lasso) and full):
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
        if not self.spec.has_smooths:
            return pd.DataFrame()
        return random_terms.smooth_table(self.spec, self._draws(), self._root, self.edf)

    @property
    def _root(self) -> Params:
        return self._covariance.spread(self._covariance.root, self._draws(), 0.0)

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
        levels = {
            f"{part}_sd": np.array([len(g.seen) for g in design.groups for _ in g.labels["sd"]])
            for part, design in self.spec.designs.items()
        }
        return intervals.of_parameters(self.params, self.se, covariance, interval, levels)

    def group_effects(self, interval: float = 0.9) -> pd.DataFrame:
        """Return each level's effects: ``estimate``, ``se``, and the ends of an `interval`.

        They are conditional modes, which are departures from the fixed coefficients.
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
        if len(smooths := self._smooths):
            smooths = smooths.assign(selected=smooths["shape"] != "absent", df=smooths["edf"])
            table = pd.concat(
                [table, smooths[table.columns]] if len(table) else [smooths[table.columns]]
            )
        return table.assign(selection=self._selection)

    def refit(self) -> Self:
        """Return the maximum likelihood fit of the selected terms, with the others still zero.

        It has the default errors, so call `with_errors` afterwards. `compare` and the bootstrap
        redo both steps.
        """
        if self.tau is None:
            return self
        found = self._refitted(self.objective_terms["theta"], self._active)
        return self.of(found, replace(self.options, refit=True)).on(self._streamed)

    def with_errors(
        self,
        kind: str,
        *,
        cluster: Any = None,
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
        """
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
        optimum, objective = self._optimum, self.objective
        if kind == "observed" and errors.usual_kind(self.spec) != kind:
            raise ValueError("A kernel likelihood has no observed information. Use 'sandwich'.")
        clusters, notes = (
            (None, []) if cluster is None else errors.read_clusters(cluster, self.spec)
        )
        if kind == "bootstrap":
            check_count("draws", draws, 2)
            limits.check_draws(draws, self.spec.width)
            generators = np.random.default_rng(seed).spawn(draws)
            found, doubts = bootstrap(
                optimum, self.options, self._draws(), clusters, generators, n_jobs
            )
        else:
            found, doubts = errors.from_formula(optimum, kind, clusters)
        notes += [*doubts, *errors.collapses(optimum, found, self.params)]
        warn_of(notes)
        kept = [note for note in self.notes if not isinstance(note, ErrorNote)]
        se = self.params.copy(deep=False, data=found.errors(self._draws()))
        added = [ErrorNote(own.code, own.cause, own.remedy) for own in map(as_note, notes)]
        fit = replace(self, se=se, covariance=found, notes=[*kept, *added])
        fit.objective = objective
        return fit

    @property
    def _delta_root(self) -> Params | None:
        if self._covariance.kind == "bootstrap":
            return None
        if not len(self._covariance.entries):  # it could not be formed
            return self._root | {part: np.nan * self._root[part] for part in self.spec.designs}
        return self._root

    def _interval(self, prepared: Params, interval: float) -> tuple[Params, Reduce]:
        varied = intervals.variations(self._covariance, self._draws())
        # What depends on the rows, such as a kernel's error density, stays as it was fitted.
        same = repeated(prepared, len(varied["location"]))
        varied = self.predictor.prepare(same | varied, self.params.attrs)
        return varied, intervals.limits(self._covariance, interval)

    def _interval_note(self, interval: float) -> str:
        note = f"{100 * interval:g}% confidence intervals {KINDS[self._covariance.kind]}."
        note += " The error density is taken as known." * (self.bandwidth is not None)
        return f"{note} {_SELECTION[self._selection]}"

    def _band(self, linear: Callable[[Params], Array], interval: float) -> Array:
        se = np.linalg.norm(linear(self._root), axis=0)
        z = np.append(0, scipy.special.ndtri(intervals.ends(interval)))
        return linear(self._draws()) + z[:, None] * se

    def _batches(
        self, table: Table, prepared: Params, rng: np.random.Generator
    ) -> list[residuals.Batch]:
        fitted = residuals.fitted_rows(self.spec, table)
        known = residuals.in_known_levels(self.spec, table)
        batches = [residuals.Batch(~known, prepared)]
        if fitted.any():
            assert isinstance(self.objective, MixedObjective)
            theta = self.objective_terms["theta"]
            effects = residuals.draw_group_effects(self.objective, theta, rng)
            batches.append(residuals.Batch(fitted, prepared | effects))
        if (known & ~fitted).any():
            varied = residuals.with_estimation_error(self.spec, self._draws(), self._covariance)
            varied = self.predictor.prepare(varied, self.params.attrs)
            batches.append(residuals.Batch(known & ~fitted, varied))
        return batches

    def _method(self) -> str:
        options = self.options
        plain = "Maximum likelihood" if self.bandwidth is None else "Maximum kernel likelihood"
        plain = "Laplace REML" if self.spec.random else plain
        if self.selected_by:
            return f"{plain} on the terms with posterior inclusion above one half"
        if options.penalty is None or self._selection == "none":
            return plain
        penalty = "adaptive " * options.adaptive + options.penalty.name
        if self.tau is None:
            return f"{plain} on the terms that the {penalty} penalty selected"
        penalty += " with a ridge" * (options.estimator.has_ridge and self.spec.kind.has("ridge"))
        taus = ", ".join(f"{tau:.3g}" for tau in np.atleast_1d(self.tau))
        method = f"Penalty: {penalty}, tau = {taus}"
        if self.tau_precision is not None:
            method += f", tau_precision = {self.tau_precision:.3g}"
        if self.select == "cv" and options.validation is not None:
            method += ", chosen on the validation rows"
        elif self.select:
            method += f", chosen by {self.select.upper()}"
        return method + "; variances by Laplace REML" * bool(self.spec.random)

    def _body(self) -> Body:
        table = self.summary()
        random = [label for labels in self.spec.random.values() for label in labels]
        listed = table["selected"] | table.index.get_level_values("term").isin(random)
        below = []
        if hidden := (~listed).sum():
            below.append(f"Coefficients at zero, not shown: {hidden}; summary() lists them.")
        if "shape" in table:
            below.append(random_terms.NOTE)
        if self.bandwidth is not None:
            below.append(f"Bandwidth {self.bandwidth:.4g}.")
        if table["se"].notna().any():
            below.append(self._about_errors())
        return self._headings(), table[listed].drop(columns="selected"), " ".join(below)

    def _headings(self) -> list[str]:
        method = self._method()
        if not self.converged:
            one_pass = self.options.solver == "approximate"
            method += " (one pass, so not an optimum)" if one_pass else " (NOT CONVERGED)"
        lines = [method]
        if self.weak_penalty:
            lines.append(f"Weak penalty: {self.weak_penalty}")
        given = " given the group effects" if self.spec.has_groups else ""
        sizes = f"df {round(self.df, 2)}, BIC {self.bic:.2f}"
        return [*lines, f"Log-likelihood {self.loglik:.3f}{given}, {sizes}"]

    def _about_errors(self) -> str:
        selects = self._selection != "none"
        if self.covariance:
            kind = self.covariance.kind
        else:  # format 1 had the papers' formula with any penalty
            kind = "lqa" if selects else errors.usual_kind(self.spec)
        words = f"Standard errors are {KINDS[kind]}."
        return f"{words} {_SELECTION[self._selection]}" if selects else words
