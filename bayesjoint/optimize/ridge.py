"""The default fit's normal prior on the slopes, and the estimate of its variances.

Each penalised slope of a part has the prior θ_j ~ N(0, v/k_j), where k_j is 1 unless a few rows
dominate its column. The part's variance v maximises the Laplace marginal likelihood under a
scaled inverse χ² hyperprior, by the update of Wood and Fasiolo (2017):
v ← (Σ k_j θ_j² + 2s²)/(edf + 2).
"""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import inverse_of
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.regression import Regression
from bayesjoint.optimize import leverage
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import LOOSE, Newton, Solution

_HYPERPRIOR_DF = 2  # the hyperprior counts for as much as this many slopes
_MOST_ROUNDS, _MOST_UPDATES = 8, 12  # of refitting, and of updates on the quadratic between them
_SETTLED_VARIANCE = 0.02  # a relative change
_MISLEADING = 20.0  # an error of the quadratic, in log-likelihood
SETTLED_FIT = 0.2  # a change in standard errors


class Ridge:
    """The prior on the penalised slopes of one objective. It is empty outside the default fit."""

    def __init__(self, objective: Regression, shrinkage: Shrinkage, options: Options) -> None:
        self.objective, layout = objective, objective.layout
        self.fixed = None if options.ridge == "auto" else float(options.ridge)
        self.weights = shrinkage.each(shrinkage.tau > 0) * float(options.estimator.has_ridge)
        logarithmic = (self.weights > 0) & ~layout.part("location")
        for g in np.flatnonzero(logarithmic[shrinkage.edges[:-1]]):
            term = slice(*shrinkage.edges[g : g + 2])
            self.weights[term] = _kurtosis(*objective.term_columns(term))
        marked = {b.parameter: layout.part(b.name) & (self.weights > 0) for b in layout.blocks}
        self.parts = {part: at for part, at in marked.items() if at.any()}
        self.variances = np.ones(objective.size)
        # A component can trade its skewness for its neighbour's rows, so that has a prior too.
        self._held = np.zeros(objective.size)
        for block, own in zip(layout.blocks, layout.slices, strict=True):
            part = block.parameter
            anchored = part.anchored or (objective.spec.components > 1 and part.name == "skew")
            if self.parts and part.prior_sd and anchored:
                self._held[own] = (self.weights[own] == 0) * part.prior_sd**-2
        for part, at in self.parts.items():
            self.variances[at] = 1 / self.fixed if self.fixed else part.slopes.start**2

    def _added(self, shrinkage: Shrinkage, variances: Array) -> Shrinkage:
        other = replace(shrinkage, ridge=(self.weights / variances + self._held) / self.objective.n)
        return other.with_weak_penalty(self.objective, shrinkage.weak)

    def start(self, shrinkage: Shrinkage, allowed: Array) -> Shrinkage:
        """Add the prior under which to search for maxima in the `allowed` entries of θ."""
        if not self.parts:
            return shrinkage
        if self.objective.spec.components == 1:  # a component's rows are not yet known
            shrinkage = replace(shrinkage, linear=leverage.at_start(self.objective, allowed))
        return self._added(shrinkage, self.variances)

    def estimate(
        self, shrinkage: Shrinkage, pilot: Solution, allowed: Array
    ) -> tuple[Solution, Shrinkage]:
        """Alternate between the variances and the pilot, for as long as it has a proper maximum."""
        if not self.parts or not pilot.converged:
            return pilot, shrinkage
        objective, variances = self.objective, self.variances
        solver, bounded = Newton(objective), np.isfinite(objective.layout.upper)
        for _ in range(_MOST_ROUNDS):
            point = pilot.point
            index = np.flatnonzero(allowed & ~bounded & (point.theta > objective.layout.lower))
            new = self._confirmed_update(shrinkage, point, index, variances)
            linear = leverage.at(objective, point, self._added(shrinkage, new).ridge, allowed)
            for share in leverage.SHARES:
                trial = self._added(replace(shrinkage, linear=share * linear), new)
                if (solution := solver.minimize(trial.only(allowed), point, LOOSE)).converged:
                    break
                new = np.minimum(new, variances)
            else:
                break
            variances, shrinkage, pilot = new, trial, solution
            if point.distance(solution.point.theta) * np.sqrt(objective.n) < SETTLED_FIT:
                break
        if self.fixed:
            return pilot, shrinkage
        # Most slopes of a sparse part are zero, so its variance would overshrink the others.
        own = shrinkage.norms(pilot.point.theta * np.sqrt(self.weights)) ** 2 / shrinkage.sizes
        return pilot, self._added(shrinkage, np.maximum(variances, shrinkage.each(own)))

    def _confirmed_update(
        self, shrinkage: Shrinkage, point: Point, index: Array, variances: Array
    ) -> Array:
        """Update the variances until they settle, or only once if the quadratic then misleads.

        Under separation the quadratic is flat. It lets the slopes, and then their variance, fall to
        zero, although the true likelihood would lose much by that.
        """
        if self.fixed:
            return variances
        hessian = self.objective.hessian(point, index)
        new, theta = self._update(shrinkage, point, index, hessian, variances, _MOST_UPDATES)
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
        theta, edf = point.theta.copy(), np.zeros(self.objective.size)
        pull = hessian @ theta[index] - (point.gradient + shrinkage.linear)[index]
        usable = variances
        for _ in range(updates):
            ridge = self._added(shrinkage, variances).ridge[index]
            inverse, log_det = inverse_of(hessian + np.diag(ridge))
            if not np.isfinite(log_det):
                return usable, theta
            theta[index], edf[index] = inverse @ pull, np.clip(1 - ridge * inverse.diagonal(), 0, 1)
            usable, variances = variances, variances.copy()
            for part, at in self.parts.items():
                # The location's slopes are compared with the errors' sd, 1/score_sd.
                sd = part.slopes.sd / (point.score_sd[at].mean() if part.name == "location" else 1)
                squares = self.weights[at] @ theta[at] ** 2 + _HYPERPRIOR_DF * sd**2
                variances[at] = min(squares / (edf[at].sum() + _HYPERPRIOR_DF), part.slopes.most**2)
            if np.abs(np.log(variances / usable)).max() < _SETTLED_VARIANCE:
                break
        return variances, theta


def _kurtosis(columns: Array, w: Array) -> Array:
    """Return how much heavier than normal ones the tails of a term's columns are, or else 1.

    A slope in log σ² multiplies σ, so one that suits most rows can be absurd in an outlying one.
    """
    squares = columns**2
    return np.maximum(squares @ (w * squares.sum(axis=0)) / w.sum() / (len(columns) + 2), 1)


class EffectiveDf:
    """The trace of (H + R)⁻¹H over the entries that a θ estimates, with H taken at one point."""

    def __init__(self, objective: Regression, shrinkage: Shrinkage, point: Point) -> None:
        self.objective, self.shrinkage, self.point = objective, shrinkage, point
        self._index, self._curvature = np.zeros(0, int), np.zeros((0, 0))
        self._known: dict[bytes, float] = {}

    def __call__(self, theta: Array) -> float:
        """Return it for this θ."""
        active, ridge = self.shrinkage.active(theta), self.shrinkage.ridge
        if (key := active.tobytes()) not in self._known:
            index = np.flatnonzero(active & ~np.isfinite(self.objective.layout.upper))
            if active[self._index].sum() < len(index):  # a wide design's whole Hessian is too large
                self._index = np.union1d(self._index, index)
                self._curvature = self.objective.hessian(self.point, self._index)
                self._curvature += np.diag(ridge[self._index])
            own = active[self._index]
            inverse, log_det = inverse_of(self._curvature[own][:, own])
            from_prior = np.clip(ridge[index] * inverse.diagonal(), 0, 1).sum()
            self._known[key] = float(active.sum() - (from_prior if np.isfinite(log_det) else 0))
        return self._known[key]
