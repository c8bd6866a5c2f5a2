"""The prior of `bayes.priors.random_terms`, in a form that compiled loops can read.

A term's variance parameters φ are its sds. For correlated effects they are the lower triangle, row
by row, of the Cholesky factor Λ of their covariance. A state holds φ straight after the
coefficients, as θ does. A curve that is out of the model has its φ negated: their sizes go on
following their prior, and its coefficients all but vanish.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.priors.random_terms import LKJ, SD_DF, sd_scale
from bayesjoint.compile.jit import jit, jit_inner
from bayesjoint.likelihood.layout import Layout
from bayesjoint.likelihood.random_terms import CurveTerm, RandomTerm

#: What multiplies the sds of a curve that is out.
_OUT_FACTOR = 1e-6
#: The share of an optional curve's proposals that take it in or out.
_SWITCH = 0.4
#: The share of the proposals for a row of Λ that turn it, and leave its length.
_TURN = 0.5
#: The share of the proposals for an sd that are draws from its prior.
_FROM_PRIOR = 0.15
#: The sd of a random walk's step is log-uniform, from this down to `_STEP_RANGE` times this.
_LONGEST_STEP = 2
_STEP_RANGE = 0.05


class Kind(IntEnum):
    """The kinds of random term that the sampler tells apart."""

    CURVE = 0
    #: A curve that the spike and slab may leave out.
    OPTIONAL_CURVE = 1
    UNCORRELATED = 2
    CORRELATED = 3


class RandomPrior(NamedTuple):
    """A model's smooths and group effects.

    Attributes
    ----------
    kind : ndarray
        Each term's `Kind`.
    width : ndarray
        The number of effects in each of its levels. It is 1 for a curve.
    sd_scale : ndarray
        The scale of the half-t prior on its sds.
    phi_edges : ndarray
        Where its φ begins in a state, and then the length of θ.
    entries : ndarray
        The places in θ of all the terms' coefficients, level by level.
    edges : ndarray
        Where each term begins in `entries`, and then the length of that.
    weights : ndarray
        Two rows as long as θ. Coefficient j of a curve has the precision Σ_m weights[m, j]/φ_m².
        The second row is zero for a curve with one sd.
    """

    kind: Array
    width: Array
    sd_scale: Array
    phi_edges: Array
    entries: Array
    edges: Array
    weights: Array


def arrange(layout: Layout, optional: Callable[[RandomTerm], bool]) -> RandomPrior:
    """Tabulate a layout's random terms, of which there may be none."""
    terms = layout.terms
    weights = np.zeros((2, layout.size))
    for term in terms:
        if isinstance(term, CurveTerm):
            own = term.regulariser.weights
            weights[: len(own), term.entries.ravel()] = own
    return RandomPrior(
        kind=np.array([_kind(term, optional(term)) for term in terms], int),
        width=np.array([term.entries.shape[1] for term in terms], int),
        sd_scale=np.array([sd_scale(term.part) for term in terms], float),
        phi_edges=np.array([*(term.variance_entries.start for term in terms), layout.size]),
        entries=np.array([entry for term in terms for entry in term.entries.ravel()], int),
        edges=np.cumsum([0, *(term.entries.size for term in terms)]),
        weights=weights,
    )


def _kind(term: RandomTerm, optional: bool) -> Kind:
    if isinstance(term, CurveTerm):
        return Kind.OPTIONAL_CURVE if optional else Kind.CURVE
    return Kind.UNCORRELATED if term.regulariser.is_sd.all() else Kind.CORRELATED


def with_exact_zeros(random: RandomPrior, thetas: Array) -> Array:
    """Return θ, along the last axis, with zeros for the coefficients and φ of curves left out."""
    thetas = thetas.copy()
    for term in np.flatnonzero(random.kind == Kind.OPTIONAL_CURVE):
        coefficients = random.entries[random.edges[term] : random.edges[term + 1]]
        phi = np.arange(random.phi_edges[term], random.phi_edges[term + 1])
        is_in = thetas[..., phi[:1]] > 0
        thetas[..., coefficients] *= is_in
        thetas[..., phi] *= is_in
    return thetas


@jit
def with_precision(random: RandomPrior, state: Array, h: Array) -> tuple[Array, float]:
    """Return H + S, where S is the random coefficients' prior precision, and ½ log|S|."""
    if len(random.kind) == 0:
        return h, 0.0
    total = h.copy()
    half_log_det = 0.0
    for term in range(len(random.kind)):
        kind = random.kind[term]
        phi = state[random.phi_edges[term] : random.phi_edges[term + 1]]
        entries = random.entries[random.edges[term] : random.edges[term + 1]]
        if kind == Kind.CURVE or kind == Kind.OPTIONAL_CURVE:
            half_log_det += _add_curve_precision(total, entries, random.weights, phi)
        else:
            inverse = _inverse_factor(phi, random.width[term], kind == Kind.CORRELATED)
            half_log_det += _add_effects_precision(total, entries, inverse)
    return total, half_log_det


@jit_inner
def _add_curve_precision(h: Array, entries: Array, weights: Array, phi: Array) -> float:
    """Add a curve's diagonal precision to H, and return half its log-determinant."""
    half_log_det = 0.0
    for j in entries:
        precision = weights[0, j] / phi[0] ** 2 + weights[1, j] / phi[-1] ** 2
        if phi[0] < 0:
            precision /= _OUT_FACTOR**2
        h[j, j] += precision
        half_log_det += math.log(precision) / 2
    return half_log_det


@jit
def _inverse_factor(phi: Array, width: int, correlated: bool) -> Array:
    """Return Λ⁻¹, by forward substitution."""
    inverse = np.zeros((width, width))
    for i in range(width):
        if not correlated:
            inverse[i, i] = 1 / phi[i]
            continue
        row_start = i * (i + 1) // 2
        diagonal = phi[row_start + i]
        inverse[i, i] = 1 / diagonal
        for m in range(i):
            for column in range(m + 1):
                inverse[i, column] -= phi[row_start + m] * inverse[m, column] / diagonal
    return inverse


@jit_inner
def _add_effects_precision(h: Array, entries: Array, inverse: Array) -> float:
    """Add the precision Λ⁻ᵀΛ⁻¹ of each level to H, and return half the log-determinant of all."""
    width = len(inverse)
    for first in range(0, len(entries), width):
        for i in range(width):
            for a in range(i + 1):
                for b in range(i + 1):
                    h[entries[first + a], entries[first + b]] += inverse[i, a] * inverse[i, b]
    levels = len(entries) // width
    half_log_det = 0.0
    for i in range(width):
        half_log_det += levels * math.log(inverse[i, i])
    return half_log_det


@jit
def propose(random: RandomPrior, term: int, state: Array, rng: np.random.Generator) -> float:
    """Change, in place, whether a term is in, or one of its sds, or the direction of a row of Λ.

    Return the log of the Metropolis-Hastings ratio, but for the density of the coefficients.
    """
    kind = random.kind[term]
    width = random.width[term]
    phi = state[random.phi_edges[term] : random.phi_edges[term + 1]]
    if kind == Kind.OPTIONAL_CURVE and rng.random() < _SWITCH:
        for m in range(len(phi)):
            phi[m] = -phi[m]
        return 0.0  # in and out are equally likely

    # The length of a row of Λ is an sd, and its direction sets the correlations.
    if kind == Kind.CORRELATED:
        i = int(rng.random() * width)
        row_start = i * (i + 1) // 2
        row = phi[row_start : row_start + i + 1]
    else:
        i = int(rng.random() * len(phi))
        row = phi[i : i + 1]
    step = _LONGEST_STEP * _STEP_RANGE ** rng.random()
    if len(row) > 1 and rng.random() < _TURN:
        return _turn_row(row, width, step, rng)
    return _stretch_row(row, random.sd_scale[term], step, rng)


@jit_inner
def _length(row: Array) -> float:
    length = 0.0
    for value in row:
        length = math.hypot(length, value)
    return length


@jit_inner
def _turn_row(row: Array, width: int, step: float, rng: np.random.Generator) -> float:
    """Move a row of Λ on its half-sphere, and return the change in its log-prior."""
    sd = _length(row)
    old_diagonal = row[-1]
    for m in range(len(row)):
        row[m] += sd * step * rng.standard_normal()
    shrinkage = sd / _length(row)
    for m in range(len(row)):
        row[m] *= shrinkage
    row[-1] = abs(row[-1])
    # Under LKJ, the density of the row's direction is this power of its last entry.
    power = width + 2 * LKJ - 1 - len(row)
    return power * math.log(row[-1] / old_diagonal)


@jit_inner
def _stretch_row(row: Array, scale: float, step: float, rng: np.random.Generator) -> float:
    """Change the length of a row of Λ, and return the log-ratio of its prior and proposal."""
    sd = _length(row)
    factor = math.exp(step * rng.standard_normal())
    if rng.random() < _FROM_PRIOR:
        # This leaves the neighbourhood of zero at once, where a random walk on the log would crawl.
        factor = scale * abs(rng.standard_t(SD_DF)) / sd
        log_ratio = 0.0
    else:
        # The half-t density is (1 + square)^(-(ν + 1)/2), and the factor is the Jacobian.
        square = (sd / scale) ** 2 / SD_DF
        growth = (1 + square * factor**2) / (1 + square)
        log_ratio = math.log(factor) - (SD_DF + 1) / 2 * math.log(growth)
    for m in range(len(row)):
        row[m] *= factor
    return log_ratio
