"""The restricted likelihood's allowance, in the scale, for having estimated the location.

Maximum likelihood rewards a small σ in whichever rows the location can fit exactly. Integrating
the location out adds ½ log|X'WX + R| to the cost, with W = diag(1/σ²), which takes that reward
away. Its tangent is -½ Σ h_i log σ²_i, where h is the leverage (Verbyla, 1993). That is linear in
θ, and `at_start` and `at` return its coefficients, per unit of weight.
"""

from itertools import pairwise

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


def _components(objective: Regression) -> list[tuple[int, list[int]]]:
    """List each component's location block, and its blocks that sharpen the location."""
    blocks = objective.layout.blocks
    firsts = [k for k, block in enumerate(blocks) if block.name == "location"]
    own = [
        (first, [k for k in range(first, end) if blocks[k].parameter.log_precision_slope])
        for first, end in pairwise([*firsts, len(blocks)])
    ]
    return [pair for pair in own if pair[1]]


def _set_tangent(
    linear: Array, objective: Regression, blocks: list[int], leverage: Array, w: Array
) -> None:
    # A row of less than unit weight cannot give up a whole degree of freedom, and one whose
    # likelihood is a probability gains nothing from being fitted exactly.
    used = leverage * np.minimum(w, 1) * objective.has_density
    for k in blocks:
        block = objective.layout.blocks[k]
        slope = objective.design(block.name) @ used / (2 * objective.n)
        linear[objective.layout.slices[k]] = block.parameter.log_precision_slope * slope


def at_start(objective: Regression, allowed: Array) -> Array:
    """Take all rows to have the same leverage."""
    linear, w = np.zeros(objective.size), objective.w * objective.in_family
    for location, blocks in _components(objective):
        leverage = allowed[objective.layout.slices[location]].sum() * w / w.sum()
        _set_tangent(linear, objective, blocks, leverage, w)
    return linear


def at(objective: Regression, point: Point, ridge: Array, allowed: Array) -> Array:
    """Take the leverages at this point."""
    layout, linear = objective.layout, np.zeros(objective.size)
    if not isinstance(objective, RowObjective) or not (components := _components(objective)):
        return linear
    arguments = objective.arguments(point.theta, slice(0, len(objective.w)))
    shares = objective.model.responsibilities(arguments) * objective.in_family
    location_precision = np.atleast_2d(objective.model.location_precision(arguments))
    for (location, blocks), share, sharp in zip(
        components, shares, location_precision, strict=True
    ):
        index, w = np.flatnonzero(allowed & (layout.owner == location)), objective.w * share
        x = objective.design("location")[allowed[layout.slices[location]]]
        inverse, log_det = inverse_of(gram(x, w * sharp) + objective.n * np.diag(ridge[index]))
        if np.isfinite(log_det):
            _set_tangent(linear, objective, blocks, w * sharp * quadratic_forms(x, inverse), w)
    return linear
