"""A covariate along a plot's horizontal axis, as numbers, dates or levels."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.typing import ColorType

from bayesjoint.arrays import Array
from bayesjoint.data.dates import from_days
from bayesjoint.data.expressions import Factor
from bayesjoint.data.table import Table
from bayesjoint.plots.common import Style, plain
from bayesjoint.results.base import Result

#: The even steps at which a curve is evaluated, by default. As many quantiles are added to them.
GRID_POINTS = 50


class Band(NamedTuple):
    """A curve, with the ends of its interval if it has one."""

    estimate: Array
    lower: Array | None = None
    upper: Array | None = None


class CovariateAxis:
    """Labels an axis, and sweeps its covariate with the others at their median or mode.

    The columns `along` follow it, as they do in the fitted rows.

    Attributes
    ----------
    values, grid : array
        The place of each fitted row, and of each of the `rows`.
    rows : Table
        The rows that sweep the covariate.
    """

    def __init__(
        self,
        result: Result,
        x: str,
        ax: Axes,
        points: int = GRID_POINTS,
        along: Collection[str] = (),
    ) -> None:
        table = result.objective.table
        column = table.columns[x]
        days = _days(result, x)
        coded_factors = _coded_factors(result, x)
        self.ax = ax
        self._has_levels = days is None and _shows_levels(table, x, coded_factors)

        if self._has_levels:
            _, places = np.unique(table.factor(x).codes, return_inverse=True)
        else:
            places = column if days is None else days
        grid, first_rows = np.unique(places, return_index=True)

        # A value between two fitted ones may have no meaning, or be a level that the model lacks.
        is_read_as_date = days is not None and x not in table.times
        if coded_factors or table.has_levels(x) or _is_binary(table, x) or is_read_as_date:
            self.rows = _typical(table, [x, *along], first_rows)
        else:
            grid = _fine_grid(grid, points)
            self.rows = _typical(table, [x], np.zeros(len(grid), int))
            self.rows.columns[x] = grid

        self.values: Any = places  # or dates, as is the grid
        self.grid: Any = grid
        ax.set_xlabel(f"{plain(x)} (days)" if table.times.get(x) == "duration" else plain(x))
        if self._has_levels:
            name_levels(ax, self.rows.factor(x))
            jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(column))
            self.values = places + jitter
        elif days is not None:
            self.values = from_days(places)
            self.grid = from_days(grid)
            locator = AutoDateLocator()
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))

    def draw(self, curve: Array, **style: Any) -> Artist:
        """Draw a curve over the grid, or a bar at each level."""
        if self._has_levels:
            return self.ax.hlines(curve, self.grid - 0.35, self.grid + 0.35, **style)
        (line,) = self.ax.plot(self.grid, curve, **style)
        return line

    def fill(self, lower: Array, upper: Array, color: ColorType) -> None:
        """Draw the band of a curve from `draw`."""
        if self._has_levels:
            self.ax.bar(self.grid, upper - lower, width=0.7, bottom=lower, color=color, alpha=0.2)
            self.ax.use_sticky_edges = False  # or the axis would end at the foot of a bar
        else:
            self.ax.fill_between(self.grid, lower, upper, color=color, alpha=0.2, linewidth=0)

    def draw_band(self, band: Band, k: int, count: int, color: ColorType, label: str) -> Artist:
        """Draw curve k of `count`, with any interval. At each level they stand side by side."""
        if not self._has_levels:
            curve = self.draw(band.estimate, color=color, label=label)
            if band.lower is not None and band.upper is not None:
                self.fill(band.lower, band.upper, color)
            return curve
        offset = 0.5 * ((k + 0.5) / count - 0.5)  # within a quarter of a level on either side
        at = self.grid + offset
        (marks,) = self.ax.plot(at, band.estimate, "o", color=color, label=label)
        self.ax.set_xlim(self.grid[0] - 0.5, self.grid[-1] + 0.5)
        if band.lower is not None and band.upper is not None:
            self.ax.vlines(at, band.lower, band.upper, color=color)
        return marks


def name_levels(ax: Axes, levels: Iterable[object]) -> None:
    """Name the places 0, 1, 2, ... of the x axis, turned as far as the names need."""
    names = [plain(level) for level in levels]
    style: Style = {}
    if len(names) > 15:
        style = {"rotation": 90, "fontsize": "x-small"}
    elif len("".join(names)) > 40:
        style = {"rotation": 30, "ha": "right"}
    ax.set_xticks(range(len(names)), names, **style)


def _coded_factors(result: Result, x: str) -> list[Factor]:
    """List the model's factors that read a column, and whose values are levels."""
    designs = result.spec.designs.values()
    return [factor for design in designs for factor in design.levels if x in factor.columns()]


def _is_binary(table: Table, x: str) -> bool:
    """Tell whether a column is of numbers, all of which are 0 or 1."""
    column = table.columns[x]
    is_number = not isinstance(column, pd.Categorical) and x not in table.times
    return is_number and bool(np.isin(column, (0, 1)).all())


def _shows_levels(table: Table, x: str, coded_factors: list[Factor]) -> bool:
    """Tell whether a column is text, Booleans, 0 and 1, or numbers that are taken as levels."""
    is_text = isinstance(table.columns[x], pd.Categorical)
    is_boolean = x in table.exact and set(table.exact[x].categories) <= {"False", "True"}
    is_coded = any(how == "factors" for factor in coded_factors for how, _ in factor.uses())
    return is_text or is_boolean or is_coded or _is_binary(table, x)


def _fine_grid(values: Array, points: int) -> Array:
    """Return so many even steps over the range of some values, and as many of their quantiles."""
    # Even steps alone would pass over most of the rows of a column with a long tail.
    quantiles = np.quantile(values, np.linspace(0, 1, points), method="nearest")
    return np.union1d(np.linspace(values.min(), values.max(), points), quantiles)


def _days(result: Result, x: str) -> Array | None:
    """Return a column's dates, if it has that type or the model reads it by ``date``."""
    table = result.objective.table
    if table.is_date(x):
        return table.columns[x]
    factors = [f for design in result.spec.designs.values() for f in design.formula.factors]
    calls = [call for factor in factors for call in factor.calls("date") if call.columns() == [x]]
    return calls[0].evaluate(table, {}) if calls else None


def _typical(table: Table, swept: list[str], chosen: Array) -> Table:
    """Return the `chosen` rows of some columns, beside the median or mode of every other."""
    rows = dict.fromkeys(swept, chosen)
    for name, column in table.columns.items():
        if isinstance(column, np.ndarray):
            typical_row = np.argsort(column)[len(column) // 2]
        else:
            mode = np.bincount(column.codes).argmax()
            typical_row = np.argmax(column.codes == mode)
        rows.setdefault(name, np.full(len(chosen), typical_row))
    columns = {name: column[rows[name]] for name, column in table.columns.items()}
    exact = {name: factor[rows[name]] for name, factor in table.exact.items()}
    return Table(columns, pd.RangeIndex(len(chosen)), exact, table.times)
