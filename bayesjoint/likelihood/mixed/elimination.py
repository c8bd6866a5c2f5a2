"""Solve with a mixed model's penalised Hessian, by eliminating its largest grouping.

Let A = H + S + diag(ridge) have the blocks C, B and D of `curvature.py`. D is block diagonal, and
so is cheap to invert. With the *regression* R = D⁻¹B of the eliminated effects on the core, only
the Schur complement K = C - B'R needs a dense factorisation:

    log|A| = log|D| + log|K|,

    A⁻¹ = [[ K⁻¹,    -K⁻¹R'        ],
           [-RK⁻¹,    D⁻¹ + RK⁻¹R' ]].

The last block is formed only within each level, which is all that any one row needs. So time and
memory grow only in proportion to the number of eliminated levels.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayesjoint.arrays import Array
from bayesjoint.design.operator import Dense, Sparse
from bayesjoint.likelihood.mixed.curvature import Curvature, Matrix, Precision, as_array
from bayesjoint.likelihood.mixed.design import MixedDesign
from bayesjoint.parallel import over_rows


class _Inverse(NamedTuple):
    """The blocks of A⁻¹.

    Attributes
    ----------
    core : ndarray
        K⁻¹.
    between : ndarray
        -RK⁻¹, as (eliminated effects, core).
    within : ndarray
        Each level's own block of the rest, as (levels, width, width).
    """

    core: Array
    between: Array
    within: Array


class Elimination:
    """The factorisation of A, in the random coefficients and some of the fixed ones.

    Parameters
    ----------
    fixed : ndarray
        Marks the fixed entries of θ that A has.
    ridge : ndarray
        The prior precision of every fixed entry.

    Attributes
    ----------
    core : ndarray
        The entries of θ that K has.
    log_det : float
        log|A|.

    Raises
    ------
    numpy.linalg.LinAlgError
        If A is not positive definite.
    """

    def __init__(
        self, curvature: Curvature, precision: Precision, fixed: Array, ridge: Array
    ) -> None:
        self.layout = curvature.layout
        self._designs = curvature.designs
        self._eliminated = self.layout.eliminated.ravel()
        self._first_eliminated = self.layout.coefficients - len(self._eliminated)
        is_used = precision.covered_and(fixed)[curvature.core]
        self.core = curvature.core[is_used]

        c = curvature.c[is_used][:, is_used]
        b = curvature.b[:, is_used]
        d = curvature.d.copy()
        c[np.diag_indices(fixed.sum())] += ridge[fixed]  # the fixed entries come first
        self._add_precision(precision, c, d)

        d_factors = np.linalg.cholesky(d)
        self._d_inverse = np.linalg.inv(d)
        self._regression = self._times_d_inverse(b)
        if len(d):
            c -= as_array(b.T @ self._regression)
        # The transpose is in Fortran's order, which LAPACK factorises in place.
        self._k_factor = linalg.cholesky(c.T, lower=True, overwrite_a=True, check_finite=False)

        self.log_det = 2 * np.log(d_factors.diagonal(axis1=1, axis2=2)).sum()
        self.log_det += 2 * np.log(self._k_factor.diagonal()).sum()
        if not np.isfinite(self.log_det):
            raise np.linalg.LinAlgError("The curvature is not finite.")

    def _is_eliminated(self, entries: Array) -> bool:
        """Tell whether some entries of one term are eliminated, or else in the core."""
        return bool(entries.flat[0] >= self._first_eliminated)

    def _add_precision(self, precision: Precision, c: Array, d: Array) -> None:
        """Add each term's blocks of S to C or to D, in place."""
        for term, blocks in precision.blocks.items():
            if self._is_eliminated(term.entries):
                within_level = term.entries[0] - self._first_eliminated
                d[:, within_level[:, None], within_level] += blocks
            else:
                places = self.core.searchsorted(term.entries)
                c[places[:, :, None], places[:, None, :]] += blocks

    def _times_d_inverse(self, matrix: Matrix) -> Matrix:
        """Return D⁻¹ times a matrix that has a row for each eliminated effect."""
        levels, width, _ = self._d_inverse.shape
        if isinstance(matrix, np.ndarray):
            by_level = matrix.reshape(levels, width, matrix.shape[1])
            return (self._d_inverse @ by_level).reshape(matrix.shape)
        d_inverse = sparse.bsr_array((self._d_inverse, np.arange(levels), np.arange(levels + 1)))
        return d_inverse.tocsr() @ matrix

    def solve(self, rhs: Array) -> Array:
        """Return A⁻¹ times a vector or columns, which have a row for every entry of θ.

        The entries that A lacks are ignored, and are zero in the result.
        """
        columns = rhs[:, None] if rhs.ndim == 1 else rhs
        of_eliminated = columns[self._eliminated]
        reduced = columns[self.core] - self._regression.T @ of_eliminated
        in_core = linalg.cho_solve((self._k_factor, True), reduced, check_finite=False)

        solution = np.zeros_like(columns)
        solution[self.core] = in_core
        given_core = self._times_d_inverse(of_eliminated)
        solution[self._eliminated] = given_core - self._regression @ in_core
        return solution.reshape(rhs.shape)

    @cached_property
    def _inverse(self) -> _Inverse:
        core = self._k_inverse()
        between = -(self._regression @ core)
        levels, width = self.layout.eliminated.shape
        within = self._d_inverse.copy()
        if not levels:
            return _Inverse(core, between, within)
        # Entry (j, k) of a level's RK⁻¹R' is its row j of R times its row k of -between.
        for j in range(width):
            regression = sparse.coo_array(self._regression[j::width])
            for k in range(width):
                products = regression.data * between[k::width][regression.row, regression.col]
                within[:, j, k] -= np.bincount(regression.row, products, levels)
        return _Inverse(core, between, within)

    def _k_inverse(self) -> Array:
        if not len(self.core):
            return np.zeros((0, 0))
        lower_triangle, _ = linalg.lapack.dpotri(self._k_factor, lower=1)
        return lower_triangle.T + lower_triangle - np.diag(lower_triangle.diagonal())

    @cached_property
    def _place_in_core(self) -> Array:
        """For each entry of θ, its place in the core, or -1."""
        places = np.full(self.layout.size, -1)
        places[self.core] = np.arange(len(self.core))
        return places

    def covariances(self, one: Array, other: Array) -> Array:
        """Return A⁻¹ at pairs of entries of θ. Each array is from one term, and they broadcast.

        If both are eliminated, each pair must be in one level.
        """
        if one.flat[0] < other.flat[0]:
            return self.covariances(other, one)
        inverse = self._inverse
        if not self._is_eliminated(one):
            return inverse.core[self._place_in_core[one], self._place_in_core[other]]
        if not self._is_eliminated(other):
            return inverse.between[one - self._first_eliminated, self._place_in_core[other]]
        width = inverse.within.shape[1]
        level, row = np.divmod(one - self._first_eliminated, width)
        column = (other - self._first_eliminated) % width
        return inverse.within[level, row, column]

    def blocks(self, entries: Array) -> Array:
        """Return A⁻¹ within each row of (units, width) entries, as (units, width, width)."""
        return self.covariances(entries[:, :, None], entries[:, None, :])

    def row_covariances(self, k: int, m: int) -> Array:
        """Return x_k' A⁻¹ x_m in each row: the covariance of two linear predictors.

        If the model has group effects, they must be the same predictor.
        """
        x, x_places = self._dense_in_core(self._designs[k])
        y, y_places = self._dense_in_core(self._designs[m])
        inverse = self._inverse.core[np.ix_(y_places, x_places)]

        def of_chunk(rows: slice) -> Array:
            return np.einsum("ij,ij->j", inverse @ x.x[:, rows], y.x[:, rows])

        covariances = np.concatenate(over_rows(of_chunk, x.x.shape[1], x.rows_per_chunk))
        effects = self._designs[k].effects
        if effects is not None:
            covariances += 2 * self._effects_with_dense(effects, x, x_places)
            covariances += self._variance_of_effects(effects)
        return covariances

    def _dense_in_core(self, design: MixedDesign) -> tuple[Dense, Array]:
        """Return those of a predictor's dense columns that A has, and their places in the core."""
        places = self._place_in_core[design.dense_entries]
        is_used = places >= 0
        return design.dense.select(is_used), places[is_used]

    def _effects_with_dense(self, effects: Sparse, dense: Dense, places: Array) -> Array:
        """Return the covariance, in each row, of its group effects with its dense terms."""
        inverse = self._inverse
        of_core_effects = inverse.core[self.core >= self.layout.dense]
        by_effect = np.vstack([of_core_effects[:, places], inverse.between[:, places]])
        return np.einsum("ij,ji->i", effects.matrix.T @ by_effect, dense.x)

    def _variance_of_effects(self, effects: Sparse) -> Array:
        """Return the variance of each row's sum of group effects."""
        entries = self.layout.dense + effects.places
        variances = np.zeros(entries.shape[1])
        for i in range(len(entries)):
            for j in range(i + 1):
                pair = self.covariances(entries[i], entries[j])
                pair *= effects.values[i] * effects.values[j]
                variances += pair if i == j else 2 * pair
        return variances
