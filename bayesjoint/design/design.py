"""Design matrices: a formula's terms, with what they learnt from the training rows."""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data import limits
from bayesjoint.data.expressions import Factor
from bayesjoint.data.formula import Bar, Formula, Product
from bayesjoint.data.table import Table
from bayesjoint.design import curves, factors
from bayesjoint.design.curves import Curve
from bayesjoint.design.factors import Levels, Linear
from bayesjoint.design.groups import Group, seen_levels, separated
from bayesjoint.design.indexed import Indexed
from bayesjoint.errors import listing

_MANY_LEVELS = 100  # beyond which looking a factor up costs less than multiplying by its columns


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
    curves, groups : list
        The random terms, whose regularisers are quadratic. Their columns are not in `matrix`.
    independent_columns : bool
        Whether ``||`` separates even the columns of one factor, as in a file of format 2.
    """

    independent_columns = False

    def __init__(self, formula: Formula, codings: dict[Factor, Linear]) -> None:
        self.curves, self.groups = list[Curve](), list[Group]()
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
        _check_distinct(self.labels, "Rename the column.")
        self._in_terms = {f: codings[f] for term in formula.terms for f in term}

    @classmethod
    def learn(cls, formula: Formula, table: Table, w: Array) -> Self:
        """Fix the levels and knots on the training rows."""
        codings = {}
        for factor in formula.factors:
            codings[factor] = coding = factors.learn(factor, table)
            if coding.keys and (own := [s for s in formula.smooths if factor in s.arguments]):
                raise ValueError(
                    f"{own[0].name} needs a column of numbers, not {listing(coding.keys, 2)}. For "
                    f"a factor's effects, write {factor} or (1 | {factor})."
                )
        for smooth in formula.smooths:
            if smooth.by in {bar.grouping for bar in formula.bars} and not codings[smooth.by].keys:
                raise ValueError(
                    f"{smooth.name} would be multiplied by the numbers in {smooth.by!r}, which "
                    f"label a group. Write by=C({smooth.by})."
                )
        values = [
            curves.distinct_values(smooth, codings, table, curves.ends(smooth, codings, table))
            for smooth in formula.smooths
        ]
        return cls(formula, codings).with_knots(values, table, w)

    def with_knots(self, values: Sequence[curves.Values], table: Table, w: Array) -> Self:
        """Learn the random terms from these rows, with each smooth's knots among its `values`."""
        design = copy.copy(self)
        design.curves = [
            curve
            for smooth, own in zip(self.formula.smooths, values, strict=True)
            for curve in curves.learn(smooth, self.codings, table, w, own)
        ]
        for curve in design.curves:
            share = w * curve.covers(table)
            share /= share.sum() or 1.0
            x = design.whole(curve, table)
            centre = x @ share * curve.is_centred
            size = np.linalg.qr(((x - centre[:, None]) * np.sqrt(share)).T, "r")
            curve.memory.update(centre=centre, size=size)
        return design.regrouped(table)

    def regrouped(self, table: Table) -> Self:
        """Return the design whose groups know only the levels in these rows."""
        seen = [seen_levels(bar, self.codings, table) for bar in self._bars()]
        return self.with_random_terms(self.memory | {"groups": seen})

    def _bars(self) -> list[Bar]:
        """List the bar of each group."""
        if self.independent_columns:
            return list(self.formula.bars)
        return [own for bar in self.formula.bars for own in separated(bar, self.codings)]

    @property
    def memory(self) -> dict[str, Any]:
        """What the random terms learnt."""
        smooths = self.formula.smooths
        return {
            "curves": [[smooths.index(curve.smooth), curve.memory] for curve in self.curves],
            "groups": [group.seen for group in self.groups],
            "independent_columns": self.independent_columns,
        }

    def with_random_terms(self, memory: dict[str, Any]) -> Self:
        """Return the design with the random terms that have this `memory`."""
        formula, codings = self.formula, self.codings
        if not (formula.smooths or formula.bars):
            return self
        other = type(self)(formula, codings)
        other.independent_columns = memory["independent_columns"]
        other.curves = [Curve(formula.smooths[k], codings, own) for k, own in memory["curves"]]
        other.groups = [
            Group(bar, Design(bar.inner, {f: codings[f] for f in bar.inner.factors}), codings, seen)
            for bar, seen in zip(other._bars(), memory["groups"], strict=True)
        ]
        names = [name for key in ("smooth", "sd") for name in other.random_labels.get(key, ())]
        _check_distinct(names, "Leave one out.")
        return other

    @cached_property
    def random_labels(self) -> dict[str, list[str]]:
        """The labels of each kind of parameter that the random terms have."""
        bent = [curve for curve in self.curves if curve.width]
        found = {
            "smooth": [curve.name for curve in self.curves],
            "basis": [f"{curve.name}[{j}]" for curve in bent for j in range(curve.width)],
            "roughness": [
                curve.name + f"[{m}]" * (len(curve.regulariser.weights) > 1)
                for curve in bent
                for m in range(len(curve.regulariser.weights))
            ],
        }
        for key in ("effect", "sd", "cor"):
            found[key] = [label for group in self.groups for label in group.labels[key]]
        return {key: labels for key, labels in found.items() if labels}

    def places(self, terms: Iterable[Product]) -> list[int]:
        """Return where these terms of the formula are in `terms`."""
        wanted = set(map(frozenset, terms))
        return [k for k, term in enumerate(self.formula.terms) if frozenset(term) in wanted]

    def place(self, curve: Curve) -> int:
        """Return where a curve is in `curves`."""
        return self.random_labels["smooth"].index(curve.name)

    def own_columns(self, curve: Curve) -> Array:
        """Return the places of the straight columns that a curve's smooth brought in."""
        return np.flatnonzero(np.isin(self.term_of, self.places(curve.smooth.own)))

    def whole(self, curve: Curve, table: Table) -> Array:
        """Return a smooth's columns: its `own_columns`, and then its curve's."""
        terms = [self.terms[k] for k in self.places(curve.smooth.own)]
        values = {c.factor: c.columns(table) for term in terms for c, _ in term.factors}
        straight = [column for term in terms for column in term.columns(values)]
        return np.vstack([*straight, curve.columns(table)]) * curve.covers(table)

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
        grouping = {factor for bar in self.formula.bars for factor in bar.by} - {*self._in_terms}
        known = [coding.knows(table) for f, coding in self.codings.items() if f not in grouping]
        return np.all([np.ones(len(table), bool), *known], axis=0)

    def matrix(self, table: Table, out: Array | None = None) -> Array:
        """Return the design with one *row* per column, as (columns, rows of data)."""
        out = np.empty((len(self.labels), len(table))) if out is None else out
        values = {factor: coding.columns(table) for factor, coding in self._in_terms.items()}
        for at, column in enumerate(c for term in self.terms for c in term.columns(values)):
            out[at] = column
        _check_finite(out, self.labels, table)
        return out

    @cached_property
    def many_levels(self) -> int | None:
        """The place of the widest factor that has many levels and is in no interaction."""
        uses = Counter(factor for term in self.formula.terms for factor in term)
        widths = {
            k: self.terms[k].width
            for k, term in enumerate(self.formula.terms if self.levels else ())
            if len(term) == 1 and uses[term[0]] == 1 and term[0] in self.levels
        }
        widest = max(widths, key=widths.__getitem__, default=None)
        return widest if widest is not None and widths[widest] >= _MANY_LEVELS else None

    def indexed(self, table: Table) -> Indexed:
        """Return the design with the columns of `many_levels` as each row's level."""
        others, coding, skip = self._apart
        by_level = np.eye(len(coding.keys))[skip:]
        at = self.term_of == self.many_levels
        return Indexed(at, others.matrix(table), by_level, coding.known_codes(table))

    @cached_property
    def _apart(self) -> tuple[Self, Any, int]:
        """The other terms with their columns as they are here, and that factor's coding."""
        others, k = copy.copy(self), self.many_levels or 0
        ((coding, skip),) = self.terms[k].factors
        others.terms = self.terms[:k] + self.terms[k + 1 :]
        others.labels = [label for term in others.terms for label in term.labels]
        others._in_terms = {f: own for f, own in self._in_terms.items() if own is not coding}
        return others, coding, skip

    def times(self, coefficients: Array, table: Table) -> Array:
        """Multiply coefficients, along their last axis, by the design."""
        return coefficients @ (self.matrix if self.many_levels is None else self.indexed)(table)

    def sds(self, table: Table) -> Array:
        """Return each column's standard deviation."""
        if self.many_levels is None:
            return self.matrix(table).std(axis=1)
        x = self.indexed(table)
        means = x @ np.full(len(table), 1 / len(table))
        found = np.sqrt(np.abs(means * (1 - means)))
        found[~x.looked_up] = x.dense.std(axis=1)
        return found

    def offset(self, table: Table) -> Array:
        """Return the sum of the offsets: one value per row, or a single zero."""
        if not self.formula.offsets:
            return np.zeros(1)
        values = np.array([self.codings[f].columns(table)[0] for f in self.formula.offsets])
        _check_finite(values, [factor.label for factor in self.formula.offsets], table)
        return values.sum(axis=0)


def _check_distinct(labels: list[str], advice: str) -> None:
    if len(set(labels)) < len(labels):
        twice = pd.Index(labels)[pd.Index(labels).duplicated()]
        raise ValueError(f"Two terms are both named {listing(twice)}. {advice}")


def _check_finite(matrix: Array, labels: list[str], table: Table) -> None:
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(matrix.sum(axis=1)))
    for i in suspects:
        if (wrong := ~np.isfinite(matrix[i])).any():
            raise ValueError(f"{labels[i]!r} is infinite or undefined in {table.where(wrong)}.")
