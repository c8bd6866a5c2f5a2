"""The default fit's normal prior on the slopes, and the estimate of its variances.

Each penalised slope of a part has the prior θ_j ~ N(0, v/k_j), where k_j is 1 unless a few rows
dominate its column. The part's variance v maximises the Laplace marginal likelihood under a
scaled inverse χ² hyperprior with scale s, by the Fellner-Schall update (Wood and Fasiolo, 2017):
v ← (Σ k_j θ_j² + 2s²)/(edf + 2).
"""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import inverse_of
from bayesjoint.families.parameters import Parameter
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.regression import Regression
from bayesjoint.optimize import leverage
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import LOOSE, Newton, Solution

#: A fit has converged once a round moves no coefficient by this many standard errors.
SMALL_MOVE = 0.2

_HYPERPRIOR_DF = 2  # the hyperprior counts for as much as this many slopes
_MOST_ROUNDS = 8  # of refitting
_MOST_UPDATES = 12  # of the variances, on the quadratic between two refits
_SMALL_UPDATE = 0.02  # a relative change in a variance
_MISLEADING = 20.0  # an error of the quadratic, in log-likelihood


class Ridge:
    """The prior on the penalised slopes of one objective. It is empty outside the default fit.

    Attributes
    ----------
    weights : ndarray
        Each entry's k_j, or 0 if it is no penalised slope.
    parts : dict
        For each part that has such slopes, a mark on their entries of θ.
    given_precision : float or None
        The user's 1/v, if it is not to be estimated.
    """

    def __init__(self, objective: Regression, shrinkage: Shrinkage, options: Options) -> None:
        self.objective = objective
        self.given_precision = None if options.ridge == "auto" else float(options.ridge)
        self.weights = np.zeros(objective.size)
        if options.estimator.has_ridge:
            self.weights = _weights(objective, shrinkage)

        self.parts: dict[Parameter, Array] = {}
        self._first_variances = np.ones(objective.size)
        for block in objective.layout.blocks:
            part = block.parameter
            slopes = objective.layout.part(block.name) & (self.weights > 0)
            if slopes.any():
                self.parts[part] = slopes
                given = self.given_precision
                self._first_variances[slopes] = 1 / given if given else part.slopes.start**2
        self._other_precisions = self._of_intercepts()

    def _of_intercepts(self) -> Array:
        """Return the prior precisions of the shapes' intercepts, which data alone may not hold."""
        layout = self.objective.layout
        precisions = np.zeros(layout.size)
        if not self.parts:
            return precisions
        for block, entries in zip(layout.blocks, layout.slices, strict=True):
            part = block.parameter
            # A component can trade its skewness for its neighbour's rows.
            is_component_skew = self.objective.spec.components > 1 and part.name == "skew"
            if part.prior_sd and (part.anchored or is_component_skew):
                precisions[entries] = np.where(self.weights[entries] == 0, part.prior_sd**-2, 0.0)
        return precisions

    def _added(self, shrinkage: Shrinkage, variances: Array) -> Shrinkage:
        """Return the shrinkage with the ridge of these variances, and with its weak penalty."""
        precisions = self.weights / variances + self._other_precisions
        with_ridge = replace(shrinkage, ridge=precisions / self.objective.n)
        return with_ridge.with_weak_penalty(self.objective, shrinkage.weak)

    def start(self, shrinkage: Shrinkage, allowed: Array) -> Shrinkage:
        """Add the prior under which to search for maxima in the `allowed` entries of θ."""
        if not self.parts:
            return shrinkage
        if self.objective.spec.components == 1:  # a component's rows are not yet known
            shrinkage = replace(shrinkage, linear=leverage.at_start(self.objective, allowed))
        return self._added(shrinkage, self._first_variances)

    def estimate(
        self, shrinkage: Shrinkage, pilot: Solution, allowed: Array
    ) -> tuple[Solution, Shrinkage]:
        """Alternate between the variances and the pilot, for as long as it has a proper maximum."""
        if not self.parts or not pilot.converged:
            return pilot, shrinkage
        solver = Newton(self.objective)
        variances = self._first_variances
        for _ in range(_MOST_ROUNDS):
            before = pilot.point
            refitted = self._round(solver, shrinkage, before, allowed, variances)
            if refitted is None:
                break
            pilot, shrinkage, variances = refitted
            if before.distance(pilot.point.theta) * np.sqrt(self.objective.n) < SMALL_MOVE:
                break
        if self.given_precision:
            return pilot, shrinkage

        # Most slopes of a sparse part are zero, so its variance would overshrink the others. Each
        # term's variance is therefore raised to its own mean square.
        weighted = pilot.point.theta * np.sqrt(self.weights)
        mean_squares = shrinkage.each(shrinkage.norms(weighted) ** 2 / shrinkage.sizes)
        return pilot, self._added(shrinkage, np.maximum(variances, mean_squares))

    def _round(
        self, solver: Newton, shrinkage: Shrinkage, point: Point, allowed: Array, variances: Array
    ) -> tuple[Solution, Shrinkage, Array] | None:
        """Update the variances and the REML term, and refit. Return None if that has no maximum."""
        layout = self.objective.layout
        is_interior = ~np.isfinite(layout.upper) & (point.theta > layout.lower)
        index = np.flatnonzero(allowed & is_interior)
        new = self._confirmed_update(shrinkage, point, index, variances)
        reml_term = leverage.at(self.objective, point, self._added(shrinkage, new).ridge, allowed)
        for share in leverage.SHARES:
            trial = self._added(replace(shrinkage, linear=share * reml_term), new)
            solution = solver.minimize(trial.only(allowed), point, LOOSE)
            if solution.converged:
                return solution, trial, new
            new = np.minimum(new, variances)  # a wider prior may be what let it run away
        return None

    def _confirmed_update(
        self, shrinkage: Shrinkage, point: Point, index: Array, variances: Array
    ) -> Array:
        """Update the variances until they converge, or only once if the quadratic then misleads.

        Under separation the quadratic is flat. It lets the slopes, and then their variance, fall to
        zero, although the true likelihood would lose much by that.
        """
        if self.given_precision:
            return variances
        hessian = self.objective.hessian(point, index)
        new, theta = self._update(shrinkage, point, index, hessian, variances, _MOST_UPDATES)
        if self.objective.has_density.all():  # only rows with a probability can be certain
            return new
        step = (theta - point.theta)[index]
        predicted = point.loss + point.gradient[index] @ step + step @ hessian @ step / 2
        if self.objective.n * (self.objective.evaluate(theta).loss - predicted) > _MISLEADING:
            new, _ = self._update(shrinkage, point, index, hessian, variances, 1)
        return new

    def _update(
        self,
        shrinkage: Shrinkage,
        point: Point,
        index: Array,
        hessian: Array,
        variances: Array,
        updates: int,
    ) -> tuple[Array, Array]:
        """Iterate the variances with a quadratic in place of the loss. Return its θ too."""
        theta = point.theta.copy()
        edf = np.zeros(self.objective.size)
        # With the ridge R, the quadratic's minimum solves (H + R)θ = Hθ₀ - g.
        right_side = hessian @ theta[index] - (point.gradient + shrinkage.linear)[index]
        previous = variances
        for _ in range(updates):
            ridge = self._added(shrinkage, variances).ridge[index]
            inverse, log_det = inverse_of(hessian + np.diag(ridge))
            if not np.isfinite(log_det):  # these variances are too wide to give a minimum
                return previous, theta
            theta[index] = inverse @ right_side
            edf[index] = np.clip(1 - ridge * inverse.diagonal(), 0, 1)

            previous = variances
            variances = variances.copy()
            for part, slopes in self.parts.items():
                scale = part.slopes.sd
                if part.name == "location":  # measured in the errors' sd, which is 1/score_sd
                    scale /= point.score_sd[slopes].mean()
                squares = self.weights[slopes] @ theta[slopes] ** 2 + _HYPERPRIOR_DF * scale**2
                updated = squares / (edf[slopes].sum() + _HYPERPRIOR_DF)
                variances[slopes] = min(updated, part.slopes.most**2)
            if np.abs(np.log(variances / previous)).max() < _SMALL_UPDATE:
                break
        return variances, theta


def _weights(objective: Regression, shrinkage: Shrinkage) -> Array:
    """Return k_j for each penalised slope: 1 in the location, and elsewhere its `_kurtosis`."""
    is_penalised = shrinkage.each(shrinkage.tau > 0)
    weights = is_penalised.astype(float)
    outside_location = is_penalised & ~objective.layout.part("location")
    for group in np.flatnonzero(shrinkage.by_group(outside_location)):
        entries = slice(shrinkage.edges[group], shrinkage.edges[group + 1])
        weights[entries] = _kurtosis(*objective.term_columns(entries))
    return weights


def _kurtosis(columns: Array, w: Array) -> Array:
    """Return how much heavier than normal ones the tails of a term's columns are, or else 1.

    For k independent standard normal columns, E[x_j² Σ x²] is k + 2. A slope in log σ² multiplies
    σ, so one that suits most rows can be absurd in an outlying one.
    """
    squares = columns**2
    fourth_moments = squares @ (w * squares.sum(axis=0)) / w.sum()
    return np.maximum(fourth_moments / (len(columns) + 2), 1)
