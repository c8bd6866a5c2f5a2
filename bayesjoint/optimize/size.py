"""When a problem's shape calls for another method."""

from bayesjoint.likelihood.regression import Regression

_LARGE_CELLS = 1_000_000


def too_many_columns(columns: int, rows: int, weight: float = 0) -> bool:
    """Define "wide": maximum likelihood is of no use, with more than half as many columns as rows.

    Rows that stand for several count by their `weight`, while they outnumber the columns.
    """
    return columns > 3 and (columns >= rows or 2 * columns > max(rows, weight))


def is_wide(objective: Regression) -> bool:
    """Tell whether some part, over all components, has `too_many_columns`."""
    widest = max(block.size for block in objective.layout.blocks) * objective.spec.components
    return too_many_columns(widest, len(objective.w), objective.n)


def is_large(objective: Regression) -> bool:
    """Tell whether each solution is costly enough to skip those that cannot be chosen."""
    columns = objective.source.max() + 1  # a mixture's components share theirs
    return columns * len(objective.w) >= _LARGE_CELLS
