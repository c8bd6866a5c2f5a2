"""Shrinkage priors on the standardised coefficients of one part.

Each built-in prior is a `ScaleMixture`, and is defined here and nowhere else.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor
from bayesjoint.bayes.priors.variables import Law, Variable, Variables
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

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.term)

    @property
    def term_count(self) -> int:
        """The number of terms."""
        return int(self.term.max()) + 1


class Prior(ABC):
    """A prior on coefficients of standardised columns, for a standardised response.

    A subclass gives `coefficients`, and then works with every model.
    """

    #: The default of NUTS's ``target_accept`` under this prior.
    target_accept: ClassVar[float] = 0.85
    #: Whether a term can be exactly zero, so that it has a probability of inclusion.
    selects: ClassVar[bool] = False

    @abstractmethod
    def coefficients(self, part: Shrunk) -> Tensor:
        """Add variables to the current PyMC model and return the vector of coefficients."""

    def start(self, part: Shrunk, theta: Array) -> dict[str, Array]:
        """Return unconstrained values of the variables that give about these coefficients.

        Variables left out start at 0.
        """
        return {}


class ScaleMixture(Prior):
    """A prior under which θ_j ~ N(0, s_j²), and s_j is a function of other random variables.

    Two things define it: `variables` declares their laws, and the static method
    ``conditional_sd(local, *hyper)`` gives s_j. The graph that NUTS samples is built from these,
    and the Gibbs sampler tabulates the first and compiles the second. So ``conditional_sd`` must
    serve for both tensors and floats, as arithmetic and `numpy.sqrt` do.
    """

    @abstractmethod
    def variables(self, terms: int, n: Tensor) -> Variables:
        """Declare the variables for a part with this many terms, in a model of n rows."""

    @abstractmethod
    def scales(self, part: Shrunk) -> Tensor:
        """Add the `variables` to the current PyMC model, and return each coefficient's s_j."""

    def _variables_of(self, part: Shrunk) -> Variables:
        return self.variables(part.term_count, part.shared_n)

    def _check_positive(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if value is not None and not 0 < value < np.inf:
                raise ValueError(f"{type(self).__name__} needs a positive {name}, not {value!r}.")


@dataclass(frozen=True)
class Normal(ScaleMixture):
    """θ_j ~ N(0, sd²): no selection.

    Parameters
    ----------
    sd : float, default 1
    """

    sd: float = 1.0

    def __post_init__(self) -> None:
        self._check_positive("sd")

    def variables(self, terms: int, n: Tensor) -> Variables:
        """Declare the sd, which is constant."""
        return Variables(local=Variable("sd", Law.CONSTANT, unit=self.sd))

    @staticmethod
    def conditional_sd(sd: Tensor) -> Tensor:
        """Return the sd itself."""
        return sd

    def scales(self, part: Shrunk) -> Tensor:
        """Return each coefficient's sd."""
        return pt.as_tensor(np.full(part.size, float(self.sd)))

    def coefficients(self, part: Shrunk) -> Tensor:
        """Return independent normal variables."""
        import pymc as pm

        return pm.Normal(f"{part.name}_slopes", 0, self.sd, shape=part.size)

    def start(self, part: Shrunk, theta: Array) -> dict[str, Array]:
        """Start at the coefficients themselves."""
        return {f"{part.name}_slopes": theta}


@dataclass(frozen=True)
class Laplace(ScaleMixture):
    """The Bayesian lasso of Park and Casella (2008): p(θ_j) = (r/2) exp(-r|θ_j|).

    Parameters
    ----------
    rate : float, optional
        The rate r. By default each part has its own, with 1/r ~ Gamma(2, rate 5).
    """

    rate: float | None = None
    #: The shape and rate of the gamma prior on the width 1/r.
    width_prior: ClassVar[tuple[float, float]] = (2, 5)

    def __post_init__(self) -> None:
        self._check_positive("rate")

    def variables(self, terms: int, n: Tensor) -> Variables:
        """Declare an exponential variable e_j for each coefficient, and the width 1/r."""
        if self.rate is None:
            width = Variable("width", Law.GAMMA, self.width_prior)
        else:
            width = Variable("width", Law.CONSTANT, unit=1 / self.rate)
        return Variables(local=Variable("local", Law.EXPONENTIAL), hyper=(width,))

    @staticmethod
    def conditional_sd(local: Tensor, width: Tensor) -> Tensor:
        """Return √(2e_j)/r, which makes a normal variable Laplace (Andrews and Mallows, 1974)."""
        return width * np.sqrt(2 * local)

    def scales(self, part: Shrunk) -> Tensor:
        """Add the exponential variables and the width, and return each coefficient's sd."""
        declared = self._variables_of(part)
        (width,) = declared.hyper
        local = declared.local.add_to_model(part.name, part.size)
        return self.conditional_sd(local, width.add_to_model(part.name))

    def coefficients(self, part: Shrunk) -> Tensor:
        """Return Laplace quantiles of normal variables, which have no kink to slow NUTS down."""
        import pymc as pm

        # The exponential variables are integrated out.
        (declared_width,) = self._variables_of(part).hyper
        width = declared_width.add_to_model(part.name)
        z = pm.Normal(f"{part.name}_z", shape=part.size)
        # 2Φ(-|z|) is uniform, so minus its log is the size of a standard Laplace variable.
        size = -np.log(2) - log_ndtr(-pt.abs(z))
        if self.rate is not None:
            return width * pt.sign(z) * size

        # A centred coefficient is the standard Laplace variable itself, reweighted to this width.
        log_density_ratio = size - size / width - pt.log(width)
        pm.Potential(f"{part.name}_centring", part.centred * log_density_ratio)
        multiplier = width + part.centred * (1 - width)  # 1 if centred, and else the width
        return multiplier * pt.sign(z) * size

    def start(self, part: Shrunk, theta: Array) -> dict[str, Array]:
        """Start at the coefficients, with the rate that suits them."""
        multiplier: float | Array
        if self.rate is None:
            # The second term keeps the width positive when every coefficient is zero.
            width = np.abs(theta).mean() + 1 / np.sqrt(part.n)
            multiplier = np.where(part.centred.get_value(), 1.0, width)
        else:
            width = 1 / self.rate
            multiplier = width
        log_tail = -np.abs(theta) / multiplier - np.log(2)
        z = -np.sign(theta) * scipy.special.ndtri_exp(log_tail)
        return {f"{part.name}_z": z, f"{part.name}_width": np.log(width)}


@dataclass(frozen=True)
class Horseshoe(ScaleMixture):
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
        self._check_positive("expected", "slab_scale", "slab_df")

    def odds(self, terms: int) -> float:
        """Return p₀/(p - p₀) for a part with this many terms."""
        expected = min(terms / 3, 10) if self.expected is None else self.expected
        expected = min(expected, 0.9 * terms)
        return float(expected / (terms - expected))

    def variables(self, terms: int, n: Tensor) -> Variables:
        """Declare each term's λ_j, and then τ and c²."""
        tau = Variable("global", Law.HALF_CAUCHY, unit=self.odds(terms) / np.sqrt(n))
        half_df = self.slab_df / 2
        slab = Variable("slab", Law.INVERSE_GAMMA, (half_df, half_df), unit=self.slab_scale**2)
        return Variables(local=Variable("local", Law.HALF_CAUCHY), hyper=(tau, slab), by_term=True)

    @staticmethod
    def conditional_sd(local: Tensor, tau: Tensor, slab_variance: Tensor) -> Tensor:
        """Return τλ_j/√(1 + τ²λ_j²/c²)."""
        unregularised = tau * local
        return unregularised / np.sqrt(1 + unregularised**2 / slab_variance)

    def scales(self, part: Shrunk) -> Tensor:
        """Add the global, local and slab variables, and return each coefficient's sd."""
        declared = self._variables_of(part)
        declared_tau, declared_slab = declared.hyper
        tau = declared_tau.add_to_model(part.name)
        local = declared.local.add_to_model(part.name, part.term_count)
        slab_variance = declared_slab.add_to_model(part.name)
        by_term = self.conditional_sd(local, tau, slab_variance)
        return by_term if part.term_count == part.size else by_term[part.term]

    def coefficients(self, part: Shrunk) -> Tensor:
        """Return z times its sd, or where a coefficient is centred, a z that has that sd."""
        import pymc as pm

        sd = self.scales(part)
        z = pm.Normal(f"{part.name}_z", 0, pt.switch(part.centred, sd, 1.0), shape=part.size)
        return z * pt.switch(part.centred, 1.0, sd)

    def start(self, part: Shrunk, theta: Array) -> dict[str, Array]:
        """Start τ at τ₀, and each τλ_j at the root mean square of its term's coefficients."""
        tau = self.odds(part.term_count) / np.sqrt(part.n)
        mean_square = np.bincount(part.term, theta**2) / np.bincount(part.term)
        size = np.maximum(np.sqrt(mean_square), tau)
        slab_variance = max(self.slab_scale, size.max()) ** 2
        inverse_sd = np.sqrt(1 / size**2 + 1 / slab_variance)[part.term]
        return {
            f"{part.name}_local": np.log(size / tau),
            f"{part.name}_slab": np.log(slab_variance / self.slab_scale**2),
            f"{part.name}_z": theta * np.where(part.centred.get_value(), 1.0, inverse_sd),
        }


@dataclass(frozen=True)
class SpikeSlab(ScaleMixture):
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
    selects: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check_positive("included", "excluded", "slab_shape", "slab_scale")

    def variables(self, terms: int, n: Tensor) -> Variables:
        """Declare each term's γ_j, and then v and π."""
        slab = Variable("slab", Law.INVERSE_GAMMA, (self.slab_shape, self.slab_scale))
        rate = Variable("rate", Law.BETA, (self.included, self.excluded))
        return Variables(local=Variable("in", Law.BERNOULLI), hyper=(slab, rate), by_term=True)

    @staticmethod
    def conditional_sd(included: Tensor, slab_variance: Tensor) -> Tensor:
        """Return γ_j √v."""
        return included * np.sqrt(slab_variance)

    def scales(self, part: Shrunk) -> Tensor:
        """Return √v where a term and all its margins are in, and elsewhere 0."""
        declared = self._variables_of(part)
        slab, rate = declared.hyper
        indicator = declared.local._replace(parameters=(rate.add_to_model(part.name),))
        drawn = indicator.add_to_model(part.name, part.term_count)

        # Row j marks term j and its margins, so the product counts those that were drawn out.
        needs = np.eye(part.term_count)
        interactions, margins = part.margins.T
        needs[interactions, margins] = 1
        included = pt.eq(needs @ (1 - drawn), 0)
        return self.conditional_sd(included[part.term], slab.add_to_model(part.name))

    def coefficients(self, part: Shrunk) -> Tensor:
        """Return z times its sd."""
        import pymc as pm

        return self.scales(part) * pm.Normal(f"{part.name}_z", shape=part.size)


PRIORS: dict[str, Prior] = {
    "horseshoe": Horseshoe(),
    "laplace": Laplace(),
    "normal": Normal(),
    "spike_slab": SpikeSlab(),
}


def is_built_in(prior: Prior) -> bool:
    """Tell whether a prior is of a built-in class. A subclass is not: it may have another graph."""
    return any(type(prior) is type(known) for known in PRIORS.values())
