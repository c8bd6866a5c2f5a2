"""The likelihood in all of ξ, Σ and η: the thesis's search over them, and the standard errors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, optimize

from bayesjoint.alignment.shapes import eigen
from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import is_definite
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective


def _theta(
    objective: MultivariateObjective, location: Array, precision: Array, skew: Array
) -> Array:
    sd = objective.layout.response_sd
    packed = (precision * np.outer(sd, sd))[..., *objective.layout.triangle]
    return np.concatenate([(location - objective.layout.centre) / sd, packed, skew * sd], -1)


def known_errors(scatter: Array, n: float) -> tuple[Array, Array]:
    """Return the standard errors of Σ's eigenvalues and eigenvectors, by the thesis's (4.6)."""
    values, vectors = eigen(scatter)
    gaps = np.outer(values, values) / (values[:, None] - values) ** 2
    np.fill_diagonal(gaps, 0)
    return values * np.sqrt(2 / n), np.sqrt(vectors**2 @ gaps / n)


def observed_errors(
    objective: MultivariateObjective, location: Array, scatter: Array, skew: Array, infinite: bool
) -> tuple[Array, Array]:
    """Return the same by the observed information, for an estimated ξ."""
    (values, vectors), free = eigen(scatter), np.eye(objective.size)
    if infinite:
        # The edge of the data fixes η and η'ξ to within 1/n, and the rest is Gaussian.
        along_edge = linalg.null_space([skew * objective.layout.response_sd])
        free = linalg.block_diag(along_edge, np.eye(len(objective.layout.triangle[0])))
        free, skew = np.pad(free, [(0, len(skew)), (0, 0)]), 0 * skew
    point = objective.evaluate(_theta(objective, location, np.linalg.inv(scatter), skew))
    information = objective.n * free.T @ objective.hessian(point, np.arange(len(free))) @ free
    if not is_definite(information):
        return np.full_like(values, np.nan), np.full_like(vectors, np.nan)
    steps = 1e-5 * np.linalg.inv(np.linalg.cholesky(information)) @ free.T
    moved = eigen(np.linalg.inv(objective.params(point.theta + steps)["precision"]), vectors)
    return (
        np.linalg.norm(moved[0] - values, axis=0) / 1e-5,
        np.linalg.norm(moved[1] - vectors, axis=0) / 1e-5,
    )


def last_gain(
    objective: MultivariateObjective,
    fit: tuple[Array, Array, Array],
    j: int,
    parametrise: Callable[..., Any],
    known: bool,
) -> float:
    """Return the loss that a climb in one of the thesis's parametrisations takes off a null fit."""
    location, scatter, skew = fit
    values, vectors = eigen(scatter)
    shape, start, bounds = parametrise(scatter, j, skew @ vectors[:, j] * np.sqrt(values[j]))
    root = np.linalg.cholesky(scatter).T[: 0 if known else None]
    count, x = len(start), np.append(start, np.zeros(len(root)))
    steps = 1e-6 * np.vstack([np.zeros(len(x)), np.eye(len(x)), -np.eye(len(x))])

    def loss(x: Array) -> tuple[float, Array]:
        # The likelihood gives its own gradient; only the cheap map to θ is differenced.
        near = np.clip(x + steps, -60, 60)
        theta = _theta(objective, location + near[:, count:] @ root, *shape(near[:, :count]))
        point = objective.evaluate(theta[0])
        if not np.isfinite(point.loss):
            return 1e10, 0 * x
        return point.loss, (theta[1 : len(x) + 1] - theta[len(x) + 1 :]) @ point.gradient / 2e-6

    bounds = bounds + [(None, None)] * len(root)
    found = optimize.minimize(loss, x, jac=True, method="L-BFGS-B", bounds=bounds)
    before = objective.evaluate(_theta(objective, location, np.linalg.inv(scatter), skew)).loss
    return max(before - found.fun, 0)
