"""Group effects: for each level, normal coefficients of a few columns, as in ``(1 + x | g)``."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.expressions import Factor
from bayesjoint.data.formula import Bar, Formula, Product
from bayesjoint.data.table import Table
from bayesjoint.design.factors import Levels, Linear
from bayesjoint.design.regularisers import Cholesky


@dataclass(frozen=True)
class Group:
    """One bar of a formula.

    Attributes
    ----------
    inner : Design
        The columns to the left of the bar.
    seen : ndarray
        Each training level, as a row with its place among the keys of each grouping factor.
    """

    bar: Bar
    inner: Any
    codings: Mapping[Factor, Any]
    seen: Array

    @property
    def grouping(self) -> str:
        """What stands to the right of the bar."""
        return self.bar.grouping

    @property
    def name(self) -> str:
        """What reports call it."""
        return self.bar.label

    @cached_property
    def levels(self) -> list[str]:
        """The names of the training levels."""
        keys = [self.codings[factor].keys for factor in self.bar.by]
        return [":".join(map(list.__getitem__, keys, row)) for row in self.seen.tolist()]

    @cached_property
    def regulariser(self) -> Cholesky:
        """Its prior."""
        return Cholesky(len(self.inner.labels), self.bar.correlated)

    @property
    def width(self) -> int:
        """The number of effects."""
        return len(self.seen) * self.regulariser.width

    @property
    def pairs(self) -> Array:
        """The pairs of columns that have a correlation, as two rows."""
        count = self.regulariser.width * self.bar.correlated
        return np.array([*combinations(range(count), 2)], int).reshape(-1, 2).T

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        """The names of its effects, sds and correlations."""
        names, by = self.inner.labels, self.grouping
        return {
            "effect": [f"{name} | {by}[{level}]" for level in self.levels for name in names],
            "sd": [f"sd({name} | {by})" for name in names],
            "cor": [f"cor({names[i]}, {names[j]} | {by})" for i, j in self.pairs.T],
        }

    def codes(self, table: Table) -> Array:
        """Return each row's place among the training levels, or -1 if it has a new one."""
        own = [self.codings[factor].codes(table)[0] for factor in self.bar.by]
        if len(own) > 1:
            known = pd.MultiIndex.from_arrays(list(self.seen.T))
            return known.get_indexer(pd.MultiIndex.from_arrays(own))
        return pd.Index(self.seen[:, 0]).get_indexer(pd.Index(own[0]))

    def new_codes(self, table: Table) -> Array:
        """Return each row's place among the levels that these rows have."""
        own = [self.codings[factor].codes(table)[1].codes for factor in self.bar.by]
        return np.unique(own, axis=1, return_inverse=True)[1].ravel()


def seen_levels(bar: Bar, codings: Mapping[Factor, Any], table: Table) -> Array:
    """Return `Group.seen` for these training rows, and refuse a single level."""
    codes = [codings[factor].known_codes(table) for factor in bar.by]
    seen = np.unique(codes[0])[:, None] if len(codes) == 1 else np.unique(codes, axis=1).T
    if len(seen) == 1:
        raise ValueError(
            f"{bar.label} has no variance to estimate: {bar.grouping!r} has only one level."
        )
    return seen


def separated(bar: Bar, codings: Mapping[Factor, Linear]) -> list[Bar]:
    """Return the independent terms that a bar stands for, as lme4 reads it.

    ``||`` separates terms, and not columns: a factor or a basis keeps the correlations among its
    own. So ``(0 + x + f || g)`` is ``(0 + x || g) + (0 + f | g)``. lme4 gives ``(f || g)`` an
    intercept beside ``(0 + f | g)``, which already spans it. That adds nothing to the model but a
    variance with no estimate, and so is left out.
    """
    wide = [term for term in bar.inner.terms if any(codings[factor].keys for factor in term)]
    if bar.correlated or not wide:
        return [bar]
    spanned = [
        {factor for factor in term if not isinstance(codings[factor], Levels)} for term in wide
    ]
    single = [term for term in bar.inner.terms if term not in wide and set(term) not in spanned]
    found = [_with_terms(bar, single, correlated=False)] if single else []
    return found + [_with_terms(bar, [term], correlated=True) for term in wide]


def _with_terms(bar: Bar, terms: list[Product], correlated: bool) -> Bar:
    words = [":".join(term) or "1" for term in terms]
    if () not in terms:
        words.insert(0, "0")
    symbol = "|" if correlated else "||"
    other = Bar(f"({' + '.join(words)} {symbol} {bar.grouping})")
    other.inner = Formula(tuple(terms))
    other.correlated = correlated
    other.by = bar.by
    other.grouping = bar.grouping
    return other
