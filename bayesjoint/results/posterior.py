"""Posterior draws."""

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
from bayesjoint.inference.intervals import ends, percentiles
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import Absent
from bayesjoint.predict.predictive import Predictive, draw_components
from bayesjoint.results import random_terms, residuals
from bayesjoint.results.base import Reduce, Result
from bayesjoint.results.batches import Question, check_size
from bayesjoint.results.fit import Fit
from bayesjoint.results.report import Body
from bayesjoint.results.tables import coefficient_table
from bayesjoint.spec import Spec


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
        result = cls(objective.spec, idata, priors, draws.settings | arguments, [])
        result.objective = objective
        if not objective.spec.streamed:
            result.idata["observed_data"] = result._by_row("y", objective.y, ())
        by_part = arguments.get("prior")
        if isinstance(by_part, dict) and any(isinstance(p, SpikeSlab) for p in by_part.values()):
            theta = np.concatenate(draws.theta)
            own = {"median": np.median(theta, axis=0), "inclusion": (theta != 0).mean(axis=0)}
            result.idata["standardised"] = xr.Dataset({k: ("entry", v) for k, v in own.items()})
        if draws.stats.coords:  # draws from the prior have none
            horseshoe = any(words.startswith("Horseshoe") for words in priors.values())
            result.mixing, result.notes = draws.mixing, diagnostics.doubts(draws, horseshoe)
        return result

    @cached_property
    def params(self) -> xr.Dataset:  # type: ignore[override]
        """The posterior means."""
        return self._posterior.mean(SAMPLE, keep_attrs=True)

    @property
    def _posterior(self) -> xr.Dataset:
        draws = self.idata["posterior"].to_dataset()
        return draws[
            [name for name in (*self.spec.parts, *self.spec.random, "weights") if name in draws]
        ]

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

    @property
    def _selects(self) -> bool:
        return "standardised" in self.idata

    @cached_property
    def _inclusion(self) -> xr.Dataset:
        """The share of draws in which each coefficient's term is in."""
        draws = self._posterior
        found = draws != 0
        for part, design in self.spec.designs.items():
            # The levels of a factor that stands in for the intercept are equal when it is out.
            if len(levels := design.spans_one) > 1:
                values = draws[part].to_numpy()[..., levels]
                found[part][..., levels] = np.ptp(values, axis=-1, keepdims=True) > 0
        return found.mean(SAMPLE)

    def _require_selection(self, what: str) -> None:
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
        own = self.idata["standardised"]
        active = own["inclusion"].to_numpy() > 0.5
        found = self._refitted(own["median"].to_numpy() * active, active)
        found.notes += ["The posterior that chose these terms is doubtful."] * bool(self.notes)
        options = Options(Absent("spike_slab"), keep=tuple(self.settings["keep"]), refit=True)
        return Fit.of(found, options, selected_by=self.settings).on(self._streamed)

    def _draws(self) -> Params:
        return {str(k): np.concatenate(v.to_numpy()) for k, v in self._posterior.items()}

    def _by_row(self, name: str, values: Array, leading: tuple[str, ...] = SAMPLE) -> xr.Dataset:
        """Label values that have one entry per fitted row, after any axis of draws."""
        coords: dict[str, Any] = {dim: self.idata["posterior"][dim].to_numpy() for dim in leading}
        values = values.reshape(*map(len, coords.values()), *values.shape[bool(leading) :])
        coords["row"] = np.flatnonzero(self.spec.used)
        if values.ndim > len(coords):
            coords["response"] = self.spec.response.labels
        return xr.Dataset({name: (tuple(coords), values)}, coords)

    def _per_draw(self, question: Question) -> Array:
        """Answer for every draw and fitted row, as (draws, rows...)."""
        everything = np.arange(len(self._draws()["location"]))
        check_size(f"{len(everything):,} draws of {self.n:,} rows", 2 * len(everything) * self.n)
        pieces = [
            self._answers(
                lambda predictive, y: question(predictive, y).swapaxes(0, 1),
                self.spec.training()[0],
                True,
                self._prepared(chosen=some),
            ).swapaxes(0, 1)
            for some in np.array_split(everything, -(-len(everything) // 500))
        ]
        return np.concatenate(pieces)

    def add_log_likelihood(self) -> Self:
        """Put each fitted row's log-density under each draw into ``idata.log_likelihood``.

        It is multiplied by any case weight, so that the rows add up to the model's log-likelihood,
        as ArviZ takes them to. The weights are then in ``idata.constant_data``.
        """
        values = self._per_draw(lambda predictive, y: predictive.logpdf(y))
        weights = self.spec.training()[1]
        if (weights != 1).any():
            values *= weights
            self.idata["constant_data"] = self._by_row("weights", weights, ())
        self.idata["log_likelihood"] = self._by_row("y", values)
        return self

    def add_posterior_predictive(self, seed: Seed = None) -> Self:
        """Put one new response per draw and fitted row into ``idata.posterior_predictive``."""
        rng = np.random.default_rng(seed)
        self.idata["posterior_predictive"] = self._by_row(
            "y", self._per_draw(lambda p, _: p.random(rng))
        )
        return self

    def add_indicators(self, seed: Seed = None) -> Self:
        """Draw each row's component exactly, given each draw, as ``idata.posterior.indicator``."""
        self.spec.require("indicators")
        rng = np.random.default_rng(seed)

        def question(predictive: Predictive, y: Array) -> Array:
            return draw_components(rng, predictive.joint_logpdf(y)).astype(np.int8)

        found = self._by_row("indicator", self._per_draw(question))
        self.idata["posterior"] = self.idata["posterior"].to_dataset().assign(found)
        return self

    def _interval(self, prepared: Params, interval: float) -> tuple[Params, Reduce]:
        return prepared, percentiles(interval)

    def _interval_note(self, interval: float) -> str:
        return self._credible(interval)

    def _band(self, linear: Callable[[Params], Array], interval: float) -> Array:
        values = linear(self._draws())
        return np.vstack([values.mean(axis=0), np.quantile(values, ends(interval), axis=0)])

    def _batches(
        self, table: Table, prepared: Params, rng: np.random.Generator
    ) -> list[residuals.Batch]:
        """Check the fitted rows at one draw of all the parameters, and others at their mixture."""
        fitted = residuals.fitted_rows(self.spec, table)
        chosen = rng.integers(len(self._draws()["location"]), size=1)
        return [
            residuals.Batch(fitted, self._prepared(chosen=chosen)),
            residuals.Batch(~fitted, prepared),
        ]

    def summary(self, interval: float = 0.9) -> pd.DataFrame:
        """Return each coefficient's mean, sd, equal-tailed interval, R-hat and bulk ESS.

        Under the spike-and-slab prior, ``inclusion`` is the probability that its term is in. A
        group has lines for its sds and correlations, and a smooth one for its sd over the rows.
        """
        columns = self._moments(interval, effects=False)
        if self._selects:
            columns["inclusion"] = self._inclusion
        return coefficient_table(self.spec, columns | self.mixing)

    def _moments(self, interval: float, effects: bool) -> dict[str, xr.Dataset]:
        draws = self._posterior
        draws = draws[[name for name in draws if str(name).endswith("_effect") == effects]]
        lower, upper = (
            draws.quantile(end, SAMPLE, skipna=False) for end in ends(interval).tolist()
        )
        return {"mean": self.params, "sd": draws.std(SAMPLE), "lower": lower, "upper": upper}

    def group_effects(self, interval: float = 0.9) -> pd.DataFrame:
        """Return each level's effects: their mean, sd and equal-tailed `interval`."""
        return random_terms.effect_table(
            self.spec, self._moments(interval, True) if self.spec.has_groups else {}
        )

    def _body(self) -> Body:
        stats = self.idata["sample_stats"]
        kind = "Posterior" if self.bandwidth is None else "Pseudo-posterior (kernel likelihood)"
        above = [f"Prior on {part}: {words}" for part, words in self.priors.items()]
        above += ["These priors are on standardised coefficients."]
        above += [f"{kind}: {stats.sizes['chain']} chains of {stats.sizes['draw']} draws, "]
        if self.pareto_k is None:
            above[-1] += f"{int(stats['diverging'].sum())} divergent"
        elif stats.attrs["tempering_steps"]:
            above[-1] += "by Metropolis moves, since a weighted quadratic fell short"
            above[-1] += f" (its Pareto k: {stats.attrs['quadratic_k']:.2f})"
        else:
            above[-1] += f"from a weighted quadratic, with Pareto k {self.pareto_k:.2f}"
        below = self._credible(0.9) + f" {random_terms.NOTE}" * self.spec.has_smooths
        return above, self.summary().round({"ess_bulk": 0}), below

    def _credible(self, interval: float) -> str:
        """Say what the intervals are."""
        words = f"lower and upper bound {100 * interval:g}% credible intervals."
        # The words name a prior only for the parts that have terms for it to act on.
        if any(prior.startswith("SpikeSlab") for prior in self.priors.values()):
            words += " They allow for the selection, since they average over it."
        return words
