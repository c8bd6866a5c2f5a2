"""The skew-t-normal family, as in Wu, Tian, Zhang and Ma (2017)."""

import math

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.special import log_ndtr
from bayesjoint.families import student_t
from bayesjoint.families.elliptical import half_mean, reflect, scaled_moments, standard
from bayesjoint.families.numerics import NODES, WEIGHTS, in_chunks
from bayesjoint.families.skewed import Skewed


def logp(y: Tensor, location: Tensor, scale: Tensor, skew: Tensor, nu: Tensor) -> Tensor:
    """Return the log of 2 t_ν(z) Φ(λz)/σ."""
    z = standard(y, location, scale)
    log_t = student_t.radial(z**2, slant=None, dim=1, nu=nu)
    return math.log(2) + log_t + log_ndtr(skew * z) - scale / 2


def _delta(skew: Array, nu: Array) -> Array:
    """Return E[z]/E|z|, which for the skew-normal is δ = λ/√(1 + λ²).

    Here it is λ E[(V + λ²)^-½], for V ~ Gamma((ν - 1)/2, rate ν/2). Since
    x^-½ = (2/√π) ∫ exp(-xs²) ds over s > 0, that is one integral of V's Laplace transform.
    """
    s = NODES / np.hypot(1, skew)
    integrand = np.exp(-((skew * s) ** 2) - (nu - 1) / 2 * np.log1p(2 * s**2 / nu))
    return 2 / np.sqrt(np.pi) * (skew / np.hypot(1, skew) * integrand) @ WEIGHTS


class SkewTNormal(Skewed):
    """The skew-t-normal distribution: f(y) = 2 t_ν(z) Φ(λz)/σ, with z = (y - μ)/σ.

    ``location`` is μ, ``scale`` is log σ², ``skew`` is λ and ``nu`` is ν. Unless λ = 0, one tail
    is Student's and the other is normal.
    """

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        location, scale, skew, nu = values
        mean = half_mean(nu) * in_chunks(_delta, skew, nu)
        return scaled_moments(location, np.exp(scale / 2), mean, nu)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        location, scale, skew, nu = values
        return location + np.exp(scale / 2) * reflect(rng, rng.standard_t(nu), skew)


FAMILY = SkewTNormal(logp, "skew_t_normal")
