"""Skewed location-scale families, whose integrals for many rows are shared out by interpolation."""

import numpy as np
import scipy

from bayesjoint.arrays import Array
from bayesjoint.families import integration, numerics
from bayesjoint.families.base import Family
from bayesjoint.families.interpolation import interpolated

_FEW = 50  # rows, up to which each has its own integral


class Skewed(Family):
    """y = μ + σz, where the density of z depends on λ and any ν alone."""

    integrates = True

    def _coordinates(self, shapes: tuple[Array, ...]) -> list[Array]:
        """Return the shapes on the scales on which the distribution changes evenly."""
        return [np.arcsinh(shapes[0]).ravel(), *(np.log(nu).ravel() for nu in shapes[1:])]

    def _standard(self, coordinates: Array) -> list[Array]:
        zeros = np.zeros(coordinates.shape[1])
        return [zeros, zeros, np.sinh(coordinates[0]), *np.exp(coordinates[1:])]

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        z, *shapes = np.broadcast_arrays((y - values[0]) * np.exp(-values[1] / 2), *values[2:])
        if z.size <= _FEW:
            return integration.tails(self, y, *values)

        def score(points: Array) -> Array:
            own = self._standard(points[1:])
            tails = integration.tails(self, np.sinh(points[0]) / np.cosh(points[1]), *own)
            return np.arcsinh(numerics.normal_score(*tails))

        # The short side of the density is steeper by about √(1 + λ²).
        stretched = np.arcsinh(z * np.hypot(1, shapes[0])).ravel()
        found = interpolated(score, np.array([stretched, *self._coordinates(tuple(shapes))]))
        found = np.sinh(found).reshape(z.shape)
        return scipy.special.log_ndtr(found), scipy.special.log_ndtr(-found)

    def _quantile(self, q: Array, *values: Array) -> Array:
        if q.size <= _FEW or np.ptp(q) or not 0 < q.flat[0] < 1:
            return super()._quantile(q, *values)

        def standard(points: Array) -> Array:
            own = self._standard(points)
            z = Family._quantile(self, np.full(points.shape[1], q.flat[0]), *own)
            return np.arcsinh(z * np.cosh(points[0]))

        found = interpolated(standard, np.array(self._coordinates(values[2:]))).reshape(q.shape)
        return values[0] + np.exp(values[1] / 2) * np.sinh(found) / np.hypot(1, values[2])
