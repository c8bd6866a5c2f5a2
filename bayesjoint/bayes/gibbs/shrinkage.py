"""The shrinkage priors for compiled loops: variances, log-densities and proposals.

`local` and `hyper` are the parts of a `State`. Log-densities leave out their constants.
"""

import math

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs.hierarchy import HYPER_PER_BLOCK, Hierarchy
from bayesjoint.bayes.priors.coefficients import Horseshoe, Laplace, Normal, SpikeSlab
from bayesjoint.bayes.priors.variables import Law
from bayesjoint.compile.jit import jit, jit_inner

#: The share of proposals for a local scale that are draws from its prior.
_FROM_PRIOR = 0.5
#: The sd of the other proposals, which are a random walk on its logarithm.
_LOCAL_STEP = 1.5
#: Stands for no group.
_NONE = -1

_horseshoe_sd = jit_inner(Horseshoe.conditional_sd)
_laplace_sd = jit_inner(Laplace.conditional_sd)
_normal_sd = jit_inner(Normal.conditional_sd)
_spike_slab_sd = jit_inner(SpikeSlab.conditional_sd)


@jit_inner
def variance(prior: Hierarchy, group: int, value: float, hyper: Array) -> float:
    """Return a group's prior variance, when its local variable has this value."""
    # No two priors have the same local law.
    law = prior.local_law[group]
    first = HYPER_PER_BLOCK * prior.block[group]
    if law == Law.BERNOULLI:
        sd = _spike_slab_sd(value, math.exp(hyper[first]))
    elif law == Law.EXPONENTIAL:
        sd = _laplace_sd(value, math.exp(hyper[first]))
    elif law == Law.HALF_CAUCHY:
        sd = _horseshoe_sd(value, math.exp(hyper[first]), math.exp(hyper[first + 1]))
    else:
        sd = _normal_sd(value)
    return sd * sd


@jit
def variances(prior: Hierarchy, local: Array, hyper: Array) -> Array:
    """Return the prior variance of each coefficient."""
    found = np.empty(prior.edges[-1])
    for group in range(len(local)):
        shared = variance(prior, group, local[group], hyper)
        for j in range(prior.edges[group], prior.edges[group + 1]):
            found[j] = shared
    return found


@jit_inner
def _margins_are_in(prior: Hierarchy, group: int, local: Array, ignored: int) -> bool:
    """Tell whether all a group's margins are in the model, apart from the `ignored` one."""
    for pair in range(len(prior.margins)):
        interaction = prior.margins[pair, 0]
        margin = prior.margins[pair, 1]
        if interaction == group and margin != ignored and local[margin] == 0:
            return False
    return True


@jit_inner
def _inclusion_log_odds(prior: Hierarchy, group: int, local: Array, rate: float) -> float:
    """Return the prior log-odds that a group is in, given the others and the probability π."""
    if not _margins_are_in(prior, group, local, _NONE):
        return -np.inf
    log_odds = math.log(rate / (1 - rate))
    for pair in range(len(prior.margins)):
        interaction = prior.margins[pair, 0]
        margin = prior.margins[pair, 1]
        if margin == group and _margins_are_in(prior, interaction, local, group):
            if local[interaction]:
                return np.inf
            # Without this group the interaction is out for certain, and with it by chance.
            log_odds += math.log(1 - rate)
    return log_odds


@jit_inner
def _local_log_ratio(law: int, value: float, step: float) -> float:
    """Return the change in the log-density of a local scale's log, when that takes a step."""
    new = value * math.exp(step)
    # The step itself is the change in the log of the Jacobian.
    if law == Law.EXPONENTIAL:
        return step + (value - new)
    return step + math.log((1 + value**2) / (1 + new**2))


@jit_inner
def propose_local(
    prior: Hierarchy, group: int, value: float, local: Array, hyper: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """Propose another value for a group's local variable.

    Return it, with the log of the Metropolis-Hastings ratio but for the likelihood.
    """
    law = prior.local_law[group]
    if law == Law.BERNOULLI:
        rate = hyper[HYPER_PER_BLOCK * prior.block[group] + 1]  # π follows the slab's variance
        log_odds = _inclusion_log_odds(prior, group, local, rate)
        if value:
            return 0.0, -log_odds
        return 1.0, log_odds

    if rng.random() < _FROM_PRIOR:
        # By inversion. The prior and the proposal cancel in the ratio.
        uniform = 1 - rng.random()
        if law == Law.EXPONENTIAL:
            return -math.log(uniform), 0.0
        return math.tan(uniform * math.pi / 2), 0.0

    step = _LOCAL_STEP * rng.standard_normal()
    return value * math.exp(step), _local_log_ratio(law, value, step)


@jit_inner
def log_hyperprior(prior: Hierarchy, index: int, log_value: float) -> float:
    """Return the log-density of the logarithm of a hyperparameter that is a scale."""
    law = prior.hyper_law[index]
    unit = prior.hyper_unit[index]
    if law == Law.HALF_CAUCHY:
        return log_value - math.log(unit**2 + math.exp(2 * log_value))
    shape = prior.hyper_parameters[index, 0]
    if law == Law.GAMMA:
        rate = prior.hyper_parameters[index, 1] / unit
        return shape * log_value - rate * math.exp(log_value)
    scale = prior.hyper_parameters[index, 1] * unit  # of an inverse gamma
    return -shape * log_value - scale * math.exp(-log_value)


@jit_inner
def rescale(prior: Hierarchy, local: Array, hyper: Array, steps: Array) -> float:
    """Add steps to a state's `log_scales`, in place, and return the change in their log-prior."""
    change = 0.0
    for group in range(len(local)):
        step = steps[group]
        if step != 0:
            change += _local_log_ratio(prior.local_law[group], local[group], step)
            local[group] *= math.exp(step)
    for index in range(len(hyper)):
        step = steps[len(local) + index]
        if step != 0:
            change -= log_hyperprior(prior, index, hyper[index])
            hyper[index] += step
            change += log_hyperprior(prior, index, hyper[index])
    return change


@jit_inner
def draw_inclusion_rate(
    prior: Hierarchy, index: int, local: Array, rng: np.random.Generator
) -> float:
    """Draw the hyperparameter π from its beta distribution, given which terms are in."""
    block = index // HYPER_PER_BLOCK
    included = prior.hyper_parameters[index, 0]
    excluded = prior.hyper_parameters[index, 1]
    for group in range(len(local)):
        if prior.block[group] != block or prior.local_law[group] != Law.BERNOULLI:
            continue
        if local[group]:
            included += 1
        elif _margins_are_in(prior, group, local, _NONE):  # or else its absence says nothing of π
            excluded += 1
    # At exactly 0 or 1 the log-odds would be infinite.
    return min(max(rng.beta(included, excluded), 1e-300), 1 - 1e-16)
