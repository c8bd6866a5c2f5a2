"""Likelihoods whose rows depend on θ through a few linear predictors."""

import copy
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jit import jit
from bayesjoint.data.scaling import gram
from bayesjoint.objectives.base import Likelihood, Point
from bayesjoint.parallel import over_rows, sum_over_rows


class Regression(Likelihood):
    """A sum of row terms, with derivatives by the chain rule from those of one row.

    Attributes
    ----------
    x : ndarray
        Every standardised column, as (columns, rows).
    source : ndarray
        The row of `x` that each entry of θ multiplies.
    offsets : list of ndarray
        Each block's offset: one value per row, or one for all.
    curvature : ndarray
        The output of `rows` that holds the second derivative in each pair of predictors.
    """

    x: Array
    source: Array
    offsets: list[Array]
    curvature: Any

    def rows(self, arguments: Array) -> Array:
        """Map y, the predictors and one spare row to rows of values, scores and curvatures.

        A likelihood whose rows depend on one another overrides the methods that call this.
        """
        raise NotImplementedError

    def design(self, block: int) -> Array:
        """Return one block's standardised columns."""
        source = self.source[self.slices[block]]
        return self.x[source[0] : source[-1] + 1] if len(source) else self.x[:0]

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        """Each entry's stretch, and the least spread of its score.

        Every score of the scale is zero when all the residuals are equal in size.
        """
        stretch = np.array([block.stretch for block in self.blocks])[self.owner]
        return stretch, np.where(self.part("scale"), 0.01, 1e-12)

    def _arguments(self, theta: Array, rows: slice) -> Array:
        arguments = np.empty((len(self.blocks) + 2, rows.stop - rows.start))
        arguments[0] = self.y[rows]
        for k, offset in enumerate(self.offsets, 1):
            arguments[k] = offset[0] if len(offset) == 1 else offset[rows]
        _add_predictors(self.x, self.source, self.owner, theta, rows.start, arguments)
        return arguments

    def predictors(self, theta: Array) -> Array:
        """Return every block's linear predictor, as (blocks, rows)."""
        return self._arguments(theta, slice(0, len(self.w)))[1:-1]

    def _chunk(self, theta: Array, rows: slice) -> tuple[Array, Array]:
        out = self.rows(self._arguments(theta, rows))
        sums = _sums(self.x, self.source, self.owner, self.w, rows.start, out, len(self.blocks))
        return out, sums

    def evaluate(self, theta: Array) -> Point:
        """Return the loss and its gradient."""
        chunks = over_rows(lambda rows: self._chunk(theta, rows), len(self.w))
        outputs, sums = zip(*chunks, strict=True)
        loss, gradient, spread = _averages(reduce(np.add, sums), self.n, self.owner, *self._units)
        return Point(theta, loss, gradient, spread, outputs)

    def _over_outputs(self, point: Point, function: Any) -> Array:
        step = point.rows[0].shape[1]
        total = sum_over_rows(lambda at: function(at, point.rows[at.start // step]), len(self.w))
        return total / self.n

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives in these entries of θ, which must be in order."""
        source, owner = self.source[index], self.owner[index]

        def chunk(rows: slice, out: Array) -> Array:
            return _curvatures(self.x, source, owner, self.w, rows.start, out, self.curvature)

        return -self._over_outputs(point, chunk)

    def score_covariance(self, point: Point, index: Array) -> Array:
        """Return the covariance of one row's score in these entries of θ."""

        def chunk(rows: slice, out: Array) -> Array:
            return gram(self.x[self.source[index], rows] * out[1 + self.owner[index]], self.w[rows])

        mean = point.gradient[index]
        return self._over_outputs(point, chunk) - np.outer(mean, mean)

    def squares(self, theta: Array) -> float:
        """Return the weighted sum of squared residuals about the first predictor."""
        return float(self.w @ (self.y - self.predictors(theta)[0]) ** 2)

    def project(self, block: int, target: Any, w: Array, allowed: Array) -> Array:
        """Return the coefficients, among those allowed, whose predictor is nearest a target."""
        theta, chosen = np.zeros(self.blocks[block].size), allowed[self.slices[block]]
        if chosen.any():
            x = self.design(block) if chosen.all() else self.design(block)[chosen]
            matrix = gram(x, w)
            matrix[np.diag_indices(len(x))] += 1e-12 * matrix.diagonal().max()
            theta[chosen] = np.linalg.solve(matrix, x @ (w * (target - self.offsets[block])))
        return theta

    def row_order(self) -> Array:
        """Sort the rows by their values, so that random starts ignore the order they came in."""
        ties = np.cos(np.arange(len(self.x))) @ self.x
        return np.lexsort((self.w, ties.astype(np.float32), self.y.astype(np.float32)))

    def thinned(self, rows: Array) -> Self:
        """Return the likelihood of a few rows, in the same θ."""
        other = self.reweighted(self.w[rows])
        other.x, other.y = np.ascontiguousarray(self.x[:, rows]), self.y[rows]
        other.offsets = [offset if len(offset) == 1 else offset[rows] for offset in self.offsets]
        return other

    def reweighted(self, w: Array) -> Self:
        """Return the likelihood under other case weights, in the same θ."""
        other = copy.copy(self)
        other.w, other.n = w, float(w.sum())
        return other

    def graph_data(self) -> dict[str, Array]:
        """Return the response and each block's design and offset."""
        data = {"y": self.y}
        for k, block in enumerate(self.blocks):
            if block.name != "nu":
                data[f"x{k}"] = self.design(k)
                data[f"offset{k}"] = np.broadcast_to(self.offsets[k], self.y.shape).copy()
        return data

    def graph_predictors(self, data: dict[str, Tensor], blocks: list[Tensor]) -> list[Tensor]:
        """Return each block's linear predictor; log ν stays one number."""
        return [
            data[f"offset{k}"] + theta @ data[f"x{k}"] if f"x{k}" in data else theta[0]
            for k, theta in enumerate(blocks)
        ]

    def _build(self, names: list[str], spare: int = 0) -> None:
        """Standardise these parts' designs into one array, followed by `spare` rows of ones."""
        designs = [self.spec.designs[name] for name in names]
        x = np.empty((sum(len(design.labels) for design in designs) + spare, len(self.w)))
        self.blocks, self.offsets, at = [], [], 0
        for name, design in zip(names, designs, strict=True):
            self.blocks.append(self._standardise(name, x[at : at + len(design.labels)])[0])
            self.offsets.append(design.offset(self.table))
            at += self.blocks[-1].size
        x[at : at + spare] = 1.0
        self.x, self.source = x[: at + spare], np.arange(at + spare)
        self.lower, self.upper = np.full(at + spare, -np.inf), np.full(at + spare, np.inf)

    def _rescale(self, block: int, stretch: float, shift: float) -> None:
        """Measure a predictor from `shift` in steps of `stretch`."""
        start = sum(other.size for other in self.blocks[:block])
        self.x[start : start + self.blocks[block].size] *= stretch
        self.offsets[block] = self.offsets[block] + shift
        self.blocks[block] = replace(self.blocks[block], stretch=stretch, shift=shift)


@jit
def _add_predictors(
    x: Array, source: Array, owner: Array, theta: Array, start: int, out: Array
) -> None:
    for j in range(len(theta)):
        if theta[j] != 0:
            column, predictor, coefficient = x[source[j], start:], out[1 + owner[j]], theta[j]
            for i in range(len(predictor)):
                predictor[i] += coefficient * column[i]


@jit
def _sums(
    x: Array, source: Array, owner: Array, w: Array, start: int, out: Array, blocks: int
) -> Array:
    """Return the weighted sums of the gradient, the value, and each squared score."""
    size, n, weight = len(source), out.shape[1], w[start:]
    sums = np.empty(size + 1 + blocks)
    for j in range(size):
        column, score, total = x[source[j], start:], out[1 + owner[j]], 0.0
        for i in range(n):
            total += weight[i] * score[i] * column[i]
        sums[j] = total
    for k in range(1 + blocks):
        total = 0.0
        for i in range(n):
            total += weight[i] * out[k, i] * (out[k, i] if k else 1.0)
        sums[size + k] = total
    return sums


@jit
def _averages(
    sums: Array, n: float, owner: Array, stretch: Array, least: Array
) -> tuple[float, Array, Array]:
    """Turn `_sums` into the loss, its gradient and the scores' spread."""
    size = len(owner)
    gradient, spread = np.empty(size), np.empty(size)
    for j in range(size):
        gradient[j] = -sums[j] / n
        spread[j] = max(np.sqrt(sums[size + 1 + owner[j]] / n) * stretch[j], least[j])
    return -sums[size] / n, gradient, spread


@jit
def _curvatures(
    x: Array, source: Array, owner: Array, w: Array, start: int, out: Array, curvature: Array
) -> Array:
    """Return the blocks X' diag(w · curvature) Z, one row of blocks to each call of BLAS."""
    size, n, weight = len(source), out.shape[1], w[start:]
    total, left, right = np.empty((size, size)), np.empty((size, n)), np.empty((size, n))
    a = 0
    while a < size:
        b = a
        for j in range(a, size):
            column, second = x[source[j], start:], out[curvature[owner[a], owner[j]]]
            for i in range(n):
                right[j - a, i] = column[i] * second[i] * weight[i]
            if owner[j] == owner[a]:
                b += 1
                for i in range(n):
                    left[j - a, i] = column[i]
        block = np.dot(left[: b - a], right[: size - a].T)
        for j in range(a, b):
            for k in range(j, size):
                total[j, k] = total[k, j] = block[j - a, k - a]
        a = b
    return total
