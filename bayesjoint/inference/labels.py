"""Read a label for each row, which puts it in a cluster or in a group that is held out whole."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Array
from bayesjoint.data.frames import per_row
from bayesjoint.errors import closest
from bayesjoint.spec import Spec

#: The most ways of clustering at once. The covariance has a term for every subset of them.
MOST_WAYS = 4

#: A column's name, a label for each input row, or several of either. Polars serves as pandas does.
type Labels = str | ArrayLike | pd.DataFrame | Sequence[str | ArrayLike]


def split_columns(labels: Any, rows: int) -> list[Labels]:
    """Split a frame, a matrix or a list of columns or their names. Leave one column whole."""
    if isinstance(labels, pd.DataFrame) and labels.shape[1]:
        return [column for _, column in labels.items()]
    if hasattr(labels, "get_columns") and labels.width:  # a polars frame
        return list(labels.get_columns())
    if isinstance(labels, np.ndarray) and labels.ndim == 2 and 0 < labels.shape[1] < len(labels):
        return list(labels.T)
    # A list of texts may be names of columns or the labels themselves. Only its length tells.
    is_short = isinstance(labels, list | tuple) and 0 < len(labels) <= min(MOST_WAYS, rows - 1)
    if is_short and all(isinstance(item, str) or np.ndim(item) == 1 for item in labels):
        return list(labels)
    return [labels]


def read_labels(labels: Labels, spec: Spec, argument: str) -> Array:
    """Return the fitted rows' labels as codes from 0. Errors name the user's `argument`."""
    table = spec.table
    columns = split_columns(labels, len(table))
    if len(columns) > 1:
        raise ValueError(f"{argument} must be one column of labels, not {len(columns)} columns.")
    (column,) = columns
    if isinstance(column, str):
        column = _named_column(column, spec, argument)

    by_row = pd.Series(per_row(column, table.index, spec.indexed, argument))
    codes, distinct = pd.factorize(by_row[spec.used])
    if (codes < 0).any():
        fitted, _ = spec.training()
        raise ValueError(f"{argument} is missing in {fitted.where(codes < 0)}.")
    if len(distinct) < 2:
        raise ValueError(f"{argument} must have at least two different values.")
    return codes


def _named_column(name: str, spec: Spec, argument: str) -> pd.Categorical:
    """Return one of the model's columns as a factor."""
    if name not in spec.table.columns:
        # A column of the data that no formula uses was not kept, but is no slip of the pen.
        hint = "" if name in spec.available else closest(name, spec.table.columns)
        raise ValueError(
            f"The model does not hold a column {name!r}. Pass the values themselves, as in "
            f"{argument}=data[{name!r}]. {hint}".strip()
        )
    return spec.table.factor(name)
