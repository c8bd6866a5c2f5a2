"""A mixed model's loss in its fixed coefficients, with the random ones at their best for each.

A profile stands in for the model without random terms, so the usual solver, ridge and path serve.
"""

from typing import Any, cast

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.compile.linalg import is_definite, make_definite
from bayesjoint.data.table import Table
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.mixed.curvature import Precision
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.regression import Regression
from bayesjoint.optimize.reml.problem import Problem

#: The most Newton steps in the random coefficients, for one evaluation of an `ExactProfile`.
_MOST_STEPS = 50
#: The most times that one such step is halved.
_MOST_HALVINGS = 30
#: A gain in log-likelihood that is small enough for the quadratic to account for.
_NEGLIGIBLE_GAIN = 1e-7
#: A quadratic that is this far off in log-likelihood can have misjudged a term.
_TOLERATED_ERROR = 1.0


class Profile:
    """The profile of the quadratic that approximates a problem's cost at a point.

    Let the cost, without its shrinkage, have the gradient g and the Hessian A there, in the fixed
    entries f and the random ones r. If f changes by d, the best r changes by -A_rr⁻¹(g_r + A_rf d).
    What is left has the gradient g_f - A_fr A_rr⁻¹ g_r, and the Hessian A_ff - A_fr A_rr⁻¹ A_rf.

    Any attribute that it lacks is that of the model without random terms.

    Attributes
    ----------
    gain : float
        How far the cost falls when only the random entries move.
    """

    def __init__(self, problem: Problem, point: Point, precision: Precision) -> None:
        objective = problem.objective
        allowed = problem.shrinkage.allowed
        index = np.flatnonzero(allowed)
        self.problem = problem
        self._rows = objective.rows
        self._point = point
        self._index = index

        weights = objective.observed(point)
        reml_slopes = problem.reml_term.add_curvatures(point, weights)
        gradient = objective.n * point.gradient + precision @ point.theta
        gradient += objective.pull_back(reml_slopes)
        no_fixed = np.zeros_like(allowed)
        curvature, of_random = problem.factorised(point, weights, precision, allowed, no_fixed)
        fixed_columns = curvature.columns(index)

        #: The best change in the random entries is `_step` + `_response` @ d.
        self._step = -of_random.solve(gradient)
        self._response = -of_random.solve(fixed_columns)
        self.gain = float(-gradient @ self._step / 2)

        # Like any loss, the profile is per unit of weight.
        self._loss = (problem.cost_without_shrinkage(point, precision) - self.gain) / objective.n
        self._gradient = np.zeros(len(allowed))
        self._gradient[index] = (gradient[index] + self._step @ fixed_columns) / objective.n
        hessian = (fixed_columns[index] + fixed_columns.T @ self._response) / objective.n
        ridge = np.diag(problem.shrinkage.ridge[index])
        if not is_definite(hessian + ridge):
            hessian = make_definite(hessian + ridge, point.score_sd[index]) - ridge
        self._hessian = np.zeros((len(allowed), len(allowed)))
        self._hessian[np.ix_(index, index)] = hessian

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as while it is being unpickled, and has no `_rows` yet
            raise AttributeError(name)
        return getattr(self._rows, name)

    def as_objective(self) -> Regression:
        """Return itself, with the type of what it stands in for."""
        return cast(Regression, self)

    def evaluate(self, theta: Array) -> Point:
        """Return the quadratic and its gradient."""
        change = theta - self._point.theta[: len(theta)]
        gradient = self._gradient + self._hessian @ change
        loss = self._loss + (gradient + self._gradient) @ change / 2
        return Point(theta, loss, gradient, self._point.score_sd[: len(theta)], None)

    def hessian(self, point: Point, index: Array) -> Array:
        """Return its second derivatives in these entries."""
        return self._hessian[np.ix_(index, index)]

    def clearance(self, theta: Array) -> Array:
        """Return infinity: only the true model can tell whether a predictor is above its floor."""
        return np.full(1, np.inf)

    def whole(self, theta: Array) -> Array:
        """Append the best random entries, and φ, to fixed ones along the last axis."""
        size = self._rows.size
        change = (theta - self._point.theta[:size])[..., self._index]
        whole = self._point.theta + self._step + change @ self._response.T
        whole[..., :size] = theta
        return whole

    def params(self, theta: Array) -> Params:
        """Return the parameters of the whole model."""
        return self.problem.objective.params(self.whole(theta))

    def held_out(self, params: Params, table: Table) -> Array:
        """Return the log-densities of other rows under the whole model."""
        return self.problem.objective.held_out(params, table)

    def refit_on(self, rows: Array) -> MixedObjective:
        """Return the whole model on these rows, to be fitted afresh."""
        return self.problem.objective.refit_on(rows)


class ExactProfile(Profile):
    """What a `Profile` approximates. Each evaluation finds the random coefficients' mode anew.

    That costs a few passes over the rows, where the quadratic costs none. But the quadratic fails
    under separation: where a level's counts are all zero, the likelihood is flat at the estimate,
    and so dropping the factor seems to lose nothing (Hauck and Donner, 1977).
    """

    def __init__(self, problem: Problem, point: Point, precision: Precision) -> None:
        super().__init__(problem, point, precision)
        self._precision = precision
        self._latest = point.theta  # where the next search starts

    def evaluate(self, theta: Array) -> Point:
        """Return the loss and its gradient, and save the `Profile` that touches it there."""
        try:
            local = self._touching(theta)
        except np.linalg.LinAlgError:
            return Point(theta, np.inf, np.full(len(theta), np.nan), np.ones(len(theta)), None)
        found = local.evaluate(theta)
        return Point(theta, found.loss, found.gradient, found.score_sd, local)

    def _touching(self, theta: Array) -> Profile:
        """Return the quadratic at the random coefficients' mode, which Newton's method finds."""
        problem = self.problem
        precision = self._precision
        point = problem.objective.evaluate(np.append(theta, self._latest[len(theta) :]))
        cost = problem.cost_without_shrinkage(point, precision)
        if not np.isfinite(cost):
            raise np.linalg.LinAlgError("The loss is not finite.")
        for _ in range(_MOST_STEPS):
            local = Profile(problem, point, precision)
            if local.gain < _NEGLIGIBLE_GAIN:
                self._latest = point.theta
                return local
            step = local.whole(theta) - point.theta
            for halvings in range(_MOST_HALVINGS):
                trial = problem.objective.evaluate(point.theta + step / 2**halvings)
                trial_cost = problem.cost_without_shrinkage(trial, precision)
                if trial_cost < cost:
                    break
            else:  # rounding hides what is left to gain
                return local
            point = trial
            cost = trial_cost
        raise np.linalg.LinAlgError("The random coefficients have no mode.")

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives in these entries."""
        local: Profile = point.saved
        return local.hessian(point, index)

    def whole(self, theta: Array) -> Array:
        """Append the best random entries, and φ, to fixed ones along the last axis."""
        return np.apply_along_axis(lambda one: self._touching(one).whole(one), -1, theta)

    def confirms(self, theta: Array) -> bool:
        """Tell whether the quadratic at the first point is about right at this θ."""
        error = self.evaluate(theta).loss - super().evaluate(theta).loss
        return bool(self._rows.n * abs(error) < _TOLERATED_ERROR)
