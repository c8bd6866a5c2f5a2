"""Priors on the precision matrix Ω of q responses.

θ holds Ω *packed*: its upper triangle, row by row. NUTS samples log D and the entries of L below
the diagonal, where Ω = L D L' and L is unit lower triangular, so that Ω is positive definite.
"""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesjoint.arrays import Array, Tensor, symmetric
from bayesjoint.bayes.priors.base import Built, Place
from bayesjoint.bayes.priors.coefficients import Laplace, Prior, Shrunk

#: The prior sd of the logs of Ω's scales. It is wide, since Ω varies by orders of magnitude with
#: the share of variance that the model explains.
_LOG_SCALE_SD = 3


def _responses(size: int) -> int:
    """Return q, given the size q(q + 1)/2 of a packed matrix."""
    return math.isqrt(2 * size)


def _compose(log_d: Tensor, below: Tensor, q: int) -> Tensor:
    """Return L D L', packed, given log D and the entries of L below the diagonal."""
    factor = pt.constant(np.eye(q))[np.tril_indices(q, -1)].set(below)
    omega = (factor * pt.exp(log_d)) @ factor.T
    return omega[np.triu_indices(q)]


def _decompose(packed: Array) -> tuple[Array, Array]:
    """Return log D and the entries of L below the diagonal. It is the inverse of `_compose`."""
    q = _responses(len(packed))
    cholesky = np.linalg.cholesky(packed[symmetric(q)])
    log_d = 2 * np.log(cholesky.diagonal())
    factor = cholesky / cholesky.diagonal()
    return log_d, factor[np.tril_indices(q, -1)]


class _PositiveDefinite(Transform):
    """PyMC's map between a packed Ω and the unconstrained vector (log D, L)."""

    name = "ldl"
    ndim_supp = 1

    def __init__(self, q: int) -> None:
        self.q = q

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        cholesky = pt.linalg.cholesky(value[symmetric(self.q)])
        log_d = 2 * pt.log(pt.diag(cholesky))
        factor = cholesky / pt.diag(cholesky)
        return pt.concatenate([log_d, factor[np.tril_indices(self.q, -1)]])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return _compose(value[: self.q], value[self.q :], self.q)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        # The Jacobian is triangular, and D_j multiplies the q - j entries of column j (from 0).
        powers = np.arange(self.q, 0, -1)
        return (powers * value[: self.q]).sum()


def flat(size: int) -> Built:
    """Add an Ω that is uniform over the positive definite matrices."""
    q = _responses(size)
    omega = pm.Flat(
        "precision_free",
        shape=size,
        default_transform=_PositiveDefinite(q),
        initval=np.eye(q)[np.triu_indices(q)],
    )
    return Built(omega, lambda packed: {omega.name: np.concatenate(_decompose(packed))})


def shrunk(prior: Prior, place: Place) -> Built:
    """Add Ω under a shrinkage prior."""
    if isinstance(prior, Laplace):
        return _graphical_lasso(prior.rate, place.block.size)
    return _shrunk_factor(prior, place)


def _graphical_lasso(rate: float | None, size: int) -> Built:
    """Add Ω under the Bayesian graphical lasso of Wang (2012).

    Its density is proportional to exp(-r Σ_{i<j} |Ω_ij| - r Σ_i Ω_ii/2), where r is the rate.
    """
    q = _responses(size)
    omega = flat(size)
    width = pm.LogNormal("precision_width", 0, _LOG_SCALE_SD) if rate is None else 1 / rate
    weights = np.where(np.eye(q), 0.5, 1.0)[np.triu_indices(q)]
    norm = (weights * pt.abs(omega.theta)).sum()
    # Restricted to the cone, the density's normalising constant still scales as width^size.
    pm.Potential("precision_prior", -norm / width - size * pt.log(width))

    def start(packed: Array) -> dict[str, Array]:
        return omega.start(packed) | {"precision_width": np.log(np.abs(packed).mean())}

    return Built(omega.theta, start)


def _shrunk_factor(prior: Prior, place: Place) -> Built:
    """Add Ω with the prior on L, which holds minus each response's slopes on the later ones."""
    q = _responses(place.block.size)
    count = place.block.size - q
    centred = pm.Data("precision_centred", np.zeros(count))
    entries = Shrunk("precision", np.arange(count), place.n, place.shared_n, centred)
    log_d = pm.Normal("precision_log_d", 0, _LOG_SCALE_SD, shape=q)
    omega = _compose(log_d, prior.coefficients(entries), q)

    def start(packed: Array) -> dict[str, Array]:
        log_d, below = _decompose(packed)
        return {"precision_log_d": log_d} | prior.start(entries, below)

    return Built(omega, start)
