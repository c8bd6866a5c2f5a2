"""The objective of any row model: its derivatives by the chain rule from those of one row."""

import copy
from functools import reduce
from typing import Any, Self

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jit import jit
from bayesjoint.data.scaling import Coordinates
from bayesjoint.data.table import Table
from bayesjoint.families.parameters import NU
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.layout import Layout
from bayesjoint.likelihood.limited import Censored, Truncated
from bayesjoint.likelihood.mixture import Mixture, MixtureLayout
from bayesjoint.likelihood.regression import Regression
from bayesjoint.likelihood.row_models import Plain, RowModel
from bayesjoint.parallel import over_rows, sum_over_rows
from bayesjoint.spec import Spec

CELLS = 8192  # rows times draws that are evaluated at once, and stay in the processor's cache


class RowObjective[M: RowModel[Any], L: Layout](Regression):
    """A sum of independent row terms, under the model's own row model unless one is given."""

    layout: L
    model: M

    def __init__(
        self, spec: Spec, table: Table, w: Array, coordinates: Coordinates, model: M | None = None
    ) -> None:
        super().__init__(spec, table, w, coordinates)
        kind = Truncated if spec.is_truncated else Censored if spec.limited else Plain
        plain = kind(self.family, spec.fixed)
        own: Any = Mixture(plain, spec.components) if spec.components > 1 else plain
        self.model = model or own
        self._arrange(self.model.layout(self._build(self.model.parts)))

    def _arrange(self, layout: Layout) -> None:
        super()._arrange(layout)
        units = [(block.stretch, block.parameter.least_score_sd) for block in layout.blocks]
        self._stretch, self._least_sd = np.ascontiguousarray(np.array(units)[layout.owner].T)

    def refit_on(self, rows: Array) -> Self:
        """Return the same row model as if it had been given these rows alone."""
        table, w = self.table.take(rows), self.w[rows]
        return type(self)(self.spec, table, w, self.coordinates, self.model)

    def under[N: RowModel[Any], K: Layout](self, model: N, layout: K) -> "RowObjective[N, K]":
        """Return another row model's objective on the leading parts of the same designs."""
        other: Any = copy.copy(self)
        other.model, other.x = model, self.x[: self._columns[model.parts[-1].name].stop]
        other._arrange(layout)
        return other

    def bounded_for_ties(self) -> Self:
        """Return the objective with ν at least 2s/(1 - s), where a share s of the rows is tied.

        Below half that, the likelihood has no bound as σ → 0 (Fernández and Steel, 1999).
        """
        if not self.ties or NU not in self.model.parts:
            return self
        other, share = copy.copy(self), self.ties.share
        other.layout = self.layout.at_least("nu", np.log(2 * share / (1 - share)))
        return other

    def arguments(self, theta: Array, rows: slice) -> Array:
        """Return y, the predictors, the row model's constants and any `ends` in some rows."""
        count, constants = len(self.layout.blocks), self.model.constants
        out = np.empty(
            ((end := 1 + count + len(constants)) + len(self.ends), rows.stop - rows.start)
        )
        out[0], out[end:] = self.y[rows], self.ends[:, rows]
        self.fill_predictors(theta, rows, out[1:])
        for k, value in enumerate(constants, 1 + count):
            out[k] = value
        return out

    def evaluate(self, theta: Array) -> Point:
        """Return the loss and its gradient."""
        owner, count = self.layout.owner, len(self.layout.blocks)

        def chunk(rows: slice) -> tuple[Array, Array]:
            out = self.model.derivatives(self.arguments(theta, rows))
            return out, _sums(self.x, self.source, owner, self.w, rows.start, out, count)

        outputs, sums = zip(*over_rows(chunk, len(self.w)), strict=True)
        found = _averages(reduce(np.add, sums), self.n, owner, self._stretch, self._least_sd)
        return Point(theta, found[0], found[1], found[2], outputs)

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives in these entries of θ, which must be in order."""
        source, owner, pairs = self.source[index], self.layout.owner[index], self.model.curvature
        step = point.saved[0].shape[1]

        def chunk(rows: slice) -> Array:
            out = point.saved[rows.start // step]
            return _curvatures(self.x, source, owner, self.w, rows.start, out, pairs)

        return -sum_over_rows(chunk, len(self.w)) / self.n

    def _at_each(self, thetas: Array, rows: slice) -> Array:
        """Return the `arguments` in some rows for each θ in turn."""
        blocks, constants = self.layout.blocks, self.model.constants
        end = 1 + len(blocks) + len(constants)
        out = np.empty((end + len(self.ends), len(thetas), rows.stop - rows.start))
        out[0], out[end:] = self.y[rows], self.ends[:, None, rows]
        for block, at, predictor in zip(blocks, self.layout.slices, out[1:], strict=False):
            offset = self.offsets[block.name]
            np.matmul(thetas[:, at], self.design(block.name)[:, rows], out=predictor)
            predictor += offset if len(offset) == 1 else offset[rows]
        for k, value in enumerate(constants, 1 + len(blocks)):
            out[k] = value
        return out.reshape(len(out), -1)

    def log_likelihoods(self, thetas: Array, gradient: bool = False) -> Array:
        """Return each θ's log-likelihood, followed in its row by any `gradient`.

        One pass over the rows serves them all.
        """
        pieces = list(enumerate(zip(self.layout.blocks, self.layout.slices, strict=True), 1))

        def chunk(rows: slice) -> Array:
            found, w = np.empty((len(thetas), 1 + gradient * self.size)), self.w[rows]
            for first in range(0, len(thetas), step := max(CELLS // len(w), 1)):
                some, into = thetas[first : first + step], found[first : first + step]
                out = self.model.values(self._at_each(some, rows), gradient)
                out = out.reshape(len(out), len(some), len(w))
                into[:, 0] = out[0] @ w
                for k, (block, at) in pieces * gradient:
                    into[:, 1:][:, at] = (out[k] * w) @ self.design(block.name)[:, rows].T
            return found

        return sum_over_rows(chunk, len(self.w))

    def mean_hessian(self, thetas: Array) -> Array:
        """Return the mean of `hessian` over these θ, at about the cost of one."""
        points = map(self.evaluate, thetas)
        first = next(points)
        for point in points:
            for total, more in zip(first.saved, point.saved, strict=True):
                total += more
        return self.hessian(first, np.arange(self.size)) / len(thetas)

    def _scores(self, point: Point, index: Array) -> Array:
        in_predictors = np.hstack([out[1 : 1 + len(self.layout.blocks)] for out in point.saved])
        return self.x[self.source[index]] * in_predictors[self.layout.owner[index]]

    def log_densities(self, point: Point) -> Array:
        """Return each row's term of the log-likelihood."""
        return np.concatenate([out[0] for out in point.saved])

    def graph_data(self) -> dict[str, Array]:
        """Add the row model's own arrays."""
        return super().graph_data() | self.model.graph_data(self.ends)

    def graph(self, data: dict[str, Tensor], blocks: list[Tensor]) -> Tensor:
        """Return the row model's log-density at the predictors."""
        return self.model.graph(data, self.graph_predictors(data, blocks))

    def observe(self, data: dict[str, Tensor], blocks: list[Tensor], indicators: bool) -> None:
        """Leave it to the row model."""
        w = None if (self.w == 1).all() else data["w"]
        self.model.observe(data, self.graph_predictors(data, blocks), w, indicators)

    def averages(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the row model's parameters that are means over the rows."""
        return self.model.averages(self.layout, theta, self.design, self.w / self.n)

    def params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the layout's parameters and the `averages`."""
        return self.layout.unpack(theta) | self.averages(theta)


type JointObjective = RowObjective[Plain, Layout]
type MixtureObjective = RowObjective[Mixture, MixtureLayout]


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
    """Turn `_sums` into the loss, its gradient and the scores' sd."""
    size = len(owner)
    gradient, score_sd = np.empty(size), np.empty(size)
    for j in range(size):
        gradient[j] = -sums[j] / n
        score_sd[j] = max(np.sqrt(sums[size + 1 + owner[j]] / n) * stretch[j], least[j])
    return -sums[size] / n, gradient, score_sd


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
