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

#: The outcomes of a censored response.
_EXACT, _CENSORED_BELOW, _CENSORED_ABOVE, _IN_INTERVAL = range(4)
#: Those of any other response.
_ZERO, _USUAL_VALUE, _OTHER_VALUE = range(3)
#: A mixture has two more, for the lowest and the highest responses.
_LOWEST, _HIGHEST = range(4, 6)
_OUTCOMES = _HIGHEST + 1

#: The share of a mixture's responses at each end that may be a small component.
_TAIL = 0.005
#: The most cells in one way of classing the rows. Their numbers are held in 16 bits.
_MOST_CELLS = 15_000
#: The share of a sample's size that each outcome may fill.
_OUTCOME_SHARE = 0.1
#: The least and the most rows that are kept of each cell. It is few if there are many cells.
_CELL_QUOTA = (20, 200)
#: The share of rows that must have one value for it to be a class of its own.
_USUAL = 0.25


@dataclass(frozen=True)
class _Split:
    """Classes rows by a factor's levels, or by whether a number has its `usual` value."""

    coding: Linear
    usual: float = math.nan

    @property
    def size(self) -> int:
        """The number of classes."""
        return len(self.coding.keys) or 2

    def codes(self, table: Table) -> Array:
        """Return each row's class."""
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
        terms: list[frozenset[str]] = [frozenset()]
        for design in spec.designs.values():
            for factor, coding in design.codings.items():
                if isinstance(coding, Levels):
                    splits[factor] = _Split(coding)
                elif not coding.keys:  # one column of numbers
                    usual = _usual(coding.columns(sample)[0])
                    if not math.isnan(usual):
                        splits[factor] = _Split(coding, usual)
            for term in design.formula.terms:
                terms.append(frozenset(factor for factor in term if factor in splits))
        ways = [[splits[factor] for factor in sorted(term)] for term in dict.fromkeys(terms)]
        ways = [way for way in ways if _OUTCOMES * _levels(way) <= _MOST_CELLS]
        y = spec.observed(sample)
        tails = np.array([-np.inf, np.inf])
        if spec.components > 1:
            tails = np.quantile(y, [_TAIL, 1 - _TAIL])
        return cls(spec, _usual(y), tails, ways)

    def quotas(self, sample_rows: int) -> list[int]:
        """Return how many rows of a cell are kept in each way, if it has so many."""
        levels = sum(map(_levels, self.ways))
        of_outcome = int(_OUTCOME_SHARE * sample_rows)
        within_term = int(np.clip(sample_rows / (2 * levels), *_CELL_QUOTA))
        return [within_term if way else of_outcome for way in self.ways]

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
            outcomes = np.select(
                [~limits.censored, np.isinf(low), np.isinf(high)],
                [_EXACT, _CENSORED_BELOW, _CENSORED_ABOVE],
                _IN_INTERVAL,
            )
        else:
            outcomes = np.select([y == 0, y == self.usual], [_ZERO, _USUAL_VALUE], _OTHER_VALUE)
        low_tail, high_tail = self.tails
        return np.select([y < low_tail, y > high_tail], [_LOWEST, _HIGHEST], outcomes)


def _levels(way: list[_Split]) -> int:
    """Count the classes into which a way splits each outcome."""
    return math.prod(split.size for split in way)


def _usual(values: Array) -> float:
    """Return the commonest value if many rows have it, and else NaN."""
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()]) if counts.max() >= _USUAL * len(values) else math.nan
