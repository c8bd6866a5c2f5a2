"""Plots of smooths and of group effects."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.curves import Curve
from bayesjoint.inference.intervals import ends
from bayesjoint.plots.axis import CovariateAxis
from bayesjoint.plots.common import Canvas, colours, figure, legend, note_below, plain
from bayesjoint.results.base import Result
from bayesjoint.results.random_terms import each_curve

#: The most levels of a group that are named along an axis.
MOST_NAMED_LEVELS = 40
#: The most panels side by side.
PANELS_ACROSS = 3
#: The most rows in a rug, or through which a surface is drawn.
_MOST_POINTS = 2000
#: The grid along which a smooth is drawn.
_GRID_POINTS = 200
#: The least height of a panel, in inches.
_PANEL_HEIGHT = 3.3


class _Shown(NamedTuple):
    """One curve of a smooth. Its `label` names any component, and any level of its ``by``."""

    component: int
    part: str
    curve: Curve
    label: str

    @property
    def is_surface(self) -> bool:
        """Whether it is a smooth of two columns."""
        return len(self.curve.smooth.arguments) > 1


def _panels(count: int, height: float, fig: Canvas | None) -> tuple[Canvas, list[Axes]]:
    """Return a figure with so many axes, each of this height. Four of them form a square."""
    across = 2 if count == 4 else min(count, PANELS_ACROSS)
    down = math.ceil(count / across)
    fig = figure(fig, (max(4.0 * across, 5), height * down))
    return fig, [fig.add_subplot(down, across, k + 1) for k in range(count)]


def smooths(result: Result, interval: float = 0.9, *, fig: Canvas | None = None) -> Canvas:
    """Draw each smooth about its mean, with a pointwise band.

    A smooth of two columns is a map, which is hatched where its band includes zero.

    Parameters
    ----------
    result : Fit or Posterior
    interval : float, default 0.9
    fig : Figure or SubFigure, optional

    Returns
    -------
    Figure
    """
    ends(interval)  # refuses a bad one before any figure is made
    contents = _curves_by_panel(result)
    if not contents:
        raise ValueError("The model has no smooths, such as s(x).")
    fig, axes = _panels(len(contents), _PANEL_HEIGHT, fig)
    for ax, curves in zip(axes, contents, strict=True):
        first = curves[0]
        title = f"{first.part}: {plain(first.curve.smooth.name)}"
        if first.is_surface and first.label:
            title += f", {first.label}"
        ax.set_title(title, fontsize="medium")
        if first.is_surface:
            _draw_surface(ax, result, first, interval)
        else:
            _draw_lines(ax, result, curves, interval)
    return fig


def _curves_by_panel(result: Result) -> list[list[_Shown]]:
    """Group the curves. Those of one smooth share a panel, but each surface needs its own."""
    panels = defaultdict(list)
    for component, part, design, curve in each_curve(result.spec):
        words = []
        if result.spec.components > 1:
            words.append(f"component {component}")
        if curve.memory["level"] is not None:
            words.append(curve.memory["level"])
        shown = _Shown(component, part, curve, plain(", ".join(words)))
        place = design.formula.smooths.index(curve.smooth)
        panels[part, place, shown.label if shown.is_surface else ""].append(shown)
    return list(panels.values())


def _draw_lines(ax: Axes, result: Result, curves: list[_Shown], interval: float) -> None:
    """Draw the curves of a smooth of one column, above a rug of the fitted rows."""
    first_curve = curves[0].curve
    smooth = first_curve.smooth
    (argument,) = smooth.arguments
    table = result.objective.table
    axis = CovariateAxis(result, argument.columns()[0], ax, _GRID_POINTS)

    lines = []
    for colour, (component, part, curve, label) in zip(colours(len(curves)), curves, strict=True):
        rows = _with_by(curve, axis.rows, table)
        band = result._smooth(component, part, curve, rows, interval)
        # A level's curve is drawn only over its own rows, and that of a number for one unit of it.
        covered = axis.values[curve.covers(table)]
        in_range = (axis.grid >= covered.min()) & (axis.grid <= covered.max())
        estimate, lower, upper = band / np.where(in_range, curve.multiplier(rows), np.nan)
        ax.fill_between(axis.grid, lower, upper, color=colour, alpha=0.2, linewidth=0)
        lines += ax.plot(axis.grid, estimate, color=colour, label=label)

    rug = _thinned(np.unique(axis.values))
    just_above_axis = np.full(len(rug), 0.01)
    ax.plot(rug, just_above_axis, "|", color="0.3", alpha=0.4, transform=ax.get_xaxis_transform())
    ax.axhline(0, color="0.7", linewidth=1)
    is_by_number = smooth.by is not None and first_curve.memory["level"] is None
    ax.set_ylabel(f"change in the slope of {plain(smooth.by)}" if is_by_number else "effect")
    if len(curves) > 1:
        title = None if smooth.by is None else plain(smooth.by)
        legend(ax, lines, [shown.label for shown in curves], title)


def _thinned(values: Array) -> Array:
    """Return every k-th value, so that no more than `_MOST_POINTS` are left."""
    return values[:: 1 + len(values) // _MOST_POINTS]


def _with_by(curve: Curve, rows: Table, training: Table) -> Table:
    """Give the rows a value of `by` at which the curve is in force."""
    if curve.smooth.by is None:
        return rows
    names = set(curve.smooth.by.columns()) - set(curve.smooth.arguments[0].columns())
    strongest_row = int(np.abs(curve.multiplier(training)).argmax())
    return rows.set_from(training, strongest_row, names)


def _draw_surface(ax: Axes, result: Result, shown: _Shown, interval: float) -> None:
    """Draw a smooth of two columns as contours through the fitted rows in which it is in force."""
    curve = shown.curve
    in_force = np.flatnonzero(curve.multiplier(result.objective.table))
    table = result.objective.table.take(_thinned(in_force))
    across, up = curve.smooth.arguments
    (x,) = curve.codings[across].columns(table)
    (y,) = curve.codings[up].columns(table)
    band = result._smooth(shown.component, shown.part, curve, table, interval)
    estimate, lower, upper = band / curve.multiplier(table)

    limit = np.abs(estimate).max() or 1.0
    levels = MaxNLocator(12, symmetric=True).tick_values(-limit, limit)
    image = ax.tricontourf(x, y, estimate, levels, cmap="coolwarm")
    depth_of_zero = np.minimum(-lower, upper)  # positive where the band includes zero
    if depth_of_zero.max() > 0:
        ax.tricontourf(x, y, depth_of_zero, [0, np.inf], colors="none", hatches=["///"])
    ax.scatter(x, y, s=4, color="0.2", linewidths=0)
    ax.set(xlabel=plain(across), ylabel=plain(up))
    if len(table) < len(in_force):
        note_below(ax, f"Drawn through {len(table)} of {len(in_force)} rows, evenly chosen.")
    ax.figure.colorbar(image, ax=ax, label="effect")


def group_effects(result: Result, interval: float = 0.9, *, fig: Canvas | None = None) -> Canvas:
    """Draw each group's effects in order, with intervals.

    Up to 40 levels are named. A group's panels all follow the order of its first effect.

    Parameters
    ----------
    result : Fit or Posterior
    interval : float, default 0.9
    fig : Figure or SubFigure, optional

    Returns
    -------
    Figure
    """
    table = result.group_effects(interval).rename(columns={"mean": "estimate"}).reset_index()
    keys = [key for key in ("component", "part", "group", "term") if key in table]
    contents = [rows for _, rows in table.groupby(keys, sort=False)]
    named_counts = [len(rows) for rows in contents if len(rows) <= MOST_NAMED_LEVELS]
    height = max(1.4 + 0.17 * max(named_counts, default=0), _PANEL_HEIGHT)
    fig, axes = _panels(len(contents), height, fig)

    orders: dict[str, Array] = {}
    for ax, rows in zip(axes, contents, strict=True):
        labels = rows.iloc[0]
        group = labels["group"]
        is_first = group not in orders
        if is_first:
            orders[group] = np.argsort(rows["estimate"].to_numpy(), kind="stable")
        _draw_levels(ax, rows.iloc[orders[group]])

        ylabel = plain(group)
        if len(rows) > MOST_NAMED_LEVELS:
            ylabel += ", by rank" if is_first else ", in the order of its first panel"
        ax.set(xlabel="effect", ylabel=ylabel)
        title = f"{labels['part']}: {plain(labels['term'])}"
        if "component" in labels:
            title += f", component {labels['component']}"
        ax.set_title(title, fontsize="medium")
    return fig


def _draw_levels(ax: Axes, rows: pd.DataFrame) -> None:
    """Draw one effect of each level, from the bottom up, and name the levels if they are few."""
    heights = np.arange(len(rows))
    ax.axvline(0, color="0.7", linewidth=1)
    if len(rows) <= MOST_NAMED_LEVELS:
        ax.hlines(heights, rows["lower"], rows["upper"], alpha=1, linewidth=1)
        ax.plot(rows["estimate"], heights, "o", color="C0", markersize=4)
        ax.set_yticks(heights, [plain(level) for level in rows["level"]], fontsize="small")
    else:
        ax.hlines(heights, rows["lower"], rows["upper"], alpha=0.3, linewidth=1)
        ax.plot(rows["estimate"], heights, "o", color="k", markersize=1)
        note_below(ax, f"group_effects() names the {len(rows)} levels.")
