"""The initial fit of several responses: separate regressions, and their residuals' moments."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import robust_sd
from bayesjoint.errors import ExactFitError
from bayesjoint.families.parameters import NU
from bayesjoint.likelihood.multivariate.layout import MultivariateLayout
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.ecm import ECM

_EXACT = 1e-9  # a residual sd below this share of the response's is rounding error
#: The tolerance of a step in B that stands alone, with no later cycle to correct it.
EXACT_STEP = 1e-7
_CLIP = 5  # standard deviations, beyond which a residual would ruin the scatter's inverse
_MOST_SHRINKAGE = 0.25  # of the scatter to its diagonal, reached when responses equal rows
_SCALE_ROUNDS = 5  # of the scaled lasso
# A skew-normal with λ about 2 has its mean this many of its own sds from its location, and this η.
_MEAN_SHIFT, _SLANT = 0.9, 1.4
_MOST_AXES = 4  # up to this many responses, each axis is a direction to start from


def lassos(objective: MultivariateObjective, groups: Shrinkage, thresholds: Array) -> Array:
    """Return B' from a lasso for each response by itself, with these penalties."""
    layout, q = objective.layout, objective.q
    zero = layout.join(np.zeros((q, len(objective.x))), np.eye(q), np.zeros(q), NU.linked_bounds[1])
    slopes, in_b = np.zeros(len(groups.tau)), groups.groups(layout.at("location"))
    slopes[in_b] = thresholds.repeat(in_b.stop // q)
    slopes *= (groups.tau > 0) * np.sqrt(groups.sizes)
    return ECM(objective).location_step(groups, objective.evaluate(zero), slopes, EXACT_STEP, 2000)


def _slopes(objective: MultivariateObjective, groups: Shrinkage, wide: bool) -> tuple[Array, Array]:
    """Return B' by least squares or the scaled lasso, and the same with no exact zeros."""
    x, z, w = objective.x, objective.z, objective.w / objective.n
    if not wide:
        slopes = np.linalg.lstsq((x * np.sqrt(w)).T, (z * np.sqrt(w)).T)[0].T
        return slopes, slopes
    residuals, universal = z, np.sqrt(np.log(len(x)) / objective.n)
    for _ in range(_SCALE_ROUNDS):
        slopes = lassos(objective, groups, np.sqrt(residuals**2 @ w) * universal)
        residuals = z - slopes @ x
    return slopes, slopes + (residuals * w) @ x.T


@dataclass(frozen=True)
class Pilot:
    """A fit without skewness.

    Attributes
    ----------
    symmetric, initial : ndarray
        Its θ, and the same with no exact zeros, for adaptive weights.
    sd, asymmetry : ndarray
        Of each standardised response's residuals; the latter is the third moment's cube root.
    """

    layout: MultivariateLayout
    symmetric: Array
    initial: Array
    sd: Array
    asymmetry: Array

    @classmethod
    def of(cls, objective: MultivariateObjective, groups: Shrinkage, wide: bool) -> Self:
        """Fit each response, and take Ω from the residuals."""
        layout, q, w, n = objective.layout, objective.q, objective.w, objective.n
        slopes, dense = _slopes(objective, groups, wide)
        residuals = objective.z - slopes @ objective.x
        sd = np.array([robust_sd(row, w) for row in residuals])
        if sd.min() < _EXACT:
            name = objective.spec.response.labels[sd.argmin()]
            raise ExactFitError(
                f"The location fits {name!r} exactly, so its precision has no estimate."
            )
        clipped = np.clip(residuals / sd[:, None], -_CLIP, _CLIP)
        scatter, mix = (clipped * w) @ clipped.T / n, min(q / n, 1) * _MOST_SHRINKAGE
        scatter = ((1 - mix) * scatter + mix * np.diag(scatter.diagonal())) * np.outer(sd, sd)
        rest = np.linalg.inv(scatter), np.zeros(q), np.log(NU.start)
        asymmetry = np.cbrt(clipped**3 @ w / n - 3 * clipped.mean(axis=1))
        return cls(layout, layout.join(slopes, *rest), layout.join(dense, *rest), sd, asymmetry)

    def with_log_nu(self, log_nu: float) -> Self:
        """Return the pilot at another ν."""
        symmetric, initial = (
            self.layout.with_log_nu(t, log_nu) for t in (self.symmetric, self.initial)
        )
        return replace(self, symmetric=symmetric, initial=initial)

    @property
    def start(self) -> Array:
        """θ, skewed as the residuals are."""
        return self._skewed(self.asymmetry) if len(self.layout.skewed) else self.symmetric

    @property
    def starts(self) -> list[Array]:
        """`start`, then the opposite skewness, then both ways along each axis."""
        layout = self.layout
        if not len(layout.skewed):
            return [self.symmetric]
        axes = np.eye(layout.q)[layout.skewed] if layout.q <= _MOST_AXES else np.zeros((0, 0))
        return [self._skewed(d) for d in (self.asymmetry, -self.asymmetry, *axes, *-axes)]

    def _skewed(self, direction: Array) -> Array:
        """Skew θ along a direction, keeping about its mean and covariance."""
        layout = self.layout
        slopes, precision, _ = layout.split(self.symmetric)
        skew, covariance = np.zeros(layout.q), np.linalg.inv(precision)
        skew[layout.skewed] = (precision @ (direction * self.sd))[layout.skewed]
        size = np.sqrt(skew @ (covariance @ skew)) + 1e-300
        shift = _MEAN_SHIFT * (covariance @ skew) / size
        slopes = slopes.copy()
        slopes[:, : layout.design.scaling.intercept] -= shift[:, None]
        precision = np.linalg.inv(covariance + np.outer(shift, shift))
        return layout.join(slopes, precision, _SLANT * skew / size, layout.log_nu(self.symmetric))
