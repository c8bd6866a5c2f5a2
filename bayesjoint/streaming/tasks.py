"""What a worker computes from one partition, in the passes of a fit and of a posterior.

Each task takes the partition and its `Draw` last, so that `functools.partial` can bind the rest.
`weights` is the name of the column of case weights, if there is one.
"""

import numpy as np
import pandas as pd

from bayesjoint import likelihood
from bayesjoint.arrays import Array, Params
from bayesjoint.data.table import Table
from bayesjoint.likelihood.base import checked_response
from bayesjoint.likelihood.strata import Strata
from bayesjoint.spec import Spec
from bayesjoint.streaming import features, moments
from bayesjoint.streaming.features import Anchor, Whitening
from bayesjoint.streaming.partitions import Draw, Totals, chunks, merged

#: The log-densities, of rows times draws, that are held at once.
_TERMS_AT_ONCE = 2**19
#: A size that is sure to be drawn, yet stays finite when it is multiplied by a case weight.
_CERTAIN = 1e200


def count_and_draw(
    spec: Spec,
    weights: str | None,
    strata: Strata,
    whitenings: dict[str, Whitening],
    frame: pd.DataFrame,
    draw: Draw,
) -> Totals:
    """Check and count a partition's rows, and draw those with unusual covariates more often.

    The totals are "rows", "weight" and the `moments.smooth_sums`.
    """
    totals: Totals = {}
    for places, table, w in chunks(spec, weights, frame):
        checked_response(spec, table)
        # Leverages average about 1, so half of the sample is even and half goes by leverage.
        draw.offer(places, w * (1 + features.leverages(spec, whitenings, table)))
        draw.stratify(places, table, strata)
        counts: Totals = {"rows": len(w), "weight": float(w.sum())}
        totals = merged(totals, counts, moments.smooth_sums(spec, table, w))
    return totals


def sum_features(
    anchor: Anchor,
    weights: str | None,
    strata: Strata,
    mean_influences: Array | None,
    frame: pd.DataFrame,
    draw: Draw,
) -> Totals:
    """Sum a partition's "features" at the anchor.

    Given `mean_influences`, also draw a new sample, in which influential rows are more likely.
    """
    totals: Totals = {}
    for places, table, w in chunks(anchor.spec, weights, frame):
        products = anchor.products(table)
        totals = merged(totals, {"features": products.totals(w)})
        if mean_influences is not None:
            # Each kind of influence is taken relative to its mean, so this averages about 1.
            influence = (1 / mean_influences) @ products.influences / len(mean_influences)
            _, (log_density,), *_ = products.plain  # which follows the constant feature
            # A row that the estimate cannot explain at all is sure to be drawn.
            is_explained = np.isfinite(influence) & np.isfinite(log_density)
            draw.offer(places, w * (1 + np.where(is_explained, influence, _CERTAIN)))
            draw.stratify(places, table, strata)
    return totals


def sum_log_likelihoods(
    spec: Spec, weights: str | None, params: Params, frame: pd.DataFrame, draw: Draw
) -> Totals:
    """Sum a partition's "loglik" under each draw of the parameters. No sample is drawn."""
    totals: Totals = {}
    for _, table, w in chunks(spec, weights, frame):
        totals = merged(totals, {"loglik": log_likelihoods(spec, params, table, w)})
    return totals


def log_likelihoods(spec: Spec, params: Params, table: Table, w: Array) -> Array:
    """Return Σ_i w_i log p(y_i | θ) over some rows, for each draw of the parameters."""
    predictor = likelihood.predictor(spec)
    prepared = predictor.prepare(params, {})
    draws = len(params["location"])
    step = _TERMS_AT_ONCE // draws
    total = np.zeros(draws)
    for first in range(0, len(w), step):
        rows = slice(first, first + step)
        batch = table.take(rows)
        total += predictor.predictive(prepared, batch).logpdf(spec.outcome(batch)) @ w[rows]
    return total
