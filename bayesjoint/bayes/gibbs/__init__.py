"""The posterior from a quadratic stand-in for the log-likelihood, corrected and checked.

`surrogate` fits the quadratics, `gibbs` samples under them, and importance `weights` correct the
draws. Where that is not enough, `tempering` and `metropolis` moves close the gap.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesjoint.arrays import Array
from bayesjoint.bayes import diagnostics
from bayesjoint.bayes.diagnostics import MOST_K
from bayesjoint.bayes.draws import Draws
from bayesjoint.bayes.gibbs import roots, surrogate, tempering, weights
from bayesjoint.bayes.gibbs.hierarchy import BUILT_IN, arrange
from bayesjoint.bayes.gibbs.metropolis import Walkers
from bayesjoint.bayes.gibbs.target import Target
from bayesjoint.bayes.gibbs.tempering import CHAINS, WALKERS, strung
from bayesjoint.bayes.nuts.whitening import Guide
from bayesjoint.parallel import one_blas_thread

_MOST_SIZE = 2000  # coefficients; the time grows with their square, and a refit's with their cube
_MOST_RANDOM = 400  # of them in random terms, all of which are factorised for each draw
_FEWEST = 1000  # draws are made in each chain, however few are kept, so that checks mean the same
_EFFICIENT = 0.15  # the effective share of weighted draws, below which tempering is cheaper
_AIMED = 0.45  # the least ESS that is aimed at, as a share of the draws
_SHORT, _LONG = 4, 32  # the longest run, in multiples of the draws: if weighted, and if exact
#: The `Target.work` after which passing the checks is enough, and that at which a run ends.
_AMPLE_WORK, _MOST_WORK = 2e8, 1e9  # for 4,000 draws


class _Run(NamedTuple):
    """Resampled draws, the Pareto k of their weights, and whether their ESS met the aim."""

    draws: Draws
    k: float
    enough: bool


def _judge(walkers: Walkers, states: Array, gaps: Array) -> tuple[float, bool]:
    """Return the Pareto k of the surrogate's draws, and whether weights can correct them."""
    smooth, k = weights.smoothed(gaps)
    even = k < MOST_K and weights.efficiency(smooth) > _EFFICIENT
    return k, even and tempering.covers(walkers, states, gaps, smooth)


class _Sampler:
    """Makes `count` draws in each chain, by weighting or by exact moves."""

    def __init__(self, walkers: Walkers, count: int, relabel: Callable[[Array], Array]) -> None:
        self.walkers, self.count, self.relabel = walkers, count, relabel

    def weighted(self, chains: Array, states: Array, gaps: Array) -> _Run:
        """Correct the surrogate's draws by their weights, if those suffice."""
        k, suffice = _judge(self.walkers, states, gaps)
        if not suffice:
            return _Run(Draws(self.walkers.target.objective, states), k, False)
        source = partial(self.walkers.weighted, chains)
        return self._extend(source, states, gaps, _SHORT, _AIMED * CHAINS * self.count)

    def exact(self) -> _Run:
        """Run the walkers, whose draws need no weights."""

        def source(length: int) -> tuple[Array, Array]:
            states, gaps = self.walkers.run(1.0, length, tune=False)
            return states, np.zeros_like(gaps)

        before = self.walkers.target.work
        first = source(-(-self.count // WALKERS))
        asked = self.count / _FEWEST
        most = np.clip(asked * _MOST_WORK // (self.walkers.target.work - before), _SHORT, _LONG)
        # A short run overstates the ESS if anything, so one that promises this little is ended.
        return self._extend(source, *first, int(most), diagnostics.LEAST_ESS, asked * _AMPLE_WORK)

    def _extend(
        self,
        source: Callable[[int], tuple[Array, Array]],
        states: Array,
        log_weights: Array,
        most: int,
        least_ess: float,
        ample: float = np.inf,
    ) -> _Run:
        """Run on until the ESS meets the aim, unless `most` times the run cannot give `least_ess`.

        `source` advances each chain or walker, and returns further `states` and `log_weights`.
        After `ample` work, the aim is only to pass R-hat and ESS.
        """
        target, rng = self.walkers.target, self.walkers.rng
        random, size = self.walkers.surrogate.prior.random, target.objective.size
        thetas, longest = states[..., :size], most * states.shape[1]
        while True:
            smooth, k = weights.smoothed(strung(log_weights))
            chosen = np.arange(CHAINS)[:, None], weights.resample(smooth, self.count, rng)
            found = Draws(
                target.objective, self.relabel(roots.reported(random, strung(thetas)[chosen]))
            )
            ess, done = diagnostics.least_ess(found), thetas.shape[1]
            aim = _AIMED * CHAINS * self.count if target.work < ample else 0
            short = max(aim / ess, 1 if diagnostics.mixed(found) else 1.5)
            if short == 1 or done >= longest or ess * longest / done < least_ess or k >= MOST_K:
                return _Run(found, k, short == 1)
            more = source(min(math.ceil(done * min(1.3 * short - 1, 1.5)), longest - done))
            thetas = np.concatenate([thetas, more[0][..., :size]], axis=1)
            log_weights = np.concatenate([log_weights, more[1]], axis=1)


class Approximation:
    """A model under a prior, ready to be approximated."""

    def __init__(self, objective: Any, prior: Any) -> None:
        if not prior.among(BUILT_IN):
            raise ValueError(
                "approximate takes the spike-and-slab, horseshoe, Laplace and normal priors only. "
                "Use sample."
            )
        if objective.size > _MOST_SIZE:
            raise ValueError(
                f"approximate takes up to {_MOST_SIZE:,} coefficients, not {objective.size:,}. "
                "Use fit, which can also choose fewer."
            )
        self.target, self.prior = Target(objective), arrange(objective.layout, prior, objective.n)

    def _start(self, modes: Array, rng: np.random.Generator) -> tuple[Walkers, Array]:
        """Fit the surrogate, and return walkers with it and chains that have settled under it."""
        stand_in, chains = surrogate.fit(self.target, self.prior, modes, CHAINS, rng)
        return Walkers(self.target, stand_in, rng), chains

    def guide(self, modes: Array, rng: np.random.Generator) -> Guide | None:
        """Return the quadratic of the heaviest mode, refitted if it is far from the posterior.

        Return None if the walkers have lost their way, so that it would mislead.
        """
        with one_blas_thread(), np.errstate(all="ignore"):
            walkers, chains = self._start(modes, rng)
            first = walkers.weighted(chains, _FEWEST // 4)
            if not _judge(walkers, *first)[1]:
                tempering.temper(walkers, *first)
                tempering.adapt(walkers)
        centres, (h, b, *_) = walkers.states[:, -1].astype(int), walkers.surrogate.quadratics
        best, size = np.bincount(centres).argmax(), self.target.size
        with np.errstate(all="ignore"):
            floor = self.target(modes[:1, :size])[0, 0] - surrogate.lost(size)
            if not self.target(walkers.states[:, :size]).min() > floor:
                return None
        typical = walkers.states[centres == best, : modes.shape[1]].mean(axis=0)
        return Guide(h[best], b[best], typical)

    def draw(
        self, modes: Array, draws: int, rng: np.random.Generator, relabel: Callable[[Array], Array]
    ) -> Draws:
        """Return about this many equally weighted draws, given the likelihood's local maxima."""
        if (random := len(self.prior.random.entries)) > _MOST_RANDOM:
            raise ValueError(
                f"approximate takes up to {_MOST_RANDOM} coefficients in smooths and random "
                f"effects, not {random:,}. Use sample, or fit."
            )
        each = -(-draws // CHAINS)
        with one_blas_thread(), np.errstate(all="ignore"):
            walkers, chains = self._start(modes, rng)
            sampler = _Sampler(walkers, max(each, _FEWEST), relabel)
            first = walkers.weighted(chains, sampler.count)
            found, own_k, enough = sampler.weighted(chains, *first)
            k, steps = own_k, 0
            if not (enough and k < MOST_K):
                steps = tempering.temper(walkers, *first)
                tempering.adapt(walkers)
                found, k, _ = sampler.exact()
                if not diagnostics.mixed(found):  # then the gap is not known to be closed
                    k = own_k if own_k >= MOST_K else np.inf
        if each < sampler.count:
            found = Draws(found.objective, found.theta[:, np.arange(each) * sampler.count // each])
        facts = {"pareto_k": k, "quadratic_k": own_k, "tempering_steps": steps}
        found.stats = xr.Dataset({}, {"chain": np.arange(CHAINS), "draw": np.arange(each)}, facts)
        found.settings = {"draws": draws}
        return found
