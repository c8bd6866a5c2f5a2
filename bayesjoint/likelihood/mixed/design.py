"""The columns of one linear predictor that has random terms."""

from typing import Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.operator import Dense, Piece, Sparse, Stacked
from bayesjoint.likelihood.mixed.layout import MixedLayout


class MixedDesign(Stacked):
    """Maps all the coefficients in θ to one block's predictor, without its offset.

    Attributes
    ----------
    dense, dense_entries
        The columns of the fixed terms and then of the curves, and their entries of θ.
    effects : Sparse or None
        The columns of any group effects, which multiply θ at `MixedLayout.effects`.
    """

    def __init__(
        self, layout: MixedLayout, dense: Dense, dense_entries: Array, effects: Sparse | None
    ) -> None:
        self.dense = dense
        self.dense_entries = dense_entries
        self.effects = effects
        pieces = [Piece(dense_entries, dense)]
        if effects is not None:
            pieces.append(Piece(layout.effects, effects))
        super().__init__(layout.coefficients, pieces)

    @classmethod
    def of_block(
        cls, layout: MixedLayout, k: int, fixed: Array, table: Table, twin: Self | None
    ) -> Self:
        """Set the columns of block k's random terms beside its `fixed` ones.

        A `twin` is the same part in another component, whose dense columns it then shares.
        """
        terms = [term for term in layout.terms if term.block == k]
        dense_terms = [term for term in terms if term.entries[0, 0] < layout.dense]
        of_fixed = np.flatnonzero(layout.fixed.owner == k)
        dense_entries = np.concatenate([of_fixed, *(term.entries.ravel() for term in dense_terms)])
        if twin is None:
            bases = [term.columns(table).to_array() for term in dense_terms]
            dense = Dense(np.vstack([fixed, *bases]))
        else:
            dense = twin.dense

        places = []
        values = []
        for term in terms:
            if term not in dense_terms:
                columns = term.columns(table)
                assert isinstance(columns, Sparse)
                places.append(term.entries.ravel()[columns.places] - layout.dense)
                values.append(columns.values)
        effects = None
        if places:
            width = layout.coefficients - layout.dense
            effects = Sparse(width, np.vstack(places), np.vstack(values))
        return cls(layout, dense, dense_entries, effects)

    def random_part(self, layout: MixedLayout) -> Stacked | None:
        """Return any random columns, as multiplying the entries of θ after the fixed ones."""
        first = layout.fixed.size
        of_curves = self.dense_entries[self.dense_entries >= first] - first
        pieces = []
        if len(of_curves):
            bases = Dense(self.dense.x[-len(of_curves) :])
            pieces.append(Piece(slice(of_curves[0], of_curves[-1] + 1), bases))
        if self.effects is not None:
            places = self.effects.places + (layout.dense - first)
            width = layout.coefficients - first
            pieces.append(Piece(slice(None), Sparse(width, places, self.effects.values)))
        return Stacked(layout.coefficients - first, pieces) if pieces else None
