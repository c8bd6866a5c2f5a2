"""Plots with a line for each coefficient or term, and a panel for each part."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesjoint.arrays import Array
from bayesjoint.design.design import Design
from bayesjoint.errors import check_count
from bayesjoint.inference import comparison
from bayesjoint.plots.common import Canvas, Style, figure, note_above, note_below, plain
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior
from bayesjoint.results.random_terms import owned
from bayesjoint.spec import Spec

#: The most lines in a panel, by default.
MOST_ROWS = 30
#: The most responses that get a panel, by default.
_MOST_RESPONSES = 8


def agreement(
    fit: Fit, post: Posterior, *, most_rows: int | None = MOST_ROWS, fig: Canvas | None = None
) -> Canvas:
    """Draw MAP estimates beside 90% posterior intervals.

    Parameters
    ----------
    fit : Fit
    post : Posterior
        Of the same model.
    most_rows, fig
        As for `intervals`.

    Returns
    -------
    Figure
    """
    table = comparison.agreement(fit, post)
    return _forest(fit, table[["mean", "map", "lower", "upper"]], most_rows, fig)


def intervals(
    result: Result, *, most_rows: int | None = MOST_ROWS, fig: Canvas | None = None
) -> Canvas:
    """Draw one result's coefficients, times their columns' sds, with 90% intervals.

    Parameters
    ----------
    result : Fit or Posterior
    most_rows : int or None, default 30
        Each part shows so many of its largest coefficients. With None, all are shown.
    fig : Figure or SubFigure, optional

    Returns
    -------
    Figure
    """
    if not isinstance(result, Fit):
        return _forest(result, result.summary(), most_rows, fig)
    table = result.summary(interval=0.9).rename(columns={"estimate": "map"})
    label = f"90% interval\nselection: {table['selection'].iloc[0]}"
    estimates = table[["map", "lower", "upper"]]
    return _forest(result, estimates, most_rows, fig, interval_label=label, fit_label="estimate")


def inclusion(
    post: Posterior, *, most_rows: int | None = MOST_ROWS, fig: Canvas | None = None
) -> Canvas:
    """Draw each term's probability of being in each part.

    `Posterior.select` keeps those beyond the dashed line.

    Parameters
    ----------
    post : Posterior
        Under the spike-and-slab prior.
    most_rows : int or None, default 30
        Each part shows so many of its likeliest terms. With None, all are shown.
    fig : Figure or SubFigure, optional

    Returns
    -------
    Figure
    """
    if not isinstance(post, Posterior):
        raise TypeError("inclusion takes a Posterior, from model.approximate().")
    post._require_selection("The plot of inclusion")
    summary = post.summary().reset_index()
    parts = {}
    for part, design in post.spec.designs.items():
        by_term = _inclusion_by_term(summary[summary["part"] == part], design)
        if len(by_term):
            parts[part] = by_term
    if not parts:
        raise ValueError("The model has no terms to select among.")

    fig, panels = _panels(parts, "inclusion", most_rows, fig)
    for ax, rows in panels:
        colours = np.where(rows["inclusion"] > 0.5, "C0", "0.7")
        ax.barh(_name_rows(ax, rows), rows["inclusion"], height=0.6, color=colours)
        ax.axvline(0.5, color="0.3", linestyle="--", linewidth=1)
        ax.set(xlabel="probability of inclusion", xlim=(0, 1))
    return fig


def _inclusion_by_term(summary: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Reduce one part's lines of a summary to a line for each term other than the intercept."""
    term_of_label = {}
    for label, k in zip(design.labels, design.term_of, strict=True):
        if design.terms[k].factors:
            term_of_label[label] = design.terms[k].name
    for curve in design.curves:
        term_of_label[curve.name] = curve.name

    rows = summary[summary["term"].isin(term_of_label)]
    rows = rows.assign(term=rows["term"].map(term_of_label))
    keys = ["component", "term"] if "component" in rows else ["term"]
    return rows.groupby(keys, sort=False)["inclusion"].max().reset_index()


def has_fixed(spec: Spec) -> bool:
    """Tell whether a model has coefficients beyond its intercepts and its random terms."""
    return any((~owned(design)).sum() > design.intercept for design in spec.designs.values())


def _forest(
    result: Result,
    table: pd.DataFrame,
    most_rows: int | None,
    fig: Canvas | None,
    interval_label: str = "90% interval",
    fit_label: str = "MAP",
) -> Canvas:
    """Draw whichever of ``map``, ``mean``, ``lower`` and ``upper`` the table has."""
    parts = _standardised(result.spec, table)
    omissions = []
    if most_rows is not None and len(parts) > _MOST_RESPONSES:
        omissions.append(
            f"The first {_MOST_RESPONSES} of {len(parts)} responses. most_rows=None shows all."
        )
        parts = dict(list(parts.items())[:_MOST_RESPONSES])
    omissions += _where_the_rest_is(result.spec)

    fig, panels = _panels(parts, "mean" if "mean" in table else "map", most_rows, fig)
    note_above(fig, omissions)
    for ax, rows in panels:
        _draw_estimates(ax, rows, interval_label, fit_label)
    last_panel, _ = panels[-1]  # they all have the same kinds of marks
    fig.legend(
        *last_panel.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4 if len(panels) > 1 else 2,
        frameon=False,
        fontsize="small",
    )
    return fig


def _standardised(spec: Spec, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the slopes of each part, or of each response, times their columns' sds.

    A location without slopes has its intercept.
    """
    table = table.reset_index()
    numbers = table.columns.intersection(["map", "mean", "lower", "upper"])
    parts = {}
    for part, design in spec.designs.items():
        sds = pd.Series(np.array(spec.sds[part]), design.labels)[~owned(design)]
        is_bare_location = part == "location" and len(sds) == 1
        if design.intercept and not is_bare_location:
            sds = sds.iloc[1:]
        rows = table[(table["part"] == part) & table["term"].isin(sds.index)].copy()
        multipliers = sds.replace(0, 1)[rows["term"]].to_numpy()  # an intercept's sd is 0
        rows[numbers] = rows[numbers].mul(multipliers, axis=0)
        if "response" in rows:
            for response, of_response in rows.groupby("response", sort=False):
                parts[str(response)] = of_response
        elif len(rows):
            parts[part] = rows
    if not parts:
        raise ValueError("The model has only smooths and random effects. Use their own plots.")
    return parts


def _where_the_rest_is(spec: Spec) -> list[str]:
    """Say where to find the parameters that a forest plot leaves out."""
    sentences = []
    if spec.has_smooths:
        sentences.append("For the smooths, see plots.smooths.")
    if spec.has_groups:
        sentences.append("For the group effects, see plots.group_effects.")
    if has_fixed(spec) and any(design.intercept for design in spec.designs.values()):
        sentences.append("For the intercepts, see summary().")
    return sentences


def _draw_estimates(ax: Axes, rows: pd.DataFrame, interval_label: str, fit_label: str) -> None:
    """Draw one panel of a forest plot."""
    heights = _name_rows(ax, rows)
    ax.axvline(0, color="0.7", linewidth=1)
    colour = "C0" if "mean" in rows else "C1"
    ax.hlines(heights, rows["lower"], rows["upper"], color=colour, label=interval_label)
    if "mean" in rows:
        ax.plot(rows["mean"], heights, "o", color="C0", markersize=4, label="posterior mean")
        heights = heights - 0.25  # so that a fit's marks stand just below
    if "map" in rows:
        is_zero = (rows["map"] == 0).to_numpy()
        style: Style = {"color": "C1", "markersize": 4}
        ax.plot(rows["map"][~is_zero], heights[~is_zero], "D", label=fit_label, **style)
        ax.plot(rows["map"][is_zero], heights[is_zero], "x", label="left out", **style)
    ax.set_xlabel("coefficient × sd of column")


def _panels(
    parts: dict[str, pd.DataFrame], ranked_by: str, most_rows: int | None, fig: Canvas | None
) -> tuple[Canvas, list[tuple[Axes, pd.DataFrame]]]:
    """Return the figure, and each part's axes with the rows that are largest in one column."""
    if most_rows is not None:
        check_count("most_rows", most_rows)
    shown = []
    for rows in parts.values():
        largest = rows[ranked_by].abs().nlargest(most_rows or len(rows))
        shown.append(rows.loc[largest.index.sort_values()])  # still in the formula's order

    longest_names = [rows["term"].str.len().max() for rows in shown]
    width = 0.6 + sum(max(3.6, 2.6 + 0.08 * letters) for letters in longest_names)
    height = 2.1 + 0.27 * max(len(rows) for rows in shown)
    fig = figure(fig, (width, height))
    grid = fig.subplots(1, len(parts), squeeze=False).ravel()
    for ax, rows, (part, all_rows) in zip(grid, shown, parts.items(), strict=True):
        ax.set_title(plain(part))
        if len(rows) < len(all_rows):
            note_below(ax, f"The largest {len(rows)} of {len(all_rows)}. most_rows=None shows all.")
    return fig, list(zip(grid, shown, strict=True))


def _name_rows(ax: Axes, rows: pd.DataFrame) -> Array:
    """Give each coefficient a line, from the top down, and return their heights."""
    heights = -np.arange(len(rows))
    names = rows["term"]
    if "component" in rows:
        names = names + " (" + rows["component"].astype(str) + ")"
    ax.set_yticks(heights, [plain(name) for name in names])
    ax.set_ylim(heights[-1] - 0.7, 0.7)
    return heights
