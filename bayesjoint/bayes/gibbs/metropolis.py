"""Metropolis moves against the true likelihood, guided by the surrogate.

They leave surrogate · exp(power · gap) invariant, where the gap is the true log-likelihood less
the surrogate's. At power 1 that is the posterior. All walkers move in step, so that one pass over
the rows serves them all.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs import sampler
from bayesjoint.bayes.gibbs.conditional import Quadratics
from bayesjoint.bayes.gibbs.hierarchy import Hierarchy
from bayesjoint.bayes.gibbs.state import MODE, unpack
from bayesjoint.bayes.gibbs.surrogate import Surrogate
from bayesjoint.bayes.gibbs.target import Target
from bayesjoint.compile.jit import jit

#: The rate of acceptance that tuning aims at for Hamiltonian trajectories.
_HAMILTONIAN_ACCEPTANCE = 0.75
#: That for batches of Gibbs moves.
_BATCH_ACCEPTANCE = 0.5
#: The change in the log of a tuned setting, per unit of error in its rate of acceptance.
_TUNING_RATE = 0.5
#: A rotation this far gives an independent draw, if the surrogate is right.
_QUARTER_TURN = math.pi / 2
#: The most steps in a trajectory, which bounds its cost.
_MOST_STEPS = 24
#: The most batches in a sweep, for the same reason.
_MOST_BATCHES = 16


class Trace(NamedTuple):
    """The states of several chains or walkers, and their gaps. Both begin (chains, draws)."""

    states: Array
    gaps: Array


class Walkers:
    """A population of Markov chains on the true posterior, or on a tempered one.

    Attributes
    ----------
    states, gaps : ndarray
        Each walker's current state, and its gap. There are none until `tempering` places them.
    step : float
        The angle of one step of Hamiltonian motion.
    batches : float
        How many proposals a sweep over the prior's variables is cut into.
    """

    def __init__(self, target: Target, surrogate: Surrogate, rng: np.random.Generator) -> None:
        self.target = target
        self.surrogate = surrogate
        self.rng = rng
        self.states = np.empty((0, 0))
        self.gaps = np.empty(0)
        self.step = _QUARTER_TURN / 2
        self.batches = 2.0
        self._companions: Array | None = None

    def gaps_at(self, states: Array) -> Array:
        """Return the gaps of any states."""
        thetas = states[:, : self.target.size]
        return self.target(thetas).values - self.surrogate(thetas).values

    def _gap_gradients(self, thetas: Array) -> Array:
        true = self.target(thetas, gradient=True)
        return true.gradients - self.surrogate(thetas, gradient=True).gradients

    def draw_surrogate(self, chains: Array, draws: int) -> Trace:
        """Advance other chains, in place, under the surrogate alone."""
        states = self.surrogate.draw(chains, draws, self.rng)
        gaps = self.gaps_at(np.concatenate(states))
        return Trace(states, gaps.reshape(len(chains), draws))

    def run(self, power: float, draws: int, tune: bool) -> Trace:
        """Advance the walkers at this power of the weights, and perhaps tune their moves."""
        states = []
        gaps = []
        for _ in range(draws):
            if self.surrogate.mode_count > 1:
                self._draw_modes()
                self._swap_with_companions(power)
            batch_acceptance = self._sweep(power)
            hamiltonian_acceptance = self._hamiltonian_move(power)
            if tune:
                self._tune(batch_acceptance, hamiltonian_acceptance)
            states.append(self.states.copy())
            gaps.append(self.gaps.copy())
        return Trace(np.stack(states, axis=1), np.stack(gaps, axis=1))

    def _tune(self, batch_acceptance: float, hamiltonian_acceptance: float) -> None:
        """Take smaller batches or steps if too few were accepted, and larger ones if too many."""
        self.batches *= math.exp(_TUNING_RATE * (_BATCH_ACCEPTANCE - batch_acceptance))
        self.batches = min(max(self.batches, 1), _MOST_BATCHES)
        self.step *= math.exp(_TUNING_RATE * (hamiltonian_acceptance - _HAMILTONIAN_ACCEPTANCE))
        self.step = min(self.step, _QUARTER_TURN)

    def _accept(self, proposals: Array, gaps: Array, log_ratios: Array) -> Array:
        """Apply the Metropolis rule to each walker's proposal, and mark those that it accepts."""
        log_uniforms = -self.rng.exponential(size=len(proposals))
        accepted = log_ratios > log_uniforms
        self.states[accepted] = proposals[accepted]
        self.gaps[accepted] = gaps[accepted]
        return accepted

    def _draw_modes(self) -> None:
        """Draw each walker's mode given its θ, by the Gumbel-max trick."""
        log_odds = self.surrogate.by_mode(self.states[:, : self.target.size]).values
        self.states[:, MODE] = (log_odds + self.rng.gumbel(size=log_odds.shape)).argmax(axis=0)

    def _swap_with_companions(self, power: float) -> None:
        """Trade places with chains that follow the surrogate alone, and so change modes sooner.

        This is parallel tempering on two levels (Geyer, 1991).
        """
        companions = self.states.copy() if self._companions is None else self._companions
        gaps = self.draw_surrogate(companions, 1).gaps.ravel()
        before = self.states.copy()
        swapped = self._accept(companions, gaps, power * (gaps - self.gaps))
        self._companions = np.where(swapped[:, None], before, companions)

    def _sweep(self, power: float) -> float:
        """Propose the surrogate's own moves, in batches, and return the rate of acceptance."""
        size = self.target.size
        moves = self.rng.permutation(self.surrogate.moves)
        batch_count = max(min(round(self.batches), len(moves)), 1)
        accepted = []
        for batch in np.array_split(moves, batch_count):
            proposals = self.surrogate.propose(self.states, batch, self.rng)
            # The gap depends on θ alone, which many batches leave as it was.
            gaps = self.gaps.copy()
            moved = (proposals[:, :size] != self.states[:, :size]).any(axis=1)
            if moved.any():
                gaps[moved] = self.gaps_at(proposals[moved])
            accepted.append(self._accept(proposals, gaps, power * (gaps - self.gaps)))
        return float(np.mean(accepted))

    def _hamiltonian_move(self, power: float) -> float:
        """Move the active entries by split Hamiltonian Monte Carlo (Shahbaba and others, 2014).

        In whitened coordinates the surrogate's part of the motion is a rotation, and exact. Only
        the gap needs steps. Return the rate of acceptance.
        """
        size = self.target.size
        thetas = self.states[:, :size]
        basis, start = _whiten_all(self.surrogate.prior, self.surrogate.quadratics, self.states)

        def thetas_at(position: Array) -> Array:
            return thetas + ((position - start)[:, None] @ basis)[:, 0]

        steps = min(math.ceil(_QUARTER_TURN / self.step), _MOST_STEPS)
        jitter = self.rng.uniform(0.5, 1.5, (len(thetas), 1))
        angle = min(self.step, _QUARTER_TURN / steps) * jitter
        position = start
        momentum = self.rng.normal(size=start.shape)
        old_energy = _energy(position, momentum, power * self.gaps)

        # The gap's force acts at the middle of each step, so neither end needs a gradient.
        position, momentum = _rotate(position, momentum, angle / 2)
        for step in range(1, steps + 1):
            gradients = self._gap_gradients(thetas_at(position))
            momentum += power * angle * (basis @ gradients[..., None])[..., 0]
            position, momentum = _rotate(position, momentum, angle if step < steps else angle / 2)

        proposals = self.states.copy()
        proposals[:, :size] = thetas_at(position)
        gaps = self.gaps_at(proposals)
        new_energy = _energy(position, momentum, power * gaps)
        return float(self._accept(proposals, gaps, old_energy - new_energy).mean())


def _rotate(position: Array, momentum: Array, angle: Array) -> tuple[Array, Array]:
    """Return where Hamiltonian motion under a standard normal density leads in this time."""
    cos = np.cos(angle)
    sin = np.sin(angle)
    return cos * position + sin * momentum, cos * momentum - sin * position


def _energy(position: Array, momentum: Array, log_weights: Array) -> Array:
    return (position**2 + momentum**2).sum(axis=1) / 2 - log_weights


@jit
def _whiten_all(prior: Hierarchy, quadratics: Quadratics, states: Array) -> tuple[Array, Array]:
    """Return each state's `Whitened` root, with a column for every entry of θ, and its u.

    States differ in their numbers of active entries, so both are padded with zeros.
    """
    everyone = []
    most_active = 0
    for vector in states:
        state = unpack(prior, vector)
        whitened = sampler.factorise(prior, quadratics, state, quadratics.thresholds).whitened
        everyone.append(whitened)
        most_active = max(most_active, len(whitened.active))
    basis = np.zeros((len(states), most_active, prior.edges[-1]))
    u = np.zeros((len(states), most_active))
    for walker, whitened in enumerate(everyone):
        for i in range(len(whitened.active)):
            u[walker, i] = whitened.u[i]
            for column in range(i + 1):
                basis[walker, i, whitened.active[column]] = whitened.root[i, column]
    return basis, u
