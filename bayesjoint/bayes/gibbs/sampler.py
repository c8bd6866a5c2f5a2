"""Sample the true prior times the surrogate's quadratics. Nothing here touches the rows.

Each move is reversible, and so is any run of them in a random order. That run can therefore be
proposed to the true posterior, and accepted by the ratio of importance weights (Liu, 2001).
"""

import math
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs import conditional, groups, random_terms, shrinkage
from bayesjoint.bayes.gibbs.conditional import Quadratics, Whitened, dot
from bayesjoint.bayes.gibbs.hierarchy import HYPER_PER_BLOCK, Hierarchy
from bayesjoint.bayes.gibbs.state import MODE, State, unpack
from bayesjoint.bayes.priors.variables import Law
from bayesjoint.compile.jit import jit, jit_inner

#: The move to another mode, in a list of `Hierarchy.moves`.
JUMP = -1
#: The Metropolis proposals in each move of a hyperparameter.
_HYPER_PROPOSALS = 2
#: Those in each move of a random term's variance parameters.
_RANDOM_PROPOSALS = 3
#: The sd of a step in a hyperparameter's log is log-uniform, from this down to `_STEP_RANGE`
#: times this, so that it needs no tuning.
_LONGEST_STEP = 2
_STEP_RANGE = 0.15


class Factorised(NamedTuple):
    """The distribution of a state's active entries, given all the rest of it.

    Attributes
    ----------
    h, b : ndarray
        Its mode's quadratic, with the random terms' prior precision S added to H.
    constant : float
        That quadratic's c, plus ½ log|S|.
    variances : ndarray
        The prior variance of each coefficient.
    """

    h: Array
    b: Array
    constant: float
    variances: Array
    whitened: Whitened


@jit
def run(
    prior: Hierarchy,
    quadratics: Quadratics,
    states: Array,
    moves: Array,
    redraw: bool,
    out: Array,
    rng: np.random.Generator,
) -> None:
    """Advance each chain's state in place, and record it in the (chains, draws, ·) array `out`.

    Each draw makes all the `moves`. With `redraw`, it first draws the active entries afresh.
    """
    size = prior.edges[-1]
    covariance = np.empty((size, size))
    work = groups.workspace(prior)
    first_hyper = len(prior.local_law)
    first_term = first_hyper + len(prior.hyper_law)
    thresholds = quadratics.thresholds
    for chain in range(len(states)):
        state = unpack(prior, states[chain])
        for draw in range(out.shape[1]):
            whitened = factorise(prior, quadratics, state, thresholds).whitened
            if redraw:
                _redraw_active(state.theta, whitened, rng)
            given = conditional.from_whitened(whitened, covariance)

            # Only a group's move keeps `given` up to date.
            outdated = False
            for move in moves:
                if move == JUMP:
                    _jump(prior, quadratics, state, rng)
                    outdated = True
                elif move >= first_term:
                    _move_random_term(prior, quadratics, state, move - first_term, rng)
                    outdated = True
                elif move >= first_hyper:
                    _move_hyper(prior, quadratics, state, move - first_hyper, rng)
                    outdated = True
                else:
                    if outdated:
                        whitened = factorise(prior, quadratics, state, thresholds).whitened
                        given = conditional.from_whitened(whitened, covariance)
                        outdated = False
                    groups.move(prior, quadratics, state, move, given, work, rng)
            _copy(state.vector, out[chain, draw])


@jit_inner
def _copy(source: Array, destination: Array) -> None:
    """Copy a vector by a loop, which Numba compiles much faster than an assignment to a slice."""
    for j in range(len(source)):
        destination[j] = source[j]


@jit
def factorise(
    prior: Hierarchy, quadratics: Quadratics, state: State, thresholds: Array
) -> Factorised:
    """Factorise the distribution of the entries whose prior variances exceed their thresholds."""
    mode = int(state.vector[MODE])
    h, half_log_det = random_terms.with_precision(prior.random, state.vector, quadratics.h[mode])
    b = quadratics.b[mode]
    variances = shrinkage.variances(prior, state.local, state.hyper)
    whitened = conditional.whiten(h, b, state.theta, variances, thresholds)
    return Factorised(h, b, quadratics.c[mode] + half_log_det, variances, whitened)


@jit
def _redraw_active(theta: Array, whitened: Whitened, rng: np.random.Generator) -> None:
    """Draw the active entries from their joint distribution, and update u to match."""
    u = whitened.u
    change = np.empty(len(u))
    for i in range(len(u)):
        drawn = rng.standard_normal()
        change[i] = drawn - u[i]
        u[i] = drawn
    conditional.shift(theta, whitened.active, whitened.root, change)


@jit
def _move_hyper(
    prior: Hierarchy, quadratics: Quadratics, state: State, index: int, rng: np.random.Generator
) -> None:
    """Update a hyperparameter: a probability by a Gibbs draw, and a scale by Metropolis steps."""
    hyper = state.hyper
    if prior.hyper_law[index] == Law.BETA:
        hyper[index] = shrinkage.draw_inclusion_rate(prior, index, state.local, rng)
        return

    mode = int(state.vector[MODE])
    h = quadratics.h[mode]
    b = quadratics.b[mode]
    block = index // HYPER_PER_BLOCK
    theta = state.theta
    new_theta = theta.copy()
    new_hyper = hyper.copy()
    for _ in range(_HYPER_PROPOSALS):
        direction = rng.standard_normal()
        new_hyper[index] = hyper[index] + direction * _LONGEST_STEP * _STEP_RANGE ** rng.random()
        log_ratio = shrinkage.log_hyperprior(prior, index, new_hyper[index])
        log_ratio -= shrinkage.log_hyperprior(prior, index, hyper[index])
        log_ratio += _rescale_block(prior, h, state, block, new_hyper, new_theta)
        log_ratio += _quadratic_change(h, b, theta, new_theta)
        if math.log(rng.random()) < log_ratio:
            hyper[index] = new_hyper[index]
            _copy(new_theta, theta)


@jit_inner
def _rescale_block(
    prior: Hierarchy, h: Array, state: State, block: int, new_hyper: Array, new_theta: Array
) -> float:
    """Fill in a block's shrunk coefficients, rescaled to suit new hyperparameters.

    Each keeps its ratio to its conditional sd, (H_jj + 1/v)^(-1/2). So it follows its prior sd
    where the data say little, and stays put where they say much. Return the change in their
    log-prior, plus the log of the Jacobian.
    """
    theta = state.theta
    log_ratio = 0.0
    for group in range(len(state.local)):
        value = state.local[group]
        if prior.block[group] != block or prior.local_law[group] == Law.CONSTANT or value == 0:
            continue
        variance = shrinkage.variance(prior, group, value, state.hyper)
        new_variance = shrinkage.variance(prior, group, value, new_hyper)
        for j in range(prior.edges[group], prior.edges[group + 1]):
            # What multiplies the square of θ_j over its prior sd.
            factor = (1 + variance * h[j, j]) / (1 + new_variance * h[j, j])
            new_theta[j] = theta[j] * math.sqrt(factor * new_variance / variance)
            log_ratio += (math.log(factor) + theta[j] ** 2 / variance * (1 - factor)) / 2
    return log_ratio


@jit_inner
def _quadratic(h: Array, b: Array, theta: Array) -> float:
    """Return b'θ - θ'Hθ/2, at a cost that grows only with θ's non-zero entries."""
    total = 0.0
    for j in range(len(theta)):
        if theta[j] != 0:
            total += theta[j] * (b[j] - dot(h[j], theta, len(theta)) / 2)
    return total


@jit_inner
def _quadratic_change(h: Array, b: Array, theta: Array, new_theta: Array) -> float:
    """Return the change in b'θ - θ'Hθ/2: the step, times the gradient at its midpoint."""
    total = 0.0
    for j in range(len(theta)):
        if new_theta[j] != theta[j]:
            h_midpoint = (dot(h[j], theta, len(theta)) + dot(h[j], new_theta, len(theta))) / 2
            total += (new_theta[j] - theta[j]) * (b[j] - h_midpoint)
    return total


@jit
def _jump(prior: Hierarchy, quadratics: Quadratics, state: State, rng: np.random.Generator) -> None:
    """Propose another mode, with the prior's log-scales shifted as the modes' typical ones are."""
    count = len(quadratics.c)
    mode = int(state.vector[MODE])
    new_mode = (mode + 1 + int(rng.random() * (count - 1))) % count  # any other, uniformly
    proposal = unpack(prior, state.vector.copy())
    proposal.vector[MODE] = new_mode
    steps = quadratics.typical_log_scales[new_mode] - quadratics.typical_log_scales[mode]
    log_ratio = shrinkage.rescale(prior, proposal.local, proposal.hyper, steps)
    # Every coefficient that is in moves, so that both states have the same active entries.
    thresholds = np.zeros(len(state.theta))
    old = factorise(prior, quadratics, state, thresholds)
    new = factorise(prior, quadratics, proposal, thresholds)
    _transport(state, old, proposal, new, log_ratio, rng)


@jit
def _move_random_term(
    prior: Hierarchy, quadratics: Quadratics, state: State, term: int, rng: np.random.Generator
) -> None:
    """Update a random term's variance parameters, with its own coefficients integrated out."""
    random = prior.random
    # Only the term's own coefficients are active.
    thresholds = np.full(len(state.theta), np.inf)
    for j in random.entries[random.edges[term] : random.edges[term + 1]]:
        thresholds[j] = 0.0
    proposal = unpack(prior, np.empty(len(state.vector)))
    current = factorise(prior, quadratics, state, thresholds)
    for _ in range(_RANDOM_PROPOSALS):
        _copy(state.vector, proposal.vector)
        log_ratio = random_terms.propose(random, term, proposal.vector, rng)
        new = factorise(prior, quadratics, proposal, thresholds)
        if _transport(state, current, proposal, new, log_ratio, rng):
            current = new


@jit
def _transport(
    state: State,
    old: Factorised,
    proposal: State,
    new: Factorised,
    log_ratio: float,
    rng: np.random.Generator,
) -> bool:
    """Give a proposal the θ that has the state's whitened coordinates u, and accept or reject it.

    That is as good as integrating the active entries out. The proposal comes with the state's θ,
    and `log_ratio` is what its other variables add to the log of the Metropolis-Hastings ratio.
    Tell whether it was accepted, in which case `new` describes the state.
    """
    log_uniform = math.log(rng.random())
    active, old_root, old_u = old.whitened
    new_active, new_root, new_u = new.whitened
    if len(new_active) != len(active):  # a variance has underflowed
        return False
    conditional.shift(proposal.theta, active, new_root, old_u - new_u)
    _copy(old_u, new_u)

    log_ratio += new.constant + _quadratic(new.h, new.b, proposal.theta)
    log_ratio -= old.constant + _quadratic(old.h, old.b, state.theta)
    for i, j in enumerate(active):
        # The Jacobian, and then the coefficient's normal prior.
        log_ratio += math.log(new_root[i, i] / old_root[i, i])
        log_ratio += math.log(old.variances[j] / new.variances[j]) / 2
        log_ratio += state.theta[j] ** 2 / old.variances[j] / 2
        log_ratio -= proposal.theta[j] ** 2 / new.variances[j] / 2
    accepted = log_ratio > log_uniform
    if accepted:
        _copy(proposal.vector, state.vector)
    return accepted
