"""One pass over the rows of several responses, which gives the gradient and the E-step together.

A row has p standardised columns x and q residuals r. Its log-density depends on r only through the
distance Q = r'Ωr and the slant u = η'r, and the family's compiled loop differentiates it in those.

Chen (2011, section 3.2) writes the skew-t with two latent variables: W ~ χ²_ν/ν, which multiplies
the precision, and a Z > 0, which skews. By Fisher's identity, the same derivatives give their
conditional expectations (equation 3.22):

    E[W|y] = -2 ∂logp/∂Q,    E[Z√W|y] = ∂logp/∂u + u E[W|y].

Every *mean* here is over the rows, by their weights.
"""

import operator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit

# The rows of the arguments of `Elliptical.radial_loop`.
_DISTANCE = 0
_SLANT = 1
_LOG_NU = 2
_DIMENSION = 3

# The rows of its outputs. The two for log ν mean that only if the loop differentiates by ν.
_LOGP = 0
_DISTANCE_SCORE = 1
_SLANT_SCORE = 2
_NU_SCORE = 3
_NU_CURVATURE = -1


class RowMeans(NamedTuple):
    """The means over all rows, or one chunk's share of them.

    Attributes
    ----------
    products : (p + q, q) ndarray
        Of E[W|y] x r' in the first p rows, and of E[W|y] r r' in the others.
    skew_scores : (p + q,) ndarray
        Of x ∂logp/∂u, and then of r ∂logp/∂u.
    logp : float
        Of the log-density, less ½ log|Ω|.
    nu_score, nu_score_square, nu_curvature : float
        Of its derivative in log ν, that one's square, and its second derivative. They have no
        meaning unless ν is being estimated.
    """

    products: Array
    skew_scores: Array
    logp: float
    nu_score: float
    nu_score_square: float
    nu_curvature: float

    def plus(self, other: "RowMeans") -> "RowMeans":
        """Add another chunk's share."""
        return RowMeans._make(map(operator.add, self, other))


@dataclass(frozen=True)
class EStep:
    """What `MultivariateObjective` keeps in `Point.saved`.

    Attributes
    ----------
    covariance, skew : ndarray
        Ω⁻¹ and η.
    products, skew_scores, nu_curvature
        As in `RowMeans`. They are all that the conditional steps need.
    residual_chunks, output_chunks : tuple of ndarray
        The residuals and the loop's outputs, as each thread left them. They are joined on demand.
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
        """The residuals, as (responses, rows)."""
        return np.concatenate(self.residual_chunks).T

    @property
    def outputs(self) -> Array:
        """The loop's log-density, scores and curvatures, as (outputs, rows)."""
        return np.concatenate(self.output_chunks, axis=1)

    def scores(self, with_nu: bool) -> Array:
        """Return each row's derivatives in Q, u and perhaps log ν, as (2 or 3, rows)."""
        last = _NU_SCORE if with_nu else _SLANT_SCORE
        return self.outputs[_DISTANCE_SCORE : last + 1]

    @property
    def mixing(self) -> Array:
        """Each row's E[W|y]."""
        return -2 * self.outputs[_DISTANCE_SCORE]

    @property
    def latent(self) -> Array:
        """Each row's E[Z√W|y]."""
        slant = self.skew @ self.residuals
        return self.outputs[_SLANT_SCORE] + slant * self.mixing


@jit
def loop_arguments(
    x: Array, z: Array, coefficients: Array, precision: Array, skew: Array, log_nu: float
) -> tuple[Array, Array]:
    """Return the residuals z - B'x, and each row's Q, u, log ν and q for the family's loop.

    `x`, the responses `z` and the residuals have the rows along their first axis.
    """
    n, q = z.shape
    residuals = np.dot(x, coefficients.T)
    for i in range(n):
        for k in range(q):
            residuals[i, k] = z[i, k] - residuals[i, k]

    times_precision = np.dot(residuals, precision)
    arguments = np.empty((4, n))
    for i in range(n):
        distance = 0.0
        slant = 0.0
        for k in range(q):
            distance += times_precision[i, k] * residuals[i, k]
            slant += skew[k] * residuals[i, k]
        arguments[_DISTANCE, i] = distance
        arguments[_SLANT, i] = slant
        arguments[_LOG_NU, i] = log_nu
        arguments[_DIMENSION, i] = q
    return residuals, arguments


@jit
def row_means(
    x: Array, residuals: Array, share: Array, outputs: Array
) -> tuple[Array, Array, float, float, float, float]:
    """Return the fields of `RowMeans`, given each row's `share` of the total weight."""
    n, p = x.shape
    q = residuals.shape[1]
    weighted = np.empty((n, p + q))  # x and r side by side, times share · E[W|y]
    skew_scores = np.zeros(p + q)
    logp = 0.0
    nu_score = 0.0
    nu_score_square = 0.0
    nu_curvature = 0.0
    for i in range(n):
        weight = -2 * share[i] * outputs[_DISTANCE_SCORE, i]
        slant_score = share[i] * outputs[_SLANT_SCORE, i]
        for j in range(p):
            weighted[i, j] = weight * x[i, j]
            skew_scores[j] += slant_score * x[i, j]
        for k in range(q):
            weighted[i, p + k] = weight * residuals[i, k]
            skew_scores[p + k] += slant_score * residuals[i, k]
        logp += share[i] * outputs[_LOGP, i]
        nu_score += share[i] * outputs[_NU_SCORE, i]
        nu_score_square += share[i] * outputs[_NU_SCORE, i] ** 2
        nu_curvature += share[i] * outputs[_NU_CURVATURE, i]
    products = np.dot(weighted.T, residuals)
    return products, skew_scores, logp, nu_score, nu_score_square, nu_curvature


@jit
def chain_rule(
    products: Array,
    skew_scores: Array,
    precision: Array,
    covariance: Array,
    skew: Array,
    skewed: Array,
) -> tuple[Array, Array]:
    """Return the loss's gradient in B, Ω and η, and about the sd of one row's score in each.

    With Σ = Ω⁻¹, and means over the rows, the gradient is

        in B':  η mean(x ∂logp/∂u)' - Ω mean(E[W|y] r x'),
        in Ω:   ½ (mean(E[W|y] r r') - Σ),
        in η:   -mean(r ∂logp/∂u), for the `skewed` responses.
    """
    q = len(skew)
    p = len(skew_scores) - q
    size = q * p + q * (q + 1) // 2 + len(skewed)
    gradient = np.empty(size)
    score_sd = np.empty(size)
    at = 0  # the next entry of θ

    through_distance = np.dot(precision, products[:p].T)
    for k in range(q):
        for j in range(p):
            gradient[at] = skew[k] * skew_scores[j] - through_distance[k, j]
            score_sd[at] = np.sqrt(precision[k, k] + skew[k] ** 2)
            at += 1

    for k in range(q):
        for j in range(k, q):
            # An entry of θ off the diagonal stands in Ω twice, which cancels the half.
            difference = products[p + k, j] - covariance[k, j]
            gradient[at] = difference / 2 if j == k else difference
            score_sd[at] = np.sqrt(covariance[k, k] * covariance[j, j])
            at += 1

    for k in skewed:
        gradient[at] = -skew_scores[p + k]
        score_sd[at] = np.sqrt(covariance[k, k])
        at += 1
    return gradient, score_sd
