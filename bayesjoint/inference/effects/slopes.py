"""Move a numeric column along the tangent of each factor that it enters.

No one step in x serves a whole formula. With x from 10 to 10¹¹, ``log(x)`` needs a step far below
10, which is lost in rounding beside a straight term. So each factor is differentiated on its own,
with a step of its own in each row. The factors then move along their tangents, by as much as the
response's distribution can tell from rounding.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.data.table import Table
from bayesjoint.design.design import Design
from bayesjoint.design.factors import Levels, Linear
from bayesjoint.inference import delta
from bayesjoint.inference.effects.steps import with_steps_held
from bayesjoint.predict.predictor import Predictor
from bayesjoint.results import batches

_MOVING = "\0moving"  # names the column outside its steps. No user's column has this name.
_SHRINK = 7.3  # from one step to the next. It is no whole number, so that no period divides both.
_AGREEMENT = 1e-6  # between the slopes at two steps. The second is then right to about 10⁻⁸.
_ROUNDING = 8 * np.finfo(float).eps
_FIRST_MOVE = 1e-4  # of a factor's range
_MOST_SHRINKS = 20  # of that move
_CELLS_PER_COLUMN = 12  # held for each of a factor's columns while it is differentiated

#: Returns (columns, rows) values, given some rows' places and a value of x for each.
type Function = Callable[[Array, Array], Array]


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
    return f"\0factor {label}"


class Number:
    """A numeric column, whose value can be set apart from the state of its steps.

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
        designs = {part: self._supplied(d) for part, d in predictor.spec.designs.items()}
        self.predictor = predictor.with_designs(designs)

        # The formula is taken to be defined between the values that it is known to be defined at.
        both = np.concatenate([known.columns[name], table.columns[name]])
        self._low, self._high = both.min(), both.max()
        if self._low == self._high:
            self._high += 1e-2 * (abs(self._high) or 1.0)
        self._span = self._high - self._low
        self._moving = [k for k, own in self._codings.items() if _MOVING in own.factor.columns()]
        self._ranges = {label: self._range(label, known) for label in self._moving}

    @property
    def has_slope(self) -> bool:
        """Whether it enters anything but steps."""
        return bool(self._moving)

    @property
    def cells(self) -> int:
        """How many numbers its factors take to differentiate in one row."""
        return _CELLS_PER_COLUMN * sum(len(own.keys) or 1 for own in self._codings.values())

    def _supplied(self, design: Design) -> Design:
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
        some = replace(table, columns=needed).take(rows)
        times = (
            some.times | {_MOVING: some.times[self.name]} if self.name in some.times else some.times
        )
        return np.asarray(
            coding.columns(replace(some, columns=some.columns | {_MOVING: x}, times=times))
        )

    def _range(self, label: str, known: Table) -> float:
        """Return about how far a factor varies over the rows."""
        x = known.columns[self.name]
        spaced = np.argsort(x)[np.linspace(0, len(x) - 1, 100).astype(int)]
        values = self._values(label, known, spaced, x[spaced])
        return float(np.ptp(values, axis=1).max() or np.abs(values).max() or 1.0)

    def at(self, table: Table, state: Array | float, value: Array | float | None = None) -> Table:
        """Return the rows with the steps as at x = `state`, and the rest at any other `value`."""
        x = table.columns[self.name] if value is None else np.full(len(table), value)
        table = replace(table, columns=table.columns | {self.name: np.full(len(table), state)})
        factors = {_key(k): self._values(k, table, slice(None), x).T for k in self._codings}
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

        def lack_slope(some: Table) -> Array:
            return np.isnan(np.vstack(list(self._slopes(some).values()))).any(axis=0)

        return batches.gather(lack_slope, table, self.cells)

    def along_tangent(self, sensitivity: Sensitivity, table: Table) -> list[tuple[Table, Array]]:
        """Return the rows moved each way, with the multipliers that make a central difference."""
        slopes = self._slopes(table)
        centre = self.at(table, table.columns[self.name])

        def moved(step: Array) -> Table:
            factors = {
                _key(k): centre.columns[_key(k)] + (step * own).T for k, own in slopes.items()
            }
            return replace(centre, columns=centre.columns | factors)

        rates = [np.abs(slope).max(axis=0) / self._ranges[k] for k, slope in slopes.items()]
        step = _FIRST_MOVE / np.maximum(np.max(rates, axis=0), 1 / self._span)
        step = self._straight_step(sensitivity, centre, moved, step)
        return [(moved(step), 0.5 / step), (moved(-step), -0.5 / step)]

    def _straight_step(
        self, sensitivity: Sensitivity, centre: Table, moved: Callable[[Array], Table], step: Array
    ) -> Array:
        """Shorten each row's step until its linear predictors move little, and nearly straight."""
        predictor = self.predictor
        estimate = sensitivity.estimate
        small = delta.steps(predictor, estimate, centre, sensitivity.is_sharp)
        parts = [
            part for part in small if self.name in predictor.spec.designs[part].formula.columns
        ]

        def predictors(table: Table) -> Array:
            return np.vstack([predictor.part(part, estimate, table)[0] for part in parts])

        middle = predictors(centre)
        limit = np.vstack([small[part] for part in parts])
        negligible = 1e-6 * limit + _ROUNDING * 10 * np.abs(middle)
        for _ in range(_MOST_SHRINKS):
            above = predictors(moved(step))
            below = predictors(moved(-step))
            change = np.abs(above - below) / 2
            bends = np.abs(above + below - 2 * middle) > delta.STEP * change + negligible
            too_far = (change > limit) & (not sensitivity.is_linear)
            if not (too_long := (bends | too_far).any(axis=0)).any():
                break
            step = np.where(too_long, step / _SHRINK, step)
        return step


def derivative(function: Function, x: Array, low: float, high: float, size: float) -> Array:
    """Differentiate a function of about this `size`, which is defined from `low` to `high`.

    At a kink the result is the mean of the slopes on the two sides. At a jump or an end of the
    range it is that on the side which has one. It is NaN if neither has.
    """
    span = high - low
    first_step = 1e-3 * np.clip(np.abs(x), 1e-5 * span, span)
    at_x = function(np.arange(len(x)), x)
    sides = []
    for step in (first_step, -first_step):
        rows = np.flatnonzero((low <= x + 2 * step) & (x + 2 * step <= high))
        sides.append(_one_sided(function, x, at_x, rows, step, span, size / span))
    # A jump at the very end of the range, as of hour %% 24 at 48, has a slope only beyond it.
    lacking = np.flatnonzero(np.isnan(sides).any(axis=1).all(axis=0) & np.isin(x, (low, high)))
    outwards = np.where(x == high, first_step, -first_step)
    with suppress(ValueError), np.errstate(all="ignore"):  # the formula may be undefined there
        sides.append(_one_sided(function, x, at_x, lacking, outwards, span, size / span))
    found = np.array(sides)
    exists = np.isfinite(found).all(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        return np.where(exists, found, 0.0).sum(axis=0) / exists.sum(axis=0)


def _one_sided(
    function: Function, x: Array, at_x: Array, rows: Array, step: Array, span: float, typical: float
) -> Array:
    """Shrink the `step` of some rows until two three-point differences in a row agree."""
    found = np.full(at_x.shape, np.nan)
    least = np.where(x == 0, 1e-24 * span, 1e-12 * np.abs(x))
    previous = np.full((len(at_x), len(rows)), np.nan)
    while len(rows):
        h = (x[rows] + step[rows]) - x[rows]  # a step that the sum holds exactly
        near = function(rows, x[rows] + h) - at_x[:, rows]
        far = function(rows, x[rows] + 2 * h) - at_x[:, rows]
        with np.errstate(all="ignore"):
            slope = (4 * near - far) / (2 * h)
            size = np.abs(slope).max(axis=0)
            rounding = _ROUNDING * (np.abs(at_x[:, rows]).max(axis=0) + size * np.abs(x[rows]))
            allowed = _AGREEMENT * (size + typical / 10) + rounding / np.abs(h)
            agree = np.abs(slope - previous).max(axis=0) <= allowed
        is_last = ~(np.abs(h) > least[rows]) & ~np.isnan(previous[0] + size) | (h == 0)
        # A slope that is still falling at the last step, as that of x^1.1 does at 0, is finite.
        settled = agree | (is_last & (size < np.abs(previous).max(axis=0)))
        found[:, rows[settled]] = slope[:, settled]

        goes_on = ~(settled | is_last)
        rows = rows[goes_on]
        previous = slope[:, goes_on]
        step = step / _SHRINK
    return found
