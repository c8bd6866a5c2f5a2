"""The comparisons that say what a column does: its slope, or contrasts where it has none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.dates import from_days
from bayesjoint.data.expressions import Factor
from bayesjoint.data.formula import uses_of
from bayesjoint.data.table import Table
from bayesjoint.design.design import Design
from bayesjoint.design.factors import Levels, Linear
from bayesjoint.errors import DataWarning, listing, warn
from bayesjoint.inference.effects.slopes import Number, Sensitivity
from bayesjoint.inference.effects.steps import Steps
from bayesjoint.predict.predictor import Predictor
from bayesjoint.results import batches
from bayesjoint.spec import Spec

_MOST_STEPS = 12  # of a number, each of which has a line of its own


@dataclass(frozen=True, eq=False)
class Scenario:
    """What is averaged: a sum of multiples of the quantity, in altered copies of the rows.

    Attributes
    ----------
    copies : callable
        Returns each copy of some rows, with its multiplier.
    cells : int
        How many numbers that takes for each row.
    """

    predictor: Predictor
    copies: Callable[[Table], Sequence[tuple[Table, Array | float]]]
    cells: int = 0

    @classmethod
    def of(
        cls, predictor: Predictor, alter: Callable[[Table], Table], cells: int = 0
    ) -> "Scenario":
        """Take the quantity itself, in one copy."""
        return cls(predictor, lambda table: [(alter(table), 1.0)], cells)


class Contrast(NamedTuple):
    """The average in one scenario less that in another. A slope has only the first."""

    name: str
    high: Scenario
    low: Scenario | None = None


def effect_factors(design: Design) -> list[Factor]:
    """List the factors whose columns have coefficients, without offsets and groupings."""
    formula = design.formula
    factors = [factor for term in formula.terms for factor in term]
    factors += [factor for smooth in formula.smooths for factor in smooth.factors]
    return factors + [factor for bar in formula.bars for factor in bar.inner.factors]


def text_dates(spec: Spec) -> set[str]:
    """Name the columns of text that ``date()`` reads."""
    formulas = [design.formula for design in spec.designs.values()]
    return set(uses_of(formulas).dates) - set(spec.table.times)


def of_column(
    name: str, spec: Spec, predictor: Predictor, table: Table, sensitivity: Sensitivity
) -> list[Contrast]:
    """Return the contrasts of one column, to be averaged over a table's rows."""
    known = spec.training()[0] if len(spec.table) else table
    codings = [
        design.codings[factor]
        for design in spec.designs.values()
        for factor in dict.fromkeys([*effect_factors(design), *design.formula.offsets])
        if name in factor.columns()
    ]
    as_levels = [own for own in codings if isinstance(own, Levels) and _is_column(own.factor)]
    if as_levels and not len(spec.table):
        known = _with_every_level(name, table, as_levels[0].keys)
    if as_levels or not isinstance(known.columns[name], np.ndarray):
        return _of_levels(name, predictor, known, as_levels[0].keys if as_levels else [])
    steps = Steps(name, codings, known.times)
    if name in known.exact and (len(steps) or steps.has_joint):  # codes too long for a double
        return _of_levels(name, predictor, known, [])
    if np.isin(known.columns[name], (0, 1)).all():
        return [_between(name, predictor, known, 1.0, 0.0)]

    number = Number(name, predictor, known, table)
    found = []
    singular = number.singular_rows(table) if number.has_slope else np.zeros(len(table), bool)
    across_steps: list[Contrast] = []
    if len(steps):
        stepped = _StepContrasts(number, steps, known, table)
        if (at_poles := stepped.rows_at_poles()).any():
            singular |= at_poles
        else:
            across_steps = stepped.all(_any_levels(codings))
        if not len(spec.table) and (unseen := steps.constant_over(stepped.values)):
            warn(
                f"There is no contrast for {listing(unseen)}: these rows are all on one side of "
                "it, and the result holds no others. Pass data that have both sides.",
                DataWarning,
            )
    if number.has_slope and not singular.any():
        tangent = partial(number.along_tangent, sensitivity)
        found.append(Contrast("dY/dX", Scenario(number.predictor, tangent, number.cells)))
    if singular.any() or steps.has_joint:
        low, high = _quartiles(known.columns[name])
        found.append(_between(name, predictor, known, high, low))
    if singular.any():
        warn(
            f"{name!r} has no average slope, since that is infinite in {table.where(singular)}. "
            f"Its effect is the contrast {found[0].name}, between its quartiles.",
            DataWarning,
        )
    return found + across_steps


def _with_every_level(name: str, table: Table, levels: list[str]) -> Table:
    """Return a row for each fitted level of a column, for a result that holds no rows."""
    factor = pd.Categorical(levels, pd.Index(levels, dtype=object))
    index = pd.RangeIndex(len(levels))
    if not isinstance(table.columns[name], np.ndarray):
        return Table({name: factor}, index)
    if table.is_date(name):
        since_1970 = pd.to_datetime(levels, utc=True) - pd.Timestamp(0, tz="UTC")
        numbers = np.asarray(since_1970 / pd.Timedelta(days=1))
    else:
        spelt = [{"False": "0", "True": "1"}.get(level, level) for level in levels]
        numbers = pd.to_numeric(np.array(spelt, object), errors="coerce")
    return Table({name: numbers.astype(float)}, index, {name: factor}, table.times)


def _is_column(factor: Factor) -> bool:
    """Tell whether a factor's levels are the values of a column."""
    return factor.code is None or any(how == "factors" for how, _ in factor.uses())


def _any_levels(codings: list[Linear]) -> bool:
    return any(isinstance(coding, Levels) for coding in codings)


def _of_levels(name: str, predictor: Predictor, known: Table, order: list[str]) -> list[Contrast]:
    """Contrast each level with the first in `order`, or else with the column's own first."""
    factor = known.factor(name)
    codes, rows = np.unique(factor.codes, return_index=True)
    row_of = dict(zip(map(str, factor.categories[codes]), rows, strict=True))
    first, *others = dict.fromkeys([*(key for key in order if key in row_of), *row_of])
    column = replace(known, columns={name: known.columns[name]})

    def at(level: str) -> Scenario:
        return Scenario.of(predictor, lambda table: table.set_from(column, row_of[level], [name]))

    reference = at(first)
    return [Contrast(f"{level} - {first}", at(level), reference) for level in others]


def _between(name: str, predictor: Predictor, known: Table, high: float, low: float) -> Contrast:
    """Contrast two values of a number, in all its terms."""

    def at(value: float) -> Scenario:
        def alter(table: Table) -> Table:
            return replace(table, columns=table.columns | {name: np.full(len(table), value)})

        return Scenario.of(predictor, alter)

    return Contrast(f"{_words(known, name, high)} - {_words(known, name, low)}", at(high), at(low))


def _quartiles(x: Array) -> tuple[float, float]:
    """Return the outer quartiles, or those of the distinct values if most rows share one."""
    low, high = np.quantile(x, [0.25, 0.75], method="inverted_cdf")
    if low == high:
        low, high = np.quantile(np.unique(x), [0.25, 0.75], method="inverted_cdf")
    return low, high


def _words(known: Table, name: str, value: float) -> str:
    if known.is_date(name):
        return str(from_days(np.array([value]))[0])[:10]
    return f"{value:.6g}"


class _StepContrasts:
    """The contrasts across a number's steps, as far as its `known` values show them."""

    def __init__(self, number: Number, steps: Steps, known: Table, table: Table) -> None:
        self.number = number
        self.steps = steps
        self.known = known
        self.table = table
        self.values = np.unique(known.columns[number.name])
        self.states = steps.states(self.values)
        #: The places of the values after which the state changes.
        self.last = np.flatnonzero((self.states[1:] != self.states[:-1]).any(axis=1))

    def all(self, are_levels: bool) -> list[Contrast]:
        """Choose the contrasts. Steps that `are_levels` of a factor each have one, however many."""
        if not len(self.last):
            return []
        if self.number.has_slope and len(self.last) <= _MOST_STEPS:
            return self._jumps()
        states, first = np.unique(self.states, axis=0, return_index=True)
        if are_levels or len(states) <= _MOST_STEPS:
            return self._with_reference(states, self.values[first])
        return [self._next_step()]

    def rows_at_poles(self) -> Array:
        """Mark the rows at a jump beyond which the formula is infinite.

        ``log(x + (x == 0))`` is finite at 0, but falls without bound as x comes down to 0.
        """
        x = self.table.columns[self.number.name]
        marked = np.zeros(len(x), bool)
        if not self.number.has_slope or not 0 < len(self.last) <= _MOST_STEPS:
            return marked
        some = self.table.take(slice(0, 1))
        for place, threshold in zip(self.last, self._thresholds()[0], strict=True):
            neighbours = self.values[place : place + 2]
            try:
                for state in neighbours:
                    _fingerprints(self.number.predictor, self.number.at(some, state, threshold))
            except ValueError:
                marked |= x == neighbours[np.abs(neighbours - threshold).argmin()]
        return marked

    def _scenario(self, state: float, value: float | None = None) -> Scenario:
        alter = partial(self.number.at, state=state, value=value)
        return Scenario.of(self.number.predictor, alter, self.number.cells)

    def _with_reference(self, states: Array, examples: Array) -> list[Contrast]:
        """Contrast each state with the lowest, as a factor's levels are."""
        reference = self._scenario(examples[0])
        return [
            Contrast(self.steps.describe(state, states[0]), self._scenario(x), reference)
            for state, x in zip(states[1:], examples[1:], strict=True)
        ]

    def _thresholds(self) -> tuple[Array, Array]:
        return self.steps.first_jumps(self.values[self.last], self.values[self.last + 1])

    def _jumps(self) -> list[Contrast]:
        """Contrast the two sides of each threshold, with the other terms at the threshold."""
        found = {}
        for place, threshold in zip(self.last, self._thresholds()[0], strict=True):
            # The jump has the sign of the step's coefficient, whichever side that is 1 on.
            low, high = sorted((place, place + 1), key=lambda k: tuple(self.states[k]))
            sides = [self._scenario(self.values[k], threshold) for k in (high, low)]
            if not self._is_continuous(*sides):
                rounded = threshold * (abs(threshold) > 1e-15 * np.ptp(self.values)) + 0.0
                where = _words(self.known, self.number.name, float(f"{rounded:.12g}"))
                name = f"{self.steps.describe(self.states[high], self.states[low])} at {where}"
                found[name] = Contrast(name, *sides)
        return list(found.values())

    def _next_step(self) -> Contrast:
        """Take each row across the next threshold above it, or across the last."""
        below, above = self._thresholds()

        def side(states: Array) -> Scenario:
            def alter(table: Table) -> Table:
                nearest = below.searchsorted(table.columns[self.number.name]).clip(
                    0, len(below) - 1
                )
                return self.number.at(table, states[nearest], below[nearest])

            return Scenario.of(self.number.predictor, alter, self.number.cells)

        return Contrast(f"{self.steps.describe_all()}: next step", side(above), side(below))

    def _is_continuous(self, one: Scenario, other: Scenario) -> bool:
        """Tell whether the designs are the same on both sides, as for ``(x > 5) * (x - 5)``."""
        predictor = self.number.predictor
        width = predictor.spec.width
        for rows in batches.slices(self.table, width + self.number.cells):
            some = self.table.take(rows)
            own = _fingerprints(predictor, self.number.at(some, some.columns[self.number.name]))
            first, second = (
                _fingerprints(predictor, side.copies(some)[0][0]) for side in (one, other)
            )
            if np.abs(first - second).max() > 1e-12 * np.abs(own).max():
                return False
        return True


def _fingerprints(predictor: Predictor, table: Table) -> Array:
    """Return irregularly weighted sums of each row's columns, which change if any column does."""
    found = []
    for part, design in predictor.spec.designs.items():
        found.append(np.broadcast_to(design.offset(table), len(table)))
        for columns in predictor.columns(part, table).values():
            found.append(columns.times(2 + np.sin(np.arange(columns.width))))
    return np.array(found)
