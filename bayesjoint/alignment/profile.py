"""The skew-normal likelihood, with Σ and most of ξ maximised out in closed form."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from bayesjoint.alignment.starts import valley
from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import is_definite

#: A search stops at this gain in log-likelihood.
GAIN = 1e-8
#: At infinite skewness ξ is put this many standard deviations outside the data, so that rounding
#: cannot move a row behind it.
MARGIN = 1e-6


@dataclass(frozen=True, order=True)
class Maximum:
    """A `Profile`'s loss at the point x, or in the limit of infinite skewness along x."""

    loss: float
    x: Array = field(compare=False)
    infinite: bool = field(default=False, compare=False)


class Profile:
    """Minus the mean log-likelihood, less the normal model's, as `skewing` plus `gaussian`.

    A point x holds v and, if ξ is unknown, c, where η'(y - ξ) = v'z + c and z are the whitened
    principal components. Hypothesis j puts η along eigenvector j of Σ, and None leaves it free.
    Points may have leading axes.
    """

    def __init__(self, y: Array, location: Array | None) -> None:
        (self.n, self.p), self.known = y.shape, location is not None
        self.centre = y.mean(axis=0) if location is None else location
        deviations = y - self.centre
        self.scatter = deviations.T @ deviations / self.n
        if not is_definite(self.scatter):
            raise ValueError(
                "The variables are linearly dependent, so their scale matrix is singular."
            )
        z, self.sd, axes = np.linalg.svd(deviations / np.sqrt(self.n), full_matrices=False)
        # Signs that the data decide give the same starts for any order of the rows.
        signs = np.copysign(1, (z**3).sum(axis=0))
        self.z, self.axes = z * signs * np.sqrt(self.n), axes.T * signs
        self.rows = self.z if self.known else np.column_stack([self.z, np.ones(self.n)])

    def skewing(self, x: Array) -> Array:
        """Return minus the mean of log 2Φ(η'(y - ξ)), which is convex in x."""
        return -special.log_ndtr(x @ self.rows.T).mean(axis=-1) - np.log(2)

    def skewing_slopes(self, x: Array) -> tuple[Array, Array]:
        """Return each row's first and second derivative of `skewing` in its η'(y - ξ)."""
        u = self.rows @ x
        ratio = np.sqrt(2 / np.pi) / special.erfcx(-u / np.sqrt(2))
        return -ratio / self.n, ratio * np.maximum(u + ratio, 0) / self.n

    def gaussian(self, x: Array, j: int | None) -> tuple[Array, Array]:
        """Return the normal factor's loss, which ignores x's length, and its gradient."""
        v, c = x[..., : self.p], x[..., self.p :]
        if j is None:
            inner, whole = np.vecdot(v, v)[..., None], np.vecdot(x, x)[..., None]
            return np.log(whole / inner)[..., 0] / 2, x / whole - np.append(v / inner, 0 * c, -1)
        a, length, shift = self._axis(x)
        own, others, vectors = self._spectrum(a, shift, j)
        # Σ is at its optimum, so only the turn of its axes and the move of ξ count.
        turn = np.matvec(vectors, np.vecmat(self.sd**2 * a, vectors) * (1 / own - 1 / others))
        inflation = np.vecdot(shift, shift)[..., None] / own
        gradient = np.append((turn - inflation * a) / self.sd, shift / own, -1) / length
        return np.log(np.concatenate([own, others], -1) / self.sd**2).sum(axis=-1) / 2, gradient

    def widths(self, x: Array, j: int | None) -> Array:
        """Return how far each entry of x can move before `gaussian` changes much."""
        widths, v = np.ones(len(x)), x[: self.p]
        if j is not None:
            widths[: self.p] = valley(self.sd, np.linalg.norm(v) / np.linalg.norm(v / self.sd))
        return widths * np.linalg.norm(x)

    def parameters(self, found: Maximum, j: int | None) -> tuple[Array, Array, Array]:
        """Return ξ, Σ and η. Finite ones within `MARGIN` stand for a supremum at infinity."""
        x = found.x
        if found.infinite and not self.known:
            x = x / np.linalg.norm(x[:-1]) + MARGIN * np.eye(len(x))[-1]
            x *= 10 / MARGIN  # Φ(10) rounds to 1
        v = x[: self.p]
        skew = self.axes @ (v / self.sd)
        if j is None:
            move = 0 * v if self.known else self.axes @ (self.sd * v) * x[-1] / (v @ v)
            return self.centre - move, self.scatter + np.outer(move, move), skew
        a, _, shift = self._axis(x)
        own, others, vectors = self._spectrum(a, shift, j)
        root = self.axes @ np.column_stack([a, vectors]) * np.sqrt(np.append(own, others))
        return self.centre - self.axes @ a * shift.sum(), root @ root.T, skew

    def _axis(self, x: Array) -> tuple[Array, Array, Array]:
        """Return η's direction and length, and how far the mean lies from ξ along it."""
        skew = x[..., : self.p] / self.sd
        length = np.sqrt(np.vecdot(skew, skew))[..., None]
        return skew / length, length, x[..., self.p :] / length

    def _spectrum(self, a: Array, shift: Array, j: int) -> tuple[Array, Array, Array]:
        """Return the best Σ whose jth eigenvector is a: its eigenvalue, the others, and theirs.

        They are the variances along and across a, with those that are out of order averaged.
        """
        across = (np.eye(self.p) - a[..., None] * a[..., None, :]) * self.sd
        vectors, sd, _ = np.linalg.svd(across)
        others = sd[..., :-1] ** 2
        along = (np.vecdot(a * a, self.sd**2) + np.vecdot(shift, shift))[..., None]
        above, below = others[..., :j], others[..., j:]

        def averages(neighbours: Array) -> Array:
            sums = np.concatenate([along, neighbours], -1).cumsum(axis=-1)
            return sums / np.arange(1, sums.shape[-1] + 1)

        own = averages(above[..., ::-1]).min(axis=-1) + averages(below).max(axis=-1)
        own = own[..., None] - along
        ordered = np.concatenate([np.maximum(above, own), np.minimum(below, own)], -1)
        return own, ordered, vectors[..., :-1]
