"""Design matrices: a formula's terms, with what they learnt from the training rows.

A *factor* is a column of the data or an expression in columns, whether it holds numbers or levels.
Its *coding* turns it into one or more columns. A *term* is a product of factors, and its columns
are the products of theirs. So ``x:g`` has one column for each level of g.
"""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data import limits
from bayesjoint.data.expressions import Factor
from bayesjoint.data.formula import INTERCEPT, Bar, Formula, Product
from bayesjoint.data.table import Table
from bayesjoint.design import curves, factors
from bayesjoint.design.curves import Curve
from bayesjoint.design.factors import Levels, Linear
from bayesjoint.design.groups import Group, seen_levels, separated
from bayesjoint.design.indexed import Indexed
from bayesjoint.errors import listing

#: From this many columns on, looking a factor's level up costs less than multiplying by them.
_MANY_LEVELS = 100


class TermFactor(NamedTuple):
    """A factor as one term uses it.

    Attributes
    ----------
    coding : Linear
    skip : int
        How many of its first columns are left out: 1 if it has a reference level, and else 0.
    """

    coding: Linear
    skip: int


@dataclass(frozen=True)
class Term:
    """A product of factors, whose columns enter and leave a model together.

    Attributes
    ----------
    name : str
    factors : list of TermFactor
        It is empty for the intercept.
    regulariser : {"free", "sparse"}
        Whether a penalty or a shrinkage prior acts on it.
    """

    name: str
    factors: list[TermFactor]
    regulariser: Literal["free", "sparse"]

    @property
    def width(self) -> int:
        """The number of columns."""
        return math.prod(coding.width - skip for coding, skip in self.factors)

    @property
    def labels(self) -> list[str]:
        """The names of the columns."""
        by_factor = [coding.labels(skip) for coding, skip in self.factors]
        if not by_factor:
            return [self.name]
        if len(by_factor) == 1:  # the usual case, and there may be thousands
            return by_factor[0]
        return [":".join(labels) for labels in product(*by_factor)]

    def columns(self, values: Mapping[Factor, Sequence[Array] | Array]) -> Iterator[Array | int]:
        """Yield the columns, given those of each factor. The intercept's is the number 1."""
        by_factor = [values[coding.factor][skip:] for coding, skip in self.factors]
        for columns in product(*by_factor):
            yield columns[0] if len(columns) == 1 else math.prod(columns)


class Design:
    """The columns of one linear predictor.

    `learn` makes one from the training rows. The constructor makes only the fixed terms, from
    codings that are known, and `with_random_terms` adds the rest.

    Attributes
    ----------
    formula : Formula
    codings : dict
        The coding of each factor, with those of the offsets and the random terms.
    levels : dict
        The levels of each factor that has them.
    intercept : bool
        Whether the first term is an intercept.
    terms : list of Term
        The fixed terms, in the order of the formula's.
    labels : list of str
        The name of each column.
    term_of : ndarray
        The place in `terms` of each column's term.
    curves, groups : list
        The random terms, whose regularisers are quadratic. Their columns are not in `matrix`.
    independent_columns : bool
        Whether ``||`` separates even the columns of one factor, as in a file of format 2.
    """

    independent_columns = False

    def __init__(self, formula: Formula, codings: dict[Factor, Linear]) -> None:
        for factor in formula.offsets:
            if codings[factor].keys:
                raise ValueError(f"{factor.label} must be one column of numbers.")
        self.formula = formula
        self.codings = codings
        self.levels = {
            factor: coding.keys for factor, coding in codings.items() if isinstance(coding, Levels)
        }
        self.intercept = formula.terms[:1] == (INTERCEPT,)
        self.terms = [self._term(term) for term in formula.terms]
        self.curves: list[Curve] = []
        self.groups: list[Group] = []

        widths = [term.width for term in self.terms]
        limits.check("columns", sum(widths), limits.COLUMNS)
        self.term_of = np.repeat(np.arange(len(widths)), widths)
        self.labels = [label for term in self.terms for label in term.labels]
        _check_distinct(self.labels, "Rename the column.")

    def _term(self, term: Product) -> Term:
        if term == INTERCEPT:
            return Term("Intercept", [], "free")
        coded = [
            TermFactor(self.codings[factor], skip=int(self._has_reference(factor, term)))
            for factor in term
        ]
        return Term(str(":".join(term)), coded, "sparse")

    def _has_reference(self, factor: Factor, term: Product) -> bool:
        """Apply R's rule: a factor drops its first level if the rest of the term is present."""
        if factor not in self.levels:
            return False
        if len(self.levels[factor]) == 1:  # it stays, to be reported as constant
            return False
        if len(term) > 1:
            return frozenset(term) - {factor} in self.formula.present
        if self.intercept:
            return True
        # Without an intercept, the first factor keeps all its columns, which add up to one.
        main_effects = (other[0] for other in self.formula.terms if len(other) == 1)
        first_with_levels = next(other for other in main_effects if other in self.levels)
        return factor != first_with_levels

    # Learning from the training rows

    @classmethod
    def learn(cls, formula: Formula, table: Table, w: Array) -> Self:
        """Fix the levels and knots on the training rows, whose case weights are `w`."""
        codings = {}
        for factor in formula.factors:
            codings[factor] = factors.learn(factor, table)
            _check_smooth_argument(codings[factor], formula)
        _check_smooth_multipliers(formula, codings)

        values = []
        for smooth in formula.smooths:
            ends = curves.ends(smooth, codings, table)
            values.append(curves.distinct_values(smooth, codings, table, ends))
        return cls(formula, codings).with_knots(values, table, w)

    def with_knots(self, values: Sequence[curves.Values], table: Table, w: Array) -> Self:
        """Learn the random terms from these rows, with each smooth's knots among its `values`."""
        design = copy.copy(self)
        design.curves = []
        for smooth, its_values in zip(self.formula.smooths, values, strict=True):
            design.curves += curves.learn(smooth, self.codings, table, w, its_values)
        for curve in design.curves:
            design._learn_moments(curve, table, w)
        return design.regrouped(table)

    def _learn_moments(self, curve: Curve, table: Table, w: Array) -> None:
        """Store the means of a smooth's columns, and a root R of their covariance.

        Reports centre the smooth by the first. By the second, its sd over the rows is ‖Rβ‖.
        """
        share = w * curve.covers(table)
        share /= share.sum() or 1.0
        x = self.whole(curve, table)
        centre = x @ share if curve.is_centred else np.zeros(len(x))
        deviations = (x - centre[:, None]) * np.sqrt(share)
        curve.memory.update(centre=centre, size=np.linalg.qr(deviations.T, "r"))

    def regrouped(self, table: Table) -> Self:
        """Return the design whose groups know only the levels in these rows."""
        seen = [seen_levels(bar, self.codings, table) for bar in self._bars()]
        return self.with_random_terms(self.memory | {"groups": seen})

    # Random terms

    def _bars(self) -> list[Bar]:
        """List the bar of each group. One bar of the formula with ``||`` may give several."""
        if self.independent_columns:
            return list(self.formula.bars)
        return [bar for written in self.formula.bars for bar in separated(written, self.codings)]

    @property
    def memory(self) -> dict[str, Any]:
        """What the random terms learnt, as a saved file holds it."""
        smooths = self.formula.smooths
        return {
            "curves": [[smooths.index(curve.smooth), curve.memory] for curve in self.curves],
            "groups": [group.seen for group in self.groups],
            "independent_columns": self.independent_columns,
        }

    def with_random_terms(self, memory: dict[str, Any]) -> Self:
        """Return the design with the random terms that have this `memory`."""
        formula = self.formula
        codings = self.codings
        if not (formula.smooths or formula.bars):
            return self

        design = type(self)(formula, codings)
        design.independent_columns = memory["independent_columns"]
        for place, learnt in memory["curves"]:
            design.curves.append(Curve(formula.smooths[place], codings, learnt))
        for bar, seen in zip(design._bars(), memory["groups"], strict=True):
            inner = Design(bar.inner, {factor: codings[factor] for factor in bar.inner.factors})
            design.groups.append(Group(bar, inner, codings, seen))

        labels = design.random_labels
        _check_distinct([*labels.get("smooth", []), *labels.get("sd", [])], "Leave one out.")
        return design

    @cached_property
    def random_labels(self) -> dict[str, list[str]]:
        """The labels of each kind of parameter that the random terms have.

        Curves have "smooth", "basis" and "roughness", and groups have "effect", "sd" and "cor".
        """
        smooth = [curve.name for curve in self.curves]
        basis = []
        roughness = []
        for curve in self.curves:
            if not curve.width:  # the data allow no more than a line
                continue
            basis += [f"{curve.name}[{j}]" for j in range(curve.width)]
            directions = len(curve.regulariser.weights)
            if directions == 1:
                roughness.append(curve.name)
            else:
                roughness += [f"{curve.name}[{j}]" for j in range(directions)]

        by_kind = {"smooth": smooth, "basis": basis, "roughness": roughness}
        for kind in ("effect", "sd", "cor"):
            by_kind[kind] = [label for group in self.groups for label in group.labels[kind]]
        return {kind: labels for kind, labels in by_kind.items() if labels}

    def place(self, curve: Curve) -> int:
        """Return where a curve is in `curves`."""
        return self.random_labels["smooth"].index(curve.name)

    def own_columns(self, curve: Curve) -> Array:
        """Return the places of the straight columns that a curve's smooth brought in."""
        return np.flatnonzero(np.isin(self.term_of, self.places(curve.smooth.own)))

    def whole(self, curve: Curve, table: Table) -> Array:
        """Return a smooth's columns: its `own_columns`, and then its curve's."""
        terms = [self.terms[k] for k in self.places(curve.smooth.own)]
        straight = list(_columns(terms, table))
        return np.vstack([*straight, curve.columns(table)]) * curve.covers(table)

    # How the fixed terms are related

    def places(self, terms: Iterable[Product]) -> list[int]:
        """Return where these terms of the formula are in `terms`."""
        wanted = set(map(frozenset, terms))
        return [k for k, term in enumerate(self.formula.terms) if frozenset(term) in wanted]

    @cached_property
    def margins(self) -> dict[int, list[int]]:
        """The terms that each term contains: a and b for ``a:b``, and x for ``I(x**2)``.

        Terms go by their places, and one without margins is left out.
        """
        terms = self.formula.terms
        has_interactions = any(len(term) > 1 for term in terms)
        has_expressions = any(factor.code for factor in self.codings)
        if not (has_interactions or has_expressions):
            return {}

        # As a monomial, a term contains those that divide it. For counters, that is a < b.
        monomials = [_monomial(term) for term in terms]
        # A divisor's first variable is one of the term's own, so only those terms need be tried.
        by_first_variable = defaultdict(list)
        for place, monomial in enumerate(monomials):
            if monomial:
                by_first_variable[min(monomial)].append(place)

        margins = {}
        for place, monomial in enumerate(monomials):
            candidates = [other for variable in monomial for other in by_first_variable[variable]]
            divisors = sorted(other for other in candidates if monomials[other] < monomial)
            if divisors:
                margins[place] = divisors
        return margins

    @cached_property
    def spans_one(self) -> Array:
        """The columns that add up to an intercept that the formula lacks, as in ``0 + g``."""
        if not self.intercept:
            for place, term in enumerate(self.terms):
                if all(isinstance(coding, Levels) and not skip for coding, skip in term.factors):
                    return np.flatnonzero(self.term_of == place)
        return np.zeros(0, int)

    @property
    def has_codings(self) -> bool:
        """Whether the same model could be written with other columns, beyond their units."""
        has_term_of_several_columns = len(self.labels) > len(self.terms)
        return has_term_of_several_columns or bool(self.margins) or len(self.spans_one) > 0

    @cached_property
    def many_levels(self) -> int | None:
        """The place of the widest factor that has many levels and is in no interaction."""
        if not self.levels:
            return None
        appearances = Counter(factor for term in self.formula.terms for factor in term)
        alone = {(factor,) for factor in self.levels if appearances[factor] == 1}
        candidates = [
            place
            for place, term in enumerate(self.formula.terms)
            if term in alone and self.terms[place].width >= _MANY_LEVELS
        ]
        return max(candidates, key=lambda place: self.terms[place].width, default=None)

    # The columns in some rows

    def knows(self, table: Table) -> Array:
        """Mark the rows whose values are all finite, with levels that were seen in training."""
        # A random effect can be predicted for a new level, but a fixed one cannot.
        in_fixed_terms = {factor for term in self.formula.terms for factor in term}
        only_grouping = {factor for bar in self.formula.bars for factor in bar.by} - in_fixed_terms
        known = np.ones(len(table), bool)
        for factor, coding in self.codings.items():
            if factor not in only_grouping:
                known &= coding.knows(table)
        return known

    def matrix(self, table: Table, out: Array | None = None) -> Array:
        """Return the fixed terms' design as (columns, rows), in `out` if that is given."""
        return _matrix(self.terms, self.labels, table, out)

    def indexed(self, table: Table) -> Indexed:
        """Return the design with the columns of `many_levels` as each row's level."""
        assert self.many_levels is not None
        ((coding, skip),) = self.terms[self.many_levels].factors
        assert isinstance(coding, Levels)
        looked_up = self.term_of == self.many_levels

        other_terms = [term for k, term in enumerate(self.terms) if k != self.many_levels]
        other_labels = [self.labels[column] for column in np.flatnonzero(~looked_up)]
        dense = _matrix(other_terms, other_labels, table)
        by_level = np.eye(len(coding.keys))[skip:]
        return Indexed(looked_up, dense, by_level, coding.known_codes(table))

    def times(self, coefficients: Array, table: Table) -> Array:
        """Multiply coefficients, along their last axis, by the design."""
        if self.many_levels is None:
            return coefficients @ self.matrix(table)
        return coefficients @ self.indexed(table)

    def sds(self, table: Table) -> Array:
        """Return each column's standard deviation, without weights."""
        if self.many_levels is None:
            return self.matrix(table).std(axis=1)
        x = self.indexed(table)
        means = x @ np.full(len(table), 1 / len(table))
        sds = np.sqrt(np.abs(means * (1 - means)))  # that of an indicator
        sds[~x.looked_up] = x.dense.std(axis=1)
        return sds

    def offset(self, table: Table) -> Array:
        """Return the sum of the offsets: one value per row, or a single zero."""
        offsets = self.formula.offsets
        if not offsets:
            return np.zeros(1)
        values = np.array([self.codings[factor].columns(table)[0] for factor in offsets])
        _check_finite(values, [factor.label for factor in offsets], offsets, table)
        return values.sum(axis=0)


def _monomial(term: Product) -> Counter[str]:
    """Return the power of each variable in a term: x twice and z once for ``I(x**2):z``."""
    powers = Counter[str]()
    for factor in term:
        powers += factor.powers()
    return powers


def _columns(terms: list[Term], table: Table) -> Iterator[Array | int]:
    """Yield the terms' columns in some rows. A factor that several share is evaluated once."""
    values = {}
    for term in terms:
        for coding, _ in term.factors:
            if coding.factor not in values:
                values[coding.factor] = coding.columns(table)
    for term in terms:
        yield from term.columns(values)


def _matrix(terms: list[Term], labels: list[str], table: Table, out: Array | None = None) -> Array:
    if out is None:
        out = np.empty((len(labels), len(table)))
    for place, column in enumerate(_columns(terms, table)):
        out[place] = column
    _check_finite(out, labels, (coding.factor for t in terms for coding, _ in t.factors), table)
    return out


def _check_smooth_argument(coding: Linear, formula: Formula) -> None:
    """Refuse a smooth of a factor that has levels, or is a basis already."""
    if not coding.keys:
        return
    factor = coding.factor
    for smooth in formula.smooths:
        if factor in smooth.arguments:
            raise ValueError(
                f"{smooth.name} needs a column of numbers, not {listing(coding.keys, 2)}. For "
                f"a factor's effects, write {factor} or (1 | {factor})."
            )


def _check_smooth_multipliers(formula: Formula, codings: Mapping[Factor, Linear]) -> None:
    """Refuse ``s(x, by=g)`` where g holds numbers that ``(1 | g)`` shows to be labels."""
    groupings = {bar.grouping for bar in formula.bars}
    for smooth in formula.smooths:
        if smooth.by in groupings and not codings[smooth.by].keys:
            raise ValueError(
                f"{smooth.name} would be multiplied by the numbers in {smooth.by!r}, which "
                f"label a group. Write by=C({smooth.by})."
            )


def _check_distinct(labels: list[str], advice: str) -> None:
    if len(set(labels)) < len(labels):
        index = pd.Index(labels)
        raise ValueError(f"Two terms are both named {listing(index[index.duplicated()])}. {advice}")


def _check_finite(
    matrix: Array, labels: list[str], sources: Iterable[Factor], table: Table
) -> None:
    """Refuse a column that is infinite or NaN, and name its rows.

    A column that is one of the factors in `sources` is quoted as the user typed that.
    """
    # Sums find such columns without a second array of the matrix's size. They can also overflow.
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(matrix.sum(axis=1)))
    for column in suspects:
        wrong = ~np.isfinite(matrix[column])
        if wrong.any():
            label = labels[column]
            name = next((factor.typed for factor in sources if factor == label), label)
            raise ValueError(f"{name!r} is infinite or undefined in {table.where(wrong)}.")
