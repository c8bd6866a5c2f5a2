"""What the quadratics stand in for."""

from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.priors.blocks import WALL
from bayesjoint.likelihood.rows import RowObjective

_FLOPS = 100  # of a factorisation, that cost as much as one predictor in one row


class Target:
    """The log-likelihood, plus the priors that are not normal: those of log ν, and of floors.

    Attributes
    ----------
    work : int
        How many linear predictors it has evaluated, over all rows, or the worth in those of the
        factorisations between them. It bounds a run as time would, but leaves the draws a function
        of the seed.
    """

    def __init__(self, objective: RowObjective[Any, Any]) -> None:
        self.objective, self.size, self.work = objective, objective.layout.coefficients, 0
        layout = objective.layout
        parts = [layout.blocks[k].parameter for k in layout.owner[: self.size]]
        scalar = np.array([part.scalar for part in parts])
        self._scalars = np.flatnonzero(scalar)
        self._shape, self._rate = np.array([part.prior_gamma for part in parts])[scalar].T
        self._floored = np.flatnonzero(~scalar & np.isfinite(layout.lower[: self.size]))
        self._floors = layout.lower[self._floored]

    def __call__(self, thetas: Array, gradient: bool = False) -> Array:
        """Return each θ's value, followed in its row by any `gradient`. Failures are -inf."""
        predictors = len(self.objective.w) * len(self.objective.layout.blocks)
        self.work += len(thetas) * max(predictors, self.size**3 // _FLOPS)
        found = self.objective.log_likelihoods(thetas, gradient)
        if len(self._scalars):
            logs = thetas[:, self._scalars]
            found[:, 0] += logs @ self._shape - np.exp(logs) @ self._rate
            if gradient:
                found[:, 1 + self._scalars] += self._shape - self._rate * np.exp(logs)
        if len(self._floored):
            below = np.maximum(self._floors - thetas[:, self._floored], 0)
            found[:, 0] -= WALL * (below**2).sum(axis=1)
            if gradient:
                found[:, 1 + self._floored] += 2 * WALL * below
        if not (finite := np.isfinite(found).all(axis=1)).all():
            found[~finite] = 0.0
            found[~finite, 0] = -np.inf
        return found

    def curvature(self, thetas: Array) -> Array:
        """Return minus the mean of the second derivatives at these θ."""
        diagonal = np.zeros(self.size)
        diagonal[self._scalars] = self._rate * np.exp(thetas[:, self._scalars]).mean(axis=0)
        diagonal[self._floored] = 2 * WALL * (thetas[:, self._floored] < self._floors).mean(axis=0)
        return self.objective.n * self.objective.mean_hessian(thetas) + np.diag(diagonal)
