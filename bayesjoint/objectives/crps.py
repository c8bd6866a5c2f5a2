"""The continuous ranked probability score, ∫ (F(x) - 1{y ≤ x})² dx (Gneiting and Raftery, 2007)."""

from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from bayesjoint.arrays import Array
from bayesjoint.objectives.predictive import Predictive
from bayesjoint.terms.transforms import Transform

_NODES, _WEIGHTS = legendre.leggauss(8)
#: Integrates the polynomial through values at the nodes from -1 up to each node.
_UP_TO = legendre.legval(
    _NODES, legendre.legint(np.linalg.inv(legendre.legvander(_NODES, 7)), lbnd=-1)
).T
#: Where panels end about a component's location, in its spreads. Skewness makes a cliff at 0.
_NEAR = np.sinh(np.linspace(-5, 5, 21)) / 25
_PANELS = 64  # among which a mixture's own are shared out
_FAR = np.expm1(np.array([0.3, 0.6, 1, 1.4, 1.9, 2.5, 3.3, 4.3, 5.5, 7, 9, 11.5, 14.5, 18]))
_ARRIVING = 1e-3  # a share of the integral in an outermost panel, which shows that it diverges
_CELLS, _LEAST = 512, 1e-9  # the most terms in a sum over counts, and the tails that it leaves out


def crps(predictive: Predictive, y: Array, transform: Transform) -> Array:
    """Score each row of one distribution, in the units that undoing the `transform` gives."""
    with np.errstate(all="ignore"):
        if predictive.family.support.discrete:
            return _summed(predictive, y, transform)
        return _integrated(predictive, y, transform)


def _edges(predictive: Predictive) -> Array:
    """Return the ends of the panels, as (ends, rows...), on the scale of the location."""
    values = [np.broadcast_to(value, predictive.shape)[0] for value in predictive.values.values()]
    spreads = predictive.family.spread(values)
    near = np.concatenate(values[0] + np.multiply.outer(_NEAR, spreads))
    if len(spreads) > 1:
        masses = np.broadcast_to(np.exp(predictive.log_weights), predictive.shape)[0] + 1e-300
        masses = np.concatenate([masses] * len(_NEAR))
        at = np.linspace(0, 1, min(len(near), _PANELS) + 1)
        near = np.quantile(near, at, axis=0, weights=masses, method="inverted_cdf")
    steps = np.multiply.outer(_FAR, 2 * spreads.max(axis=0))
    return np.concatenate([near[0] - steps[::-1], near, near[-1] + steps])


def _integrated(predictive: Predictive, y: Array, transform: Transform) -> Array:
    """Build F up from the density, panel by panel, so that no row needs integrals of its own."""
    support, edges = predictive.family.support, _edges(predictive)
    linked = support.link.forward(np.clip(y, support.low, support.high))
    linked = np.clip(linked, edges[0], edges[-1])
    edges = np.sort(np.concatenate([edges, linked[None]]), axis=0)
    halves, shape = np.diff(edges, axis=0)[:, None] / 2, (1, -1, *[1] * y.ndim)
    u = edges[:-1, None] + halves * (1 + _NODES.reshape(shape))
    x, log_slope = support.link.inverse(u), support.link.log_slope(u)
    logs = [[predictive.marginal_logpdf(node)[0] for node in panel] for panel in x]
    inside = (x > support.low) & (x < support.high)
    masses = np.nan_to_num(np.exp(logs + log_slope) * halves * inside, posinf=0)
    whole = (masses * (weights := _WEIGHTS.reshape(shape))).sum(axis=1, keepdims=True)
    within = np.einsum("ij,pj...->pi...", _UP_TO, masses)
    lower, upper = whole.cumsum(axis=0) - whole + within, whole[::-1].cumsum(axis=0)[::-1] - within
    if support.has_zero:
        lower += np.exp(predictive.marginal_logpdf(0 * y)[0])
    if np.isfinite(support.high):  # some mass may round to the top
        upper = 1 - lower
    tails = np.where(u < linked, lower, upper)
    steps = np.exp(log_slope - transform.log_jacobian(x)) * halves * weights
    terms = np.where(inside & (tails > 0), tails**2 * steps, 0)
    panels = np.nan_to_num(terms, posinf=np.inf).sum(axis=1)
    beyond = np.abs(
        transform.inverse(y) - transform.inverse(np.clip(y, *support.link.inverse(edges[[0, -1]])))
    )
    total = panels.sum(axis=0) + beyond
    diverges = np.where(linked < edges[-2], panels[-1], 0) > _ARRIVING * total
    return np.where(diverges, np.inf, total)


def _summed(predictive: Predictive, y: Array, transform: Transform) -> Array:
    """Sum over the counts: one by one if they are few, and else in cells that widen with them."""
    low, high = (predictive.quantile(q)[0] for q in (_LEAST, 1 - _LEAST))
    count = int(min((high - low).max(), _CELLS)) + 1
    even = low + np.arange(count + 1)[:, None]
    wide = np.expm1(np.linspace(np.log1p(low), np.log1p(high + 1), count + 1)).round()
    edges = np.maximum.accumulate(np.where(high - low < count, even, wide), axis=0)
    edges = np.sort(np.vstack([edges, np.ceil(y).clip(0)]), axis=0)
    total = np.abs(transform.inverse(y) - transform.inverse(np.ceil(y).clip(0)))
    for first, end in pairwise(edges):
        middle = (first + end - 1) / 2
        ends = {tuple(np.floor(middle)), tuple(np.ceil(middle))}
        lower, upper = np.mean([np.exp(predictive.tails(np.array(k))[:, 0]) for k in ends], axis=0)
        length = np.abs(transform.inverse(end) - transform.inverse(first))
        total += np.where(first < y, lower, upper) ** 2 * length
    return total
