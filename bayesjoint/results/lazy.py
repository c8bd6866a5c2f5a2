"""Answer for the rows of a Dask DataFrame, one partition at a time and only when asked to."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint import parallel
from bayesjoint.arrays import Array
from bayesjoint.data.frames import is_dask_column
from bayesjoint.results.quantities import THRESHOLD

#: Returns named columns for some rows of a frame, of which there may be none.
type Answer = Callable[[pd.DataFrame], dict[str, Array]]


def _framed(answer: Answer, rows: pd.DataFrame) -> pd.DataFrame:
    with parallel.alone():
        return pd.DataFrame(answer(rows), rows.index, dtype=float)


def with_thresholds(rows: Any, y: Any) -> Any:
    """Add each row's own threshold to a Dask frame as a column, if `y` has one for each row."""
    if is_dask_column(y):
        return rows.assign(**{THRESHOLD: y})
    # A Dask frame's index often starts again in each partition, so it cannot align a Series.
    if isinstance(y, pd.Series) or (isinstance(y, np.ndarray) and y.shape == (len(rows),)):
        raise TypeError(
            "To give each row of a Dask DataFrame its own threshold, pass a column of that frame, "
            'as in y=frame["limit"]. For the same thresholds in every row, pass a list.'
        )
    return rows


def frame(rows: Any, answer: Answer) -> Any:
    """Return a lazy frame with the index and the partitions of `rows`."""
    each = partial(_framed, answer)
    return rows.map_partitions(each, meta=each(rows._meta))
