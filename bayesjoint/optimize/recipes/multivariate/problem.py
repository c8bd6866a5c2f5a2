"""The penalised objective of several responses, and its solution at one pair of penalties."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.papers import one_pass
from bayesjoint.optimize.penalties import Lasso
from bayesjoint.optimize.recipes.multivariate.nu import estimate_log_nu
from bayesjoint.optimize.recipes.multivariate.starts import Pilot
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.size import too_many_columns
from bayesjoint.optimize.solvers.ecm import ECM
from bayesjoint.optimize.solvers.newton import Newton
from bayesjoint.optimize.solvers.solution import ACCEPTABLE, Solution

#: The precision of the weak normal prior on η_j s_j, where s_j is a response's residual sd.
_SKEW_RIDGE = 0.1
#: With more nonzero coefficients than this share of the responses' values, B interpolates them.
_SATURATED = 0.8
#: Ω is diverging if some ω_jj s_j² passes this: the other responses then leave 0.001 of s_j.
_DIVERGING_PRECISION = 1e6
#: A tolerance that serves to rank starts.
_RANKING_TOLERANCE = 1e-3
#: The most cycles of ECM for a rough solution.
_ROUGH_CYCLES = 300

# For an exact solution, Newton's method finishes what ECM is slow at.
#: The largest θ whose Hessian is affordable.
_NEWTON_SIZE = 1000
#: The most cycles before Newton's method takes over.
_CYCLES_BEFORE_NEWTON = 200
#: The most steps that it takes.
_NEWTON_STEPS = 60
#: With more nonzero parameters, a Newton step can cost thousands of cycles, so it is a last resort.
_DENSE = 250
#: The further cycles that such a solution is first given.
_CYCLES_WHEN_DENSE = 1000
#: The most cycles where ECM must finish by itself.
_CYCLES_ALONE = 5000


class Taus(NamedTuple):
    """The penalty on B, and that on Ω."""

    tau: float
    tau_precision: float


@dataclass(frozen=True)
class Problem:
    """An objective with its pilot fit and its penalty, which can be solved at any `Taus`.

    Attributes
    ----------
    base : Shrinkage
        The penalty when tau and tau_precision are 1.
    residual_unit : ndarray
        What puts each of its groups on the scale of the pilot's residuals.
    wide : bool
        Whether there is a penalty, and too many columns for least squares to be of use.
    penalise_diagonal : bool
        Whether Ω's diagonal is penalised too, which bounds it.
    """

    objective: MultivariateObjective
    options: Options
    pilot: Pilot
    base: Shrinkage
    residual_unit: Array
    wide: bool
    penalise_diagonal: bool = False

    @classmethod
    def of(
        cls, objective: MultivariateObjective, options: Options, like: "Problem | None" = None
    ) -> Self:
        """Fit the pilot, and under a penalty fix the adaptive weights, the weak penalties and ν.

        A fold takes ν, and any penalty on Ω's diagonal, from the whole problem that it is `like`.
        """
        is_penalised = options.penalty is not None
        base = Shrinkage.over(objective, options.penalty, options.keep)
        wide = is_penalised and too_many_columns(len(objective.x), len(objective.w))
        pilot = Pilot.of(objective, base, wide)
        residual_unit = _residual_units(objective, pilot.sd)[base.edges[:-1]]
        if not is_penalised:
            return cls(objective, options, pilot, base, residual_unit, wide)

        if options.standardize:
            base = replace(base, unit=residual_unit)
        if options.adaptive:
            base = base.adapted(pilot.initial)
        inherits_diagonal = like is not None and like.penalise_diagonal
        penalise_diagonal = inherits_diagonal or _is_unbounded(objective, options)
        problem = cls(objective, options, pilot, base, residual_unit, wide, penalise_diagonal)
        problem = problem.with_skew_ridge()
        if not objective.layout.free_nu:
            return problem

        if like is None:
            log_nu = estimate_log_nu(objective, pilot, problem._unit_lasso())
        else:
            log_nu = objective.layout.log_nu(like.pilot.symmetric)
        return replace(
            problem, objective=objective.holding_nu(log_nu), pilot=pilot.with_log_nu(log_nu)
        )

    def with_skew_ridge(self) -> Self:
        """Add the weak penalty that keeps η finite."""
        layout = self.objective.layout
        residual_sd = self.pilot.sd[layout.skewed]
        ridge = np.zeros(layout.size)
        ridge[layout.at("skew")] = _SKEW_RIDGE * residual_sd**2 / self.objective.n
        return replace(self, base=replace(self.base, ridge=ridge))

    @property
    def weak_penalty(self) -> str | None:
        """The weak penalties in force, in words."""
        words = []
        if self.base.ridge.any():
            words.append(f"{_SKEW_RIDGE / 2:g} Σ(η_j s_j)², s being the residual spreads")
        if self.penalise_diagonal:
            words.append("n·tau_precision/2 times the trace of the precision")
        return "; ".join(words) or None

    def groups_of(self, part: str) -> Array:
        """Mark the penalty's groups that lie in one part."""
        return self.objective.layout.part(part)[self.base.edges[:-1]]

    @cached_property
    def _in_location(self) -> Array:
        """Marks the groups of B."""
        return self.groups_of("location")

    @cached_property
    def _on_diagonal(self) -> Array:
        """Marks the groups of Ω that have no sparse penalty."""
        return self.groups_of("precision") & (self.base.tau == 0)

    def _diagonal_penalty(self, tau_precision: float, unit: Array) -> Array:
        """Return the linear coefficient of each entry of θ in any penalty on Ω's diagonal.

        That is ½ tau_precision tr(Ω), with Ω measured in the groups' `unit`.
        """
        if not self.penalise_diagonal:
            return np.zeros(self.objective.size)
        return self.base.each(np.where(self._on_diagonal, unit, 0.0)) * (tau_precision / 2)

    def shrinkage(self, tau: float, tau_precision: float) -> Shrinkage:
        """Return the penalty at one pair of values."""
        scaled = self.base.times(np.where(self._in_location, tau, tau_precision))
        return replace(scaled, linear=self._diagonal_penalty(tau_precision, self.base.unit))

    def _unit_lasso(self) -> Shrinkage:
        """Return a plain lasso with τ = 1 on the residuals' scale, and the weak penalties."""
        return replace(
            Shrinkage.over(self.objective, Lasso(), self.options.keep),
            unit=self.residual_unit,
            ridge=self.base.ridge,
            linear=self._diagonal_penalty(1.0, self.residual_unit),
        )

    @cached_property
    def separate(self) -> Array:
        """The B' at which the one-pass approximation takes its step in Ω."""
        return one_pass.separate_lassos(self.objective, self.options)

    def solve(
        self, taus: Taus, start: Point, tolerance: float, cycles: int = _ROUGH_CYCLES
    ) -> Solution:
        """Run ECM from a start, or else the one-pass approximation, which needs none."""
        objective = self.objective
        shrinkage = self.shrinkage(*taus)
        if self.options.solver == "approximate":
            return one_pass.solve(objective, shrinkage, self.separate, self.pilot)
        can_saturate = self.wide and not self.penalise_diagonal
        most_active = _SATURATED * objective.y.size if can_saturate else np.inf
        return ECM(objective, most_active).minimize(shrinkage, start, tolerance, cycles)

    def polish(self, taus: Taus, start: Point, tolerance: float) -> Solution:
        """Solve to full accuracy: by ECM, and then by Newton's method if ECM stalls."""
        if self.objective.size > _NEWTON_SIZE or self.options.solver == "approximate":
            return self.solve(taus, start, tolerance, _CYCLES_ALONE)

        solution = self.solve(taus, start, tolerance, _CYCLES_BEFORE_NEWTON)
        if solution.status == "stalled" and self._precision_is_diverging(solution.point):
            return replace(solution, status="diverged")
        if _is_stalled_and_dense(solution):
            solution = self.solve(taus, solution.point, tolerance, _CYCLES_WHEN_DENSE)
        if _is_stalled_and_dense(solution):
            solution = self.solve(taus, solution.point, max(ACCEPTABLE, tolerance), _CYCLES_ALONE)
        if solution.status != "stalled":
            return solution
        newton = Newton(self.objective)
        return newton.minimize(self.shrinkage(*taus), solution.point, tolerance, _NEWTON_STEPS)

    def _precision_is_diverging(self, point: Point) -> bool:
        """Tell whether a short sample's Ω is on its way to infinity, which takes ECM very long."""
        objective = self.objective
        is_short = too_many_columns(len(objective.x) + objective.q, len(objective.w))
        if not is_short or self.options.penalty is None or self.penalise_diagonal:
            return False
        precision = objective.layout.split(point.theta).precision
        return bool((precision.diagonal() * self.pilot.sd**2).max() > _DIVERGING_PRECISION)

    def best(self, taus: Taus, tolerance: float) -> Solution:
        """Solve roughly from several directions of skewness, and polish the best."""
        solutions = [
            self.solve(taus, self.objective.evaluate(theta), _RANKING_TOLERANCE)
            for theta in self.pilot.starts
        ]
        best = min(solutions, key=lambda solution: np.nan_to_num(solution.cost, nan=np.inf))
        if best.status == "diverged":
            return best
        return self.polish(taus, best.point, tolerance)


def _residual_units(objective: MultivariateObjective, sd: Array) -> Array:
    """Return what multiplies each entry of θ to describe residuals of unit sd, in place of `sd`."""
    return objective.layout.join(
        coefficients=1 / sd.repeat(len(objective.x)),
        precision=np.outer(sd, sd),
        skew=sd,
        log_nu=1.0,
    )


def _is_unbounded(objective: MultivariateObjective, options: Options) -> bool:
    """Tell from its shape alone whether a problem needs a penalty on Ω's diagonal.

    With more columns than rows, B can fit a response exactly. With as many responses as rows, the
    residuals' scatter is singular, and only the plain lasso grows fast enough to keep Ω finite.
    """
    rows = len(objective.w)
    is_plain_lasso = isinstance(options.penalty, Lasso) and not options.adaptive
    return len(objective.x) > rows or (objective.q >= rows and not is_plain_lasso)


def _is_stalled_and_dense(solution: Solution) -> bool:
    """Tell whether more cycles of ECM would be cheaper than Newton's method."""
    return solution.status == "stalled" and int(np.count_nonzero(solution.point.theta)) > _DENSE
