"""A row model's objective, with random terms added to its predictors."""

import copy
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array, Tensor, namespace
from bayesjoint.data import limits
from bayesjoint.data.scaling import Coordinates
from bayesjoint.data.table import Table
from bayesjoint.design.groups import Group
from bayesjoint.likelihood.base import Objective, Point
from bayesjoint.likelihood.mixed.elimination import Columns, Curvature
from bayesjoint.likelihood.mixed.layout import MixedLayout
from bayesjoint.likelihood.mixture import softmax
from bayesjoint.likelihood.rows import CELLS, RowObjective
from bayesjoint.predict.mixed import MixedPredictor
from bayesjoint.spec import Spec

_LEAST_INFORMATION = 1e-6  # of an eigenvalue, as a share of the largest


class _Coded(NamedTuple):
    """A group's level in each row, its standardised columns, and the matrix that made them."""

    codes: Array
    z: Array
    coding: Array


def _coded(group: Group, table: Table, w: Array) -> _Coded:
    """Standardise a group's columns. Centring them would change a model without correlations."""
    z, share = group.inner.matrix(table), w / w.sum()
    coding = np.eye(len(z))
    if group.bar.correlated and group.inner.intercept:
        coding[1:, 0] = -z[1:] @ share
    sd = np.sqrt((coding @ z) ** 2 @ share)
    if (flat := sd <= 1e-13 * np.abs(z).max(axis=1)).any():
        raise ValueError(f"In {group.name}, {group.inner.labels[flat.argmax()]!r} is constant.")
    coding /= sd[:, None]
    return _Coded(group.codes(table), coding @ z, coding)


class MixedObjective(Objective):
    """The log-likelihood given the random coefficients, whose prior is the engines' to add.

    Attributes
    ----------
    rows : RowObjective
        The same model without its random terms.
    columns : list of Columns
        What each predictor multiplies θ by.
    """

    layout: MixedLayout
    predictor_type = MixedPredictor

    def __init__(self, spec: Spec, table: Table, w: Array, coordinates: Coordinates) -> None:
        super().__init__(spec, table, w, coordinates)
        rows = RowObjective[Any, Any](spec, table, w, coordinates)
        self.rows, self.dropped, self.ties = rows, rows.dropped, rows.ties
        self._coded = {p: [_coded(g, table, w) for g in d.groups] for p, d in spec.designs.items()}
        self._lay_out()
        core = self.layout.coefficients - self.layout.eliminated.size
        limits.check_memory("the curvature of its random terms", 4 * core * self.layout.size)
        by_part, self.columns = dict[str, Array](), list[Columns]()
        for k, block in enumerate(rows.layout.blocks):
            own = [term for term in self.layout.terms if term.block == k]
            curves = [term for term in own if term.is_curve]
            if block.name not in by_part:
                bases = [block.stretch * curve.term.columns(table) for curve in curves]
                by_part[block.name] = np.vstack([rows.design(block.name), *bases])
            index = [np.flatnonzero(rows.layout.owner == k), *(c.at[:, 0] for c in curves)]
            groups = [*zip(own[len(curves) :], self._coded.get(block.name, ()), strict=True)]
            none = np.zeros((0, len(w)), int)
            entries = np.vstack([none, *(term.at[coded.codes].T for term, coded in groups)])
            values = block.stretch * np.vstack([none, *(coded.z for _, coded in groups)])
            dense = by_part[block.name], np.concatenate(index)
            self.columns.append(Columns.of(*dense, entries, values, self.layout))

    def _lay_out(self) -> None:
        codings = {part: [group.coding for group in own] for part, own in self._coded.items()}
        self.layout = MixedLayout(self.rows.layout, self.spec.designs, codings)

    def refit_on(self, rows: Array) -> Self:
        """Return the same model as if it had been given these rows alone, and only their levels."""
        table = self.table.take(rows)
        return type(self)(self.spec.regrouped(table), table, self.w[rows], self.coordinates)

    def bounded_for_ties(self) -> Self:
        """Return the objective with the bounds of `RowObjective.bounded_for_ties`."""
        other = copy.copy(self)
        other.rows = self.rows.bounded_for_ties()
        other._lay_out()
        return other

    def arguments(self, thetas: Array) -> Array:
        """Return y, the predictors, the constants and any ends, as (these, draws, rows)."""
        rows, constants, count = self.rows, self.rows.model.constants, len(self.columns)
        end = 1 + count + len(constants)
        out = np.empty((end + len(rows.ends), len(thetas), len(self.w)))
        out[0], out[1 + count : end] = self.y, np.reshape(constants, (-1, 1, 1))
        out[end:] = rows.ends[:, None]
        for k, (block, columns) in enumerate(zip(rows.layout.blocks, self.columns, strict=True)):
            out[1 + k] = rows.offsets[block.name] + columns.times(thetas)
        return out

    def predictors(self, theta: Array) -> Array:
        """Return the (blocks, rows) linear predictors."""
        return self.arguments(theta[None])[1 : 1 + len(self.columns), 0]

    def pulled_back(self, by_row: Array) -> Array:
        """Carry (blocks, draws, rows) derivatives in the predictors to (draws, size) ones in θ."""
        found = np.zeros((by_row.shape[1], self.size))
        for columns, own in zip(self.columns, by_row, strict=True):
            columns.add_products(own, found)
        return found

    def evaluate(self, theta: Array) -> Point:
        """Return the loss and its gradient. `saved` is the arguments and their derivatives."""
        arguments, blocks = self.arguments(theta[None])[:, 0], self.rows.layout.blocks
        out = self.rows.model.derivatives(arguments)
        scores, units = out[1 : 1 + len(blocks)], np.ones(self.size)
        gradient = -self.pulled_back((scores * self.w)[:, None])[0] / self.n
        sds = np.sqrt(scores**2 @ self.w / self.n) * [block.stretch for block in blocks]
        sds = np.maximum(sds, [block.parameter.least_score_sd for block in blocks])
        units[: self.rows.size] = sds[self.rows.layout.owner]
        for term in self.layout.terms:
            units[term.at] = units[term.roots] = sds[term.block]
        return Point(theta, float(-out[0] @ self.w / self.n), gradient, units, (arguments, out))

    def observed(self, point: Point) -> Array:
        """Return minus each row's second derivatives in the predictors, times its weight."""
        return -point.saved[1][self.rows.model.curvature] * self.w

    def expected(self, point: Point) -> Array:
        """Return a stand-in for `observed` that is positive definite: the expected information.

        That is one matrix for all the rows of a location-scale family, once the location is
        measured in the row's σ. It is estimated by the mean, and shared out by the row model.
        """
        arguments, model = point.saved[0], self.rows.model
        units = np.ones_like(shares := model.information(arguments))
        locations = [block.name == "location" for block in self.rows.layout.blocks]
        units[locations] = np.sqrt(model.location_precision(arguments))
        roots = np.sqrt(shares * self.w)
        mean = (self.observed(point) / units / units[:, None]).sum(axis=-1)
        values, vectors = np.linalg.eigh(mean / np.maximum(roots @ roots.T, 1e-12 * self.n))
        mean = (vectors * np.maximum(np.abs(values), _LEAST_INFORMATION * values[-1])) @ vectors.T
        return mean[..., None] * (units * roots) * (units * roots)[:, None]

    def information(self, theta: Array) -> Array:
        """Return the diagonal of the expected information."""
        weights, found = self.expected(self.evaluate(theta)), np.zeros(self.size)
        for k, own in enumerate(self.columns):
            found[own.index] = own.x**2 @ weights[k, k]
            found[own.effects] += weights[k, k] @ own.z.power(2)
        return found

    def curvature(self, weights: Array, allowed: Array) -> Curvature:
        """Sum the rows' curvatures, for the group effects and the other `allowed` entries."""
        return Curvature(self.columns, self.layout, weights, allowed)

    def _whole(self, weights: Array) -> Array:
        return self.curvature(weights, np.ones(self.size, bool)).whole() / self.n

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives in these entries of θ, as a dense matrix."""
        return np.pad(self._whole(self.observed(point)), (0, self.layout.roots))[
            np.ix_(index, index)
        ]

    def mean_hessian(self, thetas: Array) -> Array:
        """Return the mean of `hessian` over these θ, which need no roots, in the coefficients."""
        return self._whole(
            reduce(np.add, (self.observed(self.evaluate(x)) for x in thetas)) / len(thetas)
        )

    def log_likelihoods(self, thetas: Array, gradient: bool = False) -> Array:
        """Return each θ's log-likelihood, followed in its row by any `gradient`."""
        found, step = [], max(CELLS // len(self.w), 1)
        for first in range(0, len(thetas), step):
            arguments = self.arguments(thetas[first : first + step])
            out = self.rows.model.values(arguments.reshape(len(arguments), -1), gradient)
            out = out.reshape(len(out), -1, len(self.w)) * self.w
            slopes = [self.pulled_back(out[1:])[:, : thetas.shape[1]]] if gradient else []
            found.append(np.column_stack([out[0].sum(axis=1), *slopes]))
        return np.vstack(found)

    def _scores(self, point: Point, index: Array) -> Array:
        raise ValueError("The rows of a model with smooths or random effects are dependent.")

    def clearance(self, theta: Array) -> Array:
        """Return how far each predictor stays above its floor, over all rows."""
        pairs = zip(self.rows.layout.blocks, self.columns, strict=True)
        return np.array([own.times(theta[None]).min() - block.floor for block, own in pairs])

    def graph_data(self) -> dict[str, Array]:
        """Return the row model's arrays, and each predictor's random columns."""
        data = self.rows.graph_data()
        for k, (block, own) in enumerate(zip(self.rows.layout.blocks, self.columns, strict=True)):
            if len(own.x) > block.size:
                data[f"curves_{k}"] = own.x[block.size :]
            for j, (entries, values) in enumerate(zip(own.entries, own.values, strict=True)):
                data |= {f"entries_{k}_{j}": entries - self.rows.size, f"values_{k}_{j}": values}
        return data

    def _graph_predictors(self, data: dict[str, Tensor], blocks: list[Tensor]) -> list[Tensor]:
        found, random = self.rows.graph_predictors(data, blocks[:-1]), blocks[-1]
        for k, (block, own) in enumerate(zip(self.rows.layout.blocks, self.columns, strict=True)):
            if len(at := own.index[block.size :] - self.rows.size):
                found[k] = found[k] + random[at[0] : at[-1] + 1] @ data[f"curves_{k}"]
            for j in range(len(own.entries)):
                found[k] = found[k] + random[data[f"entries_{k}_{j}"]] * data[f"values_{k}_{j}"]
        return found

    def graph(self, data: dict[str, Tensor], blocks: list[Tensor]) -> Tensor:
        """Return the row model's log-density at the predictors."""
        return self.rows.model.graph(data, self._graph_predictors(data, blocks))

    def observe(self, data: dict[str, Tensor], blocks: list[Tensor], indicators: bool) -> None:
        """Leave it to the row model."""
        w = None if (self.w == 1).all() else data["w"]
        self.rows.model.observe(data, self._graph_predictors(data, blocks), w, indicators)

    def params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the layout's parameters, and a mixture's weights as their mean over the rows."""
        found, share = self.layout.unpack(theta), self.w / self.n
        if "gate" not in found or not self.spec.designs["gate"].random_labels:
            return found | self.rows.averages(theta[..., : self.rows.size])
        gates = self.columns[1 - self.spec.components :]

        def weights(one: Tensor) -> Tensor:
            logits = [gate.predictor(one) for gate in gates]
            return softmax(namespace(one).stack([0 * logits[0], *logits]), 0) @ share

        return found | {
            "weights": weights(theta) if theta.ndim == 1 else np.array([*map(weights, theta)])
        }
