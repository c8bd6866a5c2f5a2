"""The order of the components, in a mixture with random terms."""

from collections import defaultdict

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.mixed.layout import Placed
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.optimize.recipes.mixture.relabel import matching


def _alike(objective: MixedObjective) -> list[list[Placed]]:
    """List each random term's copies, one for each component that has it."""
    found = defaultdict(list)
    for term in objective.layout.terms:
        found[term.part.name, term.term.name].append(term)
    return [*found.values()]


def permuted(objective: MixedObjective, theta: Array, order: Array) -> Array:
    """Put the components of each (draws, size) θ in its (draws, components) order.

    The gates' variances stay where they are, which is exact for two components.
    """
    found, size, draws = theta.copy(), objective.rows.size, np.arange(len(theta))[:, None]
    found[:, :size] = objective.rows.layout.permuted(theta[:, :size], order)
    for copies in _alike(objective):
        at = np.array([term.at.ravel() for term in copies])
        if copies[0].part.name == "gate":
            gates = np.concatenate([0 * theta[:, at[:1]], theta[:, at]], axis=1)[draws, order]
            found[:, at] = gates[:, 1:] - gates[:, :1]
        else:
            at = np.hstack([at, [np.arange(objective.size)[term.roots] for term in copies]])
            found[:, at] = theta[:, at][draws, order]
    return found


def relabel(objective: MixedObjective, draws: Array, reference: Array) -> Array:
    """Match the components of each θ to those of `reference`, on their coefficients."""
    if objective.spec.components == 1:
        return draws

    def features(theta: Array) -> Array:
        own = [objective.rows.layout.by_component(theta[:, : objective.rows.size])]
        for copies in _alike(objective):
            if copies[0].is_curve and copies[0].part.name != "gate":
                own.append(theta[:, [term.at[:, 0] for term in copies]])
        return np.concatenate(own, axis=-1)

    flat = draws.reshape(-1, len(reference))
    order = matching(features(flat), features(reference[None]))
    return permuted(objective, flat, order).reshape(draws.shape)
