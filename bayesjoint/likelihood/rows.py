"""The objective of a row model without random terms, whose rows are independent."""

import copy
from functools import reduce
from typing import Any, Self, cast

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.data.scaling import Coordinates
from bayesjoint.data.table import Table
from bayesjoint.families.parameters import NU
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.layout import Layout
from bayesjoint.likelihood.limited import Censored, Truncated
from bayesjoint.likelihood.mixture import Mixture, MixtureLayout
from bayesjoint.likelihood.predictors import Sums
from bayesjoint.likelihood.regression import Regression
from bayesjoint.likelihood.row_models import Plain, RowModel
from bayesjoint.likelihood.row_sum import RowSum
from bayesjoint.likelihood.row_values import RowDerivatives
from bayesjoint.parallel import over_rows, sum_over_rows
from bayesjoint.spec import Spec


def _row_model(spec: Spec) -> Plain | Mixture:
    """Return the row model that a model's response and components call for."""
    component: Plain
    if spec.is_truncated:
        component = Truncated(spec.distribution, spec.fixed)
    elif spec.limited:
        component = Censored(spec.distribution, spec.fixed)
    else:
        component = Plain(spec.distribution, spec.fixed)
    return Mixture(component, spec.components) if spec.components > 1 else component


class RowObjective[M: RowModel[Any], L: Layout](Regression, RowSum[M]):
    """A sum of independent row terms, under the model's own row model unless one is given."""

    layout: L

    def __init__(
        self, spec: Spec, table: Table, w: Array, coordinates: Coordinates, model: M | None = None
    ) -> None:
        super().__init__(spec, table, w, coordinates)
        self.model = model or cast(M, _row_model(spec))
        blocks = self._build(self.model.parts)
        self._arrange(self.model.layout(blocks))

    def _arrange(self, layout: Layout) -> None:
        super()._arrange(layout)
        self._set_score_units(layout.blocks, layout.owner)

    def refit_on(self, rows: Array) -> Self:
        """Return the same row model as if it had been given these rows alone."""
        table = self.table.take(rows)
        return type(self)(self.spec, table, self.w[rows], self.coordinates, self.model)

    def under[N: RowModel[Any], K: Layout](self, model: N, layout: K) -> "RowObjective[N, K]":
        """Return another row model's objective on the leading parts of the same designs."""
        other = cast("RowObjective[N, K]", copy.copy(self))
        other.model = model
        last_part = model.parts[-1].name
        other.x = self.x[: self._columns[last_part].stop]
        other._arrange(layout)
        return other

    def bounded_for_ties(self) -> Self:
        """Return the objective with ν at least 2s/(1 - s), where a share s of the rows is tied.

        Below half that, the likelihood has no bound as σ → 0 (Fernández and Steel, 1999).
        """
        if not self.ties or NU not in self.model.parts:
            return self
        share = self.ties.share
        other = copy.copy(self)
        other.layout = self.layout.at_least("nu", np.log(2 * share / (1 - share)))
        return other

    def evaluate(self, theta: Array) -> Point:
        """Return the loss and its gradient, and save the derivatives of each chunk of rows."""
        predictors = self.linear_predictors

        def of_chunk(rows: slice) -> tuple[RowDerivatives, Sums]:
            derivatives = self.model.derivatives(self.inputs(theta, rows))
            return derivatives, predictors.sums(derivatives, self.w, rows)

        found = over_rows(of_chunk, len(self.w), predictors.rows_per_chunk)
        chunks, sums = zip(*found, strict=True)
        return self._point(theta, reduce(Sums.plus, sums), chunks)

    @staticmethod
    def _chunks(point: Point) -> tuple[RowDerivatives, ...]:
        """Return what `evaluate` saved."""
        return point.saved

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives in these entries of θ, which must be in order."""
        predictors = self.linear_predictors
        chunks = self._chunks(point)

        def of_chunk(rows: slice) -> Array:
            derivatives = chunks[rows.start // predictors.rows_per_chunk]
            return predictors.hessian(derivatives, self.w, rows, index)

        return sum_over_rows(of_chunk, len(self.w), predictors.rows_per_chunk) / -self.n

    def mean_hessian(self, thetas: Array) -> Array:
        """Return the mean of `hessian` over these θ. It is linear in the rows' curvatures."""
        total = self.evaluate(thetas[0])
        for theta in thetas[1:]:
            more = self.evaluate(theta)
            for ours, theirs in zip(self._chunks(total), self._chunks(more), strict=True):
                ours.packed += theirs.packed
        return self.hessian(total, np.arange(self.size)) / len(thetas)

    def _scores(self, point: Point, index: Array) -> Array:
        in_predictors = np.hstack([chunk.scores for chunk in self._chunks(point)])
        owner = self.layout.owner[index]
        scores = np.empty((len(index), len(self.w)))
        for k, block in enumerate(self.layout.blocks):
            columns = index[owner == k] - self.layout.slices[k].start
            x = self.operator(block.name).select(columns).to_array()
            scores[owner == k] = x * in_predictors[k]
        return scores

    def log_densities(self, point: Point) -> Array:
        """Return each row's term of the log-likelihood."""
        return np.concatenate([chunk.value for chunk in self._chunks(point)])

    def graph_data(self) -> dict[str, Array]:
        """Add the row model's own arrays."""
        return super().graph_data() | self.model.graph_data(self.row_data)

    def averages(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the row model's parameters that are means over the rows."""
        return self.model.averages(self.layout, theta, self.design, self.w / self.n)

    def params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the layout's parameters and the `averages`."""
        return self.layout.unpack(theta) | self.averages(theta)


type JointObjective = RowObjective[Plain, Layout]
type MixtureObjective = RowObjective[Mixture, MixtureLayout]
