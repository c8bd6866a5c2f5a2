"""The bootstrap of a whole fit, its tuning and selection included."""

from dataclasses import replace

import numpy as np

from bayesjoint import optimize, parallel
from bayesjoint.arrays import Array, Params
from bayesjoint.inference.covariance import Covariance, Optimum, flatten, unflatten
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import recipe

_LEAST_WEIGHT = 1e-8  # so that no row drops out
_TOLERATED = 0.05  # the share of replicates that may fail without a warning


def bootstrap(
    optimum: Optimum,
    options: Options,
    params: Params,
    clusters: Array | None,
    generators: list[np.random.Generator],
    n_jobs: int,
) -> tuple[Covariance, list[str]]:
    """Fit again under random weights, once for each generator (Rubin, 1981).

    Each row or cluster gets an exponential weight. Unlike resampling, that never loses a rare
    level, and makes no ties.
    """
    objective, theta = optimum.objective, optimum.theta
    spec, w = objective.spec, objective.w
    if clusters is not None and len(clusters) > 1:
        raise ValueError(
            f"The bootstrap takes one column of clusters, not {len(clusters)}. For multi-way "
            "clusters, use kind='cluster'."
        )

    def replicate(rng: np.random.Generator) -> Array | None:
        if clusters is None:
            weights = rng.gamma(w)  # a row of weight 2 draws for two
        else:
            weights = w * rng.exponential(size=clusters.max() + 1)[clusters[0]]
        weights = np.maximum(weights * w.sum() / weights.sum(), _LEAST_WEIGHT * w)
        try:
            again = type(objective)(spec, objective.table, weights, options.coordinates)
            found = optimize.estimate(again, replace(options, n_jobs=1))
        except ValueError:
            return None
        if found.failed:
            return None
        matched = recipe(spec).relabel(found.objective, found.theta[None], theta)
        own = found.objective.params(matched)
        return flatten({name: own[name] for name in params})

    found = [
        r for r in parallel.run(replicate, generators, n_jobs, "Bootstrapping") if r is not None
    ]
    failed = len(generators) - len(found)
    note = f"The fit failed in {failed} of {len(generators)} bootstrap replicates."
    if len(found) < 2:
        raise ValueError(note)
    note += " The errors leave those out, and so may be too small."
    deviations = unflatten(np.vstack(found) - flatten(params), params)
    return Covariance.of("bootstrap", deviations), [note] * (failed > _TOLERATED * len(generators))
