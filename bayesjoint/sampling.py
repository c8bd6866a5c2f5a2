"""Hand what the optimiser finds to the samplers, which do not know of it."""

import numpy as np

from bayesjoint import optimize
from bayesjoint.arrays import Array
from bayesjoint.bayes.draws import Draws, Relabel, Settings
from bayesjoint.bayes.gibbs import Approximation
from bayesjoint.bayes.nuts import whitening
from bayesjoint.bayes.priors.base import ModelPrior
from bayesjoint.bayes.priors.by_part import ByPart
from bayesjoint.likelihood.base import Objective
from bayesjoint.optimize.checks import fitted_distribution
from bayesjoint.optimize.recipes import recipe


def by_approximation(
    objective: Objective, prior: ModelPrior, draws: int, rng: np.random.Generator
) -> tuple[Draws, list[str]]:
    """Return the checked approximation's draws, and any notes on the fitted distribution."""
    approximation = Approximation(objective, prior)  # first, since it may refuse the model
    modes = optimize.modes(objective, prior.keep)
    found = approximation.draw(modes, draws, rng, _labelled_as(objective, modes[0]))
    median = np.median(found.theta, axis=(0, 1))
    with np.errstate(all="ignore"):
        notes = fitted_distribution(objective, median, objective.params(median[None]))
    return found, list(notes)


def by_nuts(
    objective: Objective, prior: ModelPrior, rng: np.random.Generator, given: Settings
) -> Draws:
    """Run NUTS under the `given` settings: whitened if it can be, or else from a penalised fit."""
    from bayesjoint.bayes import graph
    from bayesjoint.bayes.nuts import sampler

    defaults: Settings = {"thin": 1, "tune": 1000, "target_accept": prior.target_accept}
    guide = _guide(objective, prior, rng)
    built = graph.build(objective, prior, guide=guide)
    if guide is None:
        start = _start(objective, prior)
    else:
        start = guide.theta
        defaults |= whitening.SETTINGS
    return sampler.sample(built, start, rng, defaults, given, _labelled_as(objective, start))


def _guide(
    objective: Objective, prior: ModelPrior, rng: np.random.Generator
) -> whitening.Guide | None:
    """Return the quadratic by which to whiten θ, if there can be one and it is worth its cost."""
    prior_allows = isinstance(prior, ByPart) and prior.built_in and not prior.selects
    if not (prior_allows and objective.spec.kind.has("surrogate")):
        return None
    if not whitening.pays(objective):
        return None
    modes = optimize.modes(objective, prior.keep)
    return Approximation(objective, prior).guide(modes, rng)


def _start(objective: Objective, prior: ModelPrior) -> Array:
    """Return the θ near which the chains start, when there is no guide."""
    if prior.theta is not None:
        return prior.theta
    if objective.spec.random:  # a fit would put some of their sds at zero
        return optimize.modes(objective, prior.keep)[0]
    options = recipe(objective.spec).rough(objective, prior.keep)
    return optimize.estimate(objective, options).theta


def _labelled_as(objective: Objective, reference: Array) -> Relabel:
    """Return the function that orders a mixture's components as they are in the reference θ."""
    return lambda draws: recipe(objective.spec).relabel(objective, draws, reference)
