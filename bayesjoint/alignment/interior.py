"""Maxima at finite skewness."""

import numpy as np
from scipy import optimize

from bayesjoint.alignment import starts
from bayesjoint.alignment.profile import GAIN, Maximum, Profile
from bayesjoint.arrays import Array

#: From mild to nearly half-normal skewness, at which every direction is tried.
SLANTS = (0.7, 2.0, 6.0, 30.0)
#: An η this short has no direction to speak of, and gains nothing over the normal model.
FAINT = 1e-8
_CELLS = 1_000_000  # points times rows, in one chunk of the grid


class Interior:
    """Tries a grid of directions and slants, and climbs from the best."""

    def __init__(self, profile: Profile, directions: Array) -> None:
        mean = profile.z.mean(axis=0)
        if profile.known:  # an η that points away from the mean does worse than none
            directions = directions[directions @ mean >= 0]
        self.profile, self.near = profile, starts.neighbours(directions)
        slants = np.outer(SLANTS, np.ones(len(directions)))[..., None]
        if profile.known:
            # The best slant can be tiny, so the mildest is Newton's first step from zero.
            slants[0, :, 0] = np.sqrt(np.pi / 2) * directions @ mean + FAINT
            self.grid = slants * directions
        else:
            # These give the skew-normal the sample's mean and variance.
            shift = np.sqrt(2 / np.pi) * slants / np.hypot(1, slants)
            self.grid = slants * np.append(np.sqrt(1 - shift**2) * directions, shift, -1)
        chunks = np.array_split(self.grid, 1 + slants.size * profile.n // _CELLS, axis=1)
        self.skewing = np.hstack([profile.skewing(chunk) for chunk in chunks])

    def search(self, j: int | None, floor: float) -> Maximum:
        """Return the best maximum under hypothesis j, whose loss cannot be below `floor`."""
        losses = self.skewing + self.profile.gaussian(self.grid, j)[0]
        chosen = starts.dips(losses.min(axis=0), self.near, floor, self.profile.n)
        points = self.grid[losses.argmin(axis=0)[chosen], chosen]
        normal = Maximum(0.0, FAINT * np.eye(self.grid.shape[-1])[j or 0])
        return min(normal, *(climb(self.profile, x, j) for x in points))


def climb(profile: Profile, start: Array, j: int | None) -> Maximum:
    """Return a local maximum, or the point where the way to infinite skewness stalls."""
    # Steps are in units of a rough curvature, as cliffs and valleys differ by many powers of ten.
    cliffs = profile.rows * np.sqrt(profile.skewing_slopes(start)[1])[:, None]
    valleys = np.diag(1 / profile.widths(start, j))
    steps = np.linalg.inv(np.linalg.qr(np.vstack([cliffs, valleys]), "r")) / np.sqrt(profile.n)

    def loss(move: Array) -> tuple[float, Array]:
        x = start + steps @ move
        value, gradient = profile.gaussian(x, j)
        gradient = gradient + profile.skewing_slopes(x)[0] @ profile.rows
        return profile.n * float(value + profile.skewing(x)), profile.n * gradient @ steps

    found = optimize.minimize(loss, 0 * start, jac=True, method="SLSQP", tol=GAIN)
    return Maximum(found.fun / profile.n, start + steps @ found.x)


def free_skew(profile: Profile) -> Array:
    """With ξ known, Σ is the scatter about it, and the likelihood is concave in η.

    Newton's method follows η even when ξ is at the edge of the data and it runs to infinity.
    """
    x = np.zeros(profile.p)
    for _ in range(300):
        slope, curvature = profile.skewing_slopes(x)
        root = np.sqrt(curvature) + 1e-150
        step = np.linalg.lstsq(profile.rows * root[:, None], -slope / root)[0]
        if -profile.n * slope @ profile.rows @ step < GAIN:
            break
        while profile.skewing(x + step) > profile.skewing(x):
            step /= 2
        x += step
    return x
