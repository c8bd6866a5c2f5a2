"""Sample the real prior times the surrogate's quadratics. Nothing here touches the rows.

Each move is reversible, and so is any run of them in a random order. That run can therefore be
proposed to the true posterior, and accepted by the ratio of importance weights (Liu, 2001).
"""

import math
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs import conditional as normal
from bayesjoint.bayes.gibbs import hierarchy as priors
from bayesjoint.bayes.gibbs import roots
from bayesjoint.bayes.gibbs.conditional import Conditional, dot
from bayesjoint.bayes.gibbs.hierarchy import SLAB, Hierarchy
from bayesjoint.compile.jit import jit, jit_inner

_LOCAL_TRIES, _HYPER_TRIES, _ROOT_TRIES = 4, 2, 3
#: The move to another centre, in a list of `Hierarchy.moves`.
JUMP = -1


class Quadratics(NamedTuple):
    """Each centre's log-likelihood, c + b'θ - θ'Hθ/2, and the `least` variances of members.

    Each centre's `anchors` are its usual `hierarchy.log_scales`.
    """

    h: Array
    b: Array
    c: Array
    least: Array
    anchors: Array


@jit_inner
def _height(h: Array, b: Array, theta: Array) -> float:
    total = 0.0
    for j in range(len(theta)):
        if theta[j] != 0:
            total += theta[j] * (b[j] - dot(h[j], theta, len(theta)) / 2)
    return total


@jit_inner
def _evidence(precision: Array, linear: Array, variance: float, work: Array) -> float:
    """Return log ∫ exp(linear'x - x'Px/2) N(x; 0, variance) dx.

    `work` gets the Cholesky factor L of P + I/variance, and L⁻¹ linear in the row after it.
    """
    size, total = len(linear), 0.0
    for i in range(size if variance > 0 else 0):
        row, solved = work[i], work[size]
        for m in range(i):
            row[m] = (precision[i, m] - dot(row, work[m], m)) / work[m, m]
        pivot = max(precision[i, i] - dot(row, row, i), 0.0) + 1 / variance
        row[i] = math.sqrt(pivot)
        solved[i] = (linear[i] - dot(row, solved, i)) / row[i]
        total += (solved[i] ** 2 - math.log(pivot * variance)) / 2
    return total


@jit_inner
def _move_group(
    prior: Hierarchy,
    q: Quadratics,
    state: Array,
    group: int,
    given: Conditional,
    space: Array,
    rng: np.random.Generator,
) -> None:
    """Update a group's local variable with θ integrated out, and then its coefficients.

    The members follow along their regression on it, so collinear columns trade places freely.
    """
    (theta, local, hyper), centre = priors.unpack(prior, state), int(state[-1])
    h, b = q.h[centre], q.b[centre]
    first, size = prior.edges[group], prior.edges[group + 1] - prior.edges[group]
    directions, precision, work, linear = space[0], space[1], space[2], space[3, 0][:size]
    against = space[3, 1]
    for j in range(first, first + size if local[group] else first):
        normal.leave(given, j, against)
    count = given.used[0]
    for i in range(size):
        row = h[first + i]
        linear[i] = b[first + i] - dot(row, theta, len(theta))
        linear[i] -= normal.response(given, row, against, directions[i])
        for m in range(i + 1):
            precision[i, m] = precision[m, i] = row[first + m] + dot(against, directions[m], count)
    for i in range(size):
        linear[i] += dot(precision[i], theta[first:], size)
    now = local[group]
    variance = priors.variance(prior, group, now, hyper)
    evidence = _evidence(precision, linear, variance, work)
    for _ in range(1 if prior.kind[group] == SLAB else _LOCAL_TRIES):
        new, ratio = priors.propose_local(prior, group, now, local, hyper, rng)
        other = priors.variance(prior, group, new, hyper)
        found = _evidence(precision, linear, other, work)
        if math.log(rng.random()) < found - evidence + ratio:
            now, variance, evidence = new, other, found
    # A member that stays as it was is left to the joint update, and costs no evaluation.
    if now != local[group] or 0 < variance <= q.least[first]:
        local[group] = now
        _evidence(precision, linear, variance, work)
        for i in range(size - 1, -1, -1):
            value = 0.0
            if variance > 0:
                value = (work[size, i] + rng.standard_normal()) / work[i, i]
                for m in range(i):
                    work[size, m] -= work[i, m] * value
            for m in range(count):
                theta[given.members[m]] += directions[i, m] * (value - theta[first + i])
            theta[first + i] = value
    for j in range(first, first + size if variance > q.least[first] else first):
        normal.join(given, j, h, b, theta, variance, space[3])


@jit
def _move_hyper(
    prior: Hierarchy, q: Quadratics, state: Array, which: int, rng: np.random.Generator
) -> None:
    """Update a hyperparameter. A coefficient follows it as far as the data leave it free to."""
    (theta, local, hyper), h, b = (
        priors.unpack(prior, state),
        q.h[int(state[-1])],
        q.b[int(state[-1])],
    )
    if which % 2 and prior.settings[which // 2, 0] == SLAB:
        hyper[which] = priors.draw_rate(prior, which // 2, local, rng)
        return
    trial, other = theta.copy(), hyper.copy()
    for _ in range(_HYPER_TRIES):
        other[which] = hyper[which] + rng.standard_normal() * 2 * 0.15 ** rng.random()
        ratio = priors.log_hyperprior(prior, which, other[which])
        ratio -= priors.log_hyperprior(prior, which, hyper[which])
        for group in range(len(local)):
            if prior.block[group] == which // 2 and prior.kind[group] and local[group]:
                old = priors.variance(prior, group, local[group], hyper)
                new = priors.variance(prior, group, local[group], other)
                for j in range(prior.edges[group], prior.edges[group + 1]):
                    kept = (1 + old * h[j, j]) / (1 + new * h[j, j])
                    trial[j] = theta[j] * math.sqrt(kept * new / old)
                    ratio += (math.log(kept) + theta[j] ** 2 / old * (1 - kept)) / 2
        for j in range(len(theta)):
            if trial[j] != theta[j]:
                middle = (dot(h[j], theta, len(theta)) + dot(h[j], trial, len(theta))) / 2
                ratio += (trial[j] - theta[j]) * (b[j] - middle)
        if math.log(rng.random()) < ratio:
            hyper[which] = other[which]
            for j in range(len(theta)):
                theta[j] = trial[j]


@jit
def _carry(
    prior: Hierarchy, q: Quadratics, state: Array, other: Array, least: Array, threshold: float
) -> None:
    """Propose the `other` state, with θ at the same place within its normal distribution.

    It is accepted if the log-ratio of the densities of θ passes the `threshold`.
    """
    now, new = int(state[-1]), int(other[-1])
    (theta, local, hyper), (trial, new_local, new_hyper) = (
        priors.unpack(prior, state),
        priors.unpack(prior, other),
    )
    before, after = (
        priors.variances(prior, local, hyper),
        priors.variances(prior, new_local, new_hyper),
    )
    old_h, old_log_det = roots.with_precision(prior.random, state, q.h[now])
    h, log_det = roots.with_precision(prior.random, other, q.h[new])
    members, old_root, old_u = normal.frame(old_h, q.b[now], theta, before, least)
    moved, root, u = normal.frame(h, q.b[new], theta, after, least)
    if len(moved) != len(members):  # a variance has underflowed
        return
    normal.shift(trial, members, root, old_u - u)
    ratio = q.c[new] + _height(h, q.b[new], trial) + log_det
    ratio -= q.c[now] + _height(old_h, q.b[now], theta) + old_log_det
    for i, j in enumerate(members):
        ratio += math.log(root[i, i] / old_root[i, i]) + math.log(before[j] / after[j]) / 2
        ratio += (theta[j] ** 2 / before[j] - trial[j] ** 2 / after[j]) / 2
    if ratio > threshold:
        for j in range(len(state)):
            state[j] = other[j]


@jit
def _jump(prior: Hierarchy, q: Quadratics, state: Array, rng: np.random.Generator) -> None:
    """Move to another centre, and the prior's scales by the difference between the usual ones."""
    now, count, other = int(state[-1]), len(q.c), state.copy()
    other[-1] = new = (now + 1 + int(rng.random() * (count - 1))) % count
    _, local, hyper = priors.unpack(prior, other)
    ratio = priors.rescale(prior, local, hyper, q.anchors[new] - q.anchors[now])
    every = 0 * q.least  # so that both frames have the same members
    _carry(prior, q, state, other, every, math.log(rng.random()) - ratio)


@jit
def _move_roots(
    prior: Hierarchy, q: Quadratics, state: Array, term: int, rng: np.random.Generator
) -> None:
    """Update a random term's roots, with its own coefficients integrated out."""
    random, own = prior.random, 0 * q.least + np.inf
    for j in random.entries[random.edges[term] : random.edges[term + 1]]:
        own[j] = 0.0
    for _ in range(_ROOT_TRIES):
        other = state.copy()
        ratio = roots.propose(random, term, other, rng)
        _carry(prior, q, state, other, own, math.log(rng.random()) - ratio)


@jit
def frame(prior: Hierarchy, q: Quadratics, state: Array) -> tuple[Array, Array, Array]:
    """Return a state's `conditional.frame`."""
    (theta, local, hyper), centre = priors.unpack(prior, state), int(state[-1])
    variances = priors.variances(prior, local, hyper)
    h = roots.with_precision(prior.random, state, q.h[centre])[0]
    return normal.frame(h, q.b[centre], theta, variances, q.least)


@jit
def run(
    prior: Hierarchy,
    q: Quadratics,
    states: Array,
    moves: Array,
    redraw: bool,
    kept: Array,
    rng: np.random.Generator,
) -> None:
    """Make these moves in each chain, and record them, once for each draw that `kept` holds.

    With `redraw`, a run of moves begins with a new draw of the members.
    """
    size, widest = prior.edges[-1], 1
    for group in range(len(prior.kind)):
        widest = max(widest, prior.edges[group + 1] - prior.edges[group])
    covariance, space = np.empty((size, size)), np.empty((4, widest + 1, size))
    for chain, state in enumerate(states):
        for draw in range(kept.shape[1]):
            members, root, u = frame(prior, q, state)
            if redraw:
                change = np.empty(len(u))
                for i in range(len(u)):
                    new = rng.standard_normal()
                    change[i], u[i] = new - u[i], new
                normal.shift(state, members, root, change)
            given, stale = normal.conditional(members, root, u, covariance), False
            for move in moves:
                if move == JUMP:
                    _jump(prior, q, state, rng)
                elif move >= len(prior.kind) + 2 * len(prior.settings):
                    _move_roots(
                        prior, q, state, move - len(prior.kind) - 2 * len(prior.settings), rng
                    )
                elif move >= len(prior.kind):
                    _move_hyper(prior, q, state, move - len(prior.kind), rng)
                else:
                    if stale:
                        members, root, u = frame(prior, q, state)
                        given = normal.conditional(members, root, u, covariance)
                    _move_group(prior, q, state, move, given, space, rng)
                stale = not 0 <= move < len(prior.kind)
            for j in range(len(state)):
                kept[chain, draw, j] = state[j]
