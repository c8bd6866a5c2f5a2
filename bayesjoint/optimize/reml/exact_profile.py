"""The true loss in a mixed model's fixed coefficients, with the random ones profiled out."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.mixed.elimination import Precision
from bayesjoint.optimize.reml.mode import Problem, Profile

_MOST_STEPS = 50
_MOST_HALVINGS = 30
_SETTLED = 1e-7  # a gain in log-likelihood, which the quadratic then accounts for
#: A quadratic that is this far off in log-likelihood can have misjudged a term.
_TOLERATED_ERROR = 1.0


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
        """Return the loss and its gradient. `saved` is the `Profile` that touches it there."""
        try:
            local = self._touching(theta)
        except np.linalg.LinAlgError:
            return Point(theta, np.inf, np.full(len(theta), np.nan), np.ones(len(theta)), None)
        found = local.evaluate(theta)
        return Point(theta, found.loss, found.gradient, found.score_sd, local)

    def _touching(self, theta: Array) -> Profile:
        """Take Newton steps in the random coefficients alone."""
        problem, precision = self.problem, self._precision
        point = problem.objective.evaluate(np.append(theta, self._latest[len(theta) :]))
        cost = problem.cost_of_rows(point, precision)
        if not np.isfinite(cost):
            raise np.linalg.LinAlgError("The loss is not finite.")
        for _ in range(_MOST_STEPS):
            local = Profile(problem, point, precision)
            if local.gain < _SETTLED:
                self._latest = point.theta
                return local
            step = local.whole(theta) - point.theta
            for halvings in range(_MOST_HALVINGS):
                trial = problem.objective.evaluate(point.theta + step / 2**halvings)
                trial_cost = problem.cost_of_rows(trial, precision)
                if trial_cost < cost:
                    break
            else:  # rounding hides what is left to gain
                return local
            point, cost = trial, trial_cost
        raise np.linalg.LinAlgError("The random coefficients have no mode.")

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives in these entries."""
        local: Profile = point.saved
        return local.hessian(point, index)

    def whole(self, theta: Array) -> Array:
        """Add the random entries to fixed ones, along the last axis."""
        return np.apply_along_axis(lambda one: self._touching(one).whole(one), -1, theta)

    def confirms(self, theta: Array) -> bool:
        """Tell whether the quadratic at the first point is about right at this θ."""
        error = self.evaluate(theta).loss - super().evaluate(theta).loss
        return bool(self.n * abs(error) < _TOLERATED_ERROR)
