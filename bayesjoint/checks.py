"""Whether a model's centiles hold."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy

from bayesjoint.data.frames import Data
from bayesjoint.errors import check_count
from bayesjoint.results import subgroups
from bayesjoint.results.base import Result


def coverage(
    result: Result,
    q: Sequence[float] = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97),
    *,
    data: Data | None = None,
    by: str | None = None,
    bands: int = 4,
) -> pd.DataFrame:
    """Set the share of rows under each fitted centile beside the nominal one.

    A row is under the centile q if its quantile residual is under Φ⁻¹(q), which allows for counts,
    zeros and censoring.

    Parameters
    ----------
    result : Fit or Posterior
    q : list of float
    data : frame, optional
        Other rows, or the same ones with more columns.
    by : str, optional
        A column within whose levels to count, or within so many `bands` of its values.

    Returns
    -------
    pandas.DataFrame
        Any `by` and ``response``; ``nominal`` and ``observed``; the number of ``rows``; and the
        ``lower`` and ``upper`` ends of the binomial range in which 95% of new samples would fall,
        and whether the observed share is ``outside`` it.
    """
    check_count("bands", bands)
    if not ((levels := np.ravel(np.asarray(q, float))) > 0).all() or not (levels < 1).all():
        raise ValueError(f"q must lie between 0 and 1, not {q!r}.")
    rows, responses = subgroups.read(result, data, by, True, bands), result.spec.response.labels
    residuals = result.residuals(rows.table).reshape(len(rows.table), -1, 1)
    observed = np.einsum("gi,irq->grq", rows.shares(), residuals < scipy.special.ndtri(levels))
    index = pd.MultiIndex.from_product([range(len(rows.labels)), responses, levels])
    groups, response, nominal = (index.get_level_values(k).to_numpy() for k in range(3))
    n = np.maximum(np.bincount(rows.codes, rows.w).round(), 1).astype(int)[groups]
    lower, upper = scipy.stats.binom.interval(0.95, n, nominal)
    table = pd.DataFrame({"nominal": nominal, "observed": observed.ravel(), "rows": n})
    table = table.assign(lower=lower / n, upper=upper / n)
    table["outside"] = ~table["observed"].between(table["lower"] - 1e-9, table["upper"] + 1e-9)
    if len(responses) > 1:
        table.insert(0, "response", response)
    if by is not None:
        table.insert(0, by, [rows.labels[k] for k in groups], allow_duplicates=True)
    return table
