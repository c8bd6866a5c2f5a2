"""Linear algebra for indexed columns, which are never formed densely.

The curvature is [[C, B'], [B, D]], where D has one small block for each level of the largest
grouping. Eliminating those leaves the dense *core* C - B'D⁻¹B of all the other coefficients.
"""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from bayesjoint.arrays import Array, Tensor
from bayesjoint.likelihood.mixed.layout import MixedLayout, Placed
from bayesjoint.parallel import over_rows, sum_over_rows

_CELLS = 100_000  # of a design, which a processor's cache holds


class Columns(NamedTuple):
    """One predictor's design.

    Attributes
    ----------
    x, index : ndarray
        The dense columns, as (columns, rows), and their entries of θ.
    entries, values : ndarray
        For each indexed column and row, the entry of θ and what multiplies it.
    z, effects
        The same as a sparse (rows, effects) matrix, and where the effects lie in θ.
    """

    x: Array
    index: Array  # type: ignore[assignment]
    entries: Array
    values: Array
    z: Any
    effects: slice

    @classmethod
    def of(cls, x: Array, index: Array, entries: Array, values: Array, layout: MixedLayout) -> Self:
        """Add the sparse matrix."""
        count, n = entries.shape
        parts = values.T.ravel(), entries.T.ravel() - layout.dense, count * np.arange(n + 1)
        z = sparse.csr_array(parts, (n, layout.coefficients - layout.dense))
        return cls(x, index, entries, values, z, slice(layout.dense, layout.coefficients))

    def predictor(self, theta: Tensor) -> Tensor:
        """Multiply one θ, which may be a graph."""
        return theta[self.index] @ self.x + (theta[self.entries] * self.values).sum(axis=0)

    def times(self, thetas: Array) -> Array:
        """Multiply each θ, and return (draws, rows)."""
        found = thetas[:, self.index] @ self.x
        return found + (self.z @ thetas[:, self.effects].T).T if len(self.entries) else found

    def add_products(self, by_row: Array, out: Array) -> None:
        """Add the columns' products with (draws, rows) values to their entries of `out`."""
        out[:, self.index] += by_row @ self.x.T
        if len(self.entries):
            out[:, self.effects] += by_row @ self.z


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _products(x: Array, y: Array, w: Array) -> Array:
    """Return x diag(w) y'."""

    def chunk(rows: slice) -> Array:
        if x is y and w[rows].min() >= 0:  # BLAS halves the work of a matrix times itself
            return (half := x[:, rows] * np.sqrt(w[rows])) @ half.T
        return (x[:, rows] * w[rows]) @ y[:, rows].T

    return sum_over_rows(chunk, len(w), _chunk_size(x))


def _chunk_size(x: Array) -> int:
    return max(_CELLS // max(len(x), 1), 512)


class Curvature:
    """Σ over pairs of predictors of X' diag(weights) X, in the form that `Elimination` takes.

    Attributes
    ----------
    core : ndarray
        The entries of θ that C has: the dense ones that are `allowed`, and the other groupings'.
    """

    def __init__(
        self, columns: list[Columns], layout: MixedLayout, weights: Array, allowed: Array
    ) -> None:
        self.columns, self.layout = columns, layout
        dense, effects = np.flatnonzero(allowed[: layout.dense]), layout.coefficients - layout.dense
        others = effects - layout.eliminated.size
        self.core = np.append(dense, layout.dense + np.arange(others))
        used = [allowed[own.index] for own in columns]
        xs = [own.x if on.all() else own.x[on] for own, on in zip(columns, used, strict=True)]
        at = [dense.searchsorted(own.index[on]) for own, on in zip(columns, used, strict=True)]
        xx, zx = np.zeros((len(dense), len(dense))), np.zeros((effects, len(dense)))
        zz: Any = sparse.csr_array((effects, effects))
        for k, own in enumerate(columns):
            for m, other in enumerate(columns):
                w = weights[k, m]
                if m >= k:
                    xx[np.ix_(at[k], at[m])] = block = _products(xs[k], xs[m], w)
                    xx[np.ix_(at[m], at[k])] = block.T
                if len(own.entries):
                    parts = own.z.data * w.repeat(len(own.entries)), own.z.indices, own.z.indptr
                    weighted = sparse.csr_array(parts, own.z.shape).T
                    zx[:, at[m]] += weighted @ xs[m].T
                    zz = zz + weighted @ other.z if len(other.entries) else zz
        self.c, self.b = xx, zx[others:]
        if others:
            self.c = np.block([[xx, zx[:others].T], [zx[:others], zz[:others, :others].toarray()]])
            self.b = sparse.hstack([sparse.csr_array(zx[others:]), zz[others:, :others]], "csr")
        (levels, width), last = layout.eliminated.shape, zz[others:, others:].tocoo()
        self.d = np.zeros((levels, width, width))
        self.d[last.row // width, last.row % width, last.col % width] = last.data

    def whole(self) -> Array:
        """Return the dense matrix, for the core and then the eliminated effects."""
        b, d = _dense(self.b), linalg.block_diag(*self.d) if len(self.d) else np.zeros((0, 0))
        return np.block([[self.c, b.T], [b, d]])

    def against(self, chosen: Array) -> Array:
        """Return the columns of these core entries, with a row for every entry of θ."""
        found, at = np.zeros((self.layout.size, len(chosen))), self.core.searchsorted(chosen)
        found[self.core], found[self.layout.eliminated.ravel()] = (
            self.c[:, at],
            _dense(self.b[:, at]),
        )
        return found


class Precision:
    """The prior precision S of the random terms that are in the model, at the roots in a θ."""

    def __init__(self, layout: MixedLayout, theta: Array) -> None:
        self.blocks = {
            term: np.linalg.inv(term.term.regulariser.covariance(theta[term.roots]))
            for term in layout.live(theta)
        }
        self.covered = np.zeros(layout.size, bool)
        for term in self.blocks:
            self.covered[term.at] = True

    def covered_and(self, fixed: Array) -> Array:
        """Mark the entries of θ that it covers, and the fixed ones that are marked."""
        return np.append(fixed, self.covered[len(fixed) :])

    def __matmul__(self, theta: Array) -> Array:
        found = np.zeros_like(theta)
        for term, block in self.blocks.items():
            found[term.at] = (block @ theta[term.at][..., None])[..., 0]
        return found

    def log_det(self, term: Placed) -> float:
        """Return the log-determinant of one term's."""
        return float(np.linalg.slogdet(self.blocks[term])[1].mean() * len(term.at))


class Elimination:
    """The factorisation of A = curvature + S + diag(ridge), in the random and `fixed` entries.

    It raises `numpy.linalg.LinAlgError` if A is not positive definite.
    """

    def __init__(
        self, curvature: Curvature, precision: Precision, fixed: Array, ridge: Array
    ) -> None:
        layout, chosen = curvature.layout, precision.covered_and(fixed)
        self.layout, self.columns, used = layout, curvature.columns, chosen[curvature.core]
        self.core, self.last = curvature.core[used], layout.eliminated.ravel()
        self._first = layout.coefficients - len(self.last)
        c, d, b = curvature.c[used][:, used], curvature.d.copy(), curvature.b[:, used]
        c[np.diag_indices(fixed.sum())] += ridge[fixed]
        for term, block in precision.blocks.items():
            if term.at[0, 0] >= self._first:
                d[:, *np.ix_(*[term.at[0] - self._first] * 2)] += block
            else:
                at = self.core.searchsorted(term.at)
                c[at[..., None], at[:, None]] += block
        self.log_det = 2 * np.log(np.linalg.cholesky(d).diagonal(0, 1, 2)).sum()
        self._d_inverse = np.linalg.inv(d)
        if sparse.issparse(b):
            places = np.arange(len(d)), np.arange(len(d) + 1)
            self._regression = sparse.bsr_array((self._d_inverse, *places)).tocsr() @ b
        else:
            self._regression = self._by_level(b)
        if len(d):
            c -= _dense(b.T @ self._regression)
        self._root = linalg.cholesky(c.T, lower=True, overwrite_a=True, check_finite=False)
        self.log_det += 2 * np.log(self._root.diagonal()).sum()
        if not np.isfinite(self.log_det):
            raise np.linalg.LinAlgError("The curvature is not finite.")

    def _by_level(self, x: Array) -> Array:
        return (self._d_inverse @ x.reshape(*self._d_inverse.shape[:2], x.shape[1])).reshape(
            x.shape
        )

    def solve(self, rhs: Array) -> Array:
        """Return A⁻¹ times a vector or columns, which have a row for every entry of θ."""
        columns = rhs[:, None] if rhs.ndim == 1 else rhs
        found, last = np.zeros_like(columns), columns[self.last]
        reduced = columns[self.core] - self._regression.T @ last
        found[self.core] = core = linalg.cho_solve((self._root, True), reduced, check_finite=False)
        found[self.last] = self._by_level(last) - self._regression @ core
        return found.reshape(rhs.shape)

    @cached_property
    def _inverse(self) -> tuple[Array, Array, Array]:
        """A⁻¹ in the core, between the eliminated effects and the core, and within each level."""
        core = linalg.lapack.dpotri(self._root, lower=1)[0].T if len(self.core) else self._root
        core = core + core.T - np.diag(core.diagonal())
        between, (levels, width) = -(self._regression @ core), self.layout.eliminated.shape
        within = self._d_inverse.copy()
        for j in range(width if levels else 0):
            own = sparse.coo_array(self._regression[j::width])
            for k in range(width):
                products = own.data * between[k::width][own.row, own.col]
                within[:, j, k] -= np.bincount(own.row, products, levels)
        return core, between, within

    def covariances(self, one: Array, other: Array) -> Array:
        """Return entries of A⁻¹. Two arrays of eliminated entries must agree in their levels."""
        core, between, within = self._inverse
        one, other = (one, other) if one.flat[0] >= other.flat[0] else (other, one)
        if one.flat[0] < self._first:
            return core[self._places[one], self._places[other]]
        if other.flat[0] < self._first:
            return between[one - self._first, self._places[other]]
        level, column = np.divmod(one - self._first, within.shape[1])
        return within[level, column, (other - self._first) % within.shape[1]]

    @cached_property
    def _places(self) -> Array:
        places = np.full(self.layout.size, -1)
        places[self.core] = np.arange(len(self.core))
        return places

    def blocks(self, at: Array) -> Array:
        """Return A⁻¹ within each row of these entries."""
        return self.covariances(at[..., None], at[:, None])

    def row_covariances(self, k: int, m: int) -> Array:
        """Return two predictors' covariance in each row. With groups they must be the same."""
        (core, between, _), own, other = self._inverse, self.columns[k], self.columns[m]
        a, b = self._places[own.index], self._places[other.index]
        x, y = (c.x if at.min(initial=0) >= 0 else c.x[at >= 0] for c, at in ((own, a), (other, b)))
        inverse = core[np.ix_(b[b >= 0], a := a[a >= 0])]

        def chunk(rows: slice) -> Array:
            return np.einsum("ij,ij->j", inverse @ x[:, rows], y[:, rows])

        found = np.concatenate(over_rows(chunk, x.shape[1], _chunk_size(x)))
        if len(own.entries):
            against = np.vstack([core[self.core >= self.layout.dense][:, a], between[:, a]])
            found += 2 * np.einsum("ij,ji->i", own.z @ against, x)
        for i, (entries, values) in enumerate(zip(own.entries, own.values, strict=True)):
            for j in range(i + 1):
                pair = self.covariances(entries, own.entries[j]) * values * own.values[j]
                found += pair if i == j else 2 * pair
        return found
