"""Undo label switching in the draws of a mixture."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Objective
from bayesjoint.likelihood.rows import MixtureObjective

_MOST_PASSES = 10


def relabel(mixture: MixtureObjective, draws: Array, reference: Array) -> Array:
    """Permute the components of each θ, along the last axis, to match those of `reference`.

    Components are matched on all their coefficients. The first pass measures distances to the
    reference, and later ones to the relabelled draws' means, in their standard deviations.
    """
    layout = mixture.layout
    flat = draws.reshape(-1, len(reference))
    order = matching(layout.by_component(flat), layout.by_component(reference[None]))
    return layout.permuted(flat, order).reshape(draws.shape)


def heaviest_first(objective: Objective, theta: Array) -> Array:
    """Return the order of the components by their weights."""
    # Rounding keeps equal weights in their order on every processor.
    weights = objective.params(theta[None])["weights"][0].round(6)
    return np.argsort(-weights, kind="stable")


def matching(features: Array, reference: Array) -> Array:
    """Return the order of each draw's components, from (draws, components, features) values."""
    centre = reference[0]
    sd = np.ones(features.shape[1:])
    order = np.zeros(features.shape[:2], int)
    for _ in range(_MOST_PASSES):
        # As (draws, labels, components).
        distances = (((features[:, None] - centre[:, None]) / sd[:, None]) ** 2).sum(axis=-1)
        previous = order
        order = np.array([linear_sum_assignment(own)[1] for own in distances])
        if np.array_equal(previous, order):
            break
        matched = np.take_along_axis(features, order[..., None], axis=1)
        centre = matched.mean(axis=0)
        sd = matched.std(axis=0) + 1e-6
    return order
