"""Importance weights, held as (chains, draws) logarithms."""

import numpy as np
from scipy.special import softmax

from bayesjoint.arrays import Array

#: Log-weights within this range need no smoothing, and have no tail to fit.
_EQUAL = 1e-6
#: The efficiency that a step of tempering must keep.
_STEP_EFFICIENCY = 0.5
#: What multiplies a step of tempering that does not keep it.
_BACKTRACK = 0.7


def smoothed(log_weights: Array) -> tuple[Array, float]:
    """Smooth the weights by PSIS (Vehtari and others, 2024), and return them with Pareto's k."""
    from arviz_stats.base import array_stats

    if np.ptp(log_weights) < _EQUAL:
        return log_weights, 0.0
    finite = np.maximum(log_weights, -1e300)
    try:
        # It takes log-likelihoods, and negates them.
        smooth, pareto_k = array_stats.psislw(-finite.ravel())
    except ValueError:  # the largest weights are all equal, as those of a stuck chain are
        return finite, np.inf
    if not np.isfinite(pareto_k):
        pareto_k = np.inf
    return smooth.reshape(log_weights.shape), float(pareto_k)


def efficiency(log_weights: Array) -> float:
    """Return Kish's effective sample size, (Σw)²/Σw², as a share of the draws."""
    return float(1 / (log_weights.size * (softmax(log_weights) ** 2).sum()))


def tempering_step(gaps: Array, most: float) -> float:
    """Return a power, up to `most`, at which the weights exp(power · gap) are efficient enough."""
    finite = gaps[np.isfinite(gaps)]
    step = most
    while efficiency(step * finite) < _STEP_EFFICIENCY:
        step *= _BACKTRACK
    return step


def resample(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the (chains, count) indices of draws chosen from each chain by systematic resampling.

    They keep their order, so repeats show as autocorrelation, and any ESS allows for the weights.
    """
    cumulative = softmax(log_weights, axis=1).cumsum(axis=1)
    offsets = rng.random((len(cumulative), 1))
    grids = (np.arange(count) + offsets) / count
    # Rounding can leave a chain's total under 1, so the grid is scaled to it.
    return np.array(
        [sums.searchsorted(grid * sums[-1]) for sums, grid in zip(cumulative, grids, strict=True)]
    )
