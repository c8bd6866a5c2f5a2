"""Set a fit beside a posterior, and rank models by how well they predict."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayesjoint.arrays import Array
from bayesjoint.design.transforms import Transform
from bayesjoint.errors import check_choice, check_count
from bayesjoint.inference.comparison import refitting
from bayesjoint.inference.comparison.refitting import Scores
from bayesjoint.inference.labels import Labels, read_labels
from bayesjoint.results import outcomes, psis
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior
from bayesjoint.spec import Spec


class _HeldOut(NamedTuple):
    """One model's held-out scores, how they were found, and how many have a high Pareto k."""

    scores: Scores
    method: str
    high_k: int = 0


def agreement(fit: Fit, post: Posterior, interval: float = 0.9) -> pd.DataFrame:
    """List a fit beside a posterior of the same model, coefficient by coefficient.

    Parameters
    ----------
    fit : Fit
    post : Posterior
    interval : float, default 0.9
        The probability of the posterior's intervals.

    Returns
    -------
    pandas.DataFrame
        The ``map`` estimate and whether it was ``selected``; the posterior ``mean`` and the
        ``lower`` and ``upper`` ends of its interval; any ``inclusion``; ``r_hat`` and ``ess_bulk``.
    """
    if not isinstance(fit, Fit) or not isinstance(post, Posterior):
        raise TypeError("agreement takes a Fit and then a Posterior.")
    of_fit = fit.summary()
    of_post = post.summary(interval)
    if not of_fit.index.equals(of_post.index) or fit.spec.family.name != post.spec.family.name:
        raise ValueError("The fit and the posterior come from different models.")
    estimates = of_fit[["estimate", "selected"]].rename(columns={"estimate": "map"})
    return estimates.join(of_post.drop(columns="sd"))


def compare(
    results: Mapping[str, Fit | Posterior],
    *,
    folds: int | None = None,
    groups: Labels | None = None,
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
    scale = outcomes.common_scale(specs)
    crps_transforms = {}
    if score == "crps":
        crps_transforms = {name: _crps_transform(spec, scale) for name, spec in specs.items()}
    w = next(iter(results.values())).objective.w  # which all the models share
    if folds is not None:
        check_count("folds", folds, 2)
    group_codes = None if groups is None else _read_groups(groups, list(specs.values()))

    held_out = {}
    for name, result in results.items():
        transform = crps_transforms.get(name)
        if isinstance(result, Posterior) and result.spec.kind.has("psis") and groups is None:
            held_out[name] = _by_psis(name, result, transform)
        else:
            scores, method = refitting.cross_validate(
                name, result, group_codes, folds, seed, n_jobs, transform
            )
            held_out[name] = _HeldOut(scores, method)

    logpdfs = {name: held_out[name].scores.logpdf + scale.log_jacobians[name] for name in results}
    if score == "log":
        table = _ranking("elpd", logpdfs, held_out, w, group_codes)
    else:
        # The weighted sum of these is the mean CRPS.
        terms = {name: np.asarray(held_out[name].scores.crps) / w.sum() for name in results}
        table = _ranking("crps", terms, held_out, w, group_codes)
    return table.assign(weight=_stacking(np.array([logpdfs[name] for name in table.index]), w))


def _crps_transform(spec: Spec, scale: outcomes.CommonScale) -> Transform:
    """Return what a model's CRPS must undo, and refuse a model that has no CRPS to compare."""
    spec.refuse_limits("The CRPS")
    if len(spec.response.labels) > 1:
        raise ValueError("The CRPS of several responses has no common unit. Use the log score.")
    return spec.transform if scale.is_original else Transform([], [])


def _read_groups(groups: Labels, specs: list[Spec]) -> Array:
    """Return each fitted row's group. A column's name is looked up in any model that holds it."""
    if isinstance(groups, str):
        for spec in specs:
            if groups in spec.table.columns:
                return read_labels(groups, spec, "groups")
    return read_labels(groups, specs[0], "groups")


def _by_psis(name: str, post: Posterior, crps_transform: Transform | None) -> _HeldOut:
    """Score a posterior's rows by importance sampling, without drawing again."""
    left_out = psis.leave_one_out(name, post, crps_transform)
    scores = Scores(left_out.logpdf, left_out.crps)
    return _HeldOut(scores, "psis-loo", high_k=int(left_out.unreliable.sum()))


def _ranking(
    score: str,
    terms: dict[str, Array],
    held_out: dict[str, _HeldOut],
    w: Array,
    group_codes: Array | None,
) -> pd.DataFrame:
    """Tabulate the weighted sum of each model's `terms`, as "elpd" or "crps", best first."""
    sign = -1 if score == "elpd" else 1  # a high elpd is good, and a low CRPS
    names = sorted(terms, key=lambda name: sign * (w @ terms[name]))
    best = terms[names[0]]
    lines = []
    with np.errstate(invalid="ignore"):  # a model may give some row no density
        for name in names:
            differences = terms[name] - best
            line = {
                score: float(w @ terms[name]),
                # As in ArviZ, se divides by n - 1 and dse by n.
                "se": _error_of_sum(terms[name], w, group_codes, ddof=1),
                f"{score}_diff": float(w @ differences),
                "dse": _error_of_sum(differences, w, group_codes, ddof=0),
                "method": held_out[name].method,
                "high_k": held_out[name].high_k,
            }
            lines.append(line)
    return pd.DataFrame(lines, pd.Index(names, name="name", tupleize_cols=False))


def _error_of_sum(terms: Array, w: Array, group_codes: Array | None, ddof: int) -> float:
    """Return the standard error of Σ w × term, which is √n times the sd of n independent pieces."""
    if group_codes is None:
        n = max(w.sum(), len(w))
        mean = w @ terms / w.sum()
        sum_of_squares = w @ (terms - mean) ** 2
    else:  # only the groups' totals are independent
        n = group_codes.max() + 1
        sum_of_squares = n * np.bincount(group_codes, w * terms).var()
    return np.sqrt(sum_of_squares * n / (n - ddof))


def _stacking(logpdfs: Array, w: Array) -> Array:
    """Return the shares s that maximise Σ_i w_i log Σ_m s_m p_mi, given (models, rows) log p."""
    # Dividing a row by its greatest density changes no share. A row that has none says nothing.
    greatest = logpdfs.max(axis=0)
    is_informative = np.isfinite(greatest)
    densities = np.exp(logpdfs[:, is_informative] - greatest[is_informative])
    w = w[is_informative] / w[is_informative].sum()

    def loss_and_gradient(shares: Array) -> tuple[float, Array]:
        # Adding Σ s puts the minimum on the simplex, so that bounds alone are needed.
        mixture = shares @ densities + 1e-300
        return shares.sum() - w @ np.log(mixture), 1 - densities @ (w / mixture)

    models = len(logpdfs)
    start = np.full(models, 1 / models)
    bounds = [(1e-12, None)] * models
    shares = scipy.optimize.minimize(loss_and_gradient, start, jac=True, bounds=bounds, tol=1e-14).x
    return (shares / shares.sum()).round(9)
