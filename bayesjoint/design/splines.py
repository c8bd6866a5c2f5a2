"""Cubic splines in one direction, in a basis that makes their roughness penalty diagonal."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline, make_interp_spline

from bayesjoint.arrays import Array

#: Gauss's two nodes in an interval of length 1. They integrate f″², a quadratic, exactly.
_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


@dataclass(frozen=True)
class Splines:
    """A basis, written in B-splines of u = (x - low)/(high - low).

    Outside 0 ≤ u ≤ 1 each function repeats if it is `cyclic`, and else follows its tangent.

    Attributes
    ----------
    low, high : float
        The ends of the range of x, or of one period.
    cyclic : bool
    knots : ndarray
        The B-splines' knots in u, with those at and beyond the ends.
    coefficients : ndarray
        One column for each function of the basis, and one row for each B-spline.
    penalty : ndarray
        Each function's roughness. Those with none, the constant and any line, come first.
    """

    low: float
    high: float
    cyclic: bool
    knots: Array
    coefficients: Array
    penalty: Array

    @classmethod
    def even(cls, low: float, high: float, k: int, cyclic: bool) -> Self:
        """Make k P-splines (Eilers and Marx, 1996), which mgcv calls "ps" and "cp".

        Their knots are even, and the penalty is the sum of the squared second differences of the
        B-splines' coefficients. Files of format 2 rely on this basis staying as it is.
        """
        degree = min(3, k - 1)
        if cyclic:
            knots = np.arange(-degree, k + degree + 1) / k
            coefficients, penalty = _cyclic_difference_basis(k, degree)
        else:
            knots = np.arange(-degree, k + 1) / (k - degree)
            coefficients, penalty = _difference_basis(k)
        return cls(low, high, cyclic, knots, coefficients, penalty)

    @classmethod
    def through(cls, knots: Array, cyclic: bool) -> Self:
        """Make natural or cyclic splines on any knots, under the penalty ∫ f″(x)² dx.

        mgcv calls them "cr" and "cc" (Wood, 2017, section 5.3). With a knot at each distinct
        value, they are smoothing splines. A cycle's last knot is one period after its first, and
        a single knot gives a constant.
        """
        low = float(knots[0])
        high = float(knots[-1])
        if len(knots) == 1:
            return cls(low, low + 1, cyclic, np.array([0.0, 1.0]), np.ones((1, 1)), np.zeros(1))
        u = (knots - low) / (high - low)
        count = len(u) - 1 if cyclic else len(u)
        straight = np.ones((count, 1))
        if not cyclic:
            straight = np.column_stack([straight, (u - u.mean()) / u.std()])
        # The functions' values at the knots are orthogonal, as a tensor product's penalty needs.
        others = linalg.null_space(straight.T) * np.sqrt(count)
        bent, roughness = _by_roughness(u, others, cyclic)
        spline = _interpolating(u, np.hstack([straight, bent]), cyclic)
        penalty = np.append(np.zeros(count - len(roughness)), roughness)
        return cls(low, high, cyclic, spline.t, spline.c, penalty)

    def __call__(self, x: Array) -> Array:
        """Return the functions at these values, as (functions, rows)."""
        degree = len(self.knots) - len(self.coefficients) - 1
        spline = BSpline(self.knots, self.coefficients, degree)
        u = (x - self.low) / (self.high - self.low)
        if self.cyclic:
            return spline(u % 1).T
        nearest = np.clip(u, 0, 1)
        basis = spline(nearest)
        outside = u != nearest
        slopes = spline(nearest[outside], nu=1)
        basis[outside] += slopes * (u - nearest)[outside, None]
        return basis.T


def _interpolating(u: Array, values: Array, cyclic: bool) -> BSpline:
    """Return the natural or cyclic splines that have each column of `values` at the knots u."""
    if cyclic:
        return make_interp_spline(u, np.vstack([values, values[:1]]), bc_type="periodic")
    return make_interp_spline(u, values, bc_type="natural")


def _by_roughness(u: Array, values: Array, cyclic: bool) -> tuple[Array, Array]:
    """Rotate the columns of `values` until their splines' penalty is diagonal, and return it too.

    The penalty is R'R, where R holds the second derivatives at weighted nodes. Its eigenvalues can
    span twenty powers of ten, so they come from the singular values of R.
    """
    if not values.size:
        return values, np.zeros(0)
    widths = np.diff(u)
    nodes = u[:-1, None] + widths[:, None] * _NODES
    second_derivatives = _interpolating(u, values, cyclic)(nodes.ravel(), nu=2)
    root = second_derivatives * np.sqrt(widths / 2).repeat(2)[:, None]
    _, singular_values, rotation = np.linalg.svd(root, full_matrices=False)
    smoothest_first = values @ rotation[::-1].T
    # LAPACK's signs are arbitrary, so they are set against a vector that has no symmetry.
    signs = np.sign(np.cos(np.arange(len(values))) @ smoothest_first)
    return smoothest_first * signs, singular_values[::-1] ** 2


def _cyclic_difference_basis(k: int, degree: int) -> tuple[Array, Array]:
    """Return the eigenvectors and eigenvalues of the second-difference penalty on a cycle.

    The penalty is circulant, so its eigenvectors are a constant and then a sine and a cosine at
    each frequency ω = 2πj/k, with the eigenvalue (2 - 2 cos ω)². Each vector has `degree` more
    entries than k, for the B-splines that wrap round.
    """
    frequencies = 2 * np.pi * ((np.arange(k) + 1) // 2) / k
    phases = np.pi / 2 * (np.arange(k) % 2)  # which make every other wave a sine
    waves = np.cos(np.outer(np.arange(k + degree), frequencies) - phases)
    if k % 2 == 0:  # at ω = π the sine is zero, so the cosine takes its place
        waves[:, -1] = (-1.0) ** np.arange(k + degree)
    waves /= np.sqrt((waves[:k] ** 2).mean(axis=0))
    return waves, (2 - 2 * np.cos(frequencies)) ** 2


def _difference_basis(k: int) -> tuple[Array, Array]:
    """Return the eigenvectors and eigenvalues of the second-difference penalty.

    The vectors have a mean square of 1, and are the same under any LAPACK.
    """
    differences = np.diff(np.eye(k), 2, axis=0)
    penalty, vectors = np.linalg.eigh(differences.T @ differences)
    # LAPACK may return any basis of the null space, so it is set to a constant and a line.
    line = np.arange(k) - (k - 1) / 2
    vectors[:, 0] = k**-0.5
    vectors[:, 1] = line / np.linalg.norm(line)
    penalty[:2] = 0.0
    signs = np.sign(vectors[-1])
    return vectors * signs * k**0.5, penalty
