"""Suprema at infinite skewness, where one combination of the variables is half-normal.

As a point x of `profile.py` is lengthened, Φ(η'(y - ξ)) tends to 0 in any row that lies *behind* ξ,
where η'(y - ξ) < 0. So x is *feasible* only if ``rows @ x ≥ 0``. The skewing loss then tends to a
constant, and only the normal factor's loss is left to minimise.
"""

import numpy as np
from scipy import optimize

from bayesjoint.alignment import starts
from bayesjoint.alignment.profile import TOLERANCE, Maximum, Profile
from bayesjoint.arrays import Array

#: A row this little behind ξ, as a share of the mean's distance, is level with it but for rounding.
_ROUNDING = 1e-9


def nearest_feasible(profile: Profile, x: Array) -> Array | None:
    """Return the feasible point nearest x, or None if the rows surround the known ξ.

    The projection on the cone ``rows @ x ≥ 0`` is x + rows'w, for the w ≥ 0 that makes it shortest.
    """
    rows = profile.rows + _ROUNDING * profile.rows.mean(axis=0)
    weights, length = optimize.nnls(rows.T, -x)
    if length > _ROUNDING * np.linalg.norm(x):
        return x + weights @ rows
    return None


class Boundary:
    """Tries directions and the facets of the data's convex hull, and descends from the best.

    Parameters
    ----------
    profile : Profile
        The loss.
    directions : ndarray
        The directions to try, beside the facets' normals.
    feasible : ndarray
        One point with no row behind ξ.
    skewing_limit : float
        What `Profile.skewing` tends to along a feasible point.

    Attributes
    ----------
    least_loss : float
        The least unrestricted loss on the grid. It is exact where the hull's facets are listed,
        and no null hypothesis can do better.
    """

    def __init__(
        self, profile: Profile, directions: Array, feasible: Array, skewing_limit: float
    ) -> None:
        self.profile = profile
        self.feasible = feasible
        self.skewing_limit = skewing_limit
        self.mean_row = profile.rows.mean(axis=0)

        # Only a vertex of the hull can be the first row to fall behind ξ. With twice the margin
        # that `nearest_feasible` gave, each lies strictly ahead of it at the `feasible` point.
        hull = starts.hull(profile.z, directions)
        self.vertices = profile.rows[hull.vertices] + 2 * _ROUNDING * self.mean_row

        directions = np.vstack([directions, hull.normals])
        self.neighbours = starts.neighbours(directions)
        points = np.zeros((len(directions), len(feasible)))  # with c = 0, if there is a c
        points[:, : profile.p] = directions
        self.grid = self._made_feasible(points)
        self.least_loss = self._loss(self.grid, None).min()

    def _loss(self, x: Array, j: int | None) -> Array:
        """Return the limit of the loss along feasible points."""
        return self.skewing_limit + self.profile.gaussian(x, j).loss

    def _made_feasible(self, x: Array) -> Array:
        """Add just enough of the `feasible` point to leave no row behind ξ.

        The loss ignores a point's length, which is set so that η'(y - ξ) has the mean 1.
        """
        needed_by_vertex = -(x @ self.vertices.T) / (self.vertices @ self.feasible)
        needed = np.maximum(needed_by_vertex.max(axis=-1, keepdims=True), 0)
        x = x + needed * self.feasible
        return x / (x @ self.mean_row)[..., None]

    def search(self, j: int | None, lower_bound: float) -> Maximum:
        """Return the supremum under hypothesis j, whose loss cannot be below `lower_bound`."""
        losses = self._loss(self.grid, j)
        chosen = starts.local_minima(losses, self.neighbours, lower_bound, self.profile.n)
        # The starts stay in the running, since a descent may end a little worse than it began.
        points = list(self.grid[chosen])
        points += [self._descend(x, j) for x in self.grid[chosen]]
        return min(Maximum(float(self._loss(x, j)), x, infinite=True) for x in points)

    def _descend(self, start: Array, j: int | None) -> Array:
        """Return a local minimum of the normal factor's loss among the feasible points."""
        profile = self.profile
        unit = profile.widths(start, j) / np.sqrt(profile.n)

        def total_loss(move: Array) -> tuple[float, Array]:
            loss, gradient = profile.gaussian(start + unit * move, j)
            return profile.n * float(loss), profile.n * gradient * unit

        none_behind = optimize.LinearConstraint(self.vertices * unit, lb=-self.vertices @ start)
        same_length = optimize.LinearConstraint(self.mean_row * unit, lb=0, ub=0)
        found = optimize.minimize(
            total_loss,
            np.zeros(len(start)),
            jac=True,
            method="SLSQP",
            constraints=[none_behind, same_length],
            tol=TOLERANCE,
        )
        return self._made_feasible(start + unit * found.x)
