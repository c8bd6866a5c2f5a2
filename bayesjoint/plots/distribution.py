"""Plots of the fitted distribution over the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayesjoint.arrays import Array
from bayesjoint.errors import check_choice
from bayesjoint.plots.axis import CovariateAxis
from bayesjoint.plots.common import POINTS, axes, plain, which_response
from bayesjoint.results.base import Result

_MOST_ROWS, _MOST_DRAWS = 300, 50


def quantiles(
    result: Result,
    x: str,
    q: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    *,
    response: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw quantiles against a covariate or factor, with the others at their median or mode."""
    name, pick = which_response(result, response)
    check_choice("x", x, result.spec.covariates)
    axis = CovariateAxis(result, x, ax := axes(ax))
    curves = result.predict(axis.rows, "quantile", np.ravel(q))[pick]
    ax.scatter(axis.values, result.objective.y[pick], color="0.45", **POINTS)
    for k, level in reversed(list(enumerate(np.ravel(q)))):
        axis.draw(curves[:, k], color=f"C{k}", label=f"{100 * level:g}%")
    ax.set_ylabel(plain(name))
    if len(result.spec.covariates) > 1:
        ax.set_title("Other covariates at their median or mode", fontsize="medium")
    ax.legend(fontsize="small")
    return ax


def components(result: Result, x: str, *, ax: Axes | None = None) -> Axes:
    """Colour the rows by their most probable component, with each component's location."""
    chosen = result.membership()[result.spec.used].argmax(axis=1)
    check_choice("x", x, result.spec.covariates)
    axis, y = CovariateAxis(result, x, ax := axes(ax)), result.objective.y
    location = result.predict(axis.rows, "location")
    for j, curve in enumerate(result.spec.family.support.link.inverse(location).T):
        ax.scatter(axis.values[chosen == j], y[chosen == j], color=f"C{j}", **POINTS)
        axis.draw(curve, color=f"C{j}", label=f"component {j}")
    ax.set_ylabel(plain(result.spec.response.labels[0]))
    ax.legend()
    return ax


def _histogram(ax: Axes, values: Array, w: Array, name: str) -> Array:
    """Draw a histogram that leaves far outliers out of view, and return a grid that covers it."""
    low, high = np.quantile(values, [0.1, 0.9])
    reach = 2 * (high - low) or np.inf
    edges = np.linspace(
        max(values.min(), low - reach),
        min(values.max(), high + reach),
        6 + int(min(len(values) ** 0.5, 60)),
    )
    ax.hist(
        values,
        list(edges),
        weights=w / w.sum() / (edges[1] - edges[0]),
        color="0.85",
        edgecolor="w",
    )
    ax.set(xlabel=plain(name), ylabel="density")
    margin = 0.05 * np.ptp(edges)
    return np.linspace(edges[0] - margin, edges[-1] + margin, 200)


def _few_draws(result: Result) -> Any:
    total = len(result._draws()["location"])
    most = _MOST_DRAWS if result.bandwidth is None else 5
    return result._prepared(chosen=np.linspace(0, total - 1, min(total, most)).astype(int))


def density(result: Result, *, response: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the fitted density, averaged over the rows' covariates, over a histogram of y."""
    (name, pick), objective, ax = which_response(result, response), result.objective, axes(ax)
    y = objective.y[pick]
    grid = _histogram(ax, y, objective.w, name)
    rows = np.argsort(y)[np.linspace(0, len(y) - 1, min(len(y), _MOST_ROWS)).astype(int)]
    predictive = result.predictor.predictive(_few_draws(result), objective.table.take(rows))
    heights = [
        np.exp(predictive.joint_logpdf(value)).sum(axis=1).mean(axis=0)[pick] for value in grid
    ]
    ax.plot(grid, np.average(heights, axis=1, weights=objective.w[rows]))
    return ax


def error_density(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw a kernel likelihood's error density over a histogram of the residuals."""
    if result.bandwidth is None:
        raise ValueError("This plot needs family='kernel'. Use density for the others.")
    predictive, ax = result.predictor.predictive(_few_draws(result), None), axes(ax)
    if len(result.spec.table):
        residuals = result.objective.y - result.predict(kind="location")[result.spec.used]
        grid = _histogram(ax, residuals, result.objective.w, "residual")
    else:
        low, high = (predictive.quantile(q).mean() for q in (0.005, 0.995))
        grid = np.linspace(low, high, 200)
        ax.set(xlabel="residual", ylabel="density")
    ax.plot(grid, np.exp(predictive.logpdf(grid)).mean(axis=0))
    ax.set_title(f"bandwidth {result.bandwidth:.3g}", fontsize="medium")
    return ax
