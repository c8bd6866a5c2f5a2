"""A model's linear predictors, and the chain rule back through them.

Block k of θ has the predictor η_k = offset_k + θ_k X_k. If a row's log-density has the scores s_k
and the curvatures c_km in those predictors, the log-likelihood has the gradient X_k (w s_k), and
its Hessian has the blocks X_k diag(w c_km) X_m'.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit
from bayesjoint.design.operator import Dense, DesignOperator
from bayesjoint.likelihood.layout import Layout
from bayesjoint.likelihood.row_values import RowDerivatives, curvature_places
from bayesjoint.parallel import ROWS_PER_CHUNK


class Sums(NamedTuple):
    """Weighted sums over some rows: the log-likelihood, its gradient in θ, and each s_k²."""

    value: float
    gradient: Array
    squared_scores: Array

    def plus(self, other: "Sums") -> "Sums":
        """Return the sums over both sets of rows."""
        return Sums(
            self.value + other.value,
            self.gradient + other.gradient,
            self.squared_scores + other.squared_scores,
        )


class LinearPredictors(ABC):
    """One linear predictor for each block, whatever kind of `DesignOperator` it has.

    Parameters
    ----------
    entries : sequence of slice
        The entries of θ that each block's columns multiply.
    offsets : sequence of ndarray
        Each block's offset: one value for each row, or one for all.
    size : int
        The length of θ.
    row_count : int
        The number of rows.

    Attributes
    ----------
    rows_per_chunk : int
        How many rows are best worked on at once.
    """

    def __init__(
        self, entries: Sequence[slice], offsets: Sequence[Array], size: int, row_count: int
    ) -> None:
        self.entries = entries
        self.offsets = offsets
        self.size = size
        self.all_rows = slice(0, row_count)
        self.rows_per_chunk = row_count

    def __len__(self) -> int:
        return len(self.entries)

    @abstractmethod
    def design(self, k: int, rows: slice) -> DesignOperator:
        """Return block k's columns in some rows."""

    def fill(self, theta: Array, rows: slice, out: Array) -> None:
        """Write the predictors of a (..., size) θ in some rows into `out`: (blocks, ..., rows)."""
        for k, offset in enumerate(self.offsets):
            linear = self.design(k, rows).matvec(theta[..., self.entries[k]])
            np.add(linear, offset if len(offset) == 1 else offset[rows], out=out[k])

    def at(self, theta: Array) -> Array:
        """Return the (blocks, rows) predictors of one θ."""
        out = np.empty((len(self), self.all_rows.stop))
        self.fill(theta, self.all_rows, out)
        return out

    def pull_back(self, by_row: Array, rows: slice) -> Array:
        """Carry (blocks, ..., rows) derivatives in the predictors to (..., size) ones in θ."""
        gradient = np.zeros((*by_row.shape[1:-1], self.size))
        for k, entries in enumerate(self.entries):
            gradient[..., entries] += self.design(k, rows).rmatvec(by_row[k])
        return gradient

    def sums(self, derivatives: RowDerivatives, w: Array, rows: slice) -> Sums:
        """Sum the `derivatives` of some rows. `w` has the weights of all the rows."""
        w = w[rows]
        scores = derivatives.scores
        return Sums(float(derivatives.value @ w), self.pull_back(scores * w, rows), scores**2 @ w)

    def hessian(self, derivatives: RowDerivatives, w: Array, rows: slice, index: Array) -> Array:
        """Return some rows' share of the log-likelihood's Hessian, in increasing entries of θ."""
        designs = []
        spans = []
        for k, entries in enumerate(self.entries):
            span = slice(*index.searchsorted([entries.start, entries.stop]))
            designs.append(self.design(k, rows).select(index[span] - entries.start))
            spans.append(span)

        hessian = np.zeros((len(index), len(index)))
        for k, m in combinations_with_replacement(range(len(self)), 2):
            # A log-density's own curvatures are usually negative, and positive weights cost less.
            block = -designs[k].sandwich(-derivatives.curvature(k, m) * w[rows], designs[m])
            hessian[spans[k], spans[m]] += block
            if k != m:
                hessian[spans[m], spans[k]] += block.T
        return hessian


class OperatorPredictors(LinearPredictors):
    """Predictors with a `DesignOperator` each, which are worked on in all the rows at once."""

    def __init__(
        self,
        designs: Sequence[DesignOperator],
        entries: Sequence[slice],
        offsets: Sequence[Array],
        size: int,
        row_count: int,
    ) -> None:
        super().__init__(entries, offsets, size, row_count)
        self._designs = designs

    def design(self, k: int, rows: slice) -> DesignOperator:
        """Return block k's columns in some rows."""
        design = self._designs[k]
        return design if rows == self.all_rows else design.take(rows)


class DensePredictors(LinearPredictors):
    """Predictors whose columns are all in one array, with accelerators for a single θ.

    Each accelerator is one compiled loop over all the blocks. In a small fit, a call to NumPy for
    each block would cost more than the arithmetic.

    Parameters
    ----------
    x : ndarray
        All the columns, as (columns, rows).
    columns : sequence of slice
        Those of each block. The components of a mixture share theirs.
    """

    def __init__(
        self, x: Array, columns: Sequence[slice], layout: Layout, offsets: Sequence[Array]
    ) -> None:
        super().__init__(layout.slices, offsets, layout.size, x.shape[1])
        self.rows_per_chunk = ROWS_PER_CHUNK
        self._x = x
        self._columns = columns
        #: For each entry of θ, the column that it multiplies, and its block.
        self._source = np.concatenate([np.arange(own.start, own.stop) for own in columns])
        self._owner = layout.owner

    def design(self, k: int, rows: slice) -> Dense:
        """Return a view of block k's columns in some rows."""
        return Dense(self._x[self._columns[k], rows])

    def fill(self, theta: Array, rows: slice, out: Array) -> None:
        """Write the predictors. For a single θ, skip the columns whose coefficients are zero."""
        if theta.ndim > 1:
            return super().fill(theta, rows, out)
        for k, offset in enumerate(self.offsets):
            out[k] = offset[0] if len(offset) == 1 else offset[rows]
        _add_predictors(self._x, self._source, self._owner, theta, rows.start, out)

    def sums(self, derivatives: RowDerivatives, w: Array, rows: slice) -> Sums:
        """Sum the `derivatives` of some rows."""
        found = _sums(
            self._x, self._source, self._owner, w, rows.start, derivatives.value, derivatives.scores
        )
        return Sums(*found)

    def hessian(self, derivatives: RowDerivatives, w: Array, rows: slice, index: Array) -> Array:
        """Return some rows' share of the log-likelihood's Hessian."""
        source = self._source[index]
        owner = self._owner[index]
        places = curvature_places(derivatives.predictors)
        return _hessian(self._x, source, owner, w, rows.start, derivatives.packed, places)


# In these loops, entry j of θ multiplies x[source[j]] in the predictor owner[j]. `x` and `w` have
# all the rows, and the other arrays have a chunk of them, which begins at `start`.


@jit
def _add_predictors(
    x: Array, source: Array, owner: Array, theta: Array, start: int, out: Array
) -> None:
    for j in range(len(theta)):
        coefficient = theta[j]
        if coefficient != 0:
            column = x[source[j], start:]
            predictor = out[owner[j]]
            for i in range(len(predictor)):
                predictor[i] += coefficient * column[i]


@jit
def _sums(
    x: Array, source: Array, owner: Array, w: Array, start: int, value: Array, scores: Array
) -> tuple[float, Array, Array]:
    rows = len(value)
    weight = w[start:]

    log_likelihood = 0.0
    for i in range(rows):
        log_likelihood += weight[i] * value[i]

    gradient = np.empty(len(source))
    for j in range(len(source)):
        column = x[source[j], start:]
        score = scores[owner[j]]
        total = 0.0
        for i in range(rows):
            total += weight[i] * score[i] * column[i]
        gradient[j] = total

    squared_scores = np.empty(len(scores))
    for k in range(len(scores)):
        total = 0.0
        for i in range(rows):
            total += weight[i] * scores[k, i] * scores[k, i]
        squared_scores[k] = total
    return log_likelihood, gradient, squared_scores


@jit
def _hessian(
    x: Array, source: Array, owner: Array, w: Array, start: int, derivatives: Array, places: Array
) -> Array:
    """Fill the upper triangle one block of θ at a time, each by one call of BLAS, and mirror it."""
    size = len(source)
    rows = derivatives.shape[1]
    weight = w[start:]
    hessian = np.empty((size, size))
    own_columns = np.empty((size, rows))
    weighted_columns = np.empty((size, rows))  # of this block and of all the later ones

    first = 0
    while first < size:
        end = first
        for j in range(first, size):
            column = x[source[j], start:]
            curvature = derivatives[places[owner[first], owner[j]]]
            for i in range(rows):
                weighted_columns[j - first, i] = column[i] * curvature[i] * weight[i]
            if owner[j] == owner[first]:
                end += 1
                for i in range(rows):
                    own_columns[j - first, i] = column[i]
        products = np.dot(own_columns[: end - first], weighted_columns[: size - first].T)
        for j in range(first, end):
            for k in range(j, size):
                hessian[j, k] = hessian[k, j] = products[j - first, k - first]
        first = end
    return hessian
