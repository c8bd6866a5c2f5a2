"""Chen's (2011, chapter IV) test that skewness lies along a principal axis."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from bayesjoint.arrays import Array
from bayesjoint.data.table import as_frame
from bayesjoint.errors import check_choice, warn
from bayesjoint.likelihoods import Multivariate
from bayesjoint.likelihoods.spec import specify
from bayesjoint.linalg import is_definite
from bayesjoint.parallel import one_blas_thread

#: Maps (points, parameters) to each point's precision matrix and η.
type Shape = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class AlignmentTest:
    """The result of `skew_alignment_test`.

    Attributes
    ----------
    statistic, pvalue, df
        The least of `statistics`, and its tail probability under χ² with p - 1 degrees of freedom.
    statistics : ndarray
        The likelihood-ratio statistic for each eigenvector, largest eigenvalue first.
    eigenvalues, eigenvectors, eigenvalue_se, eigenvector_se : ndarray
        Those of the unrestricted scale matrix, with the vectors as columns, and their asymptotic
        standard errors.
    location, skew : ndarray
        The unrestricted ξ and η.
    """

    statistic: float
    pvalue: float
    df: int
    statistics: Array
    eigenvalues: Array
    eigenvectors: Array
    eigenvalue_se: Array
    eigenvector_se: Array
    location: Array
    skew: Array

    def __repr__(self) -> str:
        columns = {
            "eigenvalue": self.eigenvalues,
            "se": self.eigenvalue_se,
            "statistic": self.statistics,
        }
        return (
            "Is the skewness vector proportional to an eigenvector?\n"
            f"statistic {self.statistic:.4g} on {self.df} df, p-value {self.pvalue:.3g}\n\n"
            + pd.DataFrame(columns).to_string(float_format="{:.4g}".format)
        )


def skew_alignment_test(
    data: Any, location: Any = None, *, parametrization: str = "givens"
) -> AlignmentTest:
    """Test whether a skew-normal's η is proportional to an eigenvector of its scale matrix Σ.

    The density is 2 φ_p(y - ξ; Σ) Φ(η'(y - ξ)). Under the null, one principal component is
    skew-normal and the others are normal. The statistic is the least of the p likelihood ratios.

    Parameters
    ----------
    data : frame, dict or (rows, p) array
        The variables. The hypothesis depends on their units.
    location : array, optional
        A *known* ξ, which gives the thesis's test. By default ξ is estimated under each
        hypothesis. Passing an estimate as if it were known rejects far too often.
    parametrization : {"givens", "cholesky"}, default "givens"
        How Σ is searched: by rotation angles and eigenvalues, or by the modified Cholesky
        decomposition of its inverse.

    Returns
    -------
    AlignmentTest
    """
    check_choice("parametrization", parametrization, ("givens", "cholesky"))
    frame = as_frame(pd.DataFrame(data) if isinstance(data, np.ndarray | list) else data)
    p = frame.shape[1]
    if not 2 <= p < len(frame) - 1:
        raise ValueError("The test needs at least two variables, and more rows than variables.")
    if location is not None:
        location = np.asarray(location, float).ravel()
        if location.shape != (p,) or not np.isfinite(location).all():
            raise ValueError(f"location must be {p} finite numbers, one for each variable.")
    formulas = {"formula": ". ~ 1", "scale": "1", "skew": "1", "gate": "1"}
    spec = specify(formulas, frame, "skew_normal", None, 1, None, "drop")
    search = _Search(Multivariate(spec, *spec.training()), location)
    with one_blas_thread(), np.errstate(all="ignore"):
        nulls = [
            search.null(j, _givens if parametrization == "givens" else _cholesky) for j in range(p)
        ]
        best = search.unrestricted(nulls)
        errors = search.errors(best)
    if best.skew @ best.scatter @ best.skew > 200**2:
        warn(
            "The unrestricted skewness runs to infinity, so the statistic uses the likelihood's "
            "supremum, and the chi-squared approximation is rough."
        )
    statistics = np.maximum(
        [2 * search.likelihood.n * (null.loss - best.loss) for null in nulls], 0
    )
    pvalue = float(stats.chi2.sf(statistics.min(), p - 1))
    return AlignmentTest(
        float(statistics.min()),
        pvalue,
        p - 1,
        statistics,
        *_eigen(best.scatter),
        *errors,
        best.location,
        best.skew,
    )


@dataclass(frozen=True)
class _Found:
    loss: float
    location: Array
    scatter: Array
    skew: Array


def _eigen(scatter: Array, like: Array | None = None) -> tuple[Array, Array]:
    """Decompose, largest first, with signs to match `like` or the largest entries positive."""
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(scatter))
    if like is None:
        like = np.eye(len(values))[:, np.abs(vectors).argmax(axis=0)]
    return values, vectors * np.where((vectors * like).sum(axis=-2, keepdims=True) < 0, -1, 1)


def _givens(scatter: Array, j: int, slant: float) -> tuple[Shape, Array, list[Any]]:
    """Parametrise by b, the log eigenvalues' steps, which keeps their order, and angles."""
    (values, axes), p = _eigen(scatter), len(scatter)
    planes = list(combinations(range(p), 2))

    def shape(x: Array) -> tuple[Array, Array]:
        vectors, sizes = np.tile(axes, (len(x), 1, 1)), np.exp(x[:, 1 : p + 1].cumsum(axis=1))
        for (a, b), angle in zip(planes, x[:, p + 1 :].T[..., None], strict=True):
            u, v, cos, sin = vectors[..., a], vectors[..., b], np.cos(angle), np.sin(angle)
            vectors[..., a], vectors[..., b] = cos * u - sin * v, sin * u + cos * v
        skew = np.sinh(x[:, :1]) * vectors[..., j] / np.sqrt(sizes[:, j : j + 1])
        return vectors / sizes[:, None] @ vectors.mT, skew

    start = np.concatenate(
        [[np.arcsinh(slant)], np.diff(np.log(values), prepend=0), np.zeros(len(planes))]
    )
    return shape, start, [(None, None)] * 2 + [(None, 0)] * (p - 1) + [(None, None)] * len(planes)


def _modified_cholesky(scatter: Array) -> tuple[Callable[[Array], Array], Array]:
    """Parametrise Σ⁻¹ = A'DA, for variables in their own standard deviations."""
    p, sd = len(scatter), np.sqrt(scatter.diagonal())
    above, root = (
        np.triu_indices(p, 1),
        np.linalg.cholesky(np.linalg.inv(scatter) * np.outer(sd, sd)),
    )

    def precision(x: Array) -> Array:
        unit = np.tile(np.eye(p), (len(x), 1, 1))
        unit[:, *above] = x[:, p:]
        return unit.mT * np.exp(x[:, None, :p]) @ unit / np.outer(sd, sd)

    return precision, np.concatenate(
        [2 * np.log(root.diagonal()), (root / root.diagonal()).T[above]]
    )


def _cholesky(scatter: Array, j: int, slant: float) -> tuple[Shape, Array, list[Any]]:
    (precision, start), axes = _modified_cholesky(scatter), _eigen(scatter)[1]

    def shape(x: Array) -> tuple[Array, Array]:
        omega = precision(x[:, 1:])
        values, vectors = _eigen(-omega, axes)
        return omega, np.sinh(x[:, :1]) * vectors[..., j] * np.sqrt(-values[:, j : j + 1])

    return shape, np.append(np.arcsinh(slant), start), [(None, None)] * (1 + len(start))


class _Search:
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

    def _climb(self, location: Array, shape: Shape, start: Array, bounds: list[Any]) -> _Found:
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
        return _Found(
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

    def null(self, j: int, parametrise: Callable[..., Any]) -> _Found:
        """Fit with η along eigenvector j, from both signs and from each axis that can become it."""
        axes, found = _eigen(self.scatter)[1], []
        for k in [j] if self.known else range(j, len(axes)):
            for slant in (-2.0, 2.0):
                location, scatter = self._tilted(axes[:, k], slant)
                along = _eigen(scatter)[1][:, j] @ axes[:, k]
                if k == j or abs(along) > 0.7:
                    found.append(
                        self._climb(
                            location, *parametrise(scatter, j, np.copysign(1, along) * slant)
                        )
                    )
        return min(found, key=lambda fit: fit.loss)

    def unrestricted(self, nulls: list[_Found]) -> _Found:
        """Fit freely, from the null fits and from a skew in each variable."""
        p, sd = len(self.scatter), np.sqrt(self.scatter.diagonal())
        starts = [(null.location, null.scatter, null.skew) for null in nulls]
        if self.known:
            return min([*nulls, self._free_skew()], key=lambda fit: fit.loss)
        starts += [(*self._tilted(e, s), s * e / sd) for e in np.eye(p) for s in (-2.0, 2.0)]

        def free(location: Array, scatter: Array, skew: Array) -> _Found:
            precision, start = _modified_cholesky(scatter)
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
            if (size := np.sqrt(best.skew @ best.scatter @ best.skew)) > slant:
                again = free(best.location, best.scatter, best.skew * slant / size)
                best = min(best, again, key=lambda fit: fit.loss)
        return best

    def _free_skew(self) -> _Found:
        """With ξ known, Σ is the scatter about it, and the likelihood is concave in η.

        Newton's method follows η even when ξ is at the edge of the data and it runs to infinity.
        """
        likelihood, precision = self.likelihood, np.linalg.inv(self.scatter)
        r, kernel = likelihood.y - self.centre, likelihood.family.radial_kernel(False)

        def rows(skew: Array) -> Array:
            return kernel.broadcast(0.0, r @ skew, 0.0, 1.0)

        skew = np.zeros(len(precision))
        for _ in range(300):
            out = rows(skew)
            root = np.sqrt(-out[kernel.curvature[1, 1]]) + 1e-150
            step = np.linalg.lstsq(r * root[:, None], out[2] / root)[0]
            if out[2] @ r @ step < 1e-10:
                break
            while rows(skew + step)[0].sum() < out[0].sum():
                step /= 2
            skew += step
        loss = likelihood.evaluate(
            self._theta(self.centre[None], precision[None], skew[None])[0]
        ).loss
        return _Found(loss, self.centre, self.scatter, skew)

    def errors(self, best: _Found) -> tuple[Array, Array]:
        """Return the thesis's (4.6) if ξ is known, and else the observed information's errors."""
        likelihood, (values, vectors) = self.likelihood, _eigen(best.scatter)
        if self.known:
            gaps = np.outer(values, values) / (values[:, None] - values) ** 2
            np.fill_diagonal(gaps, 0)
            return values * np.sqrt(2 / likelihood.n), np.sqrt(vectors**2 @ gaps / likelihood.n)
        theta = self._theta(
            best.location[None], np.linalg.inv(best.scatter)[None], best.skew[None]
        )[0]
        information = likelihood.n * likelihood.hessian(
            likelihood.evaluate(theta), np.arange(len(theta))
        )
        if not is_definite(information):
            return np.full_like(values, np.nan), np.full_like(vectors, np.nan)
        steps = 1e-5 * np.linalg.inv(np.linalg.cholesky(information))
        moved = _eigen(np.linalg.inv(likelihood.unpack(theta + steps)["precision"]), vectors)
        return np.linalg.norm(moved[0] - values, axis=0) / 1e-5, np.linalg.norm(
            moved[1] - vectors, axis=0
        ) / 1e-5
