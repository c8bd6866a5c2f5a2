"""Intervals and tests from a fit's covariance."""

from collections.abc import Callable
from numbers import Real

import numpy as np
import scipy
import xarray as xr

from bayesjoint.arrays import Array, Params
from bayesjoint.families.parameters import IDENTITY, LOG, LOGIT, Link
from bayesjoint.inference.covariance import Covariance, as_draw

_STEP = 1e-3  # of the delta method, in standard errors
_NULL = 1e-10  # an eigenvalue of a correlation matrix that is zero but for rounding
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


def percentiles(interval: float) -> Callable[[Array], Array]:
    """Return what turns draws or replicates into their interval, along a new last axis."""
    probabilities = ends(interval)

    def reduce(values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            found = np.quantile(values, probabilities, axis=0)
        if (lost := np.isnan(found)).any():  # by interpolating beside an infinite moment
            found[lost] = np.quantile(values, probabilities, axis=0, method="nearest")[lost]
        return np.moveaxis(found, 0, -1)

    return reduce


def variations(covariance: Covariance, params: Params) -> Params:
    """Return the parameters at which to evaluate a quantity, for `limits`."""
    steps = covariance.deviations
    if covariance.kind != "bootstrap":
        steps = _STEP * np.vstack([steps, -steps])
    return {k: params[k] + v for k, v in covariance.spread(steps, params, 0.0).items()}


def limits(covariance: Covariance, interval: float) -> Callable[[Array], Array]:
    """Return what turns a quantity at the `variations` into its interval, along a new last axis.

    The bootstrap gives percentiles. Other kinds give the delta method.
    """
    if covariance.kind == "bootstrap":
        return percentiles(interval)
    probabilities = ends(interval)

    def reduce(values: Array) -> Array:
        with np.errstate(all="ignore"):
            above, below = np.split(values, 2)
            se = np.linalg.norm(above - below, axis=0) / (2 * _STEP)
            se = se if len(covariance.entries) else np.nan * se
            centre = (above + below).mean(axis=0)[..., None] / 2
            return centre + scipy.special.ndtri(probabilities) * se[..., None]

    return reduce


def of_parameters(
    params: xr.Dataset,
    se: xr.Dataset,
    covariance: Covariance | None,
    interval: float,
    levels: Params,
) -> dict[str, xr.Dataset]:
    """Return the ends of each parameter's interval, and for the bootstrap how often it is not 0.

    `levels` has, for each parameter that holds random effects' sds, each one's number of levels.
    """
    estimates = as_draw(params)
    if covariance and covariance.kind == "bootstrap":
        replicates = variations(covariance, estimates)
        found = {name: percentiles(interval)(value) for name, value in replicates.items()}
        rates = {"inclusion": {name: (v != 0).mean(axis=0) for name, v in replicates.items()}}
    else:
        z, found, rates = scipy.special.ndtri(ends(interval)), {}, {}
        for name, value in estimates.items():
            errors = se[name].to_numpy()
            with np.errstate(all="ignore"):
                if name in levels:
                    found[name] = _of_group_sd(value[0], errors, levels[name], z)
                elif name.endswith(("_smooth", "_roughness")):
                    found[name] = _on_shifted_log(value[0], errors, _MOST_LOG_ERROR, z)
                else:
                    link = _link_of(name, params)
                    centre = np.asarray(link.forward(value[0]))
                    linked_se = np.asarray(errors / np.exp(link.log_slope(centre)))
                    found[name] = link.inverse(centre[..., None] + z * linked_se[..., None])
    columns = {
        end: {name: value[..., k] for name, value in found.items()}
        for k, end in enumerate(("lower", "upper"))
    }
    return {key: params.copy(deep=False, data=data) for key, data in (columns | rates).items()}


def _link_of(name: str, params: xr.Dataset) -> Link:
    """Return the scale on which a parameter's error is most nearly normal."""
    if name == "weights":
        return LOGIT
    if name == "nu" and "nu_term" not in params.dims:
        return LOG
    return _FISHER if name.endswith("_cor") else IDENTITY


def _on_shifted_log(value: Array, se: Array, most_error: Array | float, z: Array) -> Array:
    """Apply the delta method to log(value + c), with the least c ≥ 0 that limits its error.

    On the plain log scale, the interval of a value near 0 would run to 0 and to infinity.
    """
    shifted = np.maximum(value, se / most_error)[..., None]
    ends = value[..., None] + shifted * np.expm1(z * se[..., None] / shifted)
    return np.maximum(ends, 0.0)


def _of_group_sd(sd: Array, se: Array, levels: Array, z: Array) -> Array:
    """Return the interval of a random effect's sd, which is close to the profile likelihood's.

    In a balanced design the variance is a mean square less a constant c, and the log of that mean
    square has the standard error √(2/(levels - 1)).
    """
    found = np.sqrt(_on_shifted_log(sd**2, 2 * sd * se, np.sqrt(2 / (levels - 1)), z))
    # The variance's error, 2·sd·se, vanishes with the sd, although the doubt does not.
    found[..., 1] = np.maximum(found[..., 1], sd + z[1] * se)
    return found


def wald(estimates: Array, root: Array) -> tuple[int, float, float]:
    """Test the estimates that are not zero: return the degrees of freedom, χ² and the p-value."""
    estimates, root = estimates[estimates != 0], root[:, estimates != 0]
    se = np.linalg.norm(root, axis=0)
    if not (len(se) and se.all()):
        return len(se), np.nan, np.nan
    values, vectors = np.linalg.eigh((root / se).T @ (root / se))
    if values[0] < _NULL * len(values):  # as with fewer clusters than coefficients
        return len(se), np.nan, np.nan
    statistic = float((((estimates / se) @ vectors) ** 2 / values).sum())
    return len(se), statistic, float(scipy.special.chdtrc(len(se), statistic))
