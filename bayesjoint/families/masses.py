"""log P(low < Y ≤ high) as a graph, and its accelerator.

A family without a graph of its tails gets a fixed quadrature of its own log-density. The nodes
follow the location and the scale, but count as constants: the derivative of the integral is the
integral of the derivative.

A *side* is -1 for the lower tail, P(Y ≤ y), and 1 for the upper one. A *jet* is a value, its first
derivatives and the upper triangle of its second ones, along the first axis of an array.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayesjoint.arrays import Array, Tensor, namespace, symmetric
from bayesjoint.compile.jit import jit
from bayesjoint.compile.row_loop import RowLoop
from bayesjoint.compile.special import log1mexp
from bayesjoint.families.integration import tail_width
from bayesjoint.families.numerics import ROWS_PER_INTEGRAL
from bayesjoint.families.protocols import Density
from bayesjoint.families.supports import REAL

#: A node whose log-mass is this far below the first's adds nothing, and its slopes may overflow.
_NEGLIGIBLE = 700.0
#: The same in a jet, where second derivatives square the slopes.
_NEGLIGIBLE_IN_JET = _NEGLIGIBLE / 2


class Differentiable(Density, Protocol):
    """The part of a `Family` that gives its tails with their derivatives."""

    @property
    def tail(self) -> Callable[..., Tensor] | None:
        """The graph of the log of a tail, if there is one."""

    def linked_logp(self, u: Tensor, *values: Tensor) -> Tensor:
        """Return the log-density of u, the link of y."""

    def tail_loop(self, varying: int) -> RowLoop:
        """Return `tail`, compiled."""

    def linked_loop(self, varying: int) -> RowLoop:
        """Return `linked_logp`, compiled."""


class _Quadrature(NamedTuple):
    """A rule for each row's tail on the `side` away from its location, in the link of y."""

    side: Tensor
    nodes: Tensor
    log_weights: Tensor


@cache
def _standard_rule(is_real: bool) -> tuple[Array, Array]:
    """Return nodes on (0, ∞) and their log-weights.

    They are Gauss-Legendre's in s, with x = sinh t and t = 2(1 + s)/(1 - s). That is even near 0,
    yet reaches far.
    """
    # On a log scale a very wide density can still end steeply, which takes more nodes.
    s, weights = np.polynomial.legendre.leggauss(64 if is_real else 128)
    t = 2 * (1 + s) / (1 - s)
    weights_in_t = 4 * weights / (1 - s) ** 2
    kept = t < 80  # x is then under 10³⁵
    return np.sinh(t[kept]), np.log(weights_in_t[kept] * np.cosh(t[kept]))


def _quadrature(family: Differentiable, y: Tensor, values: list[Tensor]) -> _Quadrature:
    """Place the standard rule at each y, for arrays or graphs."""
    location = values[0]
    start = family.support.link.forward(y)
    side = _side(start > location)
    width = tail_width(family, start, values)
    nodes, log_weights = _standard_rule(family.support == REAL)
    return _Quadrature(
        side=side,
        nodes=start[:, None] + (side * width)[:, None] * nodes,
        log_weights=namespace(y).log(width)[:, None] + log_weights,
    )


def _side(is_upper: Tensor) -> Tensor:
    """Return 1 where `is_upper` and -1 elsewhere, for arrays or graphs."""
    return 2.0 * is_upper - 1


def tail_graph(family: Differentiable, y: Tensor, side: Tensor, values: list[Tensor]) -> Tensor:
    """Return log P(Y ≤ y) in the rows whose `side` is -1, and log P(Y > y) in those with 1."""
    if family.tail:
        return family.tail(y, side, *values)
    rule = _Quadrature(*map(disconnected_grad, _quadrature(family, y, values)))
    columns = [pt.shape_padright(value) for value in values]

    # A first pass finds the negligible nodes. The second moves them to y, where no slope overflows.
    trial = disconnected_grad(family.linked_logp(rule.nodes, *columns) + rule.log_weights)
    usable = trial > trial[:, :1] - _NEGLIGIBLE
    start = family.support.link.forward(y)
    safe_nodes = pt.switch(usable, rule.nodes, start[:, None])
    terms = family.linked_logp(safe_nodes, *columns) + rule.log_weights
    outer_tail = pt.logsumexp(pt.switch(usable, terms, -np.inf), axis=1)

    # Where the complement is not wanted, it gets a harmless argument.
    is_wanted = rule.side * side > 0
    return pt.switch(is_wanted, outer_tail, log1mexp(pt.switch(is_wanted, -1.0, outer_tail)))


def between_graph(
    family: Differentiable, low: Tensor, high: Tensor, values: list[Tensor]
) -> Tensor:
    """Return the log-probability between finite ends, as the difference of the smaller tails."""
    location = values[0]
    is_above = family.support.link.forward(low) > location
    larger = tail_graph(family, pt.switch(is_above, low, high), _side(is_above), values)
    smaller = tail_graph(family, pt.switch(is_above, high, low), _side(is_above), values)
    return larger + log1mexp(smaller - larger)


def jets(family: Differentiable, low: Array, high: Array, predictors: Array, varying: int) -> Array:
    """Return the jet of each interval's log-probability, in the first `varying` predictors.

    An open end is infinite, and `predictors` has a row for each of the family's parameters.
    """
    with np.errstate(all="ignore"):
        # The probability is the tail beyond the near end, less that beyond the far end.
        location = predictors[0]
        is_above = family.support.link.forward(low) > location
        is_upper = np.isfinite(low) & (np.isinf(high) | is_above)
        side = _side(is_upper)
        near = np.where(is_upper, low, high)
        far = np.where(is_upper, high, low)

        # A row with no finite end has the probability 1, whose jet is all zeros.
        jet_size = 1 + varying + varying * (varying + 1) // 2
        found = np.zeros((jet_size, len(low)))
        rows = np.flatnonzero(np.isfinite(near))
        if len(rows):
            found[:, rows] = _tail_jets(
                family, near[rows], side[rows], predictors[:, rows], varying
            )
        rows = np.flatnonzero(np.isfinite(far))
        if len(rows):
            beyond = _tail_jets(family, far[rows], side[rows], predictors[:, rows], varying)
            found[:, rows] = _log_difference(found[:, rows], beyond, varying)
    return found


def _tail_jets(
    family: Differentiable, y: Array, side: Array, predictors: Array, varying: int
) -> Array:
    """Return the jet of the log of each row's tail: the accelerator of `tail_graph`."""
    if family.tail:
        arguments = np.ascontiguousarray(np.vstack([y, side, predictors]))
        return family.tail_loop(varying)(arguments)

    loop = family.linked_loop(varying)
    chunks = []
    for first in range(0, len(y), ROWS_PER_INTEGRAL):
        rows = slice(first, first + ROWS_PER_INTEGRAL)
        rule = _quadrature(family, y[rows], list(predictors[:, rows]))
        terms = loop.broadcast(rule.nodes, *predictors[:, rows, None])
        terms[0] += rule.log_weights  # the weights are constants, so they change only the value
        tail = _log_sum(terms, np.ones(rule.nodes.shape[1]), symmetric(varying))
        wants_other = rule.side != side[rows]
        if wants_other.any():
            log_one = np.zeros_like(tail[:, wants_other])
            tail[:, wants_other] = _log_difference(log_one, tail[:, wants_other], varying)
        chunks.append(tail)
    return np.hstack(chunks)


def _log_difference(larger: Array, smaller: Array, varying: int) -> Array:
    """Return the jet of log(exp(larger) - exp(smaller))."""
    both = np.ascontiguousarray(np.stack([larger, smaller], axis=-1))
    return _log_sum(both, np.array([1.0, -1.0]), symmetric(varying))


@jit
def _log_sum(terms: Array, signs: Array, pairs: Array) -> Array:
    """Return the jet of L = log Σ_j sign_j exp(t_j), over the last axis of (jet, rows, terms).

    With the shares p_j = sign_j exp(t_j - L), the derivatives are

        L′ = Σ p_j t_j′,    L″ = Σ p_j [t_j″ + (t_j′ - L′)(t_j′ - L′)ᵀ].

    `pairs` gives the place of each pair of arguments in an upper triangle.
    """
    varying = len(pairs)
    count = len(signs)
    scaled = np.empty(count)
    out = np.zeros(terms.shape[:2])
    for i in range(terms.shape[1]):
        top = -np.inf
        for value in terms[0, i]:
            top = value if value > top else top
        total = 0.0
        for j in range(count):
            below = terms[0, i, j] - top
            scaled[j] = signs[j] * math.exp(below) if below > -_NEGLIGIBLE_IN_JET else 0.0
            total += scaled[j]
        if not total > 0:
            out[0, i] = -np.inf
            continue
        out[0, i] = top + math.log(total)

        # A negligible term is skipped, since its derivatives may be infinite.
        for j in range(count):
            if scaled[j] == 0:
                continue
            for a in range(varying):
                out[1 + a, i] += scaled[j] / total * terms[1 + a, i, j]
        for j in range(count):
            if scaled[j] == 0:
                continue
            for a in range(varying):
                deviation_a = terms[1 + a, i, j] - out[1 + a, i]
                for b in range(a, varying):
                    deviation_b = terms[1 + b, i, j] - out[1 + b, i]
                    at = 1 + varying + pairs[a, b]
                    second = terms[at, i, j] + deviation_a * deviation_b
                    out[at, i] += scaled[j] / total * second
    return out
