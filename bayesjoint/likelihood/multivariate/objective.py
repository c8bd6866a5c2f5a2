"""Several responses, with one design and a sparse precision matrix."""

import copy
import math
from collections.abc import Mapping
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor, symmetric
from bayesjoint.compile.linalg import invert
from bayesjoint.data.scaling import Coordinates, gram
from bayesjoint.data.table import Table
from bayesjoint.families.elliptical import Elliptical
from bayesjoint.families.parameters import LOCATION, NU
from bayesjoint.likelihood.base import Objective, Point
from bayesjoint.likelihood.multivariate.e_step import EStep, chain_rule, distances, moments
from bayesjoint.likelihood.multivariate.layout import MultivariateLayout
from bayesjoint.parallel import over_rows, sum_over_rows
from bayesjoint.predict.multivariate import MultivariatePredictor
from bayesjoint.spec import Spec

_JACOBIAN_CELLS = 200_000  # rows times parameters, in one thread's chunk


def _chunk_rows(index: Array) -> int:
    return max(_JACOBIAN_CELLS // len(index), len(index))


class _Entries(NamedTuple):
    """Some entries of θ: what each is, and where each part lies among them."""

    response: Array  # of each entry of B
    column: Array
    row_of_omega: Array
    column_of_omega: Array
    skewed: Array  # the response of each entry of η
    b: slice
    omega: slice
    eta: slice


class MultivariateObjective(Objective):
    """y = B'x + r, where log p(r) = ½ log|Ω| + radial(Q, u), with Q = r'Ωr and u = η'r.

    Attributes
    ----------
    x, z : ndarray
        The standardised columns and responses, with the rows along the last axis.
    """

    family: Elliptical
    layout: MultivariateLayout
    predictor_type = MultivariatePredictor

    def __init__(self, spec: Spec, table: Table, w: Array, coordinates: Coordinates) -> None:
        super().__init__(spec, table, w, coordinates)
        design, x = self._standardise(LOCATION)
        labels, z = spec.response.labels, self.y.T - spec.designs["location"].offset(table)
        found = [
            self._centre_and_sd(row, name, design.scaling.intercept)
            for row, name in zip(z, labels, strict=True)
        ]
        centre, sd = np.array(found, float).T
        skewed = np.flatnonzero([] if spec.skewed is None else spec.skewed)
        self.layout = MultivariateLayout(design, centre, sd, skewed, NU in spec.estimated)
        # Stored row by row, so that a chunk of rows is contiguous.
        self._by_row = np.ascontiguousarray(x.T), np.ascontiguousarray((z.T - centre) / sd)
        self.x, self.z = (array.T for array in self._by_row)
        self.q, self._share, self._log_sd = len(labels), w / self.n, float(np.log(sd).sum())
        self._free_layout, self.moves_nu = self.layout, self.layout.free_nu

    def holding_nu(self, log_nu: float) -> Self:
        """Return the objective with an estimated ν held at this value, in the same θ."""
        other = copy.copy(self)
        other.layout, other.moves_nu = self.layout.holding("nu", log_nu), False
        return other

    def as_fitted(self, constants: Mapping[str, float], theta: Array, penalised: bool) -> Self:
        """Hold ν under a penalty, and free it otherwise."""
        other = copy.copy(self)
        other.layout, other.moves_nu = self._free_layout, self._free_layout.free_nu
        held = penalised and other.moves_nu
        return other.holding_nu(self.layout.log_nu(theta)) if held else other

    def evaluate(self, theta: Array) -> Point:
        """Return the loss, its gradient by the chain rule through Q and u, and the E-step."""
        layout = self.layout
        coefficients, precision, skew = layout.split(theta)
        covariance, log_det = invert(precision)
        if not math.isfinite(log_det):
            return Point(theta, np.inf, np.full(len(theta), np.nan), np.ones(len(theta)), None)
        loop = self.family.radial_loop(self.moves_nu)
        log_nu = layout.log_nu(theta) if layout.free_nu else math.log(self.spec.nu or 1)

        def chunk(rows: slice) -> tuple[Array, ...]:
            x, z = self._by_row[0][rows], self._by_row[1][rows]
            residuals, arguments = distances(x, z, coefficients, precision, skew, log_nu)
            out = loop(arguments)
            return residuals, out, *moments(x, residuals, self._share[rows], out)

        residuals, outputs, *pieces = zip(*over_rows(chunk, len(self.w)), strict=True)
        products, skew_scores, totals = (reduce(np.add, piece) for piece in pieces)
        logp, nu_score, nu_square, nu_curvature = totals
        gradient, sd = chain_rule(products, skew_scores, precision, covariance, skew, layout.skewed)
        if layout.free_nu:
            in_nu = (-nu_score, math.sqrt(nu_square) + 1e-12) if self.moves_nu else (0.0, 1.0)
            gradient, sd = np.append(gradient, in_nu[0]), np.append(sd, in_nu[1])
        step = EStep(covariance, skew, products, skew_scores, nu_curvature, residuals, outputs)
        return Point(theta, self._log_sd - log_det / 2 - logp, gradient, sd, step)

    def weighted_gram(self, point: Point) -> Array:
        """Return the mean of E[W|y] x x'."""
        if NU not in self.family.parts:  # W is 1
            return self._gram
        share = self._share * point.saved.mixing
        return sum_over_rows(lambda at: gram(self.x[:, at], share[at]), len(share))

    @cached_property
    def _gram(self) -> Array:
        return gram(self.x, self._share)

    def _entries(self, index: Array) -> _Entries:
        layout = self.layout
        b, omega, eta = (
            index[layout.part(name)[index]] - layout.at(name).start
            for name in ("location", "precision", "skew")
        )
        ends = np.cumsum([len(b), len(omega), len(eta)])
        return _Entries(
            b // len(self.x),
            b % len(self.x),
            layout.triangle[0][omega],
            layout.triangle[1][omega],
            layout.skewed[eta],
            b=slice(ends[0]),
            omega=slice(ends[0], ends[1]),
            eta=slice(ends[1], ends[2]),
        )

    def _jacobian(self, point: Point, index: Array, rows: slice) -> Array:
        """Return the derivatives of (Q, u, log ν) in some entries of θ and some rows."""
        (_, precision, skew), at = self.layout.split(point.theta), self._entries(index)
        j, k = at.row_of_omega, at.column_of_omega
        r, x = point.saved.residuals[:, rows], self.x[at.column, rows]
        jacobian = np.zeros((2 + self.moves_nu, len(index), r.shape[1]))
        of_distance, of_slant, of_nu = jacobian[0], jacobian[1], jacobian[2:]
        of_distance[at.b] = -2 * (precision @ r)[at.response] * x
        of_distance[at.omega] = (2 - (j == k))[:, None] * r[j] * r[k]
        of_slant[at.b] = -skew[at.response, None] * x
        of_slant[at.eta] = r[at.skewed]
        of_nu[:, at.eta.stop :] = 1.0
        return jacobian

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives.

        By the chain rule they are -J'HJ, where H is the radial function's Hessian in (Q, u, log ν)
        and J is their Jacobian, plus terms from the curvature of Q, u and log|Ω| themselves.
        """
        pairs = self.family.radial_loop(self.moves_nu).curvature

        def sandwich(rows: slice) -> Array:
            jacobian = self._jacobian(point, index, rows)
            weights = point.saved.out[:, rows][pairs] * self._share[rows]
            return (np.einsum("abi,bji->aji", weights, jacobian) @ jacobian.mT).sum(0)

        through_rows = sum_over_rows(sandwich, len(self.w), _chunk_rows(index))
        half = self._half_curvature(point, index) - through_rows / 2
        return half + half.T

    def _half_curvature(self, point: Point, index: Array) -> Array:
        """Return an A such that A + A' holds the terms from the curvature of Q, u and log|Ω|."""
        step: EStep = point.saved
        at, half = self._entries(index), np.zeros((len(index), len(index)))
        response, column, j, k = (
            at.response[:, None],
            at.column,
            at.row_of_omega,
            at.column_of_omega,
        )
        precision, sigma = self.layout.split(point.theta)[1], step.covariance
        once = 1 / (1 + (j == k))  # a diagonal entry stands in Ω once, and the others twice
        # Q is quadratic in B, with the Kronecker product of Ω and E[W|y] x x' as its matrix.
        kronecker = precision[response, at.response] * self.weighted_gram(point)[column][:, column]
        half[at.b, at.b] = kronecker / 2
        # Q is bilinear in B and Ω, and u in B and η.
        products = step.products[column]
        crossed = (response == j) * products[:, k] + (response == k) * products[:, j]
        half[at.b, at.omega] = -once * crossed
        half[at.b, at.eta] = (response == at.skewed) * step.skew_scores[column, None]
        # The second derivative of -½ log|Ω| is ½ Σ ⊗ Σ.
        in_sigma = sigma[j][:, j] * sigma[k][:, k] + sigma[j][:, k] * sigma[k][:, j]
        half[at.omega, at.omega] = np.outer(once, once / 2) * in_sigma
        return half

    def _scores(self, point: Point, index: Array) -> Array:
        def chunk(rows: slice) -> Array:
            jacobian = self._jacobian(point, index, rows)
            return np.einsum("ai,aji->ji", point.saved.out[1 : 1 + len(jacobian), rows], jacobian)

        return np.hstack(over_rows(chunk, len(self.w), _chunk_rows(index)))

    def graph_data(self) -> dict[str, Array]:
        """Return the standardised responses and design."""
        return {"y": self.z, "x": self.x, "log_sd": np.array(self._log_sd)}

    def graph(self, data: dict[str, Tensor], blocks: list[Tensor]) -> Tensor:
        """Return the family's radial function at each row's Q and u."""
        layout = self.layout
        named = {block.name: theta for block, theta in zip(layout.blocks, blocks, strict=True)}
        r = data["y"] - named["location"].reshape((self.q, len(self.x))) @ data["x"]
        precision = named["precision"][symmetric(self.q)]
        slant = named["skew"] @ r[layout.skewed] if "skew" in named else 0.0
        nu = pt.exp(named["nu"][0]) if layout.free_nu else np.float64(self.spec.nu or 1)
        radial = self.family.radial(((precision @ r) * r).sum(axis=0), slant, self.q, nu)
        root = pt.linalg.cholesky(precision, on_error="nan")
        return radial + pt.log(pt.diag(root)).sum() - data["log_sd"]
