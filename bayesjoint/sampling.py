"""Hand what the optimiser finds to the samplers, which do not know of it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesjoint import optimize
from bayesjoint.arrays import Array
from bayesjoint.bayes.draws import Draws
from bayesjoint.bayes.gibbs import Approximation
from bayesjoint.bayes.nuts import whitening
from bayesjoint.bayes.priors.blocks import ModelPrior
from bayesjoint.bayes.priors.coefficients import Horseshoe, Laplace, Normal
from bayesjoint.likelihood.base import Objective
from bayesjoint.optimize.checks import fitted_distribution
from bayesjoint.optimize.recipes import recipe


def _labelled_as(objective: Objective, reference: Array) -> Callable[[Array], Array]:
    return lambda draws: recipe(objective.spec).relabel(objective, draws, reference)


def by_approximation(
    objective: Objective, prior: ModelPrior, draws: int, rng: np.random.Generator
) -> tuple[Draws, list[str]]:
    """Return the checked approximation's draws, and any doubts about the fitted distribution."""
    approximation, modes = Approximation(objective, prior), optimize.modes(objective, prior.keep)
    found = approximation.draw(modes, draws, rng, _labelled_as(objective, modes[0]))
    typical = np.median(found.theta, axis=(0, 1))
    with np.errstate(all="ignore"):
        return found, fitted_distribution(objective, typical, objective.params(typical[None]))


def by_nuts(
    objective: Objective, prior: ModelPrior, rng: np.random.Generator, given: dict[str, Any]
) -> Draws:
    """Run NUTS under the `given` settings: whitened if it can be, or else from a penalised fit."""
    from bayesjoint.bayes import graph
    from bayesjoint.bayes.nuts import sampler

    defaults: dict[str, Any] = {"thin": 1, "tune": 1000, "target_accept": prior.target_accept}
    guide, start = None, prior.theta
    if (
        objective.spec.kind.has("surrogate")
        and prior.among((Horseshoe, Laplace, Normal))
        and whitening.pays(objective)
    ):
        modes = optimize.modes(objective, prior.keep)
        guide = Approximation(objective, prior).guide(modes, rng)
    if guide:
        start, defaults = guide.theta, defaults | whitening.SETTINGS
    built = graph.build(objective, prior, guide=guide)
    if start is None and objective.spec.random:  # a fit would put some of their sds at zero
        start = optimize.modes(objective, prior.keep)[0]
    if start is None:
        rough = recipe(objective.spec).rough(objective, prior.keep)
        start = optimize.estimate(objective, rough).theta
    return sampler.sample(built, start, rng, defaults, given, _labelled_as(objective, start))
