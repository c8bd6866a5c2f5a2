"""How a row's expected information on its location depends on the other linear predictors.

In a location-scale family that information is I(λ, ν)/σ², where I = E[score²] at σ = 1. Its log is
taken to be a sum of functions of one predictor each.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline, PPoly
from scipy.special import expit, log_expit

from bayesjoint.arrays import Array
from bayesjoint.families.parameters import DISPERSION, NU, SCALE, SKEW
from bayesjoint.likelihood.row_models import Plain
from bayesjoint.likelihood.row_values import RowDerivatives

#: Takes a predictor and an order, and returns that derivative of one term of the log-information.
type LogInformation = Callable[[Array, int], Array]

# I is integrated by the trapezoidal rule in u, where the standardised response is a·sinh(u). That
# is fine enough near 0 for the steepest side that a skewness can give, and reaches heavy tails.
_A = 0.003
_SPACING = 0.15
_U = _SPACING * np.arange(-80, 81)
_NODES = _A * np.sinh(_U)
_NODE_WEIGHTS = _A * _SPACING * np.cosh(_U)

#: The values at which I is tabulated, for a shape that has a formula.
_SHAPE_GRID = 0.3 * np.sinh(np.linspace(-8, 8, 65))
#: How many there are between the bounds of a shape that is one number.
_SCALAR_POINTS = 30


def log_information(model: Plain, predictors: Array) -> dict[int, LogInformation]:
    """Return a term for each predictor that it is known to depend on, by that one's place.

    The rows' present `predictors` give the values at which the other predictors are held.
    """
    # A table is made at μ = 0 and σ = 1, and so serves a location-scale family alone.
    _, *other_parts = model.parts
    can_tabulate = not model.family.support.has_zero and set(other_parts) <= {SCALE, SKEW, NU}
    terms: dict[int, LogInformation] = {}
    for k, part in enumerate(model.parts):
        is_shape = k > 1  # it follows the location and the scale
        if part.log_precision_slope:
            line = np.array([[part.log_precision_slope], [0.0]])
            terms[k] = PPoly(line, [0.0, 1.0])
        elif part == DISPERSION:
            terms[k] = partial(_of_counts, predictors[0])
        elif is_shape and can_tabulate:
            low, high = part.linked_bounds
            grid = np.linspace(low, high, _SCALAR_POINTS) if part.scalar else _SHAPE_GRID
            terms[k] = tabulated(model, np.median(predictors, axis=1), k, grid)
    return terms


def tabulated(model: Plain, typical: Array, k: int, grid: Array) -> CubicSpline:
    """Return log I as a spline in predictor k, with the other shapes at `typical` values."""
    link = model.family.support.link
    _, _, *shapes = typical
    parameters = [0.0, 0.0, *shapes, *model.constants]
    parameters[k] = grid[:, None]
    varying = len(model.parts)
    packed = model.family.row_loop(varying).broadcast(link.inverse(_NODES), *parameters)
    derivatives = RowDerivatives(packed, varying)

    masses = np.exp(derivatives.value + link.log_slope(_NODES)) * _NODE_WEIGHTS
    location_score = derivatives.scores[0]
    # Outside the support a score is not a number, and has no mass.
    return CubicSpline(grid, np.log(np.nansum(masses * location_score**2, axis=1)))


def _of_counts(log_mean: Array, log_dispersion: Array, order: int) -> Array:
    """Return -log(1 + αμ), as of the negative binomial, or a derivative in log α."""
    if order == 0:
        return log_expit(-log_mean - log_dispersion)
    excess = expit(log_mean + log_dispersion)  # αμ/(1 + αμ)
    return -excess if order == 1 else -excess * (1 - excess)
