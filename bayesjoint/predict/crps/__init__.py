"""The continuous ranked probability score, ∫ (F(x) - 1{y ≤ x})² dx (Gneiting and Raftery, 2007)."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.design.transforms import Transform
from bayesjoint.predict.crps import continuous, counts
from bayesjoint.predict.predictive import Predictive

#: The most rows at a time, each of which holds a density at several hundred points.
_MOST_ROWS = 1000
#: The most components at a time, over all those rows.
_MOST_COMPONENTS = 50_000


def crps(predictive: Predictive, y: Array, transform: Transform) -> Array:
    """Score each row of one distribution, in the units that undoing the `transform` gives."""
    score = counts.crps if predictive.family.support.has_steps else continuous.crps
    step = int(np.clip(_MOST_COMPONENTS // predictive.components, 1, _MOST_ROWS))

    found = np.empty(y.size)
    for first in range(0, y.size, step):
        rows = np.arange(first, min(first + step, y.size))
        with np.errstate(all="ignore"):
            found[rows] = score(predictive.take(rows), y.flat[rows], transform)
    return found.reshape(y.shape)
