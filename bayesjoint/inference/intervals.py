"""Intervals and tests from a fit's covariance."""

from collections.abc import Callable
from numbers import Real
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from bayesjoint.arrays import Array, Params
from bayesjoint.families.parameters import IDENTITY, LOG, LOGIT, Link
from bayesjoint.inference.covariance import Covariance, as_draw

#: Turns a quantity's values, along a leading axis, into its interval, along a new last axis.
type Reduce = Callable[[Array], Array]

#: The step of the delta method's central differences, in standard errors.
_STEP = 1e-3
#: An eigenvalue of a correlation matrix that is zero but for rounding.
_NULL = 1e-10
#: Fisher's z, the link of a correlation.
_FISHER = Link(np.arctanh, np.tanh, lambda z: -2 * np.log(np.cosh(z)))
#: The most that a standard error can be on the log scale, for the size of a smooth.
_MOST_LOG_ERROR = 0.5


def ends(interval: float) -> Array:
    """Return the probabilities at the ends of an equal-tailed interval."""
    if not isinstance(interval, Real) or not 0 < float(interval) < 1:
        raise ValueError(f"interval must be a probability such as 0.9, not {interval!r}.")
    return np.array([1 - interval, 1 + interval]) / 2


def link_between(low: float, high: float) -> Link:
    """Return the map from a range to the whole line: the identity, a log or a logit."""
    if np.isinf(low) and np.isinf(high):
        return IDENTITY
    if np.isinf(high):
        return Link(lambda x: np.log(x - low), lambda u: low + np.exp(u), LOG.log_slope)
    if np.isinf(low):
        return Link(lambda x: -np.log(high - x), lambda u: high - np.exp(-u), np.negative)
    width = high - low
    return Link(
        lambda x: np.log(x - low) - np.log(high - x),
        lambda u: low + width * scipy.special.expit(u),
        lambda u: np.log(width) + LOGIT.log_slope(u),
    )


def percentiles(interval: float) -> Reduce:
    """Return what turns draws or replicates into their interval, along a new last axis."""
    probabilities = ends(interval)

    def reduce(values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            quantiles = np.quantile(values, probabilities, axis=0)
        is_undefined = np.isnan(quantiles)  # by interpolating beside an infinite moment
        if is_undefined.any():
            nearest = np.quantile(values, probabilities, axis=0, method="nearest")
            quantiles[is_undefined] = nearest[is_undefined]
        return np.moveaxis(quantiles, 0, -1)

    return reduce


def variations(covariance: Covariance, params: Params) -> Params:
    """Return the parameters at which to evaluate a quantity, for `limits`.

    Those are the bootstrap's replicates. For other kinds they are a small step up along each row of
    the covariance's root, and then the same steps down.
    """
    steps = covariance.deviations
    if covariance.kind != "bootstrap":
        steps = _STEP * np.vstack([steps, -steps])
    changes = covariance.spread(steps, params, 0.0)
    return {name: params[name] + change for name, change in changes.items()}


def limits(covariance: Covariance, interval: float) -> Reduce:
    """Return what turns a quantity at the `variations` into its interval, along a new last axis.

    The bootstrap gives percentiles. Other kinds give the delta method.
    """
    if covariance.kind == "bootstrap":
        return percentiles(interval)
    probabilities = ends(interval)

    def reduce(values: Array) -> Array:
        with np.errstate(all="ignore"):
            above, below = np.split(values, 2)
            # With the covariance R'R and the gradient g, se = |Rg|. Each difference is one entry.
            se = np.linalg.norm(above - below, axis=0) / (2 * _STEP)
            if not len(covariance.entries):  # it could not be formed
                se = np.full_like(se, np.nan)
            centre = (above + below).mean(axis=0)[..., None] / 2
            return centre + scipy.special.ndtri(probabilities) * se[..., None]

    return reduce


def of_parameters(
    params: xr.Dataset,
    se: xr.Dataset,
    covariance: Covariance | None,
    interval: float,
    level_counts: Params,
) -> dict[str, xr.Dataset]:
    """Return the ends of each parameter's interval, and for the bootstrap how often it is not 0.

    `level_counts` has, for each parameter that holds random effects' sds, each one's number of
    levels.
    """
    estimates = as_draw(params)
    inclusion = None
    if covariance and covariance.kind == "bootstrap":
        replicates = variations(covariance, estimates)
        bounds = {name: percentiles(interval)(values) for name, values in replicates.items()}
        inclusion = {name: (values != 0).mean(axis=0) for name, values in replicates.items()}
    else:
        z = scipy.special.ndtri(ends(interval))
        bounds = {}
        for name in estimates:
            estimate = params[name].to_numpy()
            error = se[name].to_numpy()
            with np.errstate(all="ignore"):
                if name in level_counts:
                    bounds[name] = _of_group_sd(estimate, error, level_counts[name], z)
                elif name.endswith(("_smooth", "_roughness")):
                    bounds[name] = _on_shifted_log(estimate, error, _MOST_LOG_ERROR, z)
                else:
                    bounds[name] = _on_link(estimate, error, _link_of(name, params), z)

    columns = {
        "lower": {name: both[..., 0] for name, both in bounds.items()},
        "upper": {name: both[..., 1] for name, both in bounds.items()},
    }
    if inclusion is not None:
        columns["inclusion"] = inclusion
    return {key: params.copy(deep=False, data=data) for key, data in columns.items()}


def _on_link(value: Array, se: Array, link: Link, z: Array) -> Array:
    """Apply the delta method on a link's scale. Here and below, z is the two normal quantiles."""
    centre = np.asarray(link.forward(value))
    linked_se = np.asarray(se / np.exp(link.log_slope(centre)))
    return link.inverse(centre[..., None] + z * linked_se[..., None])


def _link_of(name: str, params: xr.Dataset) -> Link:
    """Return the scale on which a parameter's error is most nearly normal."""
    if name == "weights":
        return LOGIT
    if name == "nu" and "nu_term" not in params.dims:  # with a formula it is a log already
        return LOG
    return _FISHER if name.endswith("_cor") else IDENTITY


def _on_shifted_log(value: Array, se: Array, most_error: Array | float, z: Array) -> Array:
    """Apply the delta method to log(value + c), with the least c ≥ 0 that limits its error.

    On the plain log scale, the interval of a value near 0 would run to 0 and to infinity.
    """
    shifted = np.maximum(value, se / most_error)[..., None]
    bounds = value[..., None] + shifted * np.expm1(z * se[..., None] / shifted)
    return np.maximum(bounds, 0.0)


def _of_group_sd(sd: Array, se: Array, levels: Array, z: Array) -> Array:
    """Return the interval of a random effect's sd, which is close to the profile likelihood's.

    In a balanced design the variance is a mean square less a constant c, and the log of that mean
    square has the standard error √(2/(levels - 1)).
    """
    variance_se = 2 * sd * se
    bounds = np.sqrt(_on_shifted_log(sd**2, variance_se, np.sqrt(2 / (levels - 1)), z))
    # The variance's error vanishes with the sd, although the uncertainty does not.
    _, z_upper = z
    bounds[..., 1] = np.maximum(bounds[..., 1], sd + z_upper * se)
    return bounds


class WaldTest(NamedTuple):
    """A χ² test. Its statistic and p-value are NaN if the covariance is singular."""

    df: int
    statistic: float = np.nan
    p_value: float = np.nan


def wald(estimates: Array, root: Array) -> WaldTest:
    """Test the estimates b that are not zero, by χ² = b'V⁻¹b, where V = R'R for the `root` R."""
    is_tested = estimates != 0
    estimates = estimates[is_tested]
    root = root[:, is_tested]
    df = len(estimates)
    se = np.linalg.norm(root, axis=0)
    if not (df and se.all()):
        return WaldTest(df)
    # The correlations, unlike V, have eigenvalues that no column's units affect.
    standardised = root / se
    values, vectors = np.linalg.eigh(standardised.T @ standardised)
    if values.min() < _NULL * df:  # as with fewer clusters than coefficients
        return WaldTest(df)
    statistic = float((((estimates / se) @ vectors) ** 2 / values).sum())
    return WaldTest(df, statistic, float(scipy.special.chdtrc(df, statistic)))
