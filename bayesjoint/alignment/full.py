"""The likelihood in all of ξ, Σ and η: the standard errors, and the thesis's search over them."""

import numpy as np
from scipy import linalg, optimize

from bayesjoint.alignment.profile import SkewNormal
from bayesjoint.alignment.shapes import UNBOUNDED, Eigen, Parametrise, eigen
from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import is_definite
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective

#: The step of the delta method, in standard errors.
_DELTA_STEP = 1e-5
#: The step of the central differences of a parametrisation.
_DIFFERENCE_STEP = 1e-6
#: Parameters are clipped to this size, so that their exponentials stay finite.
_LARGEST_PARAMETER = 60
#: Stands for an infinite loss, which would end L-BFGS-B's line search.
_HUGE_LOSS = 1e10


def asymptotic_errors(scatter: Array, n: float) -> Eigen:
    """Return the standard errors of Σ's eigenvalues and eigenvectors, for a known ξ.

    By equation 4.6 of Chen (2011), λ_i has the variance 2λ_i²/n, and its eigenvector γ_i has the
    covariance Σ_{k≠i} λ_i λ_k γ_k γ_k'/(n (λ_k - λ_i)²).
    """
    values, vectors = eigen(scatter)
    weights = np.outer(values, values) / (values[:, None] - values) ** 2
    np.fill_diagonal(weights, 0)
    return Eigen(values * np.sqrt(2 / n), np.sqrt(vectors**2 @ weights / n))


def observed_errors(objective: MultivariateObjective, fit: SkewNormal, infinite: bool) -> Eigen:
    """Return the same for an estimated ξ, by the observed information and the delta method.

    `infinite` tells that the fit stands for a supremum at infinite skewness. The errors are NaN if
    the information is not positive definite.
    """
    fitted = eigen(fit.scatter)
    if infinite:
        # The edge of the data fixes η and η'ξ to within 1/n, and the rest is Gaussian.
        free = _directions_along_edge(objective, fit.skew)
        fit = fit._replace(skew=np.zeros_like(fit.skew))
    else:
        free = np.eye(objective.size)

    point = _evaluate(objective, fit)
    information = objective.n * free.T @ objective.hessian(point, np.arange(objective.size)) @ free
    if not is_definite(information):
        return Eigen(np.full_like(fitted.values, np.nan), np.full_like(fitted.vectors, np.nan))

    # Step along each row of a square root of θ's covariance. The changes add in squares.
    steps = _DELTA_STEP * np.linalg.inv(np.linalg.cholesky(information)) @ free.T
    precisions = objective.params(point.theta + steps)["precision"]
    moved = eigen(np.linalg.inv(precisions), like=fitted.vectors)
    return Eigen(
        np.linalg.norm(moved.values - fitted.values, axis=0) / _DELTA_STEP,
        np.linalg.norm(moved.vectors - fitted.vectors, axis=0) / _DELTA_STEP,
    )


def _directions_along_edge(objective: MultivariateObjective, skew: Array) -> Array:
    """Return, as columns, a basis of the changes in θ that leave η and η'ξ as they are."""
    layout = objective.layout
    of_location = linalg.null_space([skew * layout.response_sd])
    of_precision = np.eye(layout.block("precision").size)
    of_skew = np.zeros((len(skew), 0))
    return linalg.block_diag(of_location, of_precision, of_skew)


def refinement_gain(
    objective: MultivariateObjective,
    fit: SkewNormal,
    j: int,
    parametrise: Parametrise,
    location_is_known: bool,
) -> float:
    """Return the loss that a climb in one of the thesis's parametrisations takes off a null fit.

    An unknown ξ moves too, in whitened coordinates that follow the parametrisation's own.
    """
    values, vectors = eigen(fit.scatter)
    slant = fit.skew @ vectors[:, j] * np.sqrt(values[j])
    shape = parametrise(fit.scatter, j, slant)
    if location_is_known:
        location_basis = np.empty((0, len(fit.location)))
    else:
        location_basis = np.linalg.cholesky(fit.scatter).T
    start = np.append(shape.start, np.zeros(len(location_basis)))
    bounds = shape.bounds + [UNBOUNDED] * len(location_basis)

    # No step, then one up in each parameter, then one down in each.
    size = len(start)
    steps = _DIFFERENCE_STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def loss_and_gradient(parameters: Array) -> tuple[float, Array]:
        points = np.clip(parameters + steps, -_LARGEST_PARAMETER, _LARGEST_PARAMETER)
        of_shape = points[:, : len(shape.start)]
        of_location = points[:, len(shape.start) :]
        precision, skew = shape.precision_and_skew(of_shape)
        thetas = _theta(objective, fit.location + of_location @ location_basis, precision, skew)
        at_centre = thetas[0]
        above = thetas[1 : 1 + size]
        below = thetas[1 + size :]
        point = objective.evaluate(at_centre)
        if not np.isfinite(point.loss):
            return _HUGE_LOSS, np.zeros(size)
        # The likelihood gives its own gradient; only the cheap map to θ is differenced.
        return point.loss, (above - below) @ point.gradient / (2 * _DIFFERENCE_STEP)

    found = optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds)
    return max(_evaluate(objective, fit).loss - found.fun, 0)


def _evaluate(objective: MultivariateObjective, fit: SkewNormal) -> Point:
    """Evaluate the objective at these parameters."""
    precision = np.linalg.inv(fit.scatter)
    return objective.evaluate(_theta(objective, fit.location, precision, fit.skew))


def _theta(
    objective: MultivariateObjective, location: Array, precision: Array, skew: Array
) -> Array:
    """Return the objective's standardised θ from ξ, Σ⁻¹ and η, keeping any leading axes."""
    layout = objective.layout
    sd = layout.response_sd
    intercepts = (location - layout.centre) / sd
    triangle = (precision * np.outer(sd, sd))[..., *layout.triangle]
    return np.concatenate([intercepts, triangle, skew * sd], axis=-1)
