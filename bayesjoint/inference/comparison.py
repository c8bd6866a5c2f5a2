"""Set a fit beside a posterior, and rank models by how well they predict."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayesjoint import likelihood, optimize, parallel
from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.transforms import Transform
from bayesjoint.errors import BayesjointWarning, check_choice, check_count, warn
from bayesjoint.inference.errors import read_labels
from bayesjoint.model import Model
from bayesjoint.optimize.tuning import criteria
from bayesjoint.predict.crps import crps
from bayesjoint.results import outcomes, psis
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior

#: Refitting leaves one row out at a time up to this many rows, and uses folds above it.
LOO_ROWS, FOLDS = 60, 10


class _Scored(NamedTuple):
    """Each row's held-out log-density and any CRPS, as rows, with how they were found."""

    values: Array
    method: str
    high_k: int


def agreement(fit: Fit, post: Posterior, interval: float = 0.9) -> pd.DataFrame:
    """List a fit beside a posterior of the same model, coefficient by coefficient.

    Returns
    -------
    pandas.DataFrame
        The ``map`` estimate and whether it was ``selected``; the posterior ``mean`` and the
        ``lower`` and ``upper`` ends of its interval; any ``inclusion``; ``r_hat`` and ``ess_bulk``.
    """
    if not isinstance(fit, Fit) or not isinstance(post, Posterior):
        raise TypeError("agreement takes a Fit and then a Posterior.")
    left, right = fit.summary(), post.summary(interval)
    if not left.index.equals(right.index) or fit.spec.family.name != post.spec.family.name:
        raise ValueError("The fit and the posterior come from different models.")
    return (
        left[["estimate", "selected"]]
        .rename(columns={"estimate": "map"})
        .join(right.drop(columns="sd"))
    )


def compare(
    results: Mapping[str, Fit | Posterior],
    *,
    folds: int | None = None,
    groups: Any = None,
    score: str = "log",
    seed: int = 0,
    n_jobs: int = 1,
) -> pd.DataFrame:
    """Rank fits and posteriors of one response by expected log predictive density.

    elpd = Σ_i log p(y_i | the other rows), on the scale of y. Posteriors use PSIS-LOO (Vehtari,
    Gelman and Gabry, 2017). Fits are refitted without each fold, tuning included, so that their
    selection is charged for. So are kernel pseudo-posteriors, whose rows are dependent.

    Where the responses are different transforms of one column, such as ``log(y)`` and ``y``, all
    are scored on the scale of that column. A density is never ranked against a probability.

    Parameters
    ----------
    results : dict
        Fits and posteriors by name.
    folds : int, optional
        By default, leave-one-out up to 60 rows and 10 folds above.
    groups : str, array or Series, optional
        A column that one of the models uses, or a label for each input row. Whole groups are then
        held out, and so scored as new levels. Posteriors are drawn again for each fold.
    score : {"log", "crps"}, default "log"
        The log-density, or the continuous ranked probability score, which outliers sway less.
    seed : int, default 0
        For the folds, which all results share.
    n_jobs : int, default 1
        Workers for the folds.

    Returns
    -------
    pandas.DataFrame
        Best first: ``elpd`` and its ``se``; ``elpd_diff`` (zero or negative) from the best and
        its paired standard error ``dse``; the ``method``; and ``high_k``, the number of rows
        that sway the fit and whose Pareto k is high. Under ``score="crps"`` the mean ``crps`` and
        ``crps_diff`` (zero or positive) take the place of the first and third. ``weight`` is each
        model's share of the mixture whose log score is best (stacking; Yao and others, 2018).
    """
    if not isinstance(results, Mapping) or not all(isinstance(r, Result) for r in results.values()):
        raise TypeError("compare takes a dict from names to fits and posteriors.")
    if not results:
        raise ValueError("compare needs at least one result.")
    check_choice("score", score, ("log", "crps"))
    specs = {name: result.spec for name, result in results.items()}
    jacobians, undone = outcomes.jacobians(specs)
    undo: dict[str, Transform | None] = dict.fromkeys(specs)
    for name, spec in specs.items() if score == "crps" else ():
        spec.refuse_limits("The CRPS")
        if len(spec.response.labels) > 1:
            raise ValueError("The CRPS of several responses has no common unit. Use the log score.")
        undo[name] = spec.transform if undone else Transform([], [])
    w = next(iter(results.values())).objective.w
    if folds is not None:
        check_count("folds", folds, 2)
    units = np.arange(len(w)) if groups is None else _read_groups(groups, results)
    scored = {
        name: _psis(name, result, undo[name])
        if isinstance(result, Posterior) and result.spec.kind.has("psis") and groups is None
        else _refitted(name, result, units, folds, seed, n_jobs, undo[name])
        for name, result in results.items()
    }
    logs = {name: own.values[0] + jacobians[name] for name, own in scored.items()}
    values = logs if score == "log" else {k: own.values[1] / w.sum() for k, own in scored.items()}
    order = sorted(scored, key=lambda name: (w @ values[name]) * (-1 if score == "log" else 1))
    n = max(w.sum(), len(w)) if groups is None else units.max() + 1

    def total(values: Array, ddof: int) -> tuple[float, float]:
        with np.errstate(invalid="ignore"):
            squares = w @ (values - w @ values / w.sum()) ** 2
            if groups is not None:  # only the groups' totals are independent
                squares = n * np.bincount(units, w * values).var()
            return float(w @ values), np.sqrt(squares * n / (n - ddof))

    best, key = values[order[0]], "elpd" if score == "log" else score
    # As in ArviZ, se divides by n - 1 and dse by n.
    with np.errstate(invalid="ignore"):
        rows = [(*total(values[k], 1), *total(values[k] - best, 0), *scored[k][1:]) for k in order]
    columns = [key, "se", f"{key}_diff", "dse", "method", "high_k"]
    table = pd.DataFrame(rows, pd.Index(order, name="name", tupleize_cols=False), columns)
    return table.assign(weight=_stacking(np.array([logs[name] for name in order]), w))


def _stacking(logs: Array, w: Array) -> Array:
    """Return the shares that maximise Σ w log Σ share·density, given (models, rows) logs."""
    rows = np.isfinite(top := logs.max(axis=0))
    densities, w = np.exp(logs[:, rows] - top[rows]), w[rows] / w[rows].sum()

    def loss(shares: Array) -> tuple[float, Array]:
        """Adding Σ share puts the minimum on the simplex, so that bounds alone are needed."""
        mixed = shares @ densities + 1e-300
        return shares.sum() - w @ np.log(mixed), 1 - densities @ (w / mixed)

    start, bounds = np.full(len(logs), 1 / len(logs)), [(1e-12, None)] * len(logs)
    found = scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, tol=1e-14).x
    return (found / found.sum()).round(9)


def _read_groups(groups: Any, results: Mapping[str, Result]) -> Array:
    specs = [result.spec for result in results.values()]
    holding = (spec for spec in specs if isinstance(groups, str) and groups in spec.table.columns)
    return read_labels(groups, next(holding, specs[0]), "groups")


def _psis(name: str, post: Posterior, undo: Transform | None) -> _Scored:
    found = psis.leave_one_out(name, post, undo)
    return _Scored(found.values, "psis-loo", int(found.unreliable.sum()))


def _scores(result: Result, rows: Table, undo: Transform | None) -> Array:
    """Return the rows' log-densities, above their CRPS unless `undo` is None."""
    crps = [] if undo is None else [result.crps(rows, original=bool(undo.steps))]
    return np.array([result.logpdf(rows), *crps])


def _fold(
    result: Fit | Posterior, seed: int, test: Array, undo: Transform | None
) -> tuple[Array, list[str], bool]:
    """Redo a result without these rows, and return their `_scores` and any trouble."""
    spec = result.spec
    rows = np.flatnonzero(spec.used)[test]
    used = spec.used.copy()
    used[rows] = False
    spec, held_out = replace(spec, used=used, fitted_rows=int(used.sum())), spec.table.take(rows)
    spec = spec.regrouped(spec.training()[0]) if spec.has_groups else spec
    if isinstance(result, Fit) and result.selected_by:
        with warnings.catch_warnings(action="ignore", category=BayesjointWarning):
            settings = dict[str, Any](result.selected_by, seed=seed, log_likelihood=False)
            fit = Model._of(spec).approximate(**settings).select()
            return _scores(fit, held_out, undo), fit.objective.dropped, fit.converged
    if isinstance(result, Fit):
        objective = likelihood.build(spec, result.options.coordinates)
        found = optimize.estimate(objective, replace(result.options, n_jobs=1))
        values = [found.objective.held_out(found.params, held_out)[0]]
        if undo is not None:
            predictor = found.objective.predictor
            prepared = predictor.prepare(found.params, found.objective.constants)
            predictive = predictor.predictive(prepared, held_out)
            values.append(crps(predictive, spec.observed(held_out), undo))
        return np.array(values), objective.dropped, not found.failed
    return _resampled(Model._of(spec), result, seed, held_out, undo)


def _resampled(
    model: Model, like: Posterior, seed: int, rows: Table, undo: Transform | None
) -> tuple[Array, list[str], bool]:
    settings = dict[str, Any](like.settings, seed=seed, log_likelihood=False)
    if settings["prior"] is None:
        raise ValueError("its prior is not built in, so the loaded file cannot sample again")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesjointWarning)
        if like.pareto_k is None:
            post = model.sample(**dict[str, Any](settings, progress_bar=False))
        else:
            post = model.approximate(**settings)
    mixed = max(float(value.max()) for value in post.mixing["r_hat"].values()) < 1.1
    with warnings.catch_warnings(action="ignore", category=BayesjointWarning):
        return _scores(post, rows, undo), post.objective.dropped, mixed


def _refitted(
    name: str,
    result: Fit | Posterior,
    units: Array,
    folds: int | None,
    seed: int,
    n_jobs: int,
    undo: Transform | None,
) -> _Scored:
    n, quick = int(units.max()) + 1, isinstance(result, Fit) and not result.selected_by
    folds = min(folds or (n if n <= LOO_ROWS and quick else FOLDS), n)
    tests, out = (
        [test[units] for test in criteria.split(n, folds, seed)],
        np.empty((1 + (undo is not None), result.n)),
    )

    def fold(test: Array) -> tuple[Array, list[str], bool]:
        try:
            return _fold(result, seed, test, undo)
        except ValueError as error:
            reason = f"{name!r} cannot be refitted without one of its folds: {error}"
            raise ValueError(reason) from None

    found = parallel.run(fold, tests, n_jobs, "Cross-validating")
    for test, (values, _, _) in zip(tests, found, strict=True):
        out[:, test] = values
    for note in criteria.fold_notes(result.objective, [dropped for _, dropped, _ in found]):
        warn(f"{name!r}: {note}")
    if failed := sum(not converged for *_, converged in found):
        warn(f"{name!r} did not converge in {failed} of {folds} folds, so its elpd is doubtful.")
    method = "loo-cv" if folds == n else f"{folds}-fold cv"
    return _Scored(out, method + " by group" * (n < result.n), 0)
