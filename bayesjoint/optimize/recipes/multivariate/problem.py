"""Set a model with several responses up for the ECM loop: starts, units, ν and weak penalties."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import robust_spread
from bayesjoint.data.table import Table
from bayesjoint.errors import ExactFitError
from bayesjoint.objectives.base import Point
from bayesjoint.objectives.multivariate.objective import Multivariate
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import Lasso
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.ecm import ECM
from bayesjoint.optimize.solvers.glasso import graphical_lasso
from bayesjoint.optimize.solvers.newton import LOOSE, Newton, Solution
from bayesjoint.optimize.tuning.criteria import held_out_loss

_SKEW_RIDGE = 0.1
_NEWTON_SIZE = 1000  # up to here, Newton's method finishes what ECM is slow at
_ONE_PASS = 1e-3  # the one step in B has failed if its own conditions are broken by more


class Problem:
    """The penalised objective at any (tau, tau_precision), with a start for it.

    Attributes
    ----------
    sd : ndarray
        The spread of each standardised response's initial residuals.
    tilted : bool
        Whether Ω's diagonal is penalised too.
    middle : tuple of float
        The tau and tau_precision that about remove noise.
    """

    def __init__(
        self,
        likelihood: Multivariate,
        options: Options,
        log_nu: float | None = None,
        tilted: bool = False,
    ) -> None:
        self.likelihood, self.options, self.log_nu = likelihood, options, log_nu
        n, p, q = len(likelihood.w), len(likelihood.x), likelihood.q
        self.base = Shrinkage.over(likelihood, options.penalty, options.keep)
        self._block = likelihood.owner[self.base.edges[:-1]]
        penalised = options.penalty is not None
        self._wide = penalised and p > 3 and 2 * p > n
        convex = isinstance(options.penalty, Lasso) and not options.adaptive
        self.tilted = penalised and (tilted or p > n or (q >= n and not convex))
        slopes, first_step = self._initial_slopes()
        residuals = likelihood.z - slopes @ likelihood.x
        self.sd = np.array([robust_spread(row, likelihood.w) for row in residuals])
        if self.sd.min() < 1e-9:
            name = likelihood.spec.response.labels[self.sd.argmin()]
            raise ExactFitError(
                f"The location fits {name!r} exactly, so its precision has no estimate."
            )
        # Clipping keeps outliers, and shrinking keeps a short sample, from ruining the inverse.
        clipped = np.clip(residuals / self.sd[:, None], -5, 5)
        scatter = (clipped * likelihood.w) @ clipped.T / likelihood.n
        mix = min(q / likelihood.n, 1) / 4
        scatter = ((1 - mix) * scatter + mix * np.diag(scatter.diagonal())) * np.outer(
            self.sd, self.sd
        )
        precision, log_nu = np.linalg.inv(scatter), np.log(8.0) if log_nu is None else log_nu
        self.symmetric = likelihood.join(slopes, precision, np.zeros(q), log_nu)
        self.initial = likelihood.join(first_step, precision, np.zeros(q), log_nu)
        self._slant = np.cbrt(clipped**3 @ likelihood.w / likelihood.n - 3 * clipped.mean(axis=1))
        if penalised:
            self._penalise()

    def _penalise(self) -> None:
        likelihood, options, first = self.likelihood, self.options, self.base.edges[:-1]
        natural = likelihood.join(
            1 / self.sd.repeat(len(likelihood.x)), np.outer(self.sd, self.sd), self.sd, 1
        )[first]
        self._natural = replace(self.base, penalty=Lasso(), unit=natural)
        if options.standardize:
            self.base = replace(self.base, unit=natural)
        level = np.log(likelihood.n) / likelihood.n
        self.middle = [
            level
            if options.adaptive
            else float(np.sqrt(level) * np.median(ratio))
            if len(ratio)
            else 1.0
            for ratio in (
                (natural / self.base.unit)[(self._block == k) & (self.base.tau > 0)] for k in (0, 1)
            )
        ]
        if options.adaptive:
            self.base = self.base.adapted(self.initial)
        self.hold_skew()
        if likelihood.spec.free_nu:
            self.log_nu = self._light_nu() if self.log_nu is None else self.log_nu
            self.likelihood = likelihood.holding_nu(self.log_nu)
            self.symmetric[-1] = self.initial[-1] = self.log_nu

    def hold_skew(self) -> None:
        """Add the weak penalty that keeps η finite."""
        likelihood, ridge = self.likelihood, np.zeros(self.likelihood.size)
        ridge[likelihood.part("skew")] = (
            _SKEW_RIDGE * self.sd[likelihood.skewed] ** 2 / likelihood.n
        )
        self.base = replace(self.base, ridge=ridge)

    @property
    def weak(self) -> str | None:
        """The weak penalties in force, in words."""
        words = [f"{_SKEW_RIDGE / 2:g} Σ(η_j s_j)², s being the residual spreads"] * bool(
            self.base.ridge.any()
        )
        words += ["n·tau_precision/2 times the trace of the precision"] * self.tilted
        return "; ".join(words) or None

    def _lassos(self, thresholds: Array) -> Array:
        """Fit each response by itself, with these lasso penalties."""
        likelihood, q = self.likelihood, self.likelihood.q
        zero = np.zeros((q, len(likelihood.x)))
        point = likelihood.evaluate(likelihood.join(zero, np.eye(q), np.zeros(q), np.log(1e6)))
        slopes = np.zeros(len(self._block))
        slopes[self._block == 0] = thresholds.repeat((self._block == 0).sum() // q)
        slopes *= (self.base.tau > 0) * np.sqrt(self.base.sizes)
        return ECM(likelihood).location_step(self.base, point, slopes, 1e-7, 2000)

    def _initial_slopes(self) -> tuple[Array, Array]:
        """Return B' by least squares or the scaled lasso, and the same with no exact zeros."""
        likelihood = self.likelihood
        x, z, w = likelihood.x, likelihood.z, likelihood.w / likelihood.n
        if not self._wide:
            slopes = np.linalg.lstsq((x * np.sqrt(w)).T, (z * np.sqrt(w)).T)[0].T
            return slopes, slopes
        sd = np.sqrt(z**2 @ w)
        for _ in range(5):
            slopes = self._lassos(sd * np.sqrt(np.log(len(x)) / likelihood.n))
            residuals = z - slopes @ x
            sd = np.sqrt(residuals**2 @ w)
        return slopes, slopes + (residuals * w) @ x.T

    def _light_nu(self) -> float:
        """Estimate log ν under a light penalty, since a heavy one on Ω drives it to zero.

        In a short sample free coefficients do the same, by fitting a few rows exactly. There B,
        and Ω up to a factor, are held at a sparse fit with normal errors.
        """
        likelihood = self.likelihood
        level = np.sqrt(np.log(likelihood.n) / likelihood.n)
        noise = replace(self._natural.times(level), ridge=self.base.ridge)
        if likelihood.n > 2 * len(likelihood.x) * likelihood.q:
            light = noise.times(np.where(self._block == 0, 0, 0.01))
            light = replace(light, tilt=self._tilt(level / 100, self._natural))
            solution = ECM(likelihood).minimize(light, likelihood.evaluate(self.start), 1e-4, 300)
            if solution.status != "diverged":
                return float(solution.point.theta[-1])
        normal = likelihood.holding_nu(likelihood.upper[-1])
        start = normal.evaluate(np.append(self.symmetric[:-1], normal.upper[-1]))
        noise = replace(noise, tilt=self._tilt(level, self._natural))
        theta, at = ECM(normal).minimize(noise, start, 1e-2).point.theta, likelihood.slices[1]

        def loss(x: Array) -> tuple[float, Array]:
            trial = np.append(theta[:-1], x[1])
            trial[at] *= np.exp(x[0])
            point = likelihood.evaluate(trial)
            return point.loss, np.array([point.gradient[at] @ trial[at], point.gradient[-1]])

        bounds = [(-20, 20), (likelihood.lower[-1], likelihood.upper[-1])]
        return float(
            scipy.optimize.minimize(loss, [0, np.log(8)], jac=True, bounds=bounds, tol=1e-12).x[1]
        )

    def _skewed(self, direction: Array) -> Array:
        """Skew the symmetric start along a direction, keeping about its mean and covariance."""
        likelihood = self.likelihood
        slopes, precision, _ = likelihood.split(self.symmetric)
        skew = np.zeros(likelihood.q)
        skew[likelihood.skewed] = (precision @ (direction * self.sd))[likelihood.skewed]
        covariance = np.linalg.inv(precision)
        pulled = covariance @ skew
        size = np.sqrt(skew @ pulled) + 1e-300
        shift = 0.9 * pulled / size  # the mean of a skew-normal with λ about 2, in its own sd
        precision = np.linalg.inv(covariance + np.outer(shift, shift))
        slopes = slopes.copy()
        slopes[:, : likelihood.spec.designs["location"].intercept] -= shift[:, None]
        return likelihood.join(slopes, precision, 1.4 * skew / size, self.symmetric[-1])

    @property
    def start(self) -> Array:
        """The initial fit, skewed as its residuals are."""
        return self._skewed(self._slant) if len(self.likelihood.skewed) else self.symmetric

    def grids(self) -> tuple[Array, Array]:
        """Return the values of tau and tau_precision to try, in increasing order."""
        options, found = self.options, []
        decades = (-1.5, 1.5) if options.adaptive else (-1.5, 0.75)
        for k, (given, count) in enumerate(((options.tau, 13), (options.tau_precision, 7))):
            grid = self.middle[k] * np.logspace(decades[0] - k / 2, decades[1], count + k)
            grid = grid if self.base.tau[self._block == k].any() else grid[-1:]
            found.append(grid if given is None else np.unique(given))
        return found[0], found[1]

    def _tilt(self, rho: float, shrinkage: Shrinkage) -> Array:
        diagonal = (self._block == 1) & (shrinkage.tau == 0)
        return shrinkage.each(diagonal * shrinkage.unit) * (self.tilted * rho / 2)

    def shrinkage(self, tau: float, rho: float) -> Shrinkage:
        """Return the penalty at one pair of values."""
        scaled = self.base.times(np.where(self._block == 0, tau, rho))
        return replace(scaled, tilt=self._tilt(rho, self.base))

    def solve(
        self, tau: float, rho: float, start: Point, tolerance: float, cycles: int = 300
    ) -> Solution:
        """Run ECM from a start, or the one-pass approximation from its own."""
        likelihood, shrinkage = self.likelihood, self.shrinkage(tau, rho)
        if self.options.solver == "approximate":
            return self._one_pass(shrinkage)
        most = 0.8 * len(likelihood.w) * likelihood.q if self._wide and not self.tilted else np.inf
        return ECM(likelihood, most).minimize(shrinkage, start, tolerance, cycles)

    def polish(self, tau: float, rho: float, start: Point, tolerance: float) -> Solution:
        """Solve to full accuracy."""
        small = self.likelihood.size <= _NEWTON_SIZE
        solution = self.solve(tau, rho, start, tolerance, 200 if small else 5000)
        if small and solution.status == "stalled" and self.options.solver != "approximate":
            return Newton(self.likelihood).minimize(
                self.shrinkage(tau, rho), solution.point, tolerance, 60
            )
        return solution

    def best(self, tau: float, rho: float, tolerance: float) -> Solution | None:
        """Solve from several directions of skewness, and polish the best."""
        likelihood, starts = self.likelihood, [self.start]
        if len(likelihood.skewed):
            axes = np.eye(likelihood.q)[likelihood.skewed[: 4 * (likelihood.q <= 4)]]
            starts += [self._skewed(d) for d in (-self._slant, *axes, *(-a for a in axes))]
        found = [self.solve(tau, rho, likelihood.evaluate(theta), 1e-3) for theta in starts]
        best = min(found, key=lambda solution: np.nan_to_num(solution.objective, nan=np.inf))
        return best if best.status == "diverged" else self.polish(tau, rho, best.point, tolerance)

    @cached_property
    def _separate(self) -> Array:
        """Separate lassos with one penalty, chosen by cross-validation."""
        likelihood, levels = self.likelihood, np.logspace(-2.5, 0, 16)
        unit = 1 / likelihood.spread * np.median(likelihood.spread)

        def losses(training: Multivariate, rows: Table) -> Array:
            other = self if training is likelihood else Problem(training, self.options)
            fits = [other._lassos(level * unit) for level in levels]
            thetas = [training.join(b, np.eye(training.q), np.zeros(training.q), 0) for b in fits]
            params = training.prepare(training.unpack(np.array(thetas)))
            errors = training.response(rows) - training.predictive(params, rows).part("location")
            return ((errors / likelihood.spread / unit) ** 2).sum(axis=-1)

        unit = np.ones(likelihood.q) if self.options.standardize else unit
        errors = held_out_loss(likelihood, replace(self.options, n_jobs=1), losses)[0]
        return self._lassos(levels[errors.argmin()] * unit)

    def _one_pass(self, shrinkage: Shrinkage) -> Solution:
        """Rothman, Levina and Zhu's (2010) approximation: one step in Ω, then one in B."""
        likelihood, solver = self.likelihood, ECM(self.likelihood)
        residuals, zero = likelihood.z - self._separate @ likelihood.x, np.zeros(likelihood.q)
        scatter = (residuals * likelihood.w) @ residuals.T / likelihood.n
        slopes = shrinkage.slopes(self.initial)
        precision = graphical_lasso(*solver.precision_problem(shrinkage, scatter, slopes), 1e-10)
        if precision is None:
            return Solution(likelihood.evaluate(self.start), np.inf, "diverged")
        point = likelihood.evaluate(likelihood.join(self._separate, precision, zero, 0))
        coefficients = solver.location_step(shrinkage, point, slopes, 1e-7, 5000)
        point = likelihood.evaluate(likelihood.join(coefficients, precision, zero, 0))
        objective = point.loss + shrinkage.value(point.theta)
        if shrinkage.violations(likelihood, point, shrinkage.slopes(point.theta)).max() < LOOSE:
            return Solution(point, objective, "converged")
        in_b = shrinkage.violations(likelihood, point, slopes)[self._block == 0].max(initial=0)
        return Solution(point, objective, "approximate" if in_b < _ONE_PASS else "stalled")
