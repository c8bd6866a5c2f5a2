"""A design in some rows, with the columns of factors that have many levels looked up.

A row is zero in all but one of a factor's columns. Holding the place of that one makes the time and
the memory of a prediction independent of the number of levels, in an interaction too.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.design import Design, Term
from bayesjoint.design.factors import Levels

_MANY_COLUMNS = 30  # of a term, beyond which looking it up costs less than forming it


class Entry(NamedTuple):
    """For each row, the place of one column and the row's value in it."""

    places: Array
    values: Array


@dataclass(frozen=True)
class Columns:
    """Stands for a (columns, rows) matrix.

    Attributes
    ----------
    width : int
        The number of columns.
    dense, dense_places : ndarray
        The columns that are held in full, as (columns, rows), and their places among all.
    entries : list of Entry
        What is not zero in the other columns.
    """

    width: int
    dense: Array
    dense_places: Array
    entries: list[Entry]

    @classmethod
    def in_full(cls, matrix: Array) -> Self:
        """Wrap a matrix."""
        return cls(len(matrix), matrix, np.arange(len(matrix)), [])

    def times(self, coefficients: Array) -> Array:
        """Multiply coefficients, along their last axis, by the matrix."""
        if not self.entries:
            return coefficients @ self.dense
        found = coefficients[..., self.dense_places] @ self.dense
        for places, values in self.entries:
            found += coefficients[..., places] * values
        return found

    def sums(self, by_row: Array) -> Array:
        """Multiply the matrix by an array that has the rows first."""
        count = len(by_row)
        flat = by_row.reshape(count, -1)
        found = np.zeros((self.width, flat.shape[1]))
        found[self.dense_places] = self.dense @ flat
        for places, values in self.entries:
            matrix = sparse.csc_array((values, places, np.arange(count + 1)), (self.width, count))
            found += matrix @ flat
        return found.reshape(self.width, *by_row.shape[1:])


def _is_looked_up(term: Term) -> bool:
    has_levels = any(isinstance(coding, Levels) for coding, _ in term.factors)
    return has_levels and term.width >= _MANY_COLUMNS


def values_per_row(design: Design) -> int:
    """Count the numbers that `columns` holds for one row."""
    total = 0
    for term in design.terms:
        if _is_looked_up(term):
            numeric = [coding for coding, _ in term.factors if not isinstance(coding, Levels)]
            total += 2 * math.prod(len(coding.keys) or 1 for coding in numeric)
        else:
            total += term.width
    return total


def columns(design: Design, table: Table) -> Columns:
    """Return the design's matrix in these rows."""
    looked_up = np.array([_is_looked_up(term) for term in design.terms], bool)
    if not looked_up.any():
        return Columns.in_full(design.matrix(table))

    dense: list[Array] = []
    entries: list[Entry] = []
    first = 0
    for term, is_looked_up in zip(design.terms, looked_up, strict=True):
        if is_looked_up:
            entries += _entries(term, first, table)
        else:
            values = {coding.factor: coding.columns(table) for coding, _ in term.factors}
            dense += [np.broadcast_to(column, len(table)) for column in term.columns(values)]
        first += term.width

    finite = np.isfinite([*dense, *(entry.values for entry in entries)]).all(axis=0)
    if not finite.all():
        design.matrix(table.take(~finite))  # raises the error that names the column and the rows
    matrix = np.array(dense, float).reshape(len(dense), len(table))
    return Columns(first, matrix, np.flatnonzero(~looked_up[design.term_of]), entries)


def _entries(term: Term, first: int, table: Table) -> list[Entry]:
    """Return the entries of a term whose columns begin at `first`."""
    by_factor: list[list[Entry]] = []
    widths = []
    for coding, skip in term.factors:
        if isinstance(coding, Levels):
            codes = coding.known_codes(table) - skip  # a level that is left out has -1
            by_factor.append([Entry(codes.clip(0), 1.0 * (codes >= 0))])
        else:
            own = enumerate(coding.columns(table))
            by_factor.append([Entry(np.full(len(table), k), values) for k, values in own])
        widths.append((len(coding.keys) or 1) - skip)

    entries = []
    for chosen in product(*by_factor):
        places = np.ravel_multi_index([entry.places for entry in chosen], widths)
        entries.append(Entry(first + places, np.prod([entry.values for entry in chosen], axis=0)))
    return entries
