"""Look for a higher maximum of the restricted likelihood, which can have several."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.errors import ExactFitError
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.random_terms import GroupTerm
from bayesjoint.optimize.reml.laplace import ROUGH, LaplaceFit, alternate
from bayesjoint.optimize.reml.marginal import Marginal

#: The multiples of a curve's variances that are scanned.
_MULTIPLES = np.logspace(-6, 13, 115)
#: A gain that a rough solution cannot have left near itself, and so belongs to another maximum.
_PROMISING = 10 * ROUGH
_MOST_SCANS = 3
#: One grouping's columns are nearly collinear if their condition number is above this.
_COLLINEAR = 5.0
#: Above this one they are exactly so, and no sds would set them apart.
_SINGULAR = 1e6


def highest(fit: LaplaceFit) -> LaplaceFit:
    """Return this fit, or a better one from one of two kinds of start."""
    if fit.marginal:
        for theta in _opposed_effects(fit.problem.objective, fit.theta):
            fit = _improved(fit, theta) or fit
    for _ in range(_MOST_SCANS):
        start = _other_smoothness(fit.marginal) if fit.marginal else None
        better = None if start is None else _improved(fit, start)
        if better is None:
            break
        fit = better
    return fit


def _improved(now: LaplaceFit, theta: Array) -> LaplaceFit | None:
    """Return the fit from another start, if it is better."""
    try:
        other = alternate(now.problem, theta, ROUGH)
    except ExactFitError:
        return None
    objective = now.problem.objective
    if objective.spec.has_smooths:
        # With many curves and few rows, the criterion also rises towards interpolation.
        most_df = max(len(objective.w) / 2, _location_df(now))
        if not _location_df(other) <= most_df:
            return None
    return other if other.score < now.score - ROUGH else None


def _location_df(fit: LaplaceFit) -> float:
    """Return the location's effective degrees of freedom: the sum of the leverages."""
    return fit.problem.reml_term.leverages.sum()


def _other_smoothness(marginal: Marginal) -> Array | None:
    """Return θ with each location curve at its best smoothness, if any would gain much.

    A series with many cycles has one maximum that takes them for noise, and one that follows them.
    """
    theta = marginal.theta.copy()
    for curve in marginal.curves:
        if curve.part.name == "location":
            changes = marginal.change_on_scaling(curve, _MULTIPLES)
            if changes.min() < -_PROMISING:
                theta[curve.variance_entries] *= np.sqrt(_MULTIPLES[changes.argmin()])
    return None if np.array_equal(theta, marginal.theta) else theta


def _opposed_effects(objective: MixedObjective, theta: Array) -> Iterator[Array]:
    """Yield starts with large sds, where independent effects are nearly collinear.

    In ``(year || g)``, the slopes can vary only if far larger intercepts cancel them.
    """
    together = defaultdict[tuple[int, str], list[GroupTerm]](list)
    for term in objective.layout.groups:
        together[term.block, term.group.grouping].append(term)

    for terms in together.values():
        if sum(term.regulariser.width for term in terms) == 1:
            continue
        z = np.vstack([term.columns(objective.table).values for term in terms])
        smallest, *_, largest = np.linalg.eigvalsh(z @ z.T)
        if _COLLINEAR**2 * smallest < largest < _SINGULAR**2 * smallest:
            condition_number = np.sqrt(largest / smallest)
            start = theta.copy()
            for term in terms:
                start[term.variance_entries] = term.regulariser.is_sd * condition_number / 10
            yield start
