"""Parametrisations of a scale matrix, with η along one of its eigenvectors."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from bayesjoint.arrays import Array

#: Maps (points, parameters) to each point's precision matrix and η.
type Shape = Callable[[Array], tuple[Array, Array]]


def eigen(scatter: Array, like: Array | None = None) -> tuple[Array, Array]:
    """Decompose, largest first, with signs to match `like` or the largest entries positive."""
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(scatter))
    if like is None:
        like = np.eye(len(values))[:, np.abs(vectors).argmax(axis=0)]
    return values, vectors * np.where((vectors * like).sum(axis=-2, keepdims=True) < 0, -1, 1)


def givens(scatter: Array, j: int, slant: float) -> tuple[Shape, Array, list[Any]]:
    """Parametrise by b, the log eigenvalues' steps, which keeps their order, and angles."""
    (values, axes), p = eigen(scatter), len(scatter)
    planes = list(combinations(range(p), 2))

    def shape(x: Array) -> tuple[Array, Array]:
        vectors, sizes = np.tile(axes, (len(x), 1, 1)), np.exp(x[:, 1 : p + 1].cumsum(axis=1))
        for (a, b), angle in zip(planes, x[:, p + 1 :].T[..., None], strict=True):
            u, v, cos, sin = vectors[..., a], vectors[..., b], np.cos(angle), np.sin(angle)
            vectors[..., a], vectors[..., b] = cos * u - sin * v, sin * u + cos * v
        skew = np.sinh(x[:, :1]) * vectors[..., j] / np.sqrt(sizes[:, j : j + 1])
        return vectors / sizes[:, None] @ vectors.mT, skew

    start = np.concatenate(
        [[np.arcsinh(slant)], np.diff(np.log(values), prepend=0), np.zeros(len(planes))]
    )
    return shape, start, [(None, None)] * 2 + [(None, 0)] * (p - 1) + [(None, None)] * len(planes)


def modified_cholesky(scatter: Array) -> tuple[Callable[[Array], Array], Array]:
    """Parametrise Σ⁻¹ = A'DA, for variables in their own standard deviations."""
    p, sd = len(scatter), np.sqrt(scatter.diagonal())
    above = np.triu_indices(p, 1)
    root = np.linalg.cholesky(np.linalg.inv(scatter) * np.outer(sd, sd))

    def precision(x: Array) -> Array:
        unit = np.tile(np.eye(p), (len(x), 1, 1))
        unit[:, *above] = x[:, p:]
        return unit.mT * np.exp(x[:, None, :p]) @ unit / np.outer(sd, sd)

    return precision, np.concatenate(
        [2 * np.log(root.diagonal()), (root / root.diagonal()).T[above]]
    )


def cholesky(scatter: Array, j: int, slant: float) -> tuple[Shape, Array, list[Any]]:
    """Parametrise by b and `modified_cholesky`. Like `givens`, return a start and bounds too."""
    (precision, start), axes = modified_cholesky(scatter), eigen(scatter)[1]

    def shape(x: Array) -> tuple[Array, Array]:
        omega = precision(x[:, 1:])
        values, vectors = eigen(-omega, axes)
        return omega, np.sinh(x[:, :1]) * vectors[..., j] * np.sqrt(-values[:, j : j + 1])

    return shape, np.append(np.arcsinh(slant), start), [(None, None)] * (1 + len(start))
