"""A costly smooth function at many points, from piecewise Chebyshev series through a few."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from bayesjoint.arrays import Array

#: A series has converged when its last two coefficients in each direction are below this.
_TOLERANCE = 1e-10
#: The nodes in each direction, by how many directions vary. More than two are not interpolated.
_NODES = {1: 32, 2: 24}
#: A box with fewer than this many points for each node has them evaluated one by one.
_LEAST_POINTS_PER_NODE = 1.5


class _Box(NamedTuple):
    """The smallest box about some points, and the dimensions in which it has a width."""

    low: Array
    high: Array
    varying: Array

    @classmethod
    def about(cls, points: Array) -> Self:
        low = points.min(axis=1)
        high = points.max(axis=1)
        return cls(low, high, np.flatnonzero(high > low))

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def half_width(self) -> Array:
        return (self.high - self.low) / 2


def interpolated(function: Callable[[Array], Array], points: Array) -> Array:
    """Return ``function(points)`` to about ten decimals, for (dimensions, count) points.

    Boxes are halved until a Chebyshev series converges in them, or they have few points.
    """
    found = np.empty(points.shape[1])
    is_finite = np.isfinite(points).all(axis=0)
    waiting = [np.flatnonzero(is_finite)]  # the points of each box that is yet to be tried
    direct = [np.flatnonzero(~is_finite)]  # those to be evaluated one by one

    while waiting:
        rows = waiting.pop()
        if not len(rows):
            continue
        inside = points[:, rows]
        box = _Box.about(inside)
        if not len(box.varying):
            found[rows] = function(inside[:, :1])
            continue
        if not _is_worth_a_series(len(rows), len(box.varying)):
            direct.append(rows)
            continue

        series = _fit_series(function, box)
        if not np.isfinite(series).all():
            direct.append(rows)
            continue
        errors = _truncation_errors(series, len(box.varying))
        if max(errors) < _TOLERANCE:
            found[rows] = _evaluate_series(series, box, inside)
            continue

        # Halve the worst direction. The cut is above `low` even if the middle rounds to that.
        k = box.varying[np.argmax(errors)]
        is_lower = inside[k] < max(box.middle[k], np.nextafter(box.low[k], np.inf))
        waiting += [rows[is_lower], rows[~is_lower]]

    rows = np.concatenate(direct)
    if len(rows):
        found[rows] = function(points[:, rows])
    return found


def _is_worth_a_series(count: int, directions: int) -> bool:
    """Tell whether a series costs enough less than evaluating this many points."""
    if directions not in _NODES:
        return False
    return count >= _LEAST_POINTS_PER_NODE * _NODES[directions] ** directions


@cache
def _transform(count: int) -> tuple[Array, Array]:
    """Return Chebyshev's nodes, and the matrix from values there to coefficients."""
    nodes = chebyshev.chebpts1(count)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))


def _fit_series(function: Callable[[Array], Array], box: _Box) -> Array:
    """Return the coefficients, by their degree in the first direction and in any second."""
    directions = len(box.varying)
    count = _NODES[directions]
    nodes, to_coefficients = _transform(count)

    grid = np.repeat(box.middle[:, None], count**directions, axis=1)
    axes = np.meshgrid(*(nodes for _ in box.varying), indexing="ij")
    for k, axis in zip(box.varying, axes, strict=True):
        grid[k] += box.half_width[k] * axis.ravel()

    series = to_coefficients @ function(grid).reshape(count, -1)
    return series @ to_coefficients.T if directions == 2 else series


def _truncation_errors(series: Array, directions: int) -> list[float]:
    """Return the largest coefficient of the two highest degrees, in each direction."""
    return [np.abs(series.take([-2, -1], axis=axis)).max() for axis in range(directions)]


def _evaluate_series(series: Array, box: _Box, points: Array) -> Array:
    """Return the series at points inside its box."""
    degree = len(series) - 1
    bases = [
        chebyshev.chebvander((points[k] - box.middle[k]) / box.half_width[k], degree)
        for k in box.varying
    ]
    terms = bases[0] @ series
    if len(bases) == 2:
        terms *= bases[1]
    return terms.sum(axis=1)
