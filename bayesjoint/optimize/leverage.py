"""The REML term of a model without random terms: what the scale owes for the location's estimate.

Maximum likelihood rewards a small σ in whichever rows the location can fit exactly. Integrating
the location out adds ½ log|X'WX + R| to the cost, with W = diag(1/σ²) and the ridge R, which takes
that reward away. Its tangent is -½ Σ h_i log σ²_i, where h is the leverage (Verbyla, 1993). That is
linear in θ, and `at_start` and `at` return its coefficients, per unit of weight.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import inverse_of
from bayesjoint.data.scaling import gram, quadratic_forms
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.regression import Regression
from bayesjoint.likelihood.rows import RowObjective

#: The shares of the tangent to try in turn. A mixture's component can escape along the whole of
#: it, by giving up its rows and letting σ grow.
SHARES = (1.0, 0.5, 0.0)


class _Component(NamedTuple):
    """The place of a component's location block, and of those that its precision depends on."""

    location: int
    scales: list[int]


def _components(objective: Regression) -> list[_Component]:
    """List the components, or none if the location's precision depends on no block."""
    blocks = objective.layout.blocks
    locations = [k for k, block in enumerate(blocks) if block.name == "location"]
    components = []
    for location, end in pairwise([*locations, len(blocks)]):
        scales = [k for k in range(location, end) if blocks[k].parameter.log_precision_slope]
        if scales:
            components.append(_Component(location, scales))
    return components


def _set_tangent(
    linear: Array, objective: Regression, component: _Component, leverages: Array, w: Array
) -> None:
    """Write one component's coefficients into `linear`. `w` has its share of each row's weight."""
    # A row of less than unit weight cannot give up a whole degree of freedom, and one whose
    # likelihood is a probability gains nothing from being fitted exactly.
    used = leverages * np.minimum(w, 1) * objective.has_density
    for k in component.scales:
        block = objective.layout.blocks[k]
        slope = objective.design(block.name) @ used / (2 * objective.n)
        linear[objective.layout.slices[k]] = block.parameter.log_precision_slope * slope


def at_start(objective: Regression, allowed: Array) -> Array:
    """Return the tangent if the rows share the location's degrees of freedom by their weights."""
    linear = np.zeros(objective.size)
    w = objective.w * objective.in_family
    for component in _components(objective):
        df = allowed[objective.layout.slices[component.location]].sum()
        _set_tangent(linear, objective, component, df * w / w.sum(), w)
    return linear


def at(objective: Regression, point: Point, ridge: Array, allowed: Array) -> Array:
    """Return the tangent at a point, where h_i = W_i x_i'(X'WX + R)⁻¹x_i in the allowed columns."""
    linear = np.zeros(objective.size)
    if not isinstance(objective, RowObjective):  # a kernel has no σ, and a profile has its own term
        return linear
    components = _components(objective)
    if not components:
        return linear

    inputs = objective.inputs(point.theta)
    shares = objective.model.responsibilities(inputs) * objective.in_family
    precisions = objective.model.location_precision(inputs)
    for component, share, precision in zip(components, shares, precisions, strict=True):
        entries = objective.layout.slices[component.location]
        x = objective.design("location")[allowed[entries]]
        w = objective.w * share
        prior = objective.n * np.diag(ridge[entries][allowed[entries]])
        inverse, log_det = inverse_of(gram(x, w * precision) + prior)
        if np.isfinite(log_det):
            leverages = w * precision * quadratic_forms(x, inverse)
            _set_tangent(linear, objective, component, leverages, w)
    return linear
