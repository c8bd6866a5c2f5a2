"""Choose a kind of standard error, and say when it is doubtful."""

import numpy as np
import xarray as xr

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import lone_rows
from bayesjoint.diagnostics.notes import ErrorNote, Remark
from bayesjoint.inference.covariance import MOST_PARAMETERS, Covariance, Optimum
from bayesjoint.inference.labels import MOST_WAYS, Labels, read_labels, split_columns
from bayesjoint.kinds import KERNEL
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.report import Estimate
from bayesjoint.spec import Spec

#: With fewer clusters than this, their standard errors get a note.
_FEW_CLUSTERS = 20
#: So does a standard error that is under this share of the default one.
_SUSPICIOUS_SHARE = 0.25

_SINGULAR = ErrorNote(
    "singular_information", "The information matrix is singular, so there are no standard errors."
)
_CLIPPED = ErrorNote(
    "negative_cluster_eigenvalues",
    "The multi-way cluster covariance had negative eigenvalues, as it may with few clusters or "
    "with a coefficient for each. They were set to zero, which makes the errors larger.",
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
    objective = estimate.objective
    if estimate.root is not None:  # a fit with random terms brings a root of θ's covariance
        if not estimate.root.any():
            estimate.notes.append(_SINGULAR)
            return Covariance.unknown("bayesian")
        deviations = objective.deviations(estimate.theta, np.arange(objective.size), estimate.root)
        return Covariance.of("bayesian", deviations).with_levels(objective.spec, estimate.params)

    by_lqa = options.solver == "lqa" and estimate.tau is not None
    kind = "lqa" if by_lqa else usual_kind(objective.spec)
    optimum = Optimum(objective, estimate.theta, estimate.active, estimate.ridge)
    covariance = optimum.covariance(kind, ratios=estimate.ratios)
    if covariance is None:
        estimate.notes.append(_SINGULAR)
        return Covariance.unknown(kind)
    if not len(covariance.entries) and estimate.active.sum() > MOST_PARAMETERS:
        estimate.notes.append(_TOO_MANY)
    return covariance


def read_clusters(cluster: Labels, spec: Spec) -> tuple[Array, list[ErrorNote]]:
    """Return the fitted rows' clusters as (ways, rows), numbered from 0. Note if they are few."""
    columns = split_columns(cluster, len(spec.table))
    if len(columns) > MOST_WAYS:
        raise ValueError(f"cluster can have up to {MOST_WAYS} columns, not {len(columns)}.")
    codes = np.array([read_labels(column, spec, "cluster") for column in columns])
    fewest = codes.max(axis=1).min() + 1
    if fewest >= _FEW_CLUSTERS:
        return codes, []
    cause = f"With only {fewest} clusters, the errors are unsteady and tend to be too small."
    return codes, [ErrorNote("few_clusters", cause)]


def from_formula(
    optimum: Optimum, kind: str, clusters: Array | None
) -> tuple[Covariance, list[ErrorNote]]:
    """Return a covariance, and a note if there is none or if it had to be mended."""
    covariance = optimum.covariance(kind, clusters)
    if covariance is None:
        return Covariance.unknown(kind), [_SINGULAR]
    if covariance.clipped:
        return covariance, [_CLIPPED]
    return covariance, []


def underestimation_notes(
    optimum: Optimum, covariance: Covariance, params: xr.Dataset
) -> list[ErrorNote]:
    """Note errors that rest on the residuals of too few rows or clusters.

    The sandwich and the bootstrap learn a coefficient's variance from the residuals of the rows
    that determine it. A row that determines one alone is fitted exactly, and so shows no variance.
    """
    objective = optimum.objective
    if covariance.kind == usual_kind(objective.spec) or not len(covariance.entries):
        return []
    x = objective.spec.designs["location"].matrix(objective.table)
    coefficients = params["location"].transpose("location_term", ...).to_numpy()
    in_use = coefficients.reshape(len(x), -1).any(axis=1)
    is_lone = lone_rows(x[in_use], objective.w)

    signs = []
    if small := _count_far_below_default(optimum, covariance):
        signs.append(f"{small} of them are under a quarter of the default ones")
    if is_lone.any():
        signs.append(f"the fit leans on {objective.table.where(is_lone)}")
    if not signs:
        return []
    cause = (
        "These standard errors rest on residuals, so they are too small for a level or an outlying "
        f"value that few rows or clusters have. Here {', and '.join(signs)}."
    )
    return [ErrorNote("errors_from_few_rows", cause)]


def _count_far_below_default(optimum: Optimum, covariance: Covariance) -> int:
    """Count the standard errors that are under `_SUSPICIOUS_SHARE` of the default kind's."""
    default = optimum.covariance(usual_kind(optimum.objective.spec))
    if default is None:
        return 0
    _, places, default_places = np.intersect1d(
        covariance.entries, default.entries, return_indices=True
    )
    se = np.linalg.norm(covariance.root, axis=0)[places]
    default_se = np.linalg.norm(default.root, axis=0)[default_places]
    return int((se < _SUSPICIOUS_SHARE * default_se).sum())
