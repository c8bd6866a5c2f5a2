"""Shrinkage priors on the standardised coefficients of one part."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.special import log_ndtr

#: Maps θ, or a block of it, to unconstrained values of some variables, by name.
type Start = Callable[[Array], dict[str, Array]]


@dataclass(frozen=True)
class Shrunk:
    """The coefficients that a prior is asked for.

    Attributes
    ----------
    name : str
        A prefix for the prior's variables.
    term : ndarray
        For each coefficient, the number of its term, counted from 0.
    n : float
        The number of rows.
    shared_n : tensor
        The same as data, for use in graphs, so that another number of rows compiles nothing.
    centred : tensor
        1 for each coefficient that the data pin down far from zero, else 0. Written as z times a
        scale, such a coefficient confines NUTS to a thin curved ridge.
    margins : ndarray
        Pairs of terms, as rows, in which the first is an interaction that contains the second.
    """

    name: str
    term: Array
    n: float
    shared_n: Tensor
    centred: Tensor
    margins: Array = field(default_factory=lambda: np.zeros((0, 2), int))


class Prior(ABC):
    """A prior on coefficients of standardised columns, for a standardised response.

    A subclass gives `coefficients`, and then works with every model.
    """

    #: The default of NUTS's ``target_accept`` under this prior.
    target_accept: ClassVar[float] = 0.85

    @abstractmethod
    def coefficients(self, part: Shrunk) -> Tensor:
        """Add variables to the current PyMC model and return the vector of coefficients."""

    def start(self, part: Shrunk, theta: Array) -> dict[str, Array]:
        """Return unconstrained values of the variables that give about these coefficients.

        Variables left out start at 0.
        """
        return {}


def _check_positive(prior: Prior, *names: str) -> None:
    for name in names:
        value = getattr(prior, name)
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{type(prior).__name__} needs a positive {name}, not {value!r}.")


@dataclass(frozen=True)
class Normal(Prior):
    """θ_j ~ N(0, sd²): no selection.

    Parameters
    ----------
    sd : float, default 1
    """

    sd: float = 1.0

    def __post_init__(self) -> None:
        _check_positive(self, "sd")

    def scales(self, part: Shrunk) -> Tensor:
        """Return each coefficient's scale."""
        return pt.as_tensor(np.full(len(part.term), float(self.sd)))

    def coefficients(self, part: Shrunk) -> Tensor:
        """Return independent normal variables."""
        import pymc as pm

        return pm.Normal(f"{part.name}_slopes", 0, self.sd, shape=len(part.term))

    def start(self, part: Shrunk, theta: Array) -> dict[str, Array]:
        """Start at the coefficients themselves."""
        return {f"{part.name}_slopes": theta}


@dataclass(frozen=True)
class Laplace(Prior):
    """The Bayesian lasso of Park and Casella (2008): p(θ_j) = (r/2) exp(-r|θ_j|).

    Parameters
    ----------
    rate : float, optional
        The rate r. By default each part has its own, with 1/r ~ Gamma(2, rate 5).
    """

    rate: float | None = None
    width_prior: ClassVar[tuple[float, float]] = (2, 5)

    def __post_init__(self) -> None:
        _check_positive(self, "rate")

    def _width(self, part: Shrunk) -> Tensor:
        import pymc as pm

        return 1 / self.rate if self.rate else pm.Gamma(f"{part.name}_width", *self.width_prior)

    def scales(self, part: Shrunk) -> Tensor:
        """Add the variables that make the prior a mixture of normals, and return their scales."""
        import pymc as pm

        local = pm.Exponential(f"{part.name}_local", 1, shape=len(part.term))
        return self._width(part) * pt.sqrt(2 * local)

    def coefficients(self, part: Shrunk) -> Tensor:
        """Return Laplace quantiles of normal variables, which have no kink to slow NUTS down."""
        import pymc as pm

        width = self._width(part)
        z = pm.Normal(f"{part.name}_z", shape=len(part.term))
        size = -np.log(2) - log_ndtr(-pt.abs(z))
        if self.rate is not None:
            return width * pt.sign(z) * size
        # A centred coefficient is the standard Laplace variable itself, reweighted to this width.
        pm.Potential(f"{part.name}_centring", part.centred * (size - size / width - pt.log(width)))
        return (width + part.centred * (1 - width)) * pt.sign(z) * size

    def start(self, part: Shrunk, theta: Array) -> dict[str, Array]:
        """Start at the coefficients, with the rate that suits them."""
        width = 1 / self.rate if self.rate else np.abs(theta).mean() + 1 / np.sqrt(part.n)
        unit = width if self.rate else np.where(part.centred.get_value(), 1.0, width)
        z = -np.sign(theta) * scipy.special.ndtri_exp(-np.abs(theta) / unit - np.log(2))
        return {f"{part.name}_z": z, f"{part.name}_width": np.log(width)}


@dataclass(frozen=True)
class Horseshoe(Prior):
    """The regularised horseshoe of Piironen and Vehtari (2017), in non-centred form.

    θ_j = z_j τ λ_j c / √(c² + τ²λ_j²), with z_j ~ N(0, 1), λ_j ~ C⁺(0, 1), τ ~ C⁺(0, τ₀) and
    c² ~ Inv-Gamma(slab_df/2, slab_df · slab_scale²/2). The columns of a term share λ_j, and each
    part has its own τ and c.

    Parameters
    ----------
    expected : float, optional
        The expected number p₀ of non-zero terms among a part's p, which sets
        τ₀ = p₀/((p - p₀)√n). The default is p/3, at most 10. Values above 0.9 p count as 0.9 p.
    slab_scale, slab_df : float
        The largest coefficients follow about a Student t with this scale and these degrees of
        freedom.
    """

    expected: float | None = None
    slab_scale: float = 1.0
    slab_df: float = 4.0
    target_accept: ClassVar[float] = 0.97

    def __post_init__(self) -> None:
        _check_positive(self, "expected", "slab_scale", "slab_df")

    def odds(self, terms: int) -> float:
        """Return p₀/(p - p₀) for a part with this many terms."""
        expected = min(self.expected or min(terms / 3, 10), 0.9 * terms)
        return float(expected / (terms - expected))

    def scales(self, part: Shrunk) -> Tensor:
        """Add the global, local and slab variables, and return each coefficient's scale."""
        import pymc as pm

        name, terms = part.name, int(part.term.max()) + 1
        tau = pm.HalfCauchy(f"{name}_global", 1) * (self.odds(terms) / pt.sqrt(part.shared_n))
        scale = tau * pm.HalfCauchy(f"{name}_local", 1, shape=terms)
        slab = pm.InverseGamma(f"{name}_slab", self.slab_df / 2, self.slab_df / 2)
        scale = scale / pt.sqrt(1 + scale**2 / (slab * self.slab_scale**2))
        return scale if terms == len(part.term) else scale[part.term]

    def coefficients(self, part: Shrunk) -> Tensor:
        """Return z times its regularised scale."""
        import pymc as pm

        scale = self.scales(part)
        z = pm.Normal(
            f"{part.name}_z", 0, pt.switch(part.centred, scale, 1.0), shape=len(part.term)
        )
        return z * pt.switch(part.centred, 1.0, scale)

    def start(self, part: Shrunk, theta: Array) -> dict[str, Array]:
        """Give each term a local scale near its size."""
        tau = self.odds(part.term.max() + 1) / np.sqrt(part.n)
        size = np.maximum(np.sqrt(np.bincount(part.term, theta**2) / np.bincount(part.term)), tau)
        slab = max(self.slab_scale, size.max()) ** 2
        inverse = np.sqrt(1 / size**2 + 1 / slab)[part.term]
        return {
            f"{part.name}_local": np.log(size / tau),
            f"{part.name}_slab": np.log(slab / self.slab_scale**2),
            f"{part.name}_z": theta * np.where(part.centred.get_value(), 1.0, inverse),
        }


@dataclass(frozen=True)
class SpikeSlab(Prior):
    """Each term is zero or normal: θ_j = γ_j z_j √v, with z_j ~ N(0, 1) and γ_j ~ Bernoulli(π).

    The columns of a term share γ_j, and an interaction has γ_j = 0 unless all the terms that it
    contains are in (Chipman, 1996). Each part has its own π ~ Beta(included, excluded) and
    v ~ Inv-Gamma(slab_shape, slab_scale). It is for `Model.approximate`: NUTS cannot sample γ.

    Parameters
    ----------
    included, excluded : float, default 2
        As many terms as the prior on π counts for, on each side.
    slab_shape, slab_scale : float, default 1 and 0.25
        A term that is in follows a Student t with 2·slab_shape degrees of freedom and the scale
        √(slab_scale/slab_shape).
    """

    included: float = 2.0
    excluded: float = 2.0
    slab_shape: float = 1.0
    slab_scale: float = 0.25

    def __post_init__(self) -> None:
        _check_positive(self, "included", "excluded", "slab_shape", "slab_scale")

    def coefficients(self, part: Shrunk) -> Tensor:
        """Return the slab's values where a term and all its margins are in."""
        import pymc as pm

        name, terms = part.name, int(part.term.max()) + 1
        rate = pm.Beta(f"{name}_rate", self.included, self.excluded)
        drawn = pm.Bernoulli(f"{name}_in", rate, shape=terms)
        needs = np.eye(terms)
        needs[tuple(part.margins.T)] = 1
        included = pt.eq(needs @ (1 - drawn), 0)
        slab = pm.InverseGamma(f"{name}_slab", self.slab_shape, self.slab_scale)
        return included[part.term] * pt.sqrt(slab) * pm.Normal(f"{name}_z", shape=len(part.term))


PRIORS: dict[str, Prior] = {
    "horseshoe": Horseshoe(),
    "laplace": Laplace(),
    "normal": Normal(),
    "spike_slab": SpikeSlab(),
}
