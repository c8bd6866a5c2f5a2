"""A chain's state, which is one vector so that states can be stacked, copied and resampled.

It holds, in order: the coefficients; the variance parameters φ of any random terms, which complete
θ; each group's local variable; the hyperparameters; and the number of the chain's mode. A
hyperparameter is held as its logarithm, except for a probability of inclusion.
"""

from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs.hierarchy import HYPER_PER_BLOCK, Hierarchy
from bayesjoint.bayes.priors.variables import Law
from bayesjoint.compile.jit import jit

#: Where a state holds the number of the mode whose quadratic it follows.
MODE = -1
#: The least variance at which a slab starts.
_LEAST_SLAB_START = 0.25


class State(NamedTuple):
    """A state's whole `vector`, and views of its parts. `theta` is the coefficients alone."""

    vector: Array
    theta: Array
    local: Array
    hyper: Array


@jit
def unpack(prior: Hierarchy, vector: Array) -> State:
    """Return views of a state's parts.

    A `jit_inner` function must not call this, since it would never release the views.
    """
    first_local = prior.random.phi_edges[-1]
    first_hyper = first_local + len(prior.local_law)
    theta = vector[: prior.edges[-1]]
    return State(vector, theta, vector[first_local:first_hyper], vector[first_hyper:MODE])


def initial_state(prior: Hierarchy, theta: Array) -> Array:
    """Return a state at this θ and the first mode, with every term in that is not zero."""
    squares = np.add.reduceat(theta[: prior.edges[-1]] ** 2, prior.edges[:-1])
    sizes = np.sqrt(squares / np.diff(prior.edges))  # each group's root mean square
    hyper = _initial_hyper(prior, sizes)

    # A local scale starts at 1, plus what it takes to stretch its block's scale to the group.
    block_scales = np.exp(hyper[HYPER_PER_BLOCK * prior.block])
    local = np.where(prior.local_law == Law.BERNOULLI, sizes > 0, 1 + sizes / block_scales)
    for interaction, margin in prior.margins:
        local[margin] = max(local[margin], local[interaction])
    local = np.where(prior.local_law == Law.CONSTANT, prior.constant_sd, local)
    return np.concatenate([theta, local, hyper, [0]])


def _initial_hyper(prior: Hierarchy, sizes: Array) -> Array:
    """Return hyperparameters that suit groups of these sizes."""
    hyper = np.log(prior.hyper_unit)
    is_shrunk = prior.local_law != Law.CONSTANT
    for index, law in enumerate(prior.hyper_law):
        own_sizes = sizes[is_shrunk & (prior.block == index // HYPER_PER_BLOCK)]
        if law == Law.INVERSE_GAMMA:  # a slab's variance, which must cover the largest group
            hyper[index] = np.log(max(own_sizes.max() ** 2, _LEAST_SLAB_START))
        elif law == Law.BETA:  # a probability of inclusion, by Laplace's rule of succession
            hyper[index] = (np.count_nonzero(own_sizes) + 1) / (len(own_sizes) + 2)
    return hyper


def log_scales(prior: Hierarchy, states: Array) -> Array:
    """Return the logs of each state's local variables and then of its hyperparameters.

    Those that are not scales, or are constant, are given as 0.
    """
    first_local = prior.random.phi_edges[-1]
    first_hyper = first_local + len(prior.local_law)
    local = states[:, first_local:first_hyper]
    hyper = states[:, first_hyper:MODE]
    not_scales = [Law.CONSTANT, Law.BERNOULLI, Law.BETA]
    log_local = np.log(np.where(np.isin(prior.local_law, not_scales), 1.0, local))
    log_hyper = np.where(np.isin(prior.hyper_law, not_scales), 0.0, hyper)
    return np.hstack([log_local, log_hyper])
