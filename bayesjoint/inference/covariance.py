"""The covariance of a fit's parameters, in the user's units."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
import scipy
import xarray as xr
from scipy.linalg import lapack

from bayesjoint.arrays import Array, Params
from bayesjoint.compile.linalg import is_definite
from bayesjoint.likelihood.base import Objective
from bayesjoint.parallel import one_blas_thread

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
    pieces = np.split(flat, np.cumsum([value[0].size for value in like.values()])[:-1], axis=1)
    pairs = zip(like.items(), pieces, strict=True)
    return {name: piece.reshape(len(flat), *value.shape[1:]) for (name, value), piece in pairs}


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
        One column for each of those: a root R of the covariance R'R, or for the bootstrap each
        replicate less the estimate.
    clipped : bool
        Whether negative eigenvalues were set to zero. A saved fit has a note in place of this.
    """

    kind: str
    entries: Array
    deviations: Array
    clipped: bool = False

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

    @property
    def root(self) -> Array:
        """R, with R'R the covariance of the `entries`."""
        if self.kind != "bootstrap":
            return self.deviations
        return (self.deviations - self.deviations.mean(axis=0)) / np.sqrt(len(self.deviations) - 1)

    def spread(self, values: Array, like: Params, fill: float) -> Params:
        """Shape rows of values for the `entries` as parameters."""
        flat = np.full((len(values), flatten(like).shape[1]), fill)
        flat[:, self.entries] = values
        return unflatten(flat, like)

    def errors(self, like: Params) -> Params:
        """Return the standard errors, with NaN for what does not vary."""
        found = self.spread(np.linalg.norm(self.root, axis=0)[None], like, np.nan)
        return {name: value[0] for name, value in found.items()}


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
        objective, theta, layout = self.objective, self.theta, self.objective.layout
        index = np.flatnonzero(self.active & (theta > layout.lower) & (theta < layout.upper))
        if not 0 < len(index) <= MOST_PARAMETERS:
            return Covariance.unknown(kind)
        with one_blas_thread():
            point = objective.evaluate(theta)
            bread = objective.hessian(point, index) + np.diag(self.ridge[index] / objective.n)
            if ratios is not None and (kind == "lqa" or not is_definite(bread)):
                bread += np.diag(ratios[index])
            if not is_definite(bread):
                return None
            matrix = inverse = np.linalg.inv(bread)
            clipped = False
            if clusters is not None:
                meat = _multiway(objective.scores(point, index), objective.w, clusters)
                if len(clusters) > 1:
                    meat, clipped = _semidefinite(meat, bread)
                matrix = inverse @ meat @ inverse
            elif kind != "observed":
                matrix = inverse @ objective.score_covariance(point, index) @ inverse
        root = _root(matrix / objective.n)
        return replace(
            Covariance.of(kind, objective.deviations(theta, index, root)), clipped=clipped
        )


def _multiway(scores: Array, w: Array, clusters: Array) -> Array:
    """Return the covariance of scores that are dependent within a cluster of any of several ways.

    By inclusion and exclusion, two ways give M_a + M_b - M_ab, where the clusters of M_ab are the
    pairs of labels (Cameron, Gelbach and Miller, 2011).
    """
    meat = np.zeros((len(scores), len(scores)))
    for size in range(1, len(clusters) + 1):
        for ways in combinations(clusters, size):
            cells = ways[0]
            for labels in ways[1:]:
                cells = np.unique(cells * (labels.max() + 1) + labels, return_inverse=True)[1]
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
    totals = scipy.sparse.csr_array((w, (clusters, np.arange(len(w))))) @ scores.T
    return totals.T @ totals * len(totals) / (len(totals) - 1) / w.sum()


def _root(covariance: Array) -> Array:
    """Return R with R'R = covariance."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    # Pivoting allows for a singular covariance, as when there are fewer rows than parameters.
    root, order, rank, _ = lapack.dpstrf(covariance / np.outer(scale, scale))
    return np.triu(root)[: max(rank, 1), np.argsort(order)] * scale
