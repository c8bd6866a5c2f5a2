"""The collapsed Gibbs move: update one group's local variable with θ integrated out.

With the active entries integrated out, the log-likelihood of the group's coefficients x is a
quadratic, l'x - x'Px/2. Integrating x out too gives the marginal likelihood of its prior variance.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs import conditional, shrinkage
from bayesjoint.bayes.gibbs.conditional import Conditional, Quadratics, dot
from bayesjoint.bayes.gibbs.hierarchy import Hierarchy
from bayesjoint.bayes.gibbs.state import MODE, State
from bayesjoint.bayes.priors.variables import Law
from bayesjoint.compile.jit import jit, jit_inner

#: The Metropolis proposals for a local scale in each move. An indicator gets one.
_LOCAL_PROPOSALS = 4


class Workspace(NamedTuple):
    """Arrays that every move reuses, with room for the widest group.

    Attributes
    ----------
    precision, linear : ndarray
        P and l.
    cholesky, solved : ndarray
        The lower Cholesky factor L of P + I/v, for a prior variance v, and L⁻¹l.
    slopes : ndarray
        For each of the group's coefficients, the regression of the active entries on it.
    coupling : ndarray
        Scratch space as long as θ.
    """

    precision: Array
    linear: Array
    cholesky: Array
    solved: Array
    slopes: Array
    coupling: Array


@jit
def workspace(prior: Hierarchy) -> Workspace:
    """Allocate the arrays that `move` needs."""
    size = prior.edges[-1]
    widest = 1
    for group in range(len(prior.local_law)):
        widest = max(widest, prior.edges[group + 1] - prior.edges[group])
    return Workspace(
        precision=np.empty((widest, widest)),
        linear=np.empty(widest),
        cholesky=np.empty((widest, widest)),
        solved=np.empty(widest),
        slopes=np.empty((widest, size)),
        coupling=np.empty(size),
    )


@jit_inner
def move(
    prior: Hierarchy,
    quadratics: Quadratics,
    state: State,
    group: int,
    given: Conditional,
    work: Workspace,
    rng: np.random.Generator,
) -> None:
    """Update a group's local variable and then its coefficients, and keep `given` up to date."""
    mode = int(state.vector[MODE])
    h = quadratics.h[mode]
    b = quadratics.b[mode]
    theta = state.theta
    first = prior.edges[group]
    size = prior.edges[group + 1] - first
    old_value = state.local[group]
    if old_value != 0:  # a group that is out has no active entry
        for j in range(first, first + size):
            conditional.deactivate(given, j, work.coupling)
    _collapse(h, b, theta, first, size, given, work)

    value = old_value
    variance = shrinkage.variance(prior, group, value, state.hyper)
    log_marginal = _log_marginal(work, size, variance)
    proposals = 1 if prior.local_law[group] == Law.BERNOULLI else _LOCAL_PROPOSALS
    for _ in range(proposals):
        new, log_ratio = shrinkage.propose_local(prior, group, value, state.local, state.hyper, rng)
        new_variance = shrinkage.variance(prior, group, new, state.hyper)
        new_log_marginal = _log_marginal(work, size, new_variance)
        if math.log(rng.random()) < new_log_marginal - log_marginal + log_ratio:
            value = new
            variance = new_variance
            log_marginal = new_log_marginal
    state.local[group] = value

    # An active group whose variance is unchanged is left to the joint update of all the active
    # entries. If θ stays as it was, the true likelihood need not be evaluated again.
    threshold = quadratics.thresholds[first]
    if value != old_value or 0 < variance <= threshold:
        _draw_coefficients(theta, first, size, variance, given, work, rng)
    if variance > threshold:
        for j in range(first, first + size):
            gradient = b[j] - dot(h[j], theta, len(theta)) - theta[j] / variance
            conditional.activate(given, j, h[j], gradient, variance, work.coupling, work.slopes[0])


@jit_inner
def _collapse(
    h: Array, b: Array, theta: Array, first: int, size: int, given: Conditional, work: Workspace
) -> None:
    """Fill in P, l and the slopes for the `size` coefficients from `first`, which are inactive."""
    count = given.used[0]
    for i in range(size):
        h_row = h[first + i]
        gradient = b[first + i] - dot(h_row, theta, len(theta))
        work.linear[i] = gradient - conditional.regress(given, h_row, work.coupling, work.slopes[i])
        for m in range(i + 1):
            schur_complement = h_row[first + m] + dot(work.coupling, work.slopes[m], count)
            work.precision[i, m] = schur_complement
            work.precision[m, i] = schur_complement
    # So far that is the gradient at the current x, and l is the gradient at zero.
    for i in range(size):
        work.linear[i] += dot(work.precision[i], theta[first:], size)


@jit_inner
def _log_marginal(work: Workspace, size: int, variance: float) -> float:
    """Return log ∫ exp(l'x - x'Px/2) N(x; 0, vI) dx, and fill in L and L⁻¹l.

    That is ‖L⁻¹l‖²/2 - log|L| - (size/2) log v, or 0 if the variance v is 0.
    """
    total = 0.0
    if not variance > 0:
        return total
    cholesky = work.cholesky
    solved = work.solved
    for i in range(size):
        row = cholesky[i]
        for m in range(i):
            row[m] = (work.precision[i, m] - dot(row, cholesky[m], m)) / cholesky[m, m]
        pivot = max(work.precision[i, i] - dot(row, row, i), 0.0) + 1 / variance
        row[i] = math.sqrt(pivot)
        solved[i] = (work.linear[i] - dot(row, solved, i)) / row[i]
        total += (solved[i] ** 2 - math.log(pivot * variance)) / 2
    return total


@jit_inner
def _draw_coefficients(
    theta: Array,
    first: int,
    size: int,
    variance: float,
    given: Conditional,
    work: Workspace,
    rng: np.random.Generator,
) -> None:
    """Draw x = L⁻ᵀ(L⁻¹l + ε) with ε standard normal, or set it to 0 if its variance is 0.

    The active entries follow along their regression on x, so collinear columns trade places freely.
    """
    _log_marginal(work, size, variance)  # since L may be that of a rejected proposal
    count = given.used[0]
    for i in range(size - 1, -1, -1):  # back substitution
        drawn = 0.0
        if variance > 0:
            drawn = (work.solved[i] + rng.standard_normal()) / work.cholesky[i, i]
            for m in range(i):
                work.solved[m] -= work.cholesky[i, m] * drawn
        change = drawn - theta[first + i]
        for m in range(count):
            theta[given.active[m]] += work.slopes[i, m] * change
        theta[first + i] = drawn
