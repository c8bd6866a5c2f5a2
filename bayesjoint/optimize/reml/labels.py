"""The order of the components, in a mixture with random terms."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.random_terms import RandomTerm
from bayesjoint.optimize.recipes.mixture.relabel import matching


def _copies(terms: Iterable[RandomTerm]) -> list[list[RandomTerm]]:
    """Collect each random term's copies, one for each component that has it."""
    by_name = defaultdict(list)
    for term in terms:
        by_name[term.part.name, term.name].append(term)
    return list(by_name.values())


def permuted(objective: MixedObjective, theta: Array, order: Array) -> Array:
    """Put the components of each (draws, size) θ in its (draws, components) order.

    The gates' variances stay where they are, which is exact for two components.
    """
    size = objective.rows.size
    draws = np.arange(len(theta))[:, None]
    found = theta.copy()
    found[:, :size] = objective.rows.layout.permuted(theta[:, :size], order)
    for copies in _copies(objective.layout.terms):
        entries = np.array([term.entries.ravel() for term in copies])
        if copies[0].part.name == "gate":
            # The first component's gate is zero, and the others are measured from the new first.
            gates = np.pad(theta[:, entries], [(0, 0), (1, 0), (0, 0)])[draws, order]
            found[:, entries] = gates[:, 1:] - gates[:, :1]
        else:
            of_variances = [np.arange(objective.size)[term.variance_entries] for term in copies]
            entries = np.hstack([entries, of_variances])
            found[:, entries] = theta[:, entries][draws, order]
    return found


def relabel(objective: MixedObjective, draws: Array, reference: Array) -> Array:
    """Match the components of each θ to those of `reference`, on their fixed terms and curves."""
    if objective.spec.components == 1:
        return draws
    curves = _copies(term for term in objective.layout.curves if term.part.name != "gate")

    def features(theta: Array) -> Array:
        """Return what is matched, as (draws, components, features)."""
        fixed = objective.rows.layout.by_component(theta[:, : objective.rows.size])
        of_curves = [theta[:, [term.entries[:, 0] for term in copies]] for copies in curves]
        return np.concatenate([fixed, *of_curves], axis=-1)

    flat = draws.reshape(-1, len(reference))
    order = matching(features(flat), features(reference[None]))
    return permuted(objective, flat, order).reshape(draws.shape)
