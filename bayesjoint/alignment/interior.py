"""Maxima at finite skewness, in the points x of `profile.py`."""

import numpy as np
from scipy import optimize

from bayesjoint.alignment import starts
from bayesjoint.alignment.profile import TOLERANCE, Maximum, Profile
from bayesjoint.arrays import Array

#: The slants at which every direction is tried, from mild to nearly half-normal skewness.
SLANTS = (0.7, 2.0, 6.0, 30.0)
#: An η this short has no direction to speak of, and gains nothing over the normal model.
NEGLIGIBLE_SLANT = 1e-8
#: Points times rows, in one chunk of the grid.
_CELLS = 1_000_000
#: The most Newton steps for an unrestricted η.
_NEWTON_STEPS = 300


class Interior:
    """Tries a grid of directions and slants, and climbs from the best.

    Attributes
    ----------
    grid : ndarray
        The points, as (slants, directions, entries of x).
    skewing : ndarray
        `Profile.skewing` at each. It is the costly part of the loss, and serves every hypothesis.
    """

    def __init__(self, profile: Profile, directions: Array) -> None:
        self.profile = profile
        if profile.location_is_known:
            mean = profile.z.mean(axis=0)
            # An η that points away from the mean does worse than none.
            directions = directions[directions @ mean >= 0]
            self.grid = _grid_about_location(directions, mean)
        else:
            self.grid = _grid_about_mean(directions)
        self.neighbours = starts.neighbours(directions)

        chunk_count = 1 + len(SLANTS) * len(directions) * profile.n // _CELLS
        chunks = np.array_split(self.grid, chunk_count, axis=1)
        self.skewing = np.hstack([profile.skewing(chunk) for chunk in chunks])

    def search(self, j: int | None, lower_bound: float) -> Maximum:
        """Return the best maximum under hypothesis j, whose loss cannot be below `lower_bound`."""
        profile = self.profile
        losses = self.skewing + profile.gaussian(self.grid, j).loss
        chosen = starts.local_minima(losses.min(axis=0), self.neighbours, lower_bound, profile.n)
        best_slant = losses.argmin(axis=0)
        points = self.grid[best_slant[chosen], chosen]
        return min(self._normal_model(j), *(climb(profile, x, j) for x in points))

    def _normal_model(self, j: int | None) -> Maximum:
        """Return the fit without skewness, which meets every hypothesis.

        Its η keeps a negligible length along principal axis j, so that it has a direction.
        """
        x = np.zeros(self.grid.shape[-1])
        x[0 if j is None else j] = NEGLIGIBLE_SLANT
        return Maximum(0.0, x)


def _grid_about_location(directions: Array, mean: Array) -> Array:
    """Return v at each slant in each direction, for a known ξ about which z has this mean."""
    slants = np.outer(SLANTS, np.ones(len(directions)))
    # The best slant can be tiny, so the mildest is replaced by Newton's first step from zero.
    slants[0] = np.sqrt(np.pi / 2) * directions @ mean + NEGLIGIBLE_SLANT
    return slants[..., None] * directions


def _grid_about_mean(directions: Array) -> Array:
    """Return (v, c) at each slant in each direction, matching the sample's mean and variance.

    A standard skew-normal of slant α has the mean b = √(2/π) α/√(1 + α²) and the variance 1 - b².
    It is therefore √(1 - b²) z + b, and α times that is η'(y - ξ).
    """
    slants = np.outer(SLANTS, np.ones(len(directions)))[..., None]
    mean = np.sqrt(2 / np.pi) * slants / np.hypot(1, slants)
    sd = np.sqrt(1 - mean**2)
    return slants * np.append(sd * directions, mean, axis=-1)


def climb(profile: Profile, start: Array, j: int | None) -> Maximum:
    """Return a local maximum under hypothesis j, or where the way to infinite skewness stalls."""
    # The curvature differs between directions by many powers of ten, so the optimiser moves in
    # coordinates that about whiten it. It is A'A, where A stacks a square root of the skewing
    # loss's Hessian on a rough one of the normal factor's.
    row_curvatures = profile.skewing_derivatives(start).second
    of_skewing = profile.rows * np.sqrt(row_curvatures)[:, None]
    of_gaussian = np.diag(1 / profile.widths(start, j))
    cholesky = np.linalg.qr(np.vstack([of_skewing, of_gaussian]), mode="r")
    basis = np.linalg.inv(cholesky) / np.sqrt(profile.n)

    def total_loss(move: Array) -> tuple[float, Array]:
        x = start + basis @ move
        gaussian = profile.gaussian(x, j)
        loss = float(gaussian.loss + profile.skewing(x))
        gradient = gaussian.gradient + profile.skewing_derivatives(x).first @ profile.rows
        return profile.n * loss, profile.n * gradient @ basis

    no_move = np.zeros(len(start))
    found = optimize.minimize(total_loss, no_move, jac=True, method="SLSQP", tol=TOLERANCE)
    return Maximum(found.fun / profile.n, start + basis @ found.x)


def unrestricted_skew(profile: Profile) -> Array:
    """Return the best v for a known ξ (Chen, 2011, equations 4.4 and 4.5).

    Σ is then the scatter about ξ, and the likelihood is concave in η. Newton's method follows η
    even when ξ is at the edge of the data, where η runs to infinity.
    """
    v = np.zeros(profile.p)
    for _ in range(_NEWTON_STEPS):
        first, second = profile.skewing_derivatives(v)
        # The step as weighted least squares, which copes with a singular Hessian.
        root_weights = np.sqrt(second) + 1e-150
        step, *_ = np.linalg.lstsq(profile.rows * root_weights[:, None], -first / root_weights)
        predicted_gain = -profile.n * first @ profile.rows @ step
        if predicted_gain < TOLERANCE:
            break
        loss = profile.skewing(v)
        while profile.skewing(v + step) > loss:
            step /= 2
        v += step
    return v
