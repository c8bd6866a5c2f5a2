"""One pass over the rows of several responses, for standardised x and residuals r.

The family's loop gives the derivatives of log p in Q = r'Ωr and u = η'r. They are the E-step:
E[W|y] = -2 ∂logp/∂Q, and E[Z√W|y] = ∂logp/∂u + u E[W|y].
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit


@dataclass(frozen=True)
class EStep:
    """The weighted means that the conditional steps need, and the rows behind them.

    Attributes
    ----------
    products : ndarray
        The mean of E[W|y] (x, r) r'.
    skew_scores : ndarray
        The mean of ∂logp/∂u (x, r).
    nu_curvature : float
        The mean second derivative in log ν, if that is being estimated.
    """

    covariance: Array
    skew: Array
    products: Array
    skew_scores: Array
    nu_curvature: float
    residual_chunks: tuple[Array, ...]
    output_chunks: tuple[Array, ...]

    @cached_property
    def residuals(self) -> Array:
        """(responses, rows)."""
        return np.concatenate(self.residual_chunks).T

    @property
    def out(self) -> Array:
        """The loop's value, scores and curvatures."""
        return np.concatenate(self.output_chunks, axis=1)

    @property
    def mixing(self) -> Array:
        """E[W|y]."""
        return -2 * self.out[1]

    @property
    def latent(self) -> Array:
        """E[Z√W|y]."""
        return self.out[2] + self.skew @ self.residuals * self.mixing


@jit
def distances(
    x: Array, z: Array, coefficients: Array, precision: Array, skew: Array, log_nu: float
) -> tuple[Array, Array]:
    """Return the (rows, responses) residuals, and the loop's arguments Q, u, log ν and dim."""
    (n, q), residuals = z.shape, np.dot(x, coefficients.T)
    for i in range(n):
        for k in range(q):
            residuals[i, k] = z[i, k] - residuals[i, k]
    weighted, arguments = np.dot(residuals, precision), np.empty((4, n))
    for i in range(n):
        distance = slant = 0.0
        for k in range(q):
            distance += weighted[i, k] * residuals[i, k]
            slant += skew[k] * residuals[i, k]
        arguments[0, i], arguments[1, i] = distance, slant
        arguments[2, i], arguments[3, i] = log_nu, q
    return residuals, arguments


@jit
def moments(x: Array, residuals: Array, share: Array, out: Array) -> tuple[Array, Array, Array]:
    """Return `products`, `skew_scores`, and the means of log p and of three derivatives in ν."""
    (n, p), q = x.shape, residuals.shape[1]
    weighted, skew_scores, totals = np.empty((n, p + q)), np.zeros(p + q), np.zeros(4)
    for i in range(n):
        weight, skew_score = -2 * share[i] * out[1, i], share[i] * out[2, i]
        for j in range(p):
            weighted[i, j] = weight * x[i, j]
            skew_scores[j] += skew_score * x[i, j]
        for k in range(q):
            weighted[i, p + k] = weight * residuals[i, k]
            skew_scores[p + k] += skew_score * residuals[i, k]
        for k, value in enumerate((out[0, i], out[3, i], out[3, i] ** 2, out[-1, i])):
            totals[k] += share[i] * value
    return np.dot(weighted.T, residuals), skew_scores, totals


@jit
def chain_rule(
    products: Array,
    skew_scores: Array,
    precision: Array,
    covariance: Array,
    skew: Array,
    skewed: Array,
) -> tuple[Array, Array]:
    """Return the loss's gradient in B, Ω and η, and the sd of one row's score in each."""
    q, p = len(skew), len(skew_scores) - len(skew)
    weighted, size = np.dot(precision, products[:p].T), q * p + q * (q + 1) // 2 + len(skewed)
    gradient, score_sd, at = np.empty(size), np.empty(size), q * p
    for k in range(q):
        for j in range(p):
            gradient[k * p + j] = skew[k] * skew_scores[j] - weighted[k, j]
            score_sd[k * p + j] = np.sqrt(precision[k, k] + skew[k] ** 2)
        for j in range(k, q):
            gradient[at] = (products[p + k, j] - covariance[k, j]) / (1 + (j == k))
            score_sd[at] = np.sqrt(covariance[k, k] * covariance[j, j])
            at += 1
    for k in skewed:
        gradient[at], score_sd[at] = -skew_scores[p + k], np.sqrt(covariance[k, k])
        at += 1
    return gradient, score_sd
