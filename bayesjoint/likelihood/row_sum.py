"""What every log-likelihood Σ_i w_i log f(y_i; η_i) shares, with or without random terms."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jit import jit
from bayesjoint.likelihood.base import Objective, Point
from bayesjoint.likelihood.layout import Block
from bayesjoint.likelihood.predictors import LinearPredictors, Sums
from bayesjoint.likelihood.row_models import RowModel
from bayesjoint.likelihood.row_values import RowData, RowInputs
from bayesjoint.parallel import sum_over_rows

#: How many rows times draws are evaluated at once, so that they stay in the processor's cache.
_CELLS = 8192


class RowSum[M: RowModel[Any]](Objective):
    """An objective in two steps: from θ to linear predictors η, and from those to log-densities.

    Attributes
    ----------
    linear_predictors : LinearPredictors
        The first step.
    model : RowModel
        The second step.
    row_data : RowData
        What that reads beside y and η.
    """

    linear_predictors: LinearPredictors
    model: M
    row_data: RowData

    def _set_score_units(self, blocks: Sequence[Block], owner: Array) -> None:
        """Record what `Point.score_sd` needs. `owner` has the predictor of each entry of θ."""
        self._score_owner = owner
        self._stretch = np.array([block.stretch for block in blocks], float)[owner]
        self._least_sd = np.array([block.parameter.least_score_sd for block in blocks], float)[
            owner
        ]

    def inputs(self, theta: Array, rows: slice | None = None) -> RowInputs:
        """Return the row model's inputs at one θ or at several, in all the rows or in some."""
        predictors = self.linear_predictors
        rows = rows or predictors.all_rows
        count = len(predictors.entries)
        inputs = RowInputs.allocate(
            self.y, self.row_data, rows, count, self.model.constants, theta.shape[:-1]
        )
        predictors.fill(theta, rows, inputs.predictors)
        return inputs

    def log_densities_at(self, theta: Array) -> Array:
        """Return each row's log-density at θ, without any derivatives."""
        return self.model.log_density(self.inputs(theta))

    def responsibilities(self, theta: Array) -> Array:
        """Return the (components, rows) probabilities of membership at θ."""
        return self.model.responsibilities(self.inputs(theta))

    def _point(self, theta: Array, sums: Sums, saved: object) -> Point:
        """Turn the sums over all the rows into a loss per unit of weight."""
        gradient, score_sd = _per_unit_weight(
            sums.gradient,
            sums.squared_scores,
            self.n,
            self._score_owner,
            self._stretch,
            self._least_sd,
        )
        return Point(theta, -float(sums.value) / self.n, gradient, score_sd, saved)

    def log_likelihoods(self, thetas: Array, gradient: bool = False) -> Array:
        """Return each θ's log-likelihood, followed in its row by any `gradient`.

        One pass over the rows serves them all.
        """
        predictors = self.linear_predictors
        draws, size = thetas.shape

        def of_chunk(rows: slice) -> Array:
            w = self.w[rows]
            found = np.empty((draws, 1 + size if gradient else 1))
            step = max(_CELLS // len(w), 1)
            for first in range(0, draws, step):
                some = slice(first, first + step)
                inputs = self.inputs(thetas[some], rows).flattened()
                derivatives = self.model.derivatives(inputs, order=1 if gradient else 0)
                found[some, 0] = derivatives.value.reshape(-1, len(w)) @ w
                if gradient:
                    scores = derivatives.scores.reshape(len(predictors), -1, len(w))
                    scores *= w  # in place, since a copy would no longer fit in the cache
                    found[some, 1:] = predictors.pull_back(scores, rows)[:, :size]
            return found

        return sum_over_rows(of_chunk, len(self.w), predictors.rows_per_chunk)

    @abstractmethod
    def mean_hessian(self, thetas: Array) -> Array:
        """Return the mean of `hessian` over these θ, at about the cost of one."""

    @abstractmethod
    def graph_predictors(self, data: dict[str, Tensor], blocks: list[Tensor]) -> list[Tensor]:
        """Return each linear predictor as a graph in the blocks of θ."""

    def graph(self, data: dict[str, Tensor], blocks: list[Tensor]) -> Tensor:
        """Return the row model's log-density at the predictors."""
        return self.model.graph(data, self.graph_predictors(data, blocks))

    def observe(self, data: dict[str, Tensor], blocks: list[Tensor], indicators: bool) -> None:
        """Let the row model add the likelihood to the current PyMC model."""
        w = None if (self.w == 1).all() else data["w"]
        self.model.observe(data, self.graph_predictors(data, blocks), w, indicators)


@jit
def _per_unit_weight(
    total_gradient: Array,
    squared_scores: Array,
    n: float,
    owner: Array,
    stretch: Array,
    least_sd: Array,
) -> tuple[Array, Array]:
    """Return the loss's gradient, and the root mean square of each entry's scores.

    A standardised column has the mean square stretch², so only its predictor's scores are needed.
    """
    gradient = np.empty(len(owner))
    score_sd = np.empty(len(owner))
    for j in range(len(owner)):
        gradient[j] = -total_gradient[j] / n
        score_sd[j] = max(np.sqrt(squared_scores[owner[j]] / n) * stretch[j], least_sd[j])
    return gradient, score_sd
