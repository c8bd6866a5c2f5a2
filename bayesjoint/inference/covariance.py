"""The covariance of a fit's parameters, in the user's units."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import scipy
import xarray as xr
from scipy import sparse
from scipy.linalg import lapack

from bayesjoint.arrays import Array, Params
from bayesjoint.compile.linalg import is_definite
from bayesjoint.likelihood.base import Objective
from bayesjoint.parallel import one_blas_thread
from bayesjoint.spec import Spec

#: Beyond this many estimated parameters, the covariance is not formed.
MOST_PARAMETERS = 2000
#: Each kind, and where its standard errors come from.
KINDS = {
    "observed": "from the observed information",
    "sandwich": "by the sandwich formula",
    "cluster": "by the cluster sandwich formula",
    "bootstrap": "by the bootstrap",
    "bayesian": "from the Bayesian covariance, given the variances of the random terms",
    "lqa": "by the sandwich formula of Fan and Li (2001)",
}


def as_draw(params: xr.Dataset) -> Params:
    """Return labelled parameters as arrays, with a leading axis of one draw."""
    return {str(name): value.to_numpy()[None] for name, value in params.items()}


def flatten(params: Params) -> Array:
    """Set parameters that have a leading axis side by side."""
    return np.hstack([value.reshape(len(value), -1) for value in params.values()])


def unflatten(flat: Array, like: Params) -> Params:
    """Undo `flatten`."""
    params = {}
    first = 0
    for name, value in like.items():
        end = first + value[0].size
        params[name] = flat[:, first:end].reshape(len(flat), *value.shape[1:])
        first = end
    return params


def _count(like: Params) -> int:
    """Count the flattened parameters."""
    return sum(value[0].size for value in like.values())


def _groupings_and_levels(spec: Spec, like: Params) -> tuple[Array, Array]:
    """Return a number for each flattened parameter's grouping, or -1, and one for its level."""
    count = _count(like)
    places = unflatten(np.arange(count)[None], like)
    groupings = np.full(count, -1)
    levels = np.zeros(count, int)
    numbers: dict[str, int] = {}
    for part, design in spec.designs.items():
        first = 0
        for group in design.groups:
            effects = places[f"{part}_effect"][..., first : first + group.width]
            groupings[effects] = numbers.setdefault(group.grouping, len(numbers))
            levels[effects] = np.arange(len(group.seen)).repeat(group.regulariser.width)
            first += group.width
    return groupings, levels


class Packing(NamedTuple):
    """How the root of a model with group effects is held in a size that is linear in the levels.

    Given the other coefficients, a grouping's levels are independent. So each level has a few rows
    of the root that move only its own effects. Rows of different levels do not overlap, and so one
    *packed* row holds a row of every level, side by side.

    Attributes
    ----------
    rows : ndarray
        Marks the packed rows of `Covariance.deviations`.
    levels : ndarray
        For each of its columns that is a group effect, the place of its level.
    """

    rows: Array
    levels: Array


@dataclass(frozen=True)
class Covariance:
    """How the parameters vary from sample to sample.

    Attributes
    ----------
    kind : str
        One of `KINDS`.
    entries : ndarray
        The places, among the flattened parameters, of those that vary.
    deviations : ndarray
        One column for each of those: the `packed_root`, or for the bootstrap each replicate less
        the estimate.
    clipped : bool
        Whether negative eigenvalues were set to zero. A saved fit has a note in place of this.
    packing : Packing or None
        In a model with group effects, what `with_levels` has found. It is not saved.
    """

    kind: str
    entries: Array
    deviations: Array
    clipped: bool = False
    packing: Packing | None = None

    @classmethod
    def of(cls, kind: str, deviations: Params) -> Self:
        """Keep the entries that vary."""
        flat = flatten(deviations)
        entries = np.flatnonzero(flat.any(axis=0))
        return cls(kind, entries, flat[:, entries])

    @classmethod
    def unknown(cls, kind: str) -> Self:
        """Stand for a covariance that could not be formed."""
        return cls(kind, np.zeros(0, int), np.zeros((1, 0)))

    def with_levels(self, spec: Spec, like: Params) -> Self:
        """Return the covariance with its `packing`, if its model has group effects.

        A packed row is known by its moving nothing but one grouping's effects.
        """
        if not spec.has_groups or self.kind == "bootstrap":
            return self
        groupings, levels = _groupings_and_levels(spec, like)
        groupings = groupings[self.entries]
        moves = self.deviations != 0
        is_packed = np.zeros(len(moves), bool)
        for grouping in np.unique(groupings[groupings >= 0]):
            is_packed |= ~moves[:, groupings != grouping].any(axis=1)
        return replace(self, packing=Packing(is_packed, levels[self.entries]))

    @property
    def root(self) -> Array | sparse.csr_array:
        """R, with R'R the covariance of the `entries`. With a `packing`, it is sparse."""
        if self.packing is None:
            return self.packed_root
        dense_rows = sparse.csr_array(self.deviations[~self.packing.rows])
        return sparse.vstack([dense_rows, self.level_rows()], "csr")

    @property
    def packed_root(self) -> Array:
        """The root as a dense array, in which all the levels of a grouping share a few rows.

        It gives the right variance to whatever involves at most one level of each grouping, as a
        parameter or a row's prediction does. Without group effects, it is the root itself.
        """
        if self.kind != "bootstrap":
            return self.deviations
        centred = self.deviations - self.deviations.mean(axis=0)
        return centred / np.sqrt(len(centred) - 1)

    def level_rows(self) -> sparse.csr_array:
        """Unpack the packed rows, so that each row moves the effects of one level."""
        if self.packing is None:
            return sparse.csr_array((0, len(self.entries)))
        packed = self.deviations[self.packing.rows]
        rows, columns = np.nonzero(packed)
        levels = self.packing.levels
        pairs = rows * (levels.max(initial=0) + 1) + levels[columns]
        distinct, own_rows = np.unique(pairs, return_inverse=True)
        shape = len(distinct), len(self.entries)
        return sparse.csr_array((packed[rows, columns], (own_rows, columns)), shape)

    def spread(self, values: Array, like: Params, fill: float) -> Params:
        """Shape rows of values for the `entries` as parameters."""
        flat = np.full((len(values), _count(like)), fill)
        flat[:, self.entries] = values
        return unflatten(flat, like)

    def errors(self, like: Params) -> Params:
        """Return the standard errors, with NaN for what does not vary."""
        errors = self.spread(np.linalg.norm(self.packed_root, axis=0)[None], like, np.nan)
        return {name: value[0] for name, value in errors.items()}


@dataclass(frozen=True)
class Optimum:
    """A solution, with what the curvature of its objective needs.

    Attributes
    ----------
    active : ndarray
        Marks the entries of θ that were estimated.
    ridge : ndarray
        The prior's precision for each entry.
    """

    objective: Objective
    theta: Array
    active: Array
    ridge: Array

    def covariance(
        self, kind: str, clusters: Array | None = None, ratios: Array | None = None
    ) -> Covariance | None:
        """Return B⁻¹/n, or the sandwich B⁻¹ M B⁻¹/n. It is None if B is singular.

        B is the Hessian with the ridge, and M the covariance of the scores of rows or `clusters`,
        which has a row of labels for each way of clustering.
        The papers add the penalty's `ratios` p'(t)/t to B. That sends the error of a shrunken
        term to zero, so other kinds add them only where B is otherwise singular.
        """
        objective = self.objective
        theta = self.theta
        is_inside = (theta > objective.layout.lower) & (theta < objective.layout.upper)
        index = np.flatnonzero(self.active & is_inside)
        if not 0 < len(index) <= MOST_PARAMETERS:
            return Covariance.unknown(kind)

        with one_blas_thread():
            point = objective.evaluate(theta)
            bread = objective.hessian(point, index) + np.diag(self.ridge[index] / objective.n)
            if ratios is not None and (kind == "lqa" or not is_definite(bread)):
                bread += np.diag(ratios[index])
            if not is_definite(bread):
                return None
            inverse = np.linalg.inv(bread)
            clipped = False
            if clusters is not None:
                meat = _multiway(objective.scores(point, index), objective.w, clusters)
                if len(clusters) > 1:
                    meat, clipped = _semidefinite(meat, bread)
                matrix = inverse @ meat @ inverse
            elif kind == "observed":
                matrix = inverse
            else:
                matrix = inverse @ objective.score_covariance(point, index) @ inverse
        deviations = objective.deviations(theta, index, _root(matrix / objective.n))
        return replace(Covariance.of(kind, deviations), clipped=clipped)


def _multiway(scores: Array, w: Array, clusters: Array) -> Array:
    """Return the covariance of scores that are dependent within a cluster of any of several ways.

    By inclusion and exclusion, two ways give M_a + M_b - M_ab, where the clusters of M_ab are the
    pairs of labels (Cameron, Gelbach and Miller, 2011).
    """
    meat = np.zeros((len(scores), len(scores)))
    for size in range(1, len(clusters) + 1):
        for ways in combinations(clusters, size):
            cells, *others = ways
            for labels in others:
                _, cells = np.unique(cells * (labels.max() + 1) + labels, return_inverse=True)
            meat += (-1) ** (size + 1) * _between(scores, w, cells)
    return meat


def _semidefinite(meat: Array, bread: Array) -> tuple[Array, bool]:
    """Set negative eigenvalues to zero, and tell whether there were any beyond rounding.

    They are taken relative to the information, so that no unit or coding changes the result.
    """
    values, vectors = scipy.linalg.eigh(meat, bread)
    root = bread @ vectors * np.sqrt(values.clip(0))
    return root @ root.T, bool(values.min() < -1e-8 * values.max())


def _between(scores: Array, w: Array, clusters: Array) -> Array:
    """Return G/(G - 1) Σ_g s_g s_g'/n, where s_g sums the centred scores in each of G clusters."""
    totals = sparse.csr_array((w, (clusters, np.arange(len(w))))) @ scores.T
    return totals.T @ totals * len(totals) / (len(totals) - 1) / w.sum()


def _root(covariance: Array) -> Array:
    """Return R with R'R = covariance."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    # Pivoting allows for a singular covariance, as when there are fewer rows than parameters.
    root, order, rank, _ = lapack.dpstrf(covariance / np.outer(scale, scale))
    return np.triu(root)[: max(rank, 1), np.argsort(order)] * scale
