"""Terms that a solution holds, though they add less to its likelihood than noise would.

One τ serves every term. So the τ that suits the others best can leave a term on the verge of
entering, shrunk to nearly nothing, and no other τ drops that term alone.
"""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import inverse_of
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.regression import Regression
from bayesjoint.optimize.shrinkage import Shrinkage


def least_gain(objective: Regression, tau: float) -> float:
    """Return the fall in deviance, for each of its columns, that a term must bring to stay.

    A column of noise brings 1 on average. A smaller τ is meant to let such columns in: under the
    adaptive penalty, one enters when it brings nτ.
    """
    return min(1.0, objective.n * tau)


def weakest(
    objective: Regression, shrinkage: Shrinkage, point: Point, among: Array, least: float
) -> int | None:
    """Return the group `among` these of least Wald statistic per column, if under `least`."""
    if not among.any():
        return None
    theta, layout = point.theta, objective.layout
    estimated = shrinkage.active(theta) & (theta > layout.lower) & (theta < layout.upper)
    index = np.flatnonzero(estimated)
    information = objective.n * (objective.hessian(point, index) + np.diag(shrinkage.ridge[index]))
    covariance, log_det = inverse_of(information)
    if not np.isfinite(log_det):
        return None
    statistics = {}
    for group in np.flatnonzero(among).tolist():
        own = slice(*index.searchsorted(shrinkage.edges[group : group + 2]))
        values = theta[index[own]]
        wald = values @ np.linalg.solve(covariance[own, own], values)
        statistics[group] = wald / shrinkage.sizes[group]
    group = min(statistics, key=statistics.__getitem__)
    return group if statistics[group] < least else None
