"""Stand a sum of exponentiated quadratics, one for each mode, in for the likelihood."""

import contextlib
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs import sampler
from bayesjoint.bayes.gibbs.hierarchy import Hierarchy, initial_state, log_scales
from bayesjoint.bayes.gibbs.sampler import JUMP, Quadratics
from bayesjoint.bayes.gibbs.target import Target
from bayesjoint.families.numerics import log_sum

_ROUNDS, _DRAWS = 6, 48  # of refitting a quadratic, and the draws behind each
_MOST_CENTRES, _JUMPS = 6, 2  # and the most moves between them in each sweep
_RIVALS, _RAISES = 0.15, 7  # the share of draws for the lesser centres, and the most c is raised
_MEMBER = 0.25  # a prior variance, as a share of the data's, above which entries move jointly
_REACH = 5.0  # the furthest that a quadratic may put its peak from its draws, in units of θ
_ASTRAY = 10.0  # a draw whose log-weight is this many robust sds under the median's says nothing
_SAME = 1.0  # centres whose means are within this many sds in every entry are one
_REFIT_DRAWS, _FEWEST_OWN = 400, 30  # in a refit, and the least that a centre is refitted to
_WIDEST = 0.05  # the least share of its curvature that a direction keeps when it is widened
_NEGLIGIBLE = 30.0  # a centre whose log-mass is this far below the best's is dropped


class Surrogate:
    """The prior times Σ exp(quadratic), which can be sampled without the rows."""

    def __init__(
        self, prior: Hierarchy, h: Array, b: Array, c: Array, anchors: Array | None = None
    ) -> None:
        self.prior, self.size = prior, b.shape[1]
        curvature = np.maximum.reduceat(h.diagonal(0, 1, 2).max(axis=0), prior.edges[:-1])
        least = np.where(prior.kind, _MEMBER / curvature, 0).repeat(np.diff(prior.edges))
        self.quadratics = Quadratics(
            h, b, c, least, np.zeros((1, 0)) if anchors is None else anchors
        )
        self.moves = np.append(prior.moves, np.full(min(len(c) - 1, _JUMPS), JUMP))

    def heights(self, thetas: Array) -> tuple[Array, Array]:
        """Return each quadratic's values as (centres, draws), and their gradients."""
        h, b, c, *_ = self.quadratics
        gradients = b[:, None] - thetas @ h
        return c[:, None] + np.einsum("cij,ij->ci", gradients + b[:, None], thetas) / 2, gradients

    def __call__(self, thetas: Array, gradient: bool = False) -> Array:
        """Return the stand-in for each θ's log-likelihood, followed in its row by any gradient."""
        heights, gradients = self.heights(thetas)
        value = heights[0] if len(heights) == 1 else log_sum(heights)
        if not gradient:
            return value[:, None]
        return np.column_stack([value, np.einsum("ci,cij->ij", np.exp(heights - value), gradients)])

    def draw(self, states: Array, draws: int, rng: np.random.Generator) -> Array:
        """Advance each chain, in place, and return its (chains, draws) states."""
        kept = np.empty((len(states), draws, states.shape[1]))
        sampler.run(self.prior, self.quadratics, states, self.moves, True, kept, rng)
        return kept

    def propose(self, states: Array, moves: Array, rng: np.random.Generator) -> Array:
        """Return the states after some moves."""
        states = states.copy()
        sampler.run(self.prior, self.quadratics, states, moves, False, states[:, None], rng)
        return states


class Centre(NamedTuple):
    """One mode's quadratic, with draws under it and their true log-likelihoods."""

    h: Array
    b: Array
    c: float
    states: Array
    values: Array

    @property
    def mass(self) -> float:
        """About the log of its evidence under a standard normal prior, which a spike lacks."""
        return float(self.values.mean() - np.linalg.slogdet(np.eye(len(self.b)) + self.h)[1] / 2)


def expansion(target: Target, thetas: Array, gradients: Array) -> tuple[Array, Array]:
    """Return the H and b that match the mean curvature and gradient at these θ.

    Curvature that is negative or too slight is raised. That is done in units of the draws' sd,
    which spares the entries that the posterior depends on most.
    """
    h, mean, gradient = target.curvature(thetas), thetas.mean(axis=0), gradients.mean(axis=0)
    own = 1 / (np.abs(h.diagonal()) + 1)
    unit = np.sqrt(thetas.var(axis=0) + own / len(thetas) / np.where(mean == 0, len(mean), 1))
    values, vectors = np.linalg.eigh(h * unit * unit[:, None])
    least = np.abs(gradient * unit @ vectors) * np.sqrt(unit**2 @ vectors**2) / _REACH
    raised = np.maximum(np.abs(values), least + 1e-12 * values[-1]) - values
    vectors = vectors[:, raised > 0] / unit[:, None] * np.sqrt(raised[raised > 0])
    h = h + vectors @ vectors.T
    return h, gradient + h @ mean


def _widened(h: Array, thetas: Array, gradients: Array) -> tuple[Array, Array]:
    """Correct H by regressing the gradient on the posterior's draws, and return it with b.

    By Stein's identity the surrogate then has their covariance. The mean curvature gives less.
    """
    (count, size), mean = thetas.shape, thetas.mean(axis=0)
    centred = thetas - mean
    covariance = centred.T @ centred / count
    own = np.diag(1 / (covariance.diagonal() + 0.1 / h.diagonal()))
    root = np.linalg.cholesky(covariance + np.linalg.inv(h + own) * size / count)
    inverse, old = np.linalg.inv(root), root.T @ h @ root
    change = inverse @ centred.T @ (gradients + centred @ h) @ root / count
    values, vectors = np.linalg.eigh(old - (change + change.T) / 2)
    values = np.maximum(values, _WIDEST * np.abs(np.einsum("ij,ij->j", vectors, old @ vectors)))
    h = (factor := inverse.T @ vectors * np.sqrt(values)) @ factor.T
    return h, gradients.mean(axis=0) + h @ mean


def refit(target: Target, old: Surrogate, thetas: Array, wide: bool) -> Surrogate:
    """Fit each centre to the posterior's draws that lie nearest it, if there are enough."""
    h, b, c = (part.copy() for part in old.quadratics[:3])
    thetas = thetas[:: max(len(thetas) // _REFIT_DRAWS, 1)]
    found, nearest = target(thetas, True), old.heights(thetas)[0].argmax(axis=0)
    for k in np.flatnonzero(np.bincount(nearest) >= _FEWEST_OWN):
        own, there = thetas[nearest == k], found[nearest == k]
        with contextlib.suppress(np.linalg.LinAlgError):  # the old one will serve, more slowly
            fitted = partial(_widened, h[k]) if wide else partial(expansion, target)
            h[k], b[k] = fitted(own, there[:, 1:])
            c[k] = np.mean(there[:, 0] - ((b[k] - own @ h[k] / 2) * own).sum(axis=1))
    return Surrogate(old.prior, h, b, c, old.quadratics.anchors)


def lost(size: int) -> float:
    """Return how far under a mode's log-likelihood no draw near that mode can be."""
    return 100.0 + 10 * size


def _settle(target: Target, prior: Hierarchy, mode: Array, rng: np.random.Generator) -> Centre:
    """Refit a quadratic to its own draws, half-damped, from the expansion at a mode.

    If its draws go astray, the one before stands, or if there is none it is made stiffer.
    """
    states, size = initial_state(prior, mode)[None], target.size
    there = target((mode := mode[:size])[None], True)
    h, b = expansion(target, mode[None], there[:, 1:])
    last = Centre(h, b, there[0, 0] - (b - h @ mode / 2) @ mode, states.copy(), there[:, 0])
    floor = there[0, 0] - lost(size)
    for done in range(_ROUNDS + 1):
        surrogate = Surrogate(prior, h[None], b[None], np.zeros(1))
        draws = surrogate.draw(states, 2 * _DRAWS, rng)[0, 1::2]
        found = target(draws[:, :size], True)
        gaps = found[:, 0] - surrogate(draws[:, :size])[:, 0]
        high, middle = np.quantile(np.maximum(gaps, -1e300), [0.84, 0.5])
        # The curvature at a draw far astray can be too large for any damping to undo.
        sound = gaps > max(
            middle - _ASTRAY * max(high - middle, 1), gaps.max() - 3 * _ASTRAY - size
        )
        if sound.sum() < _DRAWS / 8 or found[sound, 0].max() < floor:
            if len(last.values) > 1:
                break
            stiffer = np.diag(h.diagonal() / 2)
            h, b, states = h + stiffer, b + stiffer @ mode, last.states.copy()
            continue
        last = Centre(h, b, np.median(gaps[sound]), draws[sound], found[sound, 0])
        if done < _ROUNDS:
            new_h, new_b = expansion(target, draws[sound, :size], found[sound, 1:])
            h, b = (h + new_h) / 2, (b + new_b) / 2
    return last


def _defend(surrogate: Surrogate, chains: Array, rng: np.random.Generator) -> None:
    """Raise the centres that are seldom visited, whose mass a quadratic is apt to understate.

    Visiting them too often costs little, since the weights undo it (Hesterberg, 1995).
    """
    c = surrogate.quadratics.c
    for _ in range(_RAISES * (len(c) > 1)):
        visits = surrogate.draw(chains, _DRAWS, rng)[..., -1].astype(int).ravel()
        c += np.bincount(visits, minlength=len(c)) < _RIVALS * len(visits) / (len(c) - 1)


def fit(
    target: Target, prior: Hierarchy, modes: Array, chains: int, rng: np.random.Generator
) -> tuple[Surrogate, Array]:
    """Return the surrogate for these modes, and the states of chains that have settled under it."""
    # The last two may be the fits with no terms and with no ridge, which the others cannot replace.
    modes = np.delete(modes, slice(_MOST_CENTRES - 2, -2), axis=0)
    settled = [_settle(target, prior, mode, rng) for mode in modes]
    settled.sort(key=lambda centre: -centre.values.mean())
    kept, least = list[Centre](), max(c.mass for c in settled) - _NEGLIGIBLE - target.size
    for new in settled:
        own = new.states[:, : target.size]
        apart = [
            np.abs(own.mean(axis=0) - theirs.mean(axis=0)) ** 2
            > _SAME**2 * (own.var(axis=0) + theirs.var(axis=0)) / 2
            for theirs in (old.states[:, : target.size] for old in kept)
        ]
        if all(map(np.any, apart)) and new.mass > least:
            new.states[:, -1] = len(kept)
            kept.append(new)
    h, b, c, states, _ = zip(*kept, strict=True)
    anchors = np.array([log_scales(prior, own).mean(axis=0) for own in states])
    surrogate = Surrogate(prior, np.array(h), np.array(b), np.array(c), anchors)
    starts = np.array([rng.choice(states[k % len(c)]) for k in range(chains)])
    surrogate.draw(starts, _DRAWS, rng)
    _defend(surrogate, starts, rng)
    surrogate.draw(starts, _DRAWS, rng)
    return surrogate, starts
