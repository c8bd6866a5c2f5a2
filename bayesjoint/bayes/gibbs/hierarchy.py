"""The built-in priors as scale mixtures of normals, in a form that compiled loops can read.

Each group of coefficients is N(0, v), and v is a function of the group's own `local` variable and
of two hyperparameters that a block of θ shares.

=============  ======================  =================  ===========================
Kind           Local variable          Hyperparameters    v
=============  ======================  =================  ===========================
fixed          v itself
spike and slab γ, Bernoulli            log slab, π        γ · slab
Laplace        e, exponential          log width          2 e · width²
horseshoe      λ, half-Cauchy          log τ, log c²      1/(1/(τλ)² + 1/c²)
=============  ======================  =================  ===========================

A chain's state is one vector: θ with any `roots`, the local variables, the hyperparameters, and its
centre.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs import roots
from bayesjoint.bayes.gibbs.roots import RandomTerms
from bayesjoint.bayes.priors.blocks import ByPart
from bayesjoint.bayes.priors.coefficients import Horseshoe, Laplace, Normal, Prior, SpikeSlab
from bayesjoint.compile.jit import jit, jit_inner
from bayesjoint.likelihood.layout import Layout

FIXED, SLAB, LAPLACE, HORSESHOE = range(4)
BUILT_IN = (Horseshoe, Laplace, Normal, SpikeSlab)
_FLAT = 1e4  # the variance of a scalar, whose own prior counts as part of the likelihood
_NONE = 1e12  # and that of a random coefficient, whose prior is added to H
_SLAB_START, _LOCAL_STEP = 0.25, 1.5


class Hierarchy(NamedTuple):
    """A whole model's prior.

    Attributes
    ----------
    edges : ndarray
        Where each group begins in θ, and then the length of θ.
    kind, block, fixed : ndarray
        Each group's kind, its block, and its variance if that is fixed.
    settings : ndarray
        For each block, the kind of its shrunk groups and then the numbers of its hyperprior.
    margins : ndarray
        Pairs of groups, as rows, in which the first may be in only if the second is.
    moves : ndarray
        What there is to update: a group by its number, then the hyperparameters, then the
        random terms.
    """

    edges: Array
    kind: Array
    block: Array
    fixed: Array
    settings: Array
    margins: Array
    moves: Array
    random: RandomTerms


def _settings(prior: Prior | None, terms: int, n: float) -> tuple[list[float], int]:
    """Return a block's row of `Hierarchy.settings`, and how many hyperparameters vary."""
    match prior:
        case SpikeSlab():
            return [SLAB, prior.slab_shape, prior.slab_scale, prior.included, prior.excluded], 2
        case Laplace():
            return [LAPLACE, *prior.width_prior, 1 / (prior.rate or 1), 0], prior.rate is None
        case Horseshoe():
            shape = prior.slab_df / 2
            return [HORSESHOE, shape, shape * prior.slab_scale**2, prior.odds(terms) / n**0.5, 0], 2
    return [FIXED, 0, 0, 0, 0], 0


def arrange(layout: Layout, prior: ByPart, n: float) -> Hierarchy:
    """Group θ, and give each group its prior."""
    groups: list[tuple[int, int, int, float]] = []
    settings, margins, hypers = [], [np.zeros((0, 2), int)], list[int]()
    for k, (block, at) in enumerate(zip(layout.blocks, layout.slices, strict=True)):
        shrunk = block.penalised(prior.keep)
        term, pairs = block.numbered(shrunk)
        own = prior.priors[block.name] if shrunk.any() else None
        row, varying = _settings(own, len(set(term)), n)
        settings.append(row)
        hypers += range(2 * k, 2 * k + varying)
        first = ~shrunk | (np.diff(block.term_of, prepend=-2) != 0) | (row[0] in (FIXED, LAPLACE))
        if row[0] == SLAB:
            margins.append(len(groups) + np.flatnonzero(shrunk[first])[pairs])
        free = _FLAT if block.parameter.scalar else (block.parameter.prior_sd or _NONE**0.5) ** 2
        variance = own.sd**2 if isinstance(own, Normal) else free
        groups += [
            (at.start + j, int(row[0]), k, variance)
            if shrunk[j]
            else (at.start + j, FIXED, k, free)
            for j in np.flatnonzero(first[: layout.coefficients - at.start])
        ]
    starts, kind, owner, fixed = map(np.array, zip(*groups, strict=True))
    random = roots.arrange(layout, prior.optional)
    hypers += (
        (2 * len(settings) + np.arange(len(random.kind))).repeat(np.diff(random.roots)).tolist()
    )
    moves = np.append(np.flatnonzero(kind != FIXED), len(kind) + np.array(hypers, int))
    edges, table = np.append(starts, layout.coefficients), np.array(settings, float)
    return Hierarchy(
        edges, kind, owner, fixed.astype(float), table, np.vstack(margins), moves, random
    )


def initial_state(prior: Hierarchy, theta: Array) -> Array:
    """Return a state at about this θ, with every term in that is not zero there."""
    size = np.sqrt(
        np.add.reduceat(theta[: prior.edges[-1]] ** 2, prior.edges[:-1]) / np.diff(prior.edges)
    )
    kinds, unit = prior.settings[:, 0], prior.settings[:, 3]
    hyper = np.zeros((len(kinds), 2))
    hyper[:, 0] = np.log(np.where(kinds <= SLAB, _SLAB_START, unit))
    for k in np.flatnonzero((kinds == SLAB) | (kinds == HORSESHOE)):
        largest = size[(prior.block == k) & (prior.kind != FIXED)].max()
        hyper[k, int(kinds[k] == HORSESHOE)] = np.log(max(largest**2, _SLAB_START))
    for k in np.flatnonzero(kinds == SLAB):
        own = size[(prior.block == k) & (prior.kind == SLAB)]
        hyper[k, 1] = (np.count_nonzero(own) + 1) / (len(own) + 2)
    local = np.where(prior.kind == SLAB, size > 0, 1 + size / np.exp(hyper[prior.block, 0]))
    for outer, inner in prior.margins:
        local[inner] = max(local[inner], local[outer])
    return np.concatenate([theta, np.where(prior.kind == FIXED, prior.fixed, local), *hyper, [0]])


def log_scales(prior: Hierarchy, states: Array) -> Array:
    """Return the logs of the local variables and hyperparameters that are scales, and else 0."""
    size, groups = prior.random.roots[-1], len(prior.kind)
    local, hyper = states[:, size : size + groups], states[:, size + groups : -1]
    varies = np.isin(groups + np.arange(hyper.shape[1]), prior.moves)
    varies[1::2] &= prior.settings[:, 0] != SLAB
    return np.hstack([np.log(np.where(prior.kind > SLAB, local, 1.0)), hyper * varies])


@jit
def unpack(prior: Hierarchy, state: Array) -> tuple[Array, Array, Array]:
    """Return views of a state's coefficients, its local variables and its hyperparameters."""
    size, groups = prior.random.roots[-1], len(prior.kind)
    return state[: prior.edges[-1]], state[size : size + groups], state[size + groups : -1]


@jit_inner
def variance(prior: Hierarchy, group: int, local: float, hyper: Array) -> float:
    """Return a group's v."""
    kind, at = prior.kind[group], 2 * prior.block[group]
    if kind == SLAB:
        return local * math.exp(hyper[at])
    if kind == LAPLACE:
        return 2 * local * math.exp(2 * hyper[at])
    if kind == HORSESHOE:
        return 1 / (math.exp(-2 * hyper[at]) / local**2 + math.exp(-hyper[at + 1]))
    return local


@jit
def variances(prior: Hierarchy, local: Array, hyper: Array) -> Array:
    """Return the v of each entry of θ."""
    found = np.empty(prior.edges[-1])
    for group in range(len(local)):
        value = variance(prior, group, local[group], hyper)
        for j in range(prior.edges[group], prior.edges[group + 1]):
            found[j] = value
    return found


@jit_inner
def _eligible(prior: Hierarchy, group: int, local: Array, but: int) -> bool:
    """Tell whether all a group's margins are in, `but` for one."""
    for pair in range(len(prior.margins)):
        inner = prior.margins[pair, 1]
        if prior.margins[pair, 0] == group and inner != but and local[inner] == 0:
            return False
    return True


@jit_inner
def _inclusion_log_odds(prior: Hierarchy, group: int, local: Array, rate: float) -> float:
    """Return the prior's log-odds that a group is in, given the others."""
    if not _eligible(prior, group, local, -1):
        return -np.inf
    found = math.log(rate / (1 - rate))
    for pair in range(len(prior.margins)):
        outer = prior.margins[pair, 0]
        if prior.margins[pair, 1] == group and _eligible(prior, outer, local, group):
            found += np.inf if local[outer] else math.log(1 - rate)
    return found


@jit_inner
def _local_log_ratio(kind: int, now: float, step: float) -> float:
    """Return the change in the log-prior of a local variable's log, when that takes a step."""
    new = now * math.exp(step)
    return step + (now - new if kind == LAPLACE else math.log((1 + now**2) / (1 + new**2)))


@jit_inner
def propose_local(
    prior: Hierarchy, group: int, now: float, local: Array, hyper: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """Propose a group's local variable. Return it with the prior's and proposal's log-ratio."""
    kind = prior.kind[group]
    if kind == SLAB:
        odds = _inclusion_log_odds(prior, group, local, hyper[2 * prior.block[group] + 1])
        return 1 - now, -odds if now else odds
    if rng.random() < 0.5:  # a draw from the prior
        u = 1 - rng.random()
        return -math.log(u) if kind == LAPLACE else math.tan(u * math.pi / 2), 0.0
    step = _LOCAL_STEP * rng.standard_normal()
    return now * math.exp(step), _local_log_ratio(kind, now, step)


@jit_inner
def log_hyperprior(prior: Hierarchy, which: int, value: float) -> float:
    """Return the log-density of a hyperparameter that is held as its logarithm."""
    kind, shape, scale, unit = prior.settings[which // 2, :4]
    if kind == LAPLACE:
        return shape * value - scale * math.exp(value)
    if kind == HORSESHOE and which % 2 == 0:
        return value - math.log(unit**2 + math.exp(2 * value))
    return -shape * value - scale * math.exp(-value)


@jit_inner
def rescale(prior: Hierarchy, local: Array, hyper: Array, steps: Array) -> float:
    """Add steps to the `log_scales`, and return the change in their log-prior."""
    found = 0.0
    for group in range(len(local)):
        if steps[group] != 0:
            found += _local_log_ratio(prior.kind[group], local[group], steps[group])
            local[group] *= math.exp(steps[group])
    for which in range(len(hyper)):
        step = steps[len(local) + which]
        if step != 0:
            found -= log_hyperprior(prior, which, hyper[which])
            hyper[which] += step
            found += log_hyperprior(prior, which, hyper[which])
    return found


@jit_inner
def draw_rate(prior: Hierarchy, block: int, local: Array, rng: np.random.Generator) -> float:
    """Draw a block's π, given which of its terms are in."""
    included, excluded = prior.settings[block, 3], prior.settings[block, 4]
    for group in range(len(local)):
        if prior.block[group] == block and prior.kind[group] == SLAB:
            included += local[group]
            excluded += local[group] == 0 and _eligible(prior, group, local, -1)
    return min(max(rng.beta(included, excluded), 1e-300), 1 - 1e-16)
