"""A design in the rows to be predicted, with the columns of factors of many levels looked up.

A row is zero in all but one of a factor's columns. Holding the place of that one makes the time and
the memory of a prediction independent of the number of levels, in an interaction too.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.design import Design, Term
from bayesjoint.design.factors import Levels, Linear
from bayesjoint.design.operator import Dense, DesignOperator, Piece, Sparse, Stacked

#: From this many columns on, looking a term up costs less than forming it.
_MANY_COLUMNS = 30


class _Slot(NamedTuple):
    """For each row, the place of one column and the row's value in it."""

    places: Array
    values: Array


def _is_looked_up(term: Term) -> bool:
    has_levels = any(isinstance(coding, Levels) for coding, _ in term.factors)
    return has_levels and term.width >= _MANY_COLUMNS


def _full_width(coding: Linear) -> int:
    """Count a factor's columns, before any level is left out."""
    return len(coding.keys) or 1


def values_per_row(design: Design) -> int:
    """Count the numbers that `columns` holds for one row."""
    total = 0
    for term in design.terms:
        if _is_looked_up(term):
            numeric = [coding for coding, _ in term.factors if not isinstance(coding, Levels)]
            slots = math.prod(map(_full_width, numeric))
            total += 2 * slots  # a place and a value
        else:
            total += term.width
    return total


def columns(design: Design, table: Table) -> DesignOperator:
    """Return the design's columns in these rows."""
    looked_up = np.array([_is_looked_up(term) for term in design.terms], bool)
    if not looked_up.any():
        return Dense(design.matrix(table))

    formed: list[Array] = []
    slots: list[_Slot] = []
    width = 0
    for term, is_looked_up in zip(design.terms, looked_up, strict=True):
        if is_looked_up:
            slots += _slots_of_term(term, width, table)
        else:
            of_factors = {coding.factor: coding.columns(table) for coding, _ in term.factors}
            formed += [np.broadcast_to(column, len(table)) for column in term.columns(of_factors)]
        width += term.width

    x = np.array(formed, float).reshape(len(formed), len(table))
    places = np.array([slot.places for slot in slots])
    values = np.array([slot.values for slot in slots])
    is_finite = np.isfinite(x).all(axis=0) & np.isfinite(values).all(axis=0)
    if not is_finite.all():
        design.matrix(table.take(~is_finite))  # raises the error that names the column and the rows

    dense = Piece(np.flatnonzero(~looked_up[design.term_of]), Dense(x))
    return Stacked(width, [dense, Piece(slice(0, width), Sparse(width, places, values))])


def _slots_of_term(term: Term, first: int, table: Table) -> list[_Slot]:
    """Return the slots of a term whose columns begin at `first`: products of its factors' slots."""
    by_factor = [_slots_of_factor(coding, skip, table) for coding, skip in term.factors]
    widths = [_full_width(coding) - skip for coding, skip in term.factors]
    slots = []
    for chosen in product(*by_factor):
        places = np.ravel_multi_index([slot.places for slot in chosen], widths)
        values = np.prod([slot.values for slot in chosen], axis=0)
        slots.append(_Slot(first + places, values))
    return slots


def _slots_of_factor(coding: Linear, skip: int, table: Table) -> list[_Slot]:
    """Return one slot for a factor that has levels, and else one for each of its columns."""
    if isinstance(coding, Levels):
        codes = coding.known_codes(table) - skip  # a level that is left out has -1
        return [_Slot(codes.clip(0), (codes >= 0).astype(float))]
    return [_Slot(np.full(len(table), k), values) for k, values in enumerate(coding.columns(table))]
