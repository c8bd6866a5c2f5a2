"""Plots of the fitted distribution over the data."""

from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes

from bayesjoint.arrays import Array
from bayesjoint.data.censoring import Limits
from bayesjoint.errors import check_choice
from bayesjoint.plots.axis import CovariateAxis
from bayesjoint.plots.common import POINTS, axes, note_below, plain, points, which_response
from bayesjoint.plots.population import Population
from bayesjoint.results.base import Result

_MOST_ROWS, _MOST_DRAWS, _MOST_BARS = 300, 50, 80


def scatter(
    ax: Axes, result: Result, x: Array, pick: Any, rows: Array, original: bool = False, **style: Any
) -> None:
    """Draw some of the fitted rows, with a hollow marker at the limit of each censored one."""
    y, limits = result.objective.y[pick], _limits(result)
    y = result.spec.transform.inverse(y) if original else y
    known = rows if limits is None else rows & ~limits.censored
    ax.scatter(x[known], y[known], **points(rows.sum()), **style)
    if limits is not None and (hidden := rows & ~known).any():
        above, below = np.isinf(limits.high), np.isinf(limits.low)
        if original and result.spec.transform.decreases:
            above, below = below, above
        kinds = {"right": (above, "^"), "left": (below, "v"), "interval": (~above & ~below, "s")}
        hollow: Any = POINTS | {
            "linewidths": 0.6,
            "facecolors": "none",
            "edgecolors": style["color"],
        }
        marks = [
            ax.scatter(x[own], y[own], marker=marker, label=f"{kind}-censored", **hollow)
            for kind, (every, marker) in kinds.items()
            if (own := every & hidden).any()
        ]
        ax.legend(handles=marks, fontsize="small")


def _limits(result: Result) -> Limits | None:
    limited = result.spec.limited
    return limited.limits(result.objective.table) if limited else None


def components(result: Result, x: str, *, ax: Axes | None = None) -> Axes:
    """Colour the rows by their most probable component, with each component's location."""
    chosen = result.membership()[result.spec.used].argmax(axis=1)
    check_choice("x", x, result.spec.covariates)
    ax, population = axes(ax), Population(result, x)
    axis = CovariateAxis(result, x, ax, along=population.implied_by(x))
    location = population.result.predict(axis.rows, "location")
    for j, curve in enumerate(result.spec.family.support.link.inverse(location).T):
        scatter(ax, result, axis.values, slice(None), chosen == j, color=f"C{j}")
        axis.draw(curve, color=f"C{j}", label=f"component {j}")
    ax.set_ylabel(plain(result.spec.response.labels[0]))
    ax.set_title("\n".join(population.notes), fontsize="medium")
    ax.legend()
    return ax


def _histogram(ax: Axes, values: Array, shares: Array, name: str, whole: bool = False) -> Array:
    """Draw a histogram that leaves far outliers out of view, and return a grid that covers it."""
    low, high = np.quantile(values, [0.1, 0.9])
    reach = 2 * (high - low) or np.inf
    edges = np.linspace(
        max(values.min(), low - reach),
        min(values.max(), high + reach),
        6 + int(min(len(values) ** 0.5, 60)),
    )
    if whole:  # each bar must hold as many counts as the next
        step = np.ceil(edges[1] - edges[0])
        edges = np.arange(edges[0] // 1 - 0.5, edges[-1] + step, step)
    ax.hist(
        values,
        list(edges),
        weights=shares / (edges[1] - edges[0]),
        color="0.85",
        edgecolor="w",
    )
    ax.set(xlabel=plain(name), ylabel="density")
    _note_out_of_view(ax, (values < edges[0]) | (values > edges[-1]))
    margin = 0.05 * np.ptp(edges)
    return np.linspace(edges[0] - margin, edges[-1] + margin, 200)


def _note_out_of_view(ax: Axes, hidden: Array) -> None:
    if hidden.any():
        count = f"{hidden.sum()} of {len(hidden)}"
        note_below(ax, f"Rows beyond the axis, not shown: {count}. plots.qq shows every row.")


def few_draws(result: Result, most: int = _MOST_DRAWS) -> Any:
    """Return evenly thinned draws, ready to predict with."""
    total = len(result._draws()["location"])
    most = most if result.bandwidth is None else 5
    return result._prepared(chosen=np.linspace(0, total - 1, min(total, most)).astype(int))


def density(result: Result, *, response: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the fitted density, averaged over the rows' covariates, over a histogram of y.

    Counts have their probabilities. A censored row is drawn from the fit, between its limits.
    Any group effects are one draw given the data, as for the residuals.
    """
    (name, pick), objective, ax = which_response(result, response), result.objective, axes(ax)
    y, shares, limits = objective.y[pick], objective.w / objective.n, _limits(result)
    support = result.spec.distribution.support
    (batch,) = result._checked_at(result.spec.training()[0], few_draws(result), seed=0)
    draws = batch.prepared
    rows = np.argsort(y)[np.linspace(0, len(y) - 1, min(len(y), _MOST_ROWS)).astype(int)]
    predictive = result.predictor.predictive(draws, objective.table.take(rows))

    def height(value: float) -> float:
        at: Any = value
        if limits is not None and limits.truncated:
            own = limits.take(rows)
            at = own._replace(y=np.where((own.low < value) & (value < own.high), value, np.inf))
        found = np.exp(predictive.joint_logpdf(at)).sum(axis=1).mean(axis=0)[pick]
        return float(np.average(found, weights=objective.w[rows]))

    if support.discrete:
        top = np.quantile(y, 0.99) + 2
        if top - y.min() <= _MOST_BARS:
            grid = np.arange(max(y.min() - 2, 0), top // 1 + 1)
            ax.bar(grid, [shares[y == k].sum() for k in grid], color="0.85")
            ax.plot(grid, [*map(height, grid)], ".-")
            ax.set(xlabel=plain(name), ylabel="probability")
            ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
            _note_out_of_view(ax, y > grid[-1])
            return ax
    if limits is not None and (hidden := limits.censored).any():
        own = result.predictor.predictive(draws, objective.table.take(hidden)).pooled()
        uniform = np.random.default_rng(0).random(hidden.sum())
        y = y.copy()
        y[hidden] = own.quantile(
            scipy.special.ndtr(own.normal_score(limits.take(hidden), uniform))
        )[0]
        ax.set_title(f"{hidden.sum()} censored rows are drawn from the fit", fontsize="medium")
    elif support.has_zero:
        title = f"Zeros: {shares[y == 0].sum():.1%} of the rows, and {height(0):.1%} fitted"
        ax.set_title(title, fontsize="medium")
    shown = ~support.excludes(y) & ((y != 0) | (not support.has_zero))
    grid = _histogram(ax, y[shown], shares[shown], name, support.discrete)
    grid = np.unique(grid.round()) if support.discrete else grid
    grid = grid[grid > support.low]
    ax.plot(grid, [*map(height, grid)])
    return ax


def error_density(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw a kernel likelihood's error density over a histogram of the residuals."""
    if result.bandwidth is None:
        raise ValueError("This plot needs family='kernel'. Use density for the others.")
    predictive, ax = result.predictor.predictive(few_draws(result), None), axes(ax)
    if len(result.spec.table):
        residuals = result.objective.y - result.predict(kind="location")[result.spec.used]
        grid = _histogram(ax, residuals, result.objective.w / result.objective.n, "residual")
    else:
        low, high = (predictive.quantile(q).mean() for q in (0.005, 0.995))
        grid = np.linspace(low, high, 200)
        ax.set(xlabel="residual", ylabel="density")
    ax.plot(grid, np.exp(predictive.logpdf(grid)).mean(axis=0))
    ax.set_title(f"bandwidth {result.bandwidth:.3g}", fontsize="medium")
    return ax
