"""Answer for the rows of a Dask DataFrame, one partition at a time and only when asked to."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesjoint import parallel
from bayesjoint.arrays import Array
from bayesjoint.data.frames import is_dask_column
from bayesjoint.results.quantities import THRESHOLD

if TYPE_CHECKING:
    import dask.dataframe as dd

#: Returns named columns for some rows of a frame, of which there may be none.
type Answer = Callable[[pd.DataFrame], dict[str, Array]]


def _answer_partition(answer: Answer, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the answer for one partition, under its own index."""
    with parallel.alone():  # Dask's workers have the cores already
        return pd.DataFrame(answer(rows), rows.index, dtype=float)


def with_thresholds(rows: "dd.DataFrame", y: object) -> "dd.DataFrame":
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


def frame(rows: "dd.DataFrame", answer: Answer) -> "dd.DataFrame":
    """Return a lazy frame with the index and the partitions of `rows`."""
    of_partition = partial(_answer_partition, answer)
    # Dask's `_meta` has the columns and no rows, so its answer shows the result's columns.
    return rows.map_partitions(of_partition, meta=of_partition(rows._meta))
