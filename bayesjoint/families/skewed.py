"""Skewed location-scale families, whose integrals for many rows are shared by interpolation.

The standardised response z = (y - μ)/σ has a distribution that depends only on λ and any ν. Its
tails and quantiles are interpolated in coordinates in which they change evenly: asinh λ, log ν,
and asinh(z √(1 + λ²)), since the short side of the density is steeper by about that root.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from bayesjoint.arrays import Array
from bayesjoint.families import integration, numerics
from bayesjoint.families.base import Family
from bayesjoint.families.interpolation import interpolated

#: Up to this many rows, each has an integral of its own.
_FEW_ROWS = 50


class Skewed(Family):
    """A family in which y = μ + σz, and the density of z depends on λ and any ν alone."""

    integrates = True

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        location, scale, *shapes = values
        z, skew, *nu = np.broadcast_arrays((y - location) * np.exp(-scale / 2), *shapes)
        if z.size <= _FEW_ROWS:
            return integration.tails(self, y, *values)

        def asinh_score(points: Array) -> Array:
            """Return asinh Φ⁻¹(F), given the coordinate of z and then those of the shapes."""
            coordinates = points[1:]
            z = np.sinh(points[0]) / _steepening(coordinates)
            tails = integration.tails(self, z, *_standard_values(coordinates))
            return np.arcsinh(numerics.normal_score(*tails))

        of_z = np.arcsinh(z * np.hypot(1, skew)).ravel()
        points = np.array([of_z, *_coordinates(skew, nu)])
        score = np.sinh(interpolated(asinh_score, points)).reshape(z.shape)
        return scipy.special.log_ndtr(score), scipy.special.log_ndtr(-score)

    def _quantile(self, q: Array, *values: Array) -> Array:
        general_quantile = super()._quantile
        # Interpolation serves many rows at one level q, which is not an end.
        if q.size <= _FEW_ROWS or np.ptp(q) != 0 or not 0 < q.flat[0] < 1:
            return general_quantile(q, *values)

        def coordinate_of_z(coordinates: Array) -> Array:
            levels = np.full(coordinates.shape[1], q.flat[0])
            z = general_quantile(levels, *_standard_values(coordinates))
            return np.arcsinh(z * _steepening(coordinates))

        location, scale, skew, *nu = values
        found = interpolated(coordinate_of_z, np.array(_coordinates(skew, nu))).reshape(q.shape)
        return location + np.exp(scale / 2) * np.sinh(found) / np.hypot(1, skew)


def _coordinates(skew: Array, nu: Sequence[Array]) -> list[Array]:
    """Return asinh λ, and log ν if the family has a ν."""
    return [np.arcsinh(skew).ravel(), *(np.log(each).ravel() for each in nu)]


def _standard_values(coordinates: Array) -> list[Array]:
    """Return the parameters at these coordinates, with μ = 0 and σ = 1."""
    asinh_skew, *log_nu = coordinates
    zeros = np.zeros(len(asinh_skew))
    return [zeros, zeros, np.sinh(asinh_skew), *map(np.exp, log_nu)]


def _steepening(coordinates: Array) -> Array:
    """Return √(1 + λ²), which is cosh(asinh λ)."""
    asinh_skew = coordinates[0]
    return np.cosh(asinh_skew)
