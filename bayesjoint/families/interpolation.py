"""A costly smooth function at many points, from its values at a few."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from bayesjoint.arrays import Array

_TOLERANCE = 1e-10  # on the last two Chebyshev coefficients in each direction
_NODES = {1: 32, 2: 24}  # in each direction, by how many of them vary
_WORTH = 1.5  # times as many points as nodes, under which they are evaluated one by one


@cache
def _transform(count: int) -> tuple[Array, Array]:
    """Return Chebyshev's nodes, and the matrix from values there to coefficients."""
    nodes = chebyshev.chebpts1(count)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))


def interpolated(function: Callable[[Array], Array], points: Array) -> Array:
    """Return ``function(points)`` to about ten decimals, for (dimensions, count) points.

    Boxes are halved until a Chebyshev series converges in them, or they have few points.
    """
    found, finite = np.empty(points.shape[1]), np.isfinite(points).all(axis=0)
    boxes, direct = [np.flatnonzero(finite)], [np.flatnonzero(~finite)]
    while boxes:
        if not len(rows := boxes.pop()):
            continue
        own = points[:, rows]
        low, high = own.min(axis=1), own.max(axis=1)
        if not len(varying := np.flatnonzero(high > low)):
            found[rows] = function(own[:, :1])
            continue
        if len(rows) < _WORTH * (count := _NODES.get(len(varying), len(rows))) ** len(varying):
            direct.append(rows)
            continue
        (nodes, matrix), middle, half = _transform(count), (low + high) / 2, (high - low) / 2
        grid = np.repeat(middle[:, None], count ** len(varying), axis=1)
        for k, axis in zip(
            varying, np.meshgrid(*[nodes] * len(varying), indexing="ij"), strict=True
        ):
            grid[k] += half[k] * axis.ravel()
        series = matrix @ function(grid).reshape(count, -1)
        series = series @ matrix.T if len(varying) > 1 else series
        errors = [np.abs(series[-2:]).max(), np.abs(series[:, -2:]).max()][: len(varying)]
        if not np.isfinite(series).all():
            direct.append(rows)
        elif max(errors) < _TOLERANCE:
            first, *other = (
                chebyshev.chebvander((own[k] - middle[k]) / half[k], count - 1) for k in varying
            )
            found[rows] = (first @ series * (other[0] if other else 1)).sum(axis=1)
        else:
            k = varying[np.argmax(errors)]
            lower = own[k] < max(middle[k], np.nextafter(low[k], np.inf))
            boxes += [rows[lower], rows[~lower]]
    if len(rows := np.concatenate(direct)):
        found[rows] = function(points[:, rows])
    return found
