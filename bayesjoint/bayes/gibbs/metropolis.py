"""Metropolis moves against the true likelihood, guided by the surrogate.

They leave surrogate · exp(power · gap) invariant, where the gap is the true log-likelihood less
the surrogate's. At power 1 that is the posterior. All walkers move in step, so that one pass over
the rows serves them all.
"""

import math

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs import sampler
from bayesjoint.bayes.gibbs.hierarchy import Hierarchy
from bayesjoint.bayes.gibbs.sampler import Quadratics
from bayesjoint.bayes.gibbs.surrogate import Surrogate
from bayesjoint.bayes.gibbs.target import Target
from bayesjoint.compile.jit import jit

_ACCEPT_TURN, _ACCEPT_MOVES = 0.75, 0.5  # the rates that tuning aims at
_QUARTER = math.pi / 2  # a turn this far gives an independent draw, if the surrogate is right
_MOST_STEPS, _MOST_BATCHES = 24, 16  # in each transition, which bounds its cost
_TUNING_RATE = 0.5


class Walkers:
    """States with their gaps, and the tuned sizes of their moves.

    Attributes
    ----------
    step : float
        The angle of one step of Hamiltonian motion.
    batches : float
        How many proposals a sweep over the prior's variables is cut into.
    """

    def __init__(self, target: Target, surrogate: Surrogate, rng: np.random.Generator) -> None:
        self.target, self.surrogate, self.rng = target, surrogate, rng
        self.step, self.batches = _QUARTER / 2, 2.0
        self.states, self.gaps = np.empty((0, 0)), np.empty(0)
        self._twins: Array | None = None

    def gap(self, states: Array, gradient: bool = False) -> Array:
        """Return each state's gap, followed in its row by any gradient."""
        thetas = states[:, : self.target.size]
        return self.target(thetas, gradient) - self.surrogate(thetas, gradient)

    def weighted(self, chains: Array, draws: int) -> tuple[Array, Array]:
        """Advance other chains under the surrogate alone, and return their states and gaps."""
        states = self.surrogate.draw(chains, draws, self.rng)
        return states, self.gap(np.concatenate(states)).reshape(len(chains), draws)

    def run(self, power: float, draws: int, tune: bool) -> tuple[Array, Array]:
        """Advance the walkers, and return their (walkers, draws) states and gaps."""
        states, gaps = [], []
        for _ in range(draws):
            if len(self.surrogate.quadratics.c) > 1:
                self._reassign()
                self._swap(power)
            rates = self._sweep(power), self._turn(power)
            if tune:
                self.batches *= math.exp(_TUNING_RATE * (_ACCEPT_MOVES - rates[0]))
                self.step *= math.exp(_TUNING_RATE * (rates[1] - _ACCEPT_TURN))
                self.batches = min(max(self.batches, 1), _MOST_BATCHES)
                self.step = min(self.step, _QUARTER)
            states.append(self.states.copy())
            gaps.append(self.gaps.copy())
        return np.stack(states, axis=1), np.stack(gaps, axis=1)

    def _accept(self, states: Array, gaps: Array, log_ratios: Array) -> Array:
        accepted = log_ratios > -self.rng.exponential(size=len(states))
        self.states[accepted], self.gaps[accepted] = states[accepted], gaps[accepted]
        return accepted

    def _reassign(self) -> None:
        """Draw each walker's centre, given its θ."""
        heights = self.surrogate.heights(self.states[:, : self.target.size])[0]
        self.states[:, -1] = (heights + self.rng.gumbel(size=heights.shape)).argmax(axis=0)

    def _swap(self, power: float) -> None:
        """Trade places with twins that follow the surrogate alone, and so change modes sooner.

        This is parallel tempering on two levels (Geyer, 1991).
        """
        twins = self.states.copy() if self._twins is None else self._twins
        gaps, before = self.weighted(twins, 1)[1][:, 0], self.states.copy()
        traded = self._accept(twins, gaps, power * (gaps - self.gaps))
        self._twins = np.where(traded[:, None], before, twins)

    def _sweep(self, power: float) -> float:
        """Propose the surrogate's own moves, in batches, and return the rate of acceptance."""
        moves, size, rates = self.rng.permutation(self.surrogate.moves), self.target.size, []
        for batch in np.array_split(moves, max(min(round(self.batches), len(moves)), 1)):
            states, gaps = self.surrogate.propose(self.states, batch, self.rng), self.gaps.copy()
            if (moved := (states[:, :size] != self.states[:, :size]).any(axis=1)).any():
                gaps[moved] = self.gap(states[moved])[:, 0]
            rates.append(self._accept(states, gaps, power * (gaps - self.gaps)))
        return float(np.mean(rates))

    def _turn(self, power: float) -> float:
        """Move the members by split Hamiltonian Monte Carlo (Shahbaba and others, 2014).

        The surrogate's part of the motion is a rotation, and exact. Only the gap needs steps.
        """
        rng, size, states = self.rng, self.target.size, self.states.copy()
        basis, start = _frames(self.surrogate.prior, self.surrogate.quadratics, states)
        count = min(math.ceil(_QUARTER / self.step), _MOST_STEPS)
        angle = min(self.step, _QUARTER / count) * rng.uniform(0.5, 1.5, (len(states), 1))
        position, momentum = start, rng.normal(size=start.shape)
        energy = (position**2 + momentum**2).sum(axis=1) / 2 - power * self.gaps
        # Kicks at the middle of each step need no gradient at either end.
        for kick in range(count + 1):
            turn = angle / 2 if kick in (0, count) else angle
            cos, sin = np.cos(turn), np.sin(turn)
            position, momentum = cos * position + sin * momentum, cos * momentum - sin * position
            states[:, :size] = self.states[:, :size] + ((position - start)[:, None] @ basis)[:, 0]
            found = self.gap(states, kick < count)
            if kick < count:
                momentum += power * angle * (basis @ found[:, 1:, None])[..., 0]
        energy -= (position**2 + momentum**2).sum(axis=1) / 2 - power * found[:, 0]
        return float(self._accept(states, found[:, 0], energy).mean())


@jit
def _frames(prior: Hierarchy, q: Quadratics, states: Array) -> tuple[Array, Array]:
    """Return each state's `gibbs.frame`, as a basis for all of θ and a u, padded with zeros."""
    frames, most = [sampler.frame(prior, q, state) for state in states], 0
    for members, _, _ in frames:
        most = max(most, len(members))
    basis, found = np.zeros((len(states), most, prior.edges[-1])), np.zeros((len(states), most))
    for walker, (members, root, u) in enumerate(frames):
        for i in range(len(members)):
            found[walker, i] = u[i]
            for c in range(i + 1):
                basis[walker, i, members[c]] = root[i, c]
    return basis, found
