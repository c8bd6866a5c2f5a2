"""Factorise symmetric matrices from inside compiled loops, and tell when that is unsafe."""

import numpy as np
from scipy.linalg import lapack

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit

#: The least share of its diagonal entry that a squared pivot must keep.
_SAFE = 1e-13
#: The rows of a matrix, beyond which LAPACK's blocking outweighs the cost of calling it.
_LARGE = 150
#: The least eigenvalue that `make_definite` leaves, as a share of the largest.
_LEAST_EIGENVALUE = 1e-9


@jit
def factorise(matrix: Array) -> bool:
    """Overwrite the lower triangle with the Cholesky factor, row by row.

    Return False, with the work unfinished, if the matrix is not safely positive definite.
    """
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(i + 1):
            earlier_row = matrix[j]
            remainder = row[j]
            for k in range(j):
                remainder -= row[k] * earlier_row[k]
            if j < i:
                row[j] = remainder / earlier_row[j]
            elif remainder > _SAFE * abs(row[i]):
                row[i] = np.sqrt(remainder)
            else:
                return False
    return True


def is_definite(matrix: Array) -> bool:
    """Tell whether a symmetric matrix is safely positive definite."""
    return factorise(np.array(matrix, order="C"))


def make_definite(matrix: Array, score_sd: Array) -> Array:
    """Flip the negative eigenvalues of a curvature, measured in units of `score_sd`."""
    units = score_sd[:, None] * score_sd
    values, vectors = np.linalg.eigh(matrix / units)
    floor = _LEAST_EIGENVALUE * max(np.abs(values).max(), 1.0)
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T * units


@jit
def substitute(root: Array, x: Array) -> None:
    """Overwrite x with the solution of L L' y = x, where L is the lower triangle of `root`."""
    # Forwards through L, and then backwards through L'.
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
    root = matrix.copy()
    log_det = log_determinant(root)
    root_inverse = np.zeros(matrix.shape)
    if log_det == -np.inf:
        return root_inverse, log_det

    # Each row of L⁻¹ follows from those before it, and then (LL')⁻¹ = L⁻¹' L⁻¹.
    for i in range(len(root)):
        row = root_inverse[i]
        row[i] = 1.0
        for k in range(i):
            factor = root[i, k]
            earlier_row = root_inverse[k]
            for j in range(k + 1):
                row[j] -= factor * earlier_row[j]
        for j in range(i + 1):
            row[j] /= root[i, i]
    return np.dot(root_inverse.T, root_inverse), log_det


def inverse_of(matrix: Array) -> tuple[Array, float]:
    """Return what `invert` does, from outside compiled loops, by LAPACK if the matrix is large."""
    if len(matrix) < _LARGE:
        return invert(matrix)
    # The transpose is the same matrix, in the order that LAPACK wants.
    root, failed = lapack.dpotrf(matrix.T, lower=1)
    if failed or not (root.diagonal() ** 2 > _SAFE * matrix.diagonal()).all():
        return root, -np.inf
    lower, _ = lapack.dpotri(root, lower=1)
    log_det = 2 * float(np.log(root.diagonal()).sum())
    return lower + np.tril(lower, -1).T, log_det
