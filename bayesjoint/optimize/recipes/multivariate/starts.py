"""The pilot fit of several responses: separate regressions, and their residuals' moments."""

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

#: The tolerance of a step in B that stands alone, with no later cycle to correct it.
EXACT_STEP = 1e-7
#: The upper bound on log ν, at which t errors are as good as normal.
LOG_NU_OF_NORMAL = max(NU.linked_bounds)

#: The most sweeps of coordinate descent for the separate lassos.
_SWEEPS = 2000
#: How often the scaled lasso alternates between its coefficients and its residual sd.
_SCALED_LASSO_ROUNDS = 5
#: A residual sd below this share of the response's is rounding error.
_EXACT_FIT = 1e-9
#: Residuals are clipped at this many sds, since one beyond would ruin the scatter's inverse.
_CLIP = 5
#: How far the scatter is shrunk to its diagonal, once there are as many responses as rows.
_MOST_SHRINKAGE = 0.25
#: Up to this many responses, each one's axis is a direction of skewness to start from.
_MOST_AXES = 4

# A skewed start is a skew-normal with λ about 2. In units of its own sd:
#: The distance from its location to its mean.
_MEAN_SHIFT = 0.9
#: Its η.
_SKEW = 1.4


@dataclass(frozen=True)
class Pilot:
    """A fit without skewness, from which the starts and the adaptive weights come.

    Attributes
    ----------
    symmetric : ndarray
        Its θ.
    initial : ndarray
        The same with no exact zeros in B, so that every adaptive weight is finite.
    sd : ndarray
        The robust sd of each standardised response's residuals.
    asymmetry : ndarray
        The cube root of their skewness.
    """

    layout: MultivariateLayout
    symmetric: Array
    initial: Array
    sd: Array
    asymmetry: Array

    @classmethod
    def of(cls, objective: MultivariateObjective, groups: Shrinkage, wide: bool) -> Self:
        """Fit each response, by a lasso on these `groups` if `wide`, and take Ω from the rest."""
        x = objective.x
        w = objective.w
        coefficients = _scaled_lassos(objective, groups) if wide else _least_squares(objective)
        residuals = objective.z - coefficients @ x
        without_zeros = coefficients
        if wide:
            # One gradient step on the squared error moves every coefficient off zero.
            without_zeros = coefficients + (residuals * (w / objective.n)) @ x.T

        sd = np.array([robust_sd(row, w) for row in residuals])
        if sd.min() < _EXACT_FIT:
            name = objective.spec.response.labels[sd.argmin()]
            raise ExactFitError(
                f"The location fits {name!r} exactly, so its precision has no estimate."
            )
        clipped = np.clip(residuals / sd[:, None], -_CLIP, _CLIP)
        precision = np.linalg.inv(_shrunken_scatter(clipped, w) * np.outer(sd, sd))
        # For a variance of 1 and a small mean, the third central moment is E[r³] - 3 E[r].
        skewness = clipped**3 @ w / objective.n - 3 * clipped.mean(axis=1)

        layout = objective.layout
        no_skew = np.zeros(objective.q)
        log_nu = np.log(NU.start)
        return cls(
            layout,
            symmetric=layout.join(coefficients, precision, no_skew, log_nu),
            initial=layout.join(without_zeros, precision, no_skew, log_nu),
            sd=sd,
            asymmetry=np.cbrt(skewness),
        )

    def with_log_nu(self, log_nu: float) -> Self:
        """Return the pilot at another ν."""
        return replace(
            self,
            symmetric=self.layout.with_log_nu(self.symmetric, log_nu),
            initial=self.layout.with_log_nu(self.initial, log_nu),
        )

    @property
    def start(self) -> Array:
        """The likeliest θ to start from: skewed as the residuals are, if the family can be.

        With an intercept, η = 0 is a stationary point, so a skewed model must not start there.
        """
        return self._skewed(self.asymmetry) if len(self.layout.skewed) else self.symmetric

    @property
    def starts(self) -> list[Array]:
        """`start`, then the opposite skewness, then both ways along each of a few axes."""
        layout = self.layout
        if not len(layout.skewed):
            return [self.symmetric]
        directions = [self.asymmetry, -self.asymmetry]
        if layout.q <= _MOST_AXES:
            axes = np.eye(layout.q)[layout.skewed]
            directions.extend(axes)
            directions.extend(-axes)
        return [self._skewed(direction) for direction in directions]

    def _skewed(self, direction: Array) -> Array:
        """Skew θ along a direction, given in residual sds, keeping about its mean and covariance.

        A skew-normal's mean lies at some m ∝ Ση from its location, and its covariance is Σ - mm'.
        So η ∝ Ω · direction, the intercepts move by -m, and Σ gains mm'.
        """
        layout = self.layout
        coefficients, precision, _ = layout.split(self.symmetric)
        covariance = np.linalg.inv(precision)
        skew = np.zeros(layout.q)
        skew[layout.skewed] = (precision @ (direction * self.sd))[layout.skewed]
        slant_sd = np.sqrt(skew @ (covariance @ skew)) + 1e-300  # the sd of η'r
        mean_shift = _MEAN_SHIFT * (covariance @ skew) / slant_sd

        coefficients = coefficients.copy()
        if layout.design.scaling.intercept:
            coefficients[:, 0] -= mean_shift
        return layout.join(
            coefficients,
            precision=np.linalg.inv(covariance + np.outer(mean_shift, mean_shift)),
            skew=_SKEW * skew / slant_sd,
            log_nu=layout.log_nu(self.symmetric),
        )


def lassos(objective: MultivariateObjective, groups: Shrinkage, penalties: Array) -> Array:
    """Return B' from a lasso for each response by itself, with one of the `penalties` each.

    That is ECM's step in B when Ω is the identity and the errors are normal. `groups` gives the
    terms, and tells which of them are penalised.
    """
    layout = objective.layout
    q = objective.q
    null = layout.join(
        coefficients=np.zeros((q, len(objective.x))),
        precision=np.eye(q),
        skew=np.zeros(q),
        log_nu=LOG_NU_OF_NORMAL,
    )
    in_location = groups.groups(layout.at("location"))
    groups_per_response = in_location.stop // q
    slopes = np.zeros(len(groups.tau))
    slopes[in_location] = penalties.repeat(groups_per_response)
    # As in the group lasso, a term of k columns is penalised √k times as much.
    slopes = np.where(groups.tau > 0, slopes * np.sqrt(groups.sizes), 0.0)
    start = objective.evaluate(null)
    return ECM(objective).location_step(groups, start, slopes, EXACT_STEP, _SWEEPS)


def _least_squares(objective: MultivariateObjective) -> Array:
    """Return B' by weighted least squares."""
    root_weights = np.sqrt(objective.w / objective.n)
    x = objective.x * root_weights
    z = objective.z * root_weights
    coefficients, *_ = np.linalg.lstsq(x.T, z.T)
    return coefficients.T


def _scaled_lassos(objective: MultivariateObjective, groups: Shrinkage) -> Array:
    """Return B' by the scaled lasso of Sun and Zhang (2012), which needs no tuning.

    Each response's penalty is √(log(p)/n) times its residual sd, and the two are updated in turn.
    """
    share = objective.w / objective.n
    penalty_per_sd = np.sqrt(np.log(len(objective.x)) / objective.n)
    residuals = objective.z
    for _ in range(_SCALED_LASSO_ROUNDS):
        sd = np.sqrt(residuals**2 @ share)
        coefficients = lassos(objective, groups, sd * penalty_per_sd)
        residuals = objective.z - coefficients @ objective.x
    return coefficients


def _shrunken_scatter(residuals: Array, w: Array) -> Array:
    """Return the mean of r r', shrunk towards its diagonal so that it always has an inverse."""
    n = w.sum()
    scatter = (residuals * w) @ residuals.T / n
    shrinkage = min(len(residuals) / n, 1) * _MOST_SHRINKAGE
    return (1 - shrinkage) * scatter + shrinkage * np.diag(scatter.diagonal())
