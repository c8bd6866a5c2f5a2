"""Maximise the skew-normal likelihood under each hypothesis of the test."""

import numpy as np

from bayesjoint.alignment import starts
from bayesjoint.alignment.boundary import Boundary, nearest_feasible
from bayesjoint.alignment.interior import NEGLIGIBLE_SLANT, Interior, climb, unrestricted_skew
from bayesjoint.alignment.profile import Maximum, Profile
from bayesjoint.arrays import Array

#: A maximum too steep for the grid lies near a supremum at infinity. It is sought from this slant.
_STEEP_SLANT = 15.0


def maximise(profile: Profile) -> tuple[list[Maximum], Maximum]:
    """Return the supremum with η along each eigenvector, and the unrestricted one."""
    directions = starts.directions(profile.sd)
    interior = Interior(profile, directions)
    if profile.location_is_known:
        unrestricted, boundary = _given_location(profile, directions)
    else:
        boundary = _boundary_of_free_location(profile, directions)
        finite = interior.search(None, lower_bound=-np.inf)
        unrestricted = _best_with_boundary(finite, boundary, None, lower_bound=-np.inf)

    # No null hypothesis can do better than the unrestricted fit, and that fit is a good start.
    has_direction = np.linalg.norm(unrestricted.x) > NEGLIGIBLE_SLANT
    nulls = []
    for j in range(profile.p):
        best = interior.search(j, unrestricted.loss)
        if has_direction and not unrestricted.infinite:
            best = min(best, climb(profile, unrestricted.x, j))
        if boundary is not None:
            best = _best_with_boundary(best, boundary, j, unrestricted.loss)
        nulls.append(best)
    return nulls, unrestricted


def _given_location(profile: Profile, directions: Array) -> tuple[Maximum, Boundary | None]:
    """Return the unrestricted supremum for a known ξ, and the boundary if there is one.

    Infinite skewness is possible only if the rows do not surround ξ, and it is then the best.
    """
    x = unrestricted_skew(profile)
    loss = float(profile.skewing(x))
    feasible = nearest_feasible(profile, x)
    if feasible is None:
        return Maximum(loss, x), None
    # Rows that are level with ξ keep Φ = ½ under every hypothesis, so all share this limit.
    boundary = Boundary(profile, directions, feasible, skewing_limit=loss)
    return Maximum(loss, x, infinite=True), boundary


def _boundary_of_free_location(profile: Profile, directions: Array) -> Boundary:
    """Return the boundary for an unknown ξ, which can always move behind every row."""
    only_c = np.append(np.zeros(profile.p), 1.0)
    return Boundary(profile, directions, only_c, skewing_limit=-np.log(2))  # every Φ tends to 1


def _best_with_boundary(
    finite: Maximum, boundary: Boundary, j: int | None, lower_bound: float
) -> Maximum:
    """Return the best of a finite maximum, the supremum at infinity, and a maximum near that."""
    profile = boundary.profile
    if boundary.least_loss > finite.loss + starts.CLIMBING_GAIN / profile.n:
        return finite
    at_infinity = boundary.search(j, lower_bound)
    steep = climb(profile, _STEEP_SLANT * starts.unit(at_infinity.x), j)
    return min(finite, at_infinity, steep)
