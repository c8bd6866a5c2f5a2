"""The parts of a model as data: all that the engines need to know of each."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.families.links import IDENTITY as IDENTITY
from bayesjoint.families.links import LOG as LOG
from bayesjoint.families.links import LOGIT as LOGIT
from bayesjoint.families.links import Link as Link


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
    name : str
        The part's name, such as ``"location"``.
    link : Link
        From the value that a log-density takes to its linear predictor.
    scalar : bool
        Whether it is one number for all rows, and has no formula.
    bounds : tuple of float
        The least and greatest value of a scalar.
    at_bounds : tuple of str
        What to tell a user whose estimate is at each of those.
    start : float
        The value at which the search for a scalar starts.
    sampler_starts : tuple of float
        The range within which a scalar's chains start.
    prior_sd : float or None
        The sd of the normal prior on coefficients that are not shrunk.
    prior_gamma : tuple of float
        The shape and rate of a scalar's gamma prior.
    slopes : Slopes
        The sd of the normal prior that the default fit puts on the slopes.
    runaway, collapse : float
        A coefficient beyond ±`runaway`, or an intercept below `collapse`, is going to infinity.
    ridge : tuple of float
        The weak penalty's precisions for the intercept and for the slopes.
    ridge_text : str
        That penalty in words.
    least_score_sd : float
        A floor under the unit in which its optimality conditions are measured.
    centre : float
        The predictor at θ = 0, where that does not follow from the response.
    least : float
        A bound under the intercept, at which the family has become a simpler one.
    at_least : str
        What to tell a user whose estimate is there.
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
        bounds = np.array(self.bounds)
        return self.link.forward(bounds) if self.scalar else bounds

    def with_formula(self) -> Self:
        """Return a scalar as a part with coefficients, centred where its prior is."""
        # The log of a gamma variable has the mean ψ(shape) - log(rate) and the variance
        # ψ′(shape). Here ψ(shape) ≈ log(shape - ½), and ψ′(shape) ≈ 1/(shape - ½).
        shape, rate = self.prior_gamma
        return replace(
            self,
            scalar=False,
            bounds=(-math.inf, math.inf),
            centre=math.log((shape - 0.5) / rate),
            prior_sd=(shape - 0.5) ** -0.5,
            slopes=Slopes(sd=0.4 / (1 + self.log_precision_slope), most=2.0),
            anchored=True,
            runaway=12.0,
            ridge=(0.25, 1.0),
            ridge_text=f"κ²/2 on {self.name} slopes, κ²/8 on its intercept",
        )


#: The centre of y, on the scale of its support's link.
LOCATION = Parameter("location", prior_sd=5.0, slopes=Slopes(start=10.0, most=math.inf))
#: log σ², of a continuous response.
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
#: The skewness λ, or another shape that can be any real number.
SKEW = Parameter(
    "skew",
    prior_sd=3.0,
    runaway=300.0,
    ridge=(0.04, 1.0),
    ridge_text="α²/2 on skew slopes, α²/50 on the skew intercept",
    two_sided=True,
)
#: The degrees of freedom ν, or another positive weight of the tails.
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
#: The logits of a mixture's weights.
GATE = Parameter(
    "gate",
    prior_sd=1.5,
    slopes=Slopes(sd=1.0, start=1.0),
    runaway=100.0,
    ridge=(0.0, 0.16),
    ridge_text="0.08 δ² on gate slopes",
)
#: The logit of the probability of an extra zero.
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
#: The precision matrix Ω of several responses.
PRECISION = Parameter("precision")

#: What a log-density may take after y, in order.
PARAMETERS = {parameter.name: parameter for parameter in (LOCATION, SCALE, SKEW, NU)}
