"""Plots of the fitted distribution over the data."""

from collections.abc import Callable

import numpy as np
import scipy
from matplotlib.axes import Axes

from bayesjoint.arrays import Array, Params
from bayesjoint.data.censoring import Limits
from bayesjoint.errors import check_choice
from bayesjoint.plots.axis import CovariateAxis
from bayesjoint.plots.common import (
    POINTS,
    Response,
    Style,
    axes,
    note_below,
    plain,
    points,
    thinned_draws,
    which_response,
)
from bayesjoint.plots.population import Population
from bayesjoint.results.base import Result

#: The most rows over whose covariates a density is averaged.
_MOST_ROWS = 300
#: The widest range of counts in which each gets a bar of its own.
_MOST_BARS = 80
#: The points at which a density is drawn.
_GRID_POINTS = 200


def scatter(
    ax: Axes,
    result: Result,
    x: Array,
    response: Response,
    rows: Array,
    colour: str,
    original: bool = False,
) -> None:
    """Draw the marked fitted `rows`, with a hollow marker at the limit of each censored one."""
    y = response.of(result.objective.y)
    if original:
        y = result.spec.transform.inverse(y)
    limits = _limits(result)
    is_exact = rows if limits is None else rows & ~limits.censored
    ax.scatter(x[is_exact], y[is_exact], color=colour, **points(rows.sum()))
    is_censored = rows & ~is_exact
    if limits is None or not is_censored.any():
        return

    open_above = np.isinf(limits.high)
    open_below = np.isinf(limits.low)
    if original and result.spec.transform.decreases:
        open_above, open_below = open_below, open_above
    hollow: Style = POINTS | {"linewidths": 0.6, "facecolors": "none", "edgecolors": colour}
    marks = []
    for kind, marker, is_of_kind in [
        ("right", "^", open_above),
        ("left", "v", open_below),
        ("interval", "s", ~open_above & ~open_below),
    ]:
        shown = is_censored & is_of_kind
        if shown.any():
            label = f"{kind}-censored"
            marks.append(ax.scatter(x[shown], y[shown], marker=marker, label=label, **hollow))
    ax.legend(handles=marks, fontsize="small")


def _limits(result: Result) -> Limits | None:
    """Return the fitted rows' limits, if the response is censored or truncated."""
    limited = result.spec.limited
    return limited.limits(result.objective.table) if limited else None


def components(result: Result, x: str, *, ax: Axes | None = None) -> Axes:
    """Colour the rows by their most probable component, with each component's location.

    Parameters
    ----------
    result : Fit or Posterior
        Of a mixture.
    x : str
        The covariate along the horizontal axis.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    likeliest = result.membership()[result.spec.used].argmax(axis=1)
    check_choice("x", x, result.spec.covariates)
    response = which_response(result, None)
    ax = axes(ax)
    population = Population(result, x)
    axis = CovariateAxis(result, x, ax, along=population.implied_by(x))
    linear_predictors = population.result.predict(axis.rows, "location")
    locations = result.spec.family.support.link.inverse(linear_predictors)
    for k, curve in enumerate(locations.T):
        scatter(ax, result, axis.values, response, likeliest == k, colour=f"C{k}")
        axis.draw(curve, color=f"C{k}", label=f"component {k}")
    ax.set_ylabel(plain(response.name))
    ax.set_title("\n".join(population.notes), fontsize="medium")
    ax.legend()
    return ax


def density(result: Result, *, response: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the fitted density, averaged over the rows' covariates, over a histogram of y.

    Counts have their probabilities. A censored row is drawn from the fit, between its limits.
    Any group effects are one draw given the data, as for the residuals.

    Parameters
    ----------
    result : Fit or Posterior
    response : str, optional
        One of several responses, which must then be named.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    shown = which_response(result, response)
    objective = result.objective
    ax = axes(ax)
    y = shown.of(objective.y)
    shares = objective.w / objective.n
    support = result.spec.distribution.support
    table, _ = result.spec.training()
    (batch,) = result._checked_at(table, thinned_draws(result), seed=0)
    density_at = _mean_density(result, batch.prepared, shown)

    if support.has_steps:
        top = np.quantile(y, 0.99) + 2
        if top - y.min() <= _MOST_BARS:
            counts = np.arange(max(y.min() - 2, 0), np.floor(top) + 1)
            ax.bar(counts, [shares[y == count].sum() for count in counts], color="0.85")
            ax.plot(counts, [density_at(count) for count in counts], ".-")
            ax.set(xlabel=plain(shown.name), ylabel="probability")
            ax.locator_params(axis="x", integer=True)
            _note_out_of_view(ax, y > counts[-1])
            return ax

    limits = _limits(result)
    if limits is not None and limits.censored.any():
        y = y.copy()
        y[limits.censored] = _impute_censored(result, batch.prepared, limits)
        title = f"{limits.censored.sum()} censored rows are drawn from the fit"
        ax.set_title(title, fontsize="medium")
    elif support.has_zero:
        title = f"Zeros: {shares[y == 0].sum():.1%} of the rows, and {density_at(0):.1%} fitted"
        ax.set_title(title, fontsize="medium")

    in_histogram = ~support.excludes(y)
    if support.has_zero:
        in_histogram &= y != 0
    grid = _histogram(ax, y[in_histogram], shares[in_histogram], shown.name, support.has_steps)
    grid = support.snap(grid)
    grid = grid[grid > support.low]
    ax.plot(grid, [density_at(value) for value in grid])
    return ax


def _mean_density(result: Result, draws: Params, response: Response) -> Callable[[float], float]:
    """Return the density of y, averaged over the draws and over rows at even quantiles of y."""
    objective = result.objective
    y = response.of(objective.y)
    rows = np.argsort(y)[np.linspace(0, len(y) - 1, min(len(y), _MOST_ROWS)).astype(int)]
    predictive = result.predictor.predictive(draws, objective.table.take(rows))
    limits = _limits(result)
    truncation = limits.take(rows) if limits is not None and limits.truncated else None

    def density_at(value: float) -> float:
        outcome: Array | Limits = np.asarray(value)
        if truncation is not None:
            # A row has no density outside its own limits, and none at infinity.
            is_inside = (truncation.low < value) & (value < truncation.high)
            outcome = truncation._replace(y=np.where(is_inside, value, np.inf))
        by_component = np.exp(predictive.joint_logpdf(outcome))  # (draws, components, rows, ...)
        by_row = response.of(by_component.sum(axis=1).mean(axis=0))
        return float(np.average(by_row, weights=objective.w[rows]))

    return density_at


def _impute_censored(result: Result, draws: Params, limits: Limits) -> Array:
    """Draw each censored row's value from the fit, between its limits."""
    table = result.objective.table.take(limits.censored)
    predictive = result.predictor.predictive(draws, table).pooled()
    uniform = np.random.default_rng(0).random(len(table))
    z = predictive.normal_score(limits.take(limits.censored), uniform)
    (values,) = predictive.quantile(scipy.special.ndtr(z))  # pooling has left one draw
    return values


def error_density(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw a kernel likelihood's error density over a histogram of the residuals.

    Parameters
    ----------
    result : Fit or Posterior
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if result.bandwidth is None:
        raise ValueError("This plot needs family='kernel'. Use density for the others.")
    errors = result.predictor.predictive(thinned_draws(result), None)  # with a location of zero
    ax = axes(ax)
    if len(result.spec.table):
        residuals = result.objective.y - result.predict(kind="location")[result.spec.used]
        grid = _histogram(ax, residuals, result.objective.w / result.objective.n, "residual")
    else:  # it was saved without its rows
        low = errors.quantile(0.005).mean()
        high = errors.quantile(0.995).mean()
        grid = np.linspace(low, high, _GRID_POINTS)
        ax.set(xlabel="residual", ylabel="density")
    ax.plot(grid, np.exp(errors.logpdf(grid)).mean(axis=0))
    ax.set_title(f"bandwidth {result.bandwidth:.3g}", fontsize="medium")
    return ax


def _histogram(
    ax: Axes, values: Array, shares: Array, name: str, are_counts: bool = False
) -> Array:
    """Draw a histogram that leaves far outliers out of view, and return a grid that covers it."""
    low, high = np.quantile(values, [0.1, 0.9])
    reach = 2 * (high - low) if high > low else np.inf
    first = max(values.min(), low - reach)
    last = min(values.max(), high + reach)
    edges = np.linspace(first, last, 6 + int(min(len(values) ** 0.5, 60)))
    if are_counts:  # each bar must hold as many counts as the next
        step = np.ceil(edges[1] - edges[0])
        edges = np.arange(np.floor(first) - 0.5, last + step, step)
    width = edges[1] - edges[0]
    ax.hist(values, list(edges), weights=shares / width, color="0.85", edgecolor="w")
    ax.set(xlabel=plain(name), ylabel="density")
    _note_out_of_view(ax, (values < edges[0]) | (values > edges[-1]))
    margin = 0.05 * np.ptp(edges)
    return np.linspace(edges[0] - margin, edges[-1] + margin, _GRID_POINTS)


def _note_out_of_view(ax: Axes, is_hidden: Array) -> None:
    """Say how many rows lie beyond the axis, if any."""
    if is_hidden.any():
        count = f"{is_hidden.sum()} of {len(is_hidden)}"
        note_below(ax, f"Rows beyond the axis, not shown: {count}. plots.qq shows every row.")
