"""The papers' solver: the local quadratic approximation of Fan and Li (2001)."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihoods.base import Point
from bayesjoint.optimize import quadratic
from bayesjoint.optimize.newton import Newton
from bayesjoint.optimize.shrinkage import Shrinkage

_SMALL = 0.03  # in standard deviations of an estimate from one row


class LQA(Newton):
    """Steps by (H + Σ)⁻¹(g + Σθ), with Σ = diag(p'(|θ_j|)/|θ_j|), halved until they help.

    The approximation can neither reach zero nor leave it. So a small coefficient is set to zero
    if zero is optimal for it, and one at zero is released if it is not.
    """

    warm = False
    steps = 3000
    _last: tuple[Array, Array, Array] | None = None

    def _hessian(self, shrinkage: Shrinkage, point: Point, index: Array) -> Array:
        """Keep the curvature through the many tiny steps in which the approximation settles."""
        if self._last is not None:
            theta, before, hessian = self._last
            near = np.abs((point.theta - theta) * point.spread).max() < _SMALL
            if near and np.array_equal(before, index):
                return hessian.copy()
        self._last = point.theta, index, super()._hessian(shrinkage, point, index)
        return self._last[2].copy()

    def _target(
        self,
        shrinkage: Shrinkage,
        point: Point,
        gradient: Array,
        slopes: Array,
        excess: Array,
        tolerance: float,
    ) -> Array:
        theta, lower, upper = point.theta, self.likelihood.lower, self.likelihood.upper
        norms, first = shrinkage.norms(theta), shrinkage.edges[:-1]
        pinned = ((theta <= lower) | (theta >= upper))[first]
        small = (slopes > 0) & (norms * point.spread[first] < _SMALL)
        moving = ~pinned | (excess > 0)
        moving &= (norms > 0) | (slopes == 0) | (excess > 0)
        index, groups = shrinkage.each(moving).nonzero()[0], moving.nonzero()[0]
        hessian = self._hessian(shrinkage, point, index)
        if not np.isfinite(hessian).all():
            return theta
        ratio = shrinkage.each(
            np.where(small | (slopes == 0), 0, slopes / np.maximum(norms, 1e-300))
        )
        hessian.flat[:: len(index) + 1] += ratio[index]
        hessian = quadratic.make_definite(hessian, point.spread[index])
        # Small coefficients keep their kink, and the others have the papers' quadratic.
        edges = np.concatenate(([0], shrinkage.sizes[groups].cumsum()))
        accuracy, pull = max(excess.max(), tolerance) / 100, gradient + ratio * theta
        return self._solve(point, index, hessian, pull, edges, (slopes * small)[groups], accuracy)
