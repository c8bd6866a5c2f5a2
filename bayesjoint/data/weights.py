"""Case weights: a row of weight 2 counts as two rows."""

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.frames import per_row
from bayesjoint.data.table import Table
from bayesjoint.errors import DataWarning, closest, warn

#: A weight this near a whole number is one.
_ROUNDING = 1e-6
#: Fractions are no counts. They change which terms are selected if their mean is below this, ...
_LEAST_MEAN = 0.1
#: ... or above this.
_GREATEST_MEAN = 3.0
#: Whole numbers are taken for rounded survey weights in at least this many rows, ...
_SURVEY_ROWS = 50
#: ... if their mean is above this, ...
_SURVEY_MEAN = 100
#: ... and all are above this. A long table of counts would have some rare cells.
_SURVEY_LEAST = 5


def as_weights(weights: object, frame: pd.DataFrame, indexed: bool = True) -> Array:
    """Return a weight for each row. `indexed` tells whether the frame's index is the user's."""
    if weights is None:
        return np.ones(len(frame))
    if isinstance(weights, str):
        if weights not in frame.columns:
            raise ValueError(
                f"weights names no column: {weights!r}. {closest(weights, frame.columns)}"
            )
        weights = frame[weights]
    values = per_row(weights, frame.index, indexed, "weights")
    try:
        column = pd.Series(values).infer_objects()
        if column.dtype.kind in "mMc":  # pandas would convert times and complex numbers
            raise TypeError(f"they are {column.dtype}")
        w = pd.to_numeric(column).to_numpy(float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise ValueError(f"weights must be numbers: {error}") from None
    wrong = (w < 0) | np.isinf(w)
    if wrong.any():
        where = Table({}, frame.index).where(wrong)
        raise ValueError(f"weights are negative or infinite in {where}.")
    return w


def warn_unless_counts(w: Array, total: float, rows: int) -> None:
    """Warn of weights that seem to be no counts. `w` may be a sample of those of all the `rows`."""
    positive = w[w > 0]
    if len(positive) and _mislead_as_counts(positive):
        warn(
            f"The weights add up to {total:.3g}, so the {rows} rows count as that many in "
            "the penalty, the BIC and the standard errors. If they are survey weights, or "
            "anything else but counts, rescale them to a mean of 1.",
            DataWarning,
        )


def _mislead_as_counts(w: Array) -> bool:
    """Tell whether positive weights seem to be no counts, and are far from a mean of 1."""
    are_whole = np.abs(w - w.round()).max() <= _ROUNDING and w.round().min() >= 1
    if not are_whole:
        return not _LEAST_MEAN <= w.mean() <= _GREATEST_MEAN
    return bool(len(w) >= _SURVEY_ROWS and w.mean() > _SURVEY_MEAN and w.min() > _SURVEY_LEAST)
