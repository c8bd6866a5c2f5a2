"""Coefficients that run to infinity, because that makes some rows' outcomes certain.

Such rows end with no score and no curvature. A direction of the coefficients that changes only
their predictors has no finite estimate (Albert and Anderson, 1984). This does not depend on how far
the solver went, as the size of a standard error does.
"""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import gram
from bayesjoint.diagnostics.notes import Note
from bayesjoint.errors import listing
from bayesjoint.likelihood.layout import Block
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.row_values import RowDerivatives
from bayesjoint.likelihood.rows import RowObjective
from bayesjoint.optimize.report import Estimate

#: Rows are as good as certain while their scores and curvatures add up to less than this. For
#: counts that are zero, it is twice the number of events that is expected among them all.
_NEGLIGIBLE = 0.01
#: A mean square of standardised columns that only rounding keeps from zero.
_NULL = 1e-12
#: A coefficient is named if it has more than this share in an undetermined direction.
_INVOLVED = 1e-4

#: How each part comes to run off.
_EXAMPLES = {
    "location": "all of a level's rows are zero or censored",
    "scale": "a level's rows are all censored, or its counts are not overdispersed",
    "zero": "a level has only zeros, or no extra ones",
    "gate": "all of a level's rows are in one component",
}


def notes(estimate: Estimate) -> list[Note]:
    """Name the slopes that have run off, in each part."""
    objective = estimate.objective
    if not isinstance(objective, RowObjective | MixedObjective) or estimate.status == "diverged":
        return []
    rows = objective.rows if isinstance(objective, MixedObjective) else objective
    if rows.has_density.all() and rows.spec.components == 1:  # no outcome can be certain
        return []

    inputs = objective.inputs(estimate.theta)
    derivatives = objective.model.derivatives(inputs)
    # The ridge and the weak penalty keep their own coefficients finite.
    is_free = estimate.active & (estimate.ridge == 0)
    found = []
    for k, block in enumerate(rows.layout.blocks):
        if block.name not in _EXAMPLES:
            continue
        certain = _certain_rows(rows, derivatives, k)
        if block.name == "scale" and certain.all():
            continue  # the counts are Poisson's, which the fit remarks on
        at = rows.layout.slices[k]
        names = _undetermined(rows, block, certain, is_free[at])
        if names:
            found.append(_infinite_slopes(block, names))
        elif _is_held_by_bound(rows, estimate.theta, at, inputs.predictors[k]):
            found.append(_bounded_intercept(block))
    return found


def _infinite_slopes(block: Block, names: list[str]) -> Note:
    return Note(
        "separation",
        f"The {block.name} coefficient of {listing(names)} has no finite estimate, as when "
        f"{_EXAMPLES[block.name]}, so its value and error mean nothing.",
        "The default fit and the posterior keep it finite, unless you name it in keep.",
    )


def _bounded_intercept(block: Block) -> Note:
    return Note(
        "steep_slopes",
        f"The {block.name} intercept is held at a bound, since its slopes are very steep. "
        "They have no finite estimate if a column separates the rows, as when the response "
        "is zero exactly where that column is large. Their values and errors mean little.",
    )


def _certain_rows(rows: RowObjective, derivatives: RowDerivatives, k: int) -> Array:
    """Mark the rows whose log-likelihood no longer depends on predictor k."""
    block = rows.layout.blocks[k]
    scores = derivatives.scores[k] * block.stretch
    curvatures = derivatives.curvature(k, k) * block.stretch**2
    certain = _smallest(rows.w * (np.abs(scores) + np.abs(curvatures)))
    if block.name in ("location", "scale"):  # a density is never certain
        certain &= ~rows.has_density & rows.in_family
    return certain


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
    others = ~certain if block.name == "zero" else ~certain & rows.in_family
    products = gram(rows.design(block.name), others / len(others)) / block.stretch**2
    values, vectors = np.linalg.eigh(products[np.ix_(free, free)])
    is_null = values < _NULL
    if not is_null.any():
        return []
    directions = np.zeros((is_null.sum(), block.size))
    directions[:, free] = vectors[:, is_null].T
    design = rows.spec.designs[block.name]
    # An intercept has no sd, and so is never named.
    shares = np.linalg.norm(block.scaling.to_user(directions), axis=0) * design.sds(rows.table)
    return np.array(design.labels)[shares > _INVOLVED].tolist()
