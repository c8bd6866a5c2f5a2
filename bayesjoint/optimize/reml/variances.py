"""The roots φ of the random terms' variances, with a quadratic in place of the loss.

With A = H + S, minus the log of Laplace's marginal likelihood is, at the coefficients' mode,
cost + ½ log|A| - ½ log|S|. Its steps use the average information (Gilmour, Thompson and Cullis,
1995).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.mixed.elimination import Elimination, Precision
from bayesjoint.likelihood.mixed.layout import Placed
from bayesjoint.optimize.reml.mode import Problem

#: A root's floor, in standard errors of one level's effect. Below it a variance counts as zero.
_FLOOR, _FLOOR_OF_LARGEST = 1e-2, 1e-3
AT_FLOOR = 3.0  # times the floor, within which a root has reached it
_MOST_SD = 10.0  # outside the location, where it would be e⁵ times σ; the weak penalty makes it 1
_STRIDE = 5.0  # the most that one step multiplies or divides an sd by
_COSTLY_CORE, MOST_STEPS = 400, 6  # beyond that size a step costs as much as a new quadratic


class Working:
    """The quadratic at a mode.

    Parameters
    ----------
    weights : ndarray
        The rows' curvatures.
    fixed : ndarray
        Marks the fixed entries that are integrated out. The others are held.
    """

    def __init__(self, problem: Problem, point: Point, weights: Array, fixed: Array) -> None:
        objective = problem.objective
        self.problem, self.point, self.weights, self.fixed = problem, point, weights, fixed
        self.layout, self.precision = objective.layout, Precision(objective.layout, point.theta)
        self.curvature = objective.curvature(weights, self.precision.covered_and(fixed))
        self.costly = len(self.curvature.core) > _COSTLY_CORE
        #: The gradient in θ of ½ log|A|, where its change with the mode is allowed for.
        self.log_det_slope = np.zeros(objective.size)
        self.floors, self.caps = np.zeros(objective.size), np.full(objective.size, np.inf)
        self.is_sd, weak = np.zeros(objective.size, bool), problem.shrinkage.weak
        #: For each entry, the information over the scores' variance, or 1 if that is more.
        self.trust, scores = np.ones(objective.size), point.saved[1][1:]
        #: For each root, the rate of any exponential prior (Simpson and others, 2017).
        self.rates = np.zeros(objective.size)
        for term in self.layout.terms:
            if problem.robust and term.is_curve and term.part.name != "location":
                ratio = weights[term.block, term.block].sum() / (
                    scores[term.block] ** 2 @ objective.w
                )
                self.trust[term.at] = min(ratio, 1.0)
                self.rates[term.roots] = term.term.memory["kurtosis"] ** 0.5 / term.part.slopes.sd
            at, levels = term.roots, 1 if term.is_curve else len(term.at)
            self.is_sd[at] = term.term.regulariser.is_sd
            self.floors[at] = _FLOOR / np.sqrt(objective.n / levels) / point.score_sd[at]
            if not self.is_sd[at].all():
                largest = np.abs(point.theta[at]).max()
                self.floors[at] = np.maximum(self.floors[at], _FLOOR_OF_LARGEST * largest)
            if term.part.name != "location":
                self.caps[at] = weak**-0.5 if weak else _MOST_SD

    def at(self, theta: Array) -> "Marginal":
        """Evaluate at the roots in this θ. It raises `numpy.linalg.LinAlgError` as A does."""
        start, precision = self.point.theta, Precision(self.layout, theta)
        ridge = self.problem.objective.n * self.problem.shrinkage.ridge
        system = Elimination(self.curvature, precision, self.fixed, ridge)
        # A term that has just been dropped pulls on the others, as its coefficients go to zero.
        gone = np.flatnonzero(self.precision.covered & ~precision.covered)
        pull = precision @ start - self.precision @ start
        step = -system.solve(pull - self.curvature.against(gone) @ start[gone])
        step[gone] = -start[gone]
        value = (
            (self.trust * pull) @ (start + step)
            + system.log_det
            - sum(map(precision.log_det, precision.blocks))
        )
        found = np.append(
            (start + step)[: self.layout.coefficients], theta[self.layout.coefficients :]
        )
        value = value / 2 + self.log_det_slope @ step + self.rates @ found
        return Marginal(self, found, value, precision, system)

    def minimize(self, now: "Marginal", tolerance: float, most: int = MOST_STEPS) -> "Marginal":
        """Step until the gain is under `tolerance`, or a new quadratic is due."""
        for _ in range(1 if self.costly else most):
            before, now = now, self._step(now, tolerance)
            if before.value - now.value < tolerance and not now.grew(before):
                break
        return now

    def _step(self, now: "Marginal", tolerance: float) -> "Marginal":
        (gradient, average, rest), index = now.derivatives, now.index
        information = average + rest
        roots, floors, caps = now.theta[index], self.floors[index], self.caps[index]
        is_sd, outwards = self.is_sd[index], gradient * roots < 0
        held = np.where(outwards, np.abs(roots) >= caps, is_sd & (np.abs(roots) <= 1.5 * floors))
        free, reach = np.flatnonzero(~held), np.abs(roots)
        for term in now.precision.blocks:
            own = index.searchsorted(np.arange(term.roots.start, term.roots.stop))
            reach[own] = np.where(is_sd[own], reach[own], reach[own].max())
        unit = np.sqrt(np.maximum(information.diagonal(), 1e-9 / reach**2))[free]
        scaled = information[np.ix_(free, free)] / unit / unit[:, None]
        joint, alone = np.zeros((2, len(index)))
        alone[free] = -gradient[free] / unit**2
        joint[free] = linalg.solve(scaled + 1e-4 * np.eye(len(free)), alone[free] * unit) / unit
        if -gradient @ joint < tolerance and (np.abs(joint) <= reach).all():
            return now
        tries = [(joint, 1), (joint, 1 / 2), (alone, 1), (alone, 1 / 4), (alone, 1 / 16)]
        for step, length in tries:
            new = roots + length * np.clip(step, -_STRIDE * reach, (_STRIDE - 1) * reach)
            # An sd that is sent past zero is on its way there.
            least, crossed = np.maximum(reach / _STRIDE, floors), is_sd & (new < 0)
            theta = now.theta.copy()
            theta[index] = np.clip(new, np.where(is_sd, least, -caps), caps)
            self._turn_columns(theta, index[crossed])
            try:
                if (trial := self.at(theta)).value < now.value:
                    return trial
            except np.linalg.LinAlgError:
                continue
            if abs(trial.value - now.value) < 1e-9:
                break
        return now

    def _turn_columns(self, theta: Array, crossed: Array) -> None:
        """Negate the columns of Λ whose diagonal crossed zero, which leaves ΛΛ' as it is."""
        for term in self.layout.terms:
            if not self.is_sd[term.roots].all():
                columns, own = term.term.regulariser.places[1], np.arange(len(theta))[term.roots]
                turned = np.isin(columns, columns[np.isin(own, crossed)]) & ~self.is_sd[own]
                theta[own[turned]] *= -1


@dataclass(frozen=True)
class Marginal:
    """The quadratic's mode at some roots, and minus the log of its marginal likelihood."""

    working: Working
    theta: Array
    value: float
    precision: Precision
    system: Elimination

    @cached_property
    def index(self) -> Array:
        """The entries of θ that are roots of the terms in the model."""
        every = np.arange(len(self.theta))
        return np.concatenate([every[:0], *(every[term.roots] for term in self.precision.blocks)])

    def grew(self, before: "Marginal") -> bool:
        """Tell whether an sd is still climbing from zero, where its gains are no guide."""
        own = self.index[self.working.is_sd[self.index]]
        return bool((self.theta[own] > 2 * before.theta[own]).any())

    @cached_property
    def derivatives(self) -> tuple[Array, Array, Array]:
        """The value's gradient in the roots `index`, and two terms of its second derivatives.

        The first is the average information, and the second comes from G's curvature in the roots.
        """
        precision, system, count = self.precision, self.system, len(self.index)
        scores, extra = precision @ self.theta, self.working.log_det_slope
        extra = precision @ system.solve(extra) if extra.any() else extra
        gradient, own, first = np.zeros(count), np.zeros((count, count)), 0
        moved, pulled = np.zeros((2, len(self.theta), count))
        for term, s in precision.blocks.items():
            regulariser, roots = term.term.regulariser, self.theta[term.roots]
            a, at = scores[term.at], slice(first, first := first + len(roots))
            products = (
                a[..., None] * (a * self.working.trust[term.at] / 2 - extra[term.at])[:, None]
            )
            slope = (s - s @ system.blocks(term.at) @ s - products - products.swapaxes(1, 2)) / 2
            changes = regulariser.derivatives(roots)
            gradient[at] = (changes * slope).sum(axis=(1, 2, 3)) + self.working.rates[term.roots]
            own[at, at] = regulariser.curvature(roots, slope)
            y = changes @ (a * np.sqrt(self.working.trust[term.at]))[..., None]
            moved[term.at, at], pulled[term.at, at] = (
                np.moveaxis(x[..., 0], 0, -1) for x in (y, s @ y)
            )
        return gradient, (moved.T @ pulled - pulled.T @ system.solve(pulled)) / 2, own

    def edf(self, term: Placed) -> float:
        """Return a term's effective degrees of freedom."""
        shrunk = self.precision.blocks[term] * self.system.blocks(term.at)
        return float(max(term.at.size - shrunk.sum(), 0.0))

    def along(self, curve: Placed, multiples: Array) -> Array:
        """Return the change in the value when a curve's variances are multiplied by each of these.

        With a curve in the location, σ and all the sds follow by the best common factor.
        """
        working, at = self.working, curve.at[:, 0]
        sds = curve.term.regulariser.sds(self.theta[curve.roots])
        left, vectors = np.linalg.eigh(self.system.blocks(curve.at.T)[0] / sds / sds[:, None])
        left, m = left.clip(1e-300, 1), multiples[:, None]
        ratios, squares = left + m * (1 - left), (self.theta[at] / sds @ vectors) ** 2
        fit = working.trust[at[0]] * (squares * (1 - m) / ratios).sum(axis=1) / 2
        if curve.part.name == "location":
            half = max(working.problem.objective.n - working.fixed.sum(), 1) / 2
            fit = half * np.log(np.maximum(1 + fit / half, 1e-6))
        prior = (np.sqrt(multiples) - 1) * (working.rates[curve.roots] @ self.theta[curve.roots])
        return fit + np.log(ratios).sum(axis=1) / 2 + prior

    def at_floor(self) -> Array:
        """Mark the sds that are zero, but for the floor that keeps their precision finite."""
        return self.working.is_sd & (self.theta <= AT_FLOOR * self.working.floors)

    def information(self, average: bool) -> tuple[Array, Array, Array, Array]:
        """Return the roots that are not at a bound, their units, and an eigensystem in those."""
        sizes = np.abs(self.theta)
        inside = ~self.at_floor() & (sizes < self.working.caps)
        for term in self.precision.blocks:
            inside[term.roots] &= (sizes > AT_FLOOR * self.working.floors)[term.roots].any()
        free = inside[self.index]
        matrix = np.sum(self.derivatives[1 : 2 if average else 3], axis=0)[np.ix_(free, free)]
        unit = np.sqrt(matrix.diagonal().clip(1e-300))
        return self.index[free], unit, *np.linalg.eigh(matrix / unit / unit[:, None])
