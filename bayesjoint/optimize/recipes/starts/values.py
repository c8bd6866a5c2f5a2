"""Starting values for one component: robust least squares, and skewed copies of that."""

import numpy as np
from scipy.special import logit

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import robust_sd
from bayesjoint.likelihood.layout import Block
from bayesjoint.likelihood.regression import Regression
from bayesjoint.likelihood.rows import JointObjective

#: The |λ| that a search starts from: clear of the stationary point at 0, yet mild.
START_SKEW = 1.5

_HUBER = 2  # robust sds, beyond which a residual is weighted down
_LEAST_SD = 1e-14  # as a share of the response's sd
_LEAST_DISPERSION_SD = 0.5  # √α for counts. Nearer to Poisson's limit, the slope in log α vanishes.
_NEAR = 4.0  # sds within which no family's tail is steep
_MOST_WIDENINGS = 60
_NO_WEIGHT = 1e-6  # as a share of the largest


def least_squares(joint: JointObjective, w: Array, allowed: Array, rounds: int = 3) -> Array:
    """Return a symmetric θ with a constant scale, which outliers in y hardly affect.

    The location is Huber's M-estimate, by so many `rounds` of reweighted least squares. Only the
    `allowed` entries of θ are fitted.
    """
    layout = joint.layout
    theta = np.zeros(joint.size)
    family_weights = w * joint.in_family  # a hurdle's zeros say nothing of the family's own parts

    y = joint.linked_y
    without_offset = y - joint.offsets["location"]
    residuals = without_offset
    location = layout.at("location")
    for _ in range(rounds):
        cutoff = _HUBER * robust_sd(residuals, family_weights) + 1e-300
        huber_weights = family_weights * cutoff / np.maximum(np.abs(residuals), cutoff)
        theta[location] = joint.project("location", y, huber_weights, allowed)
        residuals = without_offset - theta[location] @ joint.design("location")

    for block, entries in zip(layout.blocks, layout.slices, strict=True):
        part = block.parameter
        if part.scalar:
            theta[entries] = part.link.forward(part.start)
        elif part.name == "scale":
            sd = max(_spread(joint, residuals, family_weights), _least_sd(joint, block))
            theta[entries] = joint.project("scale", 2 * np.log(sd), family_weights, allowed)
        elif part.name == "zero":
            theta[entries] = joint.project("zero", logit(_extra_zeros(joint, w)), w, allowed)

    theta = np.clip(theta, layout.lower, layout.upper)
    return _widened(joint, theta, residuals, family_weights, allowed)


def _spread(joint: JointObjective, residuals: Array, w: Array) -> float:
    """Return a robust sd of the residuals, which rows censored at one limit cannot hide."""
    found = robust_sd(residuals, w)
    is_bounded = joint.has_density | np.isfinite(joint.row_data.limits).all(axis=0)
    if is_bounded.all() or not w @ is_bounded > 0:
        return found
    return max(found, robust_sd(residuals[is_bounded], w[is_bounded]))


def _least_sd(joint: JointObjective, scale: Block) -> float:
    """Return the least σ to start from, which is not under the scale's floor."""
    share = _LEAST_SD
    if not joint.family.support.scale_is_variance:
        share = _LEAST_DISPERSION_SD
    elif scale.scaling.intercept:
        share = max(share, np.exp(scale.floor / 2))
    return share * joint.layout.block("location").stretch


def _extra_zeros(joint: JointObjective, w: Array) -> float:
    """Return a start for the probability of an extra zero."""
    share = w @ (joint.y == 0) / w.sum()
    share *= joint.family.support.extra_share_of_zeros
    return float(np.clip(share, 0.01, 0.99))


def _widened(
    joint: JointObjective, theta: Array, residuals: Array, w: Array, allowed: Array
) -> Array:
    """Double σ while some row is in a tail that falls as exp(-eᶻ). Newton only crawls down that."""
    if not (joint.layout.part("scale").any() and joint.family.support.scale_is_variance):
        return theta
    counted = w > _NO_WEIGHT * w.max()
    for _ in range(_MOST_WIDENINGS):
        scale = joint.linear(theta, "scale")
        farthest = np.abs(residuals * np.exp(-scale / 2))[counted].max()
        if farthest < _NEAR:
            break
        log_densities = joint.log_densities_at(theta)
        # A normal tail falls as z², so one that falls by less than z³ is not steep.
        if log_densities[counted].min() > log_densities[counted].max() - farthest**3:
            break
        theta[joint.layout.at("scale")] = joint.project("scale", scale + np.log(4), w, allowed)
    return theta


def shapes(objective: Regression) -> Array:
    """Mark the entries of θ that stay at zero until the location and the scale are placed."""
    parts = [block.parameter for block in objective.layout.blocks]
    is_shape = np.array([part.name == "skew" or part.log_precision_slope > 0 for part in parts])
    return is_shape[objective.layout.owner]


def is_two_sided(objective: Regression) -> bool:
    """Tell whether the skewness, if there is one, often has a maximum on each side of zero."""
    return any(block.parameter.two_sided for block in objective.layout.blocks)


def skewed(
    joint: JointObjective, theta: Array, skew: Array | float, w: Array, allowed: Array
) -> Array:
    """Give a symmetric fit this skewness, and move it so as to keep its mean and variance.

    A standard skew-normal has the mean m = √(2/π)·λ/√(1 + λ²), and the variance 1 - m².
    """
    layout = joint.layout
    mean = np.sqrt(2 / np.pi) * skew / np.hypot(1, skew)
    scale = joint.linear(theta, "scale") - np.log1p(-(mean**2))
    location = joint.linear(theta, "location") - np.exp(scale / 2) * mean
    precisions = w * np.exp(scale.min() - scale)

    start = theta.copy()
    start[layout.at("location")] = joint.project("location", location, precisions, allowed)
    start[layout.at("scale")] = joint.project("scale", scale, w, allowed)
    start[layout.at("skew")] = joint.project("skew", skew, w, allowed)
    return np.clip(start, layout.lower, layout.upper)
