"""Several responses, with one design and a sparse precision matrix."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import lapack

from bayesjoint.arrays import Array, Tensor, symmetric
from bayesjoint.data.scaling import gram
from bayesjoint.data.table import Table
from bayesjoint.families.elliptical import Elliptical, reflect
from bayesjoint.likelihoods.base import NU_BOUNDS, Block, Likelihood, Params, Point
from bayesjoint.likelihoods.predictive import Predictive
from bayesjoint.likelihoods.spec import Spec


@dataclass(frozen=True)
class Rows:
    """What the E-step finds, for standardised responses.

    Attributes
    ----------
    residuals : ndarray
        (responses, rows).
    mixing, latent : ndarray
        E[W|y] = -2 ∂logp/∂Q and E[Z√W|y] = ∂logp/∂u + u E[W|y].
    out : ndarray
        The kernel's value, scores and curvatures.
    """

    residuals: Array
    covariance: Array
    mixing: Array
    latent: Array
    out: Array


class Multivariate(Likelihood):
    """y = B'x + r, where log p(r) = ½ log|Ω| + radial(r'Ωr, η'r).

    θ holds B response by response, Ω's upper triangle, the free entries of η, and log ν, all for
    responses divided by their spread.
    """

    family: Elliptical

    def __init__(self, spec: Spec, table: Table, w: Array, standardize: bool = True) -> None:
        super().__init__(spec, table, w, standardize)
        self.design, self.x = self._standardise("location")
        labels, z = spec.response.labels, self.y.T - spec.designs["location"].offset(table)
        found = [self._centre_and_spread(row, name) for row, name in zip(z, labels, strict=True)]
        self.centre, self.spread = np.array(found, float).T
        self.z = np.ascontiguousarray((z - self.centre[:, None]) / self.spread[:, None])
        q = self.q = len(labels)
        self.triangle = np.triu_indices(q)
        self._packed = np.ravel_multi_index(self.triangle, (q, q))
        self.skewed = np.flatnonzero([] if spec.skewed is None else spec.skewed)
        self.nu = spec.nu
        terms, term_of = self.design.terms, self.design.term_of
        each = np.where(term_of < 0, -1, term_of + len(terms) * np.arange(q)[:, None]).ravel()
        per_unit = np.outer(1 / self.spread, self.design.scaling.spread).ravel()
        pairs = np.outer(self.spread, self.spread)[self.triangle]
        off_diagonal = np.where(np.equal(*self.triangle), -1, np.arange(len(pairs)))
        self.blocks = [
            replace(Block.plain("location", per_unit), terms=terms * q, term_of=each),
            replace(Block.plain("precision", pairs), term_of=off_diagonal),
        ]
        self.blocks += [Block.plain("skew", self.spread[self.skewed])] * bool(len(self.skewed))
        self.blocks += [Block.plain("nu")] * spec.free_nu
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        if spec.free_nu:
            self.lower[-1], self.upper[-1] = np.log(NU_BOUNDS)

    def holding_nu(self, log_nu: float) -> Self:
        """Return the likelihood with an estimated ν held at this value, in the same θ."""
        other = copy.copy(self)
        other.lower, other.upper = (
            np.append(self.lower[:-1], log_nu),
            np.append(self.upper[:-1], log_nu),
        )
        return other

    @property
    def moves_nu(self) -> bool:
        """Whether ν is estimated and not held."""
        return self.spec.free_nu and bool(self.lower[-1] < self.upper[-1])

    def split(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return B', Ω and η, keeping any leading axes of θ."""
        lead, skew = theta.shape[:-1], np.zeros((*theta.shape[:-1], self.q))
        if len(self.skewed):
            skew[..., self.skewed] = theta[..., self.slices[2]]
        precision = theta[..., self.slices[1]].take(symmetric(self.q), axis=-1)
        return theta[..., self.slices[0]].reshape(*lead, self.q, -1), precision, skew

    def join(self, coefficients: Array, precision: Array, skew: Array, log_nu: float) -> Array:
        """Return θ from its parts."""
        rest = [log_nu] * self.spec.free_nu
        return np.concatenate(
            [coefficients.ravel(), precision.take(self._packed), skew[self.skewed], rest]
        )

    def evaluate(self, theta: Array) -> Point:
        """Return the loss, its gradient by the chain rule through Q and u, and the E-step."""
        coefficients, precision, skew = self.split(theta)
        root, failed = lapack.dpotrf(precision)
        if failed or not np.isfinite(root.diagonal()).all():
            return Point(theta, np.inf, np.full(len(theta), np.nan), np.ones(len(theta)), None)
        inverse = lapack.dtrtri(root)[0]
        covariance = inverse @ inverse.T
        residuals, share = self.z - coefficients @ self.x, self.w / self.n
        pulled, arguments = precision @ residuals, np.empty((4, len(share)))
        arguments[0], arguments[1] = (pulled * residuals).sum(axis=0), skew @ residuals
        arguments[2], arguments[3] = (
            theta[-1] if self.spec.free_nu else np.log(self.nu or 1),
            self.q,
        )
        out = self.family.radial_kernel(self.moves_nu)(arguments)
        mixing, sd = -2 * out[1], np.sqrt(covariance.diagonal())
        weight, tilt = share * mixing, share * out[2]
        in_precision = (residuals * weight) @ residuals.T - covariance
        in_precision.flat[:: self.q + 1] /= 2
        in_location = (skew[:, None] * tilt - pulled * weight) @ self.x.T
        in_nu, nu_spread = (
            (-share @ out[3], np.sqrt(share @ out[3] ** 2)) if self.moves_nu else (0, 1)
        )
        gradient = self.join(in_location, in_precision, -(residuals @ tilt), in_nu)
        spread = np.sqrt(precision.diagonal() + skew**2).repeat(len(self.x))
        spread = self.join(spread, sd[:, None] * sd, sd, nu_spread + 1e-12)
        loss = np.log(self.spread / root.diagonal()).sum() - share @ out[0]
        rows = Rows(residuals, covariance, mixing, out[2] + arguments[1] * mixing, out)
        return Point(theta, float(loss), gradient, spread, rows)

    def hessian(self, point: Point, index: Array) -> Array:
        """Return central differences of the gradient."""
        rows, least = [], 1 / np.linalg.eigvalsh(point.rows.covariance)[-1]
        for j in index:
            step = np.zeros(self.size)
            step[j] = 1e-5 / point.spread[j]
            if self.owner[j] == 1:
                step[j] = min(step[j], 1e-3 * least)  # stays positive definite
            elif self.blocks[self.owner[j]].name == "nu":
                step[j] = 1e-4
            above, below = self.evaluate(point.theta + step), self.evaluate(point.theta - step)
            rows.append((above.gradient - below.gradient)[index] / (2 * step[j]))
        return (np.array(rows) + np.array(rows).T) / 2

    def score_covariance(self, point: Point, index: Array) -> Array:
        """Return the covariance of one row's score."""
        _, precision, skew = self.split(point.theta)
        rows, (j, k) = point.rows, self.triangle
        r, chosen = rows.residuals, np.isin(np.arange(self.size), index)
        a, b = np.divmod(np.flatnonzero(chosen[self.slices[0]]), len(self.x))
        j, k = j[chosen[self.slices[1]]], k[chosen[self.slices[1]]]
        rest = np.vstack([r[self.skewed] * rows.out[2], rows.out[3 : 3 + self.spec.free_nu]])
        scores = np.vstack(
            [
                (precision @ r * rows.mixing - skew[:, None] * rows.out[2])[a] * self.x[b],
                -r[j] * r[k] * rows.mixing / (1 + (j == k))[:, None],
                rest[chosen[self.slices[1].stop :]],
            ]
        )
        return gram(scores - (scores @ self.w / self.n)[:, None], self.w) / self.n

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each parameter."""
        own = {"location": ("location_term", "response"), "precision": ("response", "response_2")}
        return {
            block.name: (own | {"skew": ("response",)}).get(block.name, ()) for block in self.blocks
        }

    @property
    def coords(self) -> dict[str, list[Any]]:
        """The labels along each dimension."""
        return super().coords | dict.fromkeys(("response", "response_2"), self.spec.response.labels)

    def _to_user(self, location: Tensor, precision: Tensor, skew: Tensor, nu: Tensor) -> Any:
        first = np.arange(self.design.scaling.width) == 0
        found = {
            "location": location.mT * self.spread + np.outer(first, self.centre),
            "precision": precision / np.outer(self.spread, self.spread),
            "skew": skew / self.spread,
            "nu": nu,
        }
        return {name: found[name] for name in self.dims}

    def unpack(self, theta: Array) -> Params:
        """Return B, Ω, η and ν."""
        coefficients, precision, skew = self.split(theta)
        nu = np.exp(theta[:, -1]) if self.spec.free_nu else None
        return self._to_user(self.design.to_user(coefficients), precision, skew, nu)

    def _graph_split(self, blocks: list[Tensor]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        skew = (
            pt.zeros(self.q)[self.skewed].set(blocks[2]) if len(self.skewed) else pt.zeros(self.q)
        )
        nu = pt.exp(blocks[-1][0]) if self.spec.free_nu else np.float64(self.nu or 1)
        return blocks[0].reshape((self.q, len(self.x))), blocks[1][symmetric(self.q)], skew, nu

    def graph_params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the graph of `unpack`."""
        coefficients, *rest = self._graph_split([theta[at] for at in self.slices])
        return self._to_user(self.design.graph_to_user(coefficients), *rest)

    def graph_data(self) -> dict[str, Array]:
        """Return the standardised responses and design."""
        return {"y": self.z, "x": self.x, "log_spread": np.log(self.spread).sum()}

    def graph(self, data: dict[str, Tensor], blocks: list[Tensor]) -> Tensor:
        """Return the family's radial function at each row's Q and u."""
        coefficients, precision, skew, nu = self._graph_split(blocks)
        r = data["y"] - coefficients @ data["x"]
        root = pt.linalg.cholesky(precision, on_error="nan")
        radial = self.family.radial(((precision @ r) * r).sum(axis=0), skew @ r, self.q, nu)
        return radial + pt.log(pt.diag(root)).sum() - data["log_spread"]

    def prepare(self, params: Params) -> Params:
        """Add each response's marginal log σ² and skewness, by Chen (2011), equation 3.10."""
        params = {"skew": 0 * params["precision"][..., 0]} | super().prepare(params)
        covariance, skew = np.linalg.inv(params["precision"]), params["skew"]
        variance = covariance.diagonal(axis1=1, axis2=2)
        pulled = np.einsum("sjk,sk->sj", covariance, skew)
        rest = 1 + (skew * pulled).sum(axis=1, keepdims=True) - pulled**2 / variance
        return params | {
            "root": np.linalg.cholesky(params["precision"]),
            "marginal_scale": np.log(variance),
            "marginal_skew": pulled / np.sqrt(variance * np.maximum(rest, 1.0)),
        }

    def predictive(self, prepared: Params, table: Table) -> Predictive:
        """Return the joint distribution, whose quantiles and moments are the marginal ones."""
        location = self._linear("location", prepared["location"].mT, table).mT
        values = {
            "location": location[:, None],
            "scale": prepared["marginal_scale"][:, None, None],
            "skew": prepared["marginal_skew"][:, None, None],
            "nu": prepared.get("nu", np.ones(1))[:, None, None, None],
        }
        return _Joint(
            self.family, {name: values[name] for name in self.family.parameters}, prepared
        )


class _Joint(Predictive):
    """Marginal distributions, with the joint density and joint draws."""

    family: Elliptical

    def __init__(self, family: Elliptical, values: Params, params: Params) -> None:
        super().__init__(family, values)
        self.root, self.skew = params["root"], params["skew"][..., None]
        self.nu = params.get("nu", np.ones(1))[:, None]

    def logpdf(self, y: Array) -> Array:
        r = y - self.values["location"][:, 0]
        arguments = ((r @ self.root) ** 2).sum(axis=-1), (r @ self.skew)[..., 0], np.log(self.nu)
        radial = self.family.radial_kernel(False).broadcast(*arguments, y.shape[-1])[0]
        return radial + np.log(self.root.diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)

    def random(self, rng: np.random.Generator) -> Array:
        location = self.values["location"][:, 0]
        errors = rng.standard_normal(location.shape) @ np.linalg.inv(self.root)
        errors *= reflect(rng, np.ones((*location.shape[:2], 1)), errors @ self.skew)
        if "nu" in self.family.parameters:
            errors /= np.sqrt(rng.chisquare(self.nu, location.shape[:2]) / self.nu)[..., None]
        return location + errors
