"""Case weights: a row of weight 2 counts as two rows."""

from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.frames import per_row
from bayesjoint.data.table import Table
from bayesjoint.errors import DataWarning, closest, warn

#: Fractions are no counts. Outside these means they change which terms are selected.
_FRACTIONAL_MEANS = (0.1, 3.0)
#: Rounded survey weights are many and all large, whereas a long table of counts has rare cells.
_SURVEY_ROWS, _SURVEY_MEAN, _SURVEY_LEAST = 50, 100, 5


def as_weights(weights: Any, frame: pd.DataFrame, indexed: bool = True) -> Array:
    """Return a weight for each row. `indexed` tells whether the frame's index is the user's."""
    if weights is None:
        return np.ones(len(frame))
    if isinstance(weights, str):
        if weights not in frame.columns:
            raise ValueError(
                f"weights names no column: {weights!r}. {closest(weights, frame.columns)}"
            )
        weights = frame[weights]
    weights = per_row(weights, frame.index, indexed, "weights")
    try:
        if (column := pd.Series(weights).infer_objects()).dtype.kind in "mMc":
            raise TypeError(f"they are {column.dtype}")
        w = pd.to_numeric(column).to_numpy(float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise ValueError(f"weights must be numbers: {error}") from None
    if (wrong := (w < 0) | np.isinf(w)).any():
        where = Table({}, frame.index).where(wrong)
        raise ValueError(f"weights are negative or infinite in {where}.")
    return w


def warn_unless_counts(w: Array, total: float, rows: int) -> None:
    """Warn of weights that seem to be no counts. `w` may be a sample of those of all the `rows`."""
    if (w > 0).any() and _are_not_counts(w[w > 0]):
        warn(
            f"The weights add up to {total:.3g}, so the {rows} rows count as that many in "
            "the penalty, the BIC and the standard errors. If they are survey weights, or "
            "anything else but counts, rescale them to a mean of 1.",
            DataWarning,
        )


def _are_not_counts(w: Array) -> bool:
    if np.abs(w - w.round()).max() > 1e-6 or w.min() < 0.5:
        return not _FRACTIONAL_MEANS[0] <= w.mean() <= _FRACTIONAL_MEANS[1]
    return bool(len(w) >= _SURVEY_ROWS and w.mean() > _SURVEY_MEAN and w.min() > _SURVEY_LEAST)
