"""Plots that check a model: its quantile residuals, and the frequencies of counts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy import special

from bayesjoint.arrays import Array
from bayesjoint.data.dates import from_days
from bayesjoint.data.frames import Data
from bayesjoint.data.table import Table
from bayesjoint.diagnostics.coverage import Residuals
from bayesjoint.errors import check_count
from bayesjoint.plots.axis import name_levels
from bayesjoint.plots.common import (
    POINTS,
    axes,
    colours,
    legend,
    note_below,
    panels,
    plain,
    points,
    which_response,
)
from bayesjoint.plots.distribution import few_draws
from bayesjoint.predict.predictive import Predictive
from bayesjoint.results import subgroups
from bayesjoint.results.base import Result

_LEVELS = np.array([0.1, 0.5, 0.9])  # of the lines through the residuals
_PER_BIN, _MOST_BINS = 40, 12
_MOST_BARS = 40
_BAND_CENTILES = special.ndtr(np.linspace(-2.5, 2.5, 11))  # at which a band's width is adjusted


def _read(
    result: Result, data: Data | None, response: str | None, seed: int
) -> tuple[Residuals, list[str]]:
    """Return the residuals of one response or of all, with the names of those."""
    found, names = Residuals.of(result, data, seed), result.spec.response.labels
    if response is None:
        return found, names
    name = which_response(result, response)[0]
    return found.of_response(names.index(name)), [name]


def _order_band(found: Residuals) -> Array:
    """Return the 95% range of each ordered residual.

    Φ of the k-th of n independent ones is Beta(k, n + 1 - k). Dependent ones count as fewer.
    """
    n = len(found.values)
    rank = np.arange(1, n + 1)
    inflation = np.interp(rank / (n + 1), _BAND_CENTILES, found.design_effects(_BAND_CENTILES))
    below = 1 + (rank - 1) / inflation
    above = 1 + (n - rank) / inflation
    ends = special.ndtri(special.betaincinv(below, above, [[0.025], [0.975]]))
    # The outermost residuals must keep the room that n rows give them.
    independent = special.ndtri(special.betaincinv(rank, n + 1 - rank, [[0.025], [0.975]]))
    return np.array([np.minimum(ends[0], independent[0]), np.maximum(ends[1], independent[1])])


def _note_infinite(ax: Axes, values: Array) -> None:
    if count := np.isinf(values).sum():
        note_below(ax, f"Infinite residuals, not shown: {count}. See residuals().")


def draw_ordered(ax: Axes, found: Residuals, names: list[str], detrend: bool) -> Axes:
    """Draw the responses' residuals against normal quantiles, with a 95% pointwise band."""
    values = np.sort(found.values, axis=0)
    n = len(values)
    expected = special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))  # Blom's scores
    trend = expected * detrend
    ax.fill_between(expected, *(_order_band(found) - trend), color="0.9")
    ax.plot(expected, expected - trend, color="0.4", linewidth=1)
    palette = colours(len(names))
    heights = (values - trend[:, None]).ravel()
    shades = palette * n if len(names) > 1 else palette[0]
    ax.scatter(expected.repeat(len(names)), heights, color=shades, **POINTS)
    if len(names) > 1:
        marks = [Line2D([], [], color=colour, marker="o", linestyle="") for colour in palette]
        legend(ax, marks, [plain(name) for name in names])
    ax.set(
        xlabel="normal quantile",
        ylabel="residual − normal quantile" if detrend else "quantile residual",
        title="Worm plot" if detrend else "Q-Q plot",
    )
    _note_infinite(ax, values)
    return ax


def qq(
    result: Result,
    data: Data | None = None,
    *,
    response: str | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the quantile residuals under a `seed` against normal quantiles, with a 95% band."""
    found, names = _read(result, data, response, seed)
    return draw_ordered(axes(ax), found, names, detrend=False)


def worm(
    result: Result,
    data: Data | None = None,
    *,
    by: str | None = None,
    bands: int = 4,
    response: str | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Any:
    """Draw the detrended Q-Q plot (van Buuren and Fredriks, 2001).

    A worm off the axis means a missed location, a slope a missed scale, a U missed skewness, and an
    S missed tails. With `by`, the result is a figure with a panel for each level of that column, or
    for so many `bands` of it. The `seed` is that of the residuals.
    """
    found, names = _read(result, data, response, seed)
    if by is None:
        return draw_ordered(axes(ax), found, names, detrend=True)
    check_count("bands", bands)
    groups = subgroups.read(result, data, by, True, bands)
    fig, grid = panels(len(groups.labels), ax, share=True)
    for own, label, some in zip(grid, groups.labels, found.divided(groups), strict=True):
        draw_ordered(own, some, names, detrend=True)
        own.set_title(plain(f"{by}: {label:g}" if isinstance(label, float) else f"{by}: {label}"))
    return fig


def residuals(
    result: Result,
    x: str | None = None,
    data: Data | None = None,
    *,
    response: str | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the quantile residuals against a column, or else against the fitted median.

    Lines join their 10th, 50th and 90th centiles in bins, which should follow the dashed ones,
    within the 95% bars. Lines that fan out show a scale that the model has missed. A column that
    is not in the model needs the `data`. The `seed` is that of the residuals.
    """
    name = which_response(result, response)[0]
    found = _read(result, data, name, seed)[0]
    if x is None:
        return draw_against_fit(axes(ax), result, found, data, name, seed)
    return draw_against_column(axes(ax), found, subgroups.column_of(result, data, x), x)


def draw_against_fit(
    ax: Axes, result: Result, found: Residuals, data: Data | None, name: str, seed: int
) -> Axes:
    """Draw one response's residuals against the fit at which they were taken."""
    # The median of counts or of a hurdle has steps, and that of a posterior is costly.
    centre = "mean" if result.spec.distribution.support.has_zero else "median"

    def question(predictive: Predictive, _: object) -> Array:
        return (predictive.moments()[0] if centre == "mean" else predictive.quantile(0.5)).mean(0)

    rows = result.spec.rows(data, True)
    fitted = result._ask_as_checked(question, rows, False, few_draws(result, 10), seed)
    at = fitted[which_response(result, name)[1]][found.rows]
    ax.set_xlabel(f"fitted {centre} of {plain(name)}")
    _draw_centiles(ax, found, at)
    if at.min() > 0 and at.max() > 10 * np.median(at):
        ax.set_xscale("log")
    return ax


def draw_against_column(ax: Axes, found: Residuals, table: Table, x: str) -> Axes:
    """Draw one response's residuals against a column of the input."""
    ax.set_xlabel(plain(x))
    if not table.has_levels(x):
        _draw_centiles(ax, found, table.columns[x][found.rows], is_date=table.is_date(x))
        return ax
    factor = table.factor(x)[found.rows].remove_unused_categories()
    name_levels(ax, factor.categories)
    _draw_centiles(ax, found, np.where(factor.isna(), np.nan, factor.codes), levels=True)
    return ax


def _draw_centiles(
    ax: Axes, found: Residuals, at: Array, levels: bool = False, is_date: bool = False
) -> None:
    """Draw the residuals at these places, with their centiles in bins and the ranges of those."""
    known = np.isfinite(at)
    if not known.any():
        raise ValueError("No row has both a residual and a finite value to draw it against.")
    if not known.all():
        note_below(ax, f"Rows without a finite value here, not shown: {(~known).sum()}.")
    else:
        _note_infinite(ax, found.values)
    found, at = found.take(known), at[known]
    bins = binned(at, levels)
    members = [np.flatnonzero(bins == k) for k in np.unique(bins)]
    middles = np.array([np.median(at[rows]) for rows in members])
    lines = np.array([np.quantile(found.values[rows], _LEVELS) for rows in members])
    sizes = np.array([len(rows) / found.take(rows).design_effects(_LEVELS) for rows in members])
    if levels:
        at = at + np.random.default_rng(0).uniform(-0.25, 0.25, len(at))
    if is_date:
        at = from_days(at).to_numpy()
        middles = from_days(middles).to_numpy()
    ax.scatter(at, found.values[:, 0], color="0.55", **points(len(at)))
    for level, line, size in zip(_LEVELS, lines.T, sizes.T, strict=True):
        # A sample quantile has the variance q(1 - q)/(n φ(z)²).
        z = special.ndtri(level)
        error = 1.96 * np.sqrt(2 * np.pi * level * (1 - level) * np.exp(z**2) / size)
        ax.vlines(middles, z - error, z + error, color="C0", alpha=0.35, linewidth=6)
        ax.axhline(z, color="0.2", linestyle="--", linewidth=0.8)
        ax.plot(middles, line, "_" if levels else ".-", color="C3", markersize=20 if levels else 6)
    ax.set(ylabel="quantile residual", title="10th, 50th and 90th centiles")


def binned(at: Array, levels: bool = False) -> Array:
    """Return each row's bin: its level, or one of a few of about equal size."""
    if levels or len(np.unique(at)) <= _MOST_BINS:
        return at
    count = int(np.clip(len(at) // _PER_BIN, 2, _MOST_BINS))
    return np.unique(np.quantile(at, np.arange(1, count) / count, method="lower")).searchsorted(at)


def rootogram(
    result: Result, data: Data | None = None, *, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """Hang the roots of the counts' frequencies from the fitted ones (Kleiber and Zeileis, 2016).

    A bar that ends below zero is a count that occurs more often than the model says. Large counts
    are put into bins. Any group effects are those of the residuals under this `seed`.
    """
    if not result.spec.family.support.discrete:
        raise ValueError("A rootogram needs a family of counts. Use density for the others.")
    rows = subgroups.read(result, data, None, True)
    y = result.spec.observed(rows.table)
    low = max(y.min() - 2, 0)
    high = np.quantile(y, 0.99, weights=rows.w, method="inverted_cdf") + 2
    width = np.ceil((high - low + 1) / _MOST_BARS)
    edges = np.arange(low, high + width + 1, width) - 0.5

    below = np.zeros(len(edges))  # the expected number of rows under each edge
    for batch in result._checked_at(rows.table, few_draws(result), seed):
        table, w = rows.table.take(batch.rows), rows.w[batch.rows]
        for some in result._slices(table, batch.prepared):
            predictive = result.predictor.predictive(batch.prepared, table.take(some))
            below += [np.exp(predictive.tails(edge)[0]).mean(axis=0) @ w[some] for edge in edges]
    expected = np.sqrt(np.diff(below).clip(0))
    observed = np.sqrt(np.histogram(y, edges, weights=rows.w)[0])

    ax, at = axes(ax), edges[:-1] + width / 2
    ax.bar(at, observed, 0.9 * width, expected - observed, color="0.8")
    ax.plot(at, expected, ".-", color="C3")
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=plain(result.spec.response.labels[0]), ylabel="√frequency", title="Rootogram")
    if beyond := rows.w[y > edges[-1]].sum():
        note_below(
            ax,
            f"Rows above {edges[-1] - 0.5:.0f}, not shown: {beyond:.6g}, with "
            f"{max(rows.w.sum() - below[-1], 0):.1f} expected. plots.qq shows every row.",
        )
    return ax
