"""log P(low < Y ≤ high) as a graph, and its accelerator.

A family without a graph of its tails gets a fixed quadrature of its own log-density. The nodes
follow the location and the scale, but count as constants: the derivative of the integral is the
integral of the derivative.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayesjoint.arrays import Array, Tensor, namespace, symmetric
from bayesjoint.compile.jit import jit
from bayesjoint.compile.special import log1mexp
from bayesjoint.families.integration import tail_width
from bayesjoint.families.numerics import ROWS_PER_INTEGRAL
from bayesjoint.families.supports import REAL

_LOST = 700.0  # a node this far below the first adds nothing, and its slopes may have overflowed


@cache
def _rule(real: bool) -> tuple[Array, Array]:
    """Gauss-Legendre in s, with x = sinh(2s/(1 - s)): even near 0, yet long in its reach."""
    # On a log scale a very wide density can still end steeply, which takes more nodes.
    s, weights = np.polynomial.legendre.leggauss(64 if real else 128)
    t = 2 * (1 + s) / (1 - s)
    near = t < 80  # x is then under 10³⁵
    return np.sinh(t[near]), np.log((4 * weights / (1 - s) ** 2)[near] * np.cosh(t[near]))


def _outwards(family: Any, y: Tensor, values: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Return the side away from the location, and the linked nodes there with their log-weights."""
    xp, start = namespace(y), family.support.link.forward(y)
    away = 2.0 * (start > values[0]) - 1
    nodes, log_weights = _rule(family.support == REAL)
    width = tail_width(family, start, values)
    linked = start[:, None] + (away * width)[:, None] * nodes
    return away, linked, xp.log(width)[:, None] + log_weights


def tail_graph(family: Any, y: Tensor, side: Tensor, values: list[Tensor]) -> Tensor:
    """Return log P(Y ≤ y) in the rows whose `side` is -1, and log P(Y > y) in those with 1."""
    if family.tail:
        return family.tail(y, side, *values)
    away, linked, log_weights = map(disconnected_grad, _outwards(family, y, values))
    columns, start = [pt.shape_padright(v) for v in values], family.support.link.forward(y)
    trial = disconnected_grad(family.linked_logp(linked, *columns) + log_weights)
    usable = trial > trial[:, :1] - _LOST
    terms = family.linked_logp(pt.switch(usable, linked, start[:, None]), *columns) + log_weights
    outer = pt.logsumexp(pt.switch(usable, terms, -np.inf), axis=1)
    same = away * side > 0
    return pt.switch(same, outer, log1mexp(pt.switch(same, -1.0, outer)))


def between_graph(family: Any, low: Tensor, high: Tensor, values: list[Tensor]) -> Tensor:
    """Return the log-probability between finite ends, as the difference of the smaller tails."""
    above = family.support.link.forward(low) > values[0]
    ends = pt.switch(above, low, high), pt.switch(above, high, low)
    near, far = (tail_graph(family, end, 2.0 * above - 1, values) for end in ends)
    return near + log1mexp(far - near)


def jets(family: Any, low: Array, high: Array, predictors: Array, varying: int) -> Array:
    """Return the log-probabilities with their derivatives, as `Family.row_loop` orders them.

    An open end is infinite, and `predictors` has a row for each of the family's parameters.
    """
    with np.errstate(all="ignore"):
        above = np.isfinite(low) & (
            np.isinf(high) | (family.support.link.forward(low) > predictors[0])
        )
        near, far, side = np.where(above, low, high), np.where(above, high, low), 2.0 * above - 1
        out = np.zeros((1 + varying * (varying + 3) // 2, len(low)))
        for end, first in ((near, True), (far, False)):
            if len(rows := np.flatnonzero(np.isfinite(end))):
                own = _tail(family, end[rows], side[rows], predictors[:, rows], varying)
                out[:, rows] = own if first else _difference(out[:, rows], own, varying)
    return out


def _tail(family: Any, y: Array, side: Array, predictors: Array, varying: int) -> Array:
    if family.tail:
        return family.tail_loop(varying)(np.ascontiguousarray(np.vstack([y, side, predictors])))
    pieces, loop = [], family.linked_loop(varying)
    for first in range(0, len(y), ROWS_PER_INTEGRAL):
        rows = slice(first, first + ROWS_PER_INTEGRAL)
        away, linked, log_weights = _outwards(family, y[rows], list(predictors[:, rows]))
        terms = loop.broadcast(linked, *predictors[:, rows, None])
        terms[0] += log_weights
        found = _log_sum(terms, np.ones(linked.shape[1]), symmetric(varying))
        if (other := away != side[rows]).any():
            found[:, other] = _difference(np.zeros_like(found[:, other]), found[:, other], varying)
        pieces.append(found)
    return np.hstack(pieces)


def _difference(one: Array, other: Array, varying: int) -> Array:
    both = np.ascontiguousarray(np.stack([one, other], axis=-1))
    return _log_sum(both, np.array([1.0, -1.0]), symmetric(varying))


@jit
def _log_sum(terms: Array, signs: Array, pairs: Array) -> Array:
    """Return the jet of log Σ sign·exp(term), over the last axis of (jet, rows, terms)."""
    count, shares, out = len(pairs), np.empty(len(signs)), np.zeros(terms.shape[:2])
    for i in range(terms.shape[1]):
        top, total = -np.inf, 0.0
        for value in terms[0, i]:
            top = value if value > top else top
        for j in range(len(signs)):
            below = terms[0, i, j] - top
            shares[j] = signs[j] * math.exp(below) if below > -_LOST / 2 else 0.0
            total += shares[j]
        out[0, i] = top + math.log(total) if total > 0 else -np.inf
        for j in range(len(signs) if total > 0 else 0):
            for a in range(count if shares[j] else 0):
                out[1 + a, i] += shares[j] / total * terms[1 + a, i, j]
        for j in range(len(signs) if total > 0 else 0):
            for a in range(count if shares[j] else 0):
                off = terms[1 + a, i, j] - out[1 + a, i]
                for b in range(a, count):
                    at = 1 + count + pairs[a, b]
                    own = terms[at, i, j] + off * (terms[1 + b, i, j] - out[1 + b, i])
                    out[at, i] += shares[j] / total * own
    return out
