"""Curves along a covariate, with the others held at their median or mode.

Group effects are integrated out, unless the plot is along or by their grouping.
"""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from bayesjoint.arrays import Array
from bayesjoint.data.dates import from_days
from bayesjoint.data.table import Table
from bayesjoint.errors import check_choice
from bayesjoint.plots.axis import GRID_POINTS, CovariateAxis
from bayesjoint.plots.common import axes, colours, legend, panels, plain, which_response
from bayesjoint.plots.distribution import scatter
from bayesjoint.plots.population import Population
from bayesjoint.results import subgroups
from bayesjoint.results.base import Result

_POINTS = 120  # along a centile chart, which shows every bend
_LABEL_GAP = 0.045  # the least, as a share of the axes' height


def _groups(result: Result, x: str, by: str | None) -> list[Array]:
    """Mark each group's fitted rows."""
    check_choice("x", x, result.spec.covariates)
    if by is None:
        return [np.ones(result.n, bool)]
    check_choice("by", by, [name for name in result.spec.covariates if name != x])
    rows = subgroups.read(result, None, by, with_y=False, bands=3)
    return [rows.codes == k for k in range(len(rows.labels))]


def _in_group(
    population: Population, rows: Table, by: str | None, members: Array
) -> tuple[Table, str]:
    """Give the rows a group's level, or its median, and name that."""
    if by is None:
        return rows, ""
    table = population.result.spec.training()[0].take(members)
    column = table.columns[by]
    is_level = table.has_levels(by)
    typical = 0 if is_level else np.argsort(column)[len(column) // 2]
    rows = rows.set_from(table, typical, [by, *population.implied_by(by)])
    value = rows.factor(by)[0] if is_level else f"{rows.columns[by][0]:.4g}"
    if table.is_date(by):
        value = str(from_days(rows.columns[by][:1])[0])[:10]
    return rows, plain(f"{by} = {value}")


def effects(
    result: Result,
    x: str,
    kind: str = "mean",
    q: float | None = None,
    by: str | None = None,
    *,
    y: float | None = None,
    parts: bool = False,
    interval: float | None = 0.95,
    original: bool = False,
    response: str | None = None,
    ax: Axes | None = None,
) -> Any:
    """Draw a predicted quantity against a covariate or a factor, with its band.

    With group effects the curve is the population's, which is that of a new level. For the curves
    of the fitted levels, name their grouping as `by`.

    Parameters
    ----------
    kind, q, y, interval, original
        As for ``predict``.
    by : str, optional
        Another covariate: a curve for each of its levels, or for three of its values.
    parts : bool, default False
        Whether to draw the linear predictor of each part, in a panel of its own.
    response : str, optional
        One of several responses. By default each has a panel.

    Returns
    -------
    Axes, or a Figure if it has several panels
    """
    if np.asarray(q).ndim or np.asarray(y).ndim:
        raise ValueError("This plot takes one q or y. For several quantiles, use plots.quantiles.")
    if parts and kind != "mean":
        raise ValueError("parts=True draws the linear predictors, so it takes no kind.")
    groups, labels = _groups(result, x, by), result.spec.response.labels
    shown = [
        (own, which_response(result, name))
        for own in (result.spec.designs if parts else [kind])
        for name in (labels if response is None else [response])
    ]
    fig, grid = panels(len(shown), ax) if parts or shown[1:] else (None, [axes(ax)])
    population = Population(result, x, by)
    for ax, (own, (name, pick)) in zip(grid, shown, strict=True):
        axis = CovariateAxis(result, x, ax, along=population.implied_by(x))
        curves = []
        for members in groups:
            rows, label = _in_group(population, axis.rows, by, members)
            found = population.result.predict(
                rows, own, q, y=y, interval=interval, original=original
            )
            values = np.array(found if interval else [found])[(slice(None), *pick)]
            curves += _by_component(label, values)
        _draw_curves(axis, curves)
        name = result.spec.transform.name if original else name
        ax.set_ylabel(plain(_quantity(own, q, y, name, several=len(labels) > 1)))
    lines = population.notes
    if interval:
        lines[-1:] = [". ".join([*lines[-1:], f"{100 * interval:g}% intervals"])]
    title = "\n".join(lines)
    (fig.suptitle if fig else grid[0].set_title)(title, fontsize="medium")
    return fig or grid[0]


def _by_component(label: str, values: Array) -> list[tuple[str, Array]]:
    """Split a prediction that has a last axis of components into labelled curves."""
    if values.ndim == 2:
        return [(label, values)]
    prefix = f"{label}, " if label else ""
    return [(f"{prefix}component {j}", values[..., j]) for j in range(values.shape[-1])]


def _draw_curves(axis: CovariateAxis, curves: list[tuple[str, Array]]) -> None:
    """Draw labelled curves, each given above any ends of its band."""
    palette = colours(len(curves))
    handles = [
        axis.draw_band(values, (k, len(curves)), palette[k], label)
        for k, (label, values) in enumerate(curves)
    ]
    if len(curves) > 1:
        legend(axis.ax, handles, [label for label, _ in curves])


def _quantity(kind: str, q: Any, y: Any, name: str, several: bool) -> str:
    if kind == "quantile":
        return f"{100 * q:g}% quantile of {name}"
    if y is not None:
        return f"P({name} {'≤' if kind == 'cdf' else '>'} {y:g})"
    if kind in ("mean", "sd") or several:
        return f"{kind} of {name}"
    known = {"gate": "mixing weight", "nu": "log nu", "zero": "log-odds of zero"}
    return known.get(kind, f"linear predictor of the {kind}")


def quantiles(
    result: Result,
    x: str,
    q: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    *,
    by: str | None = None,
    interval: float | None = None,
    original: bool = False,
    response: str | None = None,
    ax: Axes | None = None,
) -> Any:
    """Draw a centile chart: quantiles over the data, along a covariate or a factor.

    `interval`, such as 0.9, adds each curve's band, and `original` undoes a transformed response.
    With `by`, the result is a figure with a panel for each level of that covariate. With group
    effects the quantiles are the population's, unless `x` or `by` is their grouping.
    """
    name, pick = which_response(result, response)
    groups, levels = _groups(result, x, by), np.ravel(q)
    fig, grid = (None, [axes(ax)]) if by is None else panels(len(groups), ax, share=True)
    ranks = np.argsort(np.argsort(levels)) / max(len(levels) - 1, 1)
    shades = matplotlib.colormaps["plasma"](0.7 * ranks)
    population = Population(result, x, by)
    notes = ["Quantiles without the truncation"] * result.spec.is_truncated + population.notes
    points = _POINTS if result.spec.has_smooths else GRID_POINTS
    ends = []
    for ax, members in zip(grid, groups, strict=True):
        axis = CovariateAxis(result, x, ax, points, population.implied_by(x))
        rows, title = _in_group(population, axis.rows, by, members)
        found = population.result.predict(
            rows, "quantile", levels, interval=interval, original=original
        )
        values = np.array(found if interval else [found])[(slice(None), *pick)]
        scatter(ax, result, axis.values, pick, members, original, color="0.6")
        for k in reversed(range(len(levels))):
            style = {"color": shades[k], "linewidth": 2.2 if levels[k] == 0.5 else 1.3}
            axis.draw(values[0, :, k], label=f"{100 * levels[k]:g}%", **style)
            if interval:
                axis.fill(values[1, :, k], values[2, :, k], shades[k])
        ax.set_ylabel(plain(result.spec.transform.name if original else name))
        ax.set_title(title or "\n".join(notes), fontsize="medium")
        ax.grid(color="0.92")
        ax.set_axisbelow(True)
        ax.spines[["top", "right"]].set_visible(False)
        if ax.get_legend() is None:  # for a caller who wants one, beside the labels at the ends
            ax.legend(fontsize="small").set_visible(False)
        ends.append(values[0, -1])
    for ax, own in zip(grid, ends, strict=True):  # once the shared limits are known
        _label_ends(ax, own, levels, shades)
    if fig:
        fig.suptitle("\n".join(notes), fontsize="medium")
    return fig or grid[0]


def _label_ends(ax: Axes, ends: Array, levels: Array, shades: Array) -> None:
    """Name each curve at the right-hand edge, with labels that would collide moved apart."""
    from scipy.optimize import isotonic_regression

    (low, high), order = ax.get_ylim(), np.argsort(levels)
    steps = _LABEL_GAP * np.arange(len(order))
    heights = np.nan_to_num((ends[order] - low) / (high - low)).clip(0, 1)
    for k, height in zip(order, isotonic_regression(heights - steps).x + steps, strict=True):
        label = f"{100 * levels[k]:g}%"
        ax.text(
            0.965, height, label, transform=ax.transAxes, va="center", size="small", c=shades[k]
        )
