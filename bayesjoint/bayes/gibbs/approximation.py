"""The two uses of the surrogate: to draw from the posterior, and to give NUTS its coordinates."""

import math

import numpy as np
import xarray as xr

from bayesjoint.arrays import Array
from bayesjoint.bayes.draws import Draws, Relabel
from bayesjoint.bayes.gibbs import fitting, hierarchy, tempering
from bayesjoint.bayes.gibbs.correction import FEWEST_DRAWS, Corrector, check_weights
from bayesjoint.bayes.gibbs.metropolis import Walkers
from bayesjoint.bayes.gibbs.state import MODE
from bayesjoint.bayes.gibbs.target import Target
from bayesjoint.bayes.gibbs.tempering import CHAINS
from bayesjoint.bayes.nuts.whitening import Guide
from bayesjoint.bayes.priors.base import ModelPrior
from bayesjoint.bayes.priors.by_part import ByPart
from bayesjoint.likelihood.base import Objective
from bayesjoint.parallel import one_blas_thread

#: The most coefficients. The time grows with their square, and that of a refit with their cube.
_MOST_COEFFICIENTS = 2000
#: The most of them in random terms, all of which are factorised for each draw.
_MOST_RANDOM = 400
#: The draws in each chain by which a guide's quadratic is judged.
_GUIDE_DRAWS = 250


class Approximation:
    """A model under a built-in prior, ready to be approximated.

    Its methods take `modes`: the likelihood's local maxima, as rows, with the best first.
    """

    def __init__(self, objective: Objective, prior: ModelPrior) -> None:
        if not (isinstance(prior, ByPart) and prior.built_in):
            raise ValueError(
                "approximate takes the spike-and-slab, horseshoe, Laplace and normal priors only. "
                "Use sample."
            )
        if objective.size > _MOST_COEFFICIENTS:
            raise ValueError(
                f"approximate takes up to {_MOST_COEFFICIENTS:,} coefficients, not "
                f"{objective.size:,}. Use fit, which can also choose fewer."
            )
        self.target = Target(objective)
        self.prior = hierarchy.arrange(objective.layout, prior, objective.n)

    def _fit(self, modes: Array, rng: np.random.Generator) -> tuple[Walkers, Array]:
        """Fit the surrogate. Return walkers that use it, and chains burnt in under it."""
        surrogate, chains = fitting.fit(self.target, self.prior, modes, CHAINS, rng)
        return Walkers(self.target, surrogate, rng), chains

    def draw(self, modes: Array, draws: int, rng: np.random.Generator, relabel: Relabel) -> Draws:
        """Return this many equally weighted draws, rounded up to fill the chains."""
        random_count = len(self.prior.random.entries)
        if random_count > _MOST_RANDOM:
            raise ValueError(
                f"approximate takes up to {_MOST_RANDOM} coefficients in smooths and random "
                f"effects, not {random_count:,}. Use sample, or fit."
            )
        kept = math.ceil(draws / CHAINS)
        made = max(kept, FEWEST_DRAWS)
        with one_blas_thread(), np.errstate(all="ignore"):
            walkers, chains = self._fit(modes, rng)
            corrected = Corrector(walkers, made, relabel).draw(chains)

        found = corrected.draws
        if kept < made:
            evenly_spaced = np.arange(kept) * made // kept
            found = Draws(found.objective, found.theta[:, evenly_spaced])
        found.settings = {"draws": draws}
        found.stats = xr.Dataset(
            coords={"chain": np.arange(CHAINS), "draw": np.arange(kept)},
            attrs={
                "pareto_k": corrected.pareto_k,
                "quadratic_k": corrected.quadratic_k,
                "tempering_steps": corrected.tempering_steps,
            },
        )
        return found

    def guide(self, modes: Array, rng: np.random.Generator) -> Guide | None:
        """Return the quadratic of the most visited mode, refitted if it is far from the posterior.

        Return None if any walker ends where the likelihood is implausibly low, since the quadratic
        would then mislead.
        """
        with one_blas_thread(), np.errstate(all="ignore"):
            walkers, chains = self._fit(modes, rng)
            trace = walkers.draw_surrogate(chains, _GUIDE_DRAWS)
            _, weights_suffice = check_weights(walkers, trace)
            if not weights_suffice:
                tempering.temper(walkers, trace)
                tempering.adapt(walkers)

        size = self.target.size
        with np.errstate(all="ignore"):
            (at_best_mode,) = self.target(modes[:1, :size]).values
            at_walkers = self.target(walkers.states[:, :size]).values
        if not at_walkers.min() > self.target.least_plausible(at_best_mode):
            return None

        mode_of = walkers.states[:, MODE].astype(int)
        mode = np.bincount(mode_of).argmax()
        typical = walkers.states[mode_of == mode, : self.target.objective.size].mean(axis=0)
        quadratics = walkers.surrogate.quadratics
        return Guide(quadratics.h[mode], quadratics.b[mode], typical)
