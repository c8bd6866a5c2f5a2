"""Choose a kind of standard error, and say when it is doubtful."""

from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.frames import aligned, as_column
from bayesjoint.errors import closest
from bayesjoint.inference.covariance import Covariance, Optimum
from bayesjoint.objectives.base import Objective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.report import Estimate
from bayesjoint.spec import Spec

SINGULAR = "The information matrix is singular, so there are no standard errors."
_FEW_CLUSTERS = 20
_COLLAPSED = 0.25  # of the error from the observed information


def _usual_kind(objective: Objective) -> str:
    return "observed" if objective.information_equality else "sandwich"


def default_covariance(estimate: Estimate, options: Options) -> Covariance:
    """Return the covariance that a fit comes with, and note it there if it has none."""
    objective = estimate.objective
    kind = "lqa" if options.solver == "lqa" and estimate.tau is not None else _usual_kind(objective)
    optimum = Optimum(objective, estimate.theta, estimate.active, estimate.ridge)
    if (found := optimum.covariance(kind, ratios=estimate.ratios)) is None:
        estimate.notes.append(SINGULAR)
    return found or Covariance.unknown(kind)


def read_clusters(cluster: Any, spec: Spec) -> tuple[Array, list[str]]:
    """Return the fitted rows' clusters, numbered from 0, and note if they are few."""
    table = spec.table
    if isinstance(cluster, str):
        if cluster not in table.columns:
            hint = "" if cluster in spec.available else closest(cluster, table.columns)
            raise ValueError(
                f"The model does not hold a column {cluster!r}. Pass the values themselves, as in "
                f"cluster=data[{cluster!r}]. {hint}".strip()
            )
        cluster = table.factor(cluster)
    if isinstance(cluster := as_column(cluster), pd.Series):
        if not spec.indexed and not cluster.index.equals(table.index):
            raise ValueError(
                "cluster has an index, but the fit has none to line it up with: it was loaded, or "
                "its data had none. To go by position, pass its .to_numpy()."
            )
        cluster = aligned(cluster, table.index, "cluster")
    if np.shape(cluster) != (len(table),):
        raise ValueError(f"cluster must have one value for each of the {len(table)} input rows.")
    codes, labels = pd.factorize(pd.Series(cluster)[spec.used])
    if (codes < 0).any():
        raise ValueError(f"cluster is missing in {spec.training()[0].where(codes < 0)}.")
    if len(labels) < 2:
        raise ValueError("cluster must have at least two different values.")
    few = f"With only {len(labels)} clusters, the errors are unsteady and tend to be too small."
    return codes, [few] * (len(labels) < _FEW_CLUSTERS)


def from_formula(
    optimum: Optimum, kind: str, clusters: Array | None
) -> tuple[Covariance, list[str]]:
    """Return a covariance, and note sandwich errors that rest on the residuals of too few rows."""
    if (found := optimum.covariance(kind, clusters)) is None:
        return Covariance.unknown(kind), [SINGULAR]
    usual = optimum.covariance(_usual_kind(optimum.objective))
    if usual is None or not np.array_equal(found.entries, usual.entries):
        return found, []
    ratios = np.linalg.norm(found.root, axis=0) / np.linalg.norm(usual.root, axis=0)
    note = (
        f"{(ratios < _COLLAPSED).sum()} of these standard errors are under a quarter of the usual "
        "ones. A sandwich fails so for a level that few rows or clusters have."
    )
    return found, [note] * bool((ratios < _COLLAPSED).any())
