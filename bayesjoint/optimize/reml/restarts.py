"""Look for a higher maximum of the restricted likelihood, which can have several."""

from collections.abc import Iterator

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.errors import ExactFitError
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.optimize.reml.laplace import ROUGH, Settled, settle
from bayesjoint.optimize.reml.variances import Marginal

_MULTIPLES = np.logspace(-6, 13, 115)  # of a curve's variances
_PROMISING = 10 * ROUGH  # a gain that a rough solution cannot have left near itself
_COLLINEAR = 5.0  # the ratio of singular values, among the columns of one grouping
_MOST_SCANS = 3


def _other_smoothness(marginal: Marginal) -> Array | None:
    """Move each location curve to its best smoothness, if any would gain much.

    A series with many cycles has one maximum that takes them for noise, and one that follows them.
    """
    theta = marginal.theta.copy()
    for term in marginal.precision.blocks:
        if term.is_curve and term.part.name == "location":
            values = marginal.along(term, _MULTIPLES)
            if values.min() < -_PROMISING:
                theta[term.roots] *= np.sqrt(_MULTIPLES[values.argmin()])
    return None if np.array_equal(theta, marginal.theta) else theta


def _opposed_effects(objective: MixedObjective, theta: Array) -> Iterator[Array]:
    """Yield starts with large sds, where independent effects are nearly collinear.

    In ``(year || g)``, the slopes can vary only if far larger intercepts cancel them.
    """
    for k, columns in enumerate(objective.columns):
        groups = [t for t in objective.layout.terms if t.block == k and not t.is_curve]
        names = np.array([t.term.grouping for t in groups for _ in t.at.T])
        for name in dict.fromkeys(names):
            own = [t for t in groups if t.term.grouping == name]
            z = columns.values[names == name]
            values = np.linalg.eigvalsh(z @ z.T)
            if _COLLINEAR**2 * values[0] < values[-1] < 1e12 * values[0]:
                other = theta.copy()
                for term in own:
                    other[term.roots] = (
                        term.term.regulariser.is_sd * np.sqrt(values[-1] / values[0]) / 10
                    )
                yield other


def highest(found: Settled) -> Settled:
    """Return this solution, or a better one."""
    has_curves = found.problem.objective.spec.has_smooths

    def better(now: Settled, theta: Array) -> Settled:
        try:
            other = settle(now.problem, theta, ROUGH)
        except ExactFitError:
            return now
        # With many curves and few rows, the criterion also rises towards interpolation.
        used, before = (s.problem.allowance.leverages.sum() for s in (other, now))
        proper = used <= max(len(now.problem.objective.w) / 2, before) or not has_curves
        return other if proper and other.score < now.score - ROUGH else now

    for theta in _opposed_effects(found.problem.objective, found.theta) if found.marginal else ():
        found = better(found, theta)
    for _ in range(_MOST_SCANS):
        start = _other_smoothness(found.marginal) if found.marginal else None
        if start is None or (other := better(found, start)) is found:
            break
        found = other
    return found
