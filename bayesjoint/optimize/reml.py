"""The restricted likelihood's allowance, in the scale, for having estimated the location.

Maximum likelihood rewards a small σ in whichever rows the location can fit exactly. Integrating
the location out adds ½ log|X'WX + R| to the cost, with W = diag(1/σ²), which takes that reward
away. Its tangent is -½ Σ h_i log σ²_i, where h is the leverage (Verbyla, 1993). That is linear in
θ, and both functions here return its coefficients, per unit of weight.
"""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import inverse_of
from bayesjoint.data.scaling import gram, quadratic_forms
from bayesjoint.objectives.base import Point
from bayesjoint.objectives.regression import Regression
from bayesjoint.objectives.rows import RowObjective

#: The shares of the tangent to try in turn. A mixture's component can escape along the whole of
#: it, by giving up its rows and letting σ grow.
SHARES = (1.0, 0.5, 0.0)


def _pairs(objective: Regression) -> list[tuple[int, int]]:
    """List each component's location and scale blocks."""
    names = np.array([block.name for block in objective.layout.blocks])
    return list(zip(*(np.flatnonzero(names == n) for n in ("location", "scale")), strict=False))


def _tangent(objective: Regression, leverage: Array, w: Array) -> Array:
    # A row of less than unit weight cannot give up a whole degree of freedom.
    return objective.design("scale") @ (leverage * np.minimum(w, 1)) / (-2 * objective.n)


def at_start(objective: Regression, allowed: Array) -> Array:
    """Take all rows to have the same leverage."""
    layout, linear = objective.layout, np.zeros(objective.size)
    for location, scale in _pairs(objective):
        leverage = allowed[layout.slices[location]].sum() * objective.w / objective.n
        linear[layout.slices[scale]] = _tangent(objective, leverage, objective.w)
    return linear


def at(objective: Regression, point: Point, ridge: Array, allowed: Array) -> Array:
    """Take the leverages at this point."""
    layout, linear = objective.layout, np.zeros(objective.size)
    if not isinstance(objective, RowObjective):
        return linear
    arguments = objective.arguments(point.theta, slice(0, len(objective.w)))
    shares = objective.model.responsibilities(arguments)
    for (location, scale), share in zip(_pairs(objective), shares, strict=True):
        index, w = np.flatnonzero(allowed & (layout.owner == location)), objective.w * share
        x = objective.design("location")[allowed[layout.slices[location]]]
        precisions = w * np.exp(-arguments[1 + scale])
        inverse, log_det = inverse_of(gram(x, precisions) + objective.n * np.diag(ridge[index]))
        if np.isfinite(log_det):
            leverage = precisions * quadratic_forms(x, inverse)
            linear[layout.slices[scale]] = _tangent(objective, leverage, w)
    return linear
