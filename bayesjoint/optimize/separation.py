"""Coefficients that run to infinity, because that makes some rows' outcomes certain.

Such rows end with no score and no curvature. A direction of the coefficients that changes only
their predictors has no finite estimate (Albert and Anderson, 1984). This does not depend on how far
the solver went, as the size of a standard error does.
"""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import gram
from bayesjoint.errors import listing
from bayesjoint.likelihood.layout import Block
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.rows import RowObjective
from bayesjoint.optimize.report import Estimate

#: Rows are as good as certain while their scores and curvatures add up to less than this. For
#: counts that are zero, it is twice the number of events that is expected among them all.
_NEGLIGIBLE = 0.01
_NULL = 1e-12  # a mean square of standardised columns that only rounding keeps from zero
_INVOLVED = 1e-4  # a coefficient's share in a direction

#: How each part comes to run off.
_EXAMPLES = {
    "location": "all of a level's rows are zero or censored",
    "scale": "a level's rows are all censored, or its counts are not overdispersed",
    "zero": "a level has only zeros, or no extra ones",
    "gate": "all of a level's rows are in one component",
}


def notes(estimate: Estimate) -> list[str]:
    """Name the slopes that have run off, in each part."""
    objective = estimate.objective
    if not isinstance(objective, RowObjective | MixedObjective) or estimate.status == "diverged":
        return []
    rows = objective.rows if isinstance(objective, MixedObjective) else objective
    if rows.has_density.all() and rows.spec.components == 1:
        return []
    if isinstance(objective, MixedObjective):
        arguments = objective.arguments(estimate.theta[None])[:, 0]
    else:
        arguments = objective.arguments(estimate.theta, slice(0, len(rows.w)))
    derivatives = rows.model.derivatives(arguments)
    # The ridge and the weak penalty keep their own coefficients finite.
    free = estimate.active & (estimate.ridge == 0)
    found = []
    for k, block in enumerate(rows.layout.blocks):
        if block.name not in _EXAMPLES:
            continue
        scores = derivatives[1 + k] * block.stretch
        curvatures = derivatives[rows.model.curvature[k, k]] * block.stretch**2
        certain = _smallest(rows.w * (np.abs(scores) + np.abs(curvatures)))
        if block.name in ("location", "scale"):
            certain &= ~rows.has_density & rows.in_family
        if block.name == "scale" and certain.all():
            continue  # the counts are Poisson's, which the fit remarks on
        names = _undetermined(rows, block, certain, free[rows.layout.slices[k]])
        at = rows.layout.slices[k]
        if not names and _is_held_by_bound(rows, estimate.theta, at, arguments[1 + k]):
            found.append(
                f"The {block.name} intercept is held at a bound, since its slopes are very steep. "
                "They have no finite estimate if a column separates the rows, as when the response "
                "is zero exactly where that column is large. Their values and errors mean little."
            )
        if names:
            found.append(
                f"The {block.name} coefficient of {listing(names)} has no finite estimate, as when "
                f"{_EXAMPLES[block.name]}, so its value and error mean nothing. The default fit "
                "and the posterior keep it finite, unless you name it in keep."
            )
    return found


def _is_held_by_bound(rows: RowObjective, theta: Array, at: slice, predictor: Array) -> bool:
    """Tell whether an intercept is at the bound for a part that vanishes, though it does not."""
    has_slopes = at.stop - at.start > 1
    is_at_bound = has_slopes and theta[at.start] <= rows.layout.lower[at.start]
    return bool(is_at_bound and predictor.max() > 0)


def _smallest(sizes: Array) -> Array:
    """Mark the smallest sizes, as far as their sum is negligible."""
    candidates = np.flatnonzero(sizes < _NEGLIGIBLE)
    ascending = candidates[np.argsort(sizes[candidates])]
    marked = np.zeros(len(sizes), bool)
    marked[ascending[sizes[ascending].cumsum() < _NEGLIGIBLE]] = True
    return marked


def _undetermined(rows: RowObjective, block: Block, certain: Array, free: Array) -> list[str]:
    """Name the `free` slopes that the rows which are not `certain` leave undetermined."""
    if not (certain.any() and free.any()):
        return []
    others = ~certain & (rows.in_family | (block.name == "zero"))
    products = gram(rows.design(block.name), others / len(others)) / block.stretch**2
    values, vectors = np.linalg.eigh(products[np.ix_(free, free)])
    directions = np.zeros(((values < _NULL).sum(), block.size))
    if not len(directions):
        return []
    directions[:, free] = vectors[:, values < _NULL].T
    design = rows.spec.designs[block.name]
    # An intercept has no sd, and so is never named.
    shares = np.linalg.norm(block.scaling.to_user(directions), axis=0) * design.sds(rows.table)
    return np.array(design.labels)[shares > _INVOLVED].tolist()
