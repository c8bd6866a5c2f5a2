"""The kernel likelihood of Chen, Ma and Zhou: a linear model with an unknown error density."""

import copy
import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array, Params, Tensor
from bayesjoint.data import scaling
from bayesjoint.data.scaling import Coordinates
from bayesjoint.data.table import Table
from bayesjoint.families import Kernel
from bayesjoint.families.kernel import log_density
from bayesjoint.families.parameters import LOCATION
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.kernel.derivatives import (
    Variable,
    densities_and_score,
    score_derivatives,
)
from bayesjoint.likelihood.layout import Layout
from bayesjoint.likelihood.regression import Regression
from bayesjoint.predict.kernel import KernelPredictor
from bayesjoint.spec import Spec

#: Columns times rows, in one batch of second derivatives.
_BATCH_CELLS = 600_000
#: The density at the median is at least this share of the uniform one over the residuals' range.
_LEAST_DENSITY = 0.1
#: The least sd of a row's score, by which a solver divides.
_LEAST_SCORE_SD = 1e-12


class KernelRows(NamedTuple):
    """What `KernelObjective` keeps in `Point.saved`: the residuals, from which all else follows."""

    residuals: Array


class KernelObjective(Regression):
    """Σ_j log f̂(y_j - x_j'β), where f̂ is the kernel density estimate of the same residuals.

    That is equation 2.6 of *Distribution Regression*. The sum does not depend on the intercept,
    which is set to the residuals' centre: their mean or median. So θ's first entry is the
    intercept's *distance* from that centre, and the loss gains the normal log-likelihood of the
    centre's estimate. That entry is zero at the maximum, and gives the intercept its standard
    error and its posterior spread.

    The objective cannot be evaluated until `smoothed` has given it a bandwidth.
    """

    family: Kernel
    predictor_type = KernelPredictor

    def __init__(self, spec: Spec, table: Table, w: Array, coordinates: Coordinates) -> None:
        super().__init__(spec, table, w, coordinates)
        self._block = self._build([LOCATION], shift_free=True)["location"]
        self._arrange(Layout([self._block]))
        self._is_intercept = np.zeros(self.size, bool)
        if self._block.scaling.intercept:
            self._is_intercept[0] = True
        # One row's information on the centre: the reciprocal of its influence's variance.
        self._centre_precision = 0.0

    def smoothed(self, constants: Mapping[str, float], start: Array) -> Self:
        """Return the objective at these bandwidths.

        The residuals at the θ `start` give the variance of the centre.
        """
        other = copy.copy(self)
        other.constants = dict(constants)
        influence = other._centre_influence(self.residuals(start))
        other._centre_precision = self.n / (self.w @ influence**2)
        return other

    def as_fitted(self, constants: Mapping[str, float], theta: Array, penalised: bool) -> Self:
        """Return the objective at the fit's bandwidth."""
        return self.smoothed(constants, theta)

    @property
    def _bandwidth(self) -> float:
        return self.constants["bandwidth"]

    def residuals(self, theta: Array) -> Array:
        """Return y less the predictor, with θ's intercept left out."""
        slopes = np.where(self._is_intercept, 0.0, theta)
        return self.y - self.linear(slopes, "location")

    def _centre(self, residuals: Array) -> float:
        """Return the residuals' mean or median, as the family asks."""
        if self.family.intercept == "mean":
            return float(self.w @ residuals / self.n)
        return scaling.quantile(residuals, self.w, 0.5)

    def _centre_influence(self, residuals: Array) -> Array:
        """Return the centre's influence function at each row, in the units of θ.

        For the mean it is r - centre. For the median it is ±1/(2 f̂(centre)).
        """
        deviations = residuals - self._centre(residuals)
        if self.family.intercept == "mean":
            return deviations / self._block.stretch
        h = self._bandwidth
        kernels = np.exp(-((deviations / h) ** 2) / 2) / (h * math.sqrt(2 * math.pi))
        # The median of an even number of rows may lie in a gap, where the estimate vanishes.
        density = max(self.w @ kernels / self.n, _LEAST_DENSITY / np.ptp(residuals))
        return np.where(deviations > 0, 0.5, -0.5) / density / self._block.stretch

    def squares(self, theta: Array) -> float:
        """Return the weighted sum of squared residuals, about their mean given an intercept."""
        residuals = self.residuals(theta)
        if self._block.scaling.intercept:
            residuals = residuals - self.w @ residuals / self.n
        return float(self.w @ residuals**2)

    def gic_deviance(self, theta: Array, loss: float) -> float:
        """Return n log(RSS/n), as Chen, Ma and Zhou define the criterion."""
        return self.n * math.log(self.squares(theta) / self.n)

    def evaluate(self, theta: Array) -> Point:
        """Return the loss and its gradient."""
        residuals = self.residuals(theta)
        log_densities, score = densities_and_score(residuals, self.w, self._bandwidth)

        # The intercept's term in the loss is ½ precision · θ₀².
        centre_gradient = np.where(self._is_intercept, self._centre_precision * theta, 0.0)
        loss = float(centre_gradient @ theta / 2 - self.w @ log_densities / self.n)
        gradient = np.where(self._is_intercept, centre_gradient, self.x @ score / self.n)

        # `score` includes each row's weight, and every column has the sd `stretch`.
        slope_sd = self._block.stretch * math.sqrt(score @ (score / self.w) / self.n)
        centre_sd = math.sqrt(self._centre_precision)
        score_sd = np.where(self._is_intercept, centre_sd, max(slope_sd, _LEAST_SCORE_SD))
        return Point(theta, loss, gradient, score_sd, KernelRows(residuals))

    def _column_derivatives(self, point: Point, index: Array, by: Variable) -> Array:
        """Differentiate x'∂ℓ/∂r by each row's residual or weight, for these entries' columns x.

        The result is (entries, rows), and is zero for the intercept.
        """
        saved: KernelRows = point.saved
        batch_count = min(len(index), 1 + len(index) * len(self.w) // _BATCH_CELLS)
        derivatives = np.vstack(
            [
                score_derivatives(by, saved.residuals, self.w, self._bandwidth, self.x[batch])
                for batch in np.array_split(index, batch_count)
            ]
        )
        derivatives[self._is_intercept[index]] = 0.0
        return derivatives

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives: -X'(∂²ℓ/∂r²)X/n, and the centre's precision."""
        is_intercept = self._is_intercept[index]
        matrix = -self._column_derivatives(point, index, "residuals") @ self.x[index].T / self.n
        matrix[:, is_intercept] = 0.0
        of_centre = np.diag(np.where(is_intercept, self._centre_precision, 0.0))
        return (matrix + matrix.T) / 2 + of_centre

    def _scores(self, point: Point, index: Array) -> Array:
        """Return the derivative of the total score in each row's weight.

        That is the infinitesimal jackknife. A row's own term would not do, since each row enters
        the others' densities too.
        """
        saved: KernelRows = point.saved
        scores = -self._column_derivatives(point, index, "weights")
        of_centre = self._centre_precision * self._centre_influence(saved.residuals)
        scores[self._is_intercept[index]] = of_centre
        return scores

    def _mean_curvature(self, point: Point) -> float:
        """Return the loss's curvature along a column of unit variance, unrelated to the residuals.

        That column alternates between 1 and -1, in the order of the residuals.
        """
        saved: KernelRows = point.saved
        signs = np.empty(len(self.w))
        signs[np.argsort(saved.residuals)] = (-1.0) ** np.arange(len(signs))
        (derivative,) = score_derivatives(
            "residuals", saved.residuals, self.w, self._bandwidth, signs[None]
        )
        return float(-derivative @ signs / self.n)

    def score_covariance(self, point: Point, index: Array) -> Array:
        """Return the covariance of one row's score, allowing for lone rows.

        A lone row nearly decides a coefficient by itself, as in a rare level of a factor. Its
        residual is then fitted, and its score says little. It gets the others' variance instead.
        """
        scores = self.scores(point, index)
        is_slope = ~self._is_intercept[index]
        is_lone = scaling.lone_rows(self.x[index], self.w)
        if not (is_lone.any() and is_slope.any()):
            return scaling.gram(scores, self.w) / self.n

        # A row's score is about x times a scalar, whose variance the other rows estimate.
        x = np.where(is_slope[:, None], self.x[index], 0.0)
        other_weights = np.where(is_lone, 0.0, self.w)
        score_squares = (scores[is_slope] ** 2).sum(axis=0) @ other_weights
        column_squares = (x**2).sum(axis=0) @ other_weights
        variance = score_squares / column_squares
        scores[np.ix_(is_slope, is_lone)] = 0.0

        # A lone row's own curvature says as little. The sandwich will multiply by the inverse of
        # the Hessian, so this cancels that, and puts the expected Hessian in its place.
        expected_hessian = self._mean_curvature(point) * (scaling.gram(x, self.w) / self.n)
        adjusted_x = self.hessian(point, index) @ np.linalg.pinv(expected_hessian) @ x
        lone_weights = np.where(is_lone, self.w, 0.0)
        of_lone_rows = variance * scaling.gram(adjusted_x, lone_weights)
        return (scaling.gram(scores, self.w) + of_lone_rows) / self.n

    def params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the coefficients, with the intercept that centres the residuals.

        θ is a (draws, size) array, or the graph of one vector. A graph takes no assignment, so the
        intercept is picked out by multiplying.
        """
        less_offset = self.y - self.offsets["location"]
        centre: Tensor
        if self.family.intercept == "mean":
            # The columns have mean zero, so the slopes do not move the residuals' mean.
            centre = self._centre(less_offset)
        elif isinstance(theta, np.ndarray):
            centre = np.array([[self._centre(self.residuals(draw))] for draw in theta])
        else:
            slopes = theta * ~self._is_intercept
            centre = scaling.graph_quantile(less_offset - slopes @ self.x, self.w, 0.5)
        return self.layout.unpack(theta + self._is_intercept * centre / self._block.stretch)

    def deviations(self, theta: Array, index: Array, root: Array) -> Params:
        """Carry a root of the covariance of these entries of θ to the user's units.

        The centre counts as a constant, since θ's intercept already holds its uncertainty.
        """
        steps = np.zeros((len(root), self.size))
        steps[:, index] = root
        return {"location": self._block.stretch * self._block.scaling.to_user(steps)}

    def graph_data(self) -> dict[str, Array]:
        """Return the response, the design, the bandwidth and the centre's precision."""
        return super().graph_data() | {
            "bandwidth": np.array(self._bandwidth),
            "precision": np.array(self._centre_precision),
        }

    def graph(self, data: dict[str, Tensor], blocks: list[Tensor]) -> Tensor:
        """Return each row's log f̂(r_j), less the intercept's term."""
        (theta,) = blocks
        (location,) = self.graph_predictors(data, blocks)
        of_centre = data["precision"] * (self._is_intercept * theta**2).sum() / 2
        return log_density(data["y"] - location, data["w"], data["bandwidth"]) - of_centre
