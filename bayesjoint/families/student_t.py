"""Student's t family."""

from functools import cache

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jets import LOG_SQRT_2PI
from bayesjoint.compile.row_loop import RowLoop
from bayesjoint.compile.special import log_gamma_ratio, log_t_cdf
from bayesjoint.families.elliptical import Elliptical, standard


def radial(distance: Tensor, slant: Tensor, dim: Tensor, nu: Tensor) -> Tensor:
    """Return log t_dim at the squared distance Q."""
    constant = log_gamma_ratio(nu / 2, dim / 2) - dim * LOG_SQRT_2PI
    return constant - (nu + dim) / 2 * pt.log1p(distance / nu)


def logp(y: Tensor, location: Tensor, scale: Tensor, nu: Tensor) -> Tensor:
    """Return the log of t_ν(z)/σ."""
    return radial(standard(y, location, scale) ** 2, None, 1, nu) - scale / 2


@cache
def _log_cdf() -> RowLoop:
    return RowLoop(log_t_cdf, 2, ())


class StudentT(Elliptical):
    """Student's t distribution: f(y) = t_ν(z)/σ, with z = (y - μ)/σ.

    ``location`` is μ, ``scale`` is log σ² and ``nu`` is ν. The variance is σ²ν/(ν - 2).
    """

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        location, scale, nu = values
        z = (y - location) * np.exp(-scale / 2)
        outer = _log_cdf().broadcast(-np.abs(z), nu)[0]
        inner = np.log1p(-np.exp(outer))
        return np.where(z < 0, outer, inner), np.where(z < 0, inner, outer)


FAMILY = StudentT(logp, radial, "student_t")
