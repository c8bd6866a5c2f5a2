"""Sums of Gaussian kernels over all pairs of points, in linear time.

A Gaussian is the convolution of two narrower ones, and the trapezoid rule integrates that
product to near machine precision:

    exp(-(a - b)²/2) = √(2/π) δ Σ_g exp(-(a - g)²) exp(-(b - g)²),  g on a grid of step δ.

So the weights are spread onto the grid and gathered back. Each sum is within 1e-9 of the exact
one, relative to its size, however far apart the points lie.
"""

import math
from collections.abc import Callable, Sequence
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

#: δ, the step of the grid.
_STEP = 0.42
#: A point's *window* is the two nodes beside it, and this many more on each side.
_REACH = 13
#: The number of nodes in a window.
_WIDTH = 2 * _REACH + 2
#: Where those nodes lie, from the one just below the point.
_OFFSETS = _STEP * (np.arange(_WIDTH) - _REACH)
_BELL = np.exp(-(_OFFSETS**2))
#: Beyond this, a point cannot be placed on the grid.
_LARGEST_POINT = 1e15


@jit
def _cells(points: Array) -> tuple[Array, int]:
    """Return the first node of each point's window, and the grid's size.

    The size is 0 if a point is too large to place, or NaN.
    """
    n = len(points)
    cells = np.zeros(n, np.int64)
    for i in range(n):
        if not abs(points[i]) < _LARGEST_POINT:
            return cells, 0
        cells[i] = math.floor(points[i] / _STEP)
    cells -= cells.min()
    if cells.max() < 4 * n + 1000:  # a grid so short costs less than sorting the points
        return cells, int(cells.max()) + _WIDTH

    # Close up each gap that is wider than a window, since no sum reaches across it.
    previous = 0
    closed_up = 0
    for j in np.argsort(cells):
        closed_up += min(cells[j] - previous, _WIDTH)
        previous = cells[j]
        cells[j] = closed_up
    return cells, closed_up + _WIDTH


@jit
def _window(point: float, out: Array) -> float:
    """Fill in exp(-(point - g)²) at the window's nodes g, and return r = point mod δ.

    At the offset o, that is exp(-r² + 2ro) exp(-o²). The first factor is geometric along the
    window, so two exponentials serve for all the nodes (Greengard and Lee, 2004).
    """
    remainder = point - _STEP * math.floor(point / _STEP)
    ratio = math.exp(2 * remainder * _STEP)
    # The even and odd nodes have a product each, so that the processor can overlap the two.
    even = math.exp(-remainder * (remainder + 2 * _STEP * _REACH))
    odd = even * ratio
    squared_ratio = ratio * ratio
    for k in range(0, _WIDTH, 2):
        out[k] = even * _BELL[k]
        out[k + 1] = odd * _BELL[k + 1]
        even *= squared_ratio
        odd *= squared_ratio
    return remainder


@jit
def _scatter(
    points: Array, weights: Array, cells: Array, start: int, stop: int, size: int
) -> Array:
    """Spread each row of `weights` onto a grid of this size, for the points from start to stop."""
    grid = np.zeros((len(weights), size))
    window = np.empty(_WIDTH)
    for i in range(start, stop):
        _window(points[i], window)
        first = np.uint64(cells[i])  # unsigned, so that no index is checked for being negative
        for row in range(len(weights)):
            weight = weights[row, i]
            for k in range(_WIDTH):
                grid[row, first + np.uint64(k)] += weight * window[k]
    return grid


@jit
def _gather(
    points: Array, grid: Array, cells: Array, start: int, stop: int, order: int, out: Array
) -> None:
    """Sum each row of the grid into `out`, under this derivative of each point's window."""
    window = np.empty(_WIDTH)
    previous = np.zeros(_WIDTH)
    for j in range(start, stop):
        remainder = _window(points[j], window)
        first = np.uint64(cells[j])
        # Hermite's recurrence for f = exp(-x²): f⁽ᵈ⁺¹⁾ = -2(x f⁽ᵈ⁾ + d f⁽ᵈ⁻¹⁾).
        for degree in range(order):
            for k in range(_WIDTH):
                higher = -2 * ((remainder - _OFFSETS[k]) * window[k] + degree * previous[k])
                previous[k] = window[k]
                window[k] = higher
        for row in range(len(grid)):
            total = 0.0
            for k in range(_WIDTH):
                total += grid[row, first + np.uint64(k)] * window[k]
            out[row, j] = total * _STEP * math.sqrt(2 / math.pi)


def gaussian_sums(points: Array, weights: Array, order: int) -> Array:
    """Return Σ_i weights_i K⁽ᵒʳᵈᵉʳ⁾(points_j - points_i) for each j, where K(u) = exp(-u²/2).

    `weights` is a vector, or a matrix with one set of weights in each row. All the sums are NaN
    if a point is NaN or too large to place.
    """
    n = len(points)
    points = np.ascontiguousarray(points)
    weight_rows = np.ascontiguousarray(weights).reshape(-1, n)
    out = np.full(weight_rows.shape, np.nan)
    cells, size = _cells(points)
    if not size:
        return out.reshape(weights.shape)

    def scatter(chunk: slice) -> Array:
        return _scatter(points, weight_rows, cells, chunk.start, chunk.stop, size)

    def gather(chunk: slice) -> None:
        _gather(points, grid, cells, chunk.start, chunk.stop, order, out)

    # Each chunk has a grid of its own, so none is shorter than the grid.
    grid = sum_over_rows(scatter, n, max(ROWS_PER_CHUNK, size))
    over_rows(gather, n)
    return out.reshape(weights.shape)


def on_grid(points: Array, w: Array) -> tuple[Array, Array]:
    """Rewrite a mixture of unit normals at these points as one of normals with the variance ½.

    Return the latter's centres, which lie on the grid, and their shares.
    """
    cells, size = _cells(points)
    if not size:
        raise ValueError("A residual is over 10¹⁵ bandwidths from zero. Look for an outlier.")
    (grid,) = _scatter(points, w[None], cells, 0, len(points), size)

    # Gaps may have been closed up, so each window is placed by one of the points that it is for.
    first_nodes, examples = np.unique(cells, return_index=True)
    along = np.arange(_WIDTH)
    steps = np.zeros(size)
    steps[first_nodes[:, None] + along] = np.floor(points[examples] / _STEP)[:, None] + along
    centres = _STEP * (steps - _REACH)
    is_used = grid > 0
    return centres[is_used], grid[is_used] / grid.sum()


class GaussianSums(Op):
    """`gaussian_sums` as an Op. Its derivatives are sums of the next order."""

    __props__ = ("order",)

    def __init__(self, order: int = 0) -> None:
        self.order = order

    def make_node(self, *inputs: Tensor) -> Apply:
        """Take the points and the weights."""
        points, weights = (pt.cast(x, "float64") for x in inputs)
        return Apply(self, [points, weights], [weights.type()])

    def perform(
        self, node: Apply, inputs: Sequence[Array], output_storage: list[list[Array]]
    ) -> None:
        """Evaluate outside Numba."""
        points, weights = inputs
        output_storage[0][0] = gaussian_sums(points, weights, self.order)

    def infer_shape(self, *arguments: Any) -> list[Tensor]:
        """Give the sums the shape of the weights."""
        # The inputs' shapes come last, after arguments that differ between PyTensor's versions.
        _, weights_shape = arguments[-1]
        return [weights_shape]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], grads: Sequence[Tensor]
    ) -> list[Tensor]:
        """Return the gradients in the points and the weights, given that in the sums.

        A point enters its own sum and every other. Swapping i and j turns the latter into a sum
        of the same form, since the kernel's derivative of order k is even or odd as k is.
        """
        points, weights = inputs
        (grad,) = grads
        higher = GaussianSums(self.order + 1)
        sign = (-1) ** self.order
        in_points = grad * higher(points, weights) + sign * weights * higher(points, grad)
        in_weights = sign * self(points, grad)
        return [in_points, in_weights]


@_vectorize_node.register(GaussianSums)
def _over_weights(op: GaussianSums, node: Apply, points: Tensor, weights: Tensor) -> Apply:
    """Let many sets of weights share one pass over the points."""
    if points.ndim > 1:
        raise NotImplementedError("Only the weights may be batched.")
    return op.make_node(points, weights)


@numba_form(GaussianSums)
def _funcify(
    op: GaussianSums, node: Apply | None = None, **kwargs: object
) -> tuple[Callable[[Array, Array], Array], str]:
    """Return the Op as a Numba function on one thread, and the key under which to cache it."""
    order = op.order

    def sums(points: Array, weights: Array) -> Array:
        points = np.ascontiguousarray(points)
        weight_rows = weights.copy().reshape(1, -1)
        out = np.full(weight_rows.shape, np.nan)
        cells, size = _cells(points)
        if size:
            grid = _scatter(points, weight_rows, cells, 0, len(points), size)
            _gather(points, grid, cells, 0, len(points), order, out)
        return out[0]

    key = sha256(Path(__file__).read_bytes() + bytes([order])).hexdigest()
    return numba.njit(sums), key
