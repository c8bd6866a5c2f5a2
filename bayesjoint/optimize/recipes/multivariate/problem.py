"""The penalised objective of several responses, at any pair (tau, tau_precision)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from bayesjoint.arrays import Array
from bayesjoint.families.parameters import NU
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.papers import one_pass
from bayesjoint.optimize.penalties import Lasso
from bayesjoint.optimize.recipes.multivariate.starts import Pilot
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.size import too_many_columns
from bayesjoint.optimize.solvers.ecm import ECM
from bayesjoint.optimize.solvers.newton import ACCEPTABLE, Newton, Solution

_SKEW_RIDGE = 0.1
_SATURATED = 0.8  # of the responses' values: with more coefficients, B interpolates
_CYCLES = 300  # for a rough solution
# Up to this size, Newton's method finishes what ECM is slow at, after so many of its cycles.
_NEWTON_SIZE, _CYCLES_BEFORE_NEWTON, _NEWTON_STEPS = 1000, 200, 60
# With more nonzero parameters, a Newton step can cost thousands of cycles, so it is a last resort.
_DENSE, _CYCLES_WHEN_DENSE = 250, 1000
_COLLAPSING = 1e6  # ω_jj s_j², when the other responses leave 0.001 of one's residual spread s_j
_CYCLES_ALONE = 5000
_RANKING = 1e-3  # a tolerance that serves to rank starts
_WITH_NU, _BEFORE_NU = 1e-4, 1e-2  # tolerances of the fit that gives ν, or that only B comes from
_LIGHT = 0.01  # the share of a noise-removing penalty that leaves ν unbiased


@dataclass(frozen=True)
class Problem:
    """An objective with its pilot and the penalty's groups.

    Attributes
    ----------
    base : Shrinkage
        The penalty when tau and tau_precision are 1.
    natural_unit : ndarray
        What puts each group on the scale of the pilot's residuals.
    penalise_diagonal : bool
        Whether Ω's diagonal is penalised too, which bounds it.
    """

    objective: MultivariateObjective
    options: Options
    pilot: Pilot
    base: Shrinkage
    natural_unit: Array
    wide: bool
    penalise_diagonal: bool

    @classmethod
    def of(
        cls, objective: MultivariateObjective, options: Options, like: "Problem | None" = None
    ) -> Self:
        """Set a problem up. A fold takes ν and the weak penalty from the one that it is `like`."""
        layout, penalised = objective.layout, options.penalty is not None
        n, p, q = len(objective.w), len(objective.x), objective.q
        base = Shrinkage.over(objective, options.penalty, options.keep)
        wide = penalised and too_many_columns(p, n)
        pilot = Pilot.of(objective, base, wide)
        sd = pilot.sd
        unit = layout.join(1 / sd.repeat(p), np.outer(sd, sd), sd, 1)[base.edges[:-1]]
        if not penalised:
            return cls(objective, options, pilot, base, unit, wide, False)
        base = replace(base, unit=unit) if options.standardize else base
        base = base.adapted(pilot.initial) if options.adaptive else base
        convex = isinstance(options.penalty, Lasso) and not options.adaptive
        unbounded = p > n or (q >= n and not convex) or bool(like and like.penalise_diagonal)
        problem = cls(objective, options, pilot, base, unit, wide, unbounded).with_skew_ridge()
        if not layout.free_nu:
            return problem
        log_nu = layout.log_nu(like.pilot.symmetric) if like else problem._estimate_log_nu()
        held = objective.holding_nu(log_nu)
        return replace(problem, objective=held, pilot=pilot.with_log_nu(log_nu))

    def with_skew_ridge(self) -> Self:
        """Add the weak penalty that keeps η finite."""
        layout, ridge = self.objective.layout, np.zeros(self.objective.size)
        ridge[layout.at("skew")] = (
            _SKEW_RIDGE * self.pilot.sd[layout.skewed] ** 2 / self.objective.n
        )
        return replace(self, base=replace(self.base, ridge=ridge))

    @property
    def weak_penalty(self) -> str | None:
        """The weak penalties in force, in words."""
        ridge = f"{_SKEW_RIDGE / 2:g} Σ(η_j s_j)², s being the residual spreads"
        trace = "n·tau_precision/2 times the trace of the precision"
        words = [ridge] * bool(self.base.ridge.any()) + [trace] * self.penalise_diagonal
        return "; ".join(words) or None

    def groups_of(self, part: str) -> Array:
        """Mark the penalty's groups that lie in one part."""
        return self.objective.layout.part(part)[self.base.edges[:-1]]

    @cached_property
    def _in_location(self) -> Array:
        return self.groups_of("location")

    @cached_property
    def _on_diagonal(self) -> Array:
        return self.groups_of("precision") & (self.base.tau == 0) & self.penalise_diagonal

    def _trace(self, tau_precision: float, unit: Array) -> Array:
        """Return the linear penalty on Ω's diagonal."""
        return self.base.each(self._on_diagonal * unit) * (tau_precision / 2)

    def shrinkage(self, tau: float, tau_precision: float) -> Shrinkage:
        """Return the penalty at one pair of values."""
        scaled = self.base.times(np.where(self._in_location, tau, tau_precision))
        return replace(scaled, linear=self._trace(tau_precision, self.base.unit))

    def _estimate_log_nu(self) -> float:
        """Estimate log ν under a light penalty, since a heavy one on Ω drives it to zero.

        In a short sample free coefficients do the same, by fitting a few rows exactly. There B,
        and Ω up to a factor, are held at a sparse fit with normal errors.
        """
        objective, layout, unit = self.objective, self.objective.layout, self.natural_unit
        level = np.sqrt(np.log(objective.n) / objective.n)  # about removes noise
        noise = Shrinkage.over(objective, Lasso(), self.options.keep).times(level)
        noise = replace(noise, unit=unit, ridge=self.base.ridge)
        if objective.n > 2 * len(objective.x) * objective.q:
            light = noise.times(np.where(self._in_location, 0, _LIGHT))
            light = replace(light, linear=self._trace(level * _LIGHT, unit))
            found = ECM(objective).minimize(
                light, objective.evaluate(self.pilot.start), _WITH_NU, _CYCLES
            )
            if found.status != "diverged":
                return layout.log_nu(found.point.theta)
        normal = objective.holding_nu(NU.linked_bounds[1])
        start = normal.evaluate(layout.with_log_nu(self.pilot.symmetric, NU.linked_bounds[1]))
        noise = replace(noise, linear=self._trace(level, unit))
        theta, at = (
            ECM(normal).minimize(noise, start, _BEFORE_NU).point.theta,
            layout.at("precision"),
        )

        def loss(x: Array) -> tuple[float, Array]:
            log_factor, log_nu = x
            trial = layout.with_log_nu(theta, log_nu)
            trial[at] *= np.exp(log_factor)
            point = objective.evaluate(trial)
            in_factor = point.gradient[at] @ trial[at]
            return point.loss, np.append(in_factor, point.gradient[layout.at("nu")])

        first, bounds = [0, np.log(NU.start)], [(-20, 20), NU.linked_bounds]
        return float(scipy.optimize.minimize(loss, first, jac=True, bounds=bounds, tol=1e-12).x[1])

    @cached_property
    def separate(self) -> Array:
        """The B' at which the one-pass approximation takes its step in Ω."""
        return one_pass.separate_lassos(self.objective, self.options)

    def solve(
        self, taus: tuple[float, float], start: Point, tolerance: float, cycles: int = _CYCLES
    ) -> Solution:
        """Run ECM from a start, or the one-pass approximation from its own."""
        objective, shrinkage = self.objective, self.shrinkage(*taus)
        if self.options.solver == "approximate":
            return one_pass.solve(objective, shrinkage, self.separate, self.pilot)
        can_saturate = self.wide and not self.penalise_diagonal
        most = _SATURATED * objective.y.size if can_saturate else np.inf
        return ECM(objective, most).minimize(shrinkage, start, tolerance, cycles)

    def polish(self, taus: tuple[float, float], start: Point, tolerance: float) -> Solution:
        """Solve to full accuracy."""
        if self.objective.size > _NEWTON_SIZE or self.options.solver == "approximate":
            return self.solve(taus, start, tolerance, _CYCLES_ALONE)
        found = self.solve(taus, start, tolerance, _CYCLES_BEFORE_NEWTON)
        if found.status == "stalled" and self._is_collapsing(found.point):
            return replace(found, status="diverged")
        for aim, cycles in ((tolerance, _CYCLES_WHEN_DENSE), (ACCEPTABLE, _CYCLES_ALONE)):
            if found.status == "stalled" and np.count_nonzero(found.point.theta) > _DENSE:
                found = self.solve(taus, found.point, max(aim, tolerance), cycles)
        if found.status != "stalled":
            return found
        newton = Newton(self.objective)
        return newton.minimize(self.shrinkage(*taus), found.point, tolerance, _NEWTON_STEPS)

    def _is_collapsing(self, point: Point) -> bool:
        """Tell whether a short sample's Ω is on its way to infinity, which takes ECM very long."""
        objective = self.objective
        short = too_many_columns(len(objective.x) + objective.q, len(objective.w))
        if not short or self.options.penalty is None or self.penalise_diagonal:
            return False
        precision = objective.layout.split(point.theta)[1]
        return bool((precision.diagonal() * self.pilot.sd**2).max() > _COLLAPSING)

    def best(self, taus: tuple[float, float], tolerance: float) -> Solution:
        """Solve from several directions of skewness, and polish the best."""
        found = [self.solve(taus, self.objective.evaluate(t), _RANKING) for t in self.pilot.starts]
        best = min(found, key=lambda solution: np.nan_to_num(solution.cost, nan=np.inf))
        return best if best.status == "diverged" else self.polish(taus, best.point, tolerance)
