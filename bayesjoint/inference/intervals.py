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
#: The scale on which a random term's parameter has the most normal error, by the end of its name.
_RANDOM_LINKS = {"sd": LOG, "smooth": LOG, "roughness": LOG, "cor": _FISHER}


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
    params: xr.Dataset, se: xr.Dataset, covariance: Covariance | None, interval: float
) -> dict[str, xr.Dataset]:
    """Return the ends of each parameter's interval, and for the bootstrap how often it is not 0."""
    estimates = as_draw(params)
    if covariance and covariance.kind == "bootstrap":
        replicates = variations(covariance, estimates)
        found = {name: percentiles(interval)(value) for name, value in replicates.items()}
        rates = {"inclusion": {name: (v != 0).mean(axis=0) for name, v in replicates.items()}}
    else:
        z, found, rates = scipy.special.ndtri(ends(interval)), {}, {}
        for name, value in estimates.items():
            link = LOGIT if name == "weights" else IDENTITY
            link = LOG if name == "nu" and "nu_term" not in params.dims else link
            link = _RANDOM_LINKS.get(name.partition("_")[2], link)
            with np.errstate(all="ignore"):
                centre = np.asarray(link.forward(value[0]))
                linked_se = np.asarray(se[name].to_numpy() / np.exp(link.log_slope(centre)))
                found[name] = link.inverse(centre[..., None] + z * linked_se[..., None])
    columns = {
        end: {name: value[..., k] for name, value in found.items()}
        for k, end in enumerate(("lower", "upper"))
    }
    return {key: params.copy(deep=False, data=data) for key, data in (columns | rates).items()}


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
