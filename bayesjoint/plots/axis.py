"""A covariate along a plot's horizontal axis, as numbers, dates or levels."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from bayesjoint.arrays import Array
from bayesjoint.data.dates import from_days
from bayesjoint.data.table import Table
from bayesjoint.plots.common import plain
from bayesjoint.results.base import Result

GRID_POINTS = 50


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
        table, designs = result.objective.table, result.spec.designs.values()
        column, time, days = table.columns[x], table.times.get(x), _days(result, x)
        is_text = isinstance(column, pd.Categorical)
        is_boolean = x in table.exact and set(table.exact[x].categories) <= {"False", "True"}
        is_binary = not is_text and not time and bool(np.isin(column, (0, 1)).all())
        factors = [f for design in designs for f in design.levels if x in f.columns()]
        is_coded = any(how == "factors" for factor in factors for how, _ in factor.uses())
        self.ax = ax
        self._levels = (is_text or is_boolean or is_binary or is_coded) and days is None
        self.values: Any = column if days is None else days
        if self._levels:
            self.values = np.unique(table.factor(x).codes, return_inverse=True)[1]
        grid, first = np.unique(self.values, return_index=True)
        self.grid: Any = grid
        if factors or is_text or is_binary or x in table.exact or (days is not None and not time):
            self.rows = _typical(table, [x, *along], first)
        else:
            # Even steps alone would pass over most of the rows of a column with a long tail.
            shares = np.linspace(0, 1, points)
            at_quantiles = np.quantile(grid, shares, method="nearest")
            self.grid = np.union1d(np.linspace(grid[0], grid[-1], points), at_quantiles)
            self.rows = _typical(table, [x], np.zeros(len(self.grid), int))
            self.rows.columns[x] = self.grid
        ax.set_xlabel(plain(x) + " (days)" * (time == "duration"))
        if self._levels:
            name_levels(ax, self.rows.factor(x))
            self.values = self.values + np.random.default_rng(0).uniform(-0.2, 0.2, len(column))
        elif days is not None:
            self.values, self.grid = from_days(self.values), from_days(self.grid)
            ax.xaxis.set_major_locator(locator := AutoDateLocator())
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))

    def draw(self, curve: Array, **style: Any) -> Artist:
        """Draw a curve over the grid, or a bar at each level."""
        if self._levels:
            return self.ax.hlines(curve, self.grid - 0.35, self.grid + 0.35, **style)
        return self.ax.plot(self.grid, curve, **style)[0]

    def fill(self, lower: Array, upper: Array, color: Any) -> None:
        """Draw the band of a curve from `draw`."""
        if self._levels:
            self.ax.bar(self.grid, upper - lower, 0.7, lower, color=color, alpha=0.2)
            self.ax.use_sticky_edges = False
        else:
            self.ax.fill_between(self.grid, lower, upper, color=color, alpha=0.2, linewidth=0)

    def draw_band(self, values: Array, place: tuple[int, int], color: Any, label: str) -> Artist:
        """Draw a curve, given above any ends of its band. At levels, curve k of n is set aside."""
        if not self._levels:
            curve = self.draw(values[0], color=color, label=label)
            if len(values) > 1:
                self.fill(values[1], values[2], color)
            return curve
        at = self.grid + 0.5 * ((place[0] + 0.5) / place[1] - 0.5)
        (marks,) = self.ax.plot(at, values[0], "o", color=color, label=label)
        self.ax.set_xlim(self.grid[0] - 0.5, self.grid[-1] + 0.5)
        if len(values) > 1:
            self.ax.vlines(at, values[1], values[2], color=color)
        return marks


def name_levels(ax: Axes, levels: Iterable[object]) -> None:
    """Name the places 0, 1, 2, ... of the x axis, turned as far as the names need."""
    names = [plain(level) for level in levels]
    style: dict[str, Any] = {}
    if len(names) > 15:
        style = {"rotation": 90, "fontsize": "x-small"}
    elif len("".join(names)) > 40:
        style = {"rotation": 30, "ha": "right"}
    ax.set_xticks(range(len(names)), names, **style)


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
            typical = np.argsort(column)[len(column) // 2]
        else:
            typical = np.argmax(column.codes == np.bincount(column.codes).argmax())
        rows.setdefault(name, np.full(len(chosen), typical))
    columns = {name: column[rows[name]] for name, column in table.columns.items()}
    exact = {name: factor[rows[name]] for name, factor in table.exact.items()}
    return Table(columns, pd.RangeIndex(len(chosen)), exact, table.times)
