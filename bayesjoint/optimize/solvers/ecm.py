"""The ECM algorithm of Chen (2011, sections 2.2.3 and 3.3) for several responses.

It minimises the cost at one pair of penalties. Evaluating the objective is the E-step, and a cycle
follows it with conditional steps in

1. the coefficients B, by coordinate descent (equations 2.16 and 3.20);
2. the skewness η, by least squares (3.19);
3. the precision Ω, by the graphical lasso (2.15 and 3.18);
4. the degrees of freedom ν, by a Newton step on the observed likelihood.

The first three lower the expected complete-data cost, with a concave penalty replaced by its
tangent, and so they lower the cost itself.
"""

import numpy as np

from bayesjoint.arrays import Array, symmetric
from bayesjoint.families.parameters import NU
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.multivariate.e_step import EStep
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers import ecm_steps, glasso
from bayesjoint.optimize.solvers.solution import ACCEPTABLE, ROUNDING, Solution

#: A conditional step need only be accurate to this share of the worst violation.
_STEP_ACCURACY = 0.1
#: The most sweeps of coordinate descent in one cycle.
_SWEEPS = 20
#: The cycles that Anderson's extrapolation combines.
_MEMORY = 7
#: The lengths that a step in log ν tries.
_NU_STEP_LENGTHS = 0.5 ** np.arange(6)
#: An entry of the standardised Ω beyond this is diverging.
_LARGEST_PRECISION = 1e12
#: So is a skewness η_j σ_j beyond this.
_LARGEST_SKEW = 500.0


class _Anderson:
    """The last few cycles, from which to extrapolate, since EM converges only linearly."""

    def __init__(self, objective: MultivariateObjective) -> None:
        self.layout = objective.layout
        self.inputs = np.empty((_MEMORY, objective.size))
        self.outputs = np.empty((_MEMORY, objective.size))
        self.count = 0

    def record(self, before: Array, after: Array) -> None:
        """Remember one cycle's θ before and after, in place of the oldest if memory is full."""
        slot = self.count % _MEMORY
        self.inputs[slot] = before
        self.outputs[slot] = after
        self.count += 1

    def restart(self, before: Array, after: Array) -> None:
        """Forget every cycle but this one."""
        self.count = 0
        self.record(before, after)

    def extrapolate(self, newest: Array, score_sd: Array) -> Array:
        """Return the θ to which the cycles seem to lead. `newest` is the last one's result."""
        inputs = self.inputs[: self.count]
        outputs = self.outputs[: self.count]
        layout = self.layout
        return ecm_steps.extrapolate(inputs, outputs, newest, score_sd, layout.lower, layout.upper)


class ECM:
    """Minimises the loss of several responses plus a `Shrinkage`.

    An extrapolation is kept only if it helps, so the cost never rises.

    Parameters
    ----------
    objective : MultivariateObjective
        It gives the loss and the E-step.
    most_active : float, optional
        A descent ends as "saturated" once more entries of B than this are nonzero.
    """

    def __init__(self, objective: MultivariateObjective, most_active: float = np.inf) -> None:
        self.objective = objective
        self.most_active = most_active
        self._location_at = objective.layout.at("location")
        self._precision_at = objective.layout.at("precision")
        self._skew_at = objective.layout.at("skew")
        self._is_skewed = len(objective.layout.skewed) > 0

    def minimize(
        self, shrinkage: Shrinkage, point: Point, tolerance: float, cycles: int = 2000
    ) -> Solution:
        """Cycle from `point` until no group violates its optimality condition by `tolerance`."""
        objective = self.objective
        cost = point.loss + shrinkage.value(point.theta)
        anderson = _Anderson(objective)
        for _ in range(cycles):
            if not np.isfinite(cost) or self._has_diverged(point):
                return Solution(point, cost, "diverged")
            if np.count_nonzero(point.theta[self._location_at]) > self.most_active:
                return Solution(point, cost, "saturated")
            slopes = shrinkage.slopes(point.theta)
            worst = shrinkage.violations(objective, point, slopes).max()
            if worst < tolerance:
                return Solution(point, cost, "converged")

            theta = self._cycle(shrinkage, point, slopes, worst)
            if theta is None:
                return Solution(point, cost, "diverged")

            found = None
            anderson.record(point.theta, theta)
            if anderson.count > 1:
                extrapolated = anderson.extrapolate(theta, point.score_sd)
                found = self._evaluate_if_no_worse(shrinkage, extrapolated, cost)
            if found is None:
                anderson.restart(point.theta, theta)
                found = self._evaluate_if_no_worse(shrinkage, theta, cost)
            if found is None:  # only rounding lets a plain cycle raise the cost
                return Solution(point, cost, "converged" if worst < ACCEPTABLE else "stalled")
            point, cost = found
        return Solution(point, cost, "stalled")

    def _evaluate_if_no_worse(
        self, shrinkage: Shrinkage, theta: Array, cost: float
    ) -> tuple[Point, float] | None:
        """Return the point at θ and its cost, or None if that exceeds `cost` beyond rounding."""
        trial = self.objective.evaluate(theta)
        trial_cost = trial.loss + shrinkage.value(trial.theta)
        if trial_cost <= cost + ROUNDING * (1 + abs(cost)):
            return trial, trial_cost
        return None

    def _has_diverged(self, point: Point) -> bool:
        """Tell whether Ω or η is running to infinity."""
        if point.theta[self._precision_at].max() > _LARGEST_PRECISION:
            return True
        if not self._is_skewed:
            return False
        # The `score_sd` of η_j is σ_j.
        skewness = point.theta[self._skew_at] * point.score_sd[self._skew_at]
        return np.abs(skewness).max() > _LARGEST_SKEW

    def _cycle(
        self, shrinkage: Shrinkage, point: Point, slopes: Array, worst: float
    ) -> Array | None:
        """Return θ after each conditional step in turn, or None if one has no finite solution."""
        objective = self.objective
        layout = objective.layout
        e_step: EStep = point.saved
        old_coefficients, old_precision, skew = layout.split(point.theta)
        tolerance = worst * _STEP_ACCURACY

        gram = objective.weighted_gram(point)
        coefficients = self.location_step(shrinkage, point, slopes, tolerance, _SWEEPS, gram)
        scatter, latent_moments = ecm_steps.moments_after(
            e_step.products, e_step.skew_scores, gram, skew, coefficients - old_coefficients
        )

        if self._is_skewed:
            ridge = shrinkage.ridge[self._skew_at]
            # This overwrites `skew`, which is no view of θ.
            if not ecm_steps.solve_skew(scatter, latent_moments, ridge, layout.skewed, skew):
                return None

        scatter, penalty = self.precision_problem(shrinkage, scatter, slopes)
        precision, is_bounded = glasso.improve(
            scatter, penalty, old_precision, e_step.covariance, tolerance
        )
        if not is_bounded:
            return None

        theta = layout.join(coefficients, precision, skew, layout.log_nu(point.theta))
        return self._nu_step(theta) if objective.moves_nu else theta

    def location_step(
        self,
        shrinkage: Shrinkage,
        point: Point,
        slopes: Array,
        tolerance: float,
        sweeps: int,
        gram: Array | None = None,
    ) -> Array:
        """Return the B' that minimises the expected cost, given the point's Ω and η.

        `slopes` multiply the norms of θ's groups. `gram` is the objective's `weighted_gram` at the
        point, if the caller has it.
        """
        objective = self.objective
        q = objective.q
        if gram is None:
            gram = objective.weighted_gram(point)
        coefficients, precision, skew = objective.layout.split(point.theta)
        coefficients = coefficients.copy()
        metric = precision + skew[:, None] * skew
        gradient = point.gradient[self._location_at].reshape(q, -1)

        # θ begins with B, response by response, and every response has the groups of the first.
        group_count = shrinkage.groups(slice(0, len(objective.x))).stop
        edges = shrinkage.edges[: group_count + 1]
        by_response = slopes[: q * group_count].reshape(q, -1)
        ecm_steps.descend(
            gram, metric, gradient, coefficients, edges, by_response, tolerance, sweeps
        )
        return coefficients

    def precision_problem(
        self, shrinkage: Shrinkage, scatter: Array, slopes: Array
    ) -> tuple[Array, Array]:
        """Return the scatter and penalty matrices of the graphical lasso that is the step in Ω.

        The graphical lasso's objective is twice the cost, and counts each ω_jk twice, so the slopes
        carry over as they are. A linear penalty on Ω's diagonal joins tr(SΩ), doubled.
        """
        unfold = symmetric(self.objective.q)
        penalty = slopes[shrinkage.groups(self._precision_at)].take(unfold)
        linear = shrinkage.linear[self._precision_at].take(unfold)
        return scatter + 2 * linear, penalty

    def _nu_step(self, theta: Array) -> Array:
        """Take a Newton step in log ν on the observed likelihood.

        That is the ECME of Liu and Rubin (1994), which converges much faster than EM's own step.
        """
        objective = self.objective
        layout = objective.layout
        point = objective.evaluate(theta)
        e_step: EStep | None = point.saved
        if e_step is None:  # Ω is not positive definite
            return theta

        # The absolute value makes this a descent where the loss is not convex in log ν.
        curvature = abs(e_step.nu_curvature) + 1e-300
        gradient = point.gradient[layout.at("nu")].item()
        step = np.clip(-gradient / curvature, -1, 1)
        log_nu = layout.log_nu(theta)
        no_worse = point.loss + ROUNDING * (1 + abs(point.loss))
        for length in _NU_STEP_LENGTHS:
            new_log_nu = np.clip(log_nu + length * step, *NU.linked_bounds)
            trial = layout.with_log_nu(theta, new_log_nu)
            if objective.evaluate(trial).loss <= no_worse:
                return trial
        return theta
