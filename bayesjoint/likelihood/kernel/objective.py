"""The kernel likelihood: a linear model with an unknown error density."""

import copy
import math
import threading
from collections.abc import Mapping
from functools import cache
from typing import Any, Self

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph

from bayesjoint.arrays import Array, Params, Tensor
from bayesjoint.compile.graphs import doubles
from bayesjoint.data import scaling
from bayesjoint.data.scaling import Coordinates
from bayesjoint.data.table import Table
from bayesjoint.families import Kernel
from bayesjoint.families.kernel import log_density
from bayesjoint.families.parameters import LOCATION
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.layout import Layout
from bayesjoint.likelihood.regression import Regression
from bayesjoint.predict.kernel import KernelPredictor
from bayesjoint.spec import Spec


@cache
@doubles()
def _compiled(kind: str, thread: int) -> Any:
    """Compile the rows' "value" and gradient in r, or the gradient's derivative along many v.

    The derivative is in the "residuals" or in the "weights". Each thread has its own function,
    which keeps buffers between calls. Most of the work is inside the kernel sums, so the Python
    linker serves, and saves half a minute of compiling.
    """
    r, w, h, v, many = pt.dvector(), pt.dvector(), pt.dscalar(), pt.dvector(), pt.dmatrix()
    rows = log_density(r, w, h)
    score = pytensor.grad(None, r, known_grads={rows: w})
    inputs, outputs = [r, w, h], [rows, score]
    if kind != "value":
        along = pytensor.grad(None, r if kind == "residuals" else w, known_grads={score: v})
        inputs, outputs = [*inputs, many], vectorize_graph(along, {v: many})
    return pytensor.function(inputs, outputs, mode=Mode(linker="py", optimizer="merge"))


class KernelObjective(Regression):
    """Σ_j log f̂(y_j - x_j'β), where f̂ is the kernel density estimate of the same residuals.

    The sum does not depend on the intercept. So θ's first entry is the intercept's distance from
    the residuals' centre, with the normal log-likelihood of that centre's estimate. It is zero at
    the maximum, and gives the intercept its standard error and its posterior spread.
    """

    family: Kernel
    predictor_type = KernelPredictor

    def __init__(self, spec: Spec, table: Table, w: Array, coordinates: Coordinates) -> None:
        super().__init__(spec, table, w, coordinates)
        self._block = self._build([LOCATION], shift_free=True)["location"]
        self._arrange(Layout([self._block]))
        self._intercept = np.arange(self.size) < self._block.scaling.intercept
        self._precision = 0.0

    def smoothed(self, constants: Mapping[str, float], start: Array) -> Self:
        """Return the objective at these bandwidths; `start` sizes the intercept's uncertainty."""
        other = copy.copy(self)
        other.constants = dict(constants)
        other._precision = self.n / (self.w @ other._influence(self.residuals(start)) ** 2)
        return other

    def as_fitted(self, constants: Mapping[str, float], theta: Array, penalised: bool) -> Self:
        """Return the objective at the fit's bandwidth."""
        return self.smoothed(constants, theta)

    def residuals(self, theta: Array) -> Array:
        """Return y less the slopes' share of the predictor."""
        return self.y - self.linear(np.where(self._intercept, 0.0, theta), "location")

    def _centre(self, residuals: Array) -> float:
        if self.family.intercept == "mean":
            return float(self.w @ residuals / self.n)
        return scaling.quantile(residuals, self.w, 0.5)

    def _influence(self, residuals: Array) -> Array:
        """Return each row's influence on the centre, in the units of θ."""
        deviations = residuals - self._centre(residuals)
        if self.family.intercept == "median":
            h = self.constants["bandwidth"]
            bells = np.exp(-((deviations / h) ** 2) / 2) / (h * math.sqrt(2 * math.pi))
            density = self.w @ bells / self.n
            deviations = np.where(deviations > 0, 0.5, -0.5) / max(density, 0.1 / np.ptp(residuals))
        return deviations / self._block.stretch

    def squares(self, theta: Array) -> float:
        """Return the weighted sum of squares about the residuals' mean."""
        residuals = self.residuals(theta)
        return float(
            self.w @ (residuals - self._intercept.any() * self.w @ residuals / self.n) ** 2
        )

    def gic_deviance(self, theta: Array, loss: float) -> float:
        """Return n log(RSS/n), as Chen, Ma and Zhou define the criterion."""
        return self.n * math.log(self.squares(theta) / self.n)

    def evaluate(self, theta: Array) -> Point:
        """Return the loss and its gradient."""
        residuals, restoring = self.residuals(theta), self._precision * self._intercept * theta
        rows, score = _compiled("value", threading.get_ident())(
            residuals, self.w, self.constants["bandwidth"]
        )
        size = self._block.stretch * math.sqrt(score @ (score / self.w) / self.n)
        score_sd = np.where(self._intercept, math.sqrt(self._precision), max(size, 1e-12))
        gradient = np.where(self._intercept, restoring, self.x @ score / self.n)
        return Point(
            theta,
            float(restoring @ theta / 2 - self.w @ rows / self.n),
            gradient,
            score_sd,
            residuals,
        )

    def _along(self, point: Point, index: Array, kind: str) -> Array:
        """Differentiate the gradient along each column, a few columns at a time."""
        function, h = _compiled(kind, threading.get_ident()), self.constants["bandwidth"]
        batches = np.array_split(index, min(len(index), 1 + len(index) * len(self.w) // 600_000))
        found = np.vstack([function(point.saved, self.w, h, self.x[some]) for some in batches])
        return found * ~self._intercept[index, None]

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives."""
        fixed = self._intercept[index]
        matrix = -self._along(point, index, "residuals") @ self.x[index].T * ~fixed / self.n
        return (matrix + matrix.T) / 2 + np.diag(self._precision * fixed)

    def _scores(self, point: Point, index: Array) -> Array:
        """Return the infinitesimal jackknife's, since the rows' terms are dependent."""
        scores = -self._along(point, index, "weights")
        scores[self._intercept[index]] = self._precision * self._influence(point.saved)
        return scores

    def _mean_curvature(self, point: Point) -> float:
        """Return the loss's curvature along a column of signs, unrelated to the residuals."""
        column = np.empty(len(self.w))
        column[np.argsort(point.saved)] = (-1.0) ** np.arange(len(column))
        function = _compiled("residuals", threading.get_ident())
        along = function(point.saved, self.w, self.constants["bandwidth"], column[None])
        return float(-along[0] @ column / self.n)

    def score_covariance(self, point: Point, index: Array) -> Array:
        """Give lone rows, whose own residuals say little, the variance that the others show."""
        scores, slopes = self.scores(point, index), ~self._intercept[index]
        x, lone = self.x[index] * slopes[:, None], scaling.lone_rows(self.x[index], self.w)
        if not (lone.any() and slopes.any()):
            return scaling.gram(scores, self.w) / self.n
        others = self.w * ~lone
        variance = (scores[slopes] ** 2).sum(axis=0) @ others / ((x**2).sum(axis=0) @ others)
        scores[np.ix_(slopes, lone)] = 0.0
        # Their own curvature says as little, so the sandwich's bread is undone for them.
        hessian, moments = self.hessian(point, index), scaling.gram(x, self.w) / self.n
        usual = self._mean_curvature(point)
        through = hessian @ np.linalg.pinv(usual * moments) @ x
        own = variance * scaling.gram(through, self.w * lone)
        return (scaling.gram(scores, self.w) + own) / self.n

    def params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the coefficients, with the intercept that centres the residuals."""
        partial = self.y - self.offsets["location"]
        if self.family.intercept == "mean":  # the columns have mean zero
            centre: Tensor = self._centre(partial)
        elif isinstance(theta, np.ndarray):
            centre = np.array([[self._centre(self.residuals(row))] for row in theta])
        else:
            centre = scaling.graph_quantile(
                partial - (theta * ~self._intercept) @ self.x, self.w, 0.5
            )
        return self.layout.unpack(theta + self._intercept * centre / self._block.stretch)

    def deviations(self, theta: Array, index: Array, root: Array) -> Params:
        """Carry the root to the user's units, in which the centre is a constant."""
        steps = np.zeros((len(root), self.size))
        steps[:, index] = root
        return {"location": self._block.stretch * self._block.scaling.to_user(steps)}

    def graph_data(self) -> dict[str, Array]:
        """Return the response, the design, and the constants of the kernel."""
        return super().graph_data() | {
            "bandwidth": np.array(self.constants["bandwidth"]),
            "precision": np.array(self._precision),
        }

    def graph(self, data: dict[str, Tensor], blocks: list[Tensor]) -> Tensor:
        """Return the rows of the pseudo-likelihood."""
        residuals = data["y"] - self.graph_predictors(data, blocks)[0]
        centre = data["precision"] * (self._intercept * blocks[0] ** 2).sum() / 2
        return log_density(residuals, data["w"], data["bandwidth"]) - centre
