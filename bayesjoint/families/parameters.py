"""The parts of a model as data: all that the engines need to know of each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bayesjoint.arrays import Array, Tensor, namespace


@dataclass(frozen=True)
class Link:
    """A map from a value to the real line.

    Attributes
    ----------
    forward, inverse : callable
        The map and its inverse, for arrays and for graphs.
    log_slope : callable
        The log of the inverse's derivative.
    """

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    log_slope: Callable[[Tensor], Tensor]


def _same(x: Tensor) -> Tensor:
    return x


def _log(x: Tensor) -> Tensor:
    return namespace(x).log(x)


def _exp(u: Tensor) -> Tensor:
    return namespace(u).exp(u)


def _logit(x: Tensor) -> Tensor:
    return _log(x) - namespace(x).log1p(-x)


def _expit(u: Tensor) -> Tensor:
    return 1 / (1 + _exp(-u))


def _log_expit_slope(u: Tensor) -> Tensor:
    return -abs(u) - 2 * namespace(u).log1p(_exp(-abs(u)))


def _zeros(u: Tensor) -> Tensor:
    return namespace(u).zeros_like(u)


IDENTITY = Link(_same, _same, _zeros)
LOG = Link(_log, _exp, _same)
LOGIT = Link(_logit, _expit, _log_expit_slope)


@dataclass(frozen=True)
class Slopes:
    """The sd of the default fit's prior on a part's slopes, which is estimated.

    Attributes
    ----------
    sd : float
        The centre of its hyperprior.
    start, most : float
        Its value while maxima are searched for, and the most that it can become.
    """

    sd: float = 0.5
    start: float = 0.5
    most: float = 5.0


@dataclass(frozen=True)
class Parameter:
    """One part of a model. Its numbers are for standardised coefficients.

    Attributes
    ----------
    link : Link
        From the value that a log-density takes to its linear predictor.
    scalar : bool
        Whether it is one number for all rows, and has no formula.
    bounds, at_bounds : tuple
        The least and greatest value of a scalar, and what to tell a user whose estimate is there.
    start, sampler_starts
        Where a scalar's search starts, and the range within which its chains do.
    prior_sd, prior_gamma
        The normal prior of coefficients that are not shrunk; a scalar's gamma shape and rate.
    slopes : Slopes
        The same for the default fit.
    runaway, collapse : float
        A coefficient beyond ±`runaway`, or an intercept below `collapse`, is going to infinity.
    ridge, ridge_text
        The weak penalty's precisions for the intercept and the slopes, and the same in words.
    least_score_sd : float
        A floor under the unit in which its optimality conditions are measured.
    centre : float
        The predictor at θ = 0, where that does not follow from the response.
    least, at_least
        A bound under the intercept at which the family is a simpler one, and that in words.
    log_precision_slope : float
        The slope, in this predictor, of the log of a row's information on the location.
    two_sided : bool
        Whether zero is a stationary point, with a maximum often on each side.
    anchored : bool
        Whether the default fit gives the intercept, or the log of a scalar, its `prior_sd` too.
    """

    name: str
    link: Link = IDENTITY
    scalar: bool = False
    bounds: tuple[float, float] = (-math.inf, math.inf)
    at_bounds: tuple[str, str] = ("", "")
    start: float = 0.0
    sampler_starts: tuple[float, float] = (-math.inf, math.inf)
    prior_sd: float | None = None
    prior_gamma: tuple[float, float] = (1.0, 1.0)
    slopes: Slopes = field(default_factory=Slopes)
    runaway: float = math.inf
    collapse: float = -math.inf
    ridge: tuple[float, float] = (0.0, 0.0)
    ridge_text: str = ""
    least_score_sd: float = 1e-12
    centre: float = 0.0
    least: float = -math.inf
    at_least: str = ""
    log_precision_slope: float = 0.0
    two_sided: bool = False
    anchored: bool = False

    @property
    def linked_bounds(self) -> Array:
        """The bounds on the linear predictor."""
        return self.link.forward(np.array(self.bounds)) if self.scalar else np.array(self.bounds)

    def with_formula(self) -> Self:
        """Return a scalar as a part with coefficients, centred where its prior is."""
        shape, rate = self.prior_gamma
        return replace(
            self,
            scalar=False,
            bounds=(-math.inf, math.inf),
            centre=math.log((shape - 0.5) / rate),  # about the mean of the log
            prior_sd=(shape - 0.5) ** -0.5,
            slopes=Slopes(sd=0.4 / (1 + self.log_precision_slope), most=2.0),
            anchored=True,
            runaway=12.0,
            ridge=(0.25, 1.0),
            ridge_text=f"κ²/2 on {self.name} slopes, κ²/8 on its intercept",
        )


LOCATION = Parameter("location", prior_sd=5.0, slopes=Slopes(start=10.0, most=math.inf))
SCALE = Parameter(
    "scale",
    prior_sd=3.0,
    slopes=Slopes(sd=0.3, most=2.0),  # 0.3 changes σ by 16% for each sd of a column
    runaway=100.0,
    collapse=-50.0,  # σ is then at the rounding error of y
    ridge=(0.0, 1.0),
    ridge_text="γ²/2 on scale slopes",
    least_score_sd=0.01,  # every score is zero when all the residuals are equal in size
    log_precision_slope=-1.0,
)
#: The scale of counts, which keep a variance of their own as it falls.
DISPERSION = replace(
    SCALE,
    slopes=Slopes(most=2.0),
    runaway=30.0,
    collapse=-math.inf,
    least=-20.0,
    at_least="the counts are not overdispersed, and the fit is that of Poisson's limit",
    log_precision_slope=0.0,
)
SKEW = Parameter(
    "skew",
    prior_sd=3.0,
    runaway=300.0,
    ridge=(0.04, 1.0),
    ridge_text="α²/2 on skew slopes, α²/50 on the skew intercept",
    two_sided=True,
)
NU = Parameter(
    "nu",
    LOG,
    scalar=True,
    bounds=(0.5, 1e6),  # at the upper one a t likelihood is within about n/10⁶ of the normal's
    at_bounds=(
        "look for outliers or tied responses",
        "the tails are no heavier than normal ones, and the fit is that of the normal limit",
    ),
    start=8.0,
    sampler_starts=(1.0, 30.0),
    prior_gamma=(2.0, 0.1),  # Juárez and Steel (2010)
)
GATE = Parameter(
    "gate",
    prior_sd=1.5,
    slopes=Slopes(sd=1.0, start=1.0),
    runaway=100.0,
    ridge=(0.0, 0.16),
    ridge_text="0.08 δ² on gate slopes",
)
ZERO = Parameter(
    "zero",
    prior_sd=2.5,
    slopes=Slopes(sd=1.0, start=1.0),
    runaway=30.0,
    ridge=(0.04, 0.16),
    ridge_text="0.08 ζ² on zero slopes, ζ²/50 on the zero intercept",
    least_score_sd=0.01,
    least=-20.0,
    at_least="there are no extra zeros, and the fit is that of the family alone",
)
PRECISION = Parameter("precision")

#: What a log-density may take after y, in order.
PARAMETERS = {parameter.name: parameter for parameter in (LOCATION, SCALE, SKEW, NU)}
