"""The error density that a kernel fit predicts with, as a mixture of normals.

A fixed Gaussian kernel has Gaussian tails however heavy the residuals' are. So an isolated
residual gets a wider kernel, as in Breiman, Meisel and Purcell (1977), and the two outermost get
kernels with power tails. Every kernel is symmetric, so the mean is still that of the residuals.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile import kernel_sums

#: A kernel is at least half as wide as the way to this many more residuals on its nearer side.
_NEIGHBOURS = 2
#: An outermost kernel is a mixture over these multiples of its width...
_WIDTHS = 2.0 ** np.arange(12)
#: ...in these shares, which give it tails like those of Student's t₃.
_SHARES = _WIDTHS**-3 / np.sum(_WIDTHS**-3)


class Normals(NamedTuple):
    """The components of a mixture of normal distributions."""

    centres: Array
    sds: Array
    masses: Array


def components(residuals: Array, w: Array, h: float, widen: bool, grid: bool) -> Normals:
    """Return the kernel density of weighted residuals, with masses that add up to 1.

    Parameters
    ----------
    residuals, w : ndarray
        The residuals and their weights.
    h : float
        The bandwidth.
    widen : bool
        Whether isolated residuals get wider kernels.
    grid : bool
        Whether the kernels of width h are replaced by the same density on a grid.
    """
    kernels = Normals(residuals, np.full(len(w), h), w)
    if widen:
        kernels = _widened(residuals, w, h)
    if grid:
        kernels = _binned(kernels, h)
    return kernels._replace(masses=kernels.masses / w.sum())


def _joined(*mixtures: Normals) -> Normals:
    """Return the components of all these mixtures."""
    return Normals(*np.hstack(mixtures))


def _binned(kernels: Normals, h: float) -> Normals:
    """Replace the kernels of width h with narrower ones on a grid, whose sum is the same."""
    is_usual = kernels.sds == h
    if not is_usual.any():
        return kernels
    masses = kernels.masses[is_usual]
    nodes, shares = kernel_sums.on_grid(kernels.centres[is_usual] / h, masses)
    on_grid = Normals(h * nodes, np.full(len(nodes), h / math.sqrt(2)), shares * masses.sum())
    wider = Normals(*(field[~is_usual] for field in kernels))
    return _joined(on_grid, wider)


def _widened(residuals: Array, w: Array, h: float) -> Normals:
    """Return a kernel for each distinct residual, and the power tails of the outermost two."""
    centres, which = np.unique(residuals, return_inverse=True)
    masses = np.bincount(which, w)
    row_mass = min(w.mean(), 1.0)  # the weight that counts as one residual
    distances = _distances_to_neighbours(centres, masses, row_mass)
    sds = np.maximum(h, np.where(np.isfinite(distances), distances / 2, 0))

    # At each end, one residual's mass is shared among the widths. The first is the kernel itself.
    power_tails = []
    for end in (0, -1):
        moved = min(masses[end], row_mass) * _SHARES[1:]
        masses[end] -= moved.sum()
        power_tails.append(
            Normals(np.full(len(moved), centres[end]), sds[end] * _WIDTHS[1:], moved)
        )
    return _joined(Normals(centres, sds, masses), *power_tails)


def _distances_to_neighbours(centres: Array, masses: Array, row_mass: float) -> Array:
    """Return how far each of the increasing centres is from `_NEIGHBOURS` more residuals.

    It is measured on the nearer side, and is infinite if neither side has so many.
    """
    # Along the cumulative mass, each centre holds one stretch. The neighbour is the centre that
    # holds the middle of the residual so many places on, counting any ties as neighbours.
    ends = np.cumsum(masses)
    starts = ends - masses
    edges = np.append(0, ends)
    reach = (_NEIGHBOURS + 0.5) * row_mass
    holders = np.concatenate([[-np.inf], centres, [np.inf]])
    below = holders[edges.searchsorted(ends - reach)]
    above = holders[edges.searchsorted(starts + reach)]
    return np.minimum(centres - below, above - centres)
