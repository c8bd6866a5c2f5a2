"""Plots of normalised quantile residuals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from bayesjoint.arrays import Array
from bayesjoint.plots import coefficients
from bayesjoint.plots.common import POINTS, axes, figure
from bayesjoint.plots.random_terms import group_effects, smooths
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit


def _ordered(result: Result, data: Any) -> tuple[Array, Array, Array]:
    """Return normal quantiles, each response's sorted residuals, and a 95% pointwise band."""
    values = result.residuals(data)
    values = values.reshape(len(values), -1)
    values = np.sort(values[~np.isnan(values).any(axis=1)], axis=0)
    n = len(values)
    rank = np.arange(1, n + 1)
    band = special.ndtri(special.betaincinv(rank, n + 1 - rank, [[0.025], [0.975]]))
    return special.ndtri((rank - 0.375) / (n + 0.25)), values, band


def _draw(ax: Axes, ordered: tuple[Array, Array, Array], detrend: bool) -> Any:
    expected, values, band = ordered
    trend = expected * detrend
    ax.fill_between(expected, *(band - trend), color="0.9")
    ax.plot(expected, expected - trend, color="0.4", linewidth=1)
    ax.scatter(expected.repeat(values.shape[1]), (values - trend[:, None]).ravel(), **POINTS)
    ax.set(
        xlabel="normal quantile",
        ylabel="residual − normal quantile" if detrend else "quantile residual",
        title="Worm plot" if detrend else "Q-Q plot",
    )
    return ax


def qq(result: Result, data: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the quantile residuals against normal quantiles, with a 95% pointwise band."""
    return _draw(axes(ax), _ordered(result, data), detrend=False)


def worm(result: Result, data: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the detrended Q-Q plot. A U shape means missed skewness, and an S missed tails."""
    return _draw(axes(ax), _ordered(result, data), detrend=True)


def overview(result: Result) -> Any:
    """Draw the coefficients or random terms above the worm and Q-Q plots, and return the figure."""
    tuned = isinstance(result, Fit) and result.select is not None
    rows = result.spec.components if tuned else 1
    if result.spec.random:
        count = sum(len(d.formula.smooths) for d in result.spec.designs.values())
        rows = -(-count // 3) or result.spec.components
    fig = figure(None, (12, 3.5 + 3.8 * rows))
    top, bottom = fig.subfigures(2, height_ratios=[3.8 * rows, 3.5])
    if len(result.spec.response.labels) > 1:
        coefficients.heatmaps(result, fig=top)
    elif result.spec.random:
        (smooths if result.spec.has_smooths else group_effects)(result, fig=top)
    elif tuned and isinstance(result, Fit):
        coefficients.path(result, fig=top)
    else:
        coefficients.intervals(result, fig=top)
    ordered = _ordered(result, None)
    for ax, detrend in zip(bottom.subplots(1, 2), (True, False), strict=True):
        _draw(ax, ordered, detrend)
    return fig
