"""Rows beyond memory, on Dask.

A sample stands in for the rows. Each pass sums the log-likelihood and its derivatives over all of
them at the last estimate, and the sample is weighted to have the same sums. That is an ordinary
model in memory, so every recipe runs on it unchanged. Once the estimate stops moving, it meets the
optimality conditions of all the rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjoint import likelihood, optimize, sampling, specify
from bayesjoint.arrays import Array, Params
from bayesjoint.bayes.draws import Draws
from bayesjoint.bayes.gibbs import Approximation
from bayesjoint.bayes.priors.blocks import ModelPrior
from bayesjoint.data.formula import columns_of
from bayesjoint.data.scaling import Coordinates
from bayesjoint.data.table import Table
from bayesjoint.data.weights import as_weights
from bayesjoint.kinds import kind_of
from bayesjoint.likelihood.base import Objective, checked_response
from bayesjoint.likelihood.strata import Strata
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import SCAD
from bayesjoint.optimize.report import Estimate
from bayesjoint.parallel import one_blas_thread
from bayesjoint.spec import Spec, Statement
from bayesjoint.streaming import census, features, moments
from bayesjoint.streaming.calibration import calibrated
from bayesjoint.streaming.features import Anchor, Whitening
from bayesjoint.streaming.partitions import Draw, Partitions, Sample, Totals, chunks, merged

_MOST_PASSES, _RESAMPLED = 12, 2  # in one fit, and how many of them draw the sample anew
#: A move of all the coefficients together, in standard errors. It leaves under a tenth of itself.
_SETTLED = 0.05
#: A posterior is checked at as many draws as this many row terms allow, within these numbers.
_CHECKED_TERMS, _CHECKED_DRAWS = 1e8, (30, 400)
_MOST_GAP = 0.5  # an sd of log-weights, at which correcting the draws would keep 78% of them
_TERMS_AT_ONCE = 2**19


class _Drawn(NamedTuple):
    """A sample's rows, their own case weights, and the chance that each had of being drawn."""

    table: Table
    own: Array
    chances: Array


class Streamed:
    """A model whose rows are in a Dask DataFrame.

    Attributes
    ----------
    spec : Spec
        The model, which holds no rows.
    rows : Partitions
    """

    def __init__(self, statement: Statement, frame: Any, weights: object, missing: str) -> None:
        parsed = specify.parse(statement)
        formulas, responses = list(parsed.formulas.values()), parsed.formulas["response"].terms
        kind_of(statement.family, len(responses), statement.components).require("dask")
        if bars := [bar.typed for formula in formulas for bar in formula.bars]:
            raise ValueError(
                f"{bars[0]} is not available on Dask. Write the group as a factor, C(g), or fit "
                "some whole groups in memory."
            )
        if not (weights is None or isinstance(weights, str)):
            raise ValueError("On Dask, weights must be the name of a column.")
        self.frame, self.weights, names = frame, weights, columns_of(formulas)
        specify.check_columns(frame._meta, names, weights)
        self.rows = Partitions(frame, [*names, *filter(None, [weights])])
        first, count = census.first_spec(statement, parsed, self.rows, weights, missing)
        self.spec = replace(first.without_rows(), streamed=True)
        table, w = first.training()
        checked_response(first, table)  # it has the extremes, and so most faults
        self.spec = moments.made_exact(self.spec, self.rows, weights, count, table, w)
        known, sizes = features.whitenings(self.spec, table, w), moments.Sizes(self.spec)
        self._strata = Strata.of(self.spec, table)
        found = self.rows.reduce(partial(_by_leverage, self.spec, weights, self._strata, known), 1)
        sizes.adopt(found)
        self.spec = replace(self.spec, fitted_rows=found["rows"], total_weight=found["weight"])
        self._first = self._read(found["sample"])
        self.first_objective("standardised")  # to refuse now what has no estimate

    def _read(self, sample: Sample) -> _Drawn:
        frame, chances = sample.drawn()
        return _Drawn(self.spec.rows(frame, True)[0], as_weights(self.weights, frame), chances)

    def _objective(self, table: Table, w: Array, coordinates: Coordinates) -> Objective:
        own: Any = {"table": table, "weights": w, "used": w > 0, "fitted_rows": len(w)}
        return likelihood.build(replace(self.spec, **own), coordinates)

    def first_objective(self, coordinates: Coordinates) -> Objective:
        """Return the model of a sample that is weighted only by its chances."""
        table, own, chances = self._first
        return self._objective(table, own / chances, coordinates)

    def settle(self, solve: Callable[[Objective], Estimate], coordinates: Coordinates) -> Estimate:
        """Return what `solve` would for all the rows."""
        drawn, estimate = self._first, solve(self.first_objective(coordinates))
        anchor, matched = Anchor.at(self.spec, estimate), True
        for done in range(_MOST_PASSES if drawn.chances.min() < 1 else 0):
            usual = None
            if done < _RESAMPLED or not matched:
                with np.errstate(all="ignore"):
                    found = anchor.products(drawn.table).influences
                usual = found @ estimate.objective.w / estimate.objective.n + 1e-300
            sums = self.rows.reduce(
                partial(_at_anchor, anchor, self.weights, self._strata, usual), 2
            )
            drawn = drawn if usual is None else self._read(sums["sample"])
            w, matched = _weighted(anchor, drawn, sums["features"])
            estimate = solve(self._objective(drawn.table, w, coordinates))
            before, anchor = anchor, Anchor.at(self.spec, estimate)
            with np.errstate(all="ignore"):
                changes = anchor.log_densities(drawn.table) - before.log_densities(drawn.table)
            if matched and (moved := np.sqrt(w @ changes**2)) < _SETTLED:
                return estimate
        if drawn.chances.min() < 1:
            last = (
                f"last moved it by {moved:.2g} standard errors"
                if matched
                else "could not be matched"
            )
            estimate.notes.append(
                f"The estimate had not settled after {_MOST_PASSES} passes over the rows, which "
                f"{last}. Its log-likelihood and BIC are only rough. Look for outlying rows, or "
                "use fewer terms or components."
            )
        return estimate

    def fit(self, options: Options) -> Estimate:
        """Maximise the penalised likelihood of all the rows."""
        if options.select == "cv" and options.validation is None:
            raise ValueError(
                "select='cv' is not available on Dask. With so many rows, the default, BIC, serves."
            )
        return self.settle(partial(optimize.estimate, options=options), options.coordinates)

    def approximate(
        self, prior: ModelPrior, draws: int, rng: np.random.Generator
    ) -> tuple[Draws, list[str]]:
        """Draw under the sample that is matched at the default fit, and check on all the rows."""
        Approximation(self.first_objective(prior.coordinates), prior)  # to refuse before the passes
        fitted = self.fit(Options(SCAD(), keep=prior.keep))
        objective = fitted.objective
        objective = self._objective(objective.table, objective.w, prior.coordinates)
        found, notes = sampling.by_approximation(objective, prior, draws, rng)
        gap = float(self._gaps(objective, objective.params(np.concatenate(found.theta))).std())
        found.stats.attrs["rows_gap"] = gap
        if not gap < _MOST_GAP:
            notes.append(
                "The sample that stands in for the rows misses their log-likelihood by an sd of "
                f"{gap:.2g} over the draws, so the posterior is only rough. Use fewer terms."
            )
        return found, notes

    def _gaps(self, objective: Objective, params: Params) -> Array:
        """Return the log-likelihood of all the rows less the sample's, at some of these draws."""
        total = len(params["location"])
        count = min(int(np.clip(_CHECKED_TERMS / self.spec.fitted_rows, *_CHECKED_DRAWS)), total)
        some = {name: x[np.arange(count) * total // count] for name, x in params.items()}
        found = self.rows.reduce(partial(_at_draws, self.spec, self.weights, some))["loglik"]
        return found - _log_likelihoods(self.spec, some, objective.table, objective.w)


def _weighted(anchor: Anchor, drawn: _Drawn, totals: Array) -> tuple[Array, bool]:
    """Return the sample's weights, and whether they give it the gradient of all the rows."""
    with np.errstate(all="ignore"), one_blas_thread():
        products = anchor.products(drawn.table)
        every = products.features()
        for count in (len(every), products.essential):
            if (w := calibrated(every[:count], totals[:count], *drawn[1:])) is not None:
                return w, True
    return drawn.own / drawn.chances, False


def _by_leverage(
    spec: Spec,
    weights: str | None,
    strata: Strata,
    known: dict[str, Whitening],
    frame: pd.DataFrame,
    draw: Draw,
) -> Totals:
    """Check and count a partition's rows, and draw those with unusual covariates more often."""
    found: Totals = {}
    for places, table, w in chunks(spec, weights, frame):
        checked_response(spec, table)
        draw.offer(places, w * (1 + features.leverages(spec, known, table)))
        draw.stratify(places, table, strata)
        own = {"rows": len(w), "weight": float(w.sum())}
        found = merged(found, own, moments.Sizes(spec).of(table, w))
    return found


def _at_anchor(
    anchor: Anchor,
    weights: str | None,
    strata: Strata,
    usual: Array | None,
    frame: pd.DataFrame,
    draw: Draw,
) -> Totals:
    """Sum a partition's features. Given the `usual` influences, draw rows by their own too."""
    found: Totals = {}
    for places, table, w in chunks(anchor.spec, weights, frame):
        products = anchor.products(table)
        found = merged(found, {"features": products.totals(w)})
        if usual is not None:
            own = (1 / usual) @ products.influences / len(usual)
            # A row that the estimate cannot explain at all is sure to be drawn.
            finite = np.isfinite(own) & np.isfinite(products.plain[1][0])
            draw.offer(places, w * (1 + np.where(finite, own, 1e200)))
            draw.stratify(places, table, strata)
    return found


def _log_likelihoods(spec: Spec, params: Params, table: Table, w: Array) -> Array:
    predictor, total = likelihood.predictor(spec), np.zeros(len(params["location"]))
    prepared = predictor.prepare(params, {})
    for first in range(0, len(w), step := _TERMS_AT_ONCE // len(total)):
        some = table.take(rows := slice(first, first + step))
        total += predictor.predictive(prepared, some).logpdf(spec.outcome(some)) @ w[rows]
    return total


def _at_draws(
    spec: Spec, weights: str | None, params: Params, frame: pd.DataFrame, _: Any
) -> Totals:
    rows = chunks(spec, weights, frame)
    return merged(*({"loglik": _log_likelihoods(spec, params, table, w)} for _, table, w in rows))
