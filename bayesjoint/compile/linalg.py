"""Factorise symmetric matrices from inside compiled loops, and tell when that is unsafe."""

import numpy as np
from scipy.linalg import lapack

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit

_SAFE = 1e-13  # the least share of its diagonal entry that a squared pivot keeps
_LARGE = 150  # rows of a matrix, beyond which LAPACK's blocking outweighs the cost of calling it


@jit
def factorise(matrix: Array) -> bool:
    """Overwrite the lower triangle with the Cholesky factor, if it is safely positive definite."""
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(i + 1):
            other, total = matrix[j], row[j]
            for k in range(j):
                total -= row[k] * other[k]
            if j == i and not total > _SAFE * abs(row[i]):
                return False
            row[j] = np.sqrt(total) if j == i else total / other[j]
    return True


def is_definite(matrix: Array) -> bool:
    """Tell whether a symmetric matrix is safely positive definite."""
    return factorise(np.array(matrix, order="C"))


def make_definite(matrix: Array, score_sd: Array) -> Array:
    """Flip the negative eigenvalues of a curvature, measured in units of `score_sd`."""
    units = score_sd[:, None] * score_sd
    values, vectors = np.linalg.eigh(matrix / units)
    floor = 1e-9 * max(-values[0], values[-1], 1.0)
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T * units


@jit
def substitute(root: Array, x: Array) -> None:
    """Overwrite x with the solution of L L' y = x, where L is the lower triangle of `root`."""
    for a in range(len(x)):
        for b in range(a):
            x[a] -= root[a, b] * x[b]
        x[a] /= root[a, a]
    for a in range(len(x) - 1, -1, -1):
        x[a] /= root[a, a]
        for b in range(a):
            x[b] -= root[a, b] * x[a]


@jit
def log_determinant(root: Array) -> float:
    """`factorise` a matrix in place and return its log-determinant, or -inf if that fails."""
    if not factorise(root):
        return -np.inf
    total = 0.0
    for j in range(len(root)):
        total += 2 * np.log(root[j, j])
    return total


@jit
def invert(matrix: Array) -> tuple[Array, float]:
    """Return the inverse and the `log_determinant`. The former is void if the latter is -inf."""
    root, inverse = matrix.copy(), np.zeros(matrix.shape)
    log_det = log_determinant(root)
    for i in range(len(root) if log_det > -np.inf else 0):
        row = inverse[i]
        row[i] = 1.0
        for k in range(i):
            factor, other = root[i, k], inverse[k]
            for j in range(k + 1):
                row[j] -= factor * other[j]
        for j in range(i + 1):
            row[j] /= root[i, i]
    return np.dot(inverse.T, inverse), log_det


def inverse_of(matrix: Array) -> tuple[Array, float]:
    """Return what `invert` does, from outside compiled loops."""
    if len(matrix) < _LARGE:
        return invert(matrix)
    root, failed = lapack.dpotrf(matrix.T, lower=1)
    if failed or not (root.diagonal() ** 2 > _SAFE * matrix.diagonal()).all():
        return root, -np.inf
    half = lapack.dpotri(root, lower=1)[0]
    return half + np.tril(half, -1).T, 2 * float(np.log(root.diagonal()).sum())
