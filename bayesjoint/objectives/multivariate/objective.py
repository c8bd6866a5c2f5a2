"""Several responses, with one design and a sparse precision matrix."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor, symmetric
from bayesjoint.compile.linalg import invert
from bayesjoint.data.scaling import gram
from bayesjoint.data.table import Table
from bayesjoint.families.elliptical import Elliptical
from bayesjoint.objectives.base import NU_BOUNDS, Block, Likelihood, Params, Point
from bayesjoint.objectives.multivariate.e_step import EStep, chain_rule, distances, moments
from bayesjoint.objectives.predictive import Correlated, Predictive
from bayesjoint.parallel import over_rows, sum_over_rows
from bayesjoint.spec import Spec

_JACOBIAN_CELLS = 200_000  # rows times parameters, in one thread's chunk


class Multivariate(Likelihood):
    """y = B'x + r, where log p(r) = ½ log|Ω| + radial(r'Ωr, η'r).

    θ holds B response by response, Ω's upper triangle, the free entries of η, and log ν, all for
    responses divided by their spread.
    """

    family: Elliptical

    def __init__(self, spec: Spec, table: Table, w: Array, standardize: bool = True) -> None:
        super().__init__(spec, table, w, standardize)
        self.design, x = self._standardise("location")
        labels, z = spec.response.labels, self.y.T - spec.designs["location"].offset(table)
        found = [self._centre_and_spread(row, name) for row, name in zip(z, labels, strict=True)]
        self.centre, self.spread = np.array(found, float).T
        # Stored row by row, so that a chunk of rows is contiguous.
        self._data = (
            np.ascontiguousarray(x.T),
            np.ascontiguousarray((z.T - self.centre) / self.spread),
        )
        self.x, self.z = (array.T for array in self._data)
        self._share, self._log_spread = w / self.n, float(np.log(self.spread).sum())
        q = self.q = len(labels)
        self.triangle = np.triu_indices(q)
        self._packed = np.ravel_multi_index(self.triangle, (q, q))
        self.skewed = np.flatnonzero([] if spec.skewed is None else spec.skewed)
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
        other.lower = np.append(self.lower[:-1], log_nu)
        other.upper = np.append(self.upper[:-1], log_nu)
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
        covariance, log_det = invert(precision)
        if not math.isfinite(log_det):
            return Point(theta, np.inf, np.full(len(theta), np.nan), np.ones(len(theta)), None)
        kernel = self.family.radial_kernel(self.moves_nu)
        log_nu = theta[-1] if self.spec.free_nu else math.log(self.spec.nu or 1)

        def chunk(rows: slice) -> tuple[Array, ...]:
            x, z = self._data[0][rows], self._data[1][rows]
            residuals, arguments = distances(x, z, coefficients, precision, skew, log_nu)
            out = kernel(arguments)
            return residuals, out, *moments(x, residuals, self._share[rows], out)

        residuals, outputs, *pieces = zip(*over_rows(chunk, len(self.w)), strict=True)
        products, tilts, totals = (reduce(np.add, piece) for piece in pieces)
        gradient, spread = chain_rule(products, tilts, precision, covariance, skew, self.skewed)
        if self.spec.free_nu:
            in_nu = (-totals[1], math.sqrt(totals[2]) + 1e-12) if self.moves_nu else (0.0, 1.0)
            gradient, spread = np.append(gradient, in_nu[0]), np.append(spread, in_nu[1])
        step = EStep(covariance, skew, products, tilts, totals[3], residuals, outputs)
        return Point(theta, self._log_spread - log_det / 2 - totals[0], gradient, spread, step)

    def weighted_gram(self, point: Point) -> Array:
        """Return the mean of E[W|y] x x'."""
        if "nu" not in self.family.parameters:  # W is 1
            return self._gram
        share = self._share * point.rows.mixing
        return sum_over_rows(lambda at: gram(self.x[:, at], share[at]), len(share))

    @cached_property
    def _gram(self) -> Array:
        return gram(self.x, self._share)

    def _entries(self, index: Array) -> tuple[Array, ...]:
        """Name entries of θ: B's responses and columns, Ω's rows and columns, and η's responses."""
        b, omega, skew = (
            np.searchsorted(np.flatnonzero(part), index[part[index]])
            for part in map(self.part, ("location", "precision", "skew"))
        )
        rows, columns = self.triangle
        return *np.divmod(b, len(self.x)), rows[omega], columns[omega], self.skewed[skew]

    def _over_jacobians(
        self, point: Point, index: Array, function: Callable[[Array, Array, Array], Array]
    ) -> Array:
        """Sum a function of the rows' shares, kernel outputs, and derivatives of (Q, u, log ν)."""
        (_, precision, skew), step = self.split(point.theta), point.rows
        a, c, j, k, free = self._entries(index)
        ends, residuals, out = np.cumsum([len(a), len(j), len(free)]), step.residuals, step.out

        def chunk(rows: slice) -> Array:
            r, x = residuals[:, rows], self.x[c, rows]
            jacobian = np.zeros((2 + self.moves_nu, len(index), r.shape[1]))
            jacobian[0, : ends[0]] = -2 * (precision @ r)[a] * x
            jacobian[0, ends[0] : ends[1]] = (2 - (j == k))[:, None] * r[j] * r[k]
            jacobian[1, : ends[0]] = -skew[a, None] * x
            jacobian[1, ends[1] : ends[2]] = r[free]
            jacobian[2:, ends[2] :] = 1.0
            return function(self._share[rows], out[:, rows], jacobian)

        return sum_over_rows(chunk, len(self.w), max(_JACOBIAN_CELLS // len(index), len(index)))

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives, by the chain rule through Q and u."""
        curvature = self.family.radial_kernel(self.moves_nu).curvature

        def through_kernel(share: Array, out: Array, jacobian: Array) -> Array:
            pulled = np.einsum("abi,bji->aji", out[curvature] * share, jacobian)
            return (pulled @ jacobian.mT).sum(axis=0)

        # The rest is from log|Ω| and the second derivatives of Q and u themselves.
        step, (a, c, j, k, free) = point.rows, self._entries(index)
        sigma, halves, rest = step.covariance, 1 / (1 + (j == k)), np.zeros((len(index),) * 2)
        in_b, in_omega = slice(len(a)), slice(len(a), len(a) + len(j))
        precision, products = self.split(point.theta)[1], step.products[c]
        rest[in_b, in_b] = precision[a][:, a] * self.weighted_gram(point)[c][:, c] / 2
        rest[in_b, in_omega] = -halves * (
            (a[:, None] == j) * products[:, k] + (a[:, None] == k) * products[:, j]
        )
        rest[in_b, in_omega.stop :][:, : len(free)] = (a[:, None] == free) * step.tilts[c, None]
        rest[in_omega, in_omega] = np.outer(halves, halves / 2) * (
            sigma[j][:, j] * sigma[k][:, k] + sigma[j][:, k] * sigma[k][:, j]
        )
        half = rest - self._over_jacobians(point, index, through_kernel) / 2
        return half + half.T

    def score_covariance(self, point: Point, index: Array) -> Array:
        """Return the covariance of one row's score."""

        def products(share: Array, out: Array, jacobian: Array) -> Array:
            scores = np.einsum("ai,aji->ji", out[1 : 1 + len(jacobian)], jacobian)
            return gram(np.vstack([scores, np.ones(len(share))]), share)

        found = self._over_jacobians(point, index, products)
        return found[:-1, :-1] - np.outer(found[-1, :-1], found[-1, :-1])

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
        nu = pt.exp(blocks[-1][0]) if self.spec.free_nu else np.float64(self.spec.nu or 1)
        return blocks[0].reshape((self.q, len(self.x))), blocks[1][symmetric(self.q)], skew, nu

    def graph_params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the graph of `unpack`."""
        coefficients, *rest = self._graph_split([theta[at] for at in self.slices])
        return self._to_user(self.design.graph_to_user(coefficients), *rest)

    def graph_data(self) -> dict[str, Array]:
        """Return the standardised responses and design."""
        return {"y": self.z, "x": self.x, "log_spread": np.array(self._log_spread)}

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
        return Correlated(
            self.family, {name: values[name] for name in self.family.parameters}, prepared
        )
