"""Begin a kernel-likelihood fit: a starting regression, its bandwidth, and the nearest maximum."""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import gram, robust_spread
from bayesjoint.errors import ExactFitError
from bayesjoint.families import FAMILIES
from bayesjoint.families.kernel import plug_in_bandwidth
from bayesjoint.objectives.joint import Joint
from bayesjoint.objectives.kde.objective import KernelLikelihood
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import joint as single
from bayesjoint.optimize.recipes import starts
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import LOOSE, Newton
from bayesjoint.optimize.tuning.path_grid import Beginning


def _regression(likelihood: KernelLikelihood, allowed: Array) -> Array:
    """Return least squares, or median regression by reweighting it."""
    slopes = allowed & (likelihood.blocks[0].term_of >= 0)
    x, y = likelihood.x[slopes], likelihood.y - likelihood.offsets[0]
    # The likelihood ignores a shift in y, so the start has an intercept even if the model has none.
    x, w = np.vstack([np.full(len(y), likelihood.blocks[0].stretch), x]), likelihood.w
    beta = np.zeros(len(x))
    for _ in range(100 if likelihood.family.start == "median" else 1):
        before, beta = beta, np.linalg.lstsq(gram(x, w), x @ (w * y), rcond=1e-14)[0]
        residuals = y - beta @ x
        spread = robust_spread(residuals, likelihood.w) + 1e-300
        w = likelihood.w * spread / np.maximum(np.abs(residuals), 1e-3 * spread)
        if np.abs(beta - before).max() * x[0, 0] < 0.01 * spread / np.sqrt(likelihood.n):
            break
    theta = np.zeros(likelihood.size)
    theta[slopes] = beta[1:]
    return theta


def _screened(likelihood: KernelLikelihood, options: Options) -> Array:
    """Choose columns under a parametric error law, since there are no residuals yet."""
    spec, robust = likelihood.spec, likelihood.family.start == "median"
    stand_in = replace(
        spec,
        family=FAMILIES["student_t" if robust else "normal"],
        nu=3.0 if robust else None,
        designs=spec.designs | {"scale": spec.constant()},
    )
    joint = Joint(stand_in, likelihood.table, likelihood.w, likelihood.standardize)
    beginning = single.begin_joint(joint, options)
    return beginning.shrinkage.active(beginning.pilots[0].point.theta)[joint.slices[0]]


def begin(likelihood: KernelLikelihood, options: Options) -> Beginning:
    """Fix the bandwidth, and find the maximum next to the starting regression."""
    wide, family = starts.is_wide(likelihood), likelihood.family
    allowed = _screened(likelihood, options) if wide else np.ones(likelihood.size, bool)
    theta = _regression(likelihood, allowed)
    residuals = likelihood.residuals(theta)
    if not np.ptp(residuals) > 1e-10 * likelihood.blocks[0].stretch:
        raise ExactFitError("The location fits the response exactly, so the errors have no scale.")
    bandwidth = family.bandwidth or (family.adjust or 1) * plug_in_bandwidth(
        residuals, likelihood.w
    )
    if not bandwidth > 1e-9 * np.median(np.abs(residuals - residuals.mean())):
        raise ValueError(
            "The plug-in bandwidth is zero, because most residuals are tied. "
            "Give one with family=bj.Kernel(bandwidth=...)."
        )
    likelihood = likelihood.smoothed(bandwidth, theta)
    shrinkage = Shrinkage.over(likelihood, options.penalty, options.keep)
    pilot = Newton(likelihood).minimize(shrinkage.only(allowed), likelihood.evaluate(theta), LOOSE)
    return Beginning(likelihood, shrinkage, [pilot], None)
