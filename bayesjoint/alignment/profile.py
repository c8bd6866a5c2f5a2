"""The skew-normal likelihood, with Σ and most of ξ maximised out in closed form.

Let z be a row's whitened principal components, about the known ξ or else about the mean. Then

    η'(y - ξ) = v'z + c,

where v is η in the units of z, and c = η'(ȳ - ξ). A *point* x holds v and then, if ξ is unknown, c.
The density is a normal factor times the skewing factor 2Φ(v'z + c). The latter depends on x alone,
and the former's best Σ and ξ for a given x have a closed form.

A *loss* is minus the mean log-likelihood, less that of the fitted normal model.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesjoint.alignment.starts import angular_widths
from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import is_definite

#: A search stops at this gain in log-likelihood.
TOLERANCE = 1e-8
#: At infinite skewness ξ is put this many standard deviations outside the data, so that rounding
#: cannot move a row behind it.
_MARGIN = 1e-6
#: Φ of this rounds to 1.
_CERTAIN = 10


@dataclass(frozen=True, order=True)
class Maximum:
    """A `Profile`'s loss at the point x, or in the limit of infinite skewness along x.

    Maxima compare by their losses, so the `min` of several is the best.
    """

    loss: float
    x: Array = field(compare=False)
    infinite: bool = field(default=False, compare=False)


class SkewNormal(NamedTuple):
    """The parameters ξ, Σ and η."""

    location: Array
    scatter: Array
    skew: Array


class LossAndGradient(NamedTuple):
    """A loss at each of some points, and its gradient in x."""

    loss: Array
    gradient: Array


class SkewingDerivatives(NamedTuple):
    """The first and second derivatives of `Profile.skewing` in each row's η'(y - ξ)."""

    first: Array
    second: Array


class _SkewAxis(NamedTuple):
    """η, in the coordinates of the principal axes.

    Attributes
    ----------
    direction, length : ndarray
        η/‖η‖ and ‖η‖. The latter keeps a last axis of size 1.
    shift : ndarray
        How far the mean lies from ξ along η. Its last axis has size 1, or 0 if ξ is known.
    """

    direction: Array
    length: Array
    shift: Array


class _NullScatter(NamedTuple):
    """The best Σ that has η as an eigenvector, in the coordinates of the principal axes.

    Attributes
    ----------
    along : ndarray
        η's eigenvalue, with a last axis of size 1.
    across, vectors : ndarray
        The other p - 1 eigenvalues, largest first, and their eigenvectors as columns.
    """

    along: Array
    across: Array
    vectors: Array


class Profile:
    """The loss as a function of x: the sum of `skewing` and `gaussian`.

    Hypothesis j puts η along eigenvector j of Σ, and None leaves it free. The two losses take
    points with any leading axes.

    Attributes
    ----------
    n, p : int
        The numbers of rows and of variables.
    centre, scatter : ndarray
        The known ξ or else the mean, and the mean square S about it.
    axes, sd : ndarray
        The principal axes as columns, and the sd along each, largest first.
    z : (n, p) ndarray
        The whitened principal components.
    rows : ndarray
        z, with a column of ones if ξ is unknown, so that ``rows @ x`` is η'(y - ξ).
    """

    def __init__(self, y: Array, location: Array | None) -> None:
        self.n, self.p = y.shape
        self.location_is_known = location is not None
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
        self.z = z * signs * np.sqrt(self.n)
        self.axes = axes.T * signs
        self.rows = self.z
        if not self.location_is_known:
            self.rows = np.column_stack([self.z, np.ones(self.n)])

    def _split(self, x: Array) -> tuple[Array, Array]:
        """Return v and c. The last axis of c has size 1, or 0 if ξ is known."""
        return x[..., : self.p], x[..., self.p :]

    def skewing(self, x: Array) -> Array:
        """Return minus the mean of log 2Φ(η'(y - ξ)), which is convex in x."""
        return -special.log_ndtr(x @ self.rows.T).mean(axis=-1) - np.log(2)

    def skewing_derivatives(self, x: Array) -> SkewingDerivatives:
        """Differentiate `skewing` at one point, in each row's u = η'(y - ξ).

        With m = φ(u)/Φ(u), the derivatives of -log Φ(u) are -m and m(u + m).
        """
        u = self.rows @ x
        mills = np.sqrt(2 / np.pi) / special.erfcx(-u / np.sqrt(2))
        # u + m is positive, but cancels to rounding error far in the left tail.
        return SkewingDerivatives(-mills / self.n, mills * np.maximum(u + mills, 0) / self.n)

    def gaussian(self, x: Array, j: int | None) -> LossAndGradient:
        """Return the normal factor's least loss under hypothesis j, which ignores x's length.

        At the best Σ, that loss is ½ log(|Σ|/|S|).
        """
        if j is None:
            return self._unrestricted_gaussian(x)
        axis = self._skew_axis(x)
        along, across, vectors = self._null_scatter(axis, j)
        eigenvalues = np.concatenate([along, across], axis=-1)
        loss = np.log(eigenvalues / self.sd**2).sum(axis=-1) / 2

        # Σ is at its optimum, so only the turn of its axes and the move of ξ count in the gradient.
        covariances = np.vecmat(self.sd**2 * axis.direction, vectors)  # of η's axis with the others
        from_turn = np.matvec(vectors, covariances * (1 / along - 1 / across))
        from_shift = _squared_length(axis.shift) / along * axis.direction
        in_v = (from_turn - from_shift) / self.sd
        in_c = axis.shift / along
        return LossAndGradient(loss, np.concatenate([in_v, in_c], axis=-1) / axis.length)

    def _unrestricted_gaussian(self, x: Array) -> LossAndGradient:
        """Return ½ log(1 + c²/‖v‖²), and its gradient.

        With m = ȳ - ξ, the best Σ is S + mm'. The least m'S⁻¹m for which η'm = c is c²/‖v‖².
        """
        v, c = self._split(x)
        v_square = _squared_length(v)
        x_square = _squared_length(x)
        loss = np.log(x_square / v_square).squeeze(axis=-1) / 2
        gradient = x / x_square - np.concatenate([v / v_square, np.zeros(c.shape)], axis=-1)
        return LossAndGradient(loss, gradient)

    def widths(self, x: Array, j: int | None) -> Array:
        """Return how far each entry of one point can move before `gaussian` changes much."""
        widths = np.ones(len(x))
        if j is not None:
            v, _ = self._split(x)
            sd_along_skew = np.linalg.norm(v) / np.linalg.norm(v / self.sd)
            widths[: self.p] = angular_widths(self.sd, sd_along_skew)
        return widths * np.linalg.norm(x)

    def parameters(self, maximum: Maximum, j: int | None) -> SkewNormal:
        """Return ξ, Σ and η at a maximum under hypothesis j.

        If ξ is unknown, finite values with the same likelihood stand for a supremum at infinity.
        """
        x = maximum.x
        if maximum.infinite and not self.location_is_known:
            x = self._near_infinity(x)
        v, c = self._split(x)
        skew = self.axes @ (v / self.sd)

        if j is None:
            if self.location_is_known:
                return SkewNormal(self.centre.copy(), self.scatter, skew)
            to_mean = self.axes @ (self.sd * v) * c.item() / (v @ v)
            scatter = self.scatter + np.outer(to_mean, to_mean)
            return SkewNormal(self.centre - to_mean, scatter, skew)

        axis = self._skew_axis(x)
        along, across, vectors = self._null_scatter(axis, j)
        eigenvectors = self.axes @ np.column_stack([axis.direction, vectors])
        factor = eigenvectors * np.sqrt(np.append(along, across))
        shift = 0.0 if self.location_is_known else axis.shift.item()
        to_mean = self.axes @ axis.direction * shift
        return SkewNormal(self.centre - to_mean, factor @ factor.T, skew)

    def _near_infinity(self, x: Array) -> Array:
        """Move ξ out by `_MARGIN`, and lengthen x until Φ(η'(y - ξ)) rounds to 1 in every row."""
        v, c = self._split(x)
        length = np.linalg.norm(v)
        return np.append(v / length, c / length + _MARGIN) * (_CERTAIN / _MARGIN)

    def _skew_axis(self, x: Array) -> _SkewAxis:
        v, c = self._split(x)
        skew = v / self.sd
        length = np.sqrt(_squared_length(skew))
        return _SkewAxis(skew / length, length, c / length)

    def _null_scatter(self, axis: _SkewAxis, j: int) -> _NullScatter:
        """Return the best Σ whose eigenvector j lies along η.

        Its eigenvalues are the mean squares about ξ along η and across it, if those put η's in
        place j. If not, those that are out of order are averaged, as in isotonic regression.
        """
        direction = axis.direction
        projection = np.eye(self.p) - direction[..., None] * direction[..., None, :]
        vectors, singular_values, _ = np.linalg.svd(projection * self.sd)
        # The last singular vector is η's own direction, which the projection removed.
        vectors = vectors[..., :-1]
        across = singular_values[..., :-1] ** 2
        variance = np.vecdot(direction * direction, self.sd**2)[..., None]
        along = variance + _squared_length(axis.shift)

        # η's eigenvalue may be pooled with the j that should be larger, or with those that should
        # be smaller, nearest first. At most one side is out of order, and the other gives `along`.
        larger = across[..., :j]
        smaller = across[..., j:]
        pooled_up = _running_means(along, larger[..., ::-1]).min(axis=-1, keepdims=True)
        pooled_down = _running_means(along, smaller).max(axis=-1, keepdims=True)
        pooled = pooled_up + pooled_down - along
        ordered = np.concatenate([np.maximum(larger, pooled), np.minimum(smaller, pooled)], axis=-1)
        return _NullScatter(pooled, ordered, vectors)


def _squared_length(vectors: Array) -> Array:
    """Sum the squares along the last axis, which is kept with size 1."""
    return np.vecdot(vectors, vectors)[..., None]


def _running_means(first: Array, others: Array) -> Array:
    """Return the means of `first` with none, one, two and so on of `others`, on the last axis."""
    sums = np.concatenate([first, others], axis=-1).cumsum(axis=-1)
    return sums / np.arange(1, sums.shape[-1] + 1)
