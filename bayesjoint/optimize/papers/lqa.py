"""The papers' solver: the local quadratic approximation (LQA) of Fan and Li (2001).

Near θ₀, the penalty p(|θ|) is replaced by the parabola p(|θ₀|) + ½ (θ² - θ₀²) p'(|θ₀|)/|θ₀|. With
Σ = diag(p'(|θ_j|)/|θ_j|), and g and H the loss's gradient and Hessian, a step is

    -(H + Σ)⁻¹(g + Σθ).
"""

from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit
from bayesjoint.likelihood.base import Point
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import NO_CURVATURE, LocalModel, Newton
from bayesjoint.optimize.solvers.quadratic import norm

#: A coefficient, or a move of θ, is small below this many standard errors from one row.
_SMALL = 0.03


class _LastHessian(NamedTuple):
    """The Hessian at `theta`, in the entries whose index has these bytes."""

    theta: Array
    entries: bytes
    matrix: Array


class LQA(Newton):
    """`Newton`'s loop and line search, with the penalty replaced by a parabola.

    The parabola can neither take a coefficient to zero nor let it leave. So a small coefficient
    keeps the penalty's kink instead: it is set to zero if zero is optimal for it, and released if
    not.
    """

    warm_starts = False
    most_steps = 3000  # it converges only linearly
    extend_after = most_steps  # so never, as in the papers
    _last: _LastHessian | None = None

    def _hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's Hessian, reused through the many tiny steps that end a descent."""
        last = self._last
        entries = index.tobytes()
        if last is not None and last.entries == entries and point.distance(last.theta) < _SMALL:
            return last.matrix
        matrix = super()._hessian(point, index)
        self._last = _LastHessian(point.theta, entries, matrix)
        return matrix

    def _local_model(self, shrinkage: Shrinkage, point: Point, slopes: Array) -> LocalModel:
        """Add Σθ to the gradient, and Σ to the Hessian."""
        sigma, l1_slopes = _parabolas(point.theta, point.score_sd, shrinkage.edges, slopes)
        gradient = shrinkage.smooth_gradient(point) + sigma * point.theta
        return LocalModel(gradient, shrinkage.ridge + sigma, l1_slopes, NO_CURVATURE)


@jit
def _parabolas(theta: Array, score_sd: Array, edges: Array, slopes: Array) -> tuple[Array, Array]:
    """Return Σ's diagonal, which is zero in small groups, and the slopes that only those keep."""
    sigma = np.zeros(len(theta))
    l1_slopes = slopes.copy()
    for g in range(len(slopes)):
        size = norm(theta, edges[g], edges[g + 1])
        if size * score_sd[edges[g]] >= _SMALL:
            l1_slopes[g] = 0.0
            for j in range(edges[g], edges[g + 1]):
                sigma[j] = slopes[g] / size
    return sigma, l1_slopes
