"""Where to look for the likelihood's many local maxima."""

import numpy as np
from scipy import optimize, spatial, special, stats

from bayesjoint.arrays import Array

#: Directions for each axis and sign. Fewer cover the sphere of two or three variables.
DIRECTIONS = 200
#: Beyond this many variables a convex hull has too many facets to list.
HULL_VARIABLES = 6
#: Linear programs then seek near facets, from this many directions.
WALKS = 200
#: Only the facets nearest the mean can compete, as the loss grows with their distance.
FACETS = 500
#: A start this far behind the best in log-likelihood may still overtake it by climbing.
REACH = 5.0
#: The most starts that one search follows.
STARTS = 12


def valley(sd: Array, along: Array) -> Array:
    """Return how far a whitened η can turn to each axis, from one with the deviation `along`.

    A small turn towards a much shorter axis already spoils an eigenvector.
    """
    return np.minimum(sd / along, 1) ** 2


def directions(sd: Array) -> Array:
    """Return whitened unit vectors that cover the sphere, and the `valley` of each axis."""
    p = len(sd)
    count = min(8 * 3 ** (p - 1), DIRECTIONS)
    even = stats.qmc.Halton(p, scramble=False).random(1 + p * count)[1:]  # the first is a corner
    around = special.ndtri(even).reshape(p, count, p) * valley(sd, sd[:, None, None])
    found = np.vstack([np.eye(p), *around])
    return unit(np.vstack([found, -found]))


def hull(z: Array, directions: Array) -> tuple[Array, Array]:
    """Index the rows that can be extreme, and return the inward normals of the nearest facets."""
    if z.shape[1] > HULL_VARIABLES:
        promising = directions[np.argsort([-(z @ v).min() for v in directions])[:WALKS]]
        return np.arange(len(z)), np.unique([_facet(z, v).round(9) for v in promising], axis=0)
    # Joggling copes with tied data, and costs no accuracy because the normals are only starts.
    found = spatial.ConvexHull(z, qhull_options="QJ")
    return found.vertices, -found.equations[np.argsort(-found.equations[:, -1])[:FACETS], :-1]


def _facet(z: Array, v: Array) -> Array:
    """Go from the facet that v crosses to nearer ones, until its own normal crosses it."""
    distance = np.inf
    while True:
        w = optimize.linprog(-v, -z, np.ones(len(z)), bounds=(None, None)).x
        v, last, distance = unit(w), distance, 1 / np.linalg.norm(w)
        if distance >= last:
            return v


def neighbours(v: Array) -> Array:
    """Index each unit vector's nearest ones, itself among them."""
    return spatial.KDTree(v).query(v, 2 * v.shape[1])[1]


def dips(losses: Array, near: Array, floor: float, n: int) -> Array:
    """Index the best of the directions that are no worse than their `neighbours`.

    The further they lie above `floor`, the more a climb can gain, so the more of them are kept.
    """
    found = np.flatnonzero(losses <= losses[near].min(axis=1))
    found = found[np.argsort(losses[found])[:STARTS]]
    return found[losses[found] - losses.min() <= REACH / n + max(losses.min() - floor, 0)]


def unit(v: Array) -> Array:
    """Scale to length one."""
    return v / np.linalg.norm(v, axis=-1, keepdims=True)
