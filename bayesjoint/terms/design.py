"""Design matrices: a formula's terms, with what they learnt from the training rows."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Literal, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data import limits
from bayesjoint.data.expressions import Factor
from bayesjoint.data.formula import Formula, Product
from bayesjoint.data.table import Table
from bayesjoint.errors import listing
from bayesjoint.terms import factors
from bayesjoint.terms.factors import Levels, Linear


@dataclass(frozen=True)
class Term:
    """A product of factors, whose columns enter and leave a model together.

    Attributes
    ----------
    factors : list
        Each factor's coding, and 1 if its first level is left out, else 0.
    regulariser : {"free", "sparse"}
        Whether a penalty or a shrinkage prior acts on it.
    """

    name: str
    factors: list[tuple[Linear, int]]
    regulariser: Literal["free", "sparse"]

    @property
    def width(self) -> int:
        """The number of columns."""
        return math.prod((len(coding.keys) or 1) - skip for coding, skip in self.factors)

    @property
    def labels(self) -> list[str]:
        """The names of the columns."""
        if len(self.factors) == 1:  # the usual case, and there may be thousands
            return self.factors[0][0].labels(self.factors[0][1])
        names = product(*(coding.labels(skip) for coding, skip in self.factors))
        return [":".join(parts) or self.name for parts in names]

    def columns(self, values: Mapping[Factor, Sequence[Array] | Array]) -> Iterator[Array | int]:
        """Yield the columns, from those of each factor."""
        for parts in product(*(values[coding.factor][skip:] for coding, skip in self.factors)):
            yield parts[0] if len(parts) == 1 else math.prod(parts)


class Design:
    """The columns of one linear predictor.

    Attributes
    ----------
    labels : list of str
        The name of each column.
    term_of : ndarray
        The place in `terms` of each column's term.
    levels : dict
        The levels of each factor that has them.
    """

    def __init__(self, formula: Formula, codings: dict[Factor, Linear]) -> None:
        self.formula, self.codings, self.intercept = formula, codings, () in formula.terms[:1]
        self.levels = {
            f: coding.keys for f, coding in codings.items() if isinstance(coding, Levels)
        }
        if wide := [factor for factor in formula.offsets if codings[factor].keys]:
            raise ValueError(f"{wide[0].label} must be one column of numbers.")
        self.terms = [
            Term(
                str(":".join(term)) or "Intercept",
                [(codings[f], int(f in self.levels and self._skips(f, term))) for f in term],
                "sparse" if term else "free",
            )
            for term in formula.terms
        ]
        widths = [term.width for term in self.terms]
        limits.check("columns", sum(widths), limits.COLUMNS)
        self.term_of = np.repeat(np.arange(len(widths)), widths)
        self.labels = [label for term in self.terms for label in term.labels]
        if len(set(self.labels)) < len(self.labels):
            twice = pd.Index(self.labels)[pd.Index(self.labels).duplicated()]
            raise ValueError(f"Two terms are both named {listing(twice)}. Rename the column.")

    @classmethod
    def learn(cls, formula: Formula, table: Table) -> Self:
        """Fix the levels and knots on the training rows."""
        return cls(formula, {factor: factors.learn(factor, table) for factor in formula.factors})

    def _skips(self, factor: Factor, term: Product) -> bool:
        """Apply R's rule: a factor drops its first level if the rest of the term is present."""
        if len(self.levels[factor]) == 1:  # it stays, to be reported as constant
            return False
        if len(term) > 1:
            return frozenset(term) - {factor} in self.formula.present
        # Without an intercept, the first factor's columns add up to one.
        first = next(t for t in self.formula.terms if len(t) == 1 and t[0] in self.levels)
        return self.intercept or term != first

    @cached_property
    def margins(self) -> dict[int, list[int]]:
        """The terms that each term contains: a and b for ``a:b``, and x for ``I(x**2)``."""
        terms = self.formula.terms
        if all(len(term) < 2 for term in terms) and not any(f.code for f in self.codings):
            return {}
        powers = [sum((factor.powers() for factor in term), Counter[str]()) for term in terms]
        led_by = defaultdict(list)
        for k, own in enumerate(powers):
            led_by[min(own, default=None)].append(k)
        found = {
            k: sorted(j for name in own for j in led_by[name] if powers[j] < own)
            for k, own in enumerate(powers)
        }
        return {k: margins for k, margins in found.items() if margins}

    @cached_property
    def spans_one(self) -> Array:
        """The columns that add up to an intercept that the formula lacks, as in ``0 + g``."""
        for k, term in enumerate(() if self.intercept else self.terms):
            if all(isinstance(coding, Levels) and not skip for coding, skip in term.factors):
                return np.flatnonzero(self.term_of == k)
        return np.zeros(0, int)

    @property
    def has_codings(self) -> bool:
        """Whether the same model could be written with other columns, beyond their units."""
        return len(self.labels) > len(self.terms) or bool(self.margins) or len(self.spans_one) > 0

    def knows(self, table: Table) -> Array:
        """Mark the rows whose values are all finite, with levels that were seen in training."""
        known = [coding.knows(table) for coding in self.codings.values()]
        return np.all([np.ones(len(table), bool), *known], axis=0)

    def matrix(self, table: Table, out: Array | None = None) -> Array:
        """Return the design with one *row* per column, as (columns, rows of data)."""
        out = np.empty((len(self.labels), len(table))) if out is None else out
        values = {factor: coding.columns(table) for factor, coding in self.codings.items()}
        for at, column in enumerate(c for term in self.terms for c in term.columns(values)):
            out[at] = column
        _check_finite(out, self.labels, table)
        return out

    def offset(self, table: Table) -> Array:
        """Return the sum of the offsets: one value per row, or a single zero."""
        if not self.formula.offsets:
            return np.zeros(1)
        values = np.array([self.codings[f].columns(table)[0] for f in self.formula.offsets])
        _check_finite(values, [factor.label for factor in self.formula.offsets], table)
        return values.sum(axis=0)


def _check_finite(matrix: Array, labels: list[str], table: Table) -> None:
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(matrix.sum(axis=1)))
    for i in suspects:
        if (wrong := ~np.isfinite(matrix[i])).any():
            raise ValueError(f"{labels[i]!r} is infinite or undefined in {table.where(wrong)}.")
