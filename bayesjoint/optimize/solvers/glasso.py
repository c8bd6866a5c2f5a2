"""The graphical lasso of Friedman, Hastie and Tibshirani (2008), with a penalty per entry.

It minimises tr(SΩ) - log|Ω| + Σ_{j≠k} penalty_jk |ω_jk| over precision matrices Ω, given a scatter
matrix S. It works on the dual variable W, which ends as Ω⁻¹. W has the diagonal of S, and its other
entries stay within `penalty` of those of S.
"""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit
from bayesjoint.compile.linalg import factorise, invert, log_determinant
from bayesjoint.optimize.solvers import quadratic

#: The most sweeps over the variables in a first, rough attempt at a descent.
_FEW_SWEEPS = 5
#: The most in a second attempt.
_MORE_SWEEPS = 100
#: The most in a solution to full accuracy.
_MOST_SWEEPS = 1000
#: The tolerance of a last attempt at a descent.
_FINEST = 1e-12
#: The relative error of the objective, by which a descent may seem to raise it.
_ROUNDING = 1e-14
#: A lasso penalty that holds its coefficient at zero.
_PROHIBITIVE = 1e300


def graphical_lasso(scatter: Array, penalty: Array, tolerance: float = 1e-8) -> Array | None:
    """Return the Ω that minimises the objective, or None if that has no lower bound.

    Parameters
    ----------
    scatter, penalty : (q, q) ndarray
        S, and the penalty on each entry of Ω. The latter's diagonal is ignored.
    tolerance : float, default 1e-8
        The change in W, on the scale of correlations, below which the sweeps stop.
    """
    scatter = np.ascontiguousarray(scatter)
    variances = scatter.diagonal()
    precision, is_bounded = _solve(
        scatter, penalty, np.diag(1 / variances), np.diag(variances), tolerance, _MOST_SWEEPS
    )
    return precision if is_bounded else None


@jit
def improve(
    scatter: Array, penalty: Array, precision: Array, covariance: Array, tolerance: float
) -> tuple[Array, bool]:
    """Return an Ω that is no worse than `precision`, and whether the objective is bounded.

    `covariance` is the inverse of `precision`. An inexact solution will do, but a sweep of the dual
    need not lower the objective. So more work is spent only if a few sweeps are no descent.
    """
    before = _objective(scatter, penalty, precision)
    no_worse = before + _ROUNDING * (1 + abs(before))
    attempts = ((tolerance, _FEW_SWEEPS), (tolerance / 30, _MORE_SWEEPS), (_FINEST, _MOST_SWEEPS))
    for accuracy, sweeps in attempts:
        found, is_bounded = _solve(scatter, penalty, precision, covariance, accuracy, sweeps)
        if not is_bounded or _objective(scatter, penalty, found) <= no_worse:
            return found, is_bounded
    return precision, True


@jit
def _objective(scatter: Array, penalty: Array, precision: Array) -> float:
    """Return tr(SΩ) - log|Ω| + Σ penalty_jk |ω_jk|, or inf if Ω is not positive definite."""
    total = -log_determinant(precision.copy())
    for j in range(len(scatter)):
        for k in range(len(scatter)):
            total += scatter[j, k] * precision[j, k] + penalty[j, k] * abs(precision[j, k])
    return total


@jit
def _solve(
    scatter: Array, penalty: Array, start: Array, inverse: Array, tolerance: float, sweeps: int
) -> tuple[Array, bool]:
    """Return Ω and whether the objective is bounded, from an earlier Ω and its inverse."""
    q = len(scatter)
    # Row j regresses variable j on the others: β_jk = -ω_jk/ω_jj.
    coefficients = np.zeros((q, q))
    is_penalised = False
    for j in range(q):
        for k in range(q):
            if k != j:
                coefficients[j, k] = -start[j, k] / start[j, j]
                if penalty[j, k] > 0:
                    is_penalised = True
    if not is_penalised:
        precision, log_det = invert(scatter)
        return precision, log_det > -np.inf

    dual, is_definite = _feasible_dual(scatter, penalty, inverse)
    if not is_definite:
        return start, False
    precision = _sweep(scatter, penalty.copy(), dual, coefficients, tolerance, sweeps)

    # Two regressions give each ω_jk, and they differ until convergence. A zero in either is kept.
    for j in range(q):
        for k in range(j):
            below = precision[j, k]
            above = precision[k, j]
            entry = (below + above) / 2 if below * above != 0 else 0.0
            precision[j, k] = entry
            precision[k, j] = entry
    return precision, True


@jit
def _feasible_dual(scatter: Array, penalty: Array, near: Array) -> tuple[Array, bool]:
    """Return a W within `penalty` of S, and whether it is positive definite, as a start must be.

    The first choice is the one closest to `near`. The second shrinks S towards its diagonal.
    """
    q = len(scatter)
    dual = scatter.copy()
    shrinkage = 1.0  # the largest share that every off-diagonal entry of S may lose
    for j in range(q):
        for k in range(q):
            if k != j:
                entry = scatter[j, k]
                margin = penalty[j, k]
                dual[j, k] = min(max(near[j, k], entry - margin), entry + margin)
                if margin < shrinkage * abs(entry):
                    shrinkage = margin / abs(entry)
    if factorise(dual.copy()):
        return dual, True

    for j in range(q):
        for k in range(q):
            if k != j:
                dual[j, k] = scatter[j, k] * (1 - shrinkage)
    return dual, factorise(dual.copy())


@jit
def _sweep(
    scatter: Array, penalty: Array, dual: Array, coefficients: Array, tolerance: float, sweeps: int
) -> Array:
    """Regress each variable on the others by the lasso, in turn, and return Ω.

    For variable j, β minimises ½ β'Wβ - β's_j + Σ_k penalty_jk |β_k| with β_j = 0. The rest of W's
    row j then becomes Wβ. `penalty`, `dual` and `coefficients` are overwritten.
    """
    q = len(scatter)
    sd = np.empty(q)
    for j in range(q):
        sd[j] = np.sqrt(scatter[j, j])
        penalty[j, j] = _PROHIBITIVE  # no variable predicts itself

    # Each coefficient is a group by itself, and has no bounds.
    edges = np.arange(q + 1)
    lower = np.full(q, -np.inf)
    upper = np.full(q, np.inf)
    gradient = np.empty(q)
    lasso_tolerance = np.empty(q)
    precision = np.empty((q, q))

    # The lassos are solved roughly while W still moves, unless there are too few sweeps for that.
    largest_change = 0.1 if sweeps > _FEW_SWEEPS else 0.0
    for _ in range(sweeps):
        accuracy = max(largest_change / 100, tolerance / 10)
        largest_change = 0.0
        for j in range(q):
            beta = coefficients[j]
            for k in range(q):
                gradient[k] = -scatter[j, k]
                lasso_tolerance[k] = accuracy * sd[j] * sd[k]
            # That is the gradient at β = 0. Moving each entry out from there makes it Wβ - s_j.
            for k in range(q):
                if beta[k] != 0:
                    value = beta[k]
                    beta[k] = 0.0
                    quadratic.move(dual, gradient, beta, k, value)
            quadratic.solve(dual, gradient, beta, edges, penalty[j], lower, upper, lasso_tolerance)

            residual_variance = dual[j, j]
            for k in range(q):
                if k != j:
                    covariance = gradient[k] + scatter[j, k]  # entry k of Wβ
                    change = abs(covariance - dual[j, k]) / (sd[j] * sd[k])
                    largest_change = max(largest_change, change)
                    dual[j, k] = covariance
                    dual[k, j] = covariance
                    residual_variance -= covariance * beta[k]
            for k in range(q):
                identity = 1.0 if k == j else 0.0
                precision[j, k] = (identity - beta[k]) / residual_variance
        if not largest_change > tolerance:
            break
    return precision
