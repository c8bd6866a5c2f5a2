"""The compiled pieces of one Newton step, which would otherwise be dozens of small NumPy calls.

Group g is the entries ``edges[g]:edges[g + 1]`` of θ, and ``slopes[g]`` is the penalty's derivative
in its norm. Loops are written out because Numba compiles them far faster than array expressions.
"""

import math

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit
from bayesjoint.compile.linalg import factorise
from bayesjoint.optimize.solvers import quadratic

#: A working set may double in one step, or gain this many groups if that is more.
_LEAST_GROWTH = 10
#: The line search first moves no entry by more than this plus the largest entry of θ.
_LONGEST_MOVE = 2.0


@jit
def progress(theta: Array, violations: Array, below: Array, above: Array) -> tuple[float, int]:
    """Return the worst violation, and how many entries of θ are not zero.

    The former is inf if a violation is NaN, or if θ does not lie between `below` and `above`.
    """
    worst = 0.0
    for violation in violations:
        worst = np.inf if math.isnan(violation) else max(worst, violation)
    nonzero = 0
    for j in range(len(theta)):
        if not below[j] <= theta[j] <= above[j]:
            worst = np.inf
        if theta[j] != 0:
            nonzero += 1
    return worst, nonzero


@jit
def working_set(
    theta: Array, edges: Array, slopes: Array, violations: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """Choose the groups that a step may move.

    They are all that are free, being neither on a bound nor held at zero by the penalty, and the
    worst violators among the others.

    Returns
    -------
    groups : ndarray
        The chosen groups, in order.
    index : ndarray
        Their entries of θ.
    edges : ndarray
        Where each chosen group begins within `index`, and where the last ends.
    """
    chosen = np.zeros(len(slopes), np.bool_)
    free_count = 0
    violator_count = 0
    for g in range(len(slopes)):
        first = edges[g]
        is_smooth = slopes[g] == 0 or quadratic.norm(theta, first, edges[g + 1]) > 0
        if is_smooth and lower[first] < theta[first] < upper[first]:
            chosen[g] = True
            free_count += 1
        elif violations[g] > 0:
            violator_count += 1

    for _ in range(min(violator_count, max(_LEAST_GROWTH, free_count))):
        worst = -1
        for g in range(len(slopes)):
            if not chosen[g] and (worst < 0 or violations[g] > violations[worst]):
                worst = g
        chosen[worst] = True
    return _index_groups(chosen, edges, len(theta))


@jit
def _index_groups(chosen: Array, edges: Array, size: int) -> tuple[Array, Array, Array]:
    """Return what `working_set` does for the marked groups, given the length of θ."""
    groups = np.empty(len(chosen), np.int64)
    index = np.empty(size, np.int64)
    new_edges = np.zeros(len(edges), np.int64)
    group_count = 0
    entry_count = 0
    for g in range(len(chosen)):
        if chosen[g]:
            for j in range(edges[g], edges[g + 1]):
                index[entry_count] = j
                entry_count += 1
            groups[group_count] = g
            group_count += 1
            new_edges[group_count] = entry_count
    return groups[:group_count], index[:entry_count], new_edges[: group_count + 1]


@jit
def _take(values: Array, index: Array) -> Array:
    """Return ``values[index]``."""
    taken = np.empty(len(index))
    for a in range(len(index)):
        taken[a] = values[index[a]]
    return taken


@jit
def model_curvature(
    hessian: Array,
    diagonal: Array,
    penalty_curvature: Array,
    theta: Array,
    groups: Array,
    index: Array,
    edges: Array,
) -> tuple[Array, bool]:
    """Return the local model's curvature in a `working_set`, and whether it is positive definite.

    It is the loss's `hessian` in that set, plus `diagonal`. Each group's P''(‖x‖) xx'/‖x‖² is added
    too, unless `penalty_curvature` is empty or the model would no longer be convex.
    """
    smooth = hessian.copy()
    for a in range(len(index)):
        smooth[a, a] += diagonal[index[a]]

    if len(penalty_curvature) > 0:
        x = _take(theta, index)
        with_penalty = smooth.copy()
        for g in range(len(groups)):
            size = quadratic.norm(x, edges[g], edges[g + 1])
            if size > 0:
                second = penalty_curvature[groups[g]]
                for j in range(edges[g], edges[g + 1]):
                    for k in range(edges[g], edges[g + 1]):
                        with_penalty[j, k] += second * x[j] * x[k] / size**2
        if factorise(with_penalty.copy()):
            return with_penalty, True
    return smooth, factorise(smooth.copy())


@jit
def solve_working_set(
    curvature: Array,
    gradient: Array,
    theta: Array,
    slopes: Array,
    index: Array,
    edges: Array,
    lower: Array,
    upper: Array,
    tolerance: Array,
) -> Array:
    """Return θ with the entries `index` moved to the minimum of their local model.

    `curvature`, `slopes` and `edges` are those of the working set. The others span all of θ.
    """
    x = _take(theta, index)
    quadratic.solve(
        curvature,
        _take(gradient, index),
        x,
        edges,
        slopes,
        _take(lower, index),
        _take(upper, index),
        _take(tolerance, index),
    )
    target = theta.copy()
    for a in range(len(index)):
        target[index[a]] = x[a]
    return target


@jit
def first_length(
    theta: Array, target: Array, gradient: Array, edges: Array, slopes: Array
) -> tuple[float, float]:
    """Return the change in cost that the step to `target` predicts, and the share to try first.

    With d = target - θ, the change is gradient'd + Σ_g slopes_g (‖θ_g + d_g‖ - ‖θ_g‖). The share is
    0 if there is no step to take.
    """
    predicted = 0.0
    largest_move = 0.0
    largest_entry = 0.0
    for j in range(len(theta)):
        move = target[j] - theta[j]
        predicted += gradient[j] * move
        largest_move = max(largest_move, abs(move))
        largest_entry = max(largest_entry, abs(theta[j]))
    for g in range(len(slopes)):
        new_norm = quadratic.norm(target, edges[g], edges[g + 1])
        old_norm = quadratic.norm(theta, edges[g], edges[g + 1])
        predicted += slopes[g] * (new_norm - old_norm)
    if largest_move > 0 and not math.isnan(predicted):
        return predicted, min(1.0, (_LONGEST_MOVE + largest_entry) / largest_move)
    return predicted, 0.0
