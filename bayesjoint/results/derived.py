"""Parameters restated for a reader: ratios of sds, and residual correlations."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array, Params
from bayesjoint.families.elliptical import half_mean
from bayesjoint.results.interval import Interval
from bayesjoint.results.random_terms import owned
from bayesjoint.spec import Spec

#: A function of the parameters, whose value has their leading axis of draws.
type OfParams = Callable[[Params], Array]
#: Returns the estimate of such a function.
type EstimateOf = Callable[[OfParams], Array]
#: Returns the estimate of such a function, with the ends of its interval.
type IntervalOf = Callable[[OfParams], Interval]


def sd_ratios(spec: Spec, interval_of: IntervalOf) -> pd.DataFrame:
    """Return exp(γ/2) for each slope γ of the scale, which is a log-variance."""
    design = spec.designs.get("scale")
    if design is None:
        raise ValueError("The model has no formula for its scale.")
    is_slope = ~owned(design)  # a smooth's straight part has no meaning alone
    if design.intercept:
        is_slope[0] = False
    if not is_slope.any():
        raise ValueError("The model has no terms in its scale, apart from any random ones.")

    log_ratios = interval_of(lambda params: params["scale"][..., is_slope] / 2)
    labels = [range(spec.components), np.array(design.labels)[is_slope]]
    index = pd.MultiIndex.from_product(labels, names=["component", "term"])
    table = _table(log_ratios, np.exp, index)
    return table if spec.components > 1 else table.droplevel("component")


def correlations(spec: Spec, interval_of: IntervalOf) -> pd.DataFrame:
    """Return the correlation of each pair of responses' errors, and their partial correlation."""
    spec.require("given", what="correlations")
    table = _table(interval_of(_error_z), np.tanh, _pairs(spec))
    precision_z = interval_of(lambda params: _fisher_z(params["precision"])).estimate
    # A minus sign alone would turn an exact zero into -0.0, which prints with its sign.
    return table.assign(partial=0.0 - np.tanh(precision_z))


def estimated_correlations(spec: Spec, estimate_of: EstimateOf) -> dict[tuple[str, str], float]:
    """Return the estimates of `correlations` alone, by the pair of responses."""
    return dict(zip(_pairs(spec), np.tanh(estimate_of(_error_z)), strict=True))


def _table(linked: Interval, inverse: Callable[[Array], Array], index: pd.Index) -> pd.DataFrame:
    """Tabulate an interval that was formed on another scale, from which `inverse` leads back."""
    columns = {name: inverse(values).ravel() for name, values in linked._asdict().items()}
    return pd.DataFrame(columns, index)


def _pairs(spec: Spec) -> pd.MultiIndex:
    """Label the pairs of responses, in the order of the upper triangle."""
    labels = np.array(spec.response.labels)
    i, j = np.triu_indices(len(labels), 1)
    return pd.MultiIndex.from_arrays([labels[i], labels[j]], names=["response", "response_2"])


def _fisher_z(matrices: Array) -> Array:
    """Return artanh(m_ij/√(m_ii m_jj)) for each pair i < j, given (draws, p, p) matrices."""
    i, j = np.triu_indices(matrices.shape[-1], 1)
    return np.arctanh(matrices[:, i, j] / np.sqrt(matrices[:, i, i] * matrices[:, j, j]))


def _error_z(params: Params) -> Array:
    """Return Fisher's z of the correlations of the errors.

    With Σ = Ω⁻¹, a skewed error has a covariance proportional to Σ - c δδ', where
    δ = Ση/√(1 + η'Ση) (Azzalini and Capitanio, 1999 and 2003).
    """
    sigma = np.linalg.inv(params["precision"])
    if "skew" not in params:
        return _fisher_z(sigma)
    eta = params["skew"]
    sigma_eta = sigma @ eta[..., None]
    delta_outer = sigma_eta @ sigma_eta.mT / (1 + eta[:, None] @ sigma_eta)
    c = np.reshape(_squared_mean_share(params.get("nu")), (-1, 1, 1))
    return _fisher_z(sigma - c * delta_outer)


def _squared_mean_share(nu: Array | None) -> Array:
    """Return c = (E|T|)²/E(T²), for a Student's t with ν degrees of freedom, or else a normal.

    For ν ≤ 2 there is no variance. It is then 0, which leaves the correlations of Σ.
    """
    if nu is None:
        return np.asarray(half_mean(None) ** 2)
    return np.where(nu > 2, half_mean(nu) ** 2 * (nu - 2) / nu, 0)
