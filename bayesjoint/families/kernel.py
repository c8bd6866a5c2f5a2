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


def log_density(residuals: Tensor, w: Tensor, bandwidth: Tensor) -> Tensor:
    """Return the log of the kernel density estimate at each residual, its own term included."""
    sums: Tensor = GaussianSums()(residuals / bandwidth, w)
    return pt.log(sums) - pt.log(w.sum() * bandwidth) - LOG_SQRT_2PI


def plug_in_bandwidth(values: Array, w: Array | None = None) -> float:
    """Return the two-stage plug-in bandwidth of Wand and Jones (1995), R's `dpik` unbinned."""
    w = np.ones(len(values)) if w is None else w
    n, order = w.sum(), np.argsort(values)
    # Quartiles as R defines them, for values repeated w times.
    ends = np.cumsum(w[order])
    ranks = np.column_stack([ends - w[order], ends - np.minimum(w[order], 1)]).ravel()
    low, high = np.interp([(n - 1) / 4, 3 * (n - 1) / 4], ranks, values[order].repeat(2))
    sd = math.sqrt(w @ (values - w @ values / n) ** 2 / max(n - 1, n / 2))
    scale = min(sd, (high - low) / 1.349) or sd
    if not scale > 0:
        return 0.0

    def functional(derivative: int, pilot: float) -> float:
        sums = gaussian_sums((values - low) / (scale * pilot), w, derivative)
        return float(w @ sums / (n**2 * pilot ** (derivative + 1) * math.sqrt(2 * math.pi)))

    sixth = functional(6, (2 * math.sqrt(2) ** 9 / (7 * n)) ** (1 / 9))
    fourth = functional(4, (-3 * math.sqrt(2 / math.pi) / (sixth * n)) ** (1 / 7))
    return float(scale * (2 * math.sqrt(math.pi) * fourth * n) ** -0.2)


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
        self.adjust = 1.5 if adjust is None and bandwidth is None else adjust
        self.bandwidth, self.start, self.intercept = bandwidth, start, intercept

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that make this family."""
        return {key: getattr(self, key) for key in ("bandwidth", "adjust", "start", "intercept")}

    def __repr__(self) -> str:
        return f"Kernel({', '.join(f'{key}={value!r}' for key, value in self.settings.items())})"
