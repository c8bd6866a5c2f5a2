"""Mallows's Cp as MRCEII uses it (Chen, 2011). Its answers must not change."""

import numpy as np

from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.tuning.tuner import Step


def least_cp(objective: MultivariateObjective, steps: list[Step]) -> Step:
    """Return the best of the steps at one tau_precision.

    The residuals are whitened by the chosen fit, so the choice is repeated until it stays.
    """
    x, z, layout = objective.x, objective.z, objective.layout
    if len(x) >= len(objective.w):
        raise ValueError("select='cp' needs more rows than columns, to estimate the variance.")
    slopes = np.array([layout.split(step.theta)[0] for step in steps])
    chosen, seen = len(steps) // 2, set()
    while chosen not in seen:
        seen.add(chosen)
        e_step = objective.evaluate(steps[chosen].theta).saved
        _, precision, skew = layout.split(steps[chosen].theta)
        metric, w = precision + np.outer(skew, skew), objective.w * e_step.mixing
        target = z - np.outer(np.linalg.solve(metric, skew), e_step.latent / e_step.mixing)
        least_squares = np.linalg.solve((x * w) @ x.T, (x * w) @ target.T).T
        residuals = target - np.vstack([least_squares[None], slopes]) @ x
        full, *squares = (((metric @ r) * r).sum(axis=0) @ w for r in residuals)
        variance = full / (objective.q * (objective.n - len(x)))
        chosen = int(np.argmin(squares / variance + 2 * np.count_nonzero(slopes, axis=(1, 2))))
    return steps[chosen]
