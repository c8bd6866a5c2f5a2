"""Carry walkers from the surrogate's weighted draws to the posterior, and tune them there."""

import numpy as np
from scipy.special import softmax

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs import surrogate, weights
from bayesjoint.bayes.gibbs.metropolis import Walkers

CHAINS, WALKERS = 4, 4  # each chain strings together the runs of its own walkers
_STAGE, _MOST_STAGES = 20, 12  # each walker's moves at one power, and the number of powers
_TAIL, _TOO_OFTEN = 0.05, 0.15
#: The moves before each refit of the surrogate, and whether that matches the draws' covariance.
_WINDOWS = ((40, False), (60, False), (100, True))


def strung(runs: Array) -> Array:
    """Join the runs of each chain's walkers end to end."""
    return runs.reshape(CHAINS, -1, *runs.shape[2:])


def _place(walkers: Walkers, states: Array, gaps: Array, log_weights: Array) -> None:
    chosen = np.arange(CHAINS)[:, None], weights.resample(log_weights, WALKERS, walkers.rng)
    walkers.states, walkers.gaps = np.concatenate(states[chosen]), gaps[chosen].ravel()


def covers(walkers: Walkers, states: Array, gaps: Array, log_weights: Array) -> bool:
    """Tell whether exact moves from the weighted draws stay where those draws are.

    Pareto k cannot see mass that no draw comes near. Walkers climb to it, and then their gaps are
    in the upper tail of the draws' too often.
    """
    _place(walkers, states, gaps, log_weights)
    high = np.quantile(gaps, 1 - _TAIL, weights=softmax(log_weights), method="inverted_cdf")
    return bool((walkers.run(1.0, _STAGE, tune=True)[1] > high).mean() < _TOO_OFTEN)


def temper(walkers: Walkers, states: Array, gaps: Array) -> int:
    """Raise the power of the weights from 0 to 1. Return how many steps that took.

    This is waste-free sequential Monte Carlo (Dau and Chopin, 2022). Each chain is resampled on
    its own, so that R-hat can judge the result.
    """
    left, steps = 1.0, 0
    while left > 0:
        steps += 1
        rise = weights.bearable(gaps, left) if steps < _MOST_STAGES else left
        _place(walkers, states, gaps, rise * gaps)
        left -= rise
        states, gaps = map(strung, walkers.run(1 - left, _STAGE, tune=True))
    return steps


def adapt(walkers: Walkers) -> None:
    """Refit the surrogate to the posterior's own draws, which spread further than its did."""
    for moves, wide in _WINDOWS:
        thetas = np.concatenate(walkers.run(1.0, moves, tune=True)[0])[:, : walkers.target.size]
        walkers.surrogate = surrogate.refit(walkers.target, walkers.surrogate, thetas, wide)
        walkers.gaps = walkers.gap(walkers.states)[:, 0]
    walkers.run(1.0, _STAGE, tune=True)
