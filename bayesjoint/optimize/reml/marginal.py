"""The marginal likelihood of the variance parameters φ, with a quadratic in place of the loss.

Let H be the quadratic's Hessian, S = G⁻¹ the prior precision, and A = H + S. By Laplace's method,
minus the log of the marginal likelihood is, at the coefficients' mode b,

    V(φ) = loss(b) + ½ b'Sb + ½ log|A| - ½ log|S|.

Its slope in G is ½(S - SA⁻¹S - aa'), where a = Sb. Its Hessian is approximated by the average
information (Gilmour, Thompson and Cullis, 1995), which needs no trace.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.layout import consecutive
from bayesjoint.likelihood.mixed.curvature import Precision
from bayesjoint.likelihood.mixed.elimination import Elimination
from bayesjoint.likelihood.mixed.objective import row_state
from bayesjoint.likelihood.random_terms import CurveTerm, RandomTerm
from bayesjoint.optimize.reml.problem import Problem

#: An sd's floor, in standard errors of one level's effect. It keeps S finite.
_FLOOR = 1e-2
#: With correlations, the floor is at least this share of the term's largest entry of φ.
_FLOOR_OF_LARGEST = 1e-3
#: An sd within this multiple of its floor counts as zero.
_AT_FLOOR = 3.0
#: The largest sd outside the location. In the scale, one such sd multiplies σ by e⁵.
_MOST_SD = 10.0
#: With a larger core than this, a step in φ costs as much as a new quadratic.
_COSTLY_CORE = 400


class WorkingModel:
    """The quadratic that stands in for the loss near a mode, while φ is varied.

    Parameters
    ----------
    weights : ndarray
        The rows' curvatures.
    integrated : ndarray
        Marks the fixed entries that are integrated out. The others are held.

    Attributes
    ----------
    is_sd, floors, caps : ndarray
        Like the next three, these have a value for each entry of θ. They mark the sds in φ, and
        give the least size of an sd, and the greatest size of any entry of φ.
    information_ratio : ndarray
        Multiplies a coefficient's evidence in V. It is below 1 where the scores vary more than the
        information predicts, as under heavy tails.
    prior_rates : ndarray
        The rate of any exponential prior on an sd (Simpson and others, 2017).
    log_det_slope : ndarray
        The gradient of ½ log|A|, if its change with the mode is to be allowed for.
    """

    def __init__(self, problem: Problem, point: Point, weights: Array, integrated: Array) -> None:
        objective = problem.objective
        self.problem = problem
        self.point = point
        self.weights = weights
        self.integrated = integrated
        self.layout = objective.layout
        self.precision = Precision(self.layout, point.theta)
        self.curvature = objective.curvature(weights, self.precision.covered_and(integrated))
        self.is_costly = len(self.curvature.core) > _COSTLY_CORE

        self.is_sd = np.zeros(objective.size, bool)
        self.floors = np.zeros(objective.size)
        self.caps = np.full(objective.size, np.inf)
        for term in self.layout.terms:
            self._set_bounds(term)

        self.information_ratio = np.ones(objective.size)
        self.prior_rates = np.zeros(objective.size)
        for curve in self.layout.curves:
            if problem.guards_curves and curve.part.name != "location":
                self._guard(curve)
        self.log_det_slope = np.zeros(objective.size)

    def _set_bounds(self, term: RandomTerm) -> None:
        at = term.variance_entries
        is_sd = term.regulariser.is_sd
        self.is_sd[at] = is_sd

        rows_per_level = self.problem.objective.n / term.levels
        self.floors[at] = _FLOOR / np.sqrt(rows_per_level) / self.point.score_sd[at]
        if not is_sd.all():
            largest = np.abs(term.phi(self.point.theta)).max()
            self.floors[at] = np.maximum(self.floors[at], _FLOOR_OF_LARGEST * largest)

        if term.part.name != "location":
            strength = self.problem.shrinkage.weak  # of any weak penalty
            self.caps[at] = strength**-0.5 if strength else _MOST_SD

    def _guard(self, term: CurveTerm) -> None:
        """Keep a curve outside the location from chasing a few outlying rows."""
        scores = row_state(self.point).derivatives.scores[term.block]
        information = self.weights[term.block, term.block].sum()
        score_variance = scores**2 @ self.problem.objective.w
        self.information_ratio[term.entries] = min(information / score_variance, 1.0)
        # The prior is tighter for a curve whose variance is concentrated in a few rows.
        kurtosis = term.curve.memory["kurtosis"]
        self.prior_rates[term.variance_entries] = kurtosis**0.5 / term.part.slopes.sd

    @property
    def negligible(self) -> Array:
        """For each entry of φ in θ, the size up to which it counts as zero."""
        return _AT_FLOOR * self.floors

    def at(self, theta: Array) -> "Marginal":
        """Evaluate V at the φ in this θ. It raises `numpy.linalg.LinAlgError` as A does."""
        start = self.point.theta
        precision = Precision(self.layout, theta)
        system = Elimination(self.curvature, precision, self.integrated, self.problem.ridge)

        # The gradient was zero at the start, so it is now just the change in the prior's.
        gradient = precision @ start - self.precision @ start
        # A term that has just been dropped pulls on the others, as its coefficients go to zero.
        dropped = np.flatnonzero(self.precision.covered & ~precision.covered)
        step = -system.solve(gradient - self.curvature.columns(dropped) @ start[dropped])
        step[dropped] = -start[dropped]
        mode = start + step

        twice_cost_change = (self.information_ratio * gradient) @ mode
        value = (twice_cost_change + system.log_det - precision.log_det()) / 2
        count = self.layout.coefficients
        mode[count:] = theta[count:]
        value = value + self.log_det_slope @ step + self.prior_rates @ mode
        return Marginal(self, mode, value, precision, system)


class Derivatives(NamedTuple):
    """The gradient of V in φ, and two terms whose sum stands in for its Hessian.

    `of_covariance` is the one that comes from G not being linear in φ.
    """

    gradient: Array
    average_information: Array
    of_covariance: Array


class ScaledInformation(NamedTuple):
    """The eigensystem of the information on some `entries` of θ, scaled to have a unit diagonal.

    `scales` are the square roots of its diagonal before that.
    """

    entries: Array
    scales: Array
    values: Array
    vectors: Array


@dataclass(frozen=True)
class Marginal:
    """A working model at one φ.

    Attributes
    ----------
    theta : ndarray
        The quadratic's mode, and then φ.
    value : float
        V, less the cost at the working model's own point.
    precision, system
        S, and the factorisation of A.
    """

    working: WorkingModel
    theta: Array
    value: float
    precision: Precision
    system: Elimination

    @cached_property
    def index(self) -> Array:
        """The entries of θ that are variance parameters of the terms in the model."""
        marked = np.zeros(len(self.theta), bool)
        for term in self.precision.blocks:
            marked[term.variance_entries] = True
        return np.flatnonzero(marked)

    @cached_property
    def spans(self) -> dict[RandomTerm, slice]:
        """Where the φ of each term in the model lies within `index`."""
        terms = self.precision.blocks
        return dict(zip(terms, consecutive(len(t.phi(self.theta)) for t in terms), strict=True))

    @property
    def curves(self) -> list[CurveTerm]:
        """The curves that are in the model."""
        return [term for term in self.precision.blocks if isinstance(term, CurveTerm)]

    def has_grown_since(self, before: "Marginal") -> bool:
        """Tell whether an sd is still climbing from zero, where its gains are no guide."""
        sds = self.index[self.working.is_sd[self.index]]
        return bool((self.theta[sds] > 2 * before.theta[sds]).any())

    @cached_property
    def derivatives(self) -> Derivatives:
        """Those of V in the entries `index`.

        With y_m = (∂G/∂φ_m) a, the average information is ½ y'(S - SA⁻¹S)y.
        """
        working = self.working
        count = len(self.index)
        a = self.precision @ self.theta
        # As G changes the mode moves, and ½ log|A| with it.
        drift = working.log_det_slope
        if drift.any():
            drift = self.precision @ self.system.solve(drift)

        gradient = np.zeros(count)
        of_covariance = np.zeros((count, count))
        y = np.zeros((len(self.theta), count))
        s_y = np.zeros((len(self.theta), count))
        for term, span in self.spans.items():
            phi = term.phi(self.theta)
            slope = self._slope_in_covariance(term, a[term.entries], drift[term.entries])
            changes = term.regulariser.derivatives(phi)
            gradient[span] = (changes * slope).sum(axis=(1, 2, 3))
            gradient[span] += term.phi(working.prior_rates)
            of_covariance[span, span] = term.regulariser.curvature(phi, slope)

            discounted_a = a[term.entries] * np.sqrt(working.information_ratio[term.entries])
            own_y = changes @ discounted_a[..., None]  # (φ, units, width, 1)
            own_s_y = self.precision.blocks[term] @ own_y
            y[term.entries, span] = own_y[..., 0].transpose(1, 2, 0)
            s_y[term.entries, span] = own_s_y[..., 0].transpose(1, 2, 0)
        average_information = (y.T @ s_y - s_y.T @ self.system.solve(s_y)) / 2
        return Derivatives(gradient, average_information, of_covariance)

    def _slope_in_covariance(self, term: RandomTerm, a: Array, drift: Array) -> Array:
        """Return ∂V/∂G for each unit of a term."""
        s = self.precision.blocks[term]
        of_determinants = s - s @ self.system.blocks(term.entries) @ s
        # Added to its transpose, this is aa' times the information ratio, less the drift's share.
        half = a * self.working.information_ratio[term.entries] / 2 - drift
        products = a[:, :, None] * half[:, None, :]
        return (of_determinants - products - products.mT) / 2

    def edf(self, term: RandomTerm) -> float:
        """Return a term's effective degrees of freedom: its size, less its share of tr(A⁻¹S)."""
        shrunk = self.precision.blocks[term] * self.system.blocks(term.entries)
        return float(max(term.entries.size - shrunk.sum(), 0.0))

    def change_on_scaling(self, curve: CurveTerm, multiples: Array) -> Array:
        """Return the change in V when a curve's prior variances are multiplied by each of these.

        In the eigenvectors of its posterior covariance relative to its prior's, the curve is a set
        of independent normal means, and so no new factorisation is needed.
        """
        working = self.working
        entries = curve.entries[:, 0]
        phi = curve.phi(self.theta)
        sds = curve.regulariser.sds(phi)
        posterior = self.system.blocks(entries[None])[0]
        # In each direction, the posterior has this share of the prior's variance.
        unexplained, directions = np.linalg.eigh(posterior / sds / sds[:, None])
        unexplained = unexplained.clip(1e-300, 1)
        squares = (self.theta[entries] / sds @ directions) ** 2

        m = multiples[:, None]
        variance_ratios = unexplained + m * (1 - unexplained)
        of_fit = (squares * (1 - m) / variance_ratios).sum(axis=1) / 2
        of_fit *= working.information_ratio[entries[0]]
        if curve.part.name == "location":  # σ and all the sds follow, by the best common factor
            half_df = max(working.problem.objective.n - working.integrated.sum(), 1) / 2
            of_fit = half_df * np.log(np.maximum(1 + of_fit / half_df, 1e-6))
        of_determinants = np.log(variance_ratios).sum(axis=1) / 2
        of_prior = (np.sqrt(multiples) - 1) * (curve.phi(working.prior_rates) @ phi)
        return of_fit + of_determinants + of_prior

    def at_floor(self) -> Array:
        """Mark the sds in θ that are zero, but for the floor that keeps their precision finite."""
        return self.working.is_sd & (self.theta <= self.working.negligible)

    def information(self, average_only: bool) -> ScaledInformation:
        """Return the information on the entries of φ that are not at a bound."""
        sizes = np.abs(self.theta)
        is_inside = ~self.at_floor() & (sizes < self.working.caps)
        for term in self.precision.blocks:
            if not (term.phi(sizes) > term.phi(self.working.negligible)).any():
                is_inside[term.variance_entries] = False
        free = is_inside[self.index]

        matrix = self.derivatives.average_information
        if not average_only:
            matrix = matrix + self.derivatives.of_covariance
        matrix = matrix[np.ix_(free, free)]
        scales = np.sqrt(matrix.diagonal().clip(1e-300))
        values, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
        return ScaledInformation(self.index[free], scales, values, vectors)
