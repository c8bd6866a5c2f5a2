"""Quantiles under case weights, and the robust standard deviation that follows from them."""

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor

#: Where q falls on a step of the distribution function, as for the median of an even number of
#: values, the quantile is the mean of the values on both sides. These offsets from q find the two.
_BOTH_SIDES = np.array([-1e-12, 1e-12])
#: The same, as an offset from the rank n·q.
_RANK_TOLERANCE = 1e-9
#: 1/Φ⁻¹(3/4), which turns the median absolute deviation of a normal sample into its sd.
_MAD_TO_SD = 1.4826


def quantile(values: Array, w: Array, q: float) -> float:
    """Return the quantile that the values would have if each were repeated `w` times.

    This is type 2 of Hyndman and Fan (1996): the inverse of the distribution function, averaged at
    its steps.
    """
    if w.min() == w.max():  # equal weights need no full sort
        rank = len(w) * q
        ranks = [int(rank - _RANK_TOLERANCE), int(rank + _RANK_TOLERANCE)]
        return float(np.partition(values, ranks)[ranks].mean())
    order = np.argsort(values)
    cdf = np.cumsum(w[order]) / w.sum()
    positions = np.searchsorted(cdf, q + _BOTH_SIDES)
    return float(values[order[positions]].mean())


def graph_quantile(values: Tensor, w: Array, q: float) -> Tensor:
    """Return the PyTensor graph of `quantile`."""
    order = pt.argsort(values)
    cdf = pt.cumsum(pt.constant(w)[order]) / w.sum()
    positions = (cdf[:, None] < q + _BOTH_SIDES).sum(axis=0)
    return values[order[positions]].mean()


def robust_sd(deviations: Array, w: Array) -> float:
    """Estimate σ from deviations by their median size, or their root mean square if that is 0."""
    by_median = _MAD_TO_SD * quantile(np.abs(deviations), w, 0.5)
    if by_median != 0:
        return by_median
    return float(np.sqrt(np.average(deviations**2, weights=w)))
