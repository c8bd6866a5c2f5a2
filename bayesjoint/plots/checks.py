"""Plots that check a model: its quantile residuals, and the frequencies of counts."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy import special

from bayesjoint.arrays import Array
from bayesjoint.data.dates import from_days
from bayesjoint.errors import check_count
from bayesjoint.plots.common import POINTS, axes, panels, plain, points, which_response
from bayesjoint.plots.distribution import few_draws
from bayesjoint.results import subgroups
from bayesjoint.results.base import Result

_LEVELS = np.array([0.1, 0.5, 0.9])  # of the lines through the residuals
_PER_BIN, _MOST_BINS = 40, 12
_MOST_BARS = 40


def _by_response(result: Result, data: Any, response: str | None) -> tuple[Array, list[str]]:
    """Return the residuals as (rows, responses), with the names of those."""
    values, names = result.residuals(data), result.spec.response.labels
    if response is not None:
        name, pick = which_response(result, response)
        values, names = values[pick], [name]
    return values.reshape(len(values), -1), names


def draw_ordered(ax: Axes, values: Array, names: list[str], detrend: bool) -> Axes:
    """Draw (rows, responses) residuals against normal quantiles, with a 95% pointwise band."""
    values = np.sort(values[~np.isnan(values).any(axis=1)], axis=0)
    rank = np.arange(1, (n := len(values)) + 1)
    band = special.ndtri(special.betaincinv(rank, n + 1 - rank, [[0.025], [0.975]]))
    trend = (expected := special.ndtri((rank - 0.375) / (n + 0.25))) * detrend
    ax.fill_between(expected, *(band - trend), color="0.9")
    ax.plot(expected, expected - trend, color="0.4", linewidth=1)
    colours = [f"C{k}" for k in range(len(names))]
    heights = (values - trend[:, None]).ravel()
    ax.scatter(expected.repeat(len(names)), heights, c=colours * n if names[1:] else "C0", **POINTS)
    if 1 < len(names) <= 10:
        marks = [Line2D([], [], color=colour, marker="o", linestyle="") for colour in colours]
        ax.legend(marks, [*map(plain, names)], fontsize="small")
    ax.set(
        xlabel="normal quantile",
        ylabel="residual − normal quantile" if detrend else "quantile residual",
        title="Worm plot" if detrend else "Q-Q plot",
    )
    return ax


def qq(
    result: Result, data: Any = None, *, response: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the quantile residuals against normal quantiles, with a 95% pointwise band."""
    return draw_ordered(axes(ax), *_by_response(result, data, response), detrend=False)


def worm(
    result: Result,
    data: Any = None,
    *,
    by: str | None = None,
    bands: int = 4,
    response: str | None = None,
    ax: Axes | None = None,
) -> Any:
    """Draw the detrended Q-Q plot (van Buuren and Fredriks, 2001).

    A worm off the axis means a missed location, a slope a missed scale, a U missed skewness, and an
    S missed tails. With `by`, the result is a figure with a panel for each level of that column, or
    for so many `bands` of it.
    """
    values, names = _by_response(result, data, response)
    if by is None:
        return draw_ordered(axes(ax), values, names, detrend=True)
    check_count("bands", bands)
    rows = subgroups.read(result, data, by, True, bands)
    fig, grid = panels(len(rows.labels), ax, share=True)
    for k, (own, label) in enumerate(zip(grid, rows.labels, strict=True)):
        draw_ordered(own, values[rows.used][rows.codes == k], names, detrend=True)
        own.set_title(plain(f"{by}: {label:g}" if isinstance(label, float) else f"{by}: {label}"))
    return fig


def residuals(
    result: Result,
    x: str | None = None,
    data: Any = None,
    *,
    response: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the quantile residuals against a column, or else against the fitted median.

    Lines join their 10th, 50th and 90th centiles in bins, which should follow the dashed ones,
    within the 95% bars. Lines that fan out show a scale that the model has missed. A column that
    is not in the model needs the `data`.
    """
    name, pick = which_response(result, response)
    return draw_against(axes(ax), result, result.residuals(data)[pick], x, data, name)


def draw_against(ax: Axes, result: Result, z: Array, x: str | None, data: Any, name: str) -> Axes:
    """Draw one response's residuals as `residuals` does."""
    table, pick = x and subgroups.column_of(result, data, x), which_response(result, name)[1]
    if x is None or not table:
        # The median of counts or of a hurdle has steps, and that of a posterior is costly.
        centre = "mean" if result.spec.distribution.support.has_zero else "median"
        values = _fitted(result, data, centre)[pick]
        ax.set_xlabel(f"fitted {centre} of {plain(name)}")
    else:
        values = table.factor(x) if x in table.exact else table.columns[x]
        ax.set_xlabel(plain(x))
    levels = isinstance(values, pd.Categorical)
    at: Any = np.where(values.isna(), np.nan, values.codes) if levels else values
    at, z = at[known := ~np.isnan(at + z)], z[known]
    if levels:
        ax.set_xticks(np.unique(at), [plain(values.categories[int(k)]) for k in np.unique(at)])
    bins = binned(at, levels)
    middles: Any = np.array([np.median(at[bins == k]) for k in np.unique(bins)])
    lines = np.array([np.quantile(z[bins == k], _LEVELS) for k in np.unique(bins)])
    at = at + levels * np.random.default_rng(0).uniform(-0.25, 0.25, len(at))
    if x and table and table.is_date(x):
        at, middles = from_days(at), from_days(middles)
    ax.scatter(at, z, color="0.55", **points(len(z)))
    sizes = np.unique(bins, return_counts=True)[1]
    for level, line in zip(_LEVELS, lines.T, strict=True):
        known = special.ndtri(level)
        error = 1.96 * np.sqrt(2 * np.pi * level * (1 - level) * np.exp(known**2) / sizes)
        ax.vlines(middles, known - error, known + error, color="C0", alpha=0.35, linewidth=6)
        ax.axhline(known, color="0.2", linestyle="--", linewidth=0.8)
        ax.plot(middles, line, "_" if levels else ".-", color="C3", markersize=20 if levels else 6)
    if x is None and at.min() > 0 and at.max() > 10 * np.median(at):
        ax.set_xscale("log")
    ax.set(ylabel="quantile residual", title="10th, 50th and 90th centiles")
    return ax


def _fitted(result: Result, data: Any, centre: str) -> Array:
    def question(predictive: Any, _: Any) -> Array:
        return (predictive.moments()[0] if centre == "mean" else predictive.quantile(0.5)).mean(0)

    return result._ask(question, result._rows(data, False), False, few_draws(result, 10))


def binned(at: Array, levels: bool = False) -> Array:
    """Return each row's bin: its level, or one of a few of about equal size."""
    if levels or len(np.unique(at)) <= _MOST_BINS:
        return at
    count = int(np.clip(len(at) // _PER_BIN, 2, _MOST_BINS))
    return np.unique(np.quantile(at, np.arange(1, count) / count, method="lower")).searchsorted(at)


def rootogram(result: Result, data: Any = None, *, ax: Axes | None = None) -> Axes:
    """Hang the roots of the counts' frequencies from the fitted ones (Kleiber and Zeileis, 2016).

    A bar that ends below zero is a count that occurs more often than the model says. Large counts
    are put into bins.
    """
    if not result.spec.family.support.discrete:
        raise ValueError("A rootogram needs a family of counts. Use density for the others.")
    rows, draws, ax = subgroups.read(result, data, None, True), few_draws(result), axes(ax)
    y = result.spec.observed(rows.table)
    low, high = max(y.min() - 2, 0), np.quantile(y, 0.99, method="higher") + 2
    width = np.ceil((high - low + 1) / _MOST_BARS)
    edges, expected = np.arange(low, high + width + 1, width) - 0.5, np.zeros(())
    for some in result._slices(rows.table, draws):
        predictive = result.predictor.predictive(draws, rows.table.take(some))
        below = [np.exp(predictive.tails(edge)[0]).mean(axis=0) @ rows.w[some] for edge in edges]
        expected = expected + np.diff(below)
    observed, at = np.histogram(y, edges, weights=rows.w)[0], edges[:-1] + width / 2
    expected = np.sqrt(expected.clip(0))
    ax.bar(at, np.sqrt(observed), 0.9 * width, expected - np.sqrt(observed), color="0.8")
    ax.plot(at, expected, ".-", color="C3")
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=plain(result.spec.response.labels[0]), ylabel="√frequency", title="Rootogram")
    return ax
