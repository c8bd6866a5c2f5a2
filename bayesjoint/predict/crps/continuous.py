"""The CRPS of a continuous response, by Gauss-Legendre panels on the scale of the location.

F is built up from the density, panel by panel, so that no point needs an integral of its own.
A panel in which the density is not smooth, as at the end of a GEV's range, is halved until it
holds too little probability to matter.
"""

import numpy as np
from numpy.polynomial import legendre

from bayesjoint.arrays import Array
from bayesjoint.design.transforms import Transform
from bayesjoint.predict.predictive import Predictive

_NODES, _WEIGHTS = legendre.leggauss(8)
#: From values at the nodes to the coefficients of the polynomial through them.
_TO_POLYNOMIAL = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
#: From the same values to that polynomial's integrals from -1 up to each node.
_UP_TO_NODES = legendre.legval(_NODES, legendre.legint(_TO_POLYNOMIAL, lbnd=-1)).T
#: From the same values to that polynomial's values at -1 and 1.
_AT_ENDS = legendre.legval([-1.0, 1.0], _TO_POLYNOMIAL).T

#: Where panels end about a component's location, in its spreads. Skewness makes a cliff at 0.
_NEAR = np.sinh(np.linspace(-5, 5, 21)) / 25
_MOST_NEAR_PANELS = 64  # among which a mixture's own are shared out
#: Where the tails' panels end, beyond the last of those, in twice the widest spread.
_FAR = np.expm1(np.array([0.3, 0.6, 1, 1.4, 1.9, 2.5, 3.3, 4.3, 5.5, 7, 9, 11.5, 14.5, 18]))

_TOLERANCE = 1e-4  # a bound on the error of one panel's probability, far above the usual error
_MOST_SPLITS = 60
_ARRIVING = 1e-3  # a share of the integral in the outermost panel, which shows that it diverges


def crps(predictive: Predictive, y: Array, transform: Transform) -> Array:
    """Score each row, in the units that undoing the `transform` gives."""
    support = predictive.family.support
    link = support.link

    # The integrand jumps at y, so a panel ends there.
    edges = _first_edges(predictive)
    linked_y = link.forward(np.clip(y, support.low, support.high)).clip(edges[0], edges[-1])
    edges = np.sort(np.vstack([edges, linked_y]), axis=0)
    starts, ends, densities = _smooth_panels(predictive, edges)

    # Every array from here on is (panels, nodes, rows).
    half_widths = (ends - starts)[:, None] / 2
    u = _nodes_of(starts, ends)
    x = link.inverse(u)
    lower, upper = _tails_at_nodes(densities * half_widths)
    if support.has_zero:
        lower += np.exp(predictive.marginal_logpdf(np.zeros(len(y)))[0])
    if np.isfinite(support.high):  # some mass may round to the top
        upper = 1 - lower

    tails = np.where(u < linked_y, lower, upper)
    slopes = np.exp(link.log_slope(u) - transform.log_jacobian(x))
    terms = tails**2 * slopes * half_widths * _WEIGHTS[:, None]
    counted = (x > support.low) & (x < support.high) & (tails > 0)
    by_panel = np.nan_to_num(np.where(counted, terms, 0), posinf=np.inf).sum(axis=1)

    # The integrand is 1 between the outermost panel and a y beyond it.
    nearest = np.clip(y, *link.inverse(edges[[0, -1]]))
    total = by_panel.sum(axis=0) + np.abs(transform.inverse(y) - transform.inverse(nearest))
    in_last_panel = np.where(linked_y < edges[-2], by_panel[-1], 0)
    return np.where(in_last_panel > _ARRIVING * total, np.inf, total)


def _first_edges(predictive: Predictive) -> Array:
    """Return the (edges, rows) of panels that follow each component's location and spread."""
    values = [np.broadcast_to(value, predictive.shape)[0] for value in predictive.values.values()]
    spreads = predictive.family.spread(values)
    near = np.concatenate(values[0] + np.multiply.outer(_NEAR, spreads))
    if len(spreads) > 1:
        shares = np.broadcast_to(np.exp(predictive.log_weights), predictive.shape)[0] + 1e-300
        shares = np.concatenate([shares] * len(_NEAR))
        levels = np.linspace(0, 1, min(len(near), _MOST_NEAR_PANELS) + 1)
        near = np.quantile(near, levels, axis=0, weights=shares, method="inverted_cdf")
    steps = np.multiply.outer(_FAR, 2 * spreads.max(axis=0))
    return np.concatenate([near[0] - steps[::-1], near, near[-1] + steps])


def _nodes_of(starts: Array, ends: Array) -> Array:
    return starts[:, None] + (ends - starts)[:, None] * (1 + _NODES[:, None]) / 2


def _density(predictive: Predictive, u: Array) -> Array:
    """Return the density of the linked response at points whose last axis is the rows."""
    support = predictive.family.support
    x = support.link.inverse(u)
    logs = np.array([predictive.marginal_logpdf(own)[0] for own in x.reshape(-1, x.shape[-1])])
    density = np.exp(logs.reshape(x.shape) + support.link.log_slope(u))
    inside = (x > support.low) & (x < support.high)
    return np.nan_to_num(density * inside, posinf=0)


def _smooth_panels(predictive: Predictive, edges: Array) -> tuple[Array, Array, Array]:
    """Return the panels' starts and ends in order, and the density at their nodes.

    Each round halves the worst panel of every row. A row that has no bad panel gains an empty
    one, so that its score does not depend on the other rows.
    """
    starts, ends = edges[:-1].copy(), edges[1:].copy()
    densities = _density(predictive, _nodes_of(starts, ends))
    at_edges = _density(predictive, edges)
    errors = _errors(densities, np.stack([at_edges[:-1], at_edges[1:]], axis=1), ends - starts)

    for _ in range(_MOST_SPLITS):
        rows = np.flatnonzero(errors.max(axis=0) > _TOLERANCE)
        if not len(rows):
            break
        worst = errors.argmax(axis=0)[rows]
        start, end = starts[worst, rows], ends[worst, rows]
        middle = (start + end) / 2
        half_starts, half_ends = np.array([start, middle]), np.array([middle, end])

        some = predictive.take(rows)
        halves = _density(some, _nodes_of(half_starts, half_ends))
        at_ends = _density(some, np.stack([half_starts, half_ends], axis=1))
        half_errors = _errors(halves, at_ends, half_ends - half_starts)

        starts, ends = np.vstack([starts, edges[0]]), np.vstack([ends, edges[0]])
        densities = np.concatenate([densities, np.zeros_like(densities[:1])])
        errors = np.vstack([errors, np.zeros_like(errors[0])])
        for half, panel in enumerate([worst, np.full(len(rows), -1)]):
            starts[panel, rows] = half_starts[half]
            ends[panel, rows] = half_ends[half]
            densities[panel, :, rows] = halves[half].T
            errors[panel, rows] = half_errors[half]

    order = np.argsort(starts + ends, axis=0, kind="stable")
    return (
        np.take_along_axis(starts, order, axis=0),
        np.take_along_axis(ends, order, axis=0),
        np.take_along_axis(densities, order[:, None], axis=0),
    )


def _errors(at_nodes: Array, at_ends: Array, widths: Array) -> Array:
    """Bound each panel's error by how far its polynomial misses the density at the ends."""
    misses = np.abs(_AT_ENDS @ at_nodes - at_ends)
    return misses.max(axis=1) * widths


def _tails_at_nodes(scaled: Array) -> tuple[Array, Array]:
    """Return the probabilities below and above each node, from density × half the width."""
    in_panel = (_WEIGHTS @ scaled)[:, None]
    up_to_node = _UP_TO_NODES @ scaled
    before_panel = in_panel.cumsum(axis=0) - in_panel
    from_panel_on = in_panel[::-1].cumsum(axis=0)[::-1]
    return before_panel + up_to_node, from_panel_on - up_to_node
