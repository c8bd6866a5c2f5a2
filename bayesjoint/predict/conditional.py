"""The distribution of some responses, given the others."""

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Params, Tensor
from bayesjoint.compile.special import log_ndtr, log_t_cdf
from bayesjoint.families import Family, normal, student_t
from bayesjoint.families.elliptical import standard
from bayesjoint.families.parameters import Parameter
from bayesjoint.predict.predictive import Predictive


def _extended_normal(
    y: Tensor, location: Tensor, scale: Tensor, skew: Tensor, shift: Tensor
) -> Tensor:
    """Return the log of φ(z) Φ(λz + τ)/(σ Φ(τ/√(1 + λ²)))."""
    skewing = log_ndtr(skew * standard(y, location, scale) + shift)
    return normal.logp(y, location, scale) + skewing - log_ndtr(shift / pt.sqrt(1 + skew**2))


def _extended_t(
    y: Tensor, location: Tensor, scale: Tensor, skew: Tensor, shift: Tensor, nu: Tensor
) -> Tensor:
    """Return the log of t_ν(z) T_{ν+1}((λz + τ) √((ν + 1)/(ν + z²)))/(σ T_ν(τ/√(1 + λ²))).

    That is the extended skew-t of Arellano-Valle and Genton (2010).
    """
    z = standard(y, location, scale)
    skewing = log_t_cdf((skew * z + shift) * pt.sqrt((nu + 1) / (nu + z**2)), nu + 1)
    total = log_t_cdf(shift / pt.sqrt(1 + skew**2), nu)
    return student_t.logp(y, location, scale, nu) + skewing - total


class _Extended(Family):
    """A skew-normal or skew-t family with a shift τ in its skewing factor, from conditioning."""

    def __init__(self, base: Family) -> None:
        # `Family.__init__` would refuse a part that no model can have.
        location, scale, skew, *nu = base.parts
        self.parts = (location, scale, skew, Parameter("shift"), *nu)
        self.logp = _extended_t if nu else _extended_normal
        self.name = base.name
        self.support = base.support
        self.tail = None
        self._loops = {}


def conditional(
    family: Family, location: Array, params: Params, known: Array, y: Array
) -> Predictive:
    """Return each of the other responses' own distribution, given those that are `known`.

    Below, the subscript k is for the known responses, u for the unknown ones, and r is y - μ.

    Parameters
    ----------
    family : Family
        The elliptical family of all the responses.
    location : ndarray
        μ, as (draws, rows, responses).
    params : dict
        ``root``, the Cholesky factor of the precision Ω, and any ``skew`` η and ``nu``.
    known : ndarray of bool
        Marks the known responses.
    y : ndarray
        Their values, as (rows, known responses).
    """
    unknown = ~known
    precision = params["root"] @ params["root"].mT

    def block(rows: Array, columns: Array) -> Array:
        return precision[:, rows][..., columns]

    # For normal responses, r_u has the mean -Ω_uu⁻¹ Ω_uk r_k and the covariance Ω_uu⁻¹.
    covariance = np.linalg.inv(block(unknown, unknown))
    regression = -covariance @ block(unknown, known)
    residuals = y - location[..., known]
    expected = residuals @ regression.mT
    variance = covariance.diagonal(axis1=1, axis2=2)[:, None]
    values = {"location": location[..., unknown] + expected}

    # For a t, the d known responses add d to ν, and inflate the variance by (ν + Q_k)/(ν + d).
    inflation = np.ones(())
    if "nu" in family.parameters:
        marginal_precision = block(known, known) + block(known, unknown) @ regression
        distance = ((residuals @ marginal_precision) * residuals).sum(axis=-1, keepdims=True)
        nu = params["nu"][:, None, None]
        values["nu"] = nu + known.sum()
        inflation = (nu + distance) / values["nu"]
    values["scale"] = np.log(variance * inflation)

    # The skewing factor is Φ(η'r) or its like. For each unknown response, the other unknown ones
    # are integrated out of it, which divides its argument by √(1 + Var[η'r | r_k, this one]).
    if "skew" in family.parameters:
        skew = params["skew"][..., None]
        with_slant = (covariance @ skew[:, unknown]).mT  # each one's covariance with η'r
        squared_divisor = 1 + with_slant @ skew[:, unknown] - with_slant**2 / variance
        divisor = np.sqrt(np.maximum(squared_divisor, 1))
        expected_slant = residuals @ skew[:, known] + expected @ skew[:, unknown]
        values["skew"] = with_slant / np.sqrt(variance) / divisor
        values["shift"] = expected_slant / np.sqrt(inflation) / divisor
        family = _Extended(family)
    return Predictive(family, {name: values[name][:, None] for name in family.parameters})
