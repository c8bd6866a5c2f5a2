"""A row model's objective, with random terms added to its predictors."""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array, Tensor, namespace
from bayesjoint.data import limits
from bayesjoint.data.scaling import Coordinates
from bayesjoint.data.table import Table
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.mixed.curvature import Curvature
from bayesjoint.likelihood.mixed.design import MixedDesign
from bayesjoint.likelihood.mixed.layout import MixedLayout
from bayesjoint.likelihood.mixture import softmax
from bayesjoint.likelihood.predictors import OperatorPredictors
from bayesjoint.likelihood.random_terms import group_coding
from bayesjoint.likelihood.row_models import RowModel
from bayesjoint.likelihood.row_sum import RowSum
from bayesjoint.likelihood.row_values import RowDerivatives, RowInputs
from bayesjoint.likelihood.rows import RowObjective
from bayesjoint.predict.mixed import MixedPredictor
from bayesjoint.spec import Spec

#: The least eigenvalue of a row's expected information, as a share of the largest.
_LEAST_INFORMATION = 1e-6
#: How many arrays of the core's size times θ's a fit may hold at once.
_CURVATURE_COPIES = 4


class RowState(NamedTuple):
    """What went into all the rows' log-densities at a point, and what came out."""

    inputs: RowInputs
    derivatives: RowDerivatives


def row_state(point: Point) -> RowState:
    """Return the rows at a point of a `MixedObjective`."""
    return point.saved


class MixedObjective(RowSum[RowModel[Any]]):
    """The log-likelihood given the random coefficients, whose prior is the engines' to add.

    Attributes
    ----------
    rows : RowObjective
        The same model without its random terms, whose θ begins this one's.
    designs : list of MixedDesign
        The columns of each linear predictor.
    """

    layout: MixedLayout
    predictor_type = MixedPredictor

    def __init__(self, spec: Spec, table: Table, w: Array, coordinates: Coordinates) -> None:
        super().__init__(spec, table, w, coordinates)
        self.rows = RowObjective[Any, Any](spec, table, w, coordinates)
        self.model = self.rows.model
        self.row_data = self.rows.row_data
        self.dropped = self.rows.dropped
        self.ties = self.rows.ties

        self._codings = {
            part: [group_coding(group, table, w) for group in design.groups]
            for part, design in spec.designs.items()
        }
        self.layout = MixedLayout(self.rows.layout, spec.designs, self._codings)
        core = self.layout.coefficients - self.layout.eliminated.size
        cells = _CURVATURE_COPIES * core * self.layout.size
        limits.check_memory("the curvature of its random terms", cells)

        self.designs = self._build_designs()
        every_coefficient = slice(0, self.layout.coefficients)
        self.linear_predictors = OperatorPredictors(
            self.designs,
            [every_coefficient for _ in self.designs],
            self.rows.linear_predictors.offsets,
            self.size,
            len(w),
        )
        self._set_score_units(self.rows.layout.blocks, self._predictor_of_entries())

    def _build_designs(self) -> list[MixedDesign]:
        designs = []
        latest: dict[str, MixedDesign] = {}  # of each part
        for k, block in enumerate(self.rows.layout.blocks):
            fixed = self.rows.design(block.name)
            twin = latest.get(block.name)
            latest[block.name] = MixedDesign.of_block(self.layout, k, fixed, self.table, twin)
            designs.append(latest[block.name])
        return designs

    def _predictor_of_entries(self) -> Array:
        """Return the linear predictor that each entry of θ bears on."""
        owner = np.empty(self.size, int)
        owner[: self.rows.size] = self.rows.layout.owner
        for term in self.layout.terms:
            owner[term.entries] = term.block
            owner[term.variance_entries] = term.block
        return owner

    def refit_on(self, rows: Array) -> Self:
        """Return the same model as if it had been given these rows alone, and only their levels."""
        table = self.table.take(rows)
        return type(self)(self.spec.regrouped(table), table, self.w[rows], self.coordinates)

    def bounded_for_ties(self) -> Self:
        """Return the objective with the bounds of `RowObjective.bounded_for_ties`."""
        other = copy.copy(self)
        other.rows = self.rows.bounded_for_ties()
        other.layout = MixedLayout(other.rows.layout, self.spec.designs, self._codings)
        return other

    def predictors(self, theta: Array) -> Array:
        """Return the (blocks, rows) linear predictors."""
        return self.linear_predictors.at(theta)

    def pull_back(self, by_row: Array) -> Array:
        """Carry (blocks, rows) derivatives in the predictors to a gradient in θ."""
        return self.linear_predictors.pull_back(by_row, self.linear_predictors.all_rows)

    def evaluate(self, theta: Array) -> Point:
        """Return the loss and its gradient, and save the `row_state`."""
        inputs = self.inputs(theta)
        derivatives = self.model.derivatives(inputs)
        sums = self.linear_predictors.sums(derivatives, self.w, self.linear_predictors.all_rows)
        return self._point(theta, sums, RowState(inputs, derivatives))

    def observed(self, point: Point) -> Array:
        """Return minus each row's second derivatives in the predictors, times its weight."""
        return -row_state(point).derivatives.curvatures * self.w

    def expected(self, point: Point) -> Array:
        """Return a stand-in for `observed` that is positive definite: the expected information.

        In a location-scale family that is one matrix M for all the rows, once the location is
        measured in the row's σ. Row i is taken to have u_ik u_im M_km between predictors k and m,
        where u allows for that σ, its weight and `RowModel.information`. M is estimated by matching
        the sum of `observed`.
        """
        inputs = row_state(point).inputs
        sizes = np.sqrt(self.model.information(inputs) * self.w)
        is_location = [block.name == "location" for block in self.rows.layout.blocks]
        units = np.ones_like(sizes)
        units[is_location] = np.sqrt(self.model.location_precision(inputs))

        totals = (self.observed(point) / units / units[:, None]).sum(axis=-1)
        common = totals / np.maximum(sizes @ sizes.T, 1e-12 * self.n)
        values, vectors = np.linalg.eigh(common)
        values = np.maximum(np.abs(values), _LEAST_INFORMATION * values[-1])
        common = (vectors * values) @ vectors.T

        u = units * sizes
        return common[..., None] * u * u[:, None]

    def information(self, theta: Array) -> Array:
        """Return the diagonal of the expected information in θ."""
        weights = self.expected(self.evaluate(theta))
        diagonal = np.zeros(self.size)
        for k, design in enumerate(self.designs):
            diagonal[design.dense_entries] = design.dense.x**2 @ weights[k, k]
            if design.effects is not None:
                diagonal[self.layout.effects] += design.effects.matrix.power(2) @ weights[k, k]
        return diagonal

    def curvature(self, weights: Array, allowed: Array) -> Curvature:
        """Sum the rows' curvatures, for the group effects and the other `allowed` entries."""
        return Curvature(self.designs, self.layout, weights, allowed)

    def _dense_hessian(self, weights: Array) -> Array:
        """Return the loss's Hessian in all the coefficients, given the rows' curvatures."""
        return self.curvature(weights, np.ones(self.size, bool)).to_array() / self.n

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives in these entries of θ. Those in φ are zero."""
        in_coefficients = self._dense_hessian(self.observed(point))
        return np.pad(in_coefficients, (0, self.layout.variance_count))[np.ix_(index, index)]

    def mean_hessian(self, thetas: Array) -> Array:
        """Return the mean of `hessian` in the coefficients, over these θ, which need no φ."""
        total = self.observed(self.evaluate(thetas[0]))
        for theta in thetas[1:]:
            total += self.observed(self.evaluate(theta))
        return self._dense_hessian(total / len(thetas))

    def _scores(self, point: Point, index: Array) -> Array:
        raise ValueError("The rows of a model with smooths or random effects are dependent.")

    def clearance(self, theta: Array) -> Array:
        """Return how far each predictor stays above its floor, over all rows."""
        pairs = zip(self.rows.layout.blocks, self.designs, strict=True)
        return np.array([design.matvec(theta).min() - block.floor for block, design in pairs])

    def graph_data(self) -> dict[str, Array]:
        """Return the arrays of the model without random terms, and each predictor's random ones."""
        data = self.rows.graph_data()
        for k, design in enumerate(self.designs):
            random = design.random_part(self.layout)
            if random is not None:
                data |= random.graph_data(f"random{k}")
        return data

    def graph_predictors(self, data: dict[str, Tensor], blocks: list[Tensor]) -> list[Tensor]:
        """Add the random terms to the fixed predictors. The last block has their coefficients."""
        *fixed_blocks, random_block = blocks
        predictors = self.rows.graph_predictors(data, fixed_blocks)
        for k, design in enumerate(self.designs):
            random = design.random_part(self.layout)
            if random is not None:
                predictors[k] = predictors[k] + random.graph(data, f"random{k}", random_block)
        return predictors

    def params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the layout's parameters, and a mixture's weights as their mean over the rows."""
        params = self.layout.unpack(theta)
        if "gate" not in params or not self.spec.designs["gate"].random_labels:
            return params | self.rows.averages(theta[..., : self.rows.size])
        if theta.ndim == 1:
            return params | {"weights": self._mixing_weights(theta)}
        return params | {"weights": np.array([self._mixing_weights(draw) for draw in theta])}

    def _mixing_weights(self, theta: Tensor) -> Tensor:
        """Return the mean of π over the rows, for one θ that is an array or a graph."""
        xp = namespace(theta)
        pairs = zip(self.rows.layout.blocks, self.designs, strict=True)
        gates = [design for block, design in pairs if block.name == "gate"]
        logits = [gate.graph(gate.graph_data("gate"), "gate", theta) for gate in gates]
        return softmax(xp.stack([xp.zeros_like(logits[0]), *logits]), 0) @ (self.w / self.n)
