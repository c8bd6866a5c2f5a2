"""Cross-validate a fit or a posterior by making it again without each fold, tuning included."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesjoint import likelihood, optimize, parallel
from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.transforms import Transform
from bayesjoint.errors import BayesjointWarning, warn
from bayesjoint.model import Model
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.tuning import criteria
from bayesjoint.predict.crps import crps
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior
from bayesjoint.spec import Spec

#: By default a fit leaves one row, or one group, out at a time if it has up to this many.
_MOST_LEFT_OUT_SINGLY = 60
#: The default number of folds otherwise.
_FOLDS = 10
#: A fold's chains count as converged if every R-hat is below this.
_MOST_R_HAT = 1.1


class Scores(NamedTuple):
    """Each row's held-out log-density, and its CRPS if that was asked for."""

    logpdf: Array
    crps: Array | None


class _Fold(NamedTuple):
    """The scores of one fold, the columns that its refit had to drop, and whether it converged."""

    scores: Scores
    dropped: list[str]
    converged: bool


def cross_validate(
    name: str,
    result: Fit | Posterior,
    group_codes: Array | None,
    folds: int | None,
    seed: int,
    n_jobs: int,
    crps_transform: Transform | None,
) -> tuple[Scores, str]:
    """Return the scores of the fitted rows, and the method's name.

    Parameters
    ----------
    name : str
        What warnings and errors call the result.
    group_codes : ndarray or None
        Each fitted row's group, if whole groups are to be held out.
    folds, seed, n_jobs
        As for `compare`.
    crps_transform : Transform or None
        What the CRPS is to undo. With None, there is no CRPS.
    """
    unit_of_row = np.arange(result.n) if group_codes is None else group_codes
    units = int(unit_of_row.max()) + 1
    folds = min(folds or _default_folds(result, units), units)
    held_out_marks = [of_units[unit_of_row] for of_units in criteria.split(units, folds, seed)]

    def score_fold(is_held_out: Array) -> _Fold:
        try:
            return _score_fold(result, is_held_out, seed, crps_transform)
        except ValueError as error:
            reason = f"{name!r} cannot be refitted without one of its folds: {error}"
            raise ValueError(reason) from None

    scored = parallel.run(score_fold, held_out_marks, n_jobs, "Cross-validating")
    for note in criteria.fold_notes(result.objective, [fold.dropped for fold in scored]):
        warn(f"{name!r}: {note}")
    if failed := sum(not fold.converged for fold in scored):
        warn(f"{name!r} did not converge in {failed} of {folds} folds, so its elpd is doubtful.")

    scores = Scores(np.empty(result.n), None if crps_transform is None else np.empty(result.n))
    for is_held_out, fold in zip(held_out_marks, scored, strict=True):
        scores.logpdf[is_held_out] = fold.scores.logpdf
        if scores.crps is not None:
            scores.crps[is_held_out] = fold.scores.crps

    method = "loo-cv" if folds == units else f"{folds}-fold cv"
    if units < result.n:
        method += " by group"
    return scores, method


def _default_folds(result: Fit | Posterior, units: int) -> int:
    """Return one fold for each row or group if they are few, and a refit draws no posterior."""
    is_quick = isinstance(result, Fit) and not result.selected_by
    return units if is_quick and units <= _MOST_LEFT_OUT_SINGLY else _FOLDS


def _score_fold(
    result: Fit | Posterior, is_held_out: Array, seed: int, crps_transform: Transform | None
) -> _Fold:
    """Make a result again, as it was made, without some of its fitted rows, and score those."""
    spec, held_out = _without_rows(result.spec, is_held_out)
    if isinstance(result, Posterior):
        return _by_sampling(spec, result, seed, held_out, crps_transform)
    if result.selected_by:
        return _by_selecting(spec, result.selected_by, seed, held_out, crps_transform)
    return _by_fitting(spec, result.options, held_out, crps_transform)


def _without_rows(spec: Spec, is_held_out: Array) -> tuple[Spec, Table]:
    """Return the model without some of its fitted rows, and those rows."""
    places = np.flatnonzero(spec.used)[is_held_out]
    used = spec.used.copy()
    used[places] = False
    reduced = replace(spec, used=used, fitted_rows=int(used.sum()))
    if reduced.has_groups:
        # A level that has lost all its rows is then predicted as a new one.
        remaining, _ = reduced.training()
        reduced = reduced.regrouped(remaining)
    return reduced, spec.table.take(places)


def _by_fitting(
    spec: Spec, options: Options, held_out: Table, crps_transform: Transform | None
) -> _Fold:
    """Score a fold by a penalised fit. No `Fit` is built, since its errors are not needed."""
    objective = likelihood.build(spec, options.coordinates)
    estimate = optimize.estimate(objective, replace(options, n_jobs=1))
    fitted = estimate.objective  # which has any bandwidth that was chosen
    (logpdf,) = fitted.held_out(estimate.params, held_out)
    crps_values = None
    if crps_transform is not None:
        prepared = fitted.predictor.prepare(estimate.params, fitted.constants)
        predictive = fitted.predictor.predictive(prepared, held_out)
        crps_values = crps(predictive, spec.observed(held_out), crps_transform)
    return _Fold(Scores(logpdf, crps_values), objective.dropped, converged=not estimate.failed)


def _by_selecting(
    spec: Spec,
    settings: dict[str, Any],
    seed: int,
    held_out: Table,
    crps_transform: Transform | None,
) -> _Fold:
    """Score a fold by the fit of the terms that a new posterior selects."""
    settings = settings | {"seed": seed, "log_likelihood": False}
    with warnings.catch_warnings(action="ignore", category=BayesjointWarning):
        fit = Model._of(spec).approximate(**settings).select()
        return _Fold(_scores(fit, held_out, crps_transform), fit.objective.dropped, fit.converged)


def _by_sampling(
    spec: Spec, original: Posterior, seed: int, held_out: Table, crps_transform: Transform | None
) -> _Fold:
    """Score a fold by a new posterior, drawn as the `original` was."""
    model = Model._of(spec)
    settings: dict[str, Any] = original.settings | {"seed": seed, "log_likelihood": False}
    if settings["prior"] is None:
        raise ValueError("its prior is not built in, so the loaded file cannot sample again")
    with warnings.catch_warnings(action="ignore", category=BayesjointWarning):
        if original.pareto_k is None:  # it came from NUTS
            settings["progress_bar"] = False
            post = model.sample(**settings)
        else:
            post = model.approximate(**settings)
        scores = _scores(post, held_out, crps_transform)
    worst_r_hat = max(float(r_hat.max()) for r_hat in post.mixing["r_hat"].values())
    return _Fold(scores, post.objective.dropped, converged=worst_r_hat < _MOST_R_HAT)


def _scores(result: Result, rows: Table, crps_transform: Transform | None) -> Scores:
    """Score some rows under a result that has not seen them."""
    crps_values = None
    if crps_transform is not None:
        crps_values = result.crps(rows, original=bool(crps_transform.steps))
    return Scores(result.logpdf(rows), crps_values)
