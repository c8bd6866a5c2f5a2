"""Plots that check a model: its quantile residuals, and the frequencies of counts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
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
    thinned_draws,
    which_response,
)
from bayesjoint.predict.predictive import Predictive
from bayesjoint.results import subgroups
from bayesjoint.results.base import Result
from bayesjoint.results.batches import Rows

#: The centiles of the lines through the residuals.
_CENTILES = np.array([0.1, 0.5, 0.9])
#: The rows that a bin of residuals should have.
_ROWS_PER_BIN = 40
#: The most such bins.
_MOST_BINS = 12
#: The most bars of a rootogram.
_MOST_BARS = 40
#: The centiles at which the width of a Q-Q plot's band is adjusted for dependence.
_BAND_CENTILES = special.ndtr(np.linspace(-2.5, 2.5, 11))


def _residuals_and_names(
    result: Result, data: Data | None, response: str | None, seed: int
) -> tuple[Residuals, list[str]]:
    """Return the residuals of one response or of all, with the names of those."""
    resid = Residuals.of(result, data, seed)
    names = result.spec.response.labels
    if response is None:
        return resid, names
    name = which_response(result, response).name
    return resid.of_response(names.index(name)), [name]


def _order_band(resid: Residuals) -> tuple[Array, Array]:
    """Return the 95% range of each ordered residual.

    Φ of the k-th of n independent ones is Beta(k, n + 1 - k). Dependent ones count as fewer.
    """

    def beta_range(a: Array, b: Array) -> Array:
        return special.ndtri(special.betaincinv(a, b, [[0.025], [0.975]]))

    n = len(resid.values)
    rank = np.arange(1, n + 1)
    inflation = np.interp(rank / (n + 1), _BAND_CENTILES, resid.design_effects(_BAND_CENTILES))
    lower, upper = beta_range(1 + (rank - 1) / inflation, 1 + (n - rank) / inflation)
    # The outermost residuals must keep the room that n rows give them.
    independent_lower, independent_upper = beta_range(rank, n + 1 - rank)
    return np.minimum(lower, independent_lower), np.maximum(upper, independent_upper)


def _note_infinite(ax: Axes, values: Array) -> None:
    """Say how many residuals cannot be drawn, if any."""
    if count := np.isinf(values).sum():
        note_below(ax, f"Infinite residuals, not shown: {count}. See residuals().")


def draw_ordered(ax: Axes, resid: Residuals, names: list[str], detrend: bool) -> Axes:
    """Draw the responses' residuals against normal quantiles, with a 95% pointwise band."""
    ordered = np.sort(resid.values, axis=0)
    n = len(ordered)
    expected = special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))  # Blom's scores
    trend = expected if detrend else np.zeros(n)
    lower, upper = _order_band(resid)
    ax.fill_between(expected, lower - trend, upper - trend, color="0.9")
    ax.plot(expected, expected - trend, color="0.4", linewidth=1)

    # The responses' points take turns, so that none is drawn wholly over another.
    palette = colours(len(names))
    heights = (ordered - trend[:, None]).ravel()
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
    _note_infinite(ax, ordered)
    return ax


def qq(
    result: Result,
    data: Data | None = None,
    *,
    response: str | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the quantile residuals against normal quantiles, with a 95% band.

    Parameters
    ----------
    result : Fit or Posterior
    data : frame, optional
        Other rows than the fitted ones.
    response : str, optional
        One of several responses. By default each has a colour.
    seed : int, default 0
        As for ``residuals``.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    resid, names = _residuals_and_names(result, data, response, seed)
    return draw_ordered(axes(ax), resid, names, detrend=False)


def worm(
    result: Result,
    data: Data | None = None,
    *,
    by: str | None = None,
    bands: int = 4,
    response: str | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes | Figure:
    """Draw the detrended Q-Q plot (van Buuren and Fredriks, 2001).

    A worm off the axis means a missed location, a slope a missed scale, a U missed skewness, and an
    S missed tails.

    Parameters
    ----------
    result, data, response, seed, ax
        As for `qq`.
    by : str, optional
        A column with a panel for each of its levels, or for so many `bands` of its values.
    bands : int, default 4

    Returns
    -------
    Axes, or with `by` a Figure
    """
    resid, names = _residuals_and_names(result, data, response, seed)
    if by is None:
        return draw_ordered(axes(ax), resid, names, detrend=True)
    check_count("bands", bands)
    groups = subgroups.read(result, data, by, with_y=True, bands=bands)
    fig, grid = panels(len(groups.labels), ax, share=True)
    for panel, label, of_group in zip(grid, groups.labels, resid.divided(groups), strict=True):
        draw_ordered(panel, of_group, names, detrend=True)
        panel.set_title(plain(f"{by}: {label:g}" if isinstance(label, float) else f"{by}: {label}"))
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
    within the 95% bars. Lines that fan out show a scale that the model has missed.

    Parameters
    ----------
    result, data, seed, ax
        As for `qq`.
    x : str, optional
        The column. One that is not in the model needs the `data`.
    response : str, optional
        One of several responses, which must then be named.

    Returns
    -------
    Axes
    """
    name = which_response(result, response).name
    resid, _ = _residuals_and_names(result, data, name, seed)
    if x is None:
        return draw_against_fit(axes(ax), result, resid, data, name, seed)
    return draw_against_column(axes(ax), resid, subgroups.column_of(result, data, x), x)


def draw_against_fit(
    ax: Axes, result: Result, resid: Residuals, data: Data | None, name: str, seed: int
) -> Axes:
    """Draw one response's residuals against the fit at which they were taken."""
    # The median of counts or of a hurdle has steps.
    centre = "mean" if result.spec.distribution.support.has_zero else "median"

    def fitted_centre(predictive: Predictive, _: object) -> Array:
        # The median of a posterior's mixture is costly, so the draws' own are averaged.
        if centre == "median":
            return predictive.quantile(0.5).mean(axis=0)
        mean, _ = predictive.moments()
        return mean.mean(axis=0)

    rows = Rows(*result.spec.rows(data, True))
    draws = thinned_draws(result, most=10)
    fitted = result._ask_as_checked(fitted_centre, rows, with_y=False, prepared=draws, seed=seed)
    at = which_response(result, name).of(fitted)[resid.rows]
    ax.set_xlabel(f"fitted {centre} of {plain(name)}")
    _draw_centiles(ax, resid, at)
    if at.min() > 0 and at.max() > 10 * np.median(at):
        ax.set_xscale("log")
    return ax


def draw_against_column(ax: Axes, resid: Residuals, table: Table, x: str) -> Axes:
    """Draw one response's residuals against a column of the input."""
    ax.set_xlabel(plain(x))
    if not table.has_levels(x):
        _draw_centiles(ax, resid, table.columns[x][resid.rows], is_date=table.is_date(x))
        return ax
    factor = table.factor(x)[resid.rows].remove_unused_categories()
    name_levels(ax, factor.categories)
    _draw_centiles(ax, resid, np.where(factor.isna(), np.nan, factor.codes), are_levels=True)
    return ax


def _draw_centiles(
    ax: Axes, resid: Residuals, at: Array, are_levels: bool = False, is_date: bool = False
) -> None:
    """Draw the residuals at these places, with their centiles in bins and the ranges of those."""
    has_place = np.isfinite(at)
    if not has_place.any():
        raise ValueError("No row has both a residual and a finite value to draw it against.")
    if has_place.all():
        _note_infinite(ax, resid.values)
    else:
        note_below(ax, f"Rows without a finite value here, not shown: {(~has_place).sum()}.")
    resid = resid.take(has_place)
    at = at[has_place]

    bins = binned(at, are_levels)
    members = [np.flatnonzero(bins == k) for k in np.unique(bins)]
    middles = np.array([np.median(at[rows]) for rows in members])
    # These two are shaped (bins, centiles).
    observed = np.array([np.quantile(resid.values[rows], _CENTILES) for rows in members])
    effective_rows = np.array(
        [len(rows) / resid.take(rows).design_effects(_CENTILES) for rows in members]
    )

    if are_levels:
        at = at + np.random.default_rng(0).uniform(-0.25, 0.25, len(at))
    if is_date:
        at = from_days(at).to_numpy()
        middles = from_days(middles).to_numpy()
    ax.scatter(at, resid.values[:, 0], color="0.55", **points(len(at)))
    marker = "_" if are_levels else ".-"
    for k, q in enumerate(_CENTILES):
        # A sample quantile has the variance q(1 - q)/(n φ(z)²).
        z = special.ndtri(q)
        margin = 1.96 * np.sqrt(2 * np.pi * q * (1 - q) * np.exp(z**2) / effective_rows[:, k])
        ax.vlines(middles, z - margin, z + margin, color="C0", alpha=0.35, linewidth=6)
        ax.axhline(z, color="0.2", linestyle="--", linewidth=0.8)
        ax.plot(middles, observed[:, k], marker, color="C3", markersize=20 if are_levels else 6)
    ax.set(ylabel="quantile residual", title="10th, 50th and 90th centiles")


def binned(at: Array, are_levels: bool = False) -> Array:
    """Return each row's bin: its level, or one of a few of about equal size."""
    if are_levels or len(np.unique(at)) <= _MOST_BINS:
        return at
    count = int(np.clip(len(at) // _ROWS_PER_BIN, 2, _MOST_BINS))
    cuts = np.unique(np.quantile(at, np.arange(1, count) / count, method="lower"))
    return cuts.searchsorted(at)


def rootogram(
    result: Result, data: Data | None = None, *, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """Hang the roots of the counts' frequencies from the fitted ones (Kleiber and Zeileis, 2016).

    A bar that ends below zero is a count that occurs more often than the model says. Large counts
    are put into bins.

    Parameters
    ----------
    result, data, ax
        As for `qq`.
    seed : int, default 0
        Any group effects are those of the residuals under this seed.

    Returns
    -------
    Axes
    """
    if not result.spec.family.support.has_steps:
        raise ValueError("A rootogram needs a family of counts. Use density for the others.")
    rows = subgroups.read(result, data, by=None, with_y=True)
    y = result.spec.observed(rows.table)
    low = max(y.min() - 2, 0)
    high = np.quantile(y, 0.99, weights=rows.w, method="inverted_cdf") + 2
    width = np.ceil((high - low + 1) / _MOST_BARS)
    edges = np.arange(low, high + width + 1, width) - 0.5

    expected_below = _expected_rows_below(result, rows, edges, seed)
    root_expected = np.sqrt(np.diff(expected_below).clip(0))
    frequencies, _ = np.histogram(y, edges, weights=rows.w)
    root_observed = np.sqrt(frequencies)

    ax = axes(ax)
    centres = edges[:-1] + width / 2
    feet = root_expected - root_observed
    ax.bar(centres, root_observed, width=0.9 * width, bottom=feet, color="0.8")
    ax.plot(centres, root_expected, ".-", color="C3")
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=plain(result.spec.response.labels[0]), ylabel="√frequency", title="Rootogram")
    if beyond := rows.w[y > edges[-1]].sum():
        expected_beyond = max(rows.w.sum() - expected_below[-1], 0)
        note_below(
            ax,
            f"Rows above {edges[-1] - 0.5:.0f}, not shown: {beyond:.6g}, with "
            f"{expected_beyond:.1f} expected. plots.qq shows every row.",
        )
    return ax


def _expected_rows_below(
    result: Result, rows: subgroups.Subgroups, edges: Array, seed: int
) -> Array:
    """Return Σ_i w_i F_i(edge) at each edge, where F_i is averaged over a few draws."""
    expected = np.zeros(len(edges))
    for batch in result._checked_at(rows.table, thinned_draws(result), seed):
        table = rows.table.take(batch.rows)
        w = rows.w[batch.rows]
        for piece in result._slices(table, batch.prepared):
            predictive = result.predictor.predictive(batch.prepared, table.take(piece))
            for k, edge in enumerate(edges):
                log_cdf, _ = predictive.tails(edge)
                expected[k] += np.exp(log_cdf).mean(axis=0) @ w[piece]
    return expected
