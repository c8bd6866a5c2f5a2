"""The tails and moments of a continuous family, by integrating its density.

Each integral runs over a half-line on the scale of the location, by the rule in `numerics`.
Throughout, `values` are the family's parameters in order, so the first is the location.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.families import numerics
from bayesjoint.families.protocols import Density
from bayesjoint.families.protocols import Function as Function

#: Less probability than this, missing from the nodes, is the rule's own error.
_QUADRATURE_ERROR = 1e-8
#: The log-mass under which a last node is in a tail, and not at the end of a range.
_IN_TAIL = -20.0


def tail_width(density: Density, start: Tensor, values: Sequence[Tensor]) -> Tensor:
    """Return the unit of the nodes of a tail that begins where the link of y is `start`.

    It grows with the distance from the location, since a heavy tail flattens there.
    """
    location = values[0]
    return density.spread(values) + abs(start - location) / 16


def _half_line(
    density: Density, start: Array, side: Array | float, values: Sequence[Array]
) -> tuple[Array, Array]:
    """Return y and the log of its probability mass, at the nodes on this side of `start`."""
    link = density.support.link
    width = tail_width(density, start, values)
    linked = start + side * width * numerics.NODES
    y = link.inverse(linked)
    log_step = np.log(width) + np.log(numerics.WEIGHTS)
    log_mass = density._logpdf(y, *values) + (log_step + link.log_slope(linked))

    # A node so far out that it overflowed holds nothing. But NaN parameters must give NaN.
    overflowed = (np.isnan(log_mass) | density.support.excludes(y)) & ~np.isnan(width)
    return y, np.where(overflowed, -np.inf, log_mass)


def nodes(density: Density, *values: Array) -> tuple[Array, Array]:
    """Return increasing y and the log of its mass, given parameters as columns.

    A last node holds any values so near a finite upper end that they round to it.
    """
    location = values[0]
    y_below, log_mass_below = _half_line(density, location, -1.0, values)
    y_above, log_mass_above = _half_line(density, location, 1.0, values)
    y = np.hstack([y_below[:, ::-1], y_above])
    log_mass = np.hstack([log_mass_below[:, ::-1], log_mass_above])

    top = density.support.high
    if math.isinf(top):
        return y, log_mass
    missing = 1 - np.exp(log_mass).sum(axis=1, keepdims=True)
    at_top = np.log(np.where(missing > _QUADRATURE_ERROR, missing, 0.0))
    return np.hstack([y, np.full_like(at_top, top)]), np.hstack([log_mass, at_top])


def tails(density: Density, y: Array, *values: Array) -> tuple[Array, Array]:
    """Return log P(Y ≤ y) and log P(Y > y)."""

    def log_mass_at_top(*columns: Array) -> Array:
        _, log_mass = nodes(density, *columns)
        return log_mass[:, -1]

    def log_tail(start: Array, side: Array, *columns: Array) -> Array:
        _, log_mass = _half_line(density, start, side, columns)
        return numerics.log_sum(log_mass, axis=1)

    # Integrating away from the location never crosses the cliff of a strongly skewed density.
    location = values[0]
    start = density.support.link.forward(y)
    side = np.where(start <= location, -1.0, 1.0)
    if math.isfinite(density.support.high):
        # Mass that rounds to the top cannot be integrated, so such a row takes its lower tail.
        at_top = numerics.in_chunks(log_mass_at_top, *values)
        side = np.where(at_top > -np.inf, -1.0, side)
    return numerics.both_tails(numerics.in_chunks(log_tail, start, side, *values), side)


def moments(
    rule: Callable[..., tuple[Array, Array]],
    of: Function,
    values: Sequence[Array],
    least_log_mass: float = -700.0,
    tolerance: float = 1e-6,
) -> tuple[Array, Array]:
    """Return the mean and sd of a function of y: NaN and inf where their integrals diverge.

    Parameters
    ----------
    rule : callable
        Maps columns of parameters to increasing nodes in y and their log-masses, as `nodes` does.
    of : callable
        The function of y.
    values : sequence of ndarray
        The parameters.
    least_log_mass : float
        Nodes with no more than this are left out.
    tolerance : float
        An integral diverges if its outermost nodes hold more than this share of it.
    """

    def mean_and_sd(*columns: Array) -> Array:
        y, log_mass = rule(*columns)
        rows = np.arange(len(y))[:, None]
        kept = log_mass > least_log_mass
        mass = np.where(kept, np.exp(log_mass), 0.0)
        first_kept = kept.argmax(axis=1)
        last_kept = -1 - kept[:, ::-1].argmax(axis=1)
        ends = np.column_stack([first_kept, last_kept])
        end_is_in_tail = log_mass[rows, ends] < _IN_TAIL

        def expectation(x: Array) -> Array:
            terms = np.where(kept, x * mass, 0.0)
            total = terms.sum(axis=1)
            at_ends = (np.abs(terms[rows, ends]) * end_is_in_tail).sum(axis=1)
            converges = at_ends < tolerance * np.abs(terms).sum(axis=1)
            return np.where(converges & np.isfinite(total), total, np.nan)

        # Measuring from the heaviest node keeps the digits of a narrow distribution far from 0.
        x = of(y)
        centre = x[rows, log_mass.argmax(axis=1)[:, None]]
        mean = centre[:, 0] + expectation(x - centre)
        variance = expectation((x - mean[:, None]) ** 2)
        return np.array([mean, np.sqrt(variance)])

    mean, sd = numerics.in_chunks(mean_and_sd, *values)
    has_parameters = ~np.isnan(sum(values))
    return mean, np.where(np.isnan(sd) & has_parameters, np.inf, sd)
