"""Minimise a convex quadratic plus weighted group norms, within bounds.

Group g is the entries ``edges[g]:edges[g + 1]``, and the objective is
g'(x - x₀) + ½ (x - x₀)'H(x - x₀) + Σ slopes_g ‖x_g‖.
"""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit
from bayesjoint.compile.linalg import factorise, substitute

#: After this many sweeps, each is taken to be reviving the entry that the last Newton step set to
#: zero. Newton steps then follow one another, until one is not cut short.
_ZIGZAG = 50


@jit
def norm(x: Array, a: int, b: int) -> float:
    """Return the Euclidean norm of ``x[a:b]``."""
    if b == a + 1:
        return abs(x[a])
    total = 0.0
    for j in range(a, b):
        total += x[j] * x[j]
    return np.sqrt(total)


@jit
def violations(
    gradient: Array, x: Array, edges: Array, slopes: Array, lower: Array, upper: Array, unit: Array
) -> Array:
    """Return how far each group is from its optimality condition, in the given units."""
    out = np.empty(len(slopes))
    for g in range(len(slopes)):
        a, b = edges[g], edges[g + 1]
        size, total = norm(x, a, b), 0.0
        for j in range(a, b):
            rhs = gradient[j] + (slopes[g] * x[j] / size if size > 0 else 0.0)
            if not ((x[j] <= lower[j] and rhs > 0) or (x[j] >= upper[j] and rhs < 0)):
                total += rhs * rhs
        excess = np.sqrt(total) - (0.0 if size > 0 else slopes[g])
        out[g] = 0.0 if excess < 0 else excess / unit[a]
    return out


@jit
def group_bound(hessian: Array, a: int, b: int) -> float:
    """Bound the largest eigenvalue of a diagonal block by its largest absolute row sum."""
    bound = 0.0
    for j in range(a, b):
        total = 0.0
        for k in range(a, b):
            total += abs(hessian[j, k])
        bound = max(bound, total)
    return bound


@jit
def move(hessian: Array, gradient: Array, x: Array, j: int, value: float) -> None:
    """Set one entry of x, and update the gradient to match."""
    change, x[j] = value - x[j], value
    for k in range(len(x)):
        gradient[k] += change * hessian[j, k]


@jit
def solve(
    hessian: Array,
    gradient: Array,
    x: Array,
    edges: Array,
    slopes: Array,
    lower: Array,
    upper: Array,
    tolerance: Array,
) -> None:
    """Move x and its gradient to the minimum, until no sweep shifts a gradient by `tolerance`.

    Coordinate descent finds which groups are zero. It crawls when columns are correlated, so a
    Newton step on the others follows whenever the sweeps have cost as much as that step does.
    """
    waited = 0
    for sweep in range(400):
        shift, active = 0.0, 0
        for g in range(len(slopes)):
            j = edges[g]
            if edges[g + 1] > j + 1:
                shift = max(
                    shift,
                    _update_group(hessian, gradient, x, j, edges[g + 1], slopes[g]) / tolerance[j],
                )
            elif x[j] != 0 or abs(gradient[j]) > slopes[g]:
                rhs = hessian[j, j] * x[j] - gradient[j]
                value = (rhs - min(max(rhs, -slopes[g]), slopes[g])) / hessian[j, j]
                value = min(max(value, lower[j]), upper[j])
                shift = max(shift, abs(value - x[j]) * hessian[j, j] / tolerance[j])
                move(hessian, gradient, x, j, value)
            active += (edges[g + 1] - j) * (x[j] != 0)
        if not shift > 1:
            return
        waited += 1
        if waited > 1 + active * active / (3 * len(x)):
            for _ in range(1 if sweep < _ZIGZAG else len(x)):
                if not _newton_step(hessian, gradient, x, edges, slopes, lower, upper):
                    break
            waited = 0


@jit
def _update_group(hessian: Array, gradient: Array, x: Array, a: int, b: int, slope: float) -> float:
    """Take a proximal gradient step in one group, and return its size on the gradient's scale."""
    bound, rhs, shift = group_bound(hessian, a, b), np.empty(b - a), 0.0
    for j in range(a, b):
        rhs[j - a] = bound * x[j] - gradient[j]
    size = norm(rhs, 0, b - a)
    for j in range(a, b):
        value = rhs[j - a] * (1 - slope / size) / bound if size > slope else 0.0
        shift = max(shift, abs(value - x[j]) * bound)
        move(hessian, gradient, x, j, value)
    return shift


@jit
def _newton_step(
    hessian: Array,
    gradient: Array,
    x: Array,
    edges: Array,
    slopes: Array,
    lower: Array,
    upper: Array,
) -> bool:
    """Step in the entries where the objective is smooth, and tell if a kink or bound stopped it."""
    free, group, count = np.empty(len(x), np.int64), np.empty(len(x), np.int64), 0
    for g in range(len(slopes)):
        if slopes[g] == 0 or norm(x, edges[g], edges[g + 1]) > 0:
            for j in range(edges[g], edges[g + 1]):
                if lower[j] < x[j] < upper[j]:
                    free[count], group[count] = j, g
                    count += 1
    matrix, step = np.empty((count, count)), np.empty(count)
    for a in range(count):
        j, g = free[a], group[a]
        size = norm(x, edges[g], edges[g + 1])
        ratio = slopes[g] / size if slopes[g] else 0.0
        step[a] = -gradient[j] - ratio * x[j]
        for b in range(a + 1):
            matrix[a, b] = hessian[j, free[b]]
            if ratio and group[b] == g and edges[g + 1] > edges[g] + 1:
                matrix[a, b] += ratio * ((a == b) - x[j] * x[free[b]] / size**2)
    if not factorise(matrix):
        return False
    substitute(matrix, step)
    # Stopping every entry at its own kink often helps more, so that is tried first.
    first = 1.0
    for a in range(count):
        j, g = free[a], group[a]
        end = min(max(x[j] + step[a], lower[j]), upper[j])
        end = 0.0 if slopes[g] and end * x[j] < 0 and edges[g + 1] == edges[g] + 1 else end
        first = min(first, (end - x[j]) / step[a]) if step[a] else first
    for length in (1.0, min(first, 0.5), first / 8):
        if _try_step(hessian, gradient, x, edges, slopes, lower, upper, free, step, length):
            return first < 1 - 1e-9
    return False


@jit
def _try_step(
    hessian: Array,
    gradient: Array,
    x: Array,
    edges: Array,
    slopes: Array,
    lower: Array,
    upper: Array,
    free: Array,
    step: Array,
    length: float,
) -> bool:
    """Take the step, with groups stopped at zero, if that lowers the objective."""
    new, change = x.copy(), 0.0
    for a in range(len(step)):
        j = free[a]
        new[j] = min(max(x[j] + length * step[a], lower[j]), upper[j])
    for g in range(len(slopes)):
        a, b, along = edges[g], edges[g + 1], 0.0
        for j in range(a, b):
            along += (new[j] - 1e-12 * x[j]) * x[j]
        for j in range(a, b):
            new[j] = 0.0 if slopes[g] and along < 0 else new[j]
        change += slopes[g] * (norm(new, a, b) - norm(x, a, b))
    for a in range(len(step)):
        j, curvature = free[a], 0.0
        for k in range(len(x)):
            curvature += hessian[j, k] * (new[k] - x[k])
        change += (new[j] - x[j]) * (gradient[j] + curvature / 2)
    if change > 1e-18:
        return False
    for a in range(len(step)):
        move(hessian, gradient, x, free[a], new[free[a]])
    return True
