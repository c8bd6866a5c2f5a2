"""Turn draws from the surrogate into draws from the posterior, by weights or by exact moves."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes import diagnostics
from bayesjoint.bayes.diagnostics import MOST_PARETO_K
from bayesjoint.bayes.draws import Draws, Relabel
from bayesjoint.bayes.gibbs import random_terms, tempering, weights
from bayesjoint.bayes.gibbs.metropolis import Trace, Walkers
from bayesjoint.bayes.gibbs.tempering import CHAINS, WALKERS_PER_CHAIN, by_chain

#: The fewest draws made in each chain, however few are kept, so that the checks mean the same.
FEWEST_DRAWS = 1000
#: The efficiency of the weights below which tempering is cheaper.
_LEAST_EFFICIENCY = 0.15
#: The ESS that is aimed at in every parameter, as a share of the draws.
_AIMED_ESS_SHARE = 0.45
#: A weighted run may grow to this multiple of the draws, and an exact run to at least this.
_SHORT_RUN = 4
#: The multiple to which an exact run may grow if it is cheap.
_LONG_RUN = 32
#: The `Target.work` after which an exact run need only pass the checks, for `FEWEST_DRAWS`.
_AMPLE_WORK = 2e8
#: About the work at which it ends.
_MOST_WORK = 1e9
#: A run that fails R-hat or ESS is taken to need at least this multiple of its length.
_UNMIXED_SHORTFALL = 1.5
#: A run is extended to this multiple of the length that it seems to need.
_SAFETY_FACTOR = 1.3
#: The most that one extension adds, as a multiple of the run so far.
_MOST_GROWTH = 1.5

#: Advances every chain or walker by some draws, and returns their states and log-weights.
type _Advance = Callable[[int], tuple[Array, Array]]


class Corrected(NamedTuple):
    """Equally weighted draws from the posterior, and how they were reached.

    Attributes
    ----------
    pareto_k : float
        That of the result. After exact moves it is 0 if they mixed, and too high if they did not.
    quadratic_k : float
        That of the surrogate's weighted draws.
    tempering_steps : int
        It is 0 if the weights sufficed.
    """

    draws: Draws
    pareto_k: float
    quadratic_k: float
    tempering_steps: int


class _Run(NamedTuple):
    """Resampled draws, the Pareto k of their weights, and whether their ESS met the aim."""

    draws: Draws
    pareto_k: float
    met_aim: bool


class _Limits(NamedTuple):
    """When a run is no longer extended.

    Attributes
    ----------
    multiple : int
        The most that it may grow to, in multiples of its first length.
    least_ess : float
        It ends at once if, even at that length, it promises less ESS than this.
    ample_work : float
        After this much `Target.work`, its aim is only to pass R-hat and ESS.
    """

    multiple: int
    least_ess: float
    ample_work: float = np.inf


def check_weights(walkers: Walkers, trace: Trace) -> tuple[float, bool]:
    """Return the Pareto k of the surrogate's draws, and whether weights can correct them."""
    log_weights, pareto_k = weights.smoothed(trace.gaps)
    even = pareto_k < MOST_PARETO_K and weights.efficiency(log_weights) > _LEAST_EFFICIENCY
    return pareto_k, even and tempering.covers(walkers, trace, log_weights)


class Corrector:
    """Makes `count` draws from the posterior in each chain."""

    def __init__(self, walkers: Walkers, count: int, relabel: Relabel) -> None:
        self.walkers = walkers
        self.count = count
        self.relabel = relabel
        self.aimed_ess = _AIMED_ESS_SHARE * CHAINS * count

    def draw(self, chains: Array) -> Corrected:
        """Draw from the posterior, given the states of chains that follow the surrogate."""
        trace = self.walkers.draw_surrogate(chains, self.count)
        quadratic_k, weights_suffice = check_weights(self.walkers, trace)
        if weights_suffice:
            run = self._weighted_run(chains, trace)
            quadratic_k = run.pareto_k
            if run.met_aim and quadratic_k < MOST_PARETO_K:
                return Corrected(run.draws, quadratic_k, quadratic_k, tempering_steps=0)

        steps = tempering.temper(self.walkers, trace)
        tempering.adapt(self.walkers)
        run = self._exact_run()
        pareto_k = run.pareto_k
        if not diagnostics.mixed(run.draws):  # then the gap is not known to be closed
            pareto_k = quadratic_k if quadratic_k >= MOST_PARETO_K else np.inf
        return Corrected(run.draws, pareto_k, quadratic_k, steps)

    def _weighted_run(self, chains: Array, trace: Trace) -> _Run:
        """Continue the surrogate's chains, whose gaps are their log-weights."""

        def advance(length: int) -> Trace:
            return self.walkers.draw_surrogate(chains, length)

        return self._extend(advance, trace.states, trace.gaps, _Limits(_SHORT_RUN, self.aimed_ess))

    def _exact_run(self) -> _Run:
        """Run the walkers, whose draws all have the same weight."""

        def advance(length: int) -> tuple[Array, Array]:
            trace = self.walkers.run(1.0, length, tune=False)
            return trace.states, np.zeros_like(trace.gaps)

        target = self.walkers.target
        work_before = target.work
        states, log_weights = advance(math.ceil(self.count / WALKERS_PER_CHAIN))
        first_work = target.work - work_before

        budget = self.count / FEWEST_DRAWS  # more draws may take more work
        multiple = int(np.clip(budget * _MOST_WORK // first_work, _SHORT_RUN, _LONG_RUN))
        # A short run overstates the ESS if anything, so one that promises this little is ended.
        limits = _Limits(multiple, diagnostics.LEAST_ESS, budget * _AMPLE_WORK)
        return self._extend(advance, states, log_weights, limits)

    def _extend(
        self, advance: _Advance, states: Array, log_weights: Array, limits: _Limits
    ) -> _Run:
        """Lengthen a run that began with these states, until it meets the aim or a limit."""
        target = self.walkers.target
        size = target.objective.size
        thetas = states[..., :size]
        longest = limits.multiple * thetas.shape[1]
        while True:
            length = thetas.shape[1]
            draws, pareto_k = self._resample(thetas, log_weights)
            ess = diagnostics.least_ess(draws)

            # How many times as long the run should be.
            aimed_ess = self.aimed_ess if target.work < limits.ample_work else 0
            shortfall = max(aimed_ess / ess, 1 if diagnostics.mixed(draws) else _UNMIXED_SHORTFALL)
            if shortfall == 1:
                return _Run(draws, pareto_k, met_aim=True)
            hopeless = ess * longest / length < limits.least_ess or pareto_k >= MOST_PARETO_K
            if hopeless or length >= longest:
                return _Run(draws, pareto_k, met_aim=False)

            growth = min(_SAFETY_FACTOR * shortfall - 1, _MOST_GROWTH)
            extension = min(math.ceil(length * growth), longest - length)
            more_states, more_log_weights = advance(extension)
            thetas = np.concatenate([thetas, more_states[..., :size]], axis=1)
            log_weights = np.concatenate([log_weights, more_log_weights], axis=1)

    def _resample(self, thetas: Array, log_weights: Array) -> tuple[Draws, float]:
        """Return `count` equally weighted draws from each chain, and the weights' Pareto k."""
        smooth, pareto_k = weights.smoothed(by_chain(log_weights))
        chain = np.arange(CHAINS)[:, None]
        draw = weights.resample(smooth, self.count, self.walkers.rng)
        chosen = by_chain(thetas)[chain, draw]
        chosen = random_terms.with_exact_zeros(self.walkers.surrogate.prior.random, chosen)
        return Draws(self.walkers.target.objective, self.relabel(chosen)), pareto_k
