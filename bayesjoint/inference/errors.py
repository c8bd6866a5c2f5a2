"""Choose a kind of standard error, and say when it is doubtful."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjoint.arrays import Array
from bayesjoint.data.frames import per_row
from bayesjoint.data.scaling import lone_rows
from bayesjoint.diagnostics.notes import ErrorNote, Remark
from bayesjoint.errors import closest
from bayesjoint.inference.covariance import MOST_PARAMETERS, Covariance, Optimum
from bayesjoint.kinds import KERNEL
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.report import Estimate
from bayesjoint.spec import Spec

_FEW_CLUSTERS = 20
_MOST_WAYS = 4  # of clustering at once. The covariance has a term for every subset of them.
_COLLAPSED = 0.25  # of the error from the observed information


SINGULAR = ErrorNote(
    "singular_information", "The information matrix is singular, so there are no standard errors."
)
_CLIPPED = (
    "The multi-way cluster covariance had negative eigenvalues, as it may with few clusters or "
    "with a coefficient for each. They were set to zero, which makes the errors larger."
)
_TOO_MANY = Remark(
    "too_many_parameters",
    f"With over {MOST_PARAMETERS:,} parameters, no standard errors are formed.",
)


def usual_kind(spec: Spec) -> str:
    """Return the default kind. A kernel's Hessian does not estimate its scores' covariance."""
    return "sandwich" if spec.kind == KERNEL else "observed"


def default_covariance(estimate: Estimate, options: Options) -> Covariance:
    """Return the covariance that a fit comes with, and note it there if it has none."""
    objective, root = estimate.objective, estimate.root
    if root is not None:
        found = objective.deviations(estimate.theta, np.arange(objective.size), root)
        estimate.notes += [SINGULAR] * (not root.any())
        return Covariance.of("bayesian", found) if root.any() else Covariance.unknown("bayesian")
    by_lqa = options.solver == "lqa" and estimate.tau is not None
    kind = "lqa" if by_lqa else usual_kind(objective.spec)
    optimum = Optimum(objective, estimate.theta, estimate.active, estimate.ridge)
    if (usual := optimum.covariance(kind, ratios=estimate.ratios)) is None:
        estimate.notes.append(SINGULAR)
    elif not len(usual.entries) and estimate.active.sum() > MOST_PARAMETERS:
        estimate.notes.append(_TOO_MANY)
    return usual or Covariance.unknown(kind)


def _label_columns(labels: Any, rows: int) -> list[Any]:
    """Split a frame, a matrix or a list of columns or their names. Leave one column whole."""
    if isinstance(labels, pd.DataFrame) and labels.shape[1]:
        return [column for _, column in labels.items()]
    if hasattr(labels, "get_columns") and labels.width:  # a polars frame
        return list(labels.get_columns())
    if isinstance(labels, np.ndarray) and labels.ndim == 2 and 0 < labels.shape[1] < len(labels):
        return list(labels.T)
    is_short = isinstance(labels, list | tuple) and 0 < len(labels) <= min(_MOST_WAYS, rows - 1)
    if is_short and all(isinstance(one, str) or np.ndim(one) == 1 for one in labels):
        return list(labels)
    return [labels]


def read_labels(labels: Any, spec: Spec, argument: str) -> Array:
    """Return the fitted rows' labels as codes, given a column's name or one for each row."""
    table = spec.table
    labels, *others = _label_columns(labels, len(table))
    if others:
        raise ValueError(f"{argument} must be one column of labels, not {1 + len(others)} columns.")
    if isinstance(labels, str):
        if labels not in table.columns:
            hint = "" if labels in spec.available else closest(labels, table.columns)
            raise ValueError(
                f"The model does not hold a column {labels!r}. Pass the values themselves, as in "
                f"{argument}=data[{labels!r}]. {hint}".strip()
            )
        labels = table.factor(labels)
    labels = per_row(labels, table.index, spec.indexed, argument)
    codes, distinct = pd.factorize(pd.Series(labels)[spec.used])
    if (codes < 0).any():
        raise ValueError(f"{argument} is missing in {spec.training()[0].where(codes < 0)}.")
    if len(distinct) < 2:
        raise ValueError(f"{argument} must have at least two different values.")
    return codes


def read_clusters(cluster: Any, spec: Spec) -> tuple[Array, list[str]]:
    """Return the fitted rows' clusters as (ways, rows), numbered from 0. Note if they are few."""
    columns = _label_columns(cluster, len(spec.table))
    if len(columns) > _MOST_WAYS:
        raise ValueError(f"cluster can have up to {_MOST_WAYS} columns, not {len(columns)}.")
    codes = np.array([read_labels(column, spec, "cluster") for column in columns])
    count = codes.max(axis=1).min() + 1
    few = f"With only {count} clusters, the errors are unsteady and tend to be too small."
    return codes, [few] * bool(count < _FEW_CLUSTERS)


def from_formula(
    optimum: Optimum, kind: str, clusters: Array | None
) -> tuple[Covariance, list[str]]:
    """Return a covariance, and a note if there is none or if it had to be mended."""
    found = optimum.covariance(kind, clusters)
    if found is None:
        return Covariance.unknown(kind), [SINGULAR]
    return found, [_CLIPPED] * found.clipped


def collapses(optimum: Optimum, found: Covariance, params: xr.Dataset) -> list[str]:
    """Note errors that rest on the residuals of too few rows or clusters."""
    objective = optimum.objective
    if found.kind == usual_kind(objective.spec) or not len(found.entries):
        return []
    in_use = params["location"].transpose("location_term", ...).to_numpy()
    x = objective.spec.designs["location"].matrix(objective.table)
    lone = lone_rows(x[in_use.reshape(len(x), -1).any(axis=1)], objective.w)
    small = 0
    if usual := optimum.covariance(usual_kind(objective.spec)):
        _, ours, theirs = np.intersect1d(found.entries, usual.entries, return_indices=True)
        se, other = (np.linalg.norm(c.root, axis=0) for c in (found, usual))
        small = int((se[ours] < _COLLAPSED * other[theirs]).sum())
    if not (small or lone.any()):
        return []
    signs = [f"{small} of them are under a quarter of the default ones"] * bool(small)
    signs += [f"the fit leans on {objective.table.where(lone)}"] * bool(lone.any())
    return [
        "These standard errors rest on residuals, so they are too small for a level or an outlying "
        f"value that few rows or clusters have. Here {', and '.join(signs)}."
    ]
