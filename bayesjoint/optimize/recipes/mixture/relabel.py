"""Undo label switching in the draws of a mixture."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Objective
from bayesjoint.likelihood.rows import MixtureObjective


def relabel(mixture: MixtureObjective, draws: Array, reference: Array) -> Array:
    """Permute the components of each θ, along the last axis, to match those of `reference`.

    Components are matched on all their coefficients. The first pass measures distances to the
    reference, and later ones to the relabelled draws' means, in their standard deviations.
    """
    shape, draws = draws.shape, draws.reshape(-1, len(reference))
    features = (mixture.layout.by_component(x) for x in (draws, reference[None]))
    return mixture.layout.permuted(draws, matching(*features)).reshape(shape)


def heaviest_first(objective: Objective, theta: Array) -> Array:
    """Return the order of the components by their weights."""
    return np.argsort(-objective.params(theta[None])["weights"][0].round(6), kind="stable")


def matching(features: Array, reference: Array) -> Array:
    """Return the order of each draw's components, from (draws, components, features) values."""
    centre, sd = reference[0], np.ones(features.shape[1:])
    order = np.zeros(features.shape[:2], int)
    for _ in range(10):
        cost = (((features[:, None] - centre[:, None]) / sd[:, None]) ** 2).sum(axis=-1)
        previous, order = order, np.array([linear_sum_assignment(c)[1] for c in cost])
        if np.array_equal(previous, order):
            break
        matched = np.take_along_axis(features, order[..., None], axis=1)
        centre, sd = matched.mean(axis=0), matched.std(axis=0) + 1e-6
    return order
