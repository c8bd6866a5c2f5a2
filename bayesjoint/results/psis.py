"""Leave-one-out scores of a posterior, by Pareto-smoothed importance sampling (PSIS).

Without row i, draw s has the importance ratio 1/p(y_i | θ_s). The largest ratios are smoothed by a
generalised Pareto distribution, whose shape k says how reliable they are (Vehtari, Gelman and
Gabry, 2017).
"""

from typing import NamedTuple

import numpy as np
import scipy

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.transforms import Transform
from bayesjoint.errors import SamplingWarning, warn
from bayesjoint.predict.crps import crps
from bayesjoint.results.posterior import Posterior

#: Ratios whose effective sample size is above this share of the draws are as good as equal.
_EVEN = 0.8


class LeftOut(NamedTuple):
    """Each fitted row's scores, given the other rows.

    Attributes
    ----------
    crps : ndarray or None
        None unless it was asked for.
    unreliable : ndarray
        Marks the rows whose Pareto k is too high.
    """

    logpdf: Array
    crps: Array | None
    unreliable: Array


def leave_one_out(name: str, post: Posterior, crps_transform: Transform | None) -> LeftOut:
    """Score each fitted row by the others, and warn under this `name` if that is unreliable.

    The CRPS is found too if there is a `crps_transform`, which is what it is to undo.
    """
    table, w = post.spec.training()
    prepared = post._prepared()
    draws = len(prepared["location"])
    effective_sizes = [ess.values.ravel() for ess in post.mixing["ess_bulk"].values()]
    efficiency = float(np.nanmean(np.concatenate(effective_sizes))) / draws
    most_k = min(1 - 1 / np.log10(draws), 0.7)  # the threshold of Vehtari and others (2024)

    logpdf = np.empty(len(table))
    pareto_k = np.empty(len(table))
    scores = np.empty(len(table))
    for batch in post._slices(table, prepared):
        rows = table.take(batch)
        by_draw = post.predictor.predictive(prepared, rows).logpdf(post.spec.outcome(rows))
        # A weighted row leaves whole, as it does in the folds of a fit.
        log_weights, pareto_k[batch] = _smoothed(by_draw * w[batch], efficiency)
        logpdf[batch] = scipy.special.logsumexp(log_weights + by_draw, axis=0)
        if crps_transform is not None:
            scores[batch] = _weighted_crps(post, rows, log_weights, crps_transform)

    unreliable = pareto_k > most_k
    if unreliable.any():
        warn(
            f"PSIS-LOO is unreliable for {name!r}: Pareto k is above {most_k:.2f} in "
            f"{table.where(unreliable)}, so its elpd is probably too high. "
            + _advice(post, w[unreliable]),
            SamplingWarning,
        )
    return LeftOut(logpdf, None if crps_transform is None else scores, unreliable)


def _smoothed(log_likelihood: Array, efficiency: float) -> tuple[Array, Array]:
    """Return the normalised (draws, rows) log-weights, and each row's Pareto k.

    k is free of scale, so it can be high for a row that is all but certain under every draw, as one
    far beyond its censoring limit is. Such a row's ratios are even. It cannot sway the fit, and its
    k is given as -∞.
    """
    from arviz_stats.base import array_stats

    log_weights = scipy.special.log_softmax(-log_likelihood, axis=0)
    # Kish's effective sample size, 1/Σ w², as a share of the draws.
    effective_share = 1 / (len(log_weights) * np.exp(2 * log_weights).sum(axis=0))
    k = np.full(log_weights.shape[1], np.inf)
    for row, by_draw in enumerate(log_likelihood.T):
        try:
            with np.errstate(all="ignore"):
                smoothed, shape = array_stats.psislw(by_draw, r_eff=efficiency)
        except ValueError:  # the largest ratios are tied or are too few, so they stay as they are
            continue
        if np.isfinite(shape) and not np.isnan(smoothed).any():
            log_weights[:, row] = scipy.special.log_softmax(smoothed)
            k[row] = shape
    return log_weights, np.where(effective_share > _EVEN, -np.inf, k)


def _weighted_crps(post: Posterior, rows: Table, log_weights: Array, transform: Transform) -> Array:
    """Score each row under its own (draws, rows) weights, on evenly thinned draws."""
    count = int(min(post.predictor.most_draws("scores"), len(log_weights)))
    chosen = np.arange(count) * len(log_weights) // count
    log_shares = scipy.special.log_softmax(log_weights[chosen], axis=0)
    predictive = post.predictor.predictive(post._prepared(chosen=chosen), rows)
    return crps(predictive.pooled(log_shares), post.spec.observed(rows), transform)


def _advice(post: Posterior, weights: Array) -> str:
    """Say why rows with these case weights may sway this model's fit, and what to do."""
    spec = post.spec
    if spec.has_groups:
        return (
            "Those rows sway their groups' effects. Hold out whole groups, by groups=, or compare "
            "fits, which are refitted."
        )
    if (weights > 1).all():
        return "Those rows are left out with all their weight. Compare fits, which are refitted."
    advice = "Those rows sway the fit. See whether they are outliers, or alone at their covariates"
    if "nu" in spec.family.parameters:
        return f"{advice}."
    return f"{advice}; for outliers, try a family with heavier tails."
