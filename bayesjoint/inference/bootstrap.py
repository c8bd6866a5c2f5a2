"""The bootstrap of a whole fit, its tuning and selection included."""

from dataclasses import replace

import numpy as np

from bayesjoint import optimize, parallel
from bayesjoint.arrays import Array, Params
from bayesjoint.diagnostics.notes import ErrorNote
from bayesjoint.inference.covariance import Covariance, Optimum, flatten, unflatten
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import recipe

#: The least share of its own weight that a row keeps, so that none drops out.
_LEAST_WEIGHT = 1e-8
#: The share of replicates that may fail without a warning.
_TOLERATED_FAILURES = 0.05


def bootstrap(
    optimum: Optimum,
    options: Options,
    params: Params,
    clusters: Array | None,
    generators: list[np.random.Generator],
    n_jobs: int,
) -> tuple[Covariance, list[ErrorNote]]:
    """Fit again under random weights, once for each generator (Rubin, 1981).

    Each row or cluster gets an exponential weight. Unlike resampling, that never loses a rare
    level, and makes no ties.
    """
    objective = optimum.objective
    if clusters is not None and len(clusters) > 1:
        raise ValueError(
            f"The bootstrap takes one column of clusters, not {len(clusters)}. For multi-way "
            "clusters, use kind='cluster'."
        )

    def replicate(rng: np.random.Generator) -> Array | None:
        """Return the flattened parameters of one refit, or None if it fails."""
        weights = _random_weights(objective.w, clusters, rng)
        try:
            reweighted = type(objective)(
                objective.spec, objective.table, weights, options.coordinates
            )
            estimate = optimize.estimate(reweighted, replace(options, n_jobs=1))
        except ValueError:
            return None
        if estimate.failed:
            return None
        # A mixture's components may come out in another order.
        theta = recipe(objective.spec).relabel(
            estimate.objective, estimate.theta[None], optimum.theta
        )
        refitted = estimate.objective.params(theta)
        return flatten({name: refitted[name] for name in params})

    attempts = parallel.run(replicate, generators, n_jobs, "Bootstrapping")
    replicates = [attempt for attempt in attempts if attempt is not None]
    failures = len(attempts) - len(replicates)
    failure_count = f"The fit failed in {failures} of {len(attempts)} bootstrap replicates."
    if len(replicates) < 2:
        raise ValueError(failure_count)

    notes = []
    if failures > _TOLERATED_FAILURES * len(attempts):
        cause = f"{failure_count} The errors leave those out, and so may be too small."
        notes.append(ErrorNote("bootstrap_failures", cause))
    deviations = unflatten(np.vstack(replicates) - flatten(params), params)
    return Covariance.of("bootstrap", deviations), notes


def _random_weights(w: Array, clusters: Array | None, rng: np.random.Generator) -> Array:
    """Draw the rows' weights for one replicate, with the same total as the case weights w."""
    if clusters is None:
        weights = rng.gamma(w)  # a row of weight 2 gets the sum of two exponentials
    else:
        (codes,) = clusters
        weights = w * rng.exponential(size=codes.max() + 1)[codes]
    return np.maximum(weights * w.sum() / weights.sum(), _LEAST_WEIGHT * w)
