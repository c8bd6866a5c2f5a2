"""The distribution of some responses, given the others."""

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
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
    """Return the same for the extended skew-t of Arellano-Valle and Genton (2010)."""
    z = standard(y, location, scale)
    skewing = log_t_cdf((skew * z + shift) * pt.sqrt((nu + 1) / (nu + z**2)), nu + 1)
    total = log_t_cdf(shift / pt.sqrt(1 + skew**2), nu)
    return student_t.logp(y, location, scale, nu) + skewing - total


class _Extended(Family):
    def __init__(self, base: Family) -> None:
        self.logp = _extended_t if "nu" in base.parameters else _extended_normal
        self.parts = (*base.parts[:3], Parameter("shift"), *base.parts[3:])
        self.name, self.support, self.tail, self._loops = base.name, base.support, None, {}


def conditional(
    family: Family, location: Array, params: dict[str, Array], known: Array, y: Array
) -> Predictive:
    """Return each of the other responses' own distribution, given those that are `known`.

    `location` is (draws, rows, responses), and `y` is (rows, known responses).
    """
    precision, rest = params["root"] @ params["root"].mT, ~known
    covariance = np.linalg.inv(precision[:, rest][..., rest])
    regression = -covariance @ precision[:, rest][..., known]
    r = y - location[..., known]
    centre = r @ regression.mT
    variance = covariance.diagonal(axis1=1, axis2=2)[:, None]
    values = {"location": location[..., rest] + centre, "scale": np.log(variance)}
    stretch = np.ones(())
    if "nu" in family.parameters:
        own = precision[:, known][..., known] + precision[:, known][..., rest] @ regression
        distance, nu = ((r @ own) * r).sum(axis=-1, keepdims=True), params["nu"][:, None, None]
        stretch = (nu + distance) / (nu + known.sum())
        values |= {"scale": np.log(variance * stretch), "nu": nu + known.sum()}
    if "skew" in family.parameters:
        # The others are integrated out of the skewing factor, as for a marginal distribution.
        skew = params["skew"][..., None]
        pulled = (covariance @ skew[:, rest]).mT
        left = np.sqrt(np.maximum(1 + pulled @ skew[:, rest] - pulled**2 / variance, 1))
        slant = r @ skew[:, known] + centre @ skew[:, rest]
        values |= {
            "skew": pulled / np.sqrt(variance) / left,
            "shift": slant / np.sqrt(stretch) / left,
        }
        family = _Extended(family)
    return Predictive(family, {name: values[name][:, None] for name in family.parameters})
