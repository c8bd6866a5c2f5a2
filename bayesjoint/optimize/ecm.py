"""The ECM loop of Chen (2011) for several responses, at one pair of penalties."""

import numpy as np
from scipy.linalg import lapack

from bayesjoint.arrays import Array, symmetric
from bayesjoint.jit import jit
from bayesjoint.likelihoods.base import Point
from bayesjoint.likelihoods.multivariate import Multivariate
from bayesjoint.optimize.glasso import graphical_lasso
from bayesjoint.optimize.newton import Solution, Status
from bayesjoint.optimize.quadratic import group_bound
from bayesjoint.optimize.shrinkage import Shrinkage

_MEMORY = 6  # steps that Anderson's extrapolation looks back on
#: Limits on a standardised ω_jj and on a skewness η_j σ_j, beyond which they are diverging.
_COLLAPSED, _RUNAWAY = 1e12, 500.0


class ECM:
    """Alternates the E-step with conditional steps in B, Ω, η and ν.

    Each step lowers the expected complete-data objective, with a concave penalty replaced by its
    tangent. Extrapolations are kept only if they help, so the objective never rises.

    Attributes
    ----------
    history : list of float
        The objective after each cycle of the last call.
    """

    def __init__(self, likelihood: Multivariate, most_active: float = np.inf) -> None:
        self.likelihood, self.most_active = likelihood, most_active
        self._is_skew = likelihood.part("skew")
        self.history: list[float] = []

    def minimize(
        self, shrinkage: Shrinkage, point: Point, tolerance: float, cycles: int = 2000
    ) -> Solution:
        """Iterate until every parameter meets its optimality condition."""
        likelihood = self.likelihood
        objective = point.loss + shrinkage.value(point.theta)
        self.history = [objective]
        inputs: list[Array] = []
        outputs: list[Array] = []
        status: Status = "stalled"
        for _ in range(cycles):
            if not np.isfinite(objective) or self._diverged(point):
                return Solution(point, objective, "diverged")
            if np.count_nonzero(point.theta[likelihood.slices[0]]) > self.most_active:
                return Solution(point, objective, "saturated")
            slopes = shrinkage.slopes(point.theta)
            worst = shrinkage.violations(likelihood, point, slopes).max()
            if worst < tolerance:
                status = "converged"
                break
            theta = self._cycle(shrinkage, point, slopes, worst)
            if theta is None:
                return Solution(point, objective, "diverged")
            inputs, outputs = [*inputs[-_MEMORY:], point.theta], [*outputs[-_MEMORY:], theta]
            for extrapolated in (True, False)[len(inputs) < 2 :]:
                trial = likelihood.evaluate(
                    self._extrapolate(inputs, outputs, point.spread) if extrapolated else theta
                )
                value = trial.loss + shrinkage.value(trial.theta)
                if value <= objective + 1e-14 * (1 + abs(objective)):
                    point, objective = trial, value
                    break
                inputs, outputs = inputs[-1:], outputs[-1:]
            else:
                status = "converged" if worst < 1e-6 else "stalled"
                break
            self.history.append(objective)
        return Solution(point, objective, status)

    def _diverged(self, point: Point) -> bool:
        slant = np.abs(point.theta * point.spread)[self._is_skew].max(initial=0.0)
        return bool(point.theta[self.likelihood.slices[1]].max() > _COLLAPSED or slant > _RUNAWAY)

    def _extrapolate(self, inputs: list[Array], outputs: list[Array], spread: Array) -> Array:
        """Return Anderson's mix of the last outputs, with the zeros and signs of the newest."""
        results = np.array(outputs)
        moves = (results - np.array(inputs)) * spread
        products = moves @ moves.T
        products.flat[:: len(moves) + 1] += 1e-10 * products.trace() + 1e-300
        weights = lapack.dposv(products, np.ones(len(moves)))[1]
        mixed = weights @ results / weights.sum()
        mixed[mixed * results[-1] <= 0] = 0.0
        return np.minimum(np.maximum(mixed, self.likelihood.lower), self.likelihood.upper)

    def _cycle(
        self, shrinkage: Shrinkage, point: Point, slopes: Array, worst: float
    ) -> Array | None:
        likelihood, rows = self.likelihood, point.rows
        _, precision, skew = likelihood.split(point.theta)
        share = likelihood.w / likelihood.n
        coefficients = self.location_step(shrinkage, point, slopes, worst / 10, 20)
        residuals = likelihood.z - coefficients @ likelihood.x
        scatter = (residuals * (share * rows.mixing)) @ residuals.T
        if len(free := likelihood.skewed):
            matrix = scatter[free][:, free] + np.diag(shrinkage.ridge[likelihood.slices[2]])
            try:
                skew[free] = np.linalg.solve(matrix, residuals[free] @ (share * rows.latent))
            except np.linalg.LinAlgError:
                return None
        found = self.precision_step(shrinkage, scatter, slopes, (precision, rows.covariance), worst)
        if found is None:
            return None
        theta = likelihood.join(coefficients, found, skew, point.theta[-1])
        return self._nu_step(theta) if likelihood.moves_nu else theta

    def location_step(
        self, shrinkage: Shrinkage, point: Point, slopes: Array, tolerance: float, sweeps: int
    ) -> Array:
        """Return B' by coordinate descent, from the two factors of the Kronecker curvature."""
        likelihood = self.likelihood
        coefficients, precision, skew = likelihood.split(point.theta)
        x, q = likelihood.x, likelihood.q
        groups = np.searchsorted(shrinkage.edges, len(x))
        coefficients = coefficients.copy()
        _descend(
            (x * (likelihood.w / likelihood.n * point.rows.mixing)) @ x.T,
            precision + skew[:, None] * skew,
            point.gradient[likelihood.slices[0]].reshape(q, -1),
            coefficients,
            shrinkage.edges[: groups + 1],
            slopes[: q * groups].reshape(q, -1),
            tolerance,
            sweeps,
        )
        return coefficients

    def precision_step(
        self,
        shrinkage: Shrinkage,
        scatter: Array,
        slopes: Array,
        start: tuple[Array, Array],
        worst: float,
    ) -> Array | None:
        """Return an Ω that is no worse than the start, or None if the problem is unbounded."""
        at, index = self.likelihood.slices[1], symmetric(self.likelihood.q)
        penalty = slopes[np.searchsorted(shrinkage.edges, at.start) :][index]
        scatter = scatter + 2 * shrinkage.tilt[at][index]

        def value(precision: Array) -> float:
            root, failed = lapack.dpotrf(precision)
            if failed:
                return np.inf
            log_det = 2 * np.log(root.diagonal()).sum()
            return float((scatter * precision + penalty * np.abs(precision)).sum() - log_det)

        # An inexact solve will do, as long as it is a descent.
        before = value(start[0])
        for tolerance, sweeps in ((worst / 10, 5), (worst / 300, 100), (1e-12, 1000))[
            2 * (worst == 0) :
        ]:
            found = graphical_lasso(scatter, penalty, tolerance, start, sweeps)
            if found is None or value(found) <= before + 1e-14 * (1 + abs(before)):
                return found
        return start[0]

    def _nu_step(self, theta: Array) -> Array:
        """Take a Newton step in log ν on the observed likelihood, which beats EM's own."""
        likelihood = self.likelihood
        point = likelihood.evaluate(theta)
        if point.rows is None:
            return theta
        bend = abs(likelihood.w @ point.rows.out[-1] / likelihood.n) + 1e-300
        step = np.clip(-point.gradient[-1] / bend, -1, 1)
        for length in 0.5 ** np.arange(6):
            moved = np.clip(
                np.append(theta[:-1], theta[-1] + length * step), likelihood.lower, likelihood.upper
            )
            if likelihood.evaluate(moved).loss <= point.loss + 1e-14 * (1 + abs(point.loss)):
                return moved
        return theta


@jit
def _descend(
    gram: Array,
    precision: Array,
    gradient: Array,
    coefficients: Array,
    edges: Array,
    slopes: Array,
    tolerance: float,
    sweeps: int,
) -> None:
    """Minimise tr(GΔ') + ½ tr(ΩΔSΔ') + Σ slopes‖group‖ over the change Δ in the coefficients."""
    q, p = coefficients.shape
    moved, pull, target = np.zeros((q, p)), np.empty(p), np.empty(p)  # moved = ΔS
    bounds = np.array([group_bound(gram, edges[g], edges[g + 1]) for g in range(len(edges) - 1)])
    for _ in range(sweeps):
        largest = 0.0
        for k in range(q):
            own, row, change = precision[k, k], coefficients[k], moved[k]
            pull[:] = gradient[k]
            for other in range(q):
                if other != k and precision[k, other] != 0:
                    factor, source = precision[k, other], moved[other]
                    for j in range(p):
                        pull[j] += factor * source[j]
            for g in range(len(bounds)):
                bound, norm = own * bounds[g], 0.0
                for j in range(edges[g], edges[g + 1]):
                    target[j] = bound * row[j] - pull[j] - own * change[j]
                    norm += target[j] ** 2
                keep = (
                    (1 - slopes[k, g] / np.sqrt(norm)) / bound if norm > slopes[k, g] ** 2 else 0.0
                )
                for j in range(edges[g], edges[g + 1]):
                    step = keep * target[j] - row[j]
                    if step != 0:
                        row[j], source = keep * target[j], gram[j]
                        largest = max(largest, step * step * own)
                        for i in range(p):
                            change[i] += step * source[i]
        if largest < tolerance**2:
            break
