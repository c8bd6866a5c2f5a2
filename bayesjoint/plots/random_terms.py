"""Plots of smooths and of group effects."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.curves import Curve
from bayesjoint.inference.intervals import ends
from bayesjoint.plots.axis import CovariateAxis
from bayesjoint.plots.common import colours, figure, legend, note_below, plain
from bayesjoint.results.base import Result
from bayesjoint.results.random_terms import each_curve

MOST_NAMED_LEVELS = 40
_ACROSS = 3  # panels
_MOST_POINTS = 2000  # of a rug or a surface
_GRID_POINTS = 200


def _panels(count: int, height: float, fig: Any) -> tuple[Any, list[Axes]]:
    across = min(count, _ACROSS if count != 4 else 2)
    down = -(-count // across)
    fig = figure(fig, (max(4.0 * across, 5), height * down))
    return fig, [fig.add_subplot(down, across, k + 1) for k in range(count)]


def smooths(result: Result, interval: float = 0.9, *, fig: Any = None) -> Any:
    """Draw each smooth about its mean, with a pointwise band, and return the figure.

    A smooth of two columns is a map, which is hatched where its band includes zero.
    """
    ends(interval)
    panels = defaultdict(list)
    for component, part, design, curve in each_curve(result.spec):
        words = [f"component {component}"] * (result.spec.components > 1)
        words += [curve.memory["level"]] * (curve.memory["level"] is not None)
        label, surface = plain(", ".join(words)), len(curve.smooth.arguments) > 1
        panels[part, design.formula.smooths.index(curve.smooth), label * surface].append(
            (component, curve, label)
        )
    if not panels:
        raise ValueError("The model has no smooths, such as s(x).")
    fig, axes = _panels(len(panels), 3.3, fig)
    for ax, ((part, _, which), curves) in zip(axes, panels.items(), strict=True):
        smooth = curves[0][1].smooth
        ax.set_title(
            f"{part}: {plain(smooth.name)}" + f", {which}" * bool(which), fontsize="medium"
        )
        draw = _surface if len(smooth.arguments) > 1 else _lines
        draw(ax, result, part, curves, interval)
    return fig


def _lines(ax: Axes, result: Result, part: str, curves: list[Any], interval: float) -> None:
    smooth, table = curves[0][1].smooth, result.objective.table
    axis = CovariateAxis(result, smooth.arguments[0].columns()[0], ax, _GRID_POINTS)
    lines = []
    for colour, (component, curve, label) in zip(colours(len(curves)), curves, strict=True):
        rows = _with_by(curve, axis.rows, table)
        middle, low, high = result._smooth(component, part, curve, rows, interval)
        own = axis.values[curve.covers(table)]
        seen = (axis.grid >= own.min()) & (axis.grid <= own.max())  # by this level's rows
        unit = np.where(seen, curve.multiplier(rows), np.nan)
        ax.fill_between(axis.grid, low / unit, high / unit, color=colour, alpha=0.2, linewidth=0)
        lines += ax.plot(axis.grid, middle / unit, color=colour, label=label)
    rug = np.unique(axis.values)
    rug = rug[:: 1 + len(rug) // _MOST_POINTS]
    ax.plot(
        rug,
        np.full(len(rug), 0.01),
        "|",
        color="0.3",
        alpha=0.4,
        transform=ax.get_xaxis_transform(),
    )
    ax.axhline(0, color="0.7", linewidth=1)
    per = smooth.by is not None and curves[0][1].memory["level"] is None
    ax.set_ylabel(f"change in the slope of {plain(smooth.by)}" if per else "effect")
    if len(curves) > 1:
        legend(ax, lines, [label for *_, label in curves], smooth.by and plain(smooth.by))


def _with_by(curve: Curve, rows: Table, training: Table) -> Table:
    """Give the rows a value of `by` at which the curve is in force."""
    if curve.smooth.by is None:
        return rows
    names = set(curve.smooth.by.columns()) - set(curve.smooth.arguments[0].columns())
    return rows.set_from(training, int(np.abs(curve.multiplier(training)).argmax()), names)


def _surface(ax: Axes, result: Result, part: str, curves: list[Any], interval: float) -> None:
    ((component, curve, _),), table = curves, result.objective.table
    rows = np.flatnonzero(curve.multiplier(table))
    table = table.take(rows[:: 1 + len(rows) // _MOST_POINTS])
    x, z = (curve.codings[factor].columns(table)[0] for factor in curve.smooth.arguments)
    middle, low, high = result._smooth(component, part, curve, table, interval) / curve.multiplier(
        table
    )
    reach = np.abs(middle).max() or 1.0
    levels = MaxNLocator(12, symmetric=True).tick_values(-reach, reach)
    image = ax.tricontourf(x, z, middle, levels, cmap="coolwarm")
    if (unsure := np.minimum(-low, high)).max() > 0:
        ax.tricontourf(x, z, unsure, [0, np.inf], colors="none", hatches=["///"])
    ax.scatter(x, z, s=4, color="0.2", linewidths=0)
    ax.set(xlabel=plain(curve.smooth.arguments[0]), ylabel=plain(curve.smooth.arguments[1]))
    if len(table) < len(rows):
        note_below(ax, f"Drawn through {len(table)} of {len(rows)} rows, evenly chosen.")
    ax.figure.colorbar(image, ax=ax, label="effect")


def group_effects(result: Result, interval: float = 0.9, *, fig: Any = None) -> Any:
    """Draw each group's effects in order, with intervals, and return the figure.

    Up to 40 levels are named. A group's panels all follow the order of its first effect.
    """
    table = result.group_effects(interval).rename(columns={"mean": "estimate"}).reset_index()
    keys = [*table.columns.intersection(["component"]), "part", "group", "term"]
    panels, orders = list(table.groupby(keys, sort=False)), dict[Any, Array]()
    named = max(len(rows) * (len(rows) <= MOST_NAMED_LEVELS) for _, rows in panels)
    fig, axes = _panels(len(panels), max(1.4 + 0.17 * named, 3.3), fig)
    for ax, ((*component, part, group, term), rows) in zip(axes, panels, strict=True):
        is_first = group not in orders
        order = orders.setdefault(group, np.argsort(rows["estimate"].to_numpy(), kind="stable"))
        rows, at, few = rows.iloc[order], np.arange(len(rows)), len(rows) <= MOST_NAMED_LEVELS
        ax.axvline(0, color="0.7", linewidth=1)
        ax.hlines(at, rows["lower"], rows["upper"], alpha=1 if few else 0.3, linewidth=1)
        ax.plot(rows["estimate"], at, "o", color="C0" if few else "k", markersize=4 if few else 1)
        if few:
            ax.set_yticks(at, [plain(level) for level in rows["level"]], fontsize="small")
        else:
            note_below(ax, f"group_effects() names the {len(rows)} levels.")
        title = f"{part}: {plain(term)}" + "".join(f", component {k}" for k in component)
        ranked = ", by rank" if is_first else ", in the order of its first panel"
        ax.set(xlabel="effect", ylabel=plain(group) + ranked * (not few))
        ax.set_title(title, fontsize="medium")
    return fig
