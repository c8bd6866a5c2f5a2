"""Weights under which a sample has the sums of all the rows (Deville and Särndal, 1992)."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import gram

_TOLERANCE = 1e-6  # in standard errors of all the rows' sums
_REACHED = 1e-3  # the same for each feature alone, in which rounding may leave more
_MOST_STEPS, _FRESH = 300, 25  # and how many of them share one curvature
_NULL = 1e-12  # an eigenvalue of the features' correlations that only rounding leaves


@np.errstate(all="ignore")
def calibrated(features: Array, totals: Array, own: Array, chances: Array) -> Array | None:
    """Return weights w with ``features @ w = totals``, or None if there are none.

    A row keeps its `own` weight. What it carries for the rows that were not drawn is raked: tilted
    by exp(λ'f), which keeps it positive and leaves alone the rows that were sure to be drawn.
    """
    if not (np.isfinite(totals).all() and np.isfinite(features.sum(axis=1)).all()):
        return None
    carried, wanted = own * (1 / chances - 1), totals - features @ own
    scale = np.sqrt(np.einsum("ij,ij,j->i", features, features, own / chances))
    for taken in range(_MOST_STEPS):
        if taken % _FRESH == 0:
            curvature = gram(features, carried)
            # A small, far component's features are all but zero in the rows that can be raked.
            unit = np.maximum(np.sqrt(curvature.diagonal()), _REACHED * scale) + 1e-300
            values, vectors = np.linalg.eigh(curvature / unit / unit[:, None])
            root = (vectors[:, values > _NULL] / np.sqrt(values[values > _NULL])).T / unit
        if (gap := root @ (wanted - features @ carried)) @ gap < _TOLERANCE**2:
            # What the raked rows cannot reach is outside the span of `root`, and so not in the gap.
            missed = np.abs(wanted - features @ carried)
            return own + carried if (missed <= _REACHED * scale).all() else None
        tilt = np.where(carried > 0, gap @ root @ features, 0.0)
        # The dual is convex, and falls at first by the squared gap.
        for length in 0.5 ** np.arange(40):
            if carried @ (np.expm1(length * tilt) - length * tilt) < 0.9 * length * gap @ gap:
                break
        else:
            break
        carried = carried * np.exp(length * tilt)
    return None
