"""Rows beyond memory, on Dask.

A sample stands in for the rows. Each pass sums the log-likelihood and its derivatives over all of
them at the last estimate, and the sample is weighted to have the same sums. That is an ordinary
model in memory, so every recipe runs on it unchanged. Once the estimate stops moving, it meets the
optimality conditions of all the rows.

The passes come in this order:

1. `census` draws an even sample, from which the terms are learnt.
2. `moments` replaces what they learnt from that sample by what all the rows give.
3. `tasks.count_and_draw` draws the first sample to fit, by leverage.
4. `tasks.sum_features` sums the `features` at the last estimate, which is called the *anchor*, and
   `calibration` weights the sample to match. This step is repeated.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from bayesjoint import likelihood, optimize, sampling, specify
from bayesjoint.arrays import Array, Params
from bayesjoint.bayes.draws import Draws
from bayesjoint.bayes.gibbs import Approximation
from bayesjoint.bayes.priors.blocks import ModelPrior
from bayesjoint.data.formula import columns_of
from bayesjoint.data.frames import Data
from bayesjoint.data.scaling import Coordinates
from bayesjoint.data.table import Table
from bayesjoint.data.weights import as_weights
from bayesjoint.diagnostics.notes import Note
from bayesjoint.kinds import kind_of
from bayesjoint.likelihood.base import Objective, checked_response
from bayesjoint.likelihood.strata import Strata
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import SCAD
from bayesjoint.optimize.report import Estimate
from bayesjoint.parallel import one_blas_thread
from bayesjoint.spec import Spec, Statement
from bayesjoint.streaming import census, features, moments, tasks
from bayesjoint.streaming.calibration import calibrated
from bayesjoint.streaming.features import Anchor
from bayesjoint.streaming.partitions import Partitions
from bayesjoint.streaming.samples import Sample

if TYPE_CHECKING:
    import dask.dataframe as dd

#: The most passes over the rows in one fit.
_MOST_PASSES = 12
#: The first so many of those draw the sample anew, by each row's influence on the estimate.
_RESAMPLING_PASSES = 2
#: A fit has converged once all its coefficients together move by less than this many standard
#: errors. Such a move leaves under a tenth of itself still to go.
_CONVERGED_MOVE = 0.05

#: The log-densities, of rows times draws, that the check of a posterior may cost.
_CHECKED_TERMS = 1e8
#: The fewest and the most draws at which it is checked, whatever that costs.
_CHECKED_DRAWS = (30, 400)
#: An sd of log-weights, at which correcting the draws would keep exp(-0.5²) = 78% of them.
_MOST_GAP = 0.5

#: The random streams of the samples. Stream 0 is that of the census.
_LEVERAGE_STREAM = 1
_INFLUENCE_STREAM = 2


class _SampleRows(NamedTuple):
    """A sample's rows, their own case weights, and the chance that each had of being drawn."""

    table: Table
    case_weights: Array
    chances: Array

    @property
    def design_weights(self) -> Array:
        """Horvitz and Thompson's weights, under which its sums are unbiased for all the rows'."""
        return self.case_weights / self.chances

    @property
    def has_every_row(self) -> bool:
        """Whether no row was left out, so that nothing needs to be matched."""
        return bool(self.chances.min() == 1)


class Streamed:
    """A model whose rows are in a Dask DataFrame.

    Attributes
    ----------
    spec : Spec
        The model, which holds no rows.
    frame : dask.dataframe.DataFrame
        The data as they were given.
    rows : Partitions
        The columns that the model reads.
    weights : str or None
        The name of the column of case weights.
    """

    def __init__(self, statement: Statement, data: Data, weights: object, missing: str) -> None:
        frame = cast("dd.DataFrame", data)
        parsed = specify.parse(statement)
        _check_is_available(statement, parsed)
        if not (weights is None or isinstance(weights, str)):
            raise ValueError("On Dask, weights must be the name of a column.")
        names = columns_of(list(parsed.formulas.values()))
        specify.check_columns(frame._meta, names, weights)
        self.frame = frame
        self.weights = weights
        self.rows = Partitions(frame, [*names, weights] if weights else names)

        # Learn the terms from an even sample, and then correct them on all the rows.
        of_sample, row_count = census.first_spec(statement, parsed, self.rows, weights, missing)
        spec = replace(of_sample.without_rows(), streamed=True)
        table, w = of_sample.training()
        checked_response(of_sample, table)  # it has the extremes, and so most faults
        spec = moments.made_exact(spec, self.rows, weights, row_count, table, w)

        # Count the rows, and draw the sample from which every fit starts.
        whitenings = features.whitenings(spec, table, w)
        self._strata = Strata.of(spec, table)
        task = partial(tasks.count_and_draw, spec, weights, self._strata, whitenings)
        totals = self.rows.reduce(task, _LEVERAGE_STREAM)
        moments.adopt_smooth_sums(spec, totals)
        self.spec: Spec = replace(spec, fitted_rows=totals["rows"], total_weight=totals["weight"])
        self._first_sample = self._read(totals["sample"])
        self.first_objective("standardised")  # to refuse now what has no estimate

    def _read(self, sample: Sample) -> _SampleRows:
        """Read the model's columns from the rows that a pass drew."""
        frame, chances = sample.drawn()
        table, _ = self.spec.rows(frame, True)
        return _SampleRows(table, as_weights(self.weights, frame), chances)

    def _objective(self, table: Table, w: Array, coordinates: Coordinates) -> Objective:
        """Return the model in memory of some weighted rows."""
        spec = replace(self.spec, table=table, weights=w, used=w > 0, fitted_rows=len(w))
        return likelihood.build(spec, coordinates)

    def first_objective(self, coordinates: Coordinates) -> Objective:
        """Return the model of a sample that is weighted only by its chances."""
        sample = self._first_sample
        return self._objective(sample.table, sample.design_weights, coordinates)

    def solve_for_all_rows(
        self, solve: Callable[[Objective], Estimate], coordinates: Coordinates
    ) -> Estimate:
        """Return what `solve` would for all the rows, by solving on samples that match them."""
        sample = self._first_sample
        estimate = solve(self.first_objective(coordinates))
        if sample.has_every_row:
            return estimate

        anchor = Anchor.at(self.spec, estimate)
        is_matched = True
        for passes_done in range(_MOST_PASSES):
            redraw = passes_done < _RESAMPLING_PASSES or not is_matched
            influences = _mean_influences(anchor, sample, estimate.objective) if redraw else None
            task = partial(tasks.sum_features, anchor, self.weights, self._strata, influences)
            totals = self.rows.reduce(task, _INFLUENCE_STREAM)
            if redraw:
                sample = self._read(totals["sample"])

            w, is_matched = _matching_weights(anchor, sample, totals["features"])
            estimate = solve(self._objective(sample.table, w, coordinates))
            previous_anchor = anchor
            anchor = Anchor.at(self.spec, estimate)
            # Without a match, a small move would show only that the sample's own fit stood still.
            move = _distance(previous_anchor, anchor, sample.table, w) if is_matched else None
            if move is not None and move < _CONVERGED_MOVE:
                return estimate

        if not sample.has_every_row:
            estimate.notes.append(_not_converged(self.spec, move))
        return estimate

    def fit(self, options: Options) -> Estimate:
        """Maximise the penalised likelihood of all the rows."""
        if options.select == "cv" and options.validation is None:
            raise ValueError(
                "select='cv' is not available on Dask. With so many rows, the default, BIC, serves."
            )
        solve = partial(optimize.estimate, options=options)
        return self.solve_for_all_rows(solve, options.coordinates)

    def approximate(
        self, prior: ModelPrior, draws: int, rng: np.random.Generator
    ) -> tuple[Draws, list[str]]:
        """Draw under the sample that is matched at the default fit, and check on all the rows."""
        Approximation(self.first_objective(prior.coordinates), prior)  # to refuse before the passes
        matched = self.fit(Options(SCAD(), keep=prior.keep)).objective
        objective = self._objective(matched.table, matched.w, prior.coordinates)
        posterior, sampler_notes = sampling.by_approximation(objective, prior, draws, rng)

        # The gaps are the log-weights that would correct the draws. A constant gap does no harm.
        params = objective.params(np.concatenate(posterior.theta))
        gap_sd = float(self._gaps(objective, params).std())
        posterior.stats.attrs["rows_gap"] = gap_sd
        notes: list[str] = list(sampler_notes)
        if np.isnan(gap_sd) or gap_sd >= _MOST_GAP:
            cause = (
                "The sample that stands in for the rows misses their log-likelihood by an sd of "
                f"{gap_sd:.2g} over the draws, so the posterior is only rough."
            )
            notes.append(Note("dask_posterior_rough", cause, "Use fewer terms."))
        return posterior, notes

    def _gaps(self, objective: Objective, params: Params) -> Array:
        """Return the log-likelihood of all the rows less the sample's, at some of these draws."""
        total = len(params["location"])
        affordable = int(np.clip(_CHECKED_TERMS / self.spec.fitted_rows, *_CHECKED_DRAWS))
        count = min(affordable, total)
        evenly_spaced = np.arange(count) * total // count
        checked = {name: draws[evenly_spaced] for name, draws in params.items()}

        task = partial(tasks.sum_log_likelihoods, self.spec, self.weights, checked)
        of_all_rows = self.rows.reduce(task)["loglik"]
        return of_all_rows - tasks.log_likelihoods(self.spec, checked, objective.table, objective.w)


def _check_is_available(statement: Statement, parsed: specify.Parsed) -> None:
    """Refuse a model that a weighted sample of the rows cannot stand in for."""
    responses = len(parsed.formulas["response"].terms)
    kind_of(statement.family, responses, statement.components).require("dask")
    group_terms = [bar.typed for formula in parsed.formulas.values() for bar in formula.bars]
    if group_terms:
        raise ValueError(
            f"{group_terms[0]} is not available on Dask. Write the group as a factor, C(g), or fit "
            "some whole groups in memory."
        )


def _mean_influences(anchor: Anchor, sample: _SampleRows, objective: Objective) -> Array:
    """Estimate the mean of each kind of influence over all the rows, from the sample's fit."""
    with np.errstate(all="ignore"):
        influences = anchor.products(sample.table).influences
    return influences @ objective.w / objective.n + 1e-300  # since they are divided by


def _matching_weights(anchor: Anchor, sample: _SampleRows, totals: Array) -> tuple[Array, bool]:
    """Return the sample's weights, and whether they give it the gradient of all the rows.

    All the features' `totals` are matched if they can be, and otherwise only the essential ones.
    """
    with np.errstate(all="ignore"), one_blas_thread():
        products = anchor.products(sample.table)
        by_row = products.features()
        for count in (len(by_row), products.essential):
            w = calibrated(by_row[:count], totals[:count], sample.case_weights, sample.chances)
            if w is not None:
                return w, True
    return sample.design_weights, False


def _distance(before: Anchor, after: Anchor, table: Table, w: Array) -> float:
    """Return how far an estimate has moved, in standard errors.

    A move δ changes a row's log-density by about s'δ, where s is its score. The weighted sum of
    the squares of those changes is δ'Iδ, where I = Σ w s s' is the information.
    """
    with np.errstate(all="ignore"):
        changes = after.log_densities(table) - before.log_densities(table)
    return float(np.sqrt(w @ changes**2))


def _not_converged(spec: Spec, last_move: float | None) -> Note:
    """Return the note on a fit that ran out of passes. With no `last_move`, it had no match."""
    if last_move is None:
        outcome = "could not be matched"
    else:
        outcome = f"last moved it by {last_move:.2g} standard errors"
    cause = (
        f"The estimate had not settled after {_MOST_PASSES} passes over the rows, which "
        f"{outcome}. Its log-likelihood and BIC are only rough."
    )
    fewer = "terms or components" if spec.components > 1 else "terms"
    return Note("dask_not_converged", cause, f"Look for outlying rows, or use fewer {fewer}.")
