"""The normal distribution of θ under a quadratic b'θ - θ'Hθ/2, given its prior variances.

Only the `members` are treated jointly: the entries whose prior variance is large enough for the
data to matter. The others are held at their values, so a sparse θ costs little however long it is.
"""

from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit, jit_inner


class Conditional(NamedTuple):
    """The first `used[0]` members' covariance, and the `step` from θ to their mean."""

    members: Array
    used: Array
    covariance: Array
    step: Array


@jit_inner
def dot(a: Array, b: Array, size: int) -> float:
    """Multiply the leading entries, without the overhead of BLAS."""
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@jit
def frame(
    h: Array, b: Array, theta: Array, variances: Array, least: Array
) -> tuple[Array, Array, Array]:
    """Return the members, a lower triangular R with their covariance R'R, and θ's u.

    The members are their mean plus R'u, so u is standard normal under the quadratic.
    """
    members = np.flatnonzero(variances > least)
    k = len(members)
    root, inverse, slope, u = np.zeros((k, k)), np.zeros((k, k)), np.empty(k), np.empty(k)
    for i in range(k):
        j, row, own = members[i], root[i], inverse[i]
        slope[i] = b[j] - dot(h[j], theta, len(theta)) - theta[j] / variances[j]
        own[i] = 1.0
        for m in range(i):
            row[m] = (h[j, members[m]] - dot(row, root[m], m)) / root[m, m]
            factor, other = row[m], inverse[m]
            for c in range(m + 1):
                own[c] -= factor * other[c]
        row[i] = np.sqrt(max(h[j, j] - dot(row, row, i), 0.0) + 1 / variances[j])
        for c in range(i + 1):
            own[c] /= row[i]
        u[i] = -dot(own, slope, i + 1)
    return members, inverse, u


@jit_inner
def shift(theta: Array, members: Array, root: Array, change: Array) -> None:
    """Move θ by a change in u."""
    for i in range(len(members)):
        for c in range(i + 1):
            theta[members[c]] += root[i, c] * change[i]


@jit
def conditional(members: Array, root: Array, u: Array, covariance: Array) -> Conditional:
    """Restate a `frame` in a form that members can join and leave, in the space `covariance`."""
    k, size = len(members), len(covariance)
    found = Conditional(np.empty(size, np.int64), np.full(1, k), covariance, np.zeros(size))
    for a in range(k):
        found.members[a], row = members[a], covariance[a]
        for c in range(k):
            row[c] = 0.0
        for i in range(a, k):
            factor, other = root[i, a], root[i]
            found.step[a] -= factor * u[i]
            for c in range(k):
                row[c] += factor * other[c]
    return found


@jit_inner
def response(given: Conditional, row: Array, against: Array, direction: Array) -> float:
    """Fill in how the members' mean answers a unit change in the entry with this `row` of H.

    `against` gets the members' part of the row. Return its product with their `step`.
    """
    k = given.used[0]
    for i in range(k):
        against[i] = row[given.members[i]]
    for i in range(k):
        direction[i] = -dot(given.covariance[i], against, k)
    return dot(against, given.step, k)


@jit_inner
def _add_outer(given: Conditional, vector: Array, weight: float, along: float) -> None:
    k = given.used[0]
    for i in range(k):
        row, factor = given.covariance[i], vector[i] * weight
        given.step[i] += vector[i] * along
        for c in range(k):
            row[c] += factor * vector[c]


@jit_inner
def leave(given: Conditional, entry: int, scratch: Array) -> None:
    """Hold an entry at its value, if it is a member."""
    last, covariance = given.used[0] - 1, given.covariance
    for at in range(last + 1):
        if given.members[at] == entry:
            for i in range(last + 1):
                scratch[i] = covariance[at, i]
            _add_outer(given, scratch, -1 / scratch[at], -given.step[at] / scratch[at])
            for i in range(last + 1):
                covariance[at, i] = covariance[last, i]
            for i in range(last + 1):
                covariance[i, at] = covariance[i, last]
            given.members[at], given.step[at] = given.members[last], given.step[last]
            given.used[0] = last
            return


@jit_inner
def join(
    given: Conditional,
    entry: int,
    h: Array,
    b: Array,
    theta: Array,
    variance: float,
    scratch: Array,
) -> None:
    """Make an entry a member. `scratch` has two rows."""
    k, against, direction = given.used[0], scratch[0], scratch[1]
    slope = b[entry] - dot(h[entry], theta, len(theta)) - theta[entry] / variance
    slope -= response(given, h[entry], against, direction)
    own = 1 / (max(h[entry, entry] + dot(against, direction, k), 0.0) + 1 / variance)
    _add_outer(given, direction, own, own * slope)
    for i in range(k):
        given.covariance[k, i] = given.covariance[i, k] = own * direction[i]
    given.covariance[k, k], given.step[k], given.members[k] = own, own * slope, entry
    given.used[0] = k + 1
