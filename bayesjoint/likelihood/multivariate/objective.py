"""The likelihood of several responses, with one design and a sparse precision matrix."""

import copy
import math
from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Self

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor, symmetric
from bayesjoint.compile.linalg import invert
from bayesjoint.data.scaling import Coordinates, gram
from bayesjoint.data.table import Table
from bayesjoint.families.elliptical import Elliptical
from bayesjoint.families.parameters import LOCATION, NU
from bayesjoint.likelihood.base import Objective, Point
from bayesjoint.likelihood.multivariate.curvature import Entries, half_inner_curvature, jacobian
from bayesjoint.likelihood.multivariate.e_step import (
    EStep,
    RowMeans,
    chain_rule,
    loop_arguments,
    row_means,
)
from bayesjoint.likelihood.multivariate.layout import MultivariateLayout
from bayesjoint.parallel import over_rows, sum_over_rows
from bayesjoint.predict.multivariate import MultivariatePredictor
from bayesjoint.spec import Spec

#: Rows times entries of θ, in the Jacobian of one thread's chunk.
_JACOBIAN_CELLS = 200_000


class MultivariateObjective(Objective):
    """The regression y = B'x + r, with normal, t, skew-normal or skew-t errors (Chen, 2011).

    A row's log-density is ½ log|Ω| + radial(Q, u), where Q = r'Ωr, u = η'r, and `radial` is the
    family's. The `Point.saved` of this objective is an `EStep`, or None where Ω is not positive
    definite.

    Attributes
    ----------
    x, z : ndarray
        The standardised columns and responses, with the rows along the last axis.
    q : int
        The number of responses.
    moves_nu : bool
        Whether ν is in θ and is not being held at one value.
    """

    family: Elliptical
    layout: MultivariateLayout
    predictor_type = MultivariatePredictor

    def __init__(self, spec: Spec, table: Table, w: Array, coordinates: Coordinates) -> None:
        super().__init__(spec, table, w, coordinates)
        design, x = self._standardise(LOCATION)
        responses = self.y.T - spec.designs["location"].offset(table)
        centres_and_sds = [
            self._centre_and_sd(response, label, design.scaling.intercept)
            for response, label in zip(responses, spec.response.labels, strict=True)
        ]
        centre, sd = np.array(centres_and_sds, float).T

        skewed = np.empty(0, int) if spec.skewed is None else np.flatnonzero(spec.skewed)
        self.layout = MultivariateLayout(design, centre, sd, skewed, NU in spec.estimated)
        self._layout_with_free_nu = self.layout
        self.moves_nu = self.layout.free_nu
        self.q = len(responses)

        # Stored row by row, so that a chunk of rows is contiguous.
        self._x_by_row = np.ascontiguousarray(x.T)
        self._z_by_row = np.ascontiguousarray((responses.T - centre) / sd)
        self.x = self._x_by_row.T
        self.z = self._z_by_row.T
        self._share = w / self.n
        # The log-Jacobian of standardising, which makes the loss that of y itself.
        self._log_sd = float(np.log(sd).sum())

    def holding_nu(self, log_nu: float) -> Self:
        """Return the objective with an estimated ν held at this value, in the same θ."""
        other = copy.copy(self)
        other.layout = self.layout.holding("nu", log_nu)
        other.moves_nu = False
        return other

    def as_fitted(self, constants: Mapping[str, float], theta: Array, penalised: bool) -> Self:
        """Hold an estimated ν under a penalty, as the fit did, and free it otherwise."""
        other = copy.copy(self)
        other.layout = self._layout_with_free_nu
        other.moves_nu = other.layout.free_nu
        if penalised and other.moves_nu:
            return other.holding_nu(self.layout.log_nu(theta))
        return other

    @property
    def _given_nu(self) -> float:
        """The ν that the user fixed, or a stand-in that a family without ν ignores."""
        return float(self.spec.nu or 1)

    def evaluate(self, theta: Array) -> Point:
        """Return the loss, its gradient by the chain rule through Q and u, and the E-step."""
        layout = self.layout
        coefficients, precision, skew = layout.split(theta)
        covariance, log_det = invert(precision)
        if not math.isfinite(log_det):
            return Point(theta, np.inf, np.full(len(theta), np.nan), np.ones(len(theta)), None)
        loop = self.family.radial_loop(self.moves_nu)
        log_nu = layout.log_nu(theta) if layout.free_nu else math.log(self._given_nu)

        def chunk(rows: slice) -> tuple[Array, Array, RowMeans]:
            x = self._x_by_row[rows]
            z = self._z_by_row[rows]
            residuals, arguments = loop_arguments(x, z, coefficients, precision, skew, log_nu)
            outputs = loop(arguments)
            means = RowMeans(*row_means(x, residuals, self._share[rows], outputs))
            return residuals, outputs, means

        residuals, outputs, chunk_means = zip(*over_rows(chunk, len(self.w)), strict=True)
        means = reduce(RowMeans.plus, chunk_means)
        loss = self._log_sd - log_det / 2 - means.logp
        gradient, score_sd = chain_rule(
            means.products, means.skew_scores, precision, covariance, skew, layout.skewed
        )
        if self.moves_nu:
            gradient = np.append(gradient, -means.nu_score)
            score_sd = np.append(score_sd, math.sqrt(means.nu_score_square) + 1e-12)
        elif layout.free_nu:  # held, and so optimal as it is
            gradient = np.append(gradient, 0.0)
            score_sd = np.append(score_sd, 1.0)
        e_step = EStep(
            covariance,
            skew,
            means.products,
            means.skew_scores,
            means.nu_curvature,
            residuals,
            outputs,
        )
        return Point(theta, loss, gradient, score_sd, e_step)

    def weighted_gram(self, point: Point) -> Array:
        """Return the mean of E[W|y] x x'."""
        if NU not in self.family.parts:  # W is 1
            return self._gram
        e_step: EStep = point.saved
        weights = self._share * e_step.mixing
        return sum_over_rows(lambda rows: gram(self.x[:, rows], weights[rows]), len(weights))

    @cached_property
    def _gram(self) -> Array:
        """The mean of x x'."""
        return gram(self.x, self._share)

    def _jacobian(self, point: Point, entries: Entries, rows: slice) -> Array:
        """Return the derivatives of Q, u and a moving log ν, as (2 or 3, entries, rows)."""
        e_step: EStep = point.saved
        _, precision, skew = self.layout.split(point.theta)
        residuals = e_step.residuals[:, rows]
        return jacobian(entries, self.x[:, rows], residuals, precision, skew, self.moves_nu)

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives, by the chain rule of `curvature.py`."""
        e_step: EStep = point.saved
        entries = Entries.of(self.layout, index)
        outputs = e_step.outputs
        output_of_pair = self.family.radial_loop(self.moves_nu).curvature

        def sandwich(rows: slice) -> Array:
            """Return these rows' share of the mean of J'HJ."""
            j = self._jacobian(point, entries, rows)
            h = outputs[:, rows][output_of_pair] * self._share[rows]
            # a and b run over the radial function's arguments, e over the entries, i over the rows.
            return (np.einsum("abi,bei->aei", h, j) @ j.mT).sum(axis=0)

        through_radial = sum_over_rows(sandwich, len(self.w), _rows_per_chunk(index))
        precision = self.layout.split(point.theta).precision
        half = half_inner_curvature(entries, e_step, precision, self.weighted_gram(point))
        half -= through_radial / 2
        return half + half.T

    def _scores(self, point: Point, index: Array) -> Array:
        """Return each row's score, but for the term from log|Ω|, which all rows share."""
        e_step: EStep = point.saved
        entries = Entries.of(self.layout, index)
        radial_scores = e_step.scores(self.moves_nu)

        def chunk(rows: slice) -> Array:
            j = self._jacobian(point, entries, rows)
            return np.einsum("ai,aei->ei", radial_scores[:, rows], j)

        return np.hstack(over_rows(chunk, len(self.w), _rows_per_chunk(index)))

    def graph_data(self) -> dict[str, Array]:
        """Return the standardised responses and design."""
        return {"y": self.z, "x": self.x, "log_sd": np.array(self._log_sd)}

    def graph(self, data: dict[str, Tensor], blocks: list[Tensor]) -> Tensor:
        """Return each row's log-density, ½ log|Ω| + radial(Q, u), in the units of y."""
        layout = self.layout
        named = {block.name: theta for block, theta in zip(layout.blocks, blocks, strict=True)}
        coefficients = named["location"].reshape((self.q, len(self.x)))
        precision = named["precision"][symmetric(self.q)]
        nu = pt.exp(named["nu"][0]) if layout.free_nu else np.float64(self._given_nu)

        residuals = data["y"] - coefficients @ data["x"]
        distance = ((precision @ residuals) * residuals).sum(axis=0)
        slant = named["skew"] @ residuals[layout.skewed] if "skew" in named else 0.0
        cholesky = pt.linalg.cholesky(precision, on_error="nan")
        half_log_det = pt.log(pt.diag(cholesky)).sum()
        return self.family.radial(distance, slant, self.q, nu) + half_log_det - data["log_sd"]


def _rows_per_chunk(index: Array) -> int:
    """Return how many rows share a Jacobian: enough to outweigh the square matrix they sum to."""
    return max(_JACOBIAN_CELLS // len(index), len(index))
