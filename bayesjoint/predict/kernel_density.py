"""The error density that a kernel fit predicts with, as a mixture of normals.

A fixed Gaussian kernel has Gaussian tails however heavy the residuals' are. So an isolated
residual gets a wider kernel, as in Breiman, Meisel and Purcell (1977), and the two outermost get
kernels with power tails. Every kernel is symmetric, so the mean is still that of the residuals.
"""

import math

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile import kernel_sums

#: A kernel is at least half as wide as the way to this many more residuals on its nearer side.
_NEIGHBOURS = 2
# An outermost kernel is a mixture over these widths, with tails like Student's t₃.
_WIDTHS = 2.0 ** np.arange(12)
_SHARES = _WIDTHS**-3 / np.sum(_WIDTHS**-3)


def components(residuals: Array, w: Array, h: float, widen: bool, grid: bool) -> Array:
    """Return the centres, sds and masses. With `grid`, the kernels of width h are binned."""
    found = np.array([residuals, np.full(len(w), h), w])
    if widen:
        found = _widened(residuals, w, h)
    if grid and (usual := found[1] == h).any():
        nodes, mass = kernel_sums.on_grid(found[0, usual] / h, found[2, usual])
        binned = [h * nodes, np.full(len(nodes), h / math.sqrt(2)), mass * found[2, usual].sum()]
        found = np.hstack([binned, found[:, ~usual]])
    return found / [[1], [1], [w.sum()]]


def _widened(residuals: Array, w: Array, h: float) -> Array:
    values, which = np.unique(residuals, return_inverse=True)
    mass, row = np.bincount(which, w), min(w.mean(), 1.0)
    ends, reach = np.cumsum(mass), (_NEIGHBOURS + 0.5) * row
    padded = np.concatenate([[-np.inf], values, [np.inf]])
    edges = np.append(0, ends)
    below, above = (padded[edges.searchsorted(at)] for at in (ends - reach, ends - mass + reach))
    way = np.minimum(values - below, above - values)
    widths = np.maximum(h, np.where(np.isfinite(way), way / 2, 0))
    tails = []
    for k in (0, -1):
        spread = min(mass[k], row) * _SHARES[1:]
        tails.append([np.full(len(spread), values[k]), widths[k] * _WIDTHS[1:], spread])
        mass[k] -= spread.sum()
    return np.hstack([[values, widths, mass], *tails])
