"""Answer for the rows of a Dask DataFrame, one partition at a time and only when asked to."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from bayesjoint import parallel
from bayesjoint.arrays import Array

#: Returns named columns for some rows of a frame, of which there may be none.
type Answer = Callable[[pd.DataFrame], dict[str, Array]]


def _framed(answer: Answer, rows: pd.DataFrame) -> pd.DataFrame:
    with parallel.alone():
        return pd.DataFrame(answer(rows), rows.index, dtype=float)


def frame(rows: Any, answer: Answer) -> Any:
    """Return a lazy frame with the index and the partitions of `rows`."""
    each = partial(_framed, answer)
    return rows.map_partitions(each, meta=each(rows._meta))
