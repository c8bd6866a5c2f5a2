"""The questions that a fit and a posterior answer in the same way.

Both are treated as draws of the parameters, a fit being a single draw. Each public method reads
its rows, has the `Predictor` turn the draws into a distribution in each row, and evaluates a
function of those distributions, a batch of rows at a time. The subclasses supply the draws, and
say how an interval is formed.
"""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from bayesjoint import likelihood, optimize
from bayesjoint.arrays import Array, Params, Seed
from bayesjoint.data.censoring import Limits
from bayesjoint.data.frames import Data, as_frame, has_index, is_dask, is_dask_column, per_row
from bayesjoint.data.table import Table
from bayesjoint.design import ranges
from bayesjoint.design.curves import Curve
from bayesjoint.design.design import Term
from bayesjoint.design.transforms import Transform
from bayesjoint.diagnostics.notes import Remark
from bayesjoint.errors import DataWarning, check_count, warn
from bayesjoint.families.numerics import log_sum
from bayesjoint.inference.delta import Delta
from bayesjoint.inference.intervals import Reduce
from bayesjoint.likelihood.base import Objective
from bayesjoint.optimize.report import Estimate
from bayesjoint.predict.crps import crps
from bayesjoint.predict.predictive import Predictive
from bayesjoint.predict.predictor import Needs, Predictor
from bayesjoint.results import batches, confidence, derived, formats, lazy, random_terms, simulation
from bayesjoint.results.batches import Question, Rows
from bayesjoint.results.interval import Interval
from bayesjoint.results.quantities import THRESHOLD, Quantity
from bayesjoint.results.report import MOST_ROWS, Body, Report
from bayesjoint.results.residuals import Batch, quantile_residuals
from bayesjoint.spec import Spec
from bayesjoint.streaming import Streamed

if TYPE_CHECKING:
    import dask.dataframe as dd


class _DaskSource(NamedTuple):
    """A model on Dask, and the objective of the weighted sample that stood in for its rows."""

    streamed: Streamed
    sample_objective: Objective


class Result(ABC):
    """Estimates or draws of a model's parameters.

    In every method, ``data=None`` means the model's own input. Results have one row per input
    row, with NaN where a value that is needed is missing. Given a Dask DataFrame, `predict` and
    `logpdf` return a lazy one.

    Attributes
    ----------
    params : xarray.Dataset
        Estimates, or posterior means, in the user's units.
    notes : list of str
        The warnings that were raised about the result, and remarks that needed none.
    """

    spec: Spec
    params: xr.Dataset
    notes: list[str]
    #: The name of this kind of result in a saved file.
    kind: ClassVar[str]
    #: What predictions need of the training rows, in a result that was saved without them.
    stand_in: Params | None = None
    #: None for a model in memory.
    _source: _DaskSource | None = None

    @cached_property
    def objective(self) -> Objective:
        """The model on its training rows."""
        return likelihood.build(self.spec, "canonical")

    @property
    def predictor(self) -> Predictor:
        """What turns the parameters into distributions."""
        return likelihood.predictor(self.spec)

    @property
    def n(self) -> int:
        """The number of rows that were fitted."""
        return self.spec.fitted_rows

    @property
    def bandwidth(self) -> float | None:
        """The bandwidth of a kernel likelihood."""
        return self.params.attrs.get("bandwidth")

    # What a fit and a posterior each supply.

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """Return one row per coefficient."""

    @abstractmethod
    def group_effects(self, interval: float = 0.9) -> pd.DataFrame:
        """Return one row for each level of each group, and each of its effects."""

    @abstractmethod
    def _draws(self) -> Params:
        """Return the parameters with a leading axis of draws."""

    @property
    def _delta_root(self) -> Params | None:
        """The packed root of the parameters' covariance, if intervals are by the delta method."""
        return None

    @abstractmethod
    def _interval(self, prepared: Params, interval: float) -> tuple[Params, Reduce]:
        """Return parameters to evaluate a function at, and what makes an interval of its values."""

    @abstractmethod
    def _interval_note(self, interval: float) -> str:
        """Say what the intervals are."""

    @abstractmethod
    def _band(self, linear: Callable[[Params], Array], interval: float) -> Array:
        """Return a linear function of the parameters as three rows: estimate, lower and upper."""

    @abstractmethod
    def _batches(self, table: Table, prepared: Params, rng: np.random.Generator) -> list[Batch]:
        """Divide the rows of a model with group effects by the parameters that check them."""

    @abstractmethod
    def _body(self) -> Body:
        """Return this kind of result's own part of the report."""

    # Rows on Dask.

    def on(self, streamed: Streamed | None) -> Self:
        """Attach a result to the rows on Dask for which its own rows were a weighted sample.

        With None, for a model in memory, nothing changes.
        """
        if streamed:
            # The sample's objective leaves the cache, so that nothing mistakes it for all the rows.
            sample_objective = vars(self).pop("objective")
            self._source = _DaskSource(streamed, sample_objective)
            self.spec = streamed.spec
        return self

    @property
    def _streamed(self) -> Streamed | None:
        """The model on Dask, if it is there."""
        return self._source.streamed if self._source else None

    @property
    def _objective_in_memory(self) -> Objective:
        """An objective that gives θ its meaning, though it may have only a sample of the rows."""
        return self._source.sample_objective if self._source else self.objective

    def _refitted(self, theta: Array, active: Array) -> Estimate:
        """Maximise the likelihood over the `active` entries, from θ, on all the rows."""
        solve = partial(optimize.refitted, theta=theta, active=active)
        if self._streamed is None:
            return solve(self.objective)
        return self._streamed.solve_for_all_rows(solve, self._objective_in_memory.coordinates)

    def _dask_frame(self, data: Data | None) -> "dd.DataFrame | None":
        """Return the Dask frame that `data` is or stands for, or None for rows in memory."""
        if data is None:
            return self._streamed.frame if self._streamed else None
        return cast("dd.DataFrame", data) if is_dask(data) else None

    def _for_workers(self) -> Self:
        """Return a copy to send to workers, without the rows unless its predictions need them."""
        light = copy.copy(self)
        if self.bandwidth is None:
            light.spec = self.spec.without_rows()
        return light

    def __getstate__(self) -> dict[str, object]:
        """Leave the Dask frame, and whatever can be computed again, out of a copy or a pickle."""
        state = {}
        for name, value in vars(self).items():
            is_cached = isinstance(getattr(type(self), name, None), cached_property)
            if not is_cached and name != "_source":
                state[name] = value
        return state

    # The draws and the rows that a question is asked of.

    def _chosen_draws(self, needs: Needs = None, chosen: Array | None = None) -> Params:
        """Return the `chosen` draws, or else all, evenly thinned where each is expensive."""
        draws = self.stand_in or self._draws()
        total = len(draws["location"])
        if chosen is None:
            count = int(min(self.predictor.most_draws(needs), total))
            chosen = np.linspace(0, total - 1, count).round().astype(int)
        # A stand-in may hold fewer draws than the result, so the places wrap around.
        return {name: value[chosen % total] for name, value in draws.items()}

    def _prepared(self, needs: Needs = None, chosen: Array | None = None) -> Params:
        """Return the `_chosen_draws`, with whatever the predictor derives from them."""
        return self.predictor.prepare(self._chosen_draws(needs, chosen), self.params.attrs)

    def _prepared_for(self, table: Table, needs: Needs = None) -> Params:
        """Return as many prepared draws as these rows can be answered for."""
        return self.predictor.affordable(self._prepared(needs), table)

    @cached_property
    def _terms_in_use(self) -> dict[str, list[Term]]:
        """Each part's terms that have a coefficient other than zero."""
        terms = {}
        for part, design in self.spec.designs.items():
            coefficients = self.params[part].transpose(f"{part}_term", ...).to_numpy()
            other_axes = tuple(range(1, coefficients.ndim))  # of components or responses
            in_use = coefficients.any(axis=other_axes)
            terms[part] = [design.terms[k] for k in np.unique(design.term_of[in_use])]
        return terms

    def _rows(self, data: Data | None, with_y: bool, reader: Spec | None = None) -> Rows:
        """Read the rows as `_partition_rows` does, and refuse data that have none."""
        rows = self._partition_rows(data, with_y, reader)
        if not len(rows.usable):
            raise ValueError("The data have no rows.")
        return rows

    def _partition_rows(self, data: Data | None, with_y: bool, reader: Spec | None = None) -> Rows:
        """Read rows, of which there may be none, and warn of those far outside the training data.

        A `reader` is the model with only the parts whose columns the data must have.
        """
        reader = reader or self.spec
        table, usable = reader.rows(data, with_y)
        if data is not None:
            terms = [term for part in reader.designs for term in self._terms_in_use[part]]
            if warning := ranges.extrapolation_warning(terms, self.spec.ranges, table):
                warn(warning, DataWarning)
        return Rows(table, usable)

    def _ask(self, question: Question, rows: Rows, with_y: bool, prepared: Params) -> Array:
        """Put a question to the distribution in each row, as `batches.ask` does."""
        return batches.ask(self.predictor, prepared, question, rows, with_y)

    def _slices(self, table: Table, prepared: Params) -> list[slice]:
        """Divide the rows into batches whose distributions, under these draws, fit in memory."""
        return batches.slices(table, self.predictor.breadth(prepared, table))

    # Predictions.

    def predict(
        self,
        data: Data | None = None,
        kind: str = "mean",
        q: ArrayLike | None = None,
        *,
        y: ArrayLike | None = None,
        interval: float | None = None,
        original: bool = False,
        given: str | Sequence[str] = (),
    ) -> Any:
        """Predict the response's distribution, which for a posterior is the mixture over draws.

        That is its distribution without any censoring or truncation.

        Parameters
        ----------
        data : frame or dict, optional
            New rows, which need only the covariates that this `kind` depends on. Those far
            outside the training data warn.
        kind : str, default "mean"
            ``"mean"``, ``"sd"``, ``"quantile"``, ``"cdf"`` for P(Y ≤ y), ``"exceedance"`` for
            P(Y > y), or a part's name for its linear predictor.
            ``"gate"`` gives the mixing weights.
        q : float or list of float, optional
            The probabilities, for ``kind="quantile"``.
        y : float, list or array, optional
            The thresholds of a probability. A list is for every row, like `q`. A Series, or an
            array as long as the data, has one for each row. Beside a Dask DataFrame, that takes
            a Dask Series with the same partitions.
        interval : float, optional
            A probability such as 0.9, for confidence or credible intervals of the same quantity.
            For the range of a new response, ask for two quantiles.
        original : bool, default False
            Whether to undo a transformed response, such as ``log(y)``, and give the mean, sd or
            quantiles of y itself.
        given : str or list of str, optional
            With several responses, those to read from the data. Each of the others is then
            predicted given them.

        Returns
        -------
        ndarray, or Interval
            Shaped (rows,), followed by an axis for several responses, for the components of a
            part, and for a list `q`. With `interval`, ``(estimate, lower, upper)`` of such arrays.
        """
        frame = self._dask_frame(data)
        if frame is not None:
            frame = lazy.with_thresholds(frame, y)
            light = self._for_workers()
            if is_dask_column(y):
                # Any number passes the checks in place of the column, which is not yet computed.
                quantity = Quantity.of(light.spec, kind, q, 0.0, original, given)
                quantity = quantity.with_row_thresholds()
            else:
                quantity = Quantity.of(light.spec, kind, q, y, original, given)
            return lazy.frame(frame, partial(light._predict_partition, quantity, interval))

        quantity = Quantity.of(self.spec, kind, q, y, original, given)
        rows = self._rows(data, quantity.given is not None, quantity.reader)
        if isinstance(y, pd.Series) or (isinstance(y, np.ndarray) and y.shape == rows.usable.shape):
            index = self.spec.table.index if data is None else as_frame(data).index
            is_indexed = self.spec.indexed if data is None else has_index(data)
            thresholds = np.asarray(per_row(y, index, is_indexed, "y"), float)
            rows = rows.with_column(THRESHOLD, thresholds)
            quantity = quantity.with_row_thresholds()
        if interval is None:
            return self._point_prediction(rows, quantity)
        return self._interval_prediction(rows, quantity, interval)

    def _predict_partition(
        self, quantity: Quantity, interval: float | None, frame: pd.DataFrame
    ) -> dict[str, Array]:
        """Return the named columns of a prediction, for one partition of a Dask frame."""
        rows = self._partition_rows(frame, quantity.given is not None, quantity.reader)
        if THRESHOLD in frame:
            rows = rows.with_column(THRESHOLD, frame[THRESHOLD].to_numpy(float, na_value=np.nan))
        if interval is None:
            return quantity.columns(self._point_prediction(rows, quantity))

        prediction = self._interval_prediction(rows, quantity, interval)
        columns = quantity.columns(prediction.estimate)
        for end, values in (("lower", prediction.lower), ("upper", prediction.upper)):
            for name, column in quantity.columns(values).items():
                columns[f"{name}_{end}"] = column
        return columns

    def _predictor_of(self, quantity: Quantity, table: Table) -> tuple[Predictor, Params]:
        """Return the predictor that reads only the quantity's parts, and the draws to give it."""
        predictor = self.predictor.reading(quantity.parts)
        return predictor, predictor.affordable(self._prepared(quantity.needs), table)

    def _point_prediction(self, rows: Rows, quantity: Quantity) -> Array:
        """Return the quantity in each row."""
        predictor, prepared = self._predictor_of(quantity, rows.table)
        return _pooled_estimate(predictor, prepared, quantity, rows)

    def _interval_prediction(self, rows: Rows, quantity: Quantity, interval: float) -> Interval:
        """Return the quantity in each row, with its interval."""
        table, usable = rows
        predictor, prepared = self._predictor_of(quantity, table)
        estimate = _pooled_estimate(predictor, prepared, quantity, rows)

        root = self._delta_root
        if root is not None and len(table):
            delta = Delta(predictor, prepared, root, self.params.attrs, table, quantity.is_sharp)
            ends = confidence.ends(quantity, delta, interval, rows)
        else:  # from the quantity's values under a posterior's draws or the bootstrap's replicates
            varied, reduce = self._interval(prepared, interval)
            question = partial(quantity.ends, reduce)
            ends = batches.ask(predictor, varied, question, rows, cells=quantity.cells)

        lower, upper = np.moveaxis(ends, -1, 0)
        quantity.warn_of_zero_width(lower[usable], upper[usable], table)
        prediction = Interval(estimate, lower, upper)
        prediction.note = self._interval_note(interval)
        return prediction

    def simulate(self, data: Data | None = None, draws: int = 1, seed: Seed = None) -> Array:
        """Draw new responses from the fitted distribution.

        Parameters
        ----------
        data : frame or dict, optional
        draws : int, default 1
            The number of responses for each row.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray
            Shaped (draws, rows) or (draws, rows, responses).
        """
        check_count("draws", draws)
        return simulation.simulate(
            self.predictor,
            prepare=lambda chosen: self._prepared(chosen=chosen),
            available=len(self._draws()["location"]),
            rows=self._rows(data, with_y=False),
            draws=draws,
            rng=np.random.default_rng(seed),
        )

    def membership(self, data: Data | None = None) -> Array:
        """Return the probabilities of a mixture's components, given each row's response.

        By Bayes' rule that is π_k p_k(y) / Σ_j π_j p_j(y), averaged over any draws.

        Parameters
        ----------
        data : frame or dict, optional

        Returns
        -------
        ndarray
            Shaped (rows, components).
        """
        self.spec.require("membership")

        def probabilities(predictive: Predictive, y: Array) -> Array:
            log_joint = predictive.joint_logpdf(y)  # (draws, components, rows)
            return scipy.special.softmax(log_joint, axis=1).mean(axis=0).T

        rows = self._rows(data, with_y=True)
        return self._ask(probabilities, rows, with_y=True, prepared=self._prepared_for(rows.table))

    # Scores and residuals.

    def logpdf(self, data: Data | None = None, *, original: bool = False) -> Any:
        """Return each row's normalised log-density of the response, averaged over any draws.

        For a count, an extra zero or a censored row that is a log-probability. A truncated row's
        density is divided by the probability between its limits.

        Parameters
        ----------
        data : frame or dict, optional
        original : bool, default False
            Whether to undo a transformed response g(y), such as ``log(y)``, and give the density
            of y itself, by adding log |g'(y)|. Models of different transforms are then comparable.

        Returns
        -------
        ndarray
            Shaped (rows,).
        """
        transform = self.spec.transform if original else None
        frame = self._dask_frame(data)
        if frame is not None:
            of_partition = partial(self._for_workers()._logpdf_of_partition, transform)
            return lazy.frame(frame, of_partition)["logpdf"]
        return self._logpdf(self._rows(data, with_y=True), transform)

    def _logpdf_of_partition(
        self, transform: Transform | None, frame: pd.DataFrame
    ) -> dict[str, Array]:
        """Return the column of log-densities, for one partition of a Dask frame."""
        return {"logpdf": self._logpdf(self._partition_rows(frame, with_y=True), transform)}

    def _logpdf(self, rows: Rows, transform: Transform | None) -> Array:
        """Return the rows' log-densities, on the scale before any `transform`."""
        question = partial(_log_mean_density, transform)
        logpdf = self._ask(question, rows, with_y=True, prepared=self._prepared_for(rows.table))
        self._warn_of_zero_density(logpdf[rows.usable], rows.table)
        return logpdf

    def _warn_of_zero_density(self, logpdf: Array, table: Table) -> None:
        """Warn of responses that the family allows, but that the fitted parameters rule out."""
        is_zero = np.isneginf(logpdf)
        if not is_zero.any():
            return
        in_support = ~self.spec.distribution.support.excludes(self.spec.observed(table))
        ruled_out = is_zero & in_support.reshape(len(table), -1).all(axis=1)
        if ruled_out.any():
            warn(f"The fitted distribution gives {table.where(ruled_out)} no density at all.")

    def crps(self, data: Data | None = None, *, original: bool = False) -> Array:
        """Return each row's continuous ranked probability score, ∫ (F(x) - 1{y ≤ x})² dx.

        It is in the response's units, and lower is better.

        Parameters
        ----------
        data : frame or dict, optional
        original : bool, default False
            Whether to undo a transformed response, and score in the units of its column.

        Returns
        -------
        ndarray
            Shaped (rows,). With several responses there is one column each, from its marginal
            distribution.
        """
        self.spec.refuse_limits("The CRPS")
        rows = self._rows(data, with_y=True)
        transform = self.spec.transform if original else Transform([], [])

        def score(predictive: Predictive, y: Array) -> Array:
            return crps(predictive.pooled(), y, transform)

        prepared = self._prepared_for(rows.table, "scores")
        return self._ask(score, rows, with_y=True, prepared=prepared)

    def residuals(self, data: Data | None = None, seed: Seed = 0) -> Array:
        """Return the quantile residuals Φ⁻¹(F(y)), standard normal if the model is right.

        For a count, an extra zero or a censored row, F(y) is drawn from its range (Dunn and Smyth,
        1996). With group effects, the fitted rows are taken at one draw of the effects given the
        data (Waagepetersen, 2006). In other rows F allows for what is unknown of their levels'
        effects.

        Parameters
        ----------
        data : frame or dict, optional
        seed : int or numpy.random.Generator, default 0
            For both of those draws.

        Returns
        -------
        ndarray
            Shaped (rows,). With several responses there is one column each, from its marginal
            distribution.
        """
        rows = self._rows(data, with_y=True)
        # A child stream is independent of data that were simulated under the same seed.
        (rng,) = np.random.default_rng(seed).spawn(1)
        question = partial(quantile_residuals, rng)
        prepared = self._prepared_for(rows.table, "tails")
        return self._ask_as_checked(question, rows, with_y=True, prepared=prepared, seed=seed)

    def _checked_at(self, table: Table, prepared: Params, seed: Seed) -> list[Batch]:
        """Divide the rows by the parameters at which their residuals are taken.

        Without group effects those are the `prepared` ones for all. See `results.residuals`.
        """
        if not (self.spec.has_groups and len(table)):
            return [Batch(np.ones(len(table), bool), prepared)]
        _, rng = np.random.default_rng(seed).spawn(2)  # the first child randomises the counts
        return [batch for batch in self._batches(table, prepared, rng) if batch.rows.any()]

    def _ask_as_checked(
        self, question: Question, rows: Rows, with_y: bool, prepared: Params, seed: Seed
    ) -> Array:
        """Answer as `_ask` does, at the parameters of `_checked_at`."""
        if not self.spec.has_groups:
            return self._ask(question, rows, with_y, prepared)
        answers = np.full(len(rows.usable), np.nan)
        places = np.flatnonzero(rows.usable)
        for batch in self._checked_at(rows.table, prepared, seed):
            batch_rows = Rows.all_of(rows.table.take(batch.rows))
            answers[places[batch.rows]] = self._ask(question, batch_rows, with_y, batch.prepared)
        return answers

    # Functions of the parameters.

    def _estimate_of(self, function: derived.OfParams) -> Array:
        """Return a function of the parameters at the estimate, or its posterior mean."""
        return function(self._prepared()).mean(axis=0)

    def _interval_of(self, interval: float, function: derived.OfParams) -> Interval:
        """Return a function of the parameters, with the ends of its interval."""
        prepared = self._prepared()
        varied, reduce = self._interval(prepared, interval)
        lower, upper = np.moveaxis(reduce(function(varied)), -1, 0)
        return Interval(function(prepared).mean(axis=0), lower, upper)

    def _smooth(
        self, component: int, part: str, curve: Curve, rows: Table, interval: float
    ) -> Array:
        """Return the `_band` of a smooth about its mean."""
        design = self.spec.designs[part]
        centred_basis = design.whole(curve, rows) - curve.memory["centre"][:, None]

        def values(params: Params) -> Array:
            of_component = random_terms.of_component(self.spec, params, component)
            return random_terms.coefficients(of_component, part, design, curve) @ centred_basis

        return self._band(values, interval)

    def sd_ratios(self, interval: float = 0.95) -> pd.DataFrame:
        """Return each scale coefficient γ as exp(γ/2).

        That is the ratio of sds for one unit of its column, with the other parts held. For a
        positive family it is the ratio of sds relative to the mean, and for counts that of √α.

        Parameters
        ----------
        interval : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            The ``estimate``, and the ``lower`` and ``upper`` ends of its interval.
        """
        return derived.sd_ratios(self.spec, partial(self._interval_of, interval))

    def correlations(self, interval: float = 0.95) -> pd.DataFrame:
        """Return the correlation of the errors of each pair of responses.

        Parameters
        ----------
        interval : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            The ``estimate``, the ``lower`` and ``upper`` ends of its interval, and the ``partial``
            correlation given the other responses, -ω_jk/√(ω_jj ω_kk).
        """
        return derived.correlations(self.spec, partial(self._interval_of, interval))

    # Saving and printing.

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write one netCDF file, which `bayesjoint.load` reads.

        Parameters
        ----------
        path : str or path
        data : bool, default True
            Whether to include the model's columns. Without them the file can be shared. It then
            predicts, scores and simulates new rows, but `compare` and plots of the data refuse it.
        """
        with_rows = bool(data) and len(self.spec.table) > 0
        stand_in = None
        if not with_rows:
            stand_in = self.predictor.without_rows(self._chosen_draws(), self.params.attrs)
        formats.write(vars(self) | {"kind": self.kind, "stand_in": stand_in}, path, with_rows)

    def _report(self, notes: bool) -> Report:
        """Return the report. Without `notes` it keeps the remarks, which no warning has shown."""
        shown = [note for note in self.notes if notes or isinstance(note, Remark)]
        return Report.of(self.spec, self._body(), self._estimate_of, shown)

    def text(self, notes: bool = True, most_rows: int | None = MOST_ROWS) -> str:
        """Return the printed report.

        Parameters
        ----------
        notes : bool, default True
            Whether to repeat the warnings that were raised about the result.
        most_rows : int or None, default 80
            The most coefficients to list. With None, all are listed.
        """
        return self._report(notes).text(most_rows)

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        return self._report(notes=True).html()


def _pooled_estimate(
    predictor: Predictor, prepared: Params, quantity: Quantity, rows: Rows
) -> Array:
    """Return a quantity of the mixture over the draws in each row, and warn if it has none."""
    estimate = batches.ask(predictor, prepared, quantity.pooled, rows, cells=quantity.cells)
    quantity.warn_of_missing_moment(estimate[rows.usable])
    return estimate


def _log_mean_density(
    transform: Transform | None, predictive: Predictive, outcome: Array | Limits
) -> Array:
    """Return log((1/S) Σ_s p(y | θ_s)) over S draws, plus the log-Jacobian of any `transform`."""
    by_draw = predictive.logpdf(outcome)
    logpdf = log_sum(by_draw) - np.log(len(by_draw))
    if transform is None:
        return logpdf
    y = outcome.y if isinstance(outcome, Limits) else outcome
    # A probability, unlike a density, is the same on every scale.
    is_probability = predictive.family.support.has_mass(y)
    if isinstance(outcome, Limits):
        is_probability = is_probability | outcome.censored
    return logpdf + np.where(is_probability, 0.0, transform.log_jacobian(y))
