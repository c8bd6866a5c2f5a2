"""One figure of a result and the checks that suit it, and one of a comparison."""

import math
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes

from bayesjoint.diagnostics.coverage import Residuals
from bayesjoint.plots import checks, coefficients
from bayesjoint.plots.common import axes, figure, note_above, plain
from bayesjoint.plots.random_terms import MOST_NAMED_LEVELS, group_effects, smooths
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit

_MOST_RESPONSES = 6  # that get a worm plot
_MOST_COVARIATES = 200  # that are searched for the one that fits least
_MOST_LEVELS = 30  # of that covariate
_ROW_HEIGHT = 3.8  # inches
_CHECKS_HEIGHT = 3.5


def overview(result: Result, *, seed: int = 0) -> Any:
    """Draw the coefficients or random terms above some checks, and return the figure.

    The checks are the worm plot, the residuals against the fit and against the covariate that they
    depend on most, and the Q-Q plot or a rootogram. Several responses each get a worm plot. The
    `seed` is that of the residuals.
    """
    residuals = Residuals.of(result, None, seed)
    height = _height_of_estimates(result)
    fig = figure(None, (13, height + _CHECKS_HEIGHT))
    top, bottom = fig.subfigures(2, height_ratios=[height, _CHECKS_HEIGHT])
    _draw_estimates(result, top)
    if len(result.spec.response.labels) > 1:
        _draw_worms(result, residuals, bottom)
    else:
        _draw_checks(result, residuals, seed, bottom)
    return fig


def _is_tuned(result: Result) -> bool:
    return isinstance(result, Fit) and result.select is not None


def _height_of_estimates(result: Result) -> float:
    """Return the inches that `_draw_estimates` needs."""
    spec = result.spec
    designs = spec.designs.values()
    if len(spec.response.labels) > 1:
        return _ROW_HEIGHT
    if spec.has_smooths:
        count = sum(len(design.formula.smooths) for design in designs)
        return _ROW_HEIGHT * math.ceil(count / 3)
    if spec.has_groups:
        groups = [group for design in designs for group in design.groups]
        count = spec.components * sum(group.regulariser.width for group in groups)
        named = [len(group.levels) for group in groups if len(group.levels) <= MOST_NAMED_LEVELS]
        return max(_ROW_HEIGHT, 1.2 + 0.13 * max(named, default=0)) * math.ceil(count / 3)
    if _is_tuned(result):
        return _ROW_HEIGHT * spec.components
    lines = max(len(design.labels) for design in designs) * spec.components
    return max(_ROW_HEIGHT, 1.8 + 0.17 * min(lines, coefficients.MOST_ROWS))


def _draw_estimates(result: Result, fig: Any) -> None:
    spec = result.spec
    if len(spec.response.labels) > 1:
        coefficients.heatmaps(result, fig=fig)
    elif spec.random:
        others = ["the fixed coefficients (plots.intervals)"] * coefficients.has_fixed(spec)
        if spec.has_smooths:
            smooths(result, fig=fig)
            others += ["the group effects (plots.group_effects)"] * spec.has_groups
        else:
            group_effects(result, fig=fig)
        note_above(fig, [f"Not shown: {' and '.join(others)}."] if others else [])
    elif isinstance(result, Fit) and _is_tuned(result):
        coefficients.path(result, fig=fig)
    else:
        coefficients.intervals(result, fig=fig)


def _draw_worms(result: Result, residuals: Residuals, fig: Any) -> None:
    names = result.spec.response.labels
    shown = names[:_MOST_RESPONSES]
    for k, ax in enumerate(fig.subplots(1, len(shown))):
        checks.draw_ordered(ax, residuals.of_response(k), [names[k]], detrend=True)
        ax.set_title(f"Worm plot of {plain(names[k])}")
    if len(shown) < len(names):
        first = f"The first {len(shown)} of {len(names)} responses."
        note_above(fig, [first, "For the others, use plots.worm(result, response=...)."])


def _draw_checks(result: Result, residuals: Residuals, seed: int, fig: Any) -> None:
    spec = result.spec
    names = spec.response.labels
    worst = _least_fitted(result, residuals)
    count = 2 + bool(spec.covariates) + (worst is not None)
    first, *middle, last = fig.subplots(1, count)
    checks.draw_ordered(first, residuals, names, detrend=True)
    if spec.covariates:
        checks.draw_against_fit(middle[0], result, residuals, None, names[0], seed)
    if worst is not None:
        checks.draw_against_column(middle[1], residuals, spec.table, worst)
    if spec.family.support.discrete:
        checks.rootogram(result, seed=seed, ax=last)
    else:
        checks.draw_ordered(last, residuals, names, detrend=False)


def _least_fitted(result: Result, residuals: Residuals) -> str | None:
    """Name the covariate over whose bins the residuals' means and variances differ most, by χ²."""
    z = residuals.values[:, 0].clip(-5, 5)
    log_p_values = {}
    for name in result.spec.covariates[:_MOST_COVARIATES]:
        column = result.spec.table.columns[name][residuals.rows]
        levels = result.spec.table.has_levels(name)
        places = column.codes if isinstance(column, pd.Categorical) else column
        bins = np.unique(checks.binned(places, levels), return_inverse=True)[1]
        sizes = np.bincount(bins)
        if 1 < len(sizes) <= _MOST_LEVELS:
            sums = (np.bincount(bins, (x - x.mean()) / x.std()) for x in (z, z**2))
            statistic = sum((own**2 / sizes).sum() for own in sums)
            log_p_values[name] = scipy.stats.chi2.logsf(statistic, 2 * len(sizes) - 2)
    return min(log_p_values, key=log_p_values.__getitem__, default=None)


def compare(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each model's difference from the best in a table from `compare`, with ±2 errors."""
    score = next(
        (name for name in ("elpd", "crps") if f"{name}_diff" in getattr(table, "columns", ())), None
    )
    if score is None:
        raise TypeError("This plot takes the table that bayesjoint.compare returns.")
    ax, at = axes(ax, (6, 1.2 + 0.45 * len(table))), -np.arange(len(table))
    differences = table[f"{score}_diff"].to_numpy()
    ax.axvline(0, color="0.7", linewidth=1)
    shown = np.isfinite(differences)
    ax.errorbar(differences[shown], at[shown], xerr=2 * table["dse"].fillna(0)[shown], fmt="o")
    ax.set_yticks(
        at,
        [
            plain(name) + " (infinite)" * (not ok)
            for name, ok in zip(table.index, shown, strict=True)
        ],
    )
    ax.set_ylim(at[-1] - 0.6, 0.6)
    weights = ax.secondary_yaxis("right")
    weights.set_yticks(at, [f"{weight:.2f}" for weight in table["weight"]])
    weights.set_ylabel("stacking weight")
    better = "higher" if score == "elpd" else "lower"
    ax.set_xlabel(f"{score} less the best's, ± 2 standard errors ({better} is better)")
    return ax
