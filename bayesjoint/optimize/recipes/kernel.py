"""Fit a kernel likelihood: a starting regression, its bandwidth, and the nearest maximum."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.formula import CONSTANT
from bayesjoint.data.scaling import gram, quantile, robust_sd
from bayesjoint.data.ties import Ties
from bayesjoint.design.design import Design
from bayesjoint.errors import EXACT_FIT, ExactFitError
from bayesjoint.families import FAMILIES
from bayesjoint.families.kernel import plug_in_bandwidth
from bayesjoint.likelihood.kernel.objective import KernelObjective
from bayesjoint.likelihood.rows import JointObjective, RowObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import joint
from bayesjoint.optimize.ridge import Ridge
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.size import is_wide
from bayesjoint.optimize.solvers.newton import LOOSE, Newton
from bayesjoint.optimize.tuning.path_grid import InitialFits

_ROBUST_NU = 3.0  # of the t errors under which columns are screened
# Median regression weights a row by 1/|residual|, counting this share of an sd as zero, until it
# moves by less than this share of a standard error.
_ZERO_RESIDUAL, _SETTLED, _MOST_REWEIGHTINGS = 1e-3, 0.01, 100
_TIED = 1e-9  # a bandwidth below this share of the typical residual comes of ties
# At this many steps of a rounded response, the ripple in its kernel density is under 0.2%.
_RESOLUTIONS = 0.6
_HEAP, _ABOVE_OTHERS = 0.1, 3  # a value with this share, and this many times its neighbours'
# In residual sds times a heap's share. Its kernel then adds a third to the density's peak.
_HEAP_WIDTH = 3


def _regression(objective: KernelObjective, allowed: Array) -> Array:
    """Return least squares, or median regression by reweighting it."""
    slopes = allowed & (objective.layout.block("location").term_of >= 0)
    x, y = objective.x[slopes], objective.y - objective.offsets["location"]
    # The likelihood ignores a shift in y, so the start has an intercept even if the model has none.
    x, w = np.vstack([np.full(len(y), objective.layout.block("location").stretch), x]), objective.w
    beta = np.zeros(len(x))
    for _ in range(_MOST_REWEIGHTINGS if objective.family.start == "median" else 1):
        before, beta = beta, np.linalg.lstsq(gram(x, w), x @ (w * y), rcond=1e-14)[0]
        residuals = y - beta @ x
        sd = robust_sd(residuals, objective.w) + 1e-300
        w = objective.w * sd / np.maximum(np.abs(residuals), _ZERO_RESIDUAL * sd)
        if np.abs(beta - before).max() * x[0, 0] < _SETTLED * sd / np.sqrt(objective.n):
            break
    theta = np.zeros(objective.size)
    theta[slopes] = beta[1:]
    return theta


def _screened(objective: KernelObjective, options: Options) -> Array:
    """Choose columns under a parametric error law, since there are no residuals yet."""
    spec, robust = objective.spec, objective.family.start == "median"
    designs = spec.designs | {"scale": Design.learn(CONSTANT, spec.table, spec.weights)}
    family, nu = (FAMILIES["student_t"], _ROBUST_NU) if robust else (FAMILIES["normal"], None)
    stand_in: JointObjective = RowObjective(
        replace(spec, family=family, nu=nu, designs=designs),
        objective.table,
        objective.w,
        objective.coordinates,
    )
    fits = joint.initial_fits(stand_in, options)
    return fits.shrinkage.active(fits.pilots[0].point.theta)[stand_in.layout.at("location")]


def _bandwidths(objective: KernelObjective, residuals: Array) -> dict[str, float]:
    """Return the likelihood's bandwidth, and that of the density which predictions use."""
    family, ties, w = objective.family, objective.ties, objective.w
    h = family.bandwidth or (family.adjust or 1) * plug_in_bandwidth(residuals, w)
    for_heap = 0.0
    if ties and not family.bandwidth:
        h = max(h, _RESOLUTIONS * ties.resolution)
        sd = robust_sd(residuals - quantile(residuals, w, 0.5), w)
        for_heap = _is_heap(ties) * _HEAP_WIDTH * ties.share * sd
    if not h > _TIED * np.median(np.abs(residuals - residuals.mean())):
        raise ValueError(
            "The plug-in bandwidth is zero, because most residuals are tied. "
            "Give one with family=bj.Kernel(bandwidth=...)."
        )
    return {"bandwidth": max(h, for_heap), "density_bandwidth": h}


def initial_fits(objective: KernelObjective, options: Options) -> InitialFits:
    """Fix the bandwidth, and find the maximum next to the starting regression."""
    allowed = _screened(objective, options) if is_wide(objective) else np.ones(objective.size, bool)
    theta = _regression(objective, allowed)
    residuals = objective.residuals(theta)
    if not np.ptp(residuals) > EXACT_FIT * objective.layout.block("location").stretch:
        raise ExactFitError("The location fits the response exactly, so the errors have no scale.")
    objective = objective.smoothed(_bandwidths(objective, residuals), theta)
    shrinkage = Shrinkage.over(objective, options.penalty, options.keep)
    ridge = Ridge(objective, shrinkage, options)
    shrinkage = ridge.start(shrinkage, allowed)
    pilot = Newton(objective).minimize(shrinkage.only(allowed), objective.evaluate(theta), LOOSE)
    pilot, shrinkage = ridge.estimate(shrinkage, pilot, allowed)
    return InitialFits(objective, shrinkage, [pilot], None, _tie_notes(objective))


def _is_heap(ties: Ties) -> bool:
    return ties.share >= max(_HEAP, _ABOVE_OTHERS * ties.beside)


def _tie_notes(objective: KernelObjective) -> list[str]:
    """Warn of ties that line up in the residuals when the slopes are zero, and so reward that."""
    ties, h = objective.ties, objective.constants["bandwidth"]
    if not ties or ties.share < _HEAP or not objective.layout.block("location").term_of.max() >= 0:
        return []
    if not _is_heap(ties) and h >= _RESOLUTIONS * ties.resolution:
        return []
    return [
        f"{ties}. The kernel likelihood rewards slopes of zero, under which their residuals tie "
        "too, so effects may be missed. Compare with a larger bandwidth, or a parametric family."
    ]


def with_bandwidth(objective: KernelObjective, options: Options) -> KernelObjective:
    """Return the objective at the bandwidth that a fit would use."""
    return cast(KernelObjective, initial_fits(objective, options).objective)


fit = partial(joint.fit_from, initial_fits)
