"""The degrees of freedom that a fit uses under a ridge."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.linalg import inverse_of
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.regression import Regression
from bayesjoint.optimize.shrinkage import Shrinkage


class EffectiveDf:
    """The trace of (H + R)⁻¹H over the entries that a θ estimates, with H taken at one point."""

    def __init__(self, objective: Regression, shrinkage: Shrinkage, point: Point) -> None:
        self.objective = objective
        self.shrinkage = shrinkage
        self.point = point
        # A wide design's whole Hessian is too large, so H + R grows with the entries asked for.
        self._entries = np.zeros(0, int)
        self._curvature = np.zeros((0, 0))
        self._known: dict[bytes, float] = {}

    def __call__(self, theta: Array) -> float:
        """Return it for this θ. Many steps of a path have the same terms."""
        active = self.shrinkage.active(theta)
        key = active.tobytes()
        if key not in self._known:
            self._known[key] = float(active.sum() - self._taken_by_prior(active))
        return self._known[key]

    def _taken_by_prior(self, active: Array) -> float:
        """Return the trace of (H + R)⁻¹R. A bounded scalar, such as ν, counts in full."""
        ridge = self.shrinkage.ridge
        index = np.flatnonzero(active & ~np.isfinite(self.objective.layout.upper))
        if active[self._entries].sum() < len(index):
            self._entries = np.union1d(self._entries, index)
            self._curvature = self.objective.hessian(self.point, self._entries)
            self._curvature += np.diag(ridge[self._entries])
        own = active[self._entries]
        inverse, log_det = inverse_of(self._curvature[own][:, own])
        if not np.isfinite(log_det):
            return 0.0
        return np.clip(ridge[index] * inverse.diagonal(), 0, 1).sum()
