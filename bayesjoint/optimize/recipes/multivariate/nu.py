"""Estimate the degrees of freedom ν of several responses, before the penalties are tuned.

Under a heavy penalty on Ω, an estimate of ν falls towards zero (Chen, 2011, section 2.2.5). So ν is
estimated once, under a light penalty, and is then held fixed. In a short sample, free coefficients
do the same harm by fitting a few rows exactly. There ν comes from a sparse fit's residuals.
"""

from dataclasses import replace

import numpy as np
import scipy

from bayesjoint.arrays import Array
from bayesjoint.families.parameters import NU
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.recipes.multivariate.starts import LOG_NU_OF_NORMAL, Pilot
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.ecm import ECM

#: A sample is short unless it has more than this many rows for each entry of B.
_ROWS_PER_COEFFICIENT = 2
#: The share of a noise-removing penalty that leaves ν unbiased.
_LIGHT = 0.01
#: The tolerance of the fit that estimates ν with everything else.
_JOINT_TOLERANCE = 1e-4
#: The most cycles of that fit.
_JOINT_CYCLES = 300
#: The tolerance of the sparse fit with normal errors.
_SPARSE_TOLERANCE = 1e-2
#: The bounds on the log of the factor by which that fit's Ω is multiplied.
_LOG_FACTOR_BOUNDS = (-20, 20)


def estimate_log_nu(objective: MultivariateObjective, pilot: Pilot, lasso: Shrinkage) -> float:
    """Return the estimate of log ν.

    `lasso` is a lasso with τ = 1 on the scale of the pilot's residuals. Its linear term is that of
    any penalty on Ω's diagonal, also at τ = 1.
    """
    noise_level = np.sqrt(np.log(objective.n) / objective.n)  # the τ that about removes noise
    sparse = replace(lasso.times(noise_level), linear=lasso.linear * noise_level)

    if objective.n > _ROWS_PER_COEFFICIENT * len(objective.x) * objective.q:
        in_location = objective.layout.part("location")[lasso.edges[:-1]]
        light = sparse.times(np.where(in_location, 0, _LIGHT))
        light = replace(light, linear=lasso.linear * (noise_level * _LIGHT))
        start = objective.evaluate(pilot.start)
        solution = ECM(objective).minimize(light, start, _JOINT_TOLERANCE, _JOINT_CYCLES)
        if solution.status != "diverged":
            return objective.layout.log_nu(solution.point.theta)

    normal = objective.holding_nu(LOG_NU_OF_NORMAL)
    start = normal.evaluate(objective.layout.with_log_nu(pilot.symmetric, LOG_NU_OF_NORMAL))
    solution = ECM(normal).minimize(sparse, start, _SPARSE_TOLERANCE)
    return _log_nu_given(objective, solution.point.theta)


def _log_nu_given(objective: MultivariateObjective, theta: Array) -> float:
    """Maximise the likelihood over ν and a factor on Ω, with the rest of θ held, and return log ν.

    The factor is needed because a normal fit's Ω⁻¹ is the errors' covariance, and not their scale.
    """
    layout = objective.layout
    precision_at = layout.at("precision")

    def loss_and_gradient(logs: Array) -> tuple[float, Array]:
        log_factor, log_nu = logs
        trial = layout.with_log_nu(theta, log_nu)
        trial[precision_at] *= np.exp(log_factor)
        point = objective.evaluate(trial)
        in_log_factor = point.gradient[precision_at] @ trial[precision_at]
        return point.loss, np.append(in_log_factor, point.gradient[layout.at("nu")])

    found = scipy.optimize.minimize(
        loss_and_gradient,
        x0=[0, np.log(NU.start)],
        jac=True,
        bounds=[_LOG_FACTOR_BOUNDS, NU.linked_bounds],
        tol=1e-12,
    )
    _, log_nu = found.x
    return float(log_nu)
