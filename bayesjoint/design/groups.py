"""Group effects: for each level, normal coefficients of a few columns, as in ``(1 + x | g)``."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.expressions import Factor
from bayesjoint.data.formula import Bar, Formula, Product
from bayesjoint.data.table import Table
from bayesjoint.design.factors import Levels, Linear
from bayesjoint.design.operator import Sparse
from bayesjoint.design.regularisers import Cholesky


class InnerDesign(Protocol):
    """What a group needs of the `Design` to the left of its bar."""

    labels: list[str]
    intercept: bool

    def matrix(self, table: Table) -> Array:
        """Return the (columns, rows) design."""


@dataclass(frozen=True)
class Group:
    """One bar of a formula.

    Attributes
    ----------
    inner : InnerDesign
        The columns to the left of the bar.
    seen : ndarray
        Each training level, as a row with its place among the keys of each grouping factor.
    """

    bar: Bar
    inner: InnerDesign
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
        return [
            ":".join(names[place] for names, place in zip(keys, row, strict=True))
            for row in self.seen.tolist()
        ]

    @cached_property
    def regulariser(self) -> Cholesky:
        """The normal prior of one level's effects."""
        return Cholesky(len(self.inner.labels), self.bar.correlated)

    @property
    def width(self) -> int:
        """The number of effects."""
        return len(self.seen) * self.regulariser.width

    @property
    def pairs(self) -> Array:
        """The pairs of columns that have a correlation, as two rows."""
        count = self.regulariser.width if self.bar.correlated else 0
        return np.array([*combinations(range(count), 2)], int).reshape(-1, 2).T

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        """The names of its effects, sds and correlations."""
        names = self.inner.labels
        by = self.grouping
        return {
            "effect": [f"{name} | {by}[{level}]" for level in self.levels for name in names],
            "sd": [f"sd({name} | {by})" for name in names],
            "cor": [f"cor({names[i]}, {names[j]} | {by})" for i, j in self.pairs.T],
        }

    def codes(self, table: Table) -> Array:
        """Return each row's place among the training levels, or -1 if it has a new one."""
        by_factor = []
        for factor in self.bar.by:
            places, _ = self.codings[factor].codes(table)
            by_factor.append(places)
        if len(by_factor) > 1:
            known = pd.MultiIndex.from_arrays(list(self.seen.T))
            return known.get_indexer(pd.MultiIndex.from_arrays(by_factor))
        return pd.Index(self.seen[:, 0]).get_indexer(pd.Index(by_factor[0]))

    def new_codes(self, table: Table) -> Array:
        """Return each row's place among the levels that these rows have."""
        by_factor = []
        for factor in self.bar.by:
            _, labels = self.codings[factor].codes(table)
            by_factor.append(labels.codes)
        _, places = np.unique(by_factor, axis=1, return_inverse=True)
        return places.ravel()

    def is_new(self, table: Table) -> Array:
        """Mark the rows whose level was not seen in training."""
        return self.codes(table) < 0

    def columns(self, table: Table) -> Sparse:
        """Return the columns of its effects, level by level. A new level's rows are zero."""
        codes = self.codes(table)
        values = self.inner.matrix(table) * (codes >= 0)
        each = len(values)
        places = each * codes.clip(0) + np.arange(each)[:, None]
        return Sparse(self.width, places, values)

    def covariance(self, sds: Array, correlations: Array) -> Array:
        """Return that of one level's effects, given its sds and correlations on a last axis."""
        each = self.regulariser.width
        matrix = np.zeros((*sds.shape, each)) + np.eye(each)
        first, second = self.pairs
        matrix[..., first, second] = correlations
        matrix[..., second, first] = correlations
        return matrix * sds[..., None] * sds[..., None, :]

    def new_level_variance(self, covariance: Array, table: Table) -> Array:
        """Return z'Gz, the variance that an unknown effect adds to a row with a new level.

        It is (..., rows), for a `covariance` G in the last two axes, and 0 in the other rows.
        """
        z = self.inner.matrix(table) * self.is_new(table)
        return (covariance @ z * z).sum(axis=-2).clip(0)

    def draw_levels(self, covariance: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw the effects of some new levels, as (..., levels, effects of one level)."""
        variances, axes = np.linalg.eigh(covariance)  # it may be singular
        *leading, each = variances.shape
        normal = rng.normal(size=(*leading, count, each))
        return normal * np.sqrt(variances.clip(0))[..., None, :] @ axes.mT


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
    # A wide term has several columns.
    wide = [term for term in bar.inner.terms if any(codings[factor].keys for factor in term)]
    if bar.correlated or not wide:
        return [bar]
    # Over all its levels, a wide term adds up to the product of its numeric factors.
    spanned = [
        {factor for factor in term if not isinstance(codings[factor], Levels)} for term in wide
    ]
    single = [term for term in bar.inner.terms if term not in wide and set(term) not in spanned]
    found = [_with_terms(bar, single, correlated=False)] if single else []
    return found + [_with_terms(bar, [term], correlated=True) for term in wide]


def _with_terms(bar: Bar, terms: list[Product], correlated: bool) -> Bar:
    """Return a bar with the same grouping, and these terms to the left of it."""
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
