"""Plots of the parameters of a model with several responses."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from bayesjoint.arrays import Array
from bayesjoint.plots.common import Canvas, axes, figure, plain
from bayesjoint.results.base import Result

#: The most names along an axis.
_MOST_TICKS = 25


def heatmaps(result: Result, *, fig: Canvas | None = None) -> Canvas:
    """Draw the standardised coefficients B, and the partial correlations -ω_jk/√(ω_jj ω_kk).

    Zeros are left blank.

    Parameters
    ----------
    result : Fit or Posterior
    fig : Figure or SubFigure, optional

    Returns
    -------
    Figure
    """
    responses = _several_responses(result)
    spec = result.spec
    precision = result.params["precision"].to_numpy()
    root_diagonal = np.sqrt(precision.diagonal())
    partial_correlations = -precision / np.outer(root_diagonal, root_diagonal)
    np.fill_diagonal(partial_correlations, 0.0)

    sds = np.array(spec.sds["location"])
    standardised = result.params["location"].to_numpy() * sds[:, None] / spec.sds["response"]
    terms = np.array(spec.designs["location"].labels)[sds > 0].tolist()

    count = 2 if terms else 1
    fig = figure(fig, (5.2 * count, 4.4))
    panels = fig.subplots(1, count, squeeze=False).ravel()
    if terms:
        _heatmap(
            fig, panels[0], "standardised coefficient", standardised[sds > 0], terms, responses
        )
    _heatmap(fig, panels[-1], "partial correlation", partial_correlations, responses, responses)
    return fig


def _heatmap(
    fig: Canvas, ax: Axes, title: str, values: Array, rows: list[str], columns: list[str]
) -> None:
    """Draw a matrix in colours that are symmetric about zero."""
    limit = np.abs(values).max() or 1.0
    without_zeros = np.ma.masked_equal(values, 0)
    image = ax.imshow(without_zeros, cmap="coolwarm", vmin=-limit, vmax=limit, aspect="auto")
    _name_ticks(ax.xaxis, columns, rotation=90)
    _name_ticks(ax.yaxis, rows)
    ax.set_title(title)
    fig.colorbar(image, ax=ax)


def marginal_skewness(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw each response's own λ, by Chen (2011, equation 3.10), beside the joint α = ση.

    Parameters
    ----------
    result : Fit or Posterior
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    responses = _several_responses(result)
    if "skew" not in result.params:
        raise ValueError(f"The {result.spec.family.name} family has no skewness.")
    draws = result._prepared()
    sigma = np.exp(draws["marginal_scale"] / 2)
    ax = axes(ax)
    ax.axhline(0, color="0.7", linewidth=1)
    ax.plot(draws["marginal_skew"].mean(axis=0), "o-", label="marginal λ")
    ax.plot((draws["skew"] * sigma).mean(axis=0), "x", label="joint α")
    _name_ticks(ax.xaxis, responses, rotation=90)
    ax.set_ylabel("skewness parameter")
    ax.legend()
    return ax


def _several_responses(result: Result) -> list[str]:
    """Return the responses' names, and refuse a model that has only one."""
    labels = result.spec.response.labels
    if len(labels) == 1:
        raise ValueError("This plot needs a model with several responses.")
    return labels


def _name_ticks(axis: Axis, labels: Sequence[str], rotation: float = 0) -> None:
    """Name the places 0, 1, 2, ... of an axis, or evenly spaced ones if they are many."""
    step = math.ceil(len(labels) / _MOST_TICKS)
    at = range(0, len(labels), step)
    axis.set_ticks(at, [plain(labels[k]) for k in at], fontsize="small", rotation=rotation)
    if step > 1:
        named = f"{len(at)} of {len(labels)} are named, in the order of params"
        axis.set_label_text(named, fontsize="small", color="0.3")
