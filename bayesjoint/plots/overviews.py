"""One figure of a result and the checks that suit it, and one of a comparison."""

from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes

from bayesjoint.arrays import Array
from bayesjoint.plots import checks, coefficients
from bayesjoint.plots.common import axes, figure, plain
from bayesjoint.plots.random_terms import group_effects, smooths
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit

_MOST_RESPONSES, _MOST_COVARIATES, _MOST_LEVELS = 6, 200, 30


def overview(result: Result) -> Any:
    """Draw the coefficients or random terms above some checks, and return the figure.

    The checks are the worm plot, the residuals against the fit and against the covariate that they
    depend on most, and the Q-Q plot or a rootogram. Several responses each get a worm plot.
    """
    tuned, spec = isinstance(result, Fit) and result.select is not None, result.spec
    rows, names = spec.components if tuned else 1, spec.response.labels
    if spec.random:
        count = sum(len(d.formula.smooths) for d in spec.designs.values())
        rows = -(-count // 3) or spec.components
    fig = figure(None, (13, 3.5 + 3.8 * rows))
    top, bottom = fig.subfigures(2, height_ratios=[3.8 * rows, 3.5])
    if len(names) > 1:
        coefficients.heatmaps(result, fig=top)
    elif spec.random:
        (smooths if spec.has_smooths else group_effects)(result, fig=top)
    elif tuned and isinstance(result, Fit):
        coefficients.path(result, fig=top)
    else:
        coefficients.intervals(result, fig=top)
    z = (found := result.residuals()).reshape(len(found), -1)
    if len(names) > 1:
        for k, ax in enumerate(bottom.subplots(1, min(len(names), _MOST_RESPONSES))):
            checks.draw_ordered(ax, z[:, [k]], names[k : k + 1], True)
            ax.set_title(f"Worm plot of {plain(names[k])}")
        return fig
    against = [None, *_least_fitted(result, z[:, 0])] if spec.covariates else []
    first, *middle, last = bottom.subplots(1, 2 + len(against))
    checks.draw_ordered(first, z, names, True)
    for ax, x in zip(middle, against, strict=True):
        checks.draw_against(ax, result, z[:, 0], x, None, names[0])
    if spec.family.support.discrete:
        checks.rootogram(result, ax=last)
    else:
        checks.draw_ordered(last, z, names, False)
    return fig


def _least_fitted(result: Result, z: Array) -> list[str]:
    """Name the covariate over whose bins the residuals' means and variances differ most, by χ²."""
    table, z, p_values = result.spec.training()[0], z[result.spec.used].clip(-5, 5), {}
    for name in result.spec.covariates[:_MOST_COVARIATES]:
        levels = isinstance(column := table.columns[name], pd.Categorical)
        bins = np.unique(
            checks.binned(column.codes if levels else column, levels), return_inverse=True
        )[1]
        if 1 < len(sizes := np.bincount(bins)) <= _MOST_LEVELS:
            sums = (np.bincount(bins, (x - x.mean()) / x.std()) for x in (z, z**2))
            statistic = sum((own**2 / sizes).sum() for own in sums)
            p_values[name] = scipy.stats.chi2.logsf(statistic, 2 * len(sizes) - 2)
    return [min(p_values, key=p_values.__getitem__)] if p_values else []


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
