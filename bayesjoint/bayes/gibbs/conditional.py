"""The normal distribution of θ under a log-likelihood b'θ - θ'Hθ/2, given its prior variances V.

Only the *active* entries are treated jointly: those whose prior variance is large enough for the
data to matter. The others are held at their values, so a sparse θ costs little however long it is.
The active entries have the precision P = H + V⁻¹, in their own rows and columns.

The linear algebra is written as loops, since its matrices are too small to repay a call to BLAS.
"""

from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit, jit_inner


class Quadratics(NamedTuple):
    """The stand-in for the log-likelihood near each mode, c + b'θ - θ'Hθ/2.

    Attributes
    ----------
    h, b, c : ndarray
        With the modes along the first axis.
    thresholds : ndarray
        The prior variance above which each coefficient is active.
    typical_log_scales : ndarray
        The mean of `state.log_scales` at each mode.
    """

    h: Array
    b: Array
    c: Array
    thresholds: Array
    typical_log_scales: Array


class Whitened(NamedTuple):
    """The active entries of θ, written as their mean plus R'u, so that u is standard normal.

    Attributes
    ----------
    active : ndarray
        Their places in θ.
    root : ndarray
        R, the inverse of P's lower Cholesky factor. Their covariance is R'R.
    u : ndarray
        The current θ in these coordinates.
    """

    active: Array
    root: Array
    u: Array


class Conditional(NamedTuple):
    """The same distribution, in a form that an entry can join or leave by a rank-one update.

    The arrays have room for all of θ, and only their leading entries are in use.

    Attributes
    ----------
    active : ndarray
        The places in θ of the active entries, in no order.
    used : ndarray
        Their number, as an array of one element so that it can change.
    covariance : ndarray
        P⁻¹.
    to_mean : ndarray
        Their mean less their current values.
    """

    active: Array
    used: Array
    covariance: Array
    to_mean: Array


@jit_inner
def dot(a: Array, b: Array, size: int) -> float:
    """Return the inner product of the first `size` entries."""
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@jit
def whiten(h: Array, b: Array, theta: Array, variances: Array, thresholds: Array) -> Whitened:
    """Factorise the distribution of the entries whose variances exceed their thresholds."""
    active = np.flatnonzero(variances > thresholds)
    count = len(active)
    cholesky = np.zeros((count, count))
    root = np.zeros((count, count))
    gradient = np.empty(count)  # of the log-density, at θ
    u = np.empty(count)
    # Each pass finds one row of the Cholesky factor, and the same row of its inverse.
    for i in range(count):
        j = active[i]
        cholesky_row = cholesky[i]
        root_row = root[i]
        gradient[i] = b[j] - dot(h[j], theta, len(theta)) - theta[j] / variances[j]
        root_row[i] = 1.0
        for m in range(i):
            below = (h[j, active[m]] - dot(cholesky_row, cholesky[m], m)) / cholesky[m, m]
            cholesky_row[m] = below
            earlier_row = root[m]
            for column in range(m + 1):
                root_row[column] -= below * earlier_row[column]
        # H is positive semidefinite, so only rounding can make this negative.
        from_data = max(h[j, j] - dot(cholesky_row, cholesky_row, i), 0.0)
        cholesky_row[i] = np.sqrt(from_data + 1 / variances[j])
        for column in range(i + 1):
            root_row[column] /= cholesky_row[i]
        u[i] = -dot(root_row, gradient, i + 1)
    return Whitened(active, root, u)


@jit_inner
def shift(theta: Array, active: Array, root: Array, change: Array) -> None:
    """Add R' change to the active entries of θ, which is what a change in u does."""
    for i in range(len(active)):
        for column in range(i + 1):
            theta[active[column]] += root[i, column] * change[i]


@jit
def from_whitened(whitened: Whitened, covariance: Array) -> Conditional:
    """Return the distribution as a `Conditional`, which overwrites and uses `covariance`."""
    count = len(whitened.active)
    root = whitened.root
    u = whitened.u
    active = np.empty(len(covariance), np.int64)
    to_mean = np.zeros(len(covariance))
    # Row by row, the covariance is R'R, and the step to the mean is -R'u.
    for a in range(count):
        active[a] = whitened.active[a]
        row = covariance[a]
        for column in range(count):
            row[column] = 0.0
        for i in range(a, count):
            factor = root[i, a]
            root_row = root[i]
            to_mean[a] -= factor * u[i]
            for column in range(count):
                row[column] += factor * root_row[column]
    return Conditional(active, np.full(1, count), covariance, to_mean)


@jit_inner
def regress(given: Conditional, h_row: Array, coupling: Array, slopes: Array) -> float:
    """Find how the active entries depend on an inactive one, which has this row of H.

    `coupling` gets the active part of the row, and `slopes` gets -P⁻¹ coupling: the change in
    their mean for a unit change in that entry. Return how far the entry's gradient would fall if
    they moved to their mean.
    """
    count = given.used[0]
    for i in range(count):
        coupling[i] = h_row[given.active[i]]
    for i in range(count):
        slopes[i] = -dot(given.covariance[i], coupling, count)
    return dot(coupling, given.to_mean, count)


@jit_inner
def _rank_one_update(given: Conditional, x: Array, weight: float, step: float) -> None:
    """Add weight · xx' to the covariance, and step · x to the mean."""
    count = given.used[0]
    for i in range(count):
        given.to_mean[i] += x[i] * step
        row = given.covariance[i]
        factor = x[i] * weight
        for column in range(count):
            row[column] += factor * x[column]


@jit_inner
def deactivate(given: Conditional, entry: int, scratch: Array) -> None:
    """Condition on an entry's current value, if it is active."""
    covariance = given.covariance
    count = given.used[0]
    for place in range(count):
        if given.active[place] != entry:
            continue
        for i in range(count):
            scratch[i] = covariance[place, i]
        variance = scratch[place]
        _rank_one_update(given, scratch, -1 / variance, -given.to_mean[place] / variance)

        # The last active entry takes its place.
        last = count - 1
        for i in range(count):
            covariance[place, i] = covariance[last, i]
        for i in range(count):
            covariance[i, place] = covariance[i, last]
        given.active[place] = given.active[last]
        given.to_mean[place] = given.to_mean[last]
        given.used[0] = last
        return


@jit_inner
def activate(
    given: Conditional,
    entry: int,
    h_row: Array,
    gradient: float,
    prior_variance: float,
    coupling: Array,
    slopes: Array,
) -> None:
    """Make an entry active, given its row of H and the log-density's gradient in it.

    `coupling` and `slopes` are scratch space.
    """
    count = given.used[0]
    gradient -= regress(given, h_row, coupling, slopes)
    # With the others integrated out, its precision is a Schur complement of P.
    from_data = max(h_row[entry] + dot(coupling, slopes, count), 0.0)
    variance = 1 / (from_data + 1 / prior_variance)
    to_mean = variance * gradient
    _rank_one_update(given, slopes, variance, to_mean)

    for i in range(count):
        given.covariance[count, i] = variance * slopes[i]
        given.covariance[i, count] = variance * slopes[i]
    given.covariance[count, count] = variance
    given.to_mean[count] = to_mean
    given.active[count] = entry
    given.used[0] = count + 1
