"""The function that the quadratics stand in for."""

from typing import NamedTuple, Protocol, cast

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.priors.base import BOUND_PENALTY
from bayesjoint.likelihood.base import Objective

#: The operations of a factorisation that take as long as one linear predictor in one row.
_FLOPS_PER_PREDICTOR = 100


class Evaluation(NamedTuple):
    """A function's values at several θ, and its gradients there as rows.

    The gradients have no columns unless they were asked for.
    """

    values: Array
    gradients: Array


class _Batched(Protocol):
    """What the objective of a model that supports `approximate` adds to `Objective`."""

    def log_likelihoods(self, thetas: Array, gradient: bool = False) -> Array: ...

    def mean_hessian(self, thetas: Array) -> Array: ...


class Target:
    """The log-likelihood, plus the log-priors that are not normal, which the `Hierarchy` lacks.

    Those are the gamma prior of a scalar such as ν, and the penalty on an intercept that is under
    its lower bound.

    Attributes
    ----------
    size : int
        The number of coefficients.
    work : int
        How many linear predictors it has evaluated, over all rows, or the worth in those of the
        factorisations between them. It bounds a run as time would, but leaves the draws a function
        of the seed.
    """

    def __init__(self, objective: Objective) -> None:
        layout = objective.layout
        self.objective = objective
        self._batched = cast(_Batched, objective)
        self.size = layout.coefficients
        self.work = 0
        predictors = len(objective.w) * len(layout.blocks)
        self._work_per_theta = max(predictors, self.size**3 // _FLOPS_PER_PREDICTOR)

        parts = [layout.blocks[block].parameter for block in layout.owner[: self.size]]
        is_scalar = np.array([part.scalar for part in parts])
        self._scalars = np.flatnonzero(is_scalar)
        self._shape, self._rate = np.array([part.prior_gamma for part in parts])[is_scalar].T
        self._bounded = np.flatnonzero(~is_scalar & np.isfinite(layout.lower[: self.size]))
        self._bounds = layout.lower[self._bounded]

    def __call__(self, thetas: Array, gradient: bool = False) -> Evaluation:
        """Evaluate at each row of `thetas`. Where that fails, the value is -inf with gradient 0."""
        self.work += len(thetas) * self._work_per_theta
        table = self._batched.log_likelihoods(thetas, gradient)
        # These are views, so the table sees what is added to them.
        values = table[:, 0]
        gradients = table[:, 1:]
        if len(self._scalars):
            # The log of a gamma variable has the log-density shape·x - rate·exp(x).
            logs = thetas[:, self._scalars]
            values += logs @ self._shape - np.exp(logs) @ self._rate
            if gradient:
                gradients[:, self._scalars] += self._shape - self._rate * np.exp(logs)
        if len(self._bounded):
            shortfall = np.maximum(self._bounds - thetas[:, self._bounded], 0)
            values -= BOUND_PENALTY * (shortfall**2).sum(axis=1)
            if gradient:
                gradients[:, self._bounded] += 2 * BOUND_PENALTY * shortfall

        is_finite = np.isfinite(table).all(axis=1)
        if not is_finite.all():
            values[~is_finite] = -np.inf
            gradients[~is_finite] = 0.0
        return Evaluation(values, gradients)

    def curvature(self, thetas: Array) -> Array:
        """Return minus the mean of the Hessians at these θ."""
        from_priors = np.zeros(self.size)
        from_priors[self._scalars] = self._rate * np.exp(thetas[:, self._scalars]).mean(axis=0)
        share_below = (thetas[:, self._bounded] < self._bounds).mean(axis=0)
        from_priors[self._bounded] = 2 * BOUND_PENALTY * share_below
        return self.objective.n * self._batched.mean_hessian(thetas) + np.diag(from_priors)

    def least_plausible(self, at_mode: float) -> float:
        """Return a value under which no posterior draw near a mode can lie, given the mode's.

        A draw typically lies size/2 under its mode, so this leaves a very wide margin.
        """
        return at_mode - (100.0 + 10 * self.size)
