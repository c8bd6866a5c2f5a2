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
from bayesjoint.design.factors import Levels
from bayesjoint.errors import DataWarning, listing, warn
from bayesjoint.inference.effects.slopes import Number, Sensitivity
from bayesjoint.inference.effects.steps import Steps
from bayesjoint.predict.predictor import Predictor
from bayesjoint.results import batches
from bayesjoint.spec import Spec

#: The most steps of a number that each get a line of their own.
_MOST_STEPS = 12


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
    # The rows from which the column's values are learnt. A result may have been saved without any.
    has_training_rows = len(spec.table) > 0
    known = spec.training()[0] if has_training_rows else table
    codings = [
        design.codings[factor]
        for design in spec.designs.values()
        for factor in dict.fromkeys([*effect_factors(design), *design.formula.offsets])
        if name in factor.columns()
    ]
    for coding in codings:
        if isinstance(coding, Levels) and _is_column(coding.factor):
            if not has_training_rows:
                known = _with_every_level(name, table, coding.keys)
            return _of_levels(name, predictor, known, order=coding.keys)
    if not isinstance(known.columns[name], np.ndarray):  # text that only expressions read
        return _of_levels(name, predictor, known, order=[])

    steps = Steps(name, codings, known.times)
    if name in known.exact and (len(steps) or steps.has_joint):  # codes too long for a double
        return _of_levels(name, predictor, known, order=[])
    if np.isin(known.columns[name], (0, 1)).all():
        return [_between(name, predictor, known, high=1.0, low=0.0)]

    number = Number(name, predictor, known, table)
    lacks_slope = number.singular_rows(table) if number.has_slope else np.zeros(len(table), bool)
    across_steps: list[Contrast] = []
    if len(steps):
        stepped = _StepContrasts(number, steps, known, table)
        at_poles = stepped.rows_at_poles()
        lacks_slope |= at_poles
        if not at_poles.any():
            are_levels = any(isinstance(coding, Levels) for coding in codings)
            across_steps = stepped.contrasts(are_levels)
        if not has_training_rows:
            _warn_of_unseen_steps(steps, stepped.values)

    contrasts = []
    if number.has_slope and not lacks_slope.any():
        tangent = partial(number.along_tangent, sensitivity)
        contrasts.append(Contrast("dY/dX", Scenario(number.predictor, tangent, number.cells)))
    if lacks_slope.any() or steps.has_joint:
        low, high = _quartiles(known.columns[name])
        between_quartiles = _between(name, predictor, known, high, low)
        contrasts.append(between_quartiles)
    if lacks_slope.any():
        warn(
            f"{name!r} has no average slope, since that is infinite in {table.where(lacks_slope)}. "
            f"Its effect is the contrast {between_quartiles.name}, between its quartiles.",
            DataWarning,
        )
    return contrasts + across_steps


def _warn_of_unseen_steps(steps: Steps, values: Array) -> None:
    """Warn of steps that none of these values crosses, in a result that holds no rows."""
    if unseen := steps.constant_over(values):
        warn(
            f"There is no contrast for {listing(unseen)}: these rows are all on one side of "
            "it, and the result holds no others. Pass data that have both sides.",
            DataWarning,
        )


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


def _of_levels(name: str, predictor: Predictor, known: Table, order: list[str]) -> list[Contrast]:
    """Contrast each level with the first in `order`, or else with the column's own first."""
    factor = known.factor(name)
    codes, first_rows = np.unique(factor.codes, return_index=True)
    row_of = dict(zip(map(str, factor.categories[codes]), first_rows, strict=True))
    ordered = [level for level in order if level in row_of]
    first, *others = dict.fromkeys([*ordered, *row_of])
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

    label = f"{_format_value(known, name, high)} - {_format_value(known, name, low)}"
    return Contrast(label, at(high), at(low))


def _quartiles(x: Array) -> tuple[float, float]:
    """Return the outer quartiles, or those of the distinct values if most rows share one."""
    low, high = np.quantile(x, [0.25, 0.75], method="inverted_cdf")
    if low == high:
        low, high = np.quantile(np.unique(x), [0.25, 0.75], method="inverted_cdf")
    return low, high


def _format_value(known: Table, name: str, value: float) -> str:
    """Write a value of a column as a number, or as YYYY-MM-DD."""
    if known.is_date(name):
        return str(from_days(np.array([value]))[0])[:10]
    return f"{value:.6g}"


class _StepContrasts:
    """The contrasts across a number's steps, as far as its `known` values show them.

    Attributes
    ----------
    values, states : ndarray
        The number's distinct values, in order, and the state of the steps at each.
    before_jumps : ndarray
        The places of the values after which the state changes.
    """

    def __init__(self, number: Number, steps: Steps, known: Table, table: Table) -> None:
        self.number = number
        self.steps = steps
        self.known = known
        self.table = table
        self.values = np.unique(known.columns[number.name])
        self.states = steps.states(self.values)
        self.before_jumps = np.flatnonzero((self.states[1:] != self.states[:-1]).any(axis=1))

    @property
    def _has_few_jumps_in_a_slope(self) -> bool:
        """Whether the number has a slope too, and few enough jumps for a contrast at each."""
        return self.number.has_slope and 0 < len(self.before_jumps) <= _MOST_STEPS

    def contrasts(self, are_levels: bool) -> list[Contrast]:
        """Choose the contrasts. Steps that `are_levels` of a factor each have one, however many."""
        if not len(self.before_jumps):
            return []
        if self._has_few_jumps_in_a_slope:
            return self._jumps()
        states, first_places = np.unique(self.states, axis=0, return_index=True)
        if are_levels or len(states) <= _MOST_STEPS:
            return self._with_reference(states, self.values[first_places])
        return [self._next_step()]

    def rows_at_poles(self) -> Array:
        """Mark the rows at a jump beyond which the formula is infinite.

        ``log(x + (x == 0))`` is finite at 0, but falls without bound as x comes down to 0.
        """
        x = self.table.columns[self.number.name]
        at_pole = np.zeros(len(x), bool)
        if not self._has_few_jumps_in_a_slope:
            return at_pole
        one_row = self.table.take(slice(0, 1))
        thresholds, _ = self._sides_of_jumps()
        for place, threshold in zip(self.before_jumps, thresholds, strict=True):
            neighbours = self.values[place : place + 2]
            try:
                for state in neighbours:
                    _fingerprints(self.number.predictor, self.number.at(one_row, state, threshold))
            except ValueError:  # by which a design refuses a value that is not finite
                nearest = neighbours[np.abs(neighbours - threshold).argmin()]
                at_pole |= x == nearest
        return at_pole

    def _scenario(self, state: float, value: float | None = None) -> Scenario:
        """Return the scenario in which every row is as `Number.at` sets it."""
        alter = partial(self.number.at, state=state, value=value)
        return Scenario.of(self.number.predictor, alter, self.number.cells)

    def _with_reference(self, states: Array, examples: Array) -> list[Contrast]:
        """Contrast each state with the lowest, as a factor's levels are, given an x in each."""
        reference = self._scenario(examples[0])
        return [
            Contrast(self.steps.describe(state, states[0]), self._scenario(x), reference)
            for state, x in zip(states[1:], examples[1:], strict=True)
        ]

    def _sides_of_jumps(self) -> tuple[Array, Array]:
        """Return the values just below and just above each jump."""
        places = self.before_jumps
        return self.steps.first_jumps(self.values[places], self.values[places + 1])

    def _jumps(self) -> list[Contrast]:
        """Contrast the two sides of each threshold, with the other terms at the threshold."""
        # They are kept by name, since ``x == 3`` jumps both up and down at one threshold.
        contrasts = {}
        thresholds, _ = self._sides_of_jumps()
        for place, threshold in zip(self.before_jumps, thresholds, strict=True):
            # The jump has the sign of the step's coefficient, whichever side that is 1 on.
            low, high = sorted((place, place + 1), key=lambda k: tuple(self.states[k]))
            at_high = self._scenario(self.values[high], threshold)
            at_low = self._scenario(self.values[low], threshold)
            if not self._is_continuous(at_high, at_low):
                change = self.steps.describe(self.states[high], self.states[low])
                name = f"{change} at {self._format_threshold(threshold)}"
                contrasts[name] = Contrast(name, at_high, at_low)
        return list(contrasts.values())

    def _format_threshold(self, threshold: float) -> str:
        """Write a threshold without the last digits, which the bisection has left in doubt."""
        is_zero = abs(threshold) <= 1e-15 * np.ptp(self.values)
        rounded = 0.0 if is_zero else float(f"{threshold:.12g}")
        return _format_value(self.known, self.number.name, rounded)

    def _next_step(self) -> Contrast:
        """Take each row across the next threshold above it, or across the last."""
        below, above = self._sides_of_jumps()

        def side(states: Array) -> Scenario:
            def alter(table: Table) -> Table:
                x = table.columns[self.number.name]
                next_jump = np.minimum(below.searchsorted(x), len(below) - 1)
                return self.number.at(table, states[next_jump], below[next_jump])

            return Scenario.of(self.number.predictor, alter, self.number.cells)

        return Contrast(f"{self.steps.describe_all()}: next step", side(above), side(below))

    def _is_continuous(self, one: Scenario, other: Scenario) -> bool:
        """Tell whether the designs are the same on both sides, as for ``(x > 5) * (x - 5)``."""
        predictor = self.number.predictor

        def fingerprints_in(scenario: Scenario, batch: Table) -> Array:
            ((altered, _),) = scenario.copies(batch)
            return _fingerprints(predictor, altered)

        for rows in batches.slices(self.table, predictor.spec.width + self.number.cells):
            batch = self.table.take(rows)
            unaltered = self.number.at(batch, batch.columns[self.number.name])
            size = np.abs(_fingerprints(predictor, unaltered)).max()
            jump = np.abs(fingerprints_in(one, batch) - fingerprints_in(other, batch)).max()
            if jump > 1e-12 * size:
                return False
        return True


def _fingerprints(predictor: Predictor, table: Table) -> Array:
    """Return irregularly weighted sums of each row's columns, which change if any column does."""
    sums = []
    for part, design in predictor.spec.designs.items():
        sums.append(np.broadcast_to(design.offset(table), len(table)))
        for columns in predictor.columns(part, table).values():
            irregular_weights = 2 + np.sin(np.arange(len(columns)))
            sums.append(columns.matvec(irregular_weights))
    return np.array(sums)
