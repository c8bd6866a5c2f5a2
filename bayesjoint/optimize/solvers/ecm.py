"""The ECM loop of Chen (2011) for several responses, at one pair of penalties."""

from collections.abc import Iterator

import numpy as np

from bayesjoint.arrays import Array, symmetric
from bayesjoint.families.parameters import NU
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers import ecm_steps, glasso
from bayesjoint.optimize.solvers.newton import ACCEPTABLE, ROUNDING, Solution, Status

_INNER, _SWEEPS = 0.1, 20  # a conditional step need only cut the violation to this share
_MEMORY = 6  # steps that Anderson's extrapolation looks back on
#: Limits on a standardised ω_jj and on a skewness η_j σ_j, beyond which they are diverging.
_COLLAPSED, _RUNAWAY = 1e12, 500.0


class _Anderson:
    """Extrapolates from the last few cycles, since the last time that failed."""

    def __init__(self, objective: MultivariateObjective) -> None:
        self.bounds, self.count = (objective.layout.lower, objective.layout.upper), 0
        self.inputs, self.outputs = np.empty((2, _MEMORY + 1, objective.size))

    def candidates(self, point: Point, theta: Array) -> Iterator[Array]:
        """Yield an extrapolation of the cycle from `point` to θ and, if that is refused, θ."""
        newest, self.count = self.count % len(self.inputs), self.count + 1
        self.inputs[newest], self.outputs[newest] = point.theta, theta
        if self.count > 1:
            past = self.inputs[: self.count], self.outputs[: self.count]
            yield ecm_steps.extrapolate(*past, theta, point.score_sd, *self.bounds)
            self.inputs[0], self.outputs[0], self.count = point.theta, theta, 1
        yield theta


class ECM:
    """Alternates the E-step with conditional steps in B, Ω, η and ν.

    Each step lowers the expected complete-data objective, with a concave penalty replaced by its
    tangent. Extrapolations are kept only if they help, so the objective never rises.
    """

    def __init__(self, objective: MultivariateObjective, most_active: float = np.inf) -> None:
        self.objective, self.most_active = objective, most_active
        self._skew_at = objective.layout.at("skew")

    def minimize(
        self, shrinkage: Shrinkage, point: Point, tolerance: float, cycles: int = 2000
    ) -> Solution:
        """Iterate until every parameter meets its optimality condition."""
        objective = self.objective
        cost = point.loss + shrinkage.value(point.theta)
        anderson = _Anderson(objective)
        status: Status = "stalled"
        for _ in range(cycles):
            if not np.isfinite(cost) or self._diverged(point):
                return Solution(point, cost, "diverged")
            if np.count_nonzero(point.theta[objective.layout.at("location")]) > self.most_active:
                return Solution(point, cost, "saturated")
            slopes = shrinkage.slopes(point.theta)
            worst = shrinkage.violations(objective, point, slopes).max()
            if worst < tolerance:
                status = "converged"
                break
            theta = self._cycle(shrinkage, point, slopes, worst)
            if theta is None:
                return Solution(point, cost, "diverged")
            for candidate in anderson.candidates(point, theta):
                trial = objective.evaluate(candidate)
                value = trial.loss + shrinkage.value(trial.theta)
                if value <= cost + ROUNDING * (1 + abs(cost)):
                    point, cost = trial, value
                    break
            else:
                status = "converged" if worst < ACCEPTABLE else "stalled"
                break
        return Solution(point, cost, status)

    def _diverged(self, point: Point) -> bool:
        if point.theta[self.objective.layout.at("precision")].max() > _COLLAPSED:
            return True
        at = self._skew_at
        return at.stop > at.start and np.abs(point.theta[at] * point.score_sd[at]).max() > _RUNAWAY

    def _cycle(
        self, shrinkage: Shrinkage, point: Point, slopes: Array, worst: float
    ) -> Array | None:
        objective, step, free = self.objective, point.saved, self.objective.layout.skewed
        before, precision, skew = objective.layout.split(point.theta)
        gram = objective.weighted_gram(point)
        coefficients = self.location_step(shrinkage, point, slopes, worst * _INNER, _SWEEPS, gram)
        scatter, rhs = ecm_steps.moved(
            step.products, step.skew_scores, gram, skew, coefficients - before
        )
        if len(free) and not ecm_steps.solve_skew(
            scatter, rhs, shrinkage.ridge[self._skew_at], free, skew
        ):
            return None
        problem = self.precision_problem(shrinkage, scatter, slopes)
        found, bounded = glasso.improve(*problem, precision, step.covariance, worst * _INNER)
        if not bounded:
            return None
        theta = objective.layout.join(
            coefficients, found, skew, objective.layout.log_nu(point.theta)
        )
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
        """Return B' by coordinate descent, from the two factors of the Kronecker curvature."""
        objective, q = self.objective, self.objective.q
        coefficients, precision, skew = objective.layout.split(point.theta)
        groups = shrinkage.groups(slice(0, len(objective.x))).stop  # for each response
        coefficients = coefficients.copy()
        ecm_steps.descend(
            objective.weighted_gram(point) if gram is None else gram,
            precision + skew[:, None] * skew,
            point.gradient[objective.layout.at("location")].reshape(q, -1),
            coefficients,
            shrinkage.edges[: groups + 1],
            slopes[: q * groups].reshape(q, -1),
            tolerance,
            sweeps,
        )
        return coefficients

    def precision_problem(
        self, shrinkage: Shrinkage, scatter: Array, slopes: Array
    ) -> tuple[Array, Array]:
        """Return the scatter and penalty of the graphical lasso that is the step in Ω."""
        at, index = self.objective.layout.at("precision"), symmetric(self.objective.q)
        penalty = slopes[shrinkage.groups(at)].take(index)
        return scatter + 2 * shrinkage.linear[at].take(index), penalty

    def _nu_step(self, theta: Array) -> Array:
        """Take a Newton step in log ν on the observed likelihood, which beats EM's own."""
        objective = self.objective
        point = objective.evaluate(theta)
        if point.saved is None:
            return theta
        curvature = abs(point.saved.nu_curvature) + 1e-300
        layout, log_nu = objective.layout, objective.layout.log_nu(theta)
        step = np.clip(-point.gradient[layout.at("nu")].item() / curvature, -1, 1)
        for length in 0.5 ** np.arange(6):
            moved = layout.with_log_nu(theta, np.clip(log_nu + length * step, *NU.linked_bounds))
            if objective.evaluate(moved).loss <= point.loss + ROUNDING * (1 + abs(point.loss)):
                return moved
        return theta
