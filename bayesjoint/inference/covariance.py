"""Standard errors, in the user's units."""

import numpy as np
from scipy.linalg import lapack

from bayesjoint.arrays import Array, Params
from bayesjoint.compile.linalg import is_definite
from bayesjoint.optimize.report import Estimate
from bayesjoint.parallel import one_blas_thread

#: Beyond this many estimated parameters, the covariance is not formed.
MOST_PARAMETERS = 2000


def standard_errors(estimate: Estimate) -> Params:
    """Return the errors of the estimated parameters, and NaN for the others.

    For maximum likelihood the covariance is H⁻¹/n, the inverse observed information. With a
    penalty it is the sandwich of Fan and Li (2001), (H + Σ_τ)⁻¹ Cov(score) (H + Σ_τ)⁻¹/n over
    the selected coefficients, which ignores that they were selected.
    """
    objective, theta = estimate.objective, estimate.theta
    index = np.flatnonzero(
        estimate.active & (theta > objective.layout.lower) & (theta < objective.layout.upper)
    )
    missing = {name: np.full(value.shape[1:], np.nan) for name, value in estimate.params.items()}
    if not 0 < len(index) <= MOST_PARAMETERS:
        return missing
    with one_blas_thread():
        point = objective.evaluate(theta)
        bread = objective.hessian(point, index)
    bread += np.diag((estimate.ratios + estimate.ridge / objective.n)[index])
    if not is_definite(bread):
        estimate.notes.append(
            "The information matrix is singular, so there are no standard errors."
        )
        return missing
    covariance = inverse = np.linalg.inv(bread)
    if estimate.tau is not None or not objective.information_equality:
        with one_blas_thread():
            meat = objective.score_covariance(point, index)
        covariance = inverse @ meat @ inverse
    return objective.errors(theta, index, _root(covariance / objective.n))


def _root(covariance: Array) -> Array:
    """Return R with R'R = covariance."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    # Pivoting allows for a singular covariance, as when there are fewer rows than parameters.
    root, order, rank, _ = lapack.dpstrf(covariance / np.outer(scale, scale))
    return np.triu(root)[:rank, np.argsort(order)] * scale
