"""The two parametrisations of a null hypothesis in Chen (2011, section 4.3).

Each describes a scale matrix Σ, with η along its eigenvector j, by a vector of free numbers. The
first of those is the inverse hyperbolic sine of the signed slant, since a slant can be huge.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array

#: The lower and upper bound of one parameter, as SciPy takes them.
type Bounds = tuple[float | None, float | None]

UNBOUNDED: Bounds = (None, None)
_NOT_POSITIVE: Bounds = (None, 0)


class Eigen(NamedTuple):
    """Eigenvalues, largest first, and their eigenvectors as columns; or the errors of those."""

    values: Array
    vectors: Array


class Parametrisation(NamedTuple):
    """A way to search one null hypothesis.

    Attributes
    ----------
    precision_and_skew : callable
        Maps a (points, parameters) array to each point's Σ⁻¹ and η.
    start, bounds
        The parameters of the fit that it was made from, and the bounds on each.
    """

    precision_and_skew: Callable[[Array], tuple[Array, Array]]
    start: Array
    bounds: list[Bounds]


#: Makes a parametrisation from a null fit's Σ, its j, and its signed slant.
type Parametrise = Callable[[Array, int, float], Parametrisation]


def eigen(matrix: Array, like: Array | None = None) -> Eigen:
    """Decompose a symmetric matrix, or a stack of them if `like` is given.

    Each eigenvector takes the sign that points it along the same column of `like`. By default its
    largest entry is positive.
    """
    increasing_values, their_vectors = np.linalg.eigh(matrix)
    values = increasing_values[..., ::-1]
    vectors = their_vectors[..., ::-1]
    if like is None:
        largest_entries = np.abs(vectors).argmax(axis=0)
        like = np.eye(len(values))[:, largest_entries]
    cosines = (vectors * like).sum(axis=-2, keepdims=True)
    return Eigen(values, np.where(cosines < 0, -vectors, vectors))


def givens(scatter: Array, j: int, slant: float) -> Parametrisation:
    """Parametrise Σ by its eigenvalues, and by Givens rotations of the fit's eigenvectors (4.11).

    After the slant come the log of the largest eigenvalue, the step in log to each next one, and
    an angle for each pair of axes. The steps may not be positive, which keeps eigenvector j in its
    place.
    """
    p = len(scatter)
    fitted = eigen(scatter)
    planes = list(combinations(range(p), 2))

    def precision_and_skew(points: Array) -> tuple[Array, Array]:
        asinh_slant = points[:, :1]
        log_steps = points[:, 1 : 1 + p]
        angles = points[:, 1 + p :]
        values = np.exp(log_steps.cumsum(axis=1))
        vectors = np.tile(fitted.vectors, (len(points), 1, 1))
        for plane, angle in zip(planes, angles.T, strict=True):
            _rotate(vectors, plane, angle)
        precision = vectors / values[:, None] @ vectors.mT
        skew = np.sinh(asinh_slant) * vectors[..., j] / np.sqrt(values[:, j, None])
        return precision, skew

    log_steps = np.diff(np.log(fitted.values), prepend=0)
    start = np.concatenate([[np.arcsinh(slant)], log_steps, np.zeros(len(planes))])
    step_bounds = [UNBOUNDED] + [_NOT_POSITIVE] * (p - 1)
    angle_bounds = [UNBOUNDED] * len(planes)
    return Parametrisation(precision_and_skew, start, [UNBOUNDED, *step_bounds, *angle_bounds])


def _rotate(vectors: Array, plane: tuple[int, int], angles: Array) -> None:
    """Rotate two columns of each matrix in a stack, in place, by that matrix's angle."""
    a, b = plane
    cos = np.cos(angles[:, None])
    sin = np.sin(angles[:, None])
    new_a = cos * vectors[..., a] - sin * vectors[..., b]
    new_b = sin * vectors[..., a] + cos * vectors[..., b]
    vectors[..., a] = new_a
    vectors[..., b] = new_b


def cholesky(scatter: Array, j: int, slant: float) -> Parametrisation:
    """Parametrise Σ⁻¹ by its modified Cholesky decomposition A'DA (4.13).

    A is upper triangular with a unit diagonal, and D is diagonal. After the slant come log D and
    A's free entries, for variables that are measured in their own standard deviations.
    """
    p = len(scatter)
    fitted = eigen(scatter)
    sd = np.sqrt(scatter.diagonal())
    above_diagonal = np.triu_indices(p, 1)

    def precision_and_skew(points: Array) -> tuple[Array, Array]:
        asinh_slant = points[:, :1]
        log_d = points[:, 1 : 1 + p]
        free_entries = points[:, 1 + p :]
        a = np.tile(np.eye(p), (len(points), 1, 1))
        a[:, *above_diagonal] = free_entries
        precision = a.mT * np.exp(log_d[:, None]) @ a / np.outer(sd, sd)
        # -Σ⁻¹ has the eigenvectors of Σ in the same order, with the eigenvalues -1/λ.
        negated = eigen(-precision, like=fitted.vectors)
        inverse_sd = np.sqrt(-negated.values[:, j, None])
        return precision, np.sinh(asinh_slant) * negated.vectors[..., j] * inverse_sd

    # The Cholesky factor of Σ⁻¹ is A'√D.
    factor = np.linalg.cholesky(np.linalg.inv(scatter) * np.outer(sd, sd))
    fitted_log_d = 2 * np.log(factor.diagonal())
    fitted_a = (factor / factor.diagonal()).T
    start = np.concatenate([[np.arcsinh(slant)], fitted_log_d, fitted_a[above_diagonal]])
    return Parametrisation(precision_and_skew, start, [UNBOUNDED] * len(start))


PARAMETRISATIONS: dict[str, Parametrise] = {"givens": givens, "cholesky": cholesky}
