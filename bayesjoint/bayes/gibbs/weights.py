"""Importance weights, held as (chains, draws) logarithms."""

import numpy as np
from scipy.special import softmax

from bayesjoint.arrays import Array

_EVEN = 1e-6  # log-weights this close together need no smoothing, and have no tail to fit
_BEARABLE, _SHORTER = 0.5, 0.7  # the efficiency that a step of tempering keeps, and its search


def smoothed(log_weights: Array) -> tuple[Array, float]:
    """Smooth the weights by PSIS (Vehtari and others, 2024), and return them with Pareto's k."""
    from arviz_stats.base import array_stats

    if np.ptp(log_weights) < _EVEN:
        return log_weights, 0.0
    flat = np.maximum(log_weights.ravel(), -1e300)
    try:
        found, k = array_stats.psislw(-flat)  # it takes log-likelihoods, and negates them
    except ValueError:  # the largest weights are all equal, as those of a stuck chain are
        return flat.reshape(log_weights.shape), np.inf
    return found.reshape(log_weights.shape), float(k) if np.isfinite(k) else np.inf


def efficiency(log_weights: Array) -> float:
    """Return Kish's effective share of the draws."""
    return float(1 / (log_weights.size * (softmax(log_weights) ** 2).sum()))


def bearable(gaps: Array, most: float) -> float:
    """Return a rise in the power of the weights, up to `most`, that leaves them fairly even."""
    finite = gaps[np.isfinite(gaps)]
    while efficiency(most * finite) < _BEARABLE:
        most *= _SHORTER
    return most


def resample(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Choose draws from each chain systematically.

    They keep their order, so repeats show as autocorrelation, and any ESS allows for the weights.
    """
    ends = softmax(log_weights, axis=1).cumsum(axis=1)
    marks = (np.arange(count) + rng.random((len(ends), 1))) / count
    return np.array([end.searchsorted(at * end[-1]) for end, at in zip(ends, marks, strict=True)])
