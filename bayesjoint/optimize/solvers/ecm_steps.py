"""The compiled pieces of one ECM cycle."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit
from bayesjoint.compile.linalg import factorise, substitute
from bayesjoint.optimize.solvers.quadratic import group_bound


@jit
def descend(
    gram: Array,
    metric: Array,
    gradient: Array,
    coefficients: Array,
    edges: Array,
    slopes: Array,
    tolerance: float,
    sweeps: int,
) -> None:
    """Minimise tr(GΔ') + ½ tr(MΔSΔ') + Σ slopes‖group‖ over the change Δ, with M = Ω + ηη'."""
    q, p = coefficients.shape
    moved, rhs, target = np.zeros((q, p)), np.empty(p), np.empty(p)  # moved = ΔS
    bounds = np.array([group_bound(gram, edges[g], edges[g + 1]) for g in range(len(edges) - 1)])
    for _ in range(sweeps):
        largest = 0.0
        for k in range(q):
            own, row, change = metric[k, k], coefficients[k], moved[k]
            rhs[:] = gradient[k]
            for other in range(q):
                if other != k and metric[k, other] != 0:
                    factor, source = metric[k, other], moved[other]
                    for j in range(p):
                        rhs[j] += factor * source[j]
            for g in range(len(bounds)):
                bound, norm = own * bounds[g], 0.0
                for j in range(edges[g], edges[g + 1]):
                    target[j] = bound * row[j] - rhs[j] - own * change[j]
                    norm += target[j] ** 2
                keep = (
                    (1 - slopes[k, g] / np.sqrt(norm)) / bound if norm > slopes[k, g] ** 2 else 0.0
                )
                for j in range(edges[g], edges[g + 1]):
                    step = keep * target[j] - row[j]
                    if step != 0:
                        row[j], source = keep * target[j], gram[j]
                        largest = max(largest, step * step * own)
                        for i in range(p):
                            change[i] += step * source[i]
        if largest < tolerance**2:
            break


@jit
def moved(
    products: Array, skew_scores: Array, gram: Array, skew: Array, change: Array
) -> tuple[Array, Array]:
    """Return the means of E[W|y] r r' and E[Z√W|y] r after a change in B', with no row pass."""
    q, p = change.shape
    half = np.dot(gram, change.T)
    for j in range(p):
        for k in range(q):
            half[j, k] = half[j, k] / 2 - products[j, k]
    shift, latent = np.dot(change, half), np.dot(products, skew)
    scatter, rhs = np.empty((q, q)), np.empty(q)
    for k in range(q):
        rhs[k] = skew_scores[p + k] + latent[p + k]
        for j in range(p):
            rhs[k] -= change[k, j] * (skew_scores[j] + latent[j])
        for j in range(k + 1):
            scatter[k, j] = scatter[j, k] = products[p + k, j] + shift[k, j] + shift[j, k]
    return scatter, rhs


@jit
def solve_skew(scatter: Array, rhs: Array, ridge: Array, free: Array, skew: Array) -> bool:
    """Overwrite the free entries of η with their conditional maximum, if there is one."""
    matrix, found = np.empty((len(free), len(free))), np.empty(len(free))
    for a, j in enumerate(free):
        found[a] = rhs[j]
        for b, k in enumerate(free):
            matrix[a, b] = scatter[j, k] + ridge[a] * (a == b)
    if not factorise(matrix):
        return False
    substitute(matrix, found)
    for a, j in enumerate(free):
        skew[j] = found[a]
    return True


@jit
def extrapolate(
    inputs: Array, outputs: Array, newest: Array, score_sd: Array, lower: Array, upper: Array
) -> Array:
    """Return Anderson's mix of the last outputs, with the zeros and signs of the newest."""
    (count, size), moves = inputs.shape, np.empty(inputs.shape)
    for a in range(count):
        for j in range(size):
            moves[a, j] = (outputs[a, j] - inputs[a, j]) * score_sd[j]
    products, weights, trace, total = np.dot(moves, moves.T), np.ones(count), 0.0, 0.0
    for a in range(count):
        trace += products[a, a]
    for a in range(count):
        products[a, a] += 1e-10 * trace
    if not factorise(products):
        return newest
    substitute(products, weights)
    for weight in weights:
        total += weight
    mixed = np.dot(weights, outputs)
    for j in range(size):
        value = mixed[j] / total if mixed[j] / total * newest[j] > 0 else 0.0
        mixed[j] = min(max(value, lower[j]), upper[j])
    return mixed
