"""A root of a mixed fit's covariance, whose size is in proportion to the number of levels.

Given φ, the coefficients have the covariance A⁻¹. A root of it has two kinds of row:

- The columns of A⁻¹ for the core, whitened by its Cholesky factor there. These are dense.
- For each level of the eliminated grouping, a root of its effects' covariance given the core. Given
  the core, the levels are independent, and so these rows move nothing else.

Rows of the second kind are *packed*: those of all the levels are added into one set, which loses
nothing since no two overlap. `inference.covariance.Covariance` unpacks them.

If the core is large, only its dense entries get rows of the first kind, and every grouping gets the
second. Each level's own covariance is still exact, but levels are then taken to be independent
given the dense entries. φ is taken to be independent of the coefficients.
"""

import numpy as np
from scipy import linalg

from bayesjoint.arrays import Array
from bayesjoint.likelihood.mixed.curvature import Precision
from bayesjoint.likelihood.mixed.elimination import Elimination
from bayesjoint.optimize.reml.checks import CONFOUNDED
from bayesjoint.optimize.reml.laplace import LaplaceFit
from bayesjoint.optimize.reml.marginal import Marginal

#: Beyond this many entries, a core is large.
_EXACT_CORE = 300
#: The most effects of a grouping in a mixture's gate for which each level has rows of its own.
_MOST_UNPACKED = 1000


def packed_root(fit: LaplaceFit, marginal: Marginal, active: Array) -> Array:
    """Return the root for θ, or a row of zeros if A is singular.

    `active` marks the fixed entries that were estimated.
    """
    layout = fit.problem.objective.layout
    try:
        system = _posterior_precision(fit, active)
    except np.linalg.LinAlgError:
        return np.zeros((1, layout.size))

    exact = system.core
    if len(exact) > _EXACT_CORE:
        exact = exact[exact < layout.dense]
    dense_rows = _explained_by(system, exact)

    # A mixture's mean weights depend on all the levels in its gate at once. Along a packed row,
    # the errors that those make would add up, where in truth they mostly cancel.
    in_gate = {term.group.grouping for term in layout.groups if term.part.name == "gate"}
    level_rows = []
    for grouping in dict.fromkeys(term.group.grouping for term in layout.groups):
        entries = layout.groupings[grouping]
        if entries[0, 0] not in exact:
            is_packed = grouping not in in_gate or entries.size > _MOST_UNPACKED
            level_rows.append(_within_levels(system, dense_rows, entries, is_packed))
    return np.vstack([dense_rows, *level_rows, _of_variance_parameters(marginal)])


def _posterior_precision(fit: LaplaceFit, active: Array) -> Elimination:
    """Factorise A under the observed information."""
    problem = fit.problem
    objective = problem.objective
    point = fit.solution.point
    weights = objective.observed(point)
    problem.reml_term.add_curvatures(point, weights, shared=True)
    if objective.spec.is_normal and not objective.spec.designs["scale"].random_labels:
        # The scale is then one of the variances that the location's covariance is given.
        location = objective.layout.index("location")
        scale = objective.layout.index("scale")
        weights[location, scale] = weights[scale, location] = 0.0
    precision = Precision(objective.layout, point.theta)
    _, system = problem.factorised(point, weights, precision, active, active)
    return system


def _explained_by(system: Elimination, entries: Array) -> Array:
    """Return a root of the covariance that some entries of θ have, and explain in the others."""
    identity = np.zeros((system.layout.size, len(entries)))
    identity[entries, np.arange(len(entries))] = 1.0
    covariances = system.solve(identity)
    factor = linalg.cholesky(covariances[entries], lower=True)
    return linalg.solve_triangular(factor, covariances.T, lower=True)


def _within_levels(
    system: Elimination, dense_rows: Array, entries: Array, is_packed: bool
) -> Array:
    """Return rows for what the `dense_rows` leave of the covariance within each level."""
    of_levels = dense_rows[:, entries]
    left = system.blocks(entries) - np.einsum("rli,rlj->lij", of_levels, of_levels)
    variances, axes = np.linalg.eigh(left)
    roots = (axes * np.sqrt(variances.clip(0))[:, None]).mT  # (levels, rows, effects)

    levels, width = entries.shape
    row_of = np.arange(levels * width).reshape(levels, width)
    if is_packed:
        row_of %= width
    rows = np.zeros((row_of.max() + 1, system.layout.size))
    rows[row_of[:, :, None], entries[:, None, :]] = roots
    return rows


def _of_variance_parameters(marginal: Marginal) -> Array:
    """Return a root of the inverse of φ's information."""
    information = marginal.information(average_only=False)
    scaled_root = information.vectors / np.sqrt(information.values.clip(CONFOUNDED))
    rows = np.zeros((len(information.entries), len(marginal.theta)))
    rows[:, information.entries] = scaled_root.T / information.scales
    return rows
