"""Parameters restated for a reader: ratios of sds, and residual correlations."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array, Params
from bayesjoint.families.elliptical import half_mean
from bayesjoint.results.random_terms import owned
from bayesjoint.spec import Spec

#: Returns the estimate and the interval's ends, as columns, of a function of the parameters.
type Estimator = Callable[[Callable[[Params], Array]], Array]
_COLUMNS = ["estimate", "lower", "upper"]


def sd_ratios(spec: Spec, estimator: Estimator) -> pd.DataFrame:
    """Return exp(γ/2) for each slope γ of the scale."""
    if (design := spec.designs.get("scale")) is None:
        raise ValueError("The model has no formula for its scale.")
    if not (slopes := ~owned(design) & (np.arange(len(design.labels)) >= design.intercept)).any():
        raise ValueError("The model has no terms in its scale, apart from any random ones.")
    found = estimator(lambda params: params["scale"][..., slopes] / 2).reshape(-1, 3)
    labels = [range(spec.components), np.array(design.labels)[slopes]]
    index = pd.MultiIndex.from_product(labels, names=["component", "term"])
    table = pd.DataFrame(np.exp(found), index, _COLUMNS)
    return table if spec.components > 1 else table.droplevel("component")


def correlations(spec: Spec, estimator: Estimator) -> pd.DataFrame:
    """Return the correlation of each pair of responses' errors, and their partial correlation."""
    spec.require("given", what="correlations")
    labels = np.array(spec.response.labels)
    i, j = np.triu_indices(len(labels), 1)

    def fisher(matrix: Array) -> Array:
        return np.arctanh(matrix[:, i, j] / np.sqrt(matrix[:, i, i] * matrix[:, j, j]))

    def of_errors(params: Params) -> Array:
        covariance, nu = np.linalg.inv(params["precision"]), params.get("nu")
        if "skew" in params:
            # Without variances, the correlations are those of the scale matrix.
            share = (
                half_mean(None) ** 2
                if nu is None
                else np.where(nu > 2, half_mean(nu) ** 2 * (nu - 2) / nu, 0)
            )
            pulled = covariance @ params["skew"][..., None]
            size = 1 + params["skew"][:, None] @ pulled
            covariance = covariance - np.reshape(share, (-1, 1, 1)) * pulled @ pulled.mT / size
        return fisher(covariance)

    index = pd.MultiIndex.from_arrays([labels[i], labels[j]], names=["response", "response_2"])
    table = pd.DataFrame(np.tanh(estimator(of_errors)), index, _COLUMNS)
    return table.assign(partial=0.0 - np.tanh(estimator(lambda p: fisher(p["precision"]))[:, 0]))
