"""Weights under which a sample has the sums of all the rows (Deville and Särndal, 1992).

A drawn row stands for itself, and carries the weight d = case weight × (1/chance - 1) for rows that
were not drawn. Raking replaces d by d exp(λ'f), where f is the row's features. The λ at which the
carried weights give the wanted sums t minimises the convex dual Σ d exp(λ'f) - λ't, which is solved
here by Newton's method.
"""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import gram

#: The distance from the wanted sums at which the search stops, in their standard errors.
_TOLERANCE = 1e-6
#: The same for each feature alone, in which rounding may leave more.
_FEATURE_TOLERANCE = 1e-3
_MOST_STEPS = 300
#: So many steps share one Hessian, which costs far more than a step.
_STEPS_PER_HESSIAN = 25
#: An eigenvalue of the features' correlations that only rounding leaves.
_NULL = 1e-12
#: The lengths that the line search tries, as shares of Newton's step.
_STEP_LENGTHS = 0.5 ** np.arange(40)
#: The share of its first-order fall by which the dual must fall: Armijo's condition.
_SUFFICIENT_DECREASE = 0.1


@np.errstate(all="ignore")
def calibrated(features: Array, totals: Array, case_weights: Array, chances: Array) -> Array | None:
    """Return weights w with ``features @ w = totals``, or None if there are none.

    `features` is shaped (features, rows). No weight falls below the row's case weight, and a row
    that was sure to be drawn keeps exactly that.
    """
    if not (np.isfinite(totals).all() and np.isfinite(features.sum(axis=1)).all()):
        return None
    carried = case_weights * (1 / chances - 1)
    wanted = totals - features @ case_weights
    # √(Σ f²) over all the rows, which is about the standard error of a feature's sum.
    standard_errors = np.sqrt(np.einsum("ij,ij,j->i", features, features, case_weights / chances))
    allowed = _FEATURE_TOLERANCE * standard_errors

    for steps_taken in range(_MOST_STEPS):
        if steps_taken % _STEPS_PER_HESSIAN == 0:
            whitening = _inverse_root(gram(features, carried), least_sd=allowed)
        shortfall = wanted - features @ carried  # minus the dual's gradient
        whitened = whitening @ shortfall
        squared_distance = whitened @ whitened
        if squared_distance < _TOLERANCE**2:
            # What the raked rows cannot reach is in the Hessian's null space, and so not in that.
            is_reached = (np.abs(shortfall) <= allowed).all()
            return case_weights + carried if is_reached else None

        log_ratios = np.where(carried > 0, whitened @ whitening @ features, 0.0)
        length = _line_search(carried, log_ratios, squared_distance)
        if length is None:
            return None
        carried = carried * np.exp(length * log_ratios)
    return None


def _inverse_root(hessian: Array, least_sd: Array) -> Array:
    """Return R, with R'R a generalised inverse of the dual's Hessian."""
    # A small, far component's features are all but zero in the rows that can be raked.
    sd = np.maximum(np.sqrt(hessian.diagonal()), least_sd) + 1e-300
    values, vectors = np.linalg.eigh(hessian / sd / sd[:, None])
    kept = values > _NULL
    return (vectors[:, kept] / np.sqrt(values[kept])).T / sd


def _line_search(carried: Array, log_ratios: Array, squared_distance: float) -> float | None:
    """Return the longest step that lowers the dual enough, or None if there is none.

    A step of length a multiplies the weights d by exp(a r), where r is the `log_ratios`. It changes
    the dual by Σ d (exp(a r) - 1 - a r) - a × `squared_distance`.
    """
    for length in _STEP_LENGTHS:
        first_order_fall = length * squared_distance
        remainder = carried @ (np.expm1(length * log_ratios) - length * log_ratios)
        if remainder < (1 - _SUFFICIENT_DECREASE) * first_order_fall:
            return length
    return None
