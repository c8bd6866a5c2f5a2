"""The ECM loop of Chen (2011) for several responses, at one pair of penalties."""

from collections.abc import Iterator

import numpy as np

from bayesjoint.arrays import Array, symmetric
from bayesjoint.objectives.base import Point
from bayesjoint.objectives.multivariate.objective import Multivariate
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers import ecm_steps, glasso
from bayesjoint.optimize.solvers.newton import Solution, Status

_MEMORY = 6  # steps that Anderson's extrapolation looks back on
#: Limits on a standardised ω_jj and on a skewness η_j σ_j, beyond which they are diverging.
_COLLAPSED, _RUNAWAY = 1e12, 500.0


class _Anderson:
    """Extrapolates from the last few cycles, since the last time that failed."""

    def __init__(self, likelihood: Multivariate) -> None:
        self.bounds, self.count = (likelihood.lower, likelihood.upper), 0
        self.inputs, self.outputs = np.empty((2, _MEMORY + 1, likelihood.size))

    def candidates(self, point: Point, theta: Array) -> Iterator[Array]:
        """Yield an extrapolation of the cycle from `point` to θ and, if that is refused, θ."""
        newest, self.count = self.count % len(self.inputs), self.count + 1
        self.inputs[newest], self.outputs[newest] = point.theta, theta
        if self.count > 1:
            past = self.inputs[: self.count], self.outputs[: self.count]
            yield ecm_steps.extrapolate(*past, theta, point.spread, *self.bounds)
            self.inputs[0], self.outputs[0], self.count = point.theta, theta, 1
        yield theta


class ECM:
    """Alternates the E-step with conditional steps in B, Ω, η and ν.

    Each step lowers the expected complete-data objective, with a concave penalty replaced by its
    tangent. Extrapolations are kept only if they help, so the objective never rises.
    """

    def __init__(self, likelihood: Multivariate, most_active: float = np.inf) -> None:
        self.likelihood, self.most_active = likelihood, most_active
        self._skew_at = likelihood.slices[2] if len(likelihood.skewed) else slice(0, 0)

    def minimize(
        self, shrinkage: Shrinkage, point: Point, tolerance: float, cycles: int = 2000
    ) -> Solution:
        """Iterate until every parameter meets its optimality condition."""
        likelihood = self.likelihood
        objective = point.loss + shrinkage.value(point.theta)
        anderson = _Anderson(likelihood)
        status: Status = "stalled"
        for _ in range(cycles):
            if not np.isfinite(objective) or self._diverged(point):
                return Solution(point, objective, "diverged")
            if np.count_nonzero(point.theta[likelihood.slices[0]]) > self.most_active:
                return Solution(point, objective, "saturated")
            slopes = shrinkage.slopes(point.theta)
            worst = shrinkage.violations(likelihood, point, slopes).max()
            if worst < tolerance:
                status = "converged"
                break
            theta = self._cycle(shrinkage, point, slopes, worst)
            if theta is None:
                return Solution(point, objective, "diverged")
            for candidate in anderson.candidates(point, theta):
                trial = likelihood.evaluate(candidate)
                value = trial.loss + shrinkage.value(trial.theta)
                if value <= objective + 1e-14 * (1 + abs(objective)):
                    point, objective = trial, value
                    break
            else:
                status = "converged" if worst < 1e-6 else "stalled"
                break
        return Solution(point, objective, status)

    def _diverged(self, point: Point) -> bool:
        if point.theta[self.likelihood.slices[1]].max() > _COLLAPSED:
            return True
        at = self._skew_at
        return at.stop > at.start and np.abs(point.theta[at] * point.spread[at]).max() > _RUNAWAY

    def _cycle(
        self, shrinkage: Shrinkage, point: Point, slopes: Array, worst: float
    ) -> Array | None:
        likelihood, step, free = self.likelihood, point.rows, self.likelihood.skewed
        before, precision, skew = likelihood.split(point.theta)
        gram = likelihood.weighted_gram(point)
        coefficients = self.location_step(shrinkage, point, slopes, worst / 10, 20, gram)
        scatter, pull = ecm_steps.moved(
            step.products, step.tilts, gram, skew, coefficients - before
        )
        if len(free) and not ecm_steps.solve_skew(
            scatter, pull, shrinkage.ridge[self._skew_at], free, skew
        ):
            return None
        problem = self.precision_problem(shrinkage, scatter, slopes)
        found, bounded = glasso.improve(*problem, precision, step.covariance, worst / 10)
        if not bounded:
            return None
        theta = likelihood.join(coefficients, found, skew, point.theta[-1])
        return self._nu_step(theta) if likelihood.moves_nu else theta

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
        likelihood, q = self.likelihood, self.likelihood.q
        coefficients, precision, skew = likelihood.split(point.theta)
        groups = shrinkage.groups(slice(0, len(likelihood.x))).stop  # for each response
        coefficients = coefficients.copy()
        ecm_steps.descend(
            likelihood.weighted_gram(point) if gram is None else gram,
            precision + skew[:, None] * skew,
            point.gradient[likelihood.slices[0]].reshape(q, -1),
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
        at, index = self.likelihood.slices[1], symmetric(self.likelihood.q)
        penalty = slopes[shrinkage.groups(at)].take(index)
        return scatter + 2 * shrinkage.tilt[at].take(index), penalty

    def _nu_step(self, theta: Array) -> Array:
        """Take a Newton step in log ν on the observed likelihood, which beats EM's own."""
        likelihood = self.likelihood
        point = likelihood.evaluate(theta)
        if point.rows is None:
            return theta
        bend = abs(point.rows.nu_bend) + 1e-300
        step = np.clip(-point.gradient[-1] / bend, -1, 1)
        for length in 0.5 ** np.arange(6):
            moved = np.clip(
                np.append(theta[:-1], theta[-1] + length * step), likelihood.lower, likelihood.upper
            )
            if likelihood.evaluate(moved).loss <= point.loss + 1e-14 * (1 + abs(point.loss)):
                return moved
        return theta
