"""A penalty applied to θ: its groups, their τ and units, and any ridge and linear terms."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Objective, Point
from bayesjoint.optimize.penalties import Lasso, Penalty
from bayesjoint.optimize.solvers.quadratic import violations

#: A τ so large that its group stays at zero; unlike inf, it gives no NaN there.
NEVER = 1e100


@dataclass(frozen=True)
class Shrinkage:
    """The term Σ_g weight_g · k_g · p(t_g; τ_g) + Σ_j (ridge_j θ_j²/2 + linear_j θ_j).

    It is added to the loss, and so is per unit of case weight. A *group* g is the k_g entries of θ
    that belong to one term, and t_g is their root mean square times ``unit[g]``.

    Attributes
    ----------
    edges : ndarray
        Where each group begins in θ, and where the last one ends.
    tau : ndarray
        Each group's τ_g. It is 0 in a group that is not penalised, and `NEVER` in one held at zero.
    weight : ndarray
        Ones, but for a mixture's components, whose penalties are weighted by their π.
    ridge, linear : ndarray
        For each entry of θ: its prior precision, and its coefficient in the REML term.
    weak : float
        The multiple of the weak penalty, which keeps an estimate finite, that the ridge includes.
    floors : bool
        Whether a row whose predictor is under its block's floor makes a solution improper.
    """

    penalty: Penalty
    edges: Array
    tau: Array
    unit: Array
    weight: Array
    ridge: Array
    linear: Array
    weak: float = 0.0
    floors: bool = False

    @classmethod
    def over(
        cls,
        objective: Objective,
        penalty: Penalty | None,
        keep: Collection[str],
        floors: bool = False,
    ) -> Self:
        """Group θ by term, with τ = 1 on each term that is to be penalised."""
        starts = []
        is_penalised = []
        raw_units = []
        for block, entries in zip(objective.layout.blocks, objective.layout.slices, strict=True):
            # An entry that belongs to no term, such as an intercept, is a group by itself.
            begins_term = np.diff(block.term_of, prepend=-2) != 0
            first = np.flatnonzero(begins_term | (block.term_of < 0))
            starts.append(entries.start + first)
            is_penalised.append(block.penalised(keep)[first])
            raw_units.append(block.stretch / block.scaling.sd[first])

        edges = np.append(np.concatenate(starts), objective.size)
        groups = len(edges) - 1
        return cls(
            penalty=penalty or Lasso(),
            edges=edges,
            tau=np.zeros(groups) if penalty is None else np.concatenate(is_penalised).astype(float),
            unit=np.concatenate(raw_units) if objective.coordinates == "raw" else np.ones(groups),
            weight=np.ones(groups),
            ridge=np.zeros(objective.size),
            linear=np.zeros(objective.size),
            floors=floors,
        )

    @cached_property
    def sizes(self) -> Array:
        """The number of entries in each group."""
        return self.edges[1:] - self.edges[:-1]

    @cached_property
    def _per_norm(self) -> Array:
        """The derivative of t_g in the group's Euclidean norm."""
        return self.unit / np.sqrt(self.sizes)

    @cached_property
    def _count(self) -> Array:
        """What multiplies each group's p(t_g; τ_g)."""
        return self.weight * self.sizes

    @cached_property
    def _smooth(self) -> bool:
        """Whether it has a ridge or a linear term."""
        return bool(np.count_nonzero(self.ridge) or np.count_nonzero(self.linear))

    @property
    def convex(self) -> bool:
        """Whether the penalty is the lasso, and so is its own tangent."""
        return isinstance(self.penalty, Lasso)

    @cached_property
    def penalised(self) -> Array:
        """Marks the groups that the penalty may select or drop."""
        return (self.tau > 0) & (self.tau < NEVER)

    @property
    def unpenalised(self) -> Array:
        """Marks the entries of θ that have no sparse penalty."""
        return self.each(self.tau == 0)

    @property
    def allowed(self) -> Array:
        """Marks the entries of θ that are not held at zero."""
        return self.each(self.tau < NEVER)

    @cached_property
    def _lasso_slopes(self) -> Array:
        return self.tau * self._count * self._per_norm

    def groups(self, entries: slice) -> slice:
        """Return the groups that make up these entries of θ."""
        return slice(*self.edges.searchsorted((entries.start, entries.stop)))

    def each(self, by_group: Array) -> Array:
        """Repeat a value per group for each of its entries."""
        return by_group.repeat(self.sizes)

    def by_group(self, by_entry: Array) -> Array:
        """Take, from a value per entry of θ, that of each group's first entry."""
        return by_entry[self.edges[:-1]]

    def norms(self, values: Array) -> Array:
        """Return the Euclidean norm of each group."""
        if len(self.tau) == len(values):  # every group has one entry
            return np.abs(values)
        return np.sqrt(np.add.reduceat(values**2, self.edges[:-1]))

    def size(self, theta: Array) -> Array:
        """Return each t_g."""
        return self.norms(theta) * self._per_norm

    def value(self, theta: Array) -> float:
        """Return the whole term."""
        smooth = (self.ridge * theta / 2 + self.linear) @ theta if self._smooth else 0.0
        if self.convex:
            return float(self._lasso_slopes @ self.norms(theta) + smooth)
        return float(self.penalty.value(self.size(theta), self.tau) @ self._count + smooth)

    def smooth_gradient(self, point: Point) -> Array:
        """Return the gradient of the loss, the ridge and the linear term."""
        if not self._smooth:
            return point.gradient
        return point.gradient + self.ridge * point.theta + self.linear

    def violations(self, objective: Objective, point: Point, slopes: Array) -> Array:
        """Return each group's distance from optimality, in standard deviations of a row's score."""
        bounds = objective.layout.lower, objective.layout.upper
        gradient = self.smooth_gradient(point)
        return violations(gradient, point.theta, self.edges, slopes, *bounds, point.score_sd)

    def collapsed(self, objective: Objective, theta: Array) -> bool:
        """Tell whether some row is under a floor, by more than rounding."""
        return self.floors and bool((objective.clearance(theta) < -1e-9).any())

    def slopes(self, theta: Array) -> Array:
        """Return the penalty's derivative in each group's norm."""
        if self.convex:
            return self._lasso_slopes
        return self.penalty.derivative(self.size(theta), self.tau) * self._count * self._per_norm

    def penalty_curvature(self, theta: Array) -> Array:
        """Return the penalty's second derivative in each group's norm."""
        return self.penalty.curvature(self.size(theta), self.tau) * self.weight * self.unit**2

    def present(self, theta: Array) -> Array:
        """Mark the groups that are estimated: unpenalised, or not zero."""
        return (self.tau == 0) | (self.norms(theta) > 0)

    def active(self, theta: Array) -> Array:
        """Mark the entries of θ in the groups that are `present`."""
        return self.each(self.present(theta))

    def times(self, tau: float | Array) -> Self:
        """Multiply every τ_g, except that groups held at zero stay so."""
        return replace(self, tau=np.where(self.tau >= NEVER, NEVER, self.tau * tau))

    def freeing(self, groups: Array) -> Self:
        """Leave these groups unpenalised."""
        return replace(self, tau=np.where(groups, 0.0, self.tau))

    def holding(self, groups: Array) -> Self:
        """Hold these groups at zero."""
        return replace(self, tau=np.where(groups, NEVER, self.tau))

    def only(self, allowed: Array) -> Self:
        """Leave these entries of θ unpenalised, and hold the others at zero."""
        return replace(self, penalty=Lasso(), tau=np.where(self.by_group(allowed), 0.0, NEVER))

    def adapted(self, initial: Array) -> Self:
        """Divide each τ_g by the size of the group's initial estimate."""
        with np.errstate(divide="ignore"):
            inverse = np.minimum(1 / self.size(initial), NEVER)
        return self.times(inverse)

    def with_part(self, entries: slice, other: Self, their_entries: slice) -> Self:
        """Penalise these entries of θ as another shrinkage does its own."""
        groups = self.groups(entries)
        their_groups = other.groups(their_entries)
        return replace(
            self,
            tau=_with_values(self.tau, groups, other.tau[their_groups]),
            unit=_with_values(self.unit, groups, other.unit[their_groups]),
            ridge=_with_values(self.ridge, entries, other.ridge[their_entries]),
            linear=_with_values(self.linear, entries, other.linear[their_entries]),
            weak=max(self.weak, other.weak),
        )

    def per_weight(self, ratio: float) -> Self:
        """Restate the ridge and linear terms for rows with 1/`ratio` of the weight."""
        return replace(self, ridge=self.ridge * ratio, linear=self.linear * ratio)

    def with_weak_penalty(self, objective: Objective, strength: float = 1.0) -> Self:
        """Raise the ridge to the weak penalty's, with that on the slopes times `strength`."""
        if not strength:
            return self
        precisions = []
        for block in objective.layout.blocks:
            on_intercept, on_slopes = block.parameter.ridge
            precisions.append(np.where(block.term_of < 0, on_intercept, strength * on_slopes))
        raised = np.maximum(self.ridge, np.concatenate(precisions) / objective.n)
        if not (raised > self.ridge).any():
            return self
        return replace(self, ridge=raised, weak=strength)


def _with_values(array: Array, places: slice, values: Array) -> Array:
    changed = array.copy()
    changed[places] = values
    return changed
