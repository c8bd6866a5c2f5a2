"""Maximise the skew-normal likelihood under each hypothesis of the test."""

import numpy as np

from bayesjoint.alignment import starts
from bayesjoint.alignment.boundary import Boundary, separating
from bayesjoint.alignment.interior import FAINT, Interior, climb, free_skew
from bayesjoint.alignment.profile import Maximum, Profile

#: A maximum too steep for the grid lies near a supremum at infinity. It is sought from this slant.
STEEP = 15.0


def maximise(profile: Profile) -> tuple[list[Maximum], Maximum]:
    """Return the supremum with η along each eigenvector, and the unrestricted one."""
    directions = starts.directions(profile.sd)
    interior = Interior(profile, directions)

    def with_boundary(best: Maximum, j: int | None, floor: float) -> Maximum:
        if boundary is None or boundary.floor > best.loss + starts.REACH / profile.n:
            return best
        edge = boundary.search(j, floor)
        return min(best, edge, climb(profile, STEEP * starts.unit(edge.x), j))

    if profile.known:
        x = free_skew(profile)
        inside = separating(profile, x)
        free = Maximum(float(profile.skewing(x)), x, inside is not None)
        # Rows that are level with ξ count for as much under a null as without one.
        boundary = None if inside is None else Boundary(profile, directions, inside, free.loss)
    else:
        boundary = Boundary(profile, directions, np.eye(profile.p + 1)[-1], -np.log(2))
        free = with_boundary(interior.search(None, -np.inf), None, -np.inf)
    nulls = []
    for j in range(profile.p):
        best = interior.search(j, free.loss)
        if not free.infinite and np.linalg.norm(free.x) > FAINT:
            best = min(best, climb(profile, free.x, j))
        nulls.append(with_boundary(best, j, free.loss))
    return nulls, free
