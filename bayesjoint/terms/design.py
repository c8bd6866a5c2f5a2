"""Design matrices: a formula, with the levels and knots it learned from the training rows."""

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data import dates, limits
from bayesjoint.data.expressions import Factor
from bayesjoint.data.formula import Formula, Term
from bayesjoint.data.levels import as_factor
from bayesjoint.data.table import Table
from bayesjoint.errors import listing


class Design:
    """The columns of one linear predictor.

    Attributes
    ----------
    labels : list of str
        The name of each column.
    terms : list of str
        The name of each term. A factor or a spline is one term with several columns.
    term_of : ndarray
        The term of each column.
    """

    def __init__(self, formula: Formula, table: Table) -> None:
        self.formula, self.intercept = formula, () in formula.terms[:1]
        self.levels: dict[Factor, list[str]] = {}
        self._state: dict[Any, Any] = {}
        suffixes = {factor: self._learn(factor, table) for factor in formula.factors}
        # Most terms are one plain column, and skip the general bookkeeping.
        plain = [len(term) == 1 and suffixes[term[0]] == [""] for term in formula.terms]
        self._first = [
            None if alone else self._first_columns(term)
            for term, alone in zip(formula.terms, plain, strict=True)
        ]
        widths = [
            1
            if first is None
            else math.prod(len(suffixes[f]) - skip for f, skip in zip(term, first, strict=True))
            for term, first in zip(formula.terms, self._first, strict=True)
        ]
        limits.check("columns", sum(widths), limits.COLUMNS)
        limits.check_memory("the design matrix", sum(widths) * len(table))
        self.term_of = np.repeat(np.arange(len(widths)), widths)
        self.terms = [str(":".join(term)) or "Intercept" for term in formula.terms]
        self.labels: list[str] = []
        for term, first in zip(formula.terms, self._first, strict=True):
            if first is None:
                self.labels.append(term[0].label)
                continue
            names = [
                [f.label + (s.replace("[", "[T.", 1) if skip else s) for s in suffixes[f][skip:]]
                for f, skip in zip(term, first, strict=True)
            ]
            self.labels += [":".join(parts) or "Intercept" for parts in product(*names)]
        if len(set(self.labels)) < len(self.labels):
            twice = pd.Index(self.labels)[pd.Index(self.labels).duplicated()]
            raise ValueError(f"Two terms are both named {listing(twice)}. Rename the column.")

    def _learn(self, factor: Factor, table: Table) -> list[str]:
        """Fix a factor's levels or basis, and return the endings of its columns' names."""
        value = factor.evaluate(table, self._state)
        if isinstance(value, np.ndarray):
            return [""]
        if factor in self.formula.offsets:
            raise ValueError(f"{factor.label} must be one column of numbers.")
        if isinstance(value, dict):
            return [f"[{key}]" for key in value]
        levels = self.levels[factor] = value.remove_unused_categories().categories.tolist()
        most = min(limits.UNDECLARED_LEVELS, max(10, len(table) // 2))
        if len(levels) > most and factor.function not in ("C", "relevel"):
            advice = "it looks like an identifier. Leave it out, as in '. - name'"
            if dates.are_dates(levels):
                name = factor.label if factor.isidentifier() else f"`{factor.label}`"
                advice = f"it is no factor. Write date({name}) to count its dates in days"
            raise ValueError(
                f"Column {factor.label!r} has {len(levels)} different labels in {len(table)} rows "
                f"({listing(levels, 3)}), so {advice}, or wrap its name in C() to use it as a "
                "factor."
            )
        return [f"[{level}]" for level in levels]

    def _first_columns(self, term: Term) -> list[int]:
        """Apply R's rule: a factor drops its first level if the rest of the term is present."""
        if not self.levels or not any(factor in self.levels for factor in term):
            return [0] * len(term)
        present = {frozenset(other) for other in self.formula.terms}
        main = [
            other for other in self.formula.terms if len(other) == 1 and other[0] in self.levels
        ]
        if main and term != main[0]:
            present.add(frozenset())  # the first factor's columns add up to an intercept
        # A factor with one level keeps it, to be reported as constant.
        return [
            int(len(self.levels.get(factor, ())) > 1 and frozenset(term) - {factor} in present)
            for factor in term
        ]

    def _codes(self, factor: Factor, value: Any) -> Array:
        value = as_factor(value)
        return pd.Index(self.levels[factor]).get_indexer(value.categories)[value.codes]

    def _columns(self, factor: Factor, table: Table) -> Any:
        value = factor.evaluate(table, self._state)
        if factor in self.levels:
            codes = self._codes(factor, value)
            if (codes < 0).any():
                unseen = dict.fromkeys(np.asarray(as_factor(value))[codes < 0].tolist())
                raise ValueError(
                    f"Column {factor.label!r} has the level {listing(unseen)}, which the model was "
                    f"not fitted to. It knows {listing(self.levels[factor], 10)}."
                )
            return codes == np.arange(len(self.levels[factor]))[:, None]
        if isinstance(value, pd.Categorical):
            raise ValueError(f"Column {factor.label!r} must hold numbers, not {listing(value, 2)}.")
        return list(value.values()) if isinstance(value, dict) else (value,)

    def knows(self, table: Table) -> Array:
        """Mark the rows whose values are all finite, with levels that were seen in training."""
        known = np.ones(len(table), bool)
        for factor in self.formula.factors:
            value = factor.evaluate(table, self._state)
            if factor in self.levels:
                known &= self._codes(factor, value) >= 0
            elif isinstance(value, np.ndarray):
                known &= np.isfinite(value)
        return known

    def matrix(self, table: Table, out: Array | None = None) -> Array:
        """Return the design with one *row* per column, as (columns, rows of data)."""
        out = np.empty((len(self.labels), len(table))) if out is None else out
        values = {factor: self._columns(factor, table) for factor in self.formula.factors}
        at = 0
        for term, first in zip(self.formula.terms, self._first, strict=True):
            pieces = (
                [values[term[0]]]
                if first is None
                else [values[f][k:] for f, k in zip(term, first, strict=True)]
            )
            for parts in product(*pieces):
                out[at] = parts[0] if len(parts) == 1 else math.prod(parts)
                at += 1
        _check_finite(out, self.labels, table)
        return out

    def offset(self, table: Table) -> Array:
        """Return the sum of the offsets: one value per row, or a single zero."""
        if not self.formula.offsets:
            return np.zeros(1)
        values = np.array([self._columns(factor, table)[0] for factor in self.formula.offsets])
        _check_finite(values, [factor.label for factor in self.formula.offsets], table)
        return values.sum(axis=0)


def _check_finite(matrix: Array, labels: list[str], table: Table) -> None:
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(matrix.sum(axis=1)))
    for i in suspects:
        if (wrong := ~np.isfinite(matrix[i])).any():
            raise ValueError(f"{labels[i]!r} is infinite or undefined in {table.where(wrong)}.")
