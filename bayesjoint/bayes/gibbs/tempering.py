"""Carry walkers from the surrogate's weighted draws to the posterior, and tune them there."""

import numpy as np
from scipy.special import softmax

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs import fitting, weights
from bayesjoint.bayes.gibbs.metropolis import Trace, Walkers

#: The chains of the result.
CHAINS = 4
#: Each chain is the runs of this many walkers, joined end to end.
WALKERS_PER_CHAIN = 4
#: Each walker's transitions at one power of the weights.
_STAGE_LENGTH = 20
#: The most powers. The last is always 1.
_MOST_STAGES = 12
#: The upper tail of the weighted draws' gaps that `covers` watches, as a probability.
_TAIL = 0.05
#: The share of their time that walkers may spend in that tail.
_MOST_IN_TAIL = 0.15
#: The transitions before each refit of the surrogate to the posterior's mean curvature.
_CURVATURE_WINDOWS = (40, 60)
#: Those before the last refit, which is to its covariance.
_COVARIANCE_WINDOW = 100


def by_chain(runs: Array) -> Array:
    """Join the runs of each chain's walkers end to end. Runs of whole chains stay as they are."""
    return runs.reshape(CHAINS, -1, *runs.shape[2:])


def _place(walkers: Walkers, trace: Trace, log_weights: Array) -> None:
    """Put each chain's walkers at draws that are resampled from that chain."""
    chain = np.arange(CHAINS)[:, None]
    draw = weights.resample(log_weights, WALKERS_PER_CHAIN, walkers.rng)
    walkers.states = np.concatenate(trace.states[chain, draw])
    walkers.gaps = trace.gaps[chain, draw].ravel()


def covers(walkers: Walkers, trace: Trace, log_weights: Array) -> bool:
    """Tell whether exact moves from the weighted draws stay where those draws are.

    Pareto k cannot see mass that no draw comes near. Walkers climb to it, and then their gaps are
    in the upper tail of the draws' too often.
    """
    _place(walkers, trace, log_weights)
    tail = np.quantile(trace.gaps, 1 - _TAIL, weights=softmax(log_weights), method="inverted_cdf")
    in_tail = walkers.run(1.0, _STAGE_LENGTH, tune=True).gaps > tail
    return bool(in_tail.mean() < _MOST_IN_TAIL)


def temper(walkers: Walkers, trace: Trace) -> int:
    """Raise the power of the weights from 0, at the surrogate's draws, to 1. Count the stages.

    This is waste-free sequential Monte Carlo (Dau and Chopin, 2022). Each chain is resampled on
    its own, so that R-hat can judge the result.
    """
    remaining = 1.0
    stages = 0
    while remaining > 0:
        stages += 1
        step = weights.tempering_step(trace.gaps, remaining) if stages < _MOST_STAGES else remaining
        _place(walkers, trace, step * trace.gaps)
        remaining -= step
        runs = walkers.run(1 - remaining, _STAGE_LENGTH, tune=True)
        trace = Trace(by_chain(runs.states), by_chain(runs.gaps))
    return stages


def adapt(walkers: Walkers) -> None:
    """Refit the surrogate to the posterior's own draws, which spread further than its did."""
    for length in _CURVATURE_WINDOWS:
        _run_and_refit(walkers, length, match_covariance=False)
    _run_and_refit(walkers, _COVARIANCE_WINDOW, match_covariance=True)
    walkers.run(1.0, _STAGE_LENGTH, tune=True)


def _run_and_refit(walkers: Walkers, length: int, match_covariance: bool) -> None:
    states = np.concatenate(walkers.run(1.0, length, tune=True).states)
    thetas = states[:, : walkers.target.size]
    walkers.surrogate = fitting.refit(walkers.target, walkers.surrogate, thetas, match_covariance)
    walkers.gaps = walkers.gaps_at(walkers.states)
