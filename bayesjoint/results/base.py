"""The questions that a fit and a posterior answer in the same way."""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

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

_SUFFIXES = ("", "_lower", "_upper")

type Reduce = Callable[[Array], Array]  # over the leading axis of draws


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
    #: For a model on Dask, that model, and the objective of the sample that stood in for its rows.
    _source: tuple[Streamed, Objective] | None = None

    @cached_property
    def objective(self) -> Objective:
        """The model on its training rows."""
        return likelihood.build(self.spec, "canonical")

    def __getstate__(self) -> dict[str, Any]:
        cached = {
            k for k in vars(self) if isinstance(getattr(type(self), k, None), cached_property)
        }
        return {k: v for k, v in vars(self).items() if k not in (*cached, "_source")}

    def on(self, streamed: Streamed | None) -> Self:
        """Take a result of the sample that stood in for rows on Dask to be one of those rows."""
        if streamed:
            self._source, self.spec = (streamed, vars(self).pop("objective")), streamed.spec
        return self

    @property
    def _streamed(self) -> Streamed | None:
        return self._source[0] if self._source else None

    @property
    def _in_theta(self) -> Objective:
        """An objective that gives θ its meaning, though it may have only a sample of the rows."""
        return self._source[1] if self._source else self.objective

    def _refitted(self, theta: Array, active: Array) -> Estimate:
        solve = partial(optimize.refitted, theta=theta, active=active)
        if not self._source:
            return solve(self.objective)
        return self._source[0].settle(solve, self._in_theta.coordinates)

    def _lazy(self, data: Any) -> Any:
        """Return the Dask frame that `data` stands for, if it does."""
        data = self._source[0].frame if data is None and self._source else data
        return data if is_dask(data) else None

    def _detached(self) -> Self:
        """Return a copy to send to workers, without the rows unless its predictions need them."""
        other = copy.copy(self)
        if self.bandwidth is None:
            other.spec = self.spec.without_rows()
        return other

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

    @abstractmethod
    def _draws(self) -> Params:
        """Return the parameters with a leading axis of draws."""

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """Return one row per coefficient."""

    @abstractmethod
    def group_effects(self, interval: float = 0.9) -> pd.DataFrame:
        """Return one row for each level of each group, and each of its effects."""

    @abstractmethod
    def _band(self, linear: Callable[[Params], Array], interval: float) -> Array:
        """Return the estimate of a linear function of the parameters, and its interval's ends."""

    def _smooth(
        self, component: int, part: str, curve: Curve, rows: Table, interval: float
    ) -> Array:
        """Return the `_band` of a smooth about its mean."""
        design = self.spec.designs[part]
        x = design.whole(curve, rows) - curve.memory["centre"][:, None]

        def values(params: Params) -> Array:
            own = random_terms.of_component(self.spec, params, component)
            return random_terms.coefficients(own, part, design, curve) @ x

        return self._band(values, interval)

    @abstractmethod
    def _body(self) -> Body:
        """Return this kind of result's own part of the report."""

    def _chosen(self, needs: Needs = None, chosen: Array | None = None) -> Params:
        """Return the `chosen` draws, or else all, evenly thinned where each is expensive."""
        draws = self.stand_in or self._draws()
        total = len(draws["location"])
        if chosen is None:
            count = int(min(self.predictor.most_draws(needs), total))
            chosen = np.linspace(0, total - 1, count).round().astype(int)
        return {name: value[chosen % total] for name, value in draws.items()}

    def _prepared(self, needs: Needs = None, chosen: Array | None = None) -> Params:
        return self.predictor.prepare(self._chosen(needs, chosen), self.params.attrs)

    def _for(self, rows: Rows, needs: Needs = None) -> Params:
        return self.predictor.affordable(self._prepared(needs), rows[0])

    @cached_property
    def _terms_in_use(self) -> dict[str, list[Term]]:
        found = {}
        for part, design in self.spec.designs.items():
            values = self.params[part].transpose(f"{part}_term", ...).to_numpy()
            used = values.any(axis=tuple(range(1, values.ndim)))
            found[part] = [design.terms[k] for k in np.unique(design.term_of[used])]
        return found

    def _rows(self, data: Data | None, with_y: bool, reader: Spec | None = None) -> Rows:
        """Read the rows to predict, and warn of those far outside the training data."""
        if not len((rows := self._some_rows(data, with_y, reader))[1]):
            raise ValueError("The data have no rows.")
        return rows

    def _some_rows(self, data: Data | None, with_y: bool, reader: Spec | None = None) -> Rows:
        reader = reader or self.spec
        table, usable = reader.rows(data, with_y)
        if data is not None:
            terms = [term for part in reader.designs for term in self._terms_in_use[part]]
            if doubt := ranges.doubt(terms, self.spec.ranges, table):
                warn(doubt, DataWarning)
        return table, usable

    def _ask(self, question: Question, rows: Rows, with_y: bool, prepared: Params) -> Array:
        return batches.ask(self.predictor, prepared, question, rows, with_y)

    def _answers(self, question: Question, table: Table, with_y: bool, prepared: Params) -> Array:
        return self._ask(question, (table, np.ones(len(table), bool)), with_y, prepared)

    def _slices(self, table: Table, prepared: Params) -> list[slice]:
        return batches.slices(table, self.predictor.breadth(prepared, table))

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
        if (frame := self._lazy(data)) is not None:
            frame = lazy.with_thresholds(frame, y)
            other = self._detached()
            if is_dask_column(y):
                quantity = replace(Quantity.of(other.spec, kind, q, 0.0, original, given), at=None)
            else:
                quantity = Quantity.of(other.spec, kind, q, y, original, given)
            return lazy.frame(frame, partial(other._predicted_columns, quantity, interval))
        quantity = Quantity.of(self.spec, kind, q, y, original, given)
        table, usable = self._rows(data, quantity.given is not None, quantity.reader)
        if isinstance(y, pd.Series) or (isinstance(y, np.ndarray) and y.shape == usable.shape):
            index = self.spec.table.index if data is None else as_frame(data).index
            indexed = self.spec.indexed if data is None else has_index(data)
            own = np.asarray(per_row(y, index, indexed, "y"), float)[usable]
            table = replace(table, columns=table.columns | {THRESHOLD: own})
            quantity = replace(quantity, at=None)
        return self._predict((table, usable), quantity, interval)

    def _predicted_columns(
        self, quantity: Quantity, interval: float | None, frame: pd.DataFrame
    ) -> dict[str, Array]:
        table, usable = self._some_rows(frame, quantity.given is not None, quantity.reader)
        if THRESHOLD in frame:
            own = frame[THRESHOLD].to_numpy(float, na_value=np.nan)[usable]
            table = replace(table, columns=table.columns | {THRESHOLD: own})
        found = self._predict((table, usable), quantity, interval)
        ends = {"": found} if interval is None else dict(zip(_SUFFIXES, found, strict=True))
        return {
            name + suffix: column
            for suffix, values in ends.items()
            for name, column in quantity.columns(values).items()
        }

    def _predict(self, rows: Rows, quantity: Quantity, interval: float | None) -> Any:
        table, usable = rows
        predictor = self.predictor.reading(quantity.parts)
        prepared = predictor.affordable(self._prepared(quantity.needs), table)
        estimate = batches.ask(predictor, prepared, quantity.pooled, rows, cells=quantity.cells)
        if doubt := quantity.doubt(estimate[usable]):
            warn(doubt)
        if interval is None:
            return estimate

        if (root := self._delta_root) is not None and len(table):
            delta = Delta(predictor, prepared, root, self.params.attrs, table, quantity.is_sharp)
            ends = confidence.ends(quantity, delta, interval, rows)
        else:
            varied, reduce = self._interval(prepared, interval)
            question = partial(quantity.ends, reduce)
            ends = batches.ask(predictor, varied, question, rows, cells=quantity.cells)
        found = Interval(estimate, ends[..., 0], ends[..., 1])
        if doubt := quantity.doubt_of_interval(found.lower[usable], found.upper[usable], table):
            warn(doubt)
        found.note = self._interval_note(interval)
        return found

    @property
    def _delta_root(self) -> Params | None:
        """A root of the parameters' covariance, if intervals are by the delta method."""
        return None

    @abstractmethod
    def _interval(self, prepared: Params, interval: float) -> tuple[Params, Reduce]:
        """Return parameters to evaluate a function at, and what makes an interval of its values."""

    @abstractmethod
    def _interval_note(self, interval: float) -> str:
        """Say what the intervals are."""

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
        """
        transform = self.spec.transform if original else None
        if (frame := self._lazy(data)) is not None:
            return lazy.frame(frame, partial(self._detached()._logpdf_column, transform))["logpdf"]
        return self._logpdf(self._rows(data, True), transform)

    def _logpdf_column(self, transform: Transform | None, frame: pd.DataFrame) -> dict[str, Array]:
        return {"logpdf": self._logpdf(self._some_rows(frame, True), transform)}

    def _logpdf(self, rows: Rows, transform: Transform | None) -> Array:
        def question(predictive: Predictive, y: Array | Limits) -> Array:
            values = predictive.logpdf(y)
            found = log_sum(values) - np.log(len(values))
            if transform is None:
                return found
            value, censored = (y.y, y.censored) if isinstance(y, Limits) else (y, False)
            has_mass = predictive.family.support.has_mass(value) | censored
            return found + np.where(has_mass, 0.0, transform.log_jacobian(value))

        found, table = self._ask(question, rows, True, self._for(rows)), rows[0]
        if (lost := np.isneginf(found[rows[1]])).any():
            possible = ~self.spec.distribution.support.excludes(self.spec.observed(table))
            if (lost := lost & possible.reshape(len(table), -1).all(axis=1)).any():
                warn(f"The fitted distribution gives {table.where(lost)} no density at all.")
        return found

    def crps(self, data: Data | None = None, *, original: bool = False) -> Array:
        """Return each row's continuous ranked probability score, ∫ (F(x) - 1{y ≤ x})² dx.

        It is in the response's units, or with `original` in those of its column, and lower is
        better. With several responses there is one column each, from its marginal distribution.
        """
        self.spec.refuse_limits("The CRPS")
        rows, transform = (
            self._rows(data, True),
            self.spec.transform if original else Transform([], []),
        )

        def question(predictive: Predictive, y: Array) -> Array:
            return crps(predictive.pooled(), y, transform)

        return self._ask(question, rows, True, self._for(rows, "scores"))

    def _at_estimate(self, function: Callable[[Params], Array]) -> Array:
        """Stand in for `_estimated` where no interval is wanted."""
        return function(self._prepared()).mean(axis=0)[..., None].repeat(3, axis=-1)

    def _estimated(self, interval: float, function: Callable[[Params], Array]) -> Array:
        """Return a function of the parameters, and the ends of its interval, along a last axis."""
        prepared = self._prepared()
        varied, reduce = self._interval(prepared, interval)
        return np.concatenate(
            [function(prepared).mean(axis=0)[..., None], reduce(function(varied))], -1
        )

    def sd_ratios(self, interval: float = 0.95) -> pd.DataFrame:
        """Return each scale coefficient γ as exp(γ/2), with the ends of its `interval`.

        That is the ratio of sds for one unit of its column, with the other parts held. For a
        positive family it is the ratio of sds relative to the mean, and for counts that of √α.
        """
        return derived.sd_ratios(self.spec, partial(self._estimated, interval))

    def correlations(self, interval: float = 0.95) -> pd.DataFrame:
        """Return the correlation of the errors of each pair of responses, with its `interval`.

        Beside it is the ``partial`` correlation given the others, -ω_jk/√(ω_jj ω_kk).
        """
        return derived.correlations(self.spec, partial(self._estimated, interval))

    def residuals(self, data: Data | None = None, seed: Seed = 0) -> Array:
        """Return the quantile residuals Φ⁻¹(F(y)), standard normal if the model is right.

        With several responses there is one column each, from its marginal distribution. For a
        count, an extra zero or a censored row, F(y) is drawn from its range under this `seed`.

        With group effects, the fitted rows are taken at one draw of the effects given the data,
        again under this `seed` (Waagepetersen, 2006). In other rows F allows for what is unknown
        of their levels' effects.
        """
        # A child stream is independent of data that were simulated under the same seed.
        rows, rng = self._rows(data, True), np.random.default_rng(seed).spawn(1)[0]
        question = partial(quantile_residuals, rng)
        return self._ask_as_checked(question, rows, True, self._for(rows, "tails"), seed)

    @abstractmethod
    def _batches(self, table: Table, prepared: Params, rng: np.random.Generator) -> list[Batch]:
        """Divide the rows of a model with group effects by the parameters that check them."""

    def _checked_at(self, table: Table, prepared: Params, seed: Seed) -> list[Batch]:
        """Return the parameters at which to check these rows, in place of the usual ones."""
        if not (self.spec.has_groups and len(table)):
            return [Batch(np.ones(len(table), bool), prepared)]
        rng = np.random.default_rng(seed).spawn(2)[1]  # the first child randomises the counts
        return [batch for batch in self._batches(table, prepared, rng) if batch.rows.any()]

    def _ask_as_checked(
        self, question: Question, rows: Rows, with_y: bool, prepared: Params, seed: Seed
    ) -> Array:
        """Answer as `_ask` does, at the parameters of `_checked_at`."""
        table, usable = rows
        if not self.spec.has_groups:
            return self._ask(question, rows, with_y, prepared)
        found = np.full(len(usable), np.nan)
        for batch in self._checked_at(table, prepared, seed):
            places = np.flatnonzero(usable)[batch.rows]
            found[places] = self._answers(question, table.take(batch.rows), with_y, batch.prepared)
        return found

    def simulate(self, data: Data | None = None, draws: int = 1, seed: Seed = None) -> Array:
        """Return new responses, shaped (draws, rows) or (draws, rows, responses)."""
        check_count("draws", draws)
        return simulation.simulate(
            self.predictor,
            partial(self._prepared, None),
            len(self._draws()["location"]),
            self._rows(data, False),
            draws,
            np.random.default_rng(seed),
        )

    def membership(self, data: Data | None = None) -> Array:
        """Return the (rows, components) probabilities of a mixture's components, given each y."""
        self.spec.require("membership")

        def question(predictive: Predictive, y: Array) -> Array:
            return scipy.special.softmax(predictive.joint_logpdf(y), axis=1).mean(axis=0).T

        rows = self._rows(data, True)
        return self._ask(question, rows, True, self._for(rows))

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write one netCDF file, which `bayesjoint.load` reads.

        Parameters
        ----------
        path : str or path
        data : bool, default True
            Whether to include the model's columns. Without them the file can be shared. It then
            predicts, scores and simulates new rows, but `compare` and plots of the data refuse it.
        """
        rows = bool(data) and len(self.spec.table) > 0
        stand_in = None if rows else self.predictor.without_rows(self._chosen(), self.params.attrs)
        formats.write(vars(self) | {"kind": self.kind, "stand_in": stand_in}, path, rows)

    def _report(self, notes: bool) -> Report:
        shown = [note for note in self.notes if notes or isinstance(note, Remark)]
        return Report.of(self.spec, self._body(), self._at_estimate, shown)

    def text(self, notes: bool = True, most_rows: int | None = MOST_ROWS) -> str:
        """Return the printed report, with at most this many coefficients."""
        return self._report(notes).text(most_rows)

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        return self._report(notes=True).html()
