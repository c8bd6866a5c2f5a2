"""The tails and moments of a continuous family, by integrating its density."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.families import numerics
from bayesjoint.parallel import over_rows

_QUADRATURE_ERROR = 1e-8
_FAR = -20.0  # the log-mass under which a last node is in a tail, and not at the end of a range

type Function = Callable[[Array], Array]


def integrate_rows(integral: Callable[..., Array], *arguments: Array) -> Array:
    """Broadcast the arguments and hand them to `integral` as columns, a few rows at a time."""
    arrays = np.broadcast_arrays(*arguments)
    flat = [array.reshape(-1, 1) for array in arrays]

    def chunk(rows: slice) -> Array:
        with np.errstate(all="ignore"):
            return integral(*[array[rows] for array in flat])

    found = np.concatenate(over_rows(chunk, arrays[0].size, numerics.ROWS_PER_INTEGRAL), axis=-1)
    return found.reshape((*found.shape[:-1], *arrays[0].shape))


def tail_width(family: Any, start: Tensor, values: Sequence[Tensor]) -> Tensor:
    """Return the unit of the nodes of a tail that begins at this link of y."""
    return family.spread(values) + abs(start - values[0]) / 16


def _outwards(family: Any, start: Array, side: Any, values: Any) -> tuple[Array, Array]:
    """Return y and the log of its probability mass, at the nodes from `start` outwards."""
    width = tail_width(family, start, values)
    linked, link = start + side * width * numerics.NODES, family.support.link
    y, log_step = link.inverse(linked), np.log(width) + np.log(numerics.WEIGHTS)
    log_mass = family._logpdf(y, *values) + (log_step + link.log_slope(linked))
    lost = (np.isnan(log_mass) | family.support.excludes(y)) & ~np.isnan(width)
    return y, np.where(lost, -np.inf, log_mass)


def nodes(family: Any, *values: Array) -> tuple[Array, Array]:
    """Return increasing y and the log of its mass, given parameters as columns.

    A last node holds any values so near a finite upper end that they round to it.
    """
    sides = [_outwards(family, values[0], side, values) for side in (-1.0, 1.0)]
    y, log_mass = (np.hstack([a[:, ::-1], b]) for a, b in zip(*sides, strict=True))
    if math.isinf(family.support.high):
        return y, log_mass
    missing = 1 - np.exp(log_mass).sum(axis=1, keepdims=True)
    at_top = np.log(np.where(missing > _QUADRATURE_ERROR, missing, 0.0))
    return np.hstack([y, np.full_like(at_top, family.support.high)]), np.hstack([log_mass, at_top])


def tails(family: Any, y: Array, *values: Array) -> tuple[Array, Array]:
    """Return the logs of both tails."""
    # Integrating away from the location never crosses the cliff of a strongly skewed density.
    start = family.support.link.forward(y)
    side = np.where(start <= values[0], -1.0, 1.0)
    if math.isfinite(family.support.high):  # mass that rounds to the top cannot be integrated
        at_top = integrate_rows(lambda *own: nodes(family, *own)[1][:, -1], *values)
        side = np.where(at_top > -np.inf, -1.0, side)

    def tail(start: Array, side: Array, *values: Array) -> Array:
        return numerics.log_sum(_outwards(family, start, side, values)[1], axis=1)

    return numerics.both_tails(integrate_rows(tail, start, side, *values), side)


def moments(
    rule: Callable[..., tuple[Array, Array]],
    of: Function,
    values: tuple[Array, ...],
    least: float = -700.0,
    tolerance: float = 1e-6,
) -> tuple[Array, Array]:
    """Return the mean and sd of a function of y, over the nodes whose log-mass exceeds `least`.

    An integral diverges if more than `tolerance` of it is still arriving at an outermost node.
    """

    def both(*own: Array) -> Array:
        y, log_mass = rule(*own)
        kept, rows = log_mass > least, np.arange(len(y))[:, None]
        mass, x = np.where(kept, np.exp(log_mass), 0.0), of(y)
        ends = np.column_stack([kept.argmax(axis=1), -1 - kept[:, ::-1].argmax(axis=1)])

        def total(terms: Array) -> Array:
            terms = np.where(kept, terms * mass, 0.0)
            arriving = (np.abs(terms[rows, ends]) * (log_mass[rows, ends] < _FAR)).sum(axis=1)
            exists = arriving < tolerance * np.abs(terms).sum(axis=1)
            return np.where(exists & np.isfinite(found := terms.sum(axis=1)), found, np.nan)

        centre = x[rows, log_mass.argmax(axis=1)[:, None]]
        mean = centre[:, 0] + total(x - centre)
        return np.array([mean, np.sqrt(total((x - mean[:, None]) ** 2))])

    mean, sd = integrate_rows(both, *values)
    return mean, np.where(np.isnan(sd) & ~np.isnan(sum(values)), np.inf, sd)
