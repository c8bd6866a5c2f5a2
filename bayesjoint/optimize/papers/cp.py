"""Mallows's Cp as MRCEII uses it (Chen, 2011, equation 2.19). Its answers must not change.

Given Ω, η and the E-step, the step in B is a weighted least-squares problem with a lasso penalty
(equations 2.17 and 3.20). Cp is RSS/σ̂² - n + 2d in that problem, for d nonzero coefficients.
"""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.multivariate.e_step import EStep
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.tuning.tuner import Step


def least_cp(objective: MultivariateObjective, steps: list[Step]) -> int:
    """Return the position of the best of the steps, which share one tau_precision.

    The least-squares problem is itself set by the chosen step. So the choice begins in the middle,
    and is repeated until it returns to a step that it has chosen before.
    """
    if len(objective.x) >= len(objective.w):
        raise ValueError("select='cp' needs more rows than columns, to estimate the variance.")
    candidates = np.array([objective.layout.split(step.theta).coefficients for step in steps])
    chosen = len(steps) // 2
    seen = set()
    while chosen not in seen:
        seen.add(chosen)
        chosen = int(np.argmin(_cp(objective, steps[chosen].theta, candidates)))
    return chosen


def _cp(objective: MultivariateObjective, theta: Array, candidates: Array) -> Array:
    """Return Cp, but for a constant, of each candidate B' in the least-squares problem at θ."""
    x = objective.x
    e_step: EStep = objective.evaluate(theta).saved
    _, precision, skew = objective.layout.split(theta)

    # The thesis's Ω₀ and Y₀, and the rows' weights.
    metric = precision + np.outer(skew, skew)
    skew_shift = np.outer(np.linalg.solve(metric, skew), e_step.latent / e_step.mixing)
    target = objective.z - skew_shift
    w = objective.w * e_step.mixing

    def residual_squares(coefficients: Array) -> float:
        residuals = target - coefficients @ x
        return ((metric @ residuals) * residuals).sum(axis=0) @ w

    weighted_x = x * w
    unpenalised = np.linalg.solve(weighted_x @ x.T, weighted_x @ target.T).T
    variance = residual_squares(unpenalised) / (objective.q * (objective.n - len(x)))
    squares = np.array([residual_squares(coefficients) for coefficients in candidates])
    return squares / variance + 2 * np.count_nonzero(candidates, axis=(1, 2))
