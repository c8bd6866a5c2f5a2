"""A sample of the rows in which to search for maxima, with the rare rows that an even one loses."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.regression import Regression
from bayesjoint.likelihood.strata import Strata

# These are enough rows to show every maximum that matters.
_LEAST_ROWS = 2000
_ROWS_PER_COEFFICIENT = 40
_ROWS_TO_CLASSIFY = 2000  # which show whether a column has a usual value


def sample_size(objective: Regression) -> int:
    """Return how many rows are enough to find the maxima among."""
    return max(_LEAST_ROWS, _ROWS_PER_COEFFICIENT * objective.size)


def with_rare_rows[R: Regression](
    objective: R, even: Array, rng: np.random.Generator, certain: Array | None = None
) -> R:
    """Return the objective of an `even` sample of the rows, with its rare cells filled up.

    A row of a rare cell is drawn again, with a higher chance, and the `certain` rows are all taken.
    Each weight is divided by its row's chance, so that the sample's likelihood still estimates
    that of all the rows (Horvitz and Thompson, 1952).
    """
    table = objective.table
    size = len(objective.w)
    strata = Strata.of(objective.spec, table.take(even[:: 1 + len(even) // _ROWS_TO_CLASSIFY]))
    even_chance = len(even) / size
    chances = np.full(size, even_chance)
    for cells, quota in zip(strata.cells(table), strata.quotas(len(even)), strict=True):
        chances = np.maximum(chances, quota / np.bincount(cells)[cells])
    chances = np.minimum(chances, 1.0)
    if certain is not None:
        chances[certain] = 1.0

    is_rare = chances > even_chance
    if not is_rare.any():
        return objective.thinned(even)
    order = objective.row_order()
    rare = order[is_rare[order]]
    drawn = rare[rng.random(len(rare)) < chances[rare]]
    rows = np.sort(np.concatenate([even[~is_rare[even]], drawn]))
    return objective.thinned(rows).reweighted(objective.w[rows] / chances[rows])
