"""Curves along a covariate, with the others held at their median or mode.

Group effects are integrated out, unless the plot is along or by their grouping.
"""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import isotonic_regression

from bayesjoint.arrays import Array
from bayesjoint.data.dates import from_days
from bayesjoint.data.table import Table
from bayesjoint.errors import check_choice
from bayesjoint.plots.axis import GRID_POINTS, Band, CovariateAxis
from bayesjoint.plots.common import (
    Response,
    axes,
    colours,
    legend,
    panels,
    plain,
    which_response,
)
from bayesjoint.plots.distribution import scatter
from bayesjoint.plots.population import Population
from bayesjoint.results import subgroups
from bayesjoint.results.base import Result
from bayesjoint.results.interval import Interval

#: The grid of a centile chart of a model with smooths, which must show every bend.
_SMOOTH_GRID_POINTS = 120
#: The least gap between the labels of a centile chart, as a share of the axes' height.
_LABEL_GAP = 0.045


def _groups(result: Result, x: str, by: str | None) -> list[Array]:
    """Check the covariates, and mark the fitted rows of each level or third of `by`."""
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
    fitted, _ = population.result.spec.training()
    table = fitted.take(members)
    column = table.columns[by]
    typical_row = 0 if table.has_levels(by) else np.argsort(column)[len(column) // 2]
    rows = rows.set_from(table, typical_row, [by, *population.implied_by(by)])
    if table.is_date(by):
        value = str(from_days(rows.columns[by])[0])[:10]  # as YYYY-MM-DD
    elif table.has_levels(by):
        value = str(rows.factor(by)[0])
    else:
        value = f"{rows.columns[by][0]:.4g}"
    return rows, plain(f"{by} = {value}")


def _as_band(prediction: Array | Interval, response: Response) -> Band:
    """Pick one response from what ``predict`` returns."""
    if isinstance(prediction, Interval):
        return Band(*(response.of(values) for values in prediction))
    return Band(response.of(prediction))


def _column(band: Band, k: int) -> Band:
    """Pick one component or one quantile from a band that has a last axis of them."""
    if band.lower is None or band.upper is None:
        return Band(band.estimate[:, k])
    return Band(band.estimate[:, k], band.lower[:, k], band.upper[:, k])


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
) -> Axes | Figure:
    """Draw a predicted quantity against a covariate or a factor, with its band.

    With group effects the curve is the population's, which is that of a new level. For the curves
    of the fitted levels, name their grouping as `by`.

    Parameters
    ----------
    result : Fit or Posterior
    x : str
        The covariate along the horizontal axis.
    kind, q, y, interval, original
        As for ``predict``.
    by : str, optional
        Another covariate: a curve for each of its levels, or for three of its values.
    parts : bool, default False
        Whether to draw the linear predictor of each part, in a panel of its own.
    response : str, optional
        One of several responses. By default each has a panel.
    ax : Axes, optional

    Returns
    -------
    Axes, or a Figure if it has several panels
    """
    if np.asarray(q).ndim or np.asarray(y).ndim:
        raise ValueError("This plot takes one q or y. For several quantiles, use plots.quantiles.")
    if parts and kind != "mean":
        raise ValueError("parts=True draws the linear predictors, so it takes no kind.")
    groups = _groups(result, x, by)
    all_names = result.spec.response.labels
    names = all_names if response is None else [response]
    kinds = list(result.spec.designs) if parts else [kind]
    contents = [(each, which_response(result, name)) for each in kinds for name in names]
    fig = None
    if parts or len(contents) > 1:
        fig, grid = panels(len(contents), ax)
    else:
        grid = [axes(ax)]

    population = Population(result, x, by)
    for panel, (panel_kind, shown) in zip(grid, contents, strict=True):
        axis = CovariateAxis(result, x, panel, along=population.implied_by(x))
        curves = []
        for members in groups:
            rows, label = _in_group(population, axis.rows, by, members)
            prediction = population.result.predict(
                rows, panel_kind, q, y=y, interval=interval, original=original
            )
            curves += _by_component(label, _as_band(prediction, shown))
        _draw_curves(axis, curves)
        name = result.spec.transform.name if original else shown.name
        panel.set_ylabel(plain(_quantity_label(panel_kind, q, y, name, len(all_names) > 1)))

    title = "\n".join(population.notes)
    if interval:
        about_bands = f"{100 * interval:g}% intervals"
        title = f"{title}. {about_bands}" if title else about_bands
    if fig is None:
        grid[0].set_title(title, fontsize="medium")
        return grid[0]
    fig.suptitle(title, fontsize="medium")
    return fig


def _by_component(label: str, band: Band) -> list[tuple[str, Band]]:
    """Split a prediction into labelled curves, if it has a last axis of components."""
    if band.estimate.ndim == 1:
        return [(label, band)]
    prefix = f"{label}, " if label else ""
    return [(f"{prefix}component {k}", _column(band, k)) for k in range(band.estimate.shape[-1])]


def _draw_curves(axis: CovariateAxis, curves: list[tuple[str, Band]]) -> None:
    """Draw labelled curves, each in its own colour."""
    palette = colours(len(curves))
    handles = [
        axis.draw_band(band, k, len(curves), palette[k], label)
        for k, (label, band) in enumerate(curves)
    ]
    if len(curves) > 1:
        legend(axis.ax, handles, [label for label, _ in curves])


def _quantity_label(
    kind: str, q: float | None, y: float | None, name: str, has_several_responses: bool
) -> str:
    """Say what is predicted of the response that has this name."""
    if q is not None:
        return f"{100 * q:g}% quantile of {name}"
    if y is not None:
        return f"P({name} {'≤' if kind == 'cdf' else '>'} {y:g})"
    if kind in ("mean", "sd") or has_several_responses:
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
) -> Axes | Figure:
    """Draw a centile chart: quantiles over the data, along a covariate or a factor.

    With group effects the quantiles are the population's, unless `x` or `by` is their grouping.

    Parameters
    ----------
    result : Fit or Posterior
    x : str
        The covariate along the horizontal axis.
    q : list of float
        The quantiles' probabilities.
    by : str, optional
        Another covariate: a panel for each of its levels, or for three of its values.
    interval : float, optional
        A probability such as 0.9, which adds each curve's band.
    original : bool, default False
        Whether to undo a transformed response.
    response : str, optional
        One of several responses, which must then be named.
    ax : Axes, optional

    Returns
    -------
    Axes, or with `by` a Figure
    """
    shown = which_response(result, response)
    groups = _groups(result, x, by)
    fig = None
    if by is None:
        grid = [axes(ax)]
    else:
        fig, grid = panels(len(groups), ax, share=True)
    levels = np.ravel(q)
    ranks = np.argsort(np.argsort(levels))
    shades = matplotlib.colormaps["plasma"](0.7 * (ranks / max(len(levels) - 1, 1)))
    points = _SMOOTH_GRID_POINTS if result.spec.has_smooths else GRID_POINTS

    population = Population(result, x, by)
    notes = population.notes
    if result.spec.is_truncated:
        notes = ["Quantiles without the truncation", *notes]
    caption = "\n".join(notes)

    right_ends = []
    for panel, members in zip(grid, groups, strict=True):
        axis = CovariateAxis(result, x, panel, points, population.implied_by(x))
        rows, group_name = _in_group(population, axis.rows, by, members)
        prediction = population.result.predict(
            rows, "quantile", levels, interval=interval, original=original
        )
        band = _as_band(prediction, shown)
        scatter(panel, result, axis.values, shown, members, colour="0.6", original=original)
        _draw_quantiles(axis, band, levels, shades)
        panel.set_ylabel(plain(result.spec.transform.name if original else shown.name))
        panel.set_title(group_name or caption, fontsize="medium")
        right_ends.append(band.estimate[-1])
    for panel, ends in zip(grid, right_ends, strict=True):  # once the shared limits are known
        _label_ends(panel, ends, levels, shades)

    if fig is None:
        return grid[0]
    fig.suptitle(caption, fontsize="medium")
    return fig


def _draw_quantiles(axis: CovariateAxis, band: Band, levels: Array, shades: Array) -> None:
    """Draw the curves of a centile chart, from a band shaped (grid, levels), on a light grid."""
    for k in reversed(range(len(levels))):  # so that a legend lists the highest first
        estimate, lower, upper = _column(band, k)
        width = 2.2 if levels[k] == 0.5 else 1.3
        axis.draw(estimate, label=f"{100 * levels[k]:g}%", color=shades[k], linewidth=width)
        if lower is not None and upper is not None:
            axis.fill(lower, upper, shades[k])
    ax = axis.ax
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend() is None:  # for a caller who wants one, beside the labels at the ends
        ax.legend(fontsize="small").set_visible(False)


def _label_ends(ax: Axes, ends: Array, levels: Array, shades: Array) -> None:
    """Name each curve at the right-hand edge, with labels that would collide moved apart."""
    low, high = ax.get_ylim()
    order = np.argsort(levels)
    wanted = np.nan_to_num((ends[order] - low) / (high - low)).clip(0, 1)
    # Heights are a gap apart if and only if they increase once the gaps are taken out. So an
    # isotonic regression finds the nearest such heights.
    gaps = _LABEL_GAP * np.arange(len(order))
    heights = isotonic_regression(wanted - gaps).x + gaps
    for k, height in zip(order, heights, strict=True):
        label = f"{100 * levels[k]:g}%"
        ax.text(
            0.965, height, label, transform=ax.transAxes, va="center", size="small", c=shades[k]
        )
