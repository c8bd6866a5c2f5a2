"""Sums of Gaussian kernels over all pairs of points, in linear time.

A Gaussian is the convolution of two narrower ones, and the trapezoid rule integrates that
product to near machine precision:

    exp(-(a - b)²/2) = √(2/π) δ Σ_g exp(-(a - g)²) exp(-(b - g)²),  g on a grid of step δ.

So the weights are spread onto the grid and gathered back. Each sum is within 1e-9 of the exact
one, relative to its size, however far apart the points lie.
"""

import math
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jit import jit, numba_form
from bayesjoint.parallel import ROWS_PER_CHUNK, over_rows, sum_over_rows

STEP, REACH = 0.42, 13
_WIDTH = 2 * REACH + 2
_OFFSETS = STEP * (np.arange(_WIDTH) - REACH)
_BELL = np.exp(-(_OFFSETS**2))


@jit
def _cells(points: Array) -> tuple[Array, int]:
    """Return each point's first grid node, with empty stretches closed up, and the grid's size.

    The size is 0 if a point is too large to place, or NaN.
    """
    n, closed = len(points), np.zeros(len(points), np.int64)
    for i in range(n):
        if not abs(points[i]) < 1e15:
            return closed, 0
        closed[i] = math.floor(points[i] / STEP)
    closed -= closed.min()
    if closed.max() < 4 * n + 1000:
        return closed, int(closed.max()) + _WIDTH
    at = before = 0
    for j in np.argsort(closed):
        at, before = at + min(closed[j] - before, _WIDTH), closed[j]
        closed[j] = at
    return closed, at + _WIDTH


@jit
def _window(point: float, out: Array) -> float:
    """Fill in exp(-(point - g)²) at the nearby nodes g, with two exponentials."""
    inside = point - STEP * math.floor(point / STEP)
    ratio = math.exp(2 * inside * STEP)
    even = math.exp(-inside * (inside + 2 * STEP * REACH))
    odd, ratio = even * ratio, ratio * ratio
    for k in range(0, _WIDTH, 2):
        out[k], out[k + 1] = even * _BELL[k], odd * _BELL[k + 1]
        even, odd = even * ratio, odd * ratio
    return inside


@jit
def _scatter(
    points: Array, weights: Array, cells: Array, start: int, stop: int, size: int
) -> Array:
    """Spread each row of `weights` onto the grid, for some of the points."""
    grid, window = np.zeros((len(weights), size)), np.empty(_WIDTH)
    for i in range(start, stop):
        _window(points[i], window)
        first = np.uint64(cells[i])  # unsigned, so that no index is checked for being negative
        for c in range(len(weights)):
            weight = weights[c, i]
            for k in range(_WIDTH):
                grid[c, first + np.uint64(k)] += weight * window[k]
    return grid


@jit
def _gather(
    points: Array, grid: Array, cells: Array, start: int, stop: int, order: int, out: Array
) -> None:
    window, lower = np.empty(_WIDTH), np.zeros(_WIDTH)
    for j in range(start, stop):
        inside, first = _window(points[j], window), np.uint64(cells[j])
        for degree in range(order):  # Hermite's recurrence differentiates the window
            for k in range(_WIDTH):
                higher = -2 * ((inside - _OFFSETS[k]) * window[k] + degree * lower[k])
                lower[k], window[k] = window[k], higher
        for c in range(len(grid)):
            total = 0.0
            for k in range(_WIDTH):
                total += grid[c, first + np.uint64(k)] * window[k]
            out[c, j] = total * STEP * math.sqrt(2 / math.pi)


def gaussian_sums(points: Array, weights: Array, order: int) -> Array:
    """Return Σ_i weights_i K⁽ᵒʳᵈᵉʳ⁾(points_j - points_i) for each j, where K(u) = exp(-u²/2).

    `weights` is a vector, or a matrix with one set of weights in each row.
    """
    n, points = len(points), np.ascontiguousarray(points)
    rows = np.ascontiguousarray(weights).reshape(-1, n)
    out, (cells, size) = np.full(rows.shape, np.nan), _cells(points)
    if size:
        # Each chunk has a grid of its own, so none is shorter than the grid.
        chunk = max(ROWS_PER_CHUNK, size)
        grid = sum_over_rows(
            lambda at: _scatter(points, rows, cells, at.start, at.stop, size), n, chunk
        )
        over_rows(lambda at: _gather(points, grid, cells, at.start, at.stop, order, out), n)
    return out.reshape(weights.shape)


def on_grid(points: Array, w: Array) -> tuple[Array, Array]:
    """Return the nodes and weights that give this mixture of unit normals, at half the variance."""
    cells, size = _cells(points)
    if not size:
        raise ValueError("A residual is over 10¹⁵ bandwidths from zero. Look for an outlier.")
    (grid,) = _scatter(points, w[None], cells, 0, len(points), size)
    nodes, steps = np.zeros(size), np.arange(_WIDTH)
    first, which = np.unique(cells, return_index=True)
    nodes[first[:, None] + steps] = np.floor(points[which] / STEP)[:, None] + steps
    return STEP * (nodes - REACH)[grid > 0], grid[grid > 0] / grid.sum()


class GaussianSums(Op):
    """`gaussian_sums` as an Op. Its derivatives are sums of the next order."""

    __props__ = ("order",)

    def __init__(self, order: int = 0) -> None:
        self.order = order

    def make_node(self, *inputs: Tensor) -> Apply:
        """Take the points and the weights."""
        points, weights = (pt.cast(x, "float64") for x in inputs)
        return Apply(self, [points, weights], [weights.type()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        """Evaluate outside Numba."""
        output_storage[0][0] = gaussian_sums(inputs[0], inputs[1], self.order)

    def infer_shape(self, *arguments: Any) -> Any:
        """Give one sum per point."""
        return [arguments[-1][1]]

    def pullback(self, inputs: Any, outputs: Any, grads: Any) -> Any:
        """Use that the kernel's derivative of order k is even or odd as k is."""
        (points, weights), (grad,) = inputs, grads
        higher, sign = GaussianSums(self.order + 1), (-1) ** self.order
        moved: Any = grad * higher(points, weights) + sign * weights * higher(points, grad)
        return [moved, sign * self(points, grad)]


@_vectorize_node.register(GaussianSums)
def _over_weights(op: GaussianSums, node: Any, points: Tensor, weights: Tensor) -> Apply:
    """Let many sets of weights share one pass over the points."""
    if points.ndim > 1:
        raise NotImplementedError("Only the weights may be batched.")
    return op.make_node(points, weights)


@numba_form(GaussianSums)
def _funcify(op: GaussianSums, node: Any = None, **kwargs: Any) -> tuple[Any, str]:
    order = op.order

    def sums(points: Array, weights: Array) -> Array:
        points, rows = np.ascontiguousarray(points), weights.copy().reshape(1, -1)
        out, (cells, size) = np.full(rows.shape, np.nan), _cells(points)
        if size:
            grid = _scatter(points, rows, cells, 0, len(points), size)
            _gather(points, grid, cells, 0, len(points), order, out)
        return out[0]

    return numba.njit(sums), sha256(Path(__file__).read_bytes() + bytes([order])).hexdigest()
