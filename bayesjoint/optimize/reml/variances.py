"""Minimise a working model's V over the variance parameters φ, by bounded Newton steps."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesjoint.arrays import Array
from bayesjoint.optimize.reml.marginal import Marginal

#: The most steps on one working model.
MOST_STEPS = 6
#: The most that one step multiplies or divides an sd by.
_STRIDE = 5.0
#: An sd within this multiple of its floor is held there, unless the gradient would raise it.
_NEAR_FLOOR = 1.5
#: The least information on an entry of φ, in units of its own size.
_LEAST_INFORMATION = 1e-9
#: What is added to the scaled information's unit diagonal, in case two variances are confounded.
_DAMPING = 1e-4
#: A change in V that rounding can make.
_FLAT = 1e-9


class _Directions(NamedTuple):
    """Newton's step in all of φ together, and in each entry as if the others were held."""

    joint: Array
    separate: Array


def minimize(now: Marginal, tolerance: float, most_steps: int = MOST_STEPS) -> Marginal:
    """Step until the gain is under `tolerance`, or a new working model is due."""
    for _ in range(1 if now.working.is_costly else most_steps):
        before = now
        now = _step(before, tolerance)
        if before.value - now.value < tolerance and not now.has_grown_since(before):
            break
    return now


def _step(now: Marginal, tolerance: float) -> Marginal:
    """Return a better φ, or this one if there is little to gain or no step gains anything."""
    sizes = _sizes(now)
    joint, separate = _directions(now, sizes)
    promised = -now.derivatives.gradient @ joint
    if promised < tolerance and (np.abs(joint) <= sizes).all():
        return now

    tries = [(joint, 1), (joint, 1 / 2), (separate, 1), (separate, 1 / 4), (separate, 1 / 16)]
    for direction, length in tries:
        change = length * np.clip(direction, -_STRIDE * sizes, (_STRIDE - 1) * sizes)
        try:
            trial = now.working.at(_moved(now, change, sizes))
        except np.linalg.LinAlgError:
            continue
        if trial.value < now.value:
            return trial
        if abs(trial.value - now.value) < _FLAT:
            break
    return now


def _sizes(now: Marginal) -> Array:
    """Return what each entry's step is measured by: an sd's own size, else its term's largest."""
    sizes = np.abs(now.theta[now.index])
    for term, span in now.spans.items():
        sizes[span] = np.where(term.regulariser.is_sd, sizes[span], sizes[span].max())
    return sizes


def _directions(now: Marginal, sizes: Array) -> _Directions:
    """Return Newton's steps in the entries that are not pressed against a bound."""
    working = now.working
    index = now.index
    phi = now.theta[index]
    gradient = now.derivatives.gradient
    information = now.derivatives.average_information + now.derivatives.of_covariance

    would_grow = gradient * phi < 0
    is_at_cap = np.abs(phi) >= working.caps[index]
    is_at_floor = working.is_sd[index] & (np.abs(phi) <= _NEAR_FLOOR * working.floors[index])
    free = np.flatnonzero(~np.where(would_grow, is_at_cap, is_at_floor))

    scales = np.sqrt(np.maximum(information.diagonal(), _LEAST_INFORMATION / sizes**2))[free]
    separate = np.zeros(len(index))
    separate[free] = -gradient[free] / scales**2

    scaled = information[np.ix_(free, free)] / scales / scales[:, None]
    damped = scaled + _DAMPING * np.eye(len(free))
    joint = np.zeros(len(index))
    joint[free] = linalg.solve(damped, separate[free] * scales) / scales
    return _Directions(joint, separate)


def _moved(now: Marginal, change: Array, sizes: Array) -> Array:
    """Return θ with φ changed, within its bounds."""
    working = now.working
    index = now.index
    is_sd = working.is_sd[index]
    caps = working.caps[index]
    wanted = now.theta[index] + change

    # An sd that is sent past zero is taken only part of the way there.
    least_sds = np.maximum(sizes / _STRIDE, working.floors[index])
    phi = np.clip(wanted, np.where(is_sd, least_sds, -caps), caps)
    crossed = is_sd & (wanted < 0)
    for term, span in now.spans.items():
        if crossed[span].any():
            phi[span] = term.regulariser.reflected(phi[span], crossed[span])

    theta = now.theta.copy()
    theta[index] = phi
    return theta
