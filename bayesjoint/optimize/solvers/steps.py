"""The compiled pieces of one Newton step, which would otherwise be dozens of small NumPy calls.

Group g is the entries ``edges[g]:edges[g + 1]`` of θ.
"""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit
from bayesjoint.compile.linalg import factorise
from bayesjoint.optimize.solvers import quadratic


@jit
def survey(theta: Array, excess: Array, low: Array, high: Array) -> tuple[float, int]:
    """Return the worst violation, or inf if θ has run away, and how many entries are not zero."""
    worst, active = 0.0, 0
    for value in excess:
        worst = max(worst, value) if value == value else np.inf
    for j in range(len(theta)):
        worst = worst if low[j] <= theta[j] <= high[j] else np.inf
        active += theta[j] != 0
    return worst, active


@jit
def working_set(
    theta: Array, edges: Array, slopes: Array, excess: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """Return the groups to move, their entries of θ, and their edges among those entries."""
    playing, count, waiting = np.zeros(len(slopes), np.bool_), 0, 0
    for g in range(len(slopes)):
        a = edges[g]
        moves = slopes[g] == 0 or quadratic.norm(theta, a, edges[g + 1]) > 0
        playing[g] = moves and lower[a] < theta[a] < upper[a]
        count += playing[g]
        waiting += excess[g] > 0 and not playing[g]
    for _ in range(min(waiting, max(10, count))):
        worst = -1
        for g in range(len(slopes)):
            if not playing[g] and (worst < 0 or excess[g] > excess[worst]):
                worst = g
        playing[worst] = True
    groups, index = np.empty(len(slopes), np.int64), np.empty(len(theta), np.int64)
    inner, count = np.zeros(len(edges), np.int64), 0
    for g in range(len(slopes)):
        if playing[g]:
            groups[count], inner[count + 1] = g, inner[count] + edges[g + 1] - edges[g]
            for j in range(edges[g + 1] - edges[g]):
                index[inner[count] + j] = edges[g] + j
            count += 1
    return groups[:count], index[: inner[count]], inner[: count + 1]


@jit
def curvature(
    hessian: Array,
    diagonal: Array,
    penalty_curvature: Array,
    theta: Array,
    groups: Array,
    index: Array,
    edges: Array,
) -> tuple[Array, bool]:
    """Return the model's curvature in the working set, and whether it is positive definite.

    Each group's second derivative in its norm is added only if that leaves the model convex.
    """
    plain, x = hessian.copy(), np.empty(len(index))
    for a in range(len(index)):
        plain[a, a] += diagonal[index[a]]
        x[a] = theta[index[a]]
    if len(penalty_curvature):
        bent = plain.copy()
        for g in range(len(groups)):
            size = quadratic.norm(x, edges[g], edges[g + 1])
            for j in range(edges[g], edges[g + 1] if size > 0 else 0):
                for k in range(edges[g], edges[g + 1]):
                    bent[j, k] += penalty_curvature[groups[g]] * x[j] * x[k] / size**2
        if factorise(bent.copy()):
            return bent, True
    return plain, factorise(plain.copy())


@jit
def solve(
    hessian: Array,
    gradient: Array,
    theta: Array,
    slopes: Array,
    index: Array,
    edges: Array,
    lower: Array,
    upper: Array,
    accuracy: Array,
) -> Array:
    """Return θ with the working set's entries at the minimum of their quadratic model."""
    own, target = np.empty((5, len(index))), theta.copy()
    for a, j in enumerate(index):
        own[0, a], own[1, a], own[2, a] = gradient[j], theta[j], accuracy[j]
        own[3, a], own[4, a] = lower[j], upper[j]
    quadratic.solve(hessian, own[0], own[1], edges, slopes, own[3], own[4], own[2])
    for a, j in enumerate(index):
        target[j] = own[1, a]
    return target


@jit
def first_length(
    theta: Array, target: Array, gradient: Array, edges: Array, slopes: Array
) -> tuple[float, float]:
    """Return the change that the whole step promises, and the share of it to try first."""
    promised = reach = size = 0.0
    for j in range(len(theta)):
        promised += gradient[j] * (target[j] - theta[j])
        reach, size = max(reach, abs(target[j] - theta[j])), max(size, abs(theta[j]))
    for g in range(len(slopes)):
        a, b = edges[g], edges[g + 1]
        promised += slopes[g] * (quadratic.norm(target, a, b) - quadratic.norm(theta, a, b))
    return promised, min(1.0, (2 + size) / reach) if reach > 0 and promised == promised else 0.0
