"""Maximise the skew-normal likelihood under each hypothesis of the test."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from bayesjoint.alignment.shapes import Shape, eigen, modified_cholesky
from bayesjoint.arrays import Array
from bayesjoint.likelihoods import Multivariate
from bayesjoint.likelihoods.base import Point
from bayesjoint.linalg import is_definite


@dataclass(frozen=True)
class Found:
    """A maximum: minus the mean log-likelihood, ξ, Σ and η."""

    loss: float
    location: Array
    scatter: Array
    skew: Array

    @property
    def slant(self) -> float:
        """The skewness λ of the most skewed combination of the variables."""
        return float(np.sqrt(self.skew @ self.scatter @ self.skew))


class Search:
    """Maximises the skew-normal likelihood over a parametrisation, and the location if unknown."""

    def __init__(self, likelihood: Multivariate, location: Array | None) -> None:
        self.likelihood, self.known = likelihood, location is not None
        self.centre = likelihood.y.mean(axis=0) if location is None else location
        deviations = likelihood.y - self.centre
        self.scatter = deviations.T @ deviations / likelihood.n
        if not is_definite(self.scatter):
            raise ValueError(
                "The variables are linearly dependent, so their scale matrix is singular."
            )

    def _theta(self, location: Array, precision: Array, skew: Array) -> Array:
        spread, triangle = self.likelihood.spread, self.likelihood.triangle
        packed = (precision * np.outer(spread, spread))[:, *triangle]
        return np.hstack([(location - self.likelihood.centre) / spread, packed, skew * spread])

    def _evaluate(self, location: Array, scatter: Array, skew: Array) -> Point:
        theta = self._theta(location[None], np.linalg.inv(scatter)[None], skew[None])[0]
        return self.likelihood.evaluate(theta)

    def _climb(self, location: Array, shape: Shape, start: Array, bounds: list[Any]) -> Found:
        root = np.linalg.cholesky(self.scatter).T[: 0 if self.known else None]
        count, x = len(start), np.append(start, np.zeros(len(root)))
        steps = 1e-6 * np.vstack([np.zeros(len(x)), np.eye(len(x)), -np.eye(len(x))])

        def loss(x: Array) -> tuple[float, Array]:
            # The likelihood gives its own gradient; only the cheap map to θ is differenced.
            near = np.clip(x + steps, -60, 60)
            theta = self._theta(location + near[:, count:] @ root, *shape(near[:, :count]))
            point = self.likelihood.evaluate(theta[0])
            if not np.isfinite(point.loss):
                return 1e10, 0 * x
            return point.loss, (theta[1 : len(x) + 1] - theta[len(x) + 1 :]) @ point.gradient / 2e-6

        close = {"ftol": 1e-13, "gtol": 1e-7, "maxcor": 30, "maxiter": 1000, "maxls": 40}
        bounds = bounds + [(None, None)] * len(root)
        found = optimize.minimize(
            loss, x, jac=True, method="L-BFGS-B", bounds=bounds, options=close
        )
        precision, skew = shape(found.x[None, :count])
        return Found(
            found.fun, location + found.x[count:] @ root, np.linalg.inv(precision[0]), skew[0]
        )

    def _tilted(self, direction: Array, slant: float) -> tuple[Array, Array]:
        """Return the ξ and Σ that keep the sample's moments under this skewness."""
        if self.known:
            return self.centre, self.scatter
        mean = np.sqrt(2 / np.pi) * slant / np.hypot(1, slant)
        pulled = self.scatter @ direction
        shift = mean / np.sqrt(1 - mean**2) * pulled / np.sqrt(direction @ pulled)
        return self.centre - shift, self.scatter + np.outer(shift, shift)

    def null(self, j: int, parametrise: Callable[..., Any]) -> Found:
        """Fit with η along eigenvector j, from both signs and from each axis that can become it."""
        axes, found = eigen(self.scatter)[1], []
        for k in [j] if self.known else range(j, len(axes)):
            for slant in (-2.0, 2.0):
                location, scatter = self._tilted(axes[:, k], slant)
                # Skewness inflates an axis, which can so overtake others and become the jth.
                values, vectors = eigen(scatter)
                i = j if k == j else int(np.abs(axes[:, k] @ vectors).argmax())
                vectors[:, [i, j]] = vectors[:, [j, i]]
                scatter = vectors * values @ vectors.T
                side = np.copysign(1, eigen(scatter)[1][:, j] @ axes[:, k])
                found.append(self._climb(location, *parametrise(scatter, j, side * slant)))
        return min(found, key=lambda fit: fit.loss)

    def unrestricted(self, nulls: list[Found]) -> Found:
        """Fit freely, from the null fits and from a skew in each variable."""
        p, sd = len(self.scatter), np.sqrt(self.scatter.diagonal())
        starts = [(null.location, null.scatter, null.skew) for null in nulls]
        if self.known:
            return min([*nulls, self._free_skew()], key=lambda fit: fit.loss)
        starts += [(*self._tilted(e, s), s * e / sd) for e in np.eye(p) for s in (-2.0, 2.0)]

        def free(location: Array, scatter: Array, skew: Array) -> Found:
            precision, start = modified_cholesky(scatter)
            start = np.concatenate([np.arcsinh(skew * sd), start])
            return self._climb(
                location,
                lambda x: (precision(x[:, p:]), np.sinh(x[:, :p]) / sd),
                start,
                [(None, None)] * len(start),
            )

        best = min([*nulls, *(free(*start) for start in starts)], key=lambda fit: fit.loss)
        # At infinite skewness the density has a cliff that stalls the search. Softening it and
        # climbing again lets the location slide along the edge of the data.
        for slant in (1e2, 1e3, 1e4, 1e3, 1e4, 1e5):
            if best.slant > slant:
                again = free(best.location, best.scatter, best.skew * slant / best.slant)
                best = min(best, again, key=lambda fit: fit.loss)
        return best

    def _free_skew(self) -> Found:
        """With ξ known, Σ is the scatter about it, and the likelihood is concave in η.

        Newton's method follows η even when ξ is at the edge of the data and it runs to infinity.
        """
        likelihood = self.likelihood
        r, kernel = likelihood.y - self.centre, likelihood.family.radial_kernel(False)

        def rows(skew: Array) -> Array:
            return kernel.broadcast(0.0, r @ skew, 0.0, 1.0)

        skew = np.zeros(len(self.scatter))
        for _ in range(300):
            out = rows(skew)
            root = np.sqrt(-out[kernel.curvature[1, 1]]) + 1e-150
            step = np.linalg.lstsq(r * root[:, None], out[2] / root)[0]
            if out[2] @ r @ step < 1e-10:
                break
            while rows(skew + step)[0].sum() < out[0].sum():
                step /= 2
            skew += step
        loss = self._evaluate(self.centre, self.scatter, skew).loss
        return Found(loss, self.centre, self.scatter, skew)

    def errors(self, best: Found) -> tuple[Array, Array]:
        """Return the thesis's (4.6) if ξ is known, and else the observed information's errors."""
        likelihood, (values, vectors) = self.likelihood, eigen(best.scatter)
        if self.known:
            gaps = np.outer(values, values) / (values[:, None] - values) ** 2
            np.fill_diagonal(gaps, 0)
            return values * np.sqrt(2 / likelihood.n), np.sqrt(vectors**2 @ gaps / likelihood.n)
        point = self._evaluate(best.location, best.scatter, best.skew)
        information = likelihood.n * likelihood.hessian(point, np.arange(likelihood.size))
        if not is_definite(information):
            return np.full_like(values, np.nan), np.full_like(vectors, np.nan)
        steps = 1e-5 * np.linalg.inv(np.linalg.cholesky(information))
        moved = eigen(np.linalg.inv(likelihood.unpack(point.theta + steps)["precision"]), vectors)
        return np.linalg.norm(moved[0] - values, axis=0) / 1e-5, np.linalg.norm(
            moved[1] - vectors, axis=0
        ) / 1e-5
