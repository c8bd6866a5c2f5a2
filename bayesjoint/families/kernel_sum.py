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
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from bayesjoint.arrays import Array, Tensor
from bayesjoint.jit import jit

STEP, REACH = 0.42, 13
_WIDTH = 2 * REACH + 2
_OFFSETS = STEP * (np.arange(_WIDTH) - REACH)
_BELL = np.exp(-(_OFFSETS**2))


@jit
def _cells(points: Array) -> Array:
    """Return each point's first grid node, with the empty stretches of the grid closed up."""
    cells = np.floor(points / STEP)
    cells -= cells.min()
    if cells.max() < 4 * len(points) + 1000:
        return cells.astype(np.int64)
    order, closed = np.argsort(cells), np.zeros(len(points), np.int64)
    for k in range(1, len(points)):
        gap = cells[order[k]] - cells[order[k - 1]]
        closed[order[k]] = closed[order[k - 1]] + (int(gap) if gap < _WIDTH else _WIDTH)
    return closed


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
def spread(points: Array, weights: Array) -> tuple[Array, Array]:
    """Return each row of `weights` spread onto the grid, and each point's first node."""
    cells, window = _cells(points), np.empty(_WIDTH)
    grid = np.zeros((len(weights), cells.max() + _WIDTH))
    for i in range(len(points)):
        _window(points[i], window)
        first = np.uint64(
            cells[i]
        )  # unsigned, so that the loop needs no check for a negative index
        for c in range(len(weights)):
            weight = weights[c, i]
            for k in range(_WIDTH):
                grid[c, first + np.uint64(k)] += weight * window[k]
    return grid, cells


@jit
def _sums(points: Array, weights: Array, order: int) -> Array:
    out, window, lower = np.full(weights.shape, np.nan), np.empty(_WIDTH), np.zeros(_WIDTH)
    for point in points:
        if not abs(point) < 1e15:  # also catches NaN
            return out
    grid, cells = spread(points, weights)
    for j in range(len(points)):
        inside, first = _window(points[j], window), np.uint64(cells[j])
        for degree in range(order):  # Hermite's recurrence differentiates the window
            for k in range(_WIDTH):
                higher = -2 * ((inside - _OFFSETS[k]) * window[k] + degree * lower[k])
                lower[k], window[k] = window[k], higher
        for c in range(len(weights)):
            total = 0.0
            for k in range(_WIDTH):
                total += grid[c, first + np.uint64(k)] * window[k]
            out[c, j] = total * STEP * math.sqrt(2 / math.pi)
    return out


def gaussian_sums(points: Array, weights: Array, order: int) -> Array:
    """Return Σ_i weights_i K⁽ᵒʳᵈᵉʳ⁾(points_j - points_i) for each j, where K(u) = exp(-u²/2).

    `weights` is a vector, or a matrix with one set of weights in each row.
    """
    rows = np.ascontiguousarray(weights).reshape(-1, len(points))
    return _sums(np.ascontiguousarray(points), rows, order).reshape(weights.shape)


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


@register_funcify_and_cache_key(GaussianSums)
def _funcify(op: GaussianSums, node: Any = None, **kwargs: Any) -> tuple[Any, str]:
    order = op.order

    def sums(points: Array, weights: Array) -> Array:
        rows = np.ascontiguousarray(weights)[None]
        return _sums(np.ascontiguousarray(points), rows, order)[0]

    return numba.njit(sums), sha256(Path(__file__).read_bytes() + bytes([order])).hexdigest()
