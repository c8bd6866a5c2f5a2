"""Posterior draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesjoint.arrays import Array, Params, Seed
from bayesjoint.bayes import diagnostics
from bayesjoint.bayes.draws import SAMPLE, Draws, mixing
from bayesjoint.bayes.priors.coefficients import SpikeSlab
from bayesjoint.data.table import Table
from bayesjoint.diagnostics.notes import Note
from bayesjoint.inference.intervals import Reduce, ends, percentiles
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import Absent
from bayesjoint.predict.predictive import Predictive, draw_components
from bayesjoint.results import random_terms, residuals
from bayesjoint.results.base import Result
from bayesjoint.results.batches import Question, Rows, check_size
from bayesjoint.results.fit import Fit
from bayesjoint.results.report import Body
from bayesjoint.results.tables import coefficient_table
from bayesjoint.spec import Spec

#: The draws whose distributions are held at once, when every draw must be answered for.
_DRAWS_AT_ONCE = 500
#: The probability of the intervals that the report prints.
_REPORTED_INTERVAL = 0.9

_DOUBTFUL_SELECTION = Note(
    "doubtful_selection", "The posterior that chose these terms is doubtful."
)


@dataclass(repr=False, eq=False)
class Posterior(Result):
    """Draws from the posterior, from `Model.sample` or `Model.approximate`.

    Attributes
    ----------
    idata : xarray.DataTree
        The draws in the user's units, for ArviZ. The response is always called ``y``, along the
        dimension ``row``, which numbers the input rows that were fitted.
    priors : dict
        Each part's prior in words.
    settings : dict
        The arguments of the call that made it.
    """

    spec: Spec
    idata: xr.DataTree
    priors: dict[str, str]
    settings: dict[str, Any]
    notes: list[str]
    kind = "posterior"

    @classmethod
    def of(cls, draws: Draws, priors: dict[str, str], arguments: dict[str, Any]) -> Self:
        """Wrap the sampler's draws. `arguments` are those of the call that it did not see."""
        objective = draws.objective
        idata = xr.DataTree.from_dict({"posterior": draws.params, "sample_stats": draws.stats})
        post = cls(objective.spec, idata, priors, settings=draws.settings | arguments, notes=[])
        post.objective = objective
        if not objective.spec.streamed:
            post.idata["observed_data"] = post._label_rows("y", objective.y)
        if _has_spike_and_slab(arguments.get("prior")):
            post.idata["standardised"] = _selection_summary(draws)
        if draws.stats.coords:  # draws from the prior have no sampler's statistics
            has_horseshoe = any(words.startswith("Horseshoe") for words in priors.values())
            post.mixing = draws.mixing
            post.notes += diagnostics.notes_on(draws, has_horseshoe)
        return post

    @cached_property
    def params(self) -> xr.Dataset:  # type: ignore[override]
        """The posterior means."""
        return self._posterior.mean(SAMPLE, keep_attrs=True)

    @property
    def _posterior(self) -> xr.Dataset:
        """The draws of the model's parameters, without any that were added, as indicators are."""
        draws = self.idata["posterior"].to_dataset()
        names = [*self.spec.parts, *self.spec.random, "weights"]
        return draws[[name for name in names if name in draws]]

    def _draws(self) -> Params:
        # The chains are set end to end.
        return {
            str(name): np.concatenate(by_chain.to_numpy())
            for name, by_chain in self._posterior.items()
        }

    @cached_property
    def mixing(self) -> dict[str, xr.Dataset]:
        """``r_hat`` and ``ess_bulk``, each shaped as `params`."""
        return mixing(self._posterior)

    @property
    def pareto_k(self) -> float | None:
        """The check on `Model.approximate`, which passes below 0.7; None for draws from NUTS.

        It is the tail shape of the importance weights. Draws that Metropolis moves corrected have
        equal weights, and so 0 if they pass R-hat and ESS. If they do not, it is 0.7 or more.
        """
        k = self.idata["sample_stats"].attrs.get("pareto_k")
        return None if k is None else float(k)

    # The selection of terms, under the spike-and-slab prior.

    @property
    def _selects(self) -> bool:
        """Whether the prior can set coefficients to exactly zero."""
        return "standardised" in self.idata

    @cached_property
    def _inclusion(self) -> xr.Dataset:
        """The share of draws in which each coefficient's term is in."""
        draws = self._posterior
        is_included = draws != 0
        for part, design in self.spec.designs.items():
            # The levels of a factor that stands in for the intercept are equal when it is out.
            levels = design.spans_one
            if len(levels) > 1:
                values = draws[part].to_numpy()[..., levels]
                is_included[part][..., levels] = np.ptp(values, axis=-1, keepdims=True) > 0
        return is_included.mean(SAMPLE)

    def _require_selection(self, what: str) -> None:
        """Refuse something unless the prior selects terms."""
        if not self._selects:
            raise ValueError(
                f"{what} needs the spike-and-slab prior, as in model.approximate(). Under the "
                "others no coefficient is ever zero."
            )

    def select(self) -> Fit:
        """Return the maximum likelihood fit of the terms whose inclusion is above one half.

        That is the median probability model (Barbieri and Berger, 2004). Its standard errors
        ignore the selection, and the posterior itself predicts more safely.
        """
        self._require_selection("select")
        summary = self.idata["standardised"]
        active = summary["inclusion"].to_numpy() > 0.5
        start = np.where(active, summary["median"].to_numpy(), 0.0)
        estimate = self._refitted(start, active)
        if self.notes:
            estimate.notes.append(_DOUBTFUL_SELECTION)
        options = Options(Absent("spike_slab"), keep=tuple(self.settings["keep"]), refit=True)
        return Fit.of(estimate, options, selected_by=self.settings).on(self._streamed)

    # Groups of `idata` that have a value for each fitted row.

    def _label_rows(self, name: str, values: Array, by_draw: bool = False) -> xr.Dataset:
        """Label values shaped (rows, ...), or if `by_draw` (draws of all chains, rows, ...)."""
        coords: dict[str, Array | list[str]] = {}
        if by_draw:
            chains, draws = (self.idata["posterior"][dim].to_numpy() for dim in SAMPLE)
            coords = {"chain": chains, "draw": draws}
            values = values.reshape(len(chains), len(draws), *values.shape[1:])
        coords["row"] = np.flatnonzero(self.spec.used)
        if values.ndim > len(coords):
            coords["response"] = self.spec.response.labels
        return xr.Dataset({name: (tuple(coords), values)}, coords)

    def _ask_every_draw(self, question: Question) -> Array:
        """Answer for every draw and fitted row. The question and the result have draws first."""
        count = len(self._draws()["location"])
        # The answer is held twice while its pieces are joined.
        check_size(f"{count:,} draws of {self.n:,} rows", 2 * count * self.n)
        table, _ = self.spec.training()

        def with_rows_first(predictive: Predictive, y: Array) -> Array:
            return question(predictive, y).swapaxes(0, 1)

        pieces = []
        for chosen in np.array_split(np.arange(count), math.ceil(count / _DRAWS_AT_ONCE)):
            prepared = self._prepared(chosen=chosen)
            by_row = self._ask(with_rows_first, Rows.all_of(table), with_y=True, prepared=prepared)
            pieces.append(by_row.swapaxes(0, 1))
        return np.concatenate(pieces)

    def add_log_likelihood(self) -> Self:
        """Put each fitted row's log-density under each draw into ``idata.log_likelihood``.

        It is multiplied by any case weight, so that the rows add up to the model's log-likelihood,
        as ArviZ takes them to. The weights are then in ``idata.constant_data``.
        """
        log_likelihood = self._ask_every_draw(lambda predictive, y: predictive.logpdf(y))
        _, weights = self.spec.training()
        if (weights != 1).any():
            log_likelihood *= weights
            self.idata["constant_data"] = self._label_rows("weights", weights)
        self.idata["log_likelihood"] = self._label_rows("y", log_likelihood, by_draw=True)
        return self

    def add_posterior_predictive(self, seed: Seed = None) -> Self:
        """Put one new response per draw and fitted row into ``idata.posterior_predictive``."""
        rng = np.random.default_rng(seed)
        responses = self._ask_every_draw(lambda predictive, _: predictive.random(rng))
        self.idata["posterior_predictive"] = self._label_rows("y", responses, by_draw=True)
        return self

    def add_indicators(self, seed: Seed = None) -> Self:
        """Draw each row's component exactly, given each draw, as ``idata.posterior.indicator``."""
        self.spec.require("indicators")
        rng = np.random.default_rng(seed)

        def components(predictive: Predictive, y: Array) -> Array:
            return draw_components(rng, predictive.joint_logpdf(y)).astype(np.int8)

        indicators = self._label_rows("indicator", self._ask_every_draw(components), by_draw=True)
        self.idata["posterior"] = self.idata["posterior"].to_dataset().assign(indicators)
        return self

    # Intervals and residuals, as `Result` asks for them.

    def _interval(self, prepared: Params, interval: float) -> tuple[Params, Reduce]:
        return prepared, percentiles(interval)

    def _interval_note(self, interval: float) -> str:
        words = f"lower and upper bound {100 * interval:g}% credible intervals."
        # `priors` names a prior only for the parts that have terms for it to act on.
        if any(prior.startswith("SpikeSlab") for prior in self.priors.values()):
            words += " They allow for the selection, since they average over it."
        return words

    def _band(self, linear: Callable[[Params], Array], interval: float) -> Array:
        values = linear(self._draws())
        return np.vstack([values.mean(axis=0), np.quantile(values, ends(interval), axis=0)])

    def _batches(
        self, table: Table, prepared: Params, rng: np.random.Generator
    ) -> list[residuals.Batch]:
        """Check the fitted rows at one draw of all the parameters, and others at their mixture."""
        is_fitted = residuals.fitted_rows(self.spec, table)
        one_draw = rng.integers(len(self._draws()["location"]), size=1)
        return [
            residuals.Batch(is_fitted, self._prepared(chosen=one_draw)),
            residuals.Batch(~is_fitted, prepared),
        ]

    # Tables and the report.

    def summary(self, interval: float = 0.9) -> pd.DataFrame:
        """Summarise the draws of each coefficient.

        A group has lines for its sds and correlations, and a smooth one for its sd over the rows.

        Parameters
        ----------
        interval : float, default 0.9

        Returns
        -------
        pandas.DataFrame
            The ``mean`` and ``sd``, the ``lower`` and ``upper`` ends of the equal-tailed interval,
            ``r_hat`` and ``ess_bulk``. Under the spike-and-slab prior, ``inclusion`` is the
            probability that the coefficient's term is in.
        """
        draws = self._posterior
        columns = self._statistics(draws.drop_vars(_group_effect_names(draws)), interval)
        if self._selects:
            columns["inclusion"] = self._inclusion
        return coefficient_table(self.spec, columns | self.mixing)

    def group_effects(self, interval: float = 0.9) -> pd.DataFrame:
        """Summarise the draws of each level's effects.

        Parameters
        ----------
        interval : float, default 0.9

        Returns
        -------
        pandas.DataFrame
            The ``mean`` and ``sd``, and the ``lower`` and ``upper`` ends of the equal-tailed
            interval.
        """
        columns = {}
        if self.spec.has_groups:  # without them the table refuses
            draws = self._posterior
            columns = self._statistics(draws[_group_effect_names(draws)], interval)
        return random_terms.effect_table(self.spec, columns)

    def _statistics(self, draws: xr.Dataset, interval: float) -> dict[str, xr.Dataset]:
        """Return the mean, the sd and the equal-tailed interval of some of the parameters."""
        lower, upper = ends(interval).tolist()
        return {
            "mean": self.params,
            "sd": draws.std(SAMPLE),
            "lower": draws.quantile(lower, SAMPLE, skipna=False),
            "upper": draws.quantile(upper, SAMPLE, skipna=False),
        }

    def _body(self) -> Body:
        headings = [f"Prior on {part}: {words}" for part, words in self.priors.items()]
        headings.append("These priors are on standardised coefficients.")
        headings.append(self._describe_draws())
        footer = self._interval_note(_REPORTED_INTERVAL)
        if self.spec.has_smooths:
            footer += f" {random_terms.NOTE}"
        return Body(headings, self.summary(_REPORTED_INTERVAL).round({"ess_bulk": 0}), footer)

    def _describe_draws(self) -> str:
        """Say how many draws there are, how they were made, and what their own check found."""
        stats = self.idata["sample_stats"]
        if self.pareto_k is None:
            method = f"{int(stats['diverging'].sum())} divergent"
        elif stats.attrs["tempering_steps"]:
            method = (
                "by Metropolis moves, since a weighted quadratic fell short "
                f"(its Pareto k: {stats.attrs['quadratic_k']:.2f})"
            )
        else:
            method = f"from a weighted quadratic, with Pareto k {self.pareto_k:.2f}"
        kind = "Posterior" if self.bandwidth is None else "Pseudo-posterior (kernel likelihood)"
        return f"{kind}: {stats.sizes['chain']} chains of {stats.sizes['draw']} draws, {method}"


def _has_spike_and_slab(priors: object) -> bool:
    """Tell whether the argument ``prior``, once it is by part, has a spike and slab in any."""
    if not isinstance(priors, dict):
        return False
    return any(isinstance(prior, SpikeSlab) for prior in priors.values())


def _selection_summary(draws: Draws) -> xr.Dataset:
    """Return what `Posterior.select` needs: each entry of θ's median, and its share not zero."""
    theta = np.concatenate(draws.theta)
    return xr.Dataset(
        {
            "median": ("entry", np.median(theta, axis=0)),
            "inclusion": ("entry", (theta != 0).mean(axis=0)),
        }
    )


def _group_effect_names(draws: xr.Dataset) -> list[str]:
    """Name the parameters that hold the levels' own effects."""
    return [str(name) for name in draws if str(name).endswith("_effect")]
