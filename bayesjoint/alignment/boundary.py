"""Suprema at infinite skewness, where one combination of the variables is half-normal.

No row may then lie behind ξ, so `rows @ x ≥ 0`, and only the Gaussian part is left to minimise.
"""

import numpy as np
from scipy import optimize

from bayesjoint.alignment import starts
from bayesjoint.alignment.profile import GAIN, Maximum, Profile
from bayesjoint.arrays import Array

#: A row this little behind ξ, as a share of the mean's distance, is level with it but for rounding.
LEVEL = 1e-9


def separating(profile: Profile, x: Array) -> Array | None:
    """Return the point nearest x with no row behind a known ξ, unless the rows surround ξ."""
    rows = profile.rows + LEVEL * profile.rows.mean(axis=0)
    weights, length = optimize.nnls(rows.T, -x)
    return x + weights @ rows if length > LEVEL * np.linalg.norm(x) else None


class Boundary:
    """Tries directions and the facets of the data's convex hull, and descends from the best.

    `inside` is one point with no row behind ξ, and `limit` is what `Profile.skewing` tends to.
    """

    def __init__(self, profile: Profile, directions: Array, inside: Array, limit: float) -> None:
        self.profile, self.inside, self.limit = profile, inside, limit
        self.mean = profile.rows.mean(axis=0)
        extreme, normals = starts.hull(profile.z, directions)
        # Twice the allowance of `separating` leaves `inside` strictly so.
        self.rows = profile.rows[extreme] + 2 * LEVEL * self.mean
        directions = np.vstack([directions, normals])
        self.near = starts.neighbours(directions)
        self.grid = self._allowed(np.pad(directions, [(0, 0), (0, len(inside) - profile.p)]))
        # Exact where the hull is listed, and no null can do better.
        self.floor = limit + profile.gaussian(self.grid, None)[0].min()

    def _allowed(self, x: Array) -> Array:
        """Add just enough of `inside` to leave no row behind ξ."""
        behind = -(x @ self.rows.T) / (self.rows @ self.inside)
        x = x + np.maximum(behind.max(axis=-1, keepdims=True), 0) * self.inside
        return x / (x @ self.mean)[..., None]

    def search(self, j: int | None, floor: float) -> Maximum:
        """Return the supremum under hypothesis j, whose loss cannot be below `floor`."""
        losses = self.limit + self.profile.gaussian(self.grid, j)[0]
        chosen = starts.dips(losses, self.near, floor, self.profile.n)
        points = [*self.grid[chosen], *(self._descend(x, j) for x in self.grid[chosen])]
        return min(
            Maximum(self.limit + float(self.profile.gaussian(x, j)[0]), x, True) for x in points
        )

    def _descend(self, start: Array, j: int | None) -> Array:
        profile, rows = self.profile, self.rows
        steps = profile.widths(start, j) / np.sqrt(profile.n)

        def loss(move: Array) -> tuple[float, Array]:
            value, gradient = profile.gaussian(start + steps * move, j)
            return profile.n * float(value), profile.n * gradient * steps

        constraints = [
            optimize.LinearConstraint(rows * steps, -rows @ start),
            optimize.LinearConstraint(self.mean * steps, 0, 0),  # the loss ignores x's length
        ]
        found = optimize.minimize(
            loss, 0 * start, jac=True, method="SLSQP", constraints=constraints, tol=GAIN
        )
        return self._allowed(start + steps * found.x)
