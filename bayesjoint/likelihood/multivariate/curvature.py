"""The chain rule behind the Hessian and the row scores of several responses.

A row's log-density is ½ log|Ω| + f(Q, u, log ν), with Q = r'Ωr, u = η'r and r = y - B'x. Let H be
the Hessian of f, and J the Jacobian of its arguments in θ. The loss's Hessian is then the mean of
-J'HJ, plus terms from the second derivatives of Q, u and log|Ω| themselves.
"""

from typing import NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.multivariate.e_step import EStep
from bayesjoint.likelihood.multivariate.layout import MultivariateLayout


class Entries(NamedTuple):
    """Some entries of θ, in order: where each part lies among them, and what each one is.

    Attributes
    ----------
    size : int
        How many there are.
    b, omega, eta, nu : slice
        Where those of B, Ω, η and log ν lie.
    b_response, b_column : ndarray
        The response and the column of each entry of B.
    omega_row, omega_column : ndarray
        The row and the column of each entry of Ω.
    eta_response : ndarray
        The response of each entry of η.
    """

    size: int
    b: slice
    omega: slice
    eta: slice
    nu: slice
    b_response: Array
    b_column: Array
    omega_row: Array
    omega_column: Array
    eta_response: Array

    @classmethod
    def of(cls, layout: MultivariateLayout, index: Array) -> Self:
        """Describe the entries of θ in an increasing index."""

        def within(part: str) -> Array:
            return index[layout.part(part)[index]] - layout.at(part).start

        in_b = within("location")
        in_omega = within("precision")
        in_eta = within("skew")
        b = slice(0, len(in_b))
        omega = slice(b.stop, b.stop + len(in_omega))
        eta = slice(omega.stop, omega.stop + len(in_eta))
        rows, columns = layout.triangle
        return cls(
            size=len(index),
            b=b,
            omega=omega,
            eta=eta,
            nu=slice(eta.stop, len(index)),
            b_response=in_b // layout.design.size,
            b_column=in_b % layout.design.size,
            omega_row=rows[in_omega],
            omega_column=columns[in_omega],
            eta_response=layout.skewed[in_eta],
        )

    @property
    def omega_copies(self) -> Array:
        """How often each entry of Ω stands in the matrix: once on the diagonal, else twice."""
        return np.where(self.omega_row == self.omega_column, 1, 2)


def jacobian(
    entries: Entries, x: Array, residuals: Array, precision: Array, skew: Array, with_nu: bool
) -> Array:
    """Return J, the derivatives of Q, u and perhaps log ν, as (2 or 3, entries, rows).

    `x` and `residuals` have the rows along their last axis.
    """
    found = np.zeros((3 if with_nu else 2, entries.size, residuals.shape[1]))
    of_distance, of_slant = found[:2]
    columns = x[entries.b_column]

    of_distance[entries.b] = -2 * (precision @ residuals)[entries.b_response] * columns
    of_distance[entries.omega] = (
        entries.omega_copies[:, None]
        * residuals[entries.omega_row]
        * residuals[entries.omega_column]
    )
    of_slant[entries.b] = -skew[entries.b_response, None] * columns
    of_slant[entries.eta] = residuals[entries.eta_response]
    if with_nu:
        of_log_nu = found[-1]
        of_log_nu[entries.nu] = 1.0
    return found


def half_inner_curvature(entries: Entries, e_step: EStep, precision: Array, gram: Array) -> Array:
    """Return an A such that A + A' holds the terms from the curvature of Q, u and log|Ω|.

    `gram` is the mean of E[W|y] x x'.
    """
    half = np.zeros((entries.size, entries.size))
    response = entries.b_response[:, None]
    column = entries.b_column
    j = entries.omega_row
    k = entries.omega_column
    weight = entries.omega_copies / 2

    # Q is quadratic in B, with Ω ⊗ gram as its matrix.
    kronecker = precision[response, entries.b_response] * gram[column][:, column]
    half[entries.b, entries.b] = kronecker / 2

    # Q is bilinear in B and Ω: ω_jk multiplies r_j r_k, and a coefficient moves only its own r.
    products = e_step.products[column]
    through_j = np.where(response == j, products[:, k], 0.0)
    through_k = np.where(response == k, products[:, j], 0.0)
    half[entries.b, entries.omega] = -weight * (through_j + through_k)

    # Likewise u is bilinear in B and η.
    same_response = response == entries.eta_response
    half[entries.b, entries.eta] = np.where(same_response, e_step.skew_scores[column, None], 0.0)

    # The second derivative of -½ log|Ω| is ½ Σ ⊗ Σ.
    sigma = e_step.covariance
    in_sigma = sigma[j][:, j] * sigma[k][:, k] + sigma[j][:, k] * sigma[k][:, j]
    half[entries.omega, entries.omega] = np.outer(weight, weight / 2) * in_sigma
    return half
