"""Where to look for the likelihood's many local maxima.

A *direction* is a unit vector v in the whitened principal components z, as in `profile.py`.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, spatial, special, stats

from bayesjoint.arrays import Array

#: The most directions for each axis and sign. Fewer cover the sphere of two or three variables.
DIRECTIONS = 200
#: Beyond this many variables a convex hull has too many facets to list.
HULL_VARIABLES = 6
#: Linear programs then seek near facets, from this many directions.
FACET_SEARCHES = 200
#: Only so many facets nearest the mean can compete, as the loss grows with their distance.
FACETS = 500
#: A start this far behind the best in log-likelihood may still overtake it by climbing.
CLIMBING_GAIN = 5.0
#: The most starts that one search follows.
STARTS = 12


class Hull(NamedTuple):
    """The index of the rows that may be a convex hull's vertices, and its near facets' normals.

    The normals point inwards.
    """

    vertices: Array
    normals: Array


def unit(vectors: Array) -> Array:
    """Scale to length one, along the last axis."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def angular_widths(sd: Array, sd_along_skew: Array) -> Array:
    """Return how far v can turn towards each principal axis before a null's loss changes much.

    `sd` is the data's along those axes, and `sd_along_skew` theirs along η. A small turn towards a
    much shorter axis already spoils an eigenvector, so a null's maxima lie in narrow valleys.
    """
    return np.minimum(sd / sd_along_skew, 1) ** 2


def directions(sd: Array) -> Array:
    """Return the principal axes, and directions around each within its `angular_widths`.

    They come from a Halton sequence, so no seed is needed. Each direction comes with its opposite.
    """
    p = len(sd)
    count = min(8 * 3 ** (p - 1), DIRECTIONS)
    halton = stats.qmc.Halton(p, scramble=False)
    uniform = halton.random(1 + p * count)[1:]  # the first is a corner, whose quantiles are -inf
    normal = special.ndtri(uniform).reshape(p, count, p)
    around_each_axis = normal * angular_widths(sd, sd[:, None, None])
    found = np.vstack([np.eye(p), *around_each_axis])
    return unit(np.vstack([found, -found]))


def hull(z: Array, directions: Array) -> Hull:
    """Describe the rows' convex hull. With many variables, seek its facets from `directions`."""
    rows, variables = z.shape
    if variables > HULL_VARIABLES:
        distances_to_edge = [-(z @ v).min() for v in directions]
        nearest = directions[np.argsort(distances_to_edge)[:FACET_SEARCHES]]
        normals = [_near_facet(z, v).round(9) for v in nearest]
        return Hull(np.arange(rows), np.unique(normals, axis=0))

    # Joggling copes with tied data, and costs no accuracy because the normals are only starts.
    found = spatial.ConvexHull(z, qhull_options="QJ")
    # A facet's equation is its outward normal, and then minus its distance from the origin.
    outward_normals = found.equations[:, :-1]
    distances = -found.equations[:, -1]
    return Hull(found.vertices, -outward_normals[np.argsort(distances)[:FACETS]])


def _near_facet(z: Array, v: Array) -> Array:
    """Return the inward normal of a facet that is nearer to the origin than those around it.

    The w that maximises v'w, subject to z'w ≥ -1 in every row, describes the facet that the ray
    along -v crosses: its inward normal is w/‖w‖, and its distance 1/‖w‖. That normal is the next v,
    for as long as the distance falls.
    """
    previous_distance = np.inf
    while True:
        w = optimize.linprog(-v, A_ub=-z, b_ub=np.ones(len(z)), bounds=(None, None)).x
        v = unit(w)
        distance = 1 / np.linalg.norm(w)
        if distance >= previous_distance:
            return v
        previous_distance = distance


def neighbours(directions: Array) -> Array:
    """Index the 2p nearest directions to each, itself among them."""
    _, p = directions.shape
    _, index = spatial.KDTree(directions).query(directions, 2 * p)
    return index


def local_minima(losses: Array, neighbours: Array, lower_bound: float, n: int) -> Array:
    """Index the directions worth climbing from: the best that are no worse than their neighbours.

    No loss of these n rows can fall below `lower_bound`. The further the best lies above that, the
    more a climb can gain, and so the more directions are kept.
    """
    minima = np.flatnonzero(losses <= losses[neighbours].min(axis=1))
    best_first = minima[np.argsort(losses[minima])[:STARTS]]
    least = losses.min()
    possible_gain = CLIMBING_GAIN / n + max(least - lower_bound, 0)
    return best_first[losses[best_first] - least <= possible_gain]
