"""Standard errors, in the user's units."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihoods.base import Params
from bayesjoint.likelihoods.multivariate import Multivariate
from bayesjoint.optimize.options import Estimate
from bayesjoint.optimize.quadratic import is_definite

#: Beyond this many estimated parameters, the covariance is not formed. The second limit is
#: for several responses, whose Hessian costs two evaluations per parameter.
MOST_PARAMETERS, MOST_DIFFERENCED = 2000, 1000


def standard_errors(estimate: Estimate, penalised: bool) -> Params:
    """Return the errors of the estimated parameters, and NaN for the others.

    For maximum likelihood the covariance is H⁻¹/n, the inverse observed information. With a
    penalty it is the sandwich of Fan and Li (2001), (H + Σ_τ)⁻¹ Cov(score) (H + Σ_τ)⁻¹/n over
    the selected coefficients, which ignores that they were selected.
    """
    likelihood, theta = estimate.likelihood, estimate.theta
    index = np.flatnonzero(
        estimate.active & (theta > likelihood.lower) & (theta < likelihood.upper)
    )
    missing = {name: np.full(value.shape[1:], np.nan) for name, value in estimate.params.items()}
    most = MOST_DIFFERENCED if isinstance(likelihood, Multivariate) else MOST_PARAMETERS
    if not 0 < len(index) <= most:
        return missing
    point = likelihood.evaluate(theta)
    bread = likelihood.hessian(point, index)
    bread += np.diag((estimate.slopes + estimate.ridge / likelihood.n)[index])
    if not is_definite(bread):
        estimate.notes.append(
            "The information matrix is singular, so there are no standard errors."
        )
        return missing
    covariance = inverse = np.linalg.inv(bread)
    if penalised or not likelihood.independent:
        covariance = inverse @ likelihood.score_covariance(point, index) @ inverse
    return likelihood.errors(theta, index, _root(covariance / likelihood.n))


def _root(covariance: Array) -> Array:
    """Return R with R'R = covariance."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors * np.sqrt(np.maximum(values, 0))).T * scale
