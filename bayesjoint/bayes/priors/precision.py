"""Priors on a precision matrix, which is held as its upper triangle, row by row."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesjoint.arrays import Array, Tensor, symmetric
from bayesjoint.bayes.priors.coefficients import Laplace, Prior, Shrunk, Start


def _responses(size: int) -> int:
    return math.isqrt(2 * size)


def _compose(log_d: Tensor, below: Tensor, q: int) -> Tensor:
    """Return the upper triangle of L D L', where L is unit lower triangular."""
    factor = pt.constant(np.eye(q))[np.tril_indices(q, -1)].set(below)
    return ((factor * pt.exp(log_d)) @ factor.T)[np.triu_indices(q)]


def _decompose(packed: Array) -> tuple[Array, Array]:
    q = _responses(len(packed))
    root = np.linalg.cholesky(packed[symmetric(q)])
    return 2 * np.log(root.diagonal()), (root / root.diagonal())[np.tril_indices(q, -1)]


class _PositiveDefinite(Transform):
    """Maps (log D, L) to Ω = L D L'."""

    name = "ldl"
    ndim_supp = 1

    def __init__(self, q: int) -> None:
        self.q = q

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        root = pt.linalg.cholesky(value[symmetric(self.q)])
        below = (root / pt.diag(root))[np.tril_indices(self.q, -1)]
        return pt.concatenate([2 * pt.log(pt.diag(root)), below])

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return _compose(value[: self.q], value[self.q :], self.q)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return (np.arange(self.q, 0, -1) * value[: self.q]).sum()


def flat(size: int) -> tuple[Tensor, Start]:
    """Return a variable that is uniform over the positive definite matrices."""
    q = _responses(size)
    omega = pm.Flat(
        "precision_free",
        shape=size,
        default_transform=_PositiveDefinite(q),
        initval=np.eye(q)[np.triu_indices(q)],
    )
    return omega, lambda packed: {omega.name: np.concatenate(_decompose(packed))}


def shrunk(prior: Prior, size: int, rows: tuple[float, Tensor]) -> tuple[Tensor, Start]:
    """Return Ω under a shrinkage prior.

    Laplace gives the Bayesian graphical lasso of Wang (2012). Any other prior is put on the
    entries of L in Ω = L D L', which are minus the coefficients of each response on later ones.
    """
    q = _responses(size)
    if isinstance(prior, Laplace):
        omega, start = flat(size)
        # Ω's size varies by orders of magnitude with the share of variance explained.
        width = pm.LogNormal("precision_width", 0, 3) if prior.rate is None else 1 / prior.rate
        halves = np.where(np.eye(q), 0.5, 1.0)[np.triu_indices(q)]
        # Restricted to the cone, the density's normalising constant still scales as width^size.
        pm.Potential(
            "precision_prior", -(halves * pt.abs(omega)).sum() / width - size * pt.log(width)
        )
        return (
            omega,
            lambda packed: start(packed) | {"precision_width": np.log(np.abs(packed).mean())},
        )
    part = Shrunk(
        "precision", np.arange(size - q), *rows, pm.Data("precision_centred", np.zeros(size - q))
    )

    def begin(packed: Array) -> dict[str, Any]:
        log_d, below = _decompose(packed)
        return {"precision_log_d": log_d} | prior.start(part, below)

    return _compose(pm.Normal("precision_log_d", 0, 3, shape=q), prior.coefficients(part), q), begin
