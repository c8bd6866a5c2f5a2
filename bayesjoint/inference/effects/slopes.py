"""Move a numeric column along the tangent of each factor that it enters.

No one step in x serves a whole formula. With x from 10 to 10¹¹, ``log(x)`` needs a step far below
10, which is lost in rounding beside a straight term. So each factor is differentiated on its own,
with a step of its own in each row. The factors then move along their tangents, by as much as the
response's distribution can tell from rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.data.table import Table
from bayesjoint.design.design import Design
from bayesjoint.design.factors import Levels, Linear
from bayesjoint.inference import delta
from bayesjoint.inference.effects.differences import ROUNDING, SHRINK, derivative
from bayesjoint.inference.effects.steps import with_steps_held
from bayesjoint.predict.predictor import Predictor
from bayesjoint.results import batches

#: Names the column outside its steps. No user's column has this name.
_MOVING = "\0moving"
#: The first move along the tangents, as a share of a factor's range.
_FIRST_MOVE = 1e-4
#: The most times that it is shortened.
_MOST_SHRINKS = 20
#: The numbers held for each of a factor's columns while it is differentiated.
_CELLS_PER_COLUMN = 12


@dataclass(frozen=True)
class Sensitivity:
    """What decides how far the linear predictors may move for a quantity to stay straight.

    Attributes
    ----------
    estimate : dict
        Prepared parameters, as one draw.
    is_sharp, is_linear : bool
        Whether it changes within the distribution's spread, or is itself a linear predictor.
    """

    estimate: Params
    is_sharp: bool
    is_linear: bool


class _Supplied(Linear):
    """A factor whose columns are in the table, as (rows, columns)."""

    def columns(self, table: Table) -> Array:
        """Return those columns."""
        return table.columns[_key(self.factor)].T


def _key(label: str) -> str:
    """Name the table's column that supplies a factor. No user's column has such a name."""
    return f"\0factor {label}"


class Number:
    """A numeric column, whose value can be set apart from the state of its steps.

    Parameters
    ----------
    known, table : Table
        The rows from which its range is learnt, and those that are to be averaged over.

    Attributes
    ----------
    predictor : Predictor
        Predicts for the tables that `at` and `along_tangent` return.
    """

    def __init__(self, name: str, predictor: Predictor, known: Table, table: Table) -> None:
        self.name = name
        self._codings = {
            factor.label: with_steps_held(coding, name, _MOVING)
            for design in predictor.spec.designs.values()
            for factor, coding in design.codings.items()
            if name in factor.columns() and not isinstance(coding, Levels)
        }
        designs = {
            part: self._with_supplied_factors(design)
            for part, design in predictor.spec.designs.items()
        }
        self.predictor = predictor.with_designs(designs)

        # The formula is taken to be defined between the values that it is known to be defined at.
        values = np.concatenate([known.columns[name], table.columns[name]])
        self._low = values.min()
        self._high = values.max()
        if self._low == self._high:
            self._high += 1e-2 * (abs(self._high) or 1.0)
        self._span = self._high - self._low
        #: The range of each factor that reads the column outside a step.
        self._ranges = {
            label: self._range(label, known)
            for label, coding in self._codings.items()
            if _MOVING in coding.factor.columns()
        }

    @property
    def has_slope(self) -> bool:
        """Whether it enters anything but steps."""
        return bool(self._ranges)

    @property
    def cells(self) -> int:
        """How many numbers its factors take to differentiate in one row."""
        columns = sum(max(len(coding.keys), 1) for coding in self._codings.values())
        return _CELLS_PER_COLUMN * columns

    def _with_supplied_factors(self, design: Design) -> Design:
        """Return a design that takes this number's factors from the table, ready made."""
        if self.name not in design.formula.columns:
            return design
        codings = {
            factor: _Supplied(factor, coding.keys, {}) if factor in self._codings else coding
            for factor, coding in design.codings.items()
        }
        return Design(design.formula, codings).with_random_terms(design.memory)

    def _values(self, label: str, table: Table, rows: Array | slice, x: Array) -> Array:
        """Return a factor's columns in some of the rows, at these values and their own states."""
        coding = self._codings[label]
        needed = {name: table.columns[name] for name in coding.factor.columns() if name != _MOVING}
        subset = replace(table, columns=needed).take(rows)
        times = subset.times
        if self.name in times:  # the moving copy of a date is a date too
            times = times | {_MOVING: times[self.name]}
        with_x = replace(subset, columns=subset.columns | {_MOVING: x}, times=times)
        return np.asarray(coding.columns(with_x))

    def _range(self, label: str, known: Table) -> float:
        """Return about how far a factor varies over the rows."""
        x = known.columns[self.name]
        at_percentiles = np.argsort(x)[np.linspace(0, len(x) - 1, 100).astype(int)]
        values = self._values(label, known, at_percentiles, x[at_percentiles])
        return float(np.ptp(values, axis=1).max() or np.abs(values).max() or 1.0)

    def at(self, table: Table, state: Array | float, value: Array | float | None = None) -> Table:
        """Return the rows with the steps as at x = `state`, and the rest at any other `value`."""
        x = table.columns[self.name] if value is None else np.full(len(table), value)
        table = replace(table, columns=table.columns | {self.name: np.full(len(table), state)})
        factors = {
            _key(label): self._values(label, table, slice(None), x).T for label in self._codings
        }
        return replace(table, columns=table.columns | factors)

    def _slopes(self, table: Table) -> dict[str, Array]:
        """Return each factor's derivative as (columns, rows), with NaN where it has none."""
        x = table.columns[self.name]
        return {
            label: derivative(partial(self._values, label, table), x, self._low, self._high, size)
            for label, size in self._ranges.items()
        }

    def singular_rows(self, table: Table) -> Array:
        """Mark the rows in which a factor has no finite slope."""

        def lack_slope(batch: Table) -> Array:
            return np.isnan(np.vstack(list(self._slopes(batch).values()))).any(axis=0)

        return batches.gather(lack_slope, table, self.cells)

    def along_tangent(self, sensitivity: Sensitivity, table: Table) -> list[tuple[Table, Array]]:
        """Return the rows moved each way, with the multipliers that make a central difference."""
        slopes = self._slopes(table)
        centre = self.at(table, table.columns[self.name])

        def moved(step: Array) -> Table:
            factors = {
                _key(label): centre.columns[_key(label)] + (step * slope).T
                for label, slope in slopes.items()
            }
            return replace(centre, columns=centre.columns | factors)

        # At first neither x nor any factor moves by more than a small share of its own range.
        rates = [np.abs(slope).max(axis=0) / self._ranges[label] for label, slope in slopes.items()]
        step = _FIRST_MOVE / np.maximum(np.max(rates, axis=0), 1 / self._span)
        step = self._straight_step(sensitivity, centre, moved, step)
        return [(moved(step), 0.5 / step), (moved(-step), -0.5 / step)]

    def _straight_step(
        self, sensitivity: Sensitivity, centre: Table, moved: Callable[[Array], Table], step: Array
    ) -> Array:
        """Shorten each row's step until its linear predictors move little, and nearly straight."""
        predictor = self.predictor
        estimate = sensitivity.estimate
        small_changes = delta.steps(predictor, estimate, centre, sensitivity.is_sharp)
        designs = predictor.spec.designs
        parts = [part for part in small_changes if self.name in designs[part].formula.columns]

        def linear_predictors(table: Table) -> Array:
            return np.vstack([predictor.part(part, estimate, table)[0] for part in parts])

        middle = linear_predictors(centre)
        largest_change = np.vstack([small_changes[part] for part in parts])
        negligible = 1e-6 * largest_change + ROUNDING * 10 * np.abs(middle)
        for _ in range(_MOST_SHRINKS):
            above = linear_predictors(moved(step))
            below = linear_predictors(moved(-step))
            change = np.abs(above - below) / 2
            # Smooths and products of factors bend, although each factor moves in a straight line.
            second_difference = np.abs(above + below - 2 * middle)
            is_inexact = second_difference > delta.STEP * change + negligible
            if not sensitivity.is_linear:
                is_inexact |= change > largest_change
            is_too_long = is_inexact.any(axis=0)
            if not is_too_long.any():
                break
            step = np.where(is_too_long, step / SHRINK, step)
        return step
