"""The graphical lasso of Friedman, Hastie and Tibshirani (2008), with a penalty per entry."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit
from bayesjoint.compile.linalg import factorise, invert, log_determinant
from bayesjoint.optimize.solvers import quadratic


def graphical_lasso(scatter: Array, penalty: Array, tolerance: float = 1e-8) -> Array | None:
    """Minimise tr(SΩ) - log|Ω| + Σ_{j≠k} penalty_jk |ω_jk|, or return None if it is unbounded.

    `tolerance` is on the scale of correlations.
    """
    scatter, variances = np.ascontiguousarray(scatter), scatter.diagonal()
    start = np.diag(1 / variances), np.diag(variances)
    precision, bounded = _solve(scatter, penalty, *start, tolerance, 1000)
    return precision if bounded else None


@jit
def improve(
    scatter: Array, penalty: Array, precision: Array, covariance: Array, tolerance: float
) -> tuple[Array, bool]:
    """Return an Ω that is no worse than this one, and whether the problem is bounded.

    An inexact solution will do, so more work is spent only if a few sweeps are no descent.
    """
    before = _objective(scatter, penalty, precision)
    for accuracy, sweeps in ((tolerance, 5), (tolerance / 30, 100), (1e-12, 1000)):
        found, bounded = _solve(scatter, penalty, precision, covariance, accuracy, sweeps)
        if not bounded or _objective(scatter, penalty, found) <= before + 1e-14 * (1 + abs(before)):
            return found, bounded
    return precision, True


@jit
def _objective(scatter: Array, penalty: Array, precision: Array) -> float:
    total = -log_determinant(precision.copy())
    for j in range(len(scatter)):
        for k in range(len(scatter)):
            total += scatter[j, k] * precision[j, k] + penalty[j, k] * abs(precision[j, k])
    return total


@jit
def _solve(
    scatter: Array, penalty: Array, start: Array, inverse: Array, tolerance: float, sweeps: int
) -> tuple[Array, bool]:
    """Begin at an earlier Ω and its inverse.

    The dual variable must start positive definite, and within `penalty` of S.
    """
    q, penalised, share = len(scatter), False, 1.0
    slopes, dual = np.zeros((q, q)), scatter.copy()
    for j in range(q):
        for k in range(q):
            if k != j:
                s, reach = scatter[j, k], penalty[j, k]
                slopes[j, k] = -start[j, k] / start[j, j]
                dual[j, k] = min(max(inverse[j, k], s - reach), s + reach)
                share = reach / abs(s) if reach < share * abs(s) else share
                penalised |= reach > 0
    if not penalised:
        precision, log_det = invert(scatter)
        return precision, log_det > -np.inf
    if not factorise(dual.copy()):
        for j in range(q):
            for k in range(q):
                dual[j, k] = scatter[j, k] * (1 - share * (j != k))
        if not factorise(dual.copy()):
            return start, False
    precision = _sweeps(scatter, penalty.copy(), dual, slopes, tolerance, sweeps)
    for j in range(q):
        for k in range(j):
            a, b = precision[j, k], precision[k, j]
            precision[j, k] = precision[k, j] = (a + b) / 2 if a * b != 0 else 0.0
    return precision, True


@jit
def _sweeps(
    scatter: Array, penalty: Array, dual: Array, slopes: Array, tolerance: float, sweeps: int
) -> Array:
    """Regress each variable on the others by the lasso, in turn, and return Ω."""
    q = len(scatter)
    gradient, accuracy, precision, sd = np.empty(q), np.empty(q), np.empty((q, q)), np.empty(q)
    edges, lower, upper = np.arange(q + 1), np.full(q, -np.inf), np.full(q, np.inf)
    for j in range(q):
        sd[j], penalty[j, j] = np.sqrt(scatter[j, j]), 1e300  # no variable predicts itself
    moved = 0.0 if sweeps < 10 else 0.1
    for _ in range(sweeps):
        inner, moved = max(moved / 100, tolerance / 10), 0.0
        for j in range(q):
            beta = slopes[j]
            for k in range(q):
                gradient[k], accuracy[k] = -scatter[j, k], inner * sd[j] * sd[k]
            for k in range(q):
                if beta[k] != 0:
                    value, beta[k] = beta[k], 0.0
                    quadratic.move(dual, gradient, beta, k, value)
            quadratic.solve(dual, gradient, beta, edges, penalty[j], lower, upper, accuracy)
            unexplained = dual[j, j]
            for k in range(q):
                if k != j:
                    fitted = gradient[k] + scatter[j, k]
                    moved = max(moved, abs(fitted - dual[j, k]) / (sd[j] * sd[k]))
                    dual[j, k] = dual[k, j] = fitted
                    unexplained -= fitted * beta[k]
            for k in range(q):
                precision[j, k] = ((k == j) - beta[k]) / unexplained
        if not moved > tolerance:
            break
    return precision
