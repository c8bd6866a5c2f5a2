"""The papers' solver: the local quadratic approximation of Fan and Li (2001)."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit
from bayesjoint.likelihood.base import Point
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import Local, Newton
from bayesjoint.optimize.solvers.quadratic import norm

_SMALL = 0.03  # in standard deviations of an estimate from one row


class LQA(Newton):
    """Steps by (H + Σ)⁻¹(g + Σθ), with Σ = diag(p'(|θ_j|)/|θ_j|), halved until they help.

    The approximation can neither reach zero nor leave it. So a small coefficient is set to zero
    if zero is optimal for it, and one at zero is released if it is not.
    """

    warm = False
    most_steps = patience = 3000
    _last: tuple[Array, bytes, Array] | None = None

    def _hessian(self, point: Point, index: Array) -> Array:
        """Keep the curvature through the many tiny steps in which the approximation settles."""
        if self._last is not None:
            theta, before, hessian = self._last
            if before == index.tobytes() and point.distance(theta) < _SMALL:
                return hessian
        self._last = point.theta, index.tobytes(), super()._hessian(point, index)
        return self._last[2]

    def _local(self, shrinkage: Shrinkage, point: Point, slopes: Array) -> Local:
        ratio, l1_slopes = _approximate(point.theta, point.score_sd, shrinkage.edges, slopes)
        gradient = shrinkage.smooth_gradient(point) + ratio * point.theta
        return Local(gradient, shrinkage.ridge + ratio, l1_slopes, slopes[:0])


@jit
def _approximate(theta: Array, score_sd: Array, edges: Array, slopes: Array) -> tuple[Array, Array]:
    """Return Σ's diagonal, and the slopes of the small groups, which keep their kink."""
    ratio, l1_slopes = np.zeros(len(theta)), slopes.copy()
    for g in range(len(slopes)):
        size = norm(theta, edges[g], edges[g + 1])
        if size * score_sd[edges[g]] >= _SMALL:
            l1_slopes[g] = 0.0
            for j in range(edges[g], edges[g + 1]):
                ratio[j] = slopes[g] / size
    return ratio, l1_slopes
