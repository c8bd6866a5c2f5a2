"""Minimise a convex quadratic plus weighted group norms, within bounds."""

import numpy as np
from scipy.linalg import lapack

from bayesjoint.arrays import Array
from bayesjoint.jit import jit


def is_definite(matrix: Array) -> bool:
    """Tell whether a symmetric matrix is safely positive definite."""
    root, failed = lapack.dpotrf(matrix)
    return not failed and bool((root.diagonal() ** 2 > 1e-13 * matrix.diagonal()).all())


def make_definite(matrix: Array, spread: Array) -> Array:
    """Flip the negative eigenvalues of a curvature, measured in units of `spread`."""
    if is_definite(matrix):
        return matrix
    units = np.outer(spread, spread)
    values, vectors = np.linalg.eigh(matrix / units)
    floor = 1e-9 * max(np.abs(values).max(), 1.0)
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T * units


def solve(
    hessian: Array,
    gradient: Array,
    start: Array,
    edges: Array,
    slopes: Array,
    bounds: tuple[Array, Array],
    tolerance: Array,
) -> Array:
    """Minimise g'(x - start) + ½ (x - start)'H(x - start) + Σ slopes_g ‖x_g‖.

    Coordinate descent finds which groups are zero. It crawls when columns are correlated, so
    rounds of it alternate with a Newton step on the others.
    """
    x, gradient = start.copy(), gradient.copy()
    for _ in range(40):
        if _descend(hessian, gradient, x, edges, slopes, *bounds, tolerance):
            break
        free, matrix, residual = _smooth_system(hessian, gradient, x, edges, slopes, *bounds)
        if len(free):
            _, step, failed = lapack.dposv(matrix, -residual)
            if not failed:
                _advance(hessian, gradient, x, edges, slopes, *bounds, free, step)
    return x


@jit
def violations(
    gradient: Array, x: Array, edges: Array, slopes: Array, lower: Array, upper: Array, unit: Array
) -> Array:
    """Return how far each group is from its optimality condition, in the given units."""
    out = np.empty(len(slopes))
    for g in range(len(slopes)):
        a, b = edges[g], edges[g + 1]
        norm, total = _norm(x, a, b), 0.0
        for j in range(a, b):
            pull = gradient[j] + (slopes[g] * x[j] / norm if norm > 0 else 0.0)
            if not ((x[j] <= lower[j] and pull > 0) or (x[j] >= upper[j] and pull < 0)):
                total += pull * pull
        excess = np.sqrt(total) - (0.0 if norm > 0 else slopes[g])
        out[g] = 0.0 if excess < 0 else excess / unit[a]
    return out


@jit
def _norm(x: Array, a: int, b: int) -> float:
    total = 0.0
    for j in range(a, b):
        total += x[j] * x[j]
    return np.sqrt(total)


@jit
def _move(hessian: Array, gradient: Array, x: Array, j: int, value: float) -> None:
    change = value - x[j]
    if change != 0:
        x[j] = value
        for k in range(len(x)):
            gradient[k] += change * hessian[j, k]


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
def _descend(
    hessian: Array,
    gradient: Array,
    x: Array,
    edges: Array,
    slopes: Array,
    lower: Array,
    upper: Array,
    tolerance: Array,
) -> bool:
    """Sweep the groups a few times, updating x and its gradient; tell whether x is optimal."""
    target = np.empty(len(x))
    for _ in range(8):
        for g in range(len(slopes)):
            a, b = edges[g], edges[g + 1]
            bound = group_bound(hessian, a, b)
            for j in range(a, b):
                target[j] = x[j] - gradient[j] / bound
            norm = _norm(target, a, b)
            keep = max(1 - slopes[g] / (bound * norm), 0.0) if norm > 0 else 0.0
            for j in range(a, b):
                value = min(max(keep * target[j], lower[j]), upper[j]) if keep else 0.0
                _move(hessian, gradient, x, j, value)
        if violations(gradient, x, edges, slopes, lower, upper, tolerance).max() < 1:
            return True
    return False


@jit
def _smooth_system(
    hessian: Array, gradient: Array, x: Array, edges: Array, slopes: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """Return the entries in which the objective is smooth, with its curvature and gradient."""
    free, group, count = np.empty(len(x), np.int64), np.empty(len(x), np.int64), 0
    norms = np.empty(len(slopes))
    for g in range(len(slopes)):
        norms[g] = _norm(x, edges[g], edges[g + 1])
        for j in range(edges[g], edges[g + 1]):
            if (norms[g] > 0 or slopes[g] == 0) and lower[j] < x[j] < upper[j]:
                free[count], group[count] = j, g
                count += 1
    matrix, residual = np.empty((count, count)), np.empty(count)
    for a in range(count):
        j, g = free[a], group[a]
        ratio = slopes[g] / norms[g] if slopes[g] else 0.0
        residual[a] = gradient[j] + ratio * x[j]
        for b in range(count):
            matrix[a, b] = hessian[j, free[b]]
            if ratio and group[b] == g and edges[g + 1] - edges[g] > 1:
                matrix[a, b] += ratio * ((a == b) - x[j] * x[free[b]] / norms[g] ** 2)
    return free[:count], matrix, residual


@jit
def _advance(
    hessian: Array,
    gradient: Array,
    x: Array,
    edges: Array,
    slopes: Array,
    lower: Array,
    upper: Array,
    free: Array,
    step: Array,
) -> None:
    """Take as much of a Newton step as lowers the objective, stopping groups at zero."""
    length = 1.0
    for _ in range(12):
        new, change = x.copy(), 0.0
        for a in range(len(free)):
            j = free[a]
            new[j] = min(max(x[j] + length * step[a], lower[j]), upper[j])
        for g in range(len(slopes)):
            a, b, along = edges[g], edges[g + 1], 0.0
            for j in range(a, b):
                along += new[j] * x[j]
            if slopes[g] and along < 0:
                new[a:b] = 0.0
            change += slopes[g] * (_norm(new, a, b) - _norm(x, a, b))
        for j in free:
            bend = 0.0
            for k in range(len(x)):
                bend += hessian[j, k] * (new[k] - x[k])
            change += (new[j] - x[j]) * (gradient[j] + bend / 2)
        if change <= 1e-18:
            for j in free:
                _move(hessian, gradient, x, j, new[j])
            return
        length /= 2
