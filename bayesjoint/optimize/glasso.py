"""The graphical lasso of Friedman, Hastie and Tibshirani (2008), with a penalty per entry."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.jit import jit
from bayesjoint.optimize import quadratic
from bayesjoint.optimize.quadratic import is_definite


def graphical_lasso(
    scatter: Array,
    penalty: Array,
    tolerance: float = 1e-8,
    start: tuple[Array, Array] | None = None,
    sweeps: int = 1000,
) -> Array | None:
    """Minimise tr(SΩ) - log|Ω| + Σ_{j≠k} penalty_jk |ω_jk|, or return None if it is unbounded.

    `start` is an earlier Ω with its inverse, and `tolerance` is on the scale of correlations.
    """
    penalty = penalty * (1 - np.eye(len(scatter)))
    if not penalty.any():
        return np.linalg.inv(scatter) if is_definite(scatter) else None
    # The dual variable must start positive definite, and within `penalty` of S.
    slopes, dual = np.zeros_like(scatter), None
    if start is not None:
        slopes = -start[0] / start[0].diagonal()[:, None] + np.eye(len(scatter))
        dual = np.clip(start[1], scatter - penalty, scatter + penalty)
    if dual is None or not is_definite(dual):
        off = scatter - np.diag(scatter.diagonal())
        dual = scatter - off * (penalty[off != 0] / np.abs(off[off != 0])).min(initial=1.0)
        if not is_definite(dual):
            return None
    precision = _sweeps(scatter, penalty, dual, slopes, tolerance, sweeps)
    return np.where(precision * precision.T != 0, (precision + precision.T) / 2, 0.0)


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
