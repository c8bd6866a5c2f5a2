"""The prior of `bayes.priors.random_terms`, in a form that compiled loops can read.

A state holds the roots φ straight after the coefficients, as θ does. A curve that is out of the
model has its roots negated: they go on following their prior, and its coefficients all but vanish.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.priors.random_terms import LKJ, SD_DF, sd_scale
from bayesjoint.compile.jit import jit

CURVE, OPTIONAL_CURVE, UNCORRELATED, CORRELATED = range(4)
_OUT = 1e-6  # what multiplies the sds of a curve that is out


class RandomTerms(NamedTuple):
    """A model's smooths and groups.

    Attributes
    ----------
    kind, width, scale : ndarray
        Each term's kind, the width of its units, and the scale of its sds' prior.
    roots, edges : ndarray
        Where each term's roots begin in a state, and its coefficients in `entries`; then the end.
    entries, weights : ndarray
        The terms' entries of θ, unit by unit, and a curve's two weights for each.
    """

    kind: Array
    width: Array
    scale: Array
    roots: Array
    edges: Array
    entries: Array
    weights: Array


def arrange(layout: Any, optional: Callable[[Any], bool]) -> RandomTerms:
    """Describe a layout's random terms, of which there may be none."""
    terms, weights = layout.terms, np.zeros((2, layout.size))
    for term in (term for term in terms if term.is_curve):
        own = term.term.regulariser.weights
        weights[: len(own), term.at[:, 0]] = own
    kinds = [
        CURVE + optional(term) if term.is_curve else CORRELATED - term.term.regulariser.is_sd.all()
        for term in terms
    ]
    return RandomTerms(
        np.array(kinds, int),
        np.array([term.at.shape[1] for term in terms], int),
        np.array([sd_scale(term.part) for term in terms], float),
        np.array([*(term.roots.start for term in terms), layout.size]),
        np.cumsum([0, *(term.at.size for term in terms)]),
        np.concatenate([np.zeros(0, int), *(term.at.ravel() for term in terms)]),
        weights,
    )


def reported(random: RandomTerms, thetas: Array) -> Array:
    """Return θ, along the last axis, with exact zeros for the curves that are out."""
    thetas = thetas.copy()
    for k in np.flatnonzero(random.kind == OPTIONAL_CURVE):
        own = np.r_[
            random.entries[slice(*random.edges[k : k + 2])], slice(*random.roots[k : k + 2])
        ]
        thetas[..., own] *= thetas[..., random.roots[k], None] > 0
    return thetas


@jit
def with_precision(random: RandomTerms, state: Array, h: Array) -> tuple[Array, float]:
    """Return H + S, where S is the random coefficients' prior precision, and ½ log|S|."""
    if not len(random.kind):
        return h, 0.0
    h, log_det = h.copy(), 0.0
    for k in range(len(random.kind)):
        phi, width = state[random.roots[k] : random.roots[k + 1]], random.width[k]
        at = random.entries[random.edges[k] : random.edges[k + 1]]
        if random.kind[k] <= OPTIONAL_CURVE:
            for j in at:
                own = random.weights[0, j] / phi[0] ** 2 + random.weights[1, j] / phi[-1] ** 2
                own /= _OUT**2 if phi[0] < 0 else 1.0
                h[j, j] += own
                log_det += math.log(own) / 2
            continue
        inverse = np.zeros((width, width))  # of Λ
        for i in range(width):
            first = i * (i + 1) // 2
            diagonal = phi[first + i] if random.kind[k] == CORRELATED else phi[i]
            inverse[i, i] = 1 / diagonal
            log_det -= math.log(diagonal) * (len(at) // width)
            for m in range(i if random.kind[k] == CORRELATED else 0):
                for c in range(m + 1):
                    inverse[i, c] -= phi[first + m] * inverse[m, c] / diagonal
        for unit in range(0, len(at), width):
            for i in range(width):
                for a in range(i + 1):
                    for b in range(i + 1):
                        h[at[unit + a], at[unit + b]] += inverse[i, a] * inverse[i, b]
    return h, log_det


@jit
def propose(random: RandomTerms, k: int, state: Array, rng: np.random.Generator) -> float:
    """Change one sd of a term, one row's direction, or whether it is in.

    Return the log-ratio of the prior and the proposal.
    """
    phi, kind = state[random.roots[k] : random.roots[k + 1]], random.kind[k]
    if kind == OPTIONAL_CURVE and rng.random() < 0.4:
        for m in range(len(phi)):
            phi[m] = -phi[m]
        return 0.0
    i = int(rng.random() * (random.width[k] if kind == CORRELATED else len(phi)))
    row = phi[i * (i + 1) // 2 :][: i + 1] if kind == CORRELATED else phi[i : i + 1]
    sd, step, last = 0.0, 2 * 0.05 ** rng.random(), row[-1]
    for value in row:
        sd = math.hypot(sd, value)
    if len(row) > 1 and rng.random() < 0.5:
        norm = 0.0
        for m in range(len(row)):
            row[m] += sd * step * rng.standard_normal()
            norm = math.hypot(norm, row[m])
        for m in range(len(row)):
            row[m] *= sd / norm
        row[-1] = abs(row[-1])
        return (random.width[k] + 2 * LKJ - 2 - i) * math.log(row[-1] / last)
    change, ratio = math.exp(step * rng.standard_normal()), 0.0
    if rng.random() < 0.15:  # a draw from the prior, which leaves the neighbourhood of zero at once
        change = random.scale[k] * abs(rng.standard_t(SD_DF)) / sd
    else:
        square = (sd / random.scale[k]) ** 2 / SD_DF
        ratio = math.log(change) - (SD_DF + 1) / 2 * math.log(
            (1 + square * change**2) / (1 + square)
        )
    for m in range(len(row)):
        row[m] *= change
    return ratio
