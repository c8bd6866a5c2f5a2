"""The unknown error density of Chen, Ma and Zhou's distribution regression."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jets import LOG_SQRT_2PI
from bayesjoint.compile.kernel_sums import GaussianSums, gaussian_sums
from bayesjoint.errors import check_choice
from bayesjoint.families import normal
from bayesjoint.families.base import Family

#: The interquartile range of the standard normal distribution.
_NORMAL_IQR = 1.349
#: What multiplies the plug-in bandwidth, unless the user says.
_DEFAULT_ADJUST = 1.5


def log_density(residuals: Tensor, w: Tensor, bandwidth: Tensor) -> Tensor:
    """Return the log of the kernel density estimate at each residual, its own term included."""
    sums: Tensor = GaussianSums()(residuals / bandwidth, w)
    return pt.log(sums) - pt.log(w.sum() * bandwidth) - LOG_SQRT_2PI


def plug_in_bandwidth(values: Array, w: Array | None = None) -> float:
    """Return the two-stage plug-in bandwidth of Wand and Jones (1995), R's `dpik` unbinned."""
    w = np.ones(len(values)) if w is None else w
    n = w.sum()
    lower_quartile, upper_quartile = _quartiles(values, w)
    mean = w @ values / n
    degrees_of_freedom = max(n - 1, n / 2)  # positive even if the weights add up to less than 1
    sd = math.sqrt(w @ (values - mean) ** 2 / degrees_of_freedom)
    robust_sd = (upper_quartile - lower_quartile) / _NORMAL_IQR
    scale = min(sd, robust_sd) or sd  # ties can make the quartiles equal
    if not scale > 0:
        return 0.0

    def functional(order: int, pilot: float) -> float:
        """Estimate ψ = E f⁽ᵒʳᵈᵉʳ⁾(X) for the scaled values, with a pilot bandwidth."""
        sums = gaussian_sums((values - lower_quartile) / (scale * pilot), w, order)
        return float(w @ sums / (n**2 * pilot ** (order + 1) * math.sqrt(2 * math.pi)))

    # Each bandwidth is the best one given the functional before it. The first assumes a normal ψ₈.
    psi_6 = functional(6, pilot=(2 * math.sqrt(2) ** 9 / (7 * n)) ** (1 / 9))
    psi_4 = functional(4, pilot=(-3 * math.sqrt(2 / math.pi) / (psi_6 * n)) ** (1 / 7))
    return float(scale * (2 * math.sqrt(math.pi) * psi_4 * n) ** -0.2)


def _quartiles(values: Array, w: Array) -> Array:
    """Return the lower and upper quartiles as R defines them, for values repeated w times."""
    order = np.argsort(values)
    repeats = w[order]
    # Each value holds a run of ranks, counted from 0. Between runs, the quantile is interpolated.
    ends = np.cumsum(repeats)
    first_ranks = ends - repeats
    last_ranks = ends - np.minimum(repeats, 1)
    ranks = np.column_stack([first_ranks, last_ranks]).ravel()
    top_rank = w.sum() - 1
    return np.interp([top_rank / 4, 3 * top_rank / 4], ranks, values[order].repeat(2))


class Kernel(Family):
    """A linear model whose error density is a Gaussian kernel estimate from its own residuals.

    The log-likelihood is Σ_j log[Σ_i φ((r_j - r_i)/h)/(nh)], with r = y - x'β.

    Parameters
    ----------
    bandwidth : float, optional
        h, in the units of y. By default it is `adjust` times the plug-in rule of Wand and
        Jones on the starting residuals.
    adjust : float, optional
        Multiplies the plug-in bandwidth. The paper uses 1. The default is 1.5, because β depends
        on the density's derivative, which needs more smoothing than the density does.
    start : {"median", "mean"}, default "median"
        The regression that gives the starting residuals. The paper uses the mean.
    intercept : {"mean", "median"}, default "mean"
        The likelihood is free of the intercept, so it is set afterwards to centre the residuals.
    """

    def __init__(
        self,
        bandwidth: float | None = None,
        *,
        adjust: float | None = None,
        start: str = "median",
        intercept: str = "mean",
    ) -> None:
        super().__init__(normal.logp, "kernel")  # the density of one of its components
        check_choice("start", start, ("median", "mean"))
        check_choice("intercept", intercept, ("mean", "median"))
        for name, value in (("bandwidth", bandwidth), ("adjust", adjust)):
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be a positive number, not {value!r}.")
        if bandwidth is not None and adjust is not None:
            raise ValueError("adjust has no meaning beside a given bandwidth.")
        if bandwidth is None and adjust is None:
            adjust = _DEFAULT_ADJUST
        self.bandwidth = bandwidth
        self.adjust = adjust
        self.start = start
        self.intercept = intercept

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that make this family."""
        return {
            "bandwidth": self.bandwidth,
            "adjust": self.adjust,
            "start": self.start,
            "intercept": self.intercept,
        }

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self.settings.items())
        return f"Kernel({arguments})"
