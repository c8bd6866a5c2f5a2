"""One figure of a result and the checks that suit it, and one of a comparison."""

import math

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesjoint.diagnostics.coverage import Residuals
from bayesjoint.plots import checks, coefficients
from bayesjoint.plots.common import Canvas, axes, new_figure, note_above, plain
from bayesjoint.plots.paths import path
from bayesjoint.plots.random_terms import MOST_NAMED_LEVELS, PANELS_ACROSS, group_effects, smooths
from bayesjoint.plots.responses import heatmaps
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit

#: The most responses that get a worm plot.
_MOST_RESPONSES = 6
#: The most covariates that are searched for the one that fits least.
_MOST_COVARIATES = 200
#: The most levels that it may have.
_MOST_LEVELS = 30
#: The height of a row of panels of estimates, in inches.
_ROW_HEIGHT = 3.8
#: The height of the row of checks, in inches.
_CHECKS_HEIGHT = 3.5


def overview(result: Result, *, seed: int = 0) -> Figure:
    """Draw the coefficients or random terms above some checks.

    The checks are the worm plot, the residuals against the fit and against the covariate that they
    depend on most, and the Q-Q plot or a rootogram. Several responses each get a worm plot.

    Parameters
    ----------
    result : Fit or Posterior
    seed : int, default 0
        As for ``residuals``.

    Returns
    -------
    Figure
    """
    residuals = Residuals.of(result, None, seed)
    height = _height_of_estimates(result)
    fig = new_figure((13, height + _CHECKS_HEIGHT))
    top, bottom = fig.subfigures(2, height_ratios=[height, _CHECKS_HEIGHT], squeeze=False).ravel()
    _draw_estimates(result, top)
    if len(result.spec.response.labels) > 1:
        _draw_worms(result, residuals, bottom)
    else:
        _draw_checks(result, residuals, seed, bottom)
    return fig


def _is_tuned(result: Result) -> bool:
    """Tell whether a result is a fit that has a path of τ to show."""
    return isinstance(result, Fit) and result.select is not None


def _height_of_estimates(result: Result) -> float:
    """Return the inches that `_draw_estimates` needs."""
    spec = result.spec
    designs = spec.designs.values()
    if len(spec.response.labels) > 1:
        return _ROW_HEIGHT
    if spec.has_smooths:
        count = sum(len(design.formula.smooths) for design in designs)
        return _ROW_HEIGHT * math.ceil(count / PANELS_ACROSS)
    if spec.has_groups:
        groups = [group for design in designs for group in design.groups]
        count = spec.components * sum(group.regulariser.width for group in groups)
        named = [len(group.levels) for group in groups if len(group.levels) <= MOST_NAMED_LEVELS]
        row_height = max(_ROW_HEIGHT, 1.2 + 0.13 * max(named, default=0))
        return row_height * math.ceil(count / PANELS_ACROSS)
    if _is_tuned(result):
        return _ROW_HEIGHT * spec.components
    lines = max(len(design.labels) for design in designs) * spec.components
    return max(_ROW_HEIGHT, 1.8 + 0.17 * min(lines, coefficients.MOST_ROWS))


def _draw_estimates(result: Result, fig: Canvas) -> None:
    """Draw the plot of the parameters that suits the model best."""
    spec = result.spec
    if len(spec.response.labels) > 1:
        heatmaps(result, fig=fig)
    elif spec.random:
        _draw_random_terms(result, fig)
    elif isinstance(result, Fit) and _is_tuned(result):
        path(result, fig=fig)
    else:
        coefficients.intervals(result, fig=fig)


def _draw_random_terms(result: Result, fig: Canvas) -> None:
    """Draw the smooths, or else the group effects, and say what that leaves out."""
    spec = result.spec
    if spec.has_smooths:
        smooths(result, fig=fig)
    else:
        group_effects(result, fig=fig)
    left_out = []
    if coefficients.has_fixed(spec):
        left_out.append("the fixed coefficients (plots.intervals)")
    if spec.has_smooths and spec.has_groups:
        left_out.append("the group effects (plots.group_effects)")
    if left_out:
        note_above(fig, [f"Not shown: {' and '.join(left_out)}."])


def _draw_worms(result: Result, residuals: Residuals, fig: Canvas) -> None:
    """Draw a worm plot for each of the first few responses."""
    names = result.spec.response.labels
    shown = names[:_MOST_RESPONSES]
    for k, ax in enumerate(fig.subplots(1, len(shown))):
        checks.draw_ordered(ax, residuals.of_response(k), [names[k]], detrend=True)
        ax.set_title(f"Worm plot of {plain(names[k])}")
    if len(shown) < len(names):
        first = f"The first {len(shown)} of {len(names)} responses."
        note_above(fig, [first, "For the others, use plots.worm(result, response=...)."])


def _draw_checks(result: Result, residuals: Residuals, seed: int, fig: Canvas) -> None:
    """Draw the row of checks of a single response."""
    spec = result.spec
    names = spec.response.labels
    worst = _least_fitted(result, residuals)
    contents = ["worm"]
    if spec.covariates:
        contents.append("fit")
    if worst is not None:
        contents.append("covariate")
    contents.append("distribution")
    panels = dict(zip(contents, fig.subplots(1, len(contents)), strict=True))

    checks.draw_ordered(panels["worm"], residuals, names, detrend=True)
    if spec.covariates:
        checks.draw_against_fit(panels["fit"], result, residuals, None, names[0], seed)
    if worst is not None:
        checks.draw_against_column(panels["covariate"], residuals, spec.table, worst)
    if spec.family.support.has_steps:
        checks.rootogram(result, seed=seed, ax=panels["distribution"])
    else:
        checks.draw_ordered(panels["distribution"], residuals, names, detrend=False)


def _least_fitted(result: Result, residuals: Residuals) -> str | None:
    """Name the covariate over whose bins the residuals' means and variances differ most.

    For z and for z², each standardised, Σ_bins (sum in the bin)²/(size of the bin) is about χ² with
    one degree of freedom less than there are bins. The two are added.
    """
    table = result.spec.table
    z = residuals.values[:, 0].clip(-5, 5)  # so that no single outlier decides
    log_p_values = {}
    for name in result.spec.covariates[:_MOST_COVARIATES]:
        column = table.columns[name][residuals.rows]
        places = column.codes if isinstance(column, pd.Categorical) else column
        _, bins = np.unique(checks.binned(places, table.has_levels(name)), return_inverse=True)
        sizes = np.bincount(bins)
        if not 1 < len(sizes) <= _MOST_LEVELS:
            continue
        statistic = 0.0
        for moment in (z, z**2):
            sums = np.bincount(bins, (moment - moment.mean()) / moment.std())
            statistic += (sums**2 / sizes).sum()
        log_p_values[name] = scipy.stats.chi2.logsf(statistic, 2 * (len(sizes) - 1))
    return min(log_p_values, key=lambda name: log_p_values[name], default=None)


def compare(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each model's difference from the best, with ±2 standard errors.

    Parameters
    ----------
    table : pandas.DataFrame
        From `bayesjoint.compare`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    columns = getattr(table, "columns", ())
    if "elpd_diff" not in columns and "crps_diff" not in columns:
        raise TypeError("This plot takes the table that bayesjoint.compare returns.")
    score = "elpd" if "elpd_diff" in columns else "crps"
    differences = table[f"{score}_diff"].to_numpy()
    margins = 2 * table["dse"].fillna(0)
    is_finite = np.isfinite(differences)
    names = [
        plain(name) if finite else f"{plain(name)} (infinite)"
        for name, finite in zip(table.index, is_finite, strict=True)
    ]

    ax = axes(ax, (6, 1.2 + 0.45 * len(table)))
    heights = -np.arange(len(table))
    ax.axvline(0, color="0.7", linewidth=1)
    ax.errorbar(differences[is_finite], heights[is_finite], xerr=margins[is_finite], fmt="o")
    ax.set_yticks(heights, names)
    ax.set_ylim(heights[-1] - 0.6, 0.6)
    right_axis = ax.secondary_yaxis("right")
    right_axis.set_yticks(heights, [f"{weight:.2f}" for weight in table["weight"]])
    right_axis.set_ylabel("stacking weight")
    better = "higher" if score == "elpd" else "lower"
    ax.set_xlabel(f"{score} less the best's, ± 2 standard errors ({better} is better)")
    return ax
