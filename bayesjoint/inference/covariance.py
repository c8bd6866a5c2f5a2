"""The covariance of a fit's parameters, in the user's units."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
import xarray as xr
from scipy.linalg import lapack

from bayesjoint.arrays import Array, Params
from bayesjoint.compile.linalg import is_definite
from bayesjoint.objectives.base import Objective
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
    """

    kind: str
    entries: Array
    deviations: Array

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

        B is the Hessian with the ridge, and M the covariance of the scores of rows or `clusters`.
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
            if clusters is not None:
                meat = _between(objective.scores(point, index), objective.w, clusters)
                matrix = inverse @ meat @ inverse
            elif kind != "observed":
                matrix = inverse @ objective.score_covariance(point, index) @ inverse
        root = _root(matrix / objective.n)
        return Covariance.of(kind, objective.deviations(theta, index, root))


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
