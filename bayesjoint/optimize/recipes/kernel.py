"""Fit a kernel likelihood: a starting regression, its bandwidth, and the nearest maximum.

The bandwidth comes from the starting residuals, and is then held fixed. From that first maximum on,
the path and its tuning are those of `joint.py`.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.formula import CONSTANT
from bayesjoint.data.scaling import gram, quantile, robust_sd
from bayesjoint.data.ties import Ties
from bayesjoint.design.design import Design
from bayesjoint.diagnostics.notes import Note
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

#: The degrees of freedom of the t errors under which columns are screened for a median start.
_ROBUST_NU = 3.0

# Median regression is least squares, reweighted by 1/|residual|.
#: A residual counts as at least this share of their sd, so that no weight is infinite.
_LEAST_RESIDUAL = 1e-3
#: It stops once no coefficient moves by this share of a standard error.
_MEDIAN_TOLERANCE = 0.01
#: The most times that it reweights.
_MOST_REWEIGHTINGS = 100

#: A bandwidth below this share of the typical residual comes of ties.
_ZERO_BANDWIDTH = 1e-9
#: The least bandwidth, in steps of a rounded response. The density's ripple is then under 0.2%.
_BANDWIDTH_PER_STEP = 0.6

# A response is *heaped* if one value is far commoner than rounding would explain.
#: The least share of the rows at that value.
_HEAP_SHARE = 0.1
#: The least ratio of that share to those of the neighbouring values.
_HEAP_RATIO = 3
#: The least bandwidth, in residual sds times that share. The heap then adds a third to the peak.
_HEAP_BANDWIDTH = 3


def initial_fits(objective: KernelObjective, options: Options) -> InitialFits:
    """Fix the bandwidth, and find the maximum next to the starting regression."""
    allowed = _screened(objective, options) if is_wide(objective) else np.ones(objective.size, bool)
    theta = _starting_regression(objective, allowed)
    residuals = objective.residuals(theta)
    response_sd = objective.layout.block("location").stretch
    if not np.ptp(residuals) > EXACT_FIT * response_sd:
        raise ExactFitError("The location fits the response exactly, so the errors have no scale.")
    objective = objective.smoothed(_bandwidths(objective, residuals), theta)

    shrinkage = Shrinkage.over(objective, options.penalty, options.keep)
    ridge = Ridge(objective, shrinkage, options)
    shrinkage = ridge.start(shrinkage, allowed)
    pilot = Newton(objective).minimize(shrinkage.only(allowed), objective.evaluate(theta), LOOSE)
    pilot, shrinkage = ridge.estimate(shrinkage, pilot, allowed)
    return InitialFits(objective, shrinkage, [pilot], None, _tie_notes(objective))


def with_bandwidth(objective: KernelObjective, options: Options) -> KernelObjective:
    """Return the objective at the bandwidth that a fit would use."""
    return cast(KernelObjective, initial_fits(objective, options).objective)


#: Maps the objective and the options to the tuned estimate.
fit = partial(joint.fit_from, initial_fits)


def _screened(objective: KernelObjective, options: Options) -> Array:
    """Mark the columns of a wide design that a parametric model's pilot keeps.

    The kernel likelihood cannot screen them itself, since it needs residuals for its bandwidth.
    """
    spec = objective.spec
    designs = spec.designs | {"scale": Design.learn(CONSTANT, spec.table, spec.weights)}
    if objective.family.start == "median":
        spec = replace(spec, family=FAMILIES["student_t"], nu=_ROBUST_NU, designs=designs)
    else:
        spec = replace(spec, family=FAMILIES["normal"], nu=None, designs=designs)
    parametric: JointObjective = RowObjective(
        spec, objective.table, objective.w, objective.coordinates
    )
    fits = joint.initial_fits(parametric, options)
    best_pilot = fits.pilots[0]
    return fits.shrinkage.active(best_pilot.point.theta)[parametric.layout.at("location")]


def _starting_regression(objective: KernelObjective, allowed: Array) -> Array:
    """Return θ from least squares or median regression on the `allowed` columns."""
    block = objective.layout.block("location")
    is_slope = allowed & (block.term_of >= 0)
    y = objective.y - objective.offsets["location"]
    # The likelihood ignores a shift in y, so the start has an intercept even if the model has none.
    # Like the other columns, it is in units of the response's sd.
    x = np.vstack([np.full(len(y), block.stretch), objective.x[is_slope]])
    if objective.family.start == "median":
        coefficients = _median_regression(x, y, objective.w, block.stretch)
    else:
        coefficients = _least_squares(x, y, objective.w)
    theta = np.zeros(objective.size)
    theta[is_slope] = coefficients[1:]
    return theta


def _least_squares(x: Array, y: Array, w: Array) -> Array:
    """Return the weighted least-squares coefficients. x is (columns, rows)."""
    coefficients, *_ = np.linalg.lstsq(gram(x, w), x @ (w * y), rcond=1e-14)
    return coefficients


def _median_regression(x: Array, y: Array, w: Array, column_sd: float) -> Array:
    """Minimise Σ w |y - x'β| roughly, by iteratively reweighted least squares."""
    coefficients = np.zeros(len(x))
    working_weights = w
    for _ in range(_MOST_REWEIGHTINGS):
        previous = coefficients
        coefficients = _least_squares(x, y, working_weights)
        residuals = y - coefficients @ x
        sd = robust_sd(residuals, w) + 1e-300
        largest_move = np.abs(coefficients - previous).max() * column_sd
        if largest_move < _MEDIAN_TOLERANCE * sd / np.sqrt(w.sum()):
            break
        working_weights = w * sd / np.maximum(np.abs(residuals), _LEAST_RESIDUAL * sd)
    return coefficients


def _bandwidths(objective: KernelObjective, residuals: Array) -> dict[str, float]:
    """Return the likelihood's bandwidth, and that of the density which predictions use.

    Unless the user gave one, rounding in the response raises both. A heap raises only the first,
    so that it cannot draw the slopes to zero.
    """
    family = objective.family
    ties = objective.ties
    w = objective.w
    for_density = family.bandwidth or (family.adjust or 1) * plug_in_bandwidth(residuals, w)
    for_heap = 0.0
    if ties and not family.bandwidth:
        for_density = max(for_density, _BANDWIDTH_PER_STEP * ties.resolution)
        if _is_heap(ties):
            sd = robust_sd(residuals - quantile(residuals, w, 0.5), w)
            for_heap = _HEAP_BANDWIDTH * ties.share * sd

    typical_residual = np.median(np.abs(residuals - residuals.mean()))
    if not for_density > _ZERO_BANDWIDTH * typical_residual:
        raise ValueError(
            "The plug-in bandwidth is zero, because most residuals are tied. "
            "Give one with family=bj.Kernel(bandwidth=...)."
        )
    return {"bandwidth": max(for_density, for_heap), "density_bandwidth": for_density}


def _is_heap(ties: Ties) -> bool:
    """Tell whether the commonest value is far commoner than rounding would explain."""
    return ties.share >= max(_HEAP_SHARE, _HEAP_RATIO * ties.beside)


def _tie_notes(objective: KernelObjective) -> list[Note]:
    """Warn of ties that line up in the residuals when the slopes are zero, and so reward that."""
    ties = objective.ties
    has_slopes = (objective.layout.block("location").term_of >= 0).any()
    if not ties or ties.share < _HEAP_SHARE or not has_slopes:
        return []
    smooths_rounding = objective.constants["bandwidth"] >= _BANDWIDTH_PER_STEP * ties.resolution
    if smooths_rounding and not _is_heap(ties):
        return []
    cause = (
        f"{ties}. The kernel likelihood rewards slopes of zero, under which their residuals tie "
        "too, so effects may be missed."
    )
    return [Note("kernel_ties", cause, "Compare with a larger bandwidth, or a parametric family.")]
