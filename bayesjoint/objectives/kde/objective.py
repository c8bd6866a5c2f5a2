"""The kernel likelihood: a linear model with an unknown error density."""

import copy
import math
import threading
from functools import cache
from typing import Any, Self

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile import kernel_sums as kernel_sum
from bayesjoint.compile.graphs import doubles
from bayesjoint.data import scaling
from bayesjoint.data.table import Table
from bayesjoint.families import Kernel
from bayesjoint.families.kernel import log_density
from bayesjoint.objectives.base import Params, Point
from bayesjoint.objectives.predictive import Predictive, Shifted
from bayesjoint.objectives.regression import Regression
from bayesjoint.spec import Spec

_EXACT_ROWS = 1000  # up to here, predictions keep every residual as a component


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


class KernelLikelihood(Regression):
    """Σ_j log f̂(y_j - x_j'β), where f̂ is the kernel density estimate of the same residuals.

    The sum does not depend on the intercept. So θ's first entry is the intercept's distance from
    the residuals' centre, with the normal log-likelihood of that centre's estimate. It is zero at
    the maximum, and gives the intercept its standard error and its posterior spread.
    """

    family: Kernel
    independent = False

    def __init__(self, spec: Spec, table: Table, w: Array, standardize: bool = True) -> None:
        super().__init__(spec, table, w, standardize)
        self._build(["location"])
        centre, spread = self._centre_and_spread(
            self.y - self.offsets[0], spec.response.labels[0], shift_free=True
        )
        self._rescale(0, spread, centre)
        self._intercept = np.arange(self.size) < spec.designs["location"].intercept
        self._precision = 0.0

    def smoothed(self, bandwidth: float, start: Array) -> Self:
        """Return the likelihood at this bandwidth; `start` sizes the intercept's uncertainty."""
        other = copy.copy(self)
        other.constants = {"bandwidth": bandwidth}
        other._precision = self.n / (self.w @ other._influence(self.residuals(start)) ** 2)
        return other

    def residuals(self, theta: Array) -> Array:
        """Return y less the slopes' share of the predictor."""
        return self.y - self.predictors(np.where(self._intercept, 0.0, theta))[0]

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
        return deviations / self.blocks[0].stretch

    def squares(self, theta: Array) -> float:
        """Return the weighted sum of squares about the residuals' mean."""
        residuals = self.residuals(theta)
        return float(
            self.w @ (residuals - self._intercept.any() * self.w @ residuals / self.n) ** 2
        )

    def evaluate(self, theta: Array) -> Point:
        """Return the loss and its gradient."""
        residuals, pull = self.residuals(theta), self._precision * self._intercept * theta
        rows, score = _compiled("value", threading.get_ident())(
            residuals, self.w, self.constants["bandwidth"]
        )
        size = self.blocks[0].stretch * math.sqrt(score @ (score / self.w) / self.n)
        spread = np.where(self._intercept, math.sqrt(self._precision), max(size, 1e-12))
        gradient = np.where(self._intercept, pull, self.x @ score / self.n)
        return Point(
            theta, float(pull @ theta / 2 - self.w @ rows / self.n), gradient, spread, residuals
        )

    def _along(self, point: Point, index: Array, kind: str) -> Array:
        """Differentiate the gradient along each column, a few columns at a time."""
        function, h = _compiled(kind, threading.get_ident()), self.constants["bandwidth"]
        batches = np.array_split(index, min(len(index), 1 + len(index) * len(self.w) // 600_000))
        found = np.vstack([function(point.rows, self.w, h, self.x[some]) for some in batches])
        return found * ~self._intercept[index, None]

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives."""
        fixed = self._intercept[index]
        matrix = -self._along(point, index, "residuals") @ self.x[index].T * ~fixed / self.n
        return (matrix + matrix.T) / 2 + np.diag(self._precision * fixed)

    def score_covariance(self, point: Point, index: Array) -> Array:
        """Return the infinitesimal jackknife's covariance, since the rows' terms are dependent."""
        scores = -self._along(point, index, "weights")
        scores[self._intercept[index]] = self._precision * self._influence(point.rows)
        scores -= (scores @ self.w / self.n)[:, None]
        return scaling.gram(scores, self.w) / self.n

    def unpack(self, theta: Array) -> Params:
        """Return the coefficients, with the intercept that centres the residuals."""
        block, centres = self.blocks[0], np.zeros((len(theta), 1))
        if self._intercept.any() and self.family.intercept == "mean":  # the columns have mean zero
            centres += self._centre(self.y - self.offsets[0])
        elif self._intercept.any():
            centres[:, 0] = [self._centre(self.residuals(row)) for row in theta]
        return {"location": block.to_user(theta + self._intercept * centres / block.stretch)}

    def errors(self, theta: Array, index: Array, root: Array) -> Params:
        """Carry the covariance to the user's units, in which the centre is a constant."""
        steps = np.zeros((len(root), self.size))
        steps[:, index] = root
        found = self.blocks[0].stretch * np.linalg.norm(
            self.blocks[0].scaling.to_user(steps), axis=0
        )
        return {"location": np.where(found > 0, found, np.nan)}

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

    def graph_params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the graph of `unpack`."""
        residuals = self.y - self.offsets[0] - (theta * ~self._intercept) @ self.x
        centre = residuals @ self.w / self.n
        if self.family.intercept == "median":
            centre = scaling.graph_quantile(residuals, self.w, 0.5)
        moved = theta + self._intercept * centre / self.blocks[0].stretch
        return {"location": self.blocks[0].graph_to_user(moved)}

    def prepare(self, params: Params) -> Params:
        """Add the error density under each draw, as a mixture of normals."""
        h = params["bandwidth"][0]
        errors = self.y - self._linear("location", params["location"], self.table)
        mass = np.broadcast_to(self.w / self.n, errors.shape)
        if len(self.w) > _EXACT_ROWS:
            grids = [kernel_sum.on_grid(row / h, self.w) for row in errors]
            longest = max(len(nodes) for nodes, _ in grids)
            errors = h * np.array([np.pad(g[0], (0, longest - len(g[0])), "edge") for g in grids])
            mass = np.array([np.pad(g[1], (0, longest - len(g[1]))) for g in grids])
            h = h / math.sqrt(2)
        with np.errstate(divide="ignore"):
            return params | {"errors": errors, "log_mass": np.log(mass), "scale": 2 * np.log(h)}

    def most_draws(self, tails: bool) -> float:
        """Use few, since each has a whole kernel density."""
        return 100

    def breadth(self, params: Params) -> int:
        """Count the normal components that predictions hold for one row."""
        return int(params["errors"].size)

    def predictive(self, prepared: Params, table: Table) -> Predictive:
        """Return the error density, shifted to each row's predictor."""
        linear = self._linear("location", prepared["location"], table)
        values = {"location": prepared["errors"][..., None], "scale": np.asarray(prepared["scale"])}
        return Shifted(Predictive(self.family, values, prepared["log_mass"][..., None]), linear)
