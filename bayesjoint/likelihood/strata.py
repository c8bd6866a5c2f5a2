"""The cells of rows that a sample must keep, however rare they are.

With a few events among millions of rows, the events carry nearly all the information, and an even
sample has none. So rows are classed by their *outcome*, such as zero or censored, and by that
within each level of each term. A sample keeps all the rows of a small cell, as a case-control study
keeps all its cases.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.factors import Levels, Linear
from bayesjoint.spec import Spec

#: Exact, or censored below, above or on both sides. Without censoring: zero, usual or other.
#: A mixture has two more, for the lowest and the highest responses.
_OUTCOMES = 6
_TAIL = 0.005  # the share of a mixture's responses at each end that may be a small component
_MOST_CELLS = 15_000  # in one way of classing the rows
_OUTCOME_SHARE = 0.1  # of a sample's size, which each outcome may fill
_CELL_QUOTA = (20, 200)  # rows kept of each cell: few if there are many cells
_USUAL = 0.25  # the share of rows that must have one value for it to be a class of its own


@dataclass(frozen=True)
class _Split:
    """Classes rows by a factor's levels, or by whether a number has its `usual` value."""

    coding: Linear
    usual: float = math.nan

    @property
    def size(self) -> int:
        return len(self.coding.keys) or 2

    def codes(self, table: Table) -> Array:
        if isinstance(self.coding, Levels):
            return self.coding.known_codes(table)
        return self.coding.columns(table)[0] == self.usual


@dataclass(frozen=True)
class Strata:
    """Several ways of classing a model's rows: by outcome, and by outcome within each term.

    Attributes
    ----------
    usual : float
        The value that many of the responses have, or NaN.
    tails : ndarray
        The responses below and above which a row is in a class of its own.
    ways : list
        What each way splits the outcomes by. The first splits them by nothing.
    """

    spec: Spec
    usual: float
    tails: Array
    ways: list[list[_Split]]

    @classmethod
    def of(cls, spec: Spec, sample: Table) -> Self:
        """Find the usual values in an even sample."""
        splits: dict[str, _Split] = {}
        terms: dict[frozenset[str], None] = {frozenset(): None}
        for design in spec.designs.values():
            for factor, coding in design.codings.items():
                if isinstance(coding, Levels):
                    splits[factor] = _Split(coding)
                elif not coding.keys and not math.isnan(usual := _usual(coding.columns(sample)[0])):
                    splits[factor] = _Split(coding, usual)
            for term in design.formula.terms:
                terms[frozenset(factor for factor in term if factor in splits)] = None
        ways = [[splits[factor] for factor in sorted(term)] for term in terms]
        ways = [way for way in ways if _OUTCOMES * _levels(way) <= _MOST_CELLS]
        y = spec.observed(sample)
        tails = np.array([-np.inf, np.inf])
        if spec.components > 1:
            tails = np.quantile(y, [_TAIL, 1 - _TAIL])
        return cls(spec, _usual(y), tails, ways)

    def quotas(self, sample_rows: int) -> list[int]:
        """Return how many rows of a cell are kept in each way, if it has so many."""
        levels = sum(map(_levels, self.ways))
        quota = int(np.clip(sample_rows / (2 * levels), *_CELL_QUOTA))
        return [int(_OUTCOME_SHARE * sample_rows), *[quota] * (len(self.ways) - 1)]

    def cells(self, table: Table) -> Array:
        """Return each row's cell in each way, as (ways, rows)."""
        found = np.tile(self._outcomes(table).astype(np.int16), (len(self.ways), 1))
        for cells, way in zip(found, self.ways, strict=True):
            for split in way:
                cells[:] = cells * split.size + split.codes(table)
        return found

    def _outcomes(self, table: Table) -> Array:
        y = self.spec.observed(table)
        if self.spec.limited and not self.spec.is_truncated:
            limits = self.spec.limited.limits(table)
            low, high = self.spec.family.support.opened(limits.low, limits.high)
            found = np.select([~limits.censored, np.isinf(low), np.isinf(high)], [0, 1, 2], 3)
        else:
            found = np.select([y == 0, y == self.usual], [0, 1], 2)
        return np.select([y < self.tails[0], y > self.tails[1]], [4, 5], found)


def _levels(way: list[_Split]) -> int:
    return math.prod(split.size for split in way)


def _usual(values: Array) -> float:
    """Return the commonest value if many rows have it, and else NaN."""
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()]) if counts.max() >= _USUAL * len(values) else math.nan
