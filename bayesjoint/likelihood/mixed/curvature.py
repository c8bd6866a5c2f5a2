"""The two terms of a mixed model's Hessian: the rows' curvature H, and the prior precision S.

H is never formed densely. With the coefficients split into the *core* and the *eliminated* effects,
which are those of the largest grouping, it is

    H = [[C, B'],
         [B, D ]].

No row has two levels of one grouping, so D is block diagonal, with a small block for each level.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from bayesjoint.arrays import Array
from bayesjoint.likelihood.mixed.design import MixedDesign
from bayesjoint.likelihood.mixed.layout import MixedLayout

type Matrix = Array | sparse.csr_array


def as_array(matrix: Matrix) -> Array:
    """Return a dense or a sparse matrix as a dense one."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


class Curvature:
    """H = Σ_km X_k diag(weights[k, m]) X_m', over the pairs of linear predictors.

    Parameters
    ----------
    designs : sequence of MixedDesign
        Each predictor's columns X_k.
    weights : ndarray
        The rows' weighted curvatures, as (predictors, predictors, rows).
    allowed : ndarray
        Marks the entries of θ whose dense columns are wanted. All the group effects are.

    Attributes
    ----------
    core : ndarray
        The entries of θ that C has: the dense ones that are allowed, and the other groupings'.
    c : ndarray
        C, which is dense.
    b : ndarray or sparse array
        B, which is sparse if the core has group effects.
    d : ndarray
        The blocks of D, as (levels, width, width).
    """

    b: Matrix

    def __init__(
        self, designs: Sequence[MixedDesign], layout: MixedLayout, weights: Array, allowed: Array
    ) -> None:
        self.designs = designs
        self.layout = layout
        dense_entries = np.flatnonzero(allowed[: layout.dense])
        in_core = layout.coefficients - layout.dense - layout.eliminated.size  # of the effects
        self.core = np.append(dense_entries, layout.dense + np.arange(in_core))

        xx, zx, zz = self._sums(weights, allowed, dense_entries)
        if in_core:
            core_zz = zz[:in_core, :in_core].toarray()
            self.c = np.block([[xx, zx[:in_core].T], [zx[:in_core], core_zz]])
            self.b = sparse.hstack([sparse.csr_array(zx[in_core:]), zz[in_core:, :in_core]], "csr")
        else:
            self.c = xx
            self.b = zx

        levels, width = layout.eliminated.shape
        within = zz[in_core:, in_core:].tocoo()
        self.d = np.zeros((levels, width, width))
        self.d[within.row // width, within.row % width, within.col % width] = within.data

    def _sums(
        self, weights: Array, allowed: Array, dense_entries: Array
    ) -> tuple[Array, Array, sparse.csr_array]:
        """Return H among the dense columns x, between the effects z and those, and among the z."""
        xs = []
        places = []  # of each predictor's dense columns, among the `dense_entries`
        for design in self.designs:
            is_allowed = allowed[design.dense_entries]
            xs.append(design.dense.select(is_allowed))
            places.append(dense_entries.searchsorted(design.dense_entries[is_allowed]))

        effects = self.layout.coefficients - self.layout.dense
        xx = np.zeros((len(dense_entries), len(dense_entries)))
        zx = np.zeros((effects, len(dense_entries)))
        zz = sparse.csr_array((effects, effects))
        for k, design in enumerate(self.designs):
            for m, other in enumerate(self.designs):
                if m >= k:
                    block = xs[k].sandwich(weights[k, m], xs[m])
                    xx[np.ix_(places[k], places[m])] = block
                    xx[np.ix_(places[m], places[k])] = block.T
                if design.effects is not None:
                    weighted = design.effects.weighted(weights[k, m])
                    zx[:, places[m]] += weighted @ xs[m].x.T
                    if other.effects is not None:
                        zz = zz + weighted @ other.effects.matrix.T
        return xx, zx, zz

    def to_array(self) -> Array:
        """Return H as a dense matrix, for the core and then the eliminated effects."""
        b = as_array(self.b)
        d = linalg.block_diag(*self.d) if len(self.d) else np.zeros((0, 0))
        return np.block([[self.c, b.T], [b, d]])

    def columns(self, entries: Array) -> Array:
        """Return H's columns for these entries of the core, with a row for every entry of θ."""
        places = self.core.searchsorted(entries)
        columns = np.zeros((self.layout.size, len(entries)))
        columns[self.core] = self.c[:, places]
        columns[self.layout.eliminated.ravel()] = as_array(self.b[:, places])
        return columns


class Precision:
    """The block-diagonal prior precision S of the random coefficients, at the φ in a θ.

    Attributes
    ----------
    blocks : dict
        The `RandomTerm.precision` of each term that is in the model.
    covered : ndarray
        Marks those terms' coefficients in θ.
    """

    def __init__(self, layout: MixedLayout, theta: Array) -> None:
        self.blocks = {term: term.precision(theta) for term in layout.live(theta)}
        self.covered = np.zeros(layout.size, bool)
        for term in self.blocks:
            self.covered[term.entries] = True

    def covered_and(self, fixed: Array) -> Array:
        """Mark the entries of θ that it covers, and the fixed ones that are marked."""
        return np.append(fixed, self.covered[len(fixed) :])

    def __matmul__(self, theta: Array) -> Array:
        product = np.zeros_like(theta)
        for term, block in self.blocks.items():
            product[term.entries] = (block @ theta[term.entries][..., None])[..., 0]
        return product

    def log_det(self) -> float:
        """Return log|S|, over the entries that it covers."""
        total = 0.0
        for term, block in self.blocks.items():
            # The mean serves both for one block that the units share, and for one each.
            total += float(np.linalg.slogdet(block).logabsdet.mean() * len(term.entries))
        return total
