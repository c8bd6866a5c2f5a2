"""The compiled pieces of one ECM cycle.

There are p columns x and q responses, with residuals r = y - B'x. `coefficients` is B', with one
row to a response. W and Z are the latent variables of `likelihood/multivariate/e_step.py`.
"""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit
from bayesjoint.compile.linalg import factorise, substitute
from bayesjoint.optimize.solvers.quadratic import group_bound

#: The ridge in Anderson's least squares, as a share of the trace. Late moves are nearly collinear.
_ANDERSON_RIDGE = 1e-10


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
    """Move `coefficients` in place, by block coordinate descent.

    Over their change Δ, it minimises tr(GΔ') + ½ tr(MΔSΔ') + Σ slopes_kg ‖group g of response k‖.
    The curvature M ⊗ S is never formed.

    Parameters
    ----------
    gram : (p, p) ndarray
        S, the mean of E[W|y] x x'.
    metric : (q, q) ndarray
        M = Ω + ηη'.
    gradient, coefficients : (q, p) ndarray
        G, the loss's gradient in B', and B' itself.
    edges : ndarray
        Group g is the columns ``edges[g]:edges[g + 1]``, for every response.
    slopes : (q, groups) ndarray
        The multiplier of each group's norm.
    tolerance, sweeps
        It stops once no coefficient moves by `tolerance` residual sds, or after so many sweeps.
    """
    q, p = coefficients.shape
    bounds = np.empty(len(edges) - 1)
    for g in range(len(bounds)):
        bounds[g] = group_bound(gram, edges[g], edges[g + 1])

    change_gram = np.zeros((q, p))  # ΔS, so that the quadratic's gradient is G + MΔS
    from_others = np.empty(p)
    linear = np.empty(p)
    for _ in range(sweeps):
        largest_square = 0.0
        for k in range(q):
            # Row k of that gradient, but for the term of response k itself, which is to change.
            for j in range(p):
                from_others[j] = gradient[k, j]
            for other in range(q):
                coupling = metric[k, other]
                if other != k and coupling != 0:
                    other_change = change_gram[other]
                    for j in range(p):
                        from_others[j] += coupling * other_change[j]

            own_metric = metric[k, k]
            own_change = change_gram[k]
            row = coefficients[k]
            for g in range(len(bounds)):
                # With L a bound on the group's curvature and s = L b - gradient, the proximal
                # step takes b to (1 - slope/‖s‖)₊ s/L. For one column, that is the exact minimum.
                bound = own_metric * bounds[g]
                squares = 0.0
                for j in range(edges[g], edges[g + 1]):
                    linear[j] = bound * row[j] - from_others[j] - own_metric * own_change[j]
                    squares += linear[j] ** 2
                factor = 0.0
                if squares > slopes[k, g] ** 2:
                    factor = (1 - slopes[k, g] / np.sqrt(squares)) / bound

                for j in range(edges[g], edges[g + 1]):
                    step = factor * linear[j] - row[j]
                    if step != 0:
                        row[j] = factor * linear[j]
                        largest_square = max(largest_square, step * step * own_metric)
                        gram_row = gram[j]
                        for i in range(p):
                            own_change[i] += step * gram_row[i]
        if largest_square < tolerance**2:
            break


@jit
def moments_after(
    products: Array, skew_scores: Array, gram: Array, skew: Array, change: Array
) -> tuple[Array, Array]:
    """Return the means of E[W|y] r r' and E[Z√W|y] r once B' has moved by `change`.

    The residuals become r - Δx while the expectations stay, so the E-step's `products` and
    `skew_scores` give both with no pass over the rows. The first p rows of those are for x, and the
    other q for r.
    """
    q, p = change.shape

    # With C the mean of E[W|y] x r', the scatter gains A + A', where A = Δ(SΔ'/2 - C).
    inner = np.dot(gram, change.T)
    for j in range(p):
        for k in range(q):
            inner[j, k] = inner[j, k] / 2 - products[j, k]
    half_gain = np.dot(change, inner)
    scatter = np.empty((q, q))
    for k in range(q):
        for j in range(k + 1):
            entry = products[p + k, j] + half_gain[k, j] + half_gain[j, k]
            scatter[k, j] = entry
            scatter[j, k] = entry

    # E[Z√W|y] is ∂logp/∂u + E[W|y] r'η, with r as it was at the E-step.
    products_skew = np.dot(products, skew)
    latent_moments = np.empty(q)
    for k in range(q):
        latent_moments[k] = skew_scores[p + k] + products_skew[p + k]
        for j in range(p):
            latent_moments[k] -= change[k, j] * (skew_scores[j] + products_skew[j])
    return scatter, latent_moments


@jit
def solve_skew(
    scatter: Array, latent_moments: Array, ridge: Array, free: Array, skew: Array
) -> bool:
    """Overwrite the `free` entries of η with their conditional maximum, and tell if there is one.

    It solves (scatter + diag(ridge)) η = latent_moments in those entries: the least squares of
    Chen (2011, equation 3.19), with a ridge.
    """
    matrix = np.empty((len(free), len(free)))
    solution = np.empty(len(free))
    for a, j in enumerate(free):
        solution[a] = latent_moments[j]
        for b, k in enumerate(free):
            matrix[a, b] = scatter[j, k]
        matrix[a, a] += ridge[a]
    if not factorise(matrix):
        return False
    substitute(matrix, solution)
    for a, j in enumerate(free):
        skew[j] = solution[a]
    return True


@jit
def extrapolate(
    inputs: Array, outputs: Array, newest: Array, score_sd: Array, lower: Array, upper: Array
) -> Array:
    """Return Anderson's (1965) extrapolation of the cycles that took `inputs` to `outputs`.

    It is Σ_a c_a outputs_a, where the c_a sum to 1 and minimise ‖Σ_a c_a (outputs_a - inputs_a)‖.
    With those moves as the rows of U, c is proportional to (UU')⁻¹1. An entry whose sign differs
    from that in the `newest` output is set to zero, since the penalty has a kink there.
    """
    count, size = inputs.shape
    moves = np.empty((count, size))
    for a in range(count):
        for j in range(size):
            moves[a, j] = (outputs[a, j] - inputs[a, j]) * score_sd[j]

    gram = np.dot(moves, moves.T)
    trace = 0.0
    for a in range(count):
        trace += gram[a, a]
    for a in range(count):
        gram[a, a] += _ANDERSON_RIDGE * trace
    if not factorise(gram):
        return newest
    weights = np.ones(count)
    substitute(gram, weights)
    total = 0.0
    for weight in weights:
        total += weight

    theta = np.dot(weights, outputs)
    for j in range(size):
        value = theta[j] / total
        if not value * newest[j] > 0:
            value = 0.0
        theta[j] = min(max(value, lower[j]), upper[j])
    return theta
