"""Plots of coefficients."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from bayesjoint.errors import check_count
from bayesjoint.inference import comparison
from bayesjoint.plots.common import axes, figure, legend, note_above, note_below, plain
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior
from bayesjoint.results.random_terms import owned
from bayesjoint.spec import Spec

MOST_ROWS = 30  # in a panel, by default
_MOST_NAMES = 10  # of the lines of a path
_MOST_RESPONSES = 8  # that get a panel, by default
_MOST_TICKS = 25


def _column_sd(result: Result, part: str) -> Any:
    return np.array(result.spec.sds[part])


def path(fit: Fit, *, fig: Any = None) -> Any:
    """Draw each part's coefficients and the criterion against τ, and return the figure.

    Coefficients are multiplied by their columns' standard deviations. A mixture has one row of
    panels per component. With several responses the path is at the chosen ``tau_precision``.
    """
    if (
        not isinstance(fit, Fit)
        or fit.path is None
        or fit.path_params is None
        or fit.select is None
    ):
        raise ValueError("Only a fit whose tau was tuned has a path.")
    table, several = fit.path, len(fit.spec.response.labels) > 1
    if "tau_precision" in table:
        table = table[table["tau_precision"] == fit.tau_precision]
    rows = list(table.groupby("component", sort=False)) if "component" in table else [(None, table)]
    sds = {part: _column_sd(fit, part) for part in fit.spec.designs}
    parts = [part for part, sd in sds.items() if sd.any() and part != "gate"]
    fig = figure(fig, (3.3 * (max(len(parts), 1) + 1), 3.2 * len(rows)))
    grid = fig.subplots(len(rows), max(len(parts), 1) + 1, squeeze=False)
    for panels, (name, steps) in zip(grid, rows, strict=True):
        tau = np.ravel(fit.tau or 0.0)[-1 if name in (None, "gate") else int(str(name))]
        shown = ["gate"] if name == "gate" else parts
        for ax, part in zip(panels, shown, strict=False):
            values = fit.path_params[part].isel(step=steps.index.to_numpy())
            if name is not None:
                values = values.isel(component=slice(1, None) if name == "gate" else int(str(name)))
            labels, varies = np.array(fit.spec.designs[part].labels), sds[part] > 0
            values = values.transpose("step", ..., f"{part}_term").to_numpy() * sds[part]
            values, labels = values[..., varies], labels[varies]
            if several:  # each in its own response's sds, and with a label of its own
                values = values / np.array(fit.spec.sds["response"])[:, None]
                labels = np.array([f"{x} ({y})" for y in fit.spec.response.labels for x in labels])
            _lines(ax, steps["tau"].to_numpy(), values, labels, tau)
            ax.set_title(part if name in (None, "gate") else f"{part}, component {name!s}")
        for ax in panels[len(shown) : -1]:
            ax.set_visible(False)
        panels[0].set_ylabel("coefficient × sd of column" + " / sd of response" * several)
        panels[-1].plot(steps["tau"], steps["criterion"], ".-", color="k", linewidth=1)
        panels[-1].set_title(fit.select.upper())
        for ax in panels:
            ax.axvline(tau, color="0.5", linestyle="--", linewidth=1)
            ax.set(xscale="log", xlabel="tau")
            ax.xaxis.set_minor_formatter(NullFormatter())
    return fig


def _lines(ax: Axes, taus: Any, values: Any, labels: Any, tau: float) -> None:
    """Draw (steps, ..., terms) values, in colour for the largest terms at the chosen τ."""
    values = values.reshape(len(taus), -1, len(labels))
    size = np.abs(values[np.abs(taus - tau).argmin()]).max(axis=0)
    named = [j for j in np.argsort(-size)[:_MOST_NAMES] if size[j] > 0]
    rest = np.delete(values, named, axis=2).reshape(len(taus), -1)
    ax.plot(taus, rest[:, rest.any(axis=0)], color="0.75", linewidth=0.8)
    lines = [
        ax.plot(taus, values[..., j], color=f"C{k}", linewidth=1.3)[0] for k, j in enumerate(named)
    ]
    if named:
        legend(ax, lines, [plain(labels[j]) for j in named], size="x-small")
    if len(named) < (selected := np.count_nonzero(size)):
        note_below(ax, f"The largest {len(named)} of {selected} are named. summary() lists all.")


def _name_rows(ax: Axes, rows: pd.DataFrame) -> Any:
    """Give each coefficient a line, from the top down, and return their heights."""
    at, names = -np.arange(len(rows)), rows["term"]
    for level in rows.columns.intersection(["component"]):
        names = names + " (" + rows[level].astype(str) + ")"
    ax.set_yticks(at, [plain(name) for name in names])
    ax.set_ylim(at[-1] - 0.7, 0.7)
    return at


def _panels(
    parts: dict[str, pd.DataFrame], size: str, most_rows: int | None, fig: Any
) -> tuple[Any, list[tuple[Axes, pd.DataFrame]]]:
    """Return the figure, and each part's axes with the rows that are largest in column `size`."""
    if most_rows is not None:
        check_count("most_rows", most_rows)
    shown = [
        rows.loc[rows[size].abs().nlargest(most_rows or len(rows)).index.sort_values()]
        for rows in parts.values()
    ]
    longest_names = [rows["term"].str.len().max() for rows in shown]
    width = sum(max(3.6, 2.6 + 0.08 * letters) for letters in longest_names)
    fig = figure(fig, (width + 0.6, 2.1 + 0.27 * max(map(len, shown))))
    grid = fig.subplots(1, len(parts), squeeze=False)[0]
    for ax, rows, (part, every) in zip(grid, shown, parts.items(), strict=True):
        ax.set_title(plain(part))
        if len(rows) < len(every):
            note_below(ax, f"The largest {len(rows)} of {len(every)}. most_rows=None shows all.")
    return fig, list(zip(grid, shown, strict=True))


def inclusion(post: Posterior, *, most_rows: int | None = MOST_ROWS, fig: Any = None) -> Any:
    """Draw each term's probability of being in each part, and return the figure.

    Each part shows its `most_rows` likeliest terms, or all if that is None. `Posterior.select`
    keeps those beyond the dashed line.
    """
    if not isinstance(post, Posterior):
        raise TypeError("inclusion takes a Posterior, from model.approximate().")
    post._require_selection("The plot of inclusion")
    table, parts = post.summary().reset_index(), {}
    for part, design in post.spec.designs.items():
        owners = [design.terms[k] for k in design.term_of]
        names = {c: t.name for c, t in zip(design.labels, owners, strict=True) if t.factors}
        names |= {curve.name: curve.name for curve in design.curves}
        rows = table[(table["part"] == part) & table["term"].isin(names)]
        keys = [*rows.columns.intersection(["component"]), "term"]
        terms = rows.assign(term=rows["term"].map(names))
        shares = terms.groupby(keys, sort=False)["inclusion"].max()
        if len(shares):
            parts[part] = shares.reset_index()
    if not parts:
        raise ValueError("The model has no terms to select among.")
    fig, panels = _panels(parts, "inclusion", most_rows, fig)
    for ax, rows in panels:
        colours = np.where(rows["inclusion"] > 0.5, "C0", "0.7")
        ax.barh(_name_rows(ax, rows), rows["inclusion"], height=0.6, color=colours)
        ax.axvline(0.5, color="0.3", linestyle="--", linewidth=1)
        ax.set(xlabel="probability of inclusion", xlim=(0, 1))
    return fig


def has_fixed(spec: Spec) -> bool:
    """Tell whether a model has coefficients beyond its intercepts and its random terms."""
    return any((~owned(design)).sum() > design.intercept for design in spec.designs.values())


def _standardised(result: Result, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the slopes of each part, or of each response, times their columns' sds.

    A location without slopes has its intercept.
    """
    table = table.reset_index()
    parts: dict[str, pd.DataFrame] = {}
    numbers = table.columns.intersection(["map", "mean", "lower", "upper"])
    for part, design in result.spec.designs.items():
        sds = pd.Series(_column_sd(result, part), design.labels)[~owned(design)]
        if design.intercept and (len(sds) > 1 or part != "location"):
            sds = sds.iloc[1:]
        rows = table[(table["part"] == part) & table["term"].isin(sds.index)].copy()
        rows[numbers] = rows[numbers].mul(sds.replace(0, 1)[rows["term"]].to_numpy(), axis=0)
        if "response" in rows:
            parts |= {str(name): own for name, own in rows.groupby("response", sort=False)}
        elif len(rows):
            parts[part] = rows
    if not parts:
        raise ValueError("The model has only smooths and random effects. Use their own plots.")
    return parts


def _forest(
    result: Result,
    table: pd.DataFrame,
    most_rows: int | None,
    fig: Any,
    interval_label: str = "90% interval",
    fit_label: str = "MAP",
) -> Any:
    """Draw whichever of ``map``, ``mean``, ``lower`` and ``upper`` the table has."""
    spec, parts = result.spec, _standardised(result, table)
    left_out = []
    if most_rows is not None and len(parts) > _MOST_RESPONSES:
        first = f"The first {_MOST_RESPONSES} of {len(parts)} responses."
        left_out.append(f"{first} most_rows=None shows all.")
        parts = dict(list(parts.items())[:_MOST_RESPONSES])
    if spec.has_smooths:
        left_out.append("For the smooths, see plots.smooths.")
    if spec.has_groups:
        left_out.append("For the group effects, see plots.group_effects.")
    if has_fixed(spec) and any(design.intercept for design in spec.designs.values()):
        left_out.append("For the intercepts, see summary().")

    fig, panels = _panels(parts, "mean" if "mean" in table else "map", most_rows, fig)
    note_above(fig, left_out)
    for ax, rows in panels:
        at = _name_rows(ax, rows)
        ax.axvline(0, color="0.7", linewidth=1)
        colour = "C0" if "mean" in rows else "C1"
        ax.hlines(at, rows["lower"], rows["upper"], color=colour, label=interval_label)
        if "mean" in rows:
            ax.plot(rows["mean"], at, "o", color="C0", markersize=4, label="posterior mean")
            at = at - 0.25
        if "map" in rows:
            zero = (rows["map"] == 0).to_numpy()
            style: dict[str, Any] = {"color": "C1", "markersize": 4}
            ax.plot(rows["map"][~zero], at[~zero], "D", label=fit_label, **style)
            ax.plot(rows["map"][zero], at[zero], "x", label="left out", **style)
        ax.set_xlabel("coefficient × sd of column")
    fig.legend(
        *ax.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4 if len(panels) > 1 else 2,
        frameon=False,
        fontsize="small",
    )
    return fig


def agreement(
    fit: Fit, post: Posterior, *, most_rows: int | None = MOST_ROWS, fig: Any = None
) -> Any:
    """Draw MAP estimates beside 90% posterior intervals, and return the figure.

    Each part shows its `most_rows` largest coefficients, times their columns' standard deviations.
    With None, all are shown.
    """
    table = comparison.agreement(fit, post)
    return _forest(fit, table[["mean", "map", "lower", "upper"]], most_rows, fig)


def intervals(result: Result, *, most_rows: int | None = MOST_ROWS, fig: Any = None) -> Any:
    """Draw one result's coefficients with 90% intervals, and return the figure.

    Each part shows its `most_rows` largest coefficients, times their columns' standard deviations.
    With None, all are shown.
    """
    if not isinstance(result, Fit):
        return _forest(result, result.summary(), most_rows, fig)
    table = result.summary(interval=0.9).rename(columns={"estimate": "map"})
    label = f"90% interval\nselection: {table['selection'].iloc[0]}"
    return _forest(result, table[["map", "lower", "upper"]], most_rows, fig, label, "estimate")


def _several(result: Result) -> list[str]:
    if len(labels := result.spec.response.labels) == 1:
        raise ValueError("This plot needs a model with several responses.")
    return labels


def _ticks(axis: Any, labels: Any, **style: Any) -> None:
    step = -(-len(labels) // _MOST_TICKS)
    at = np.arange(0, len(labels), step)
    axis.set_ticks(at, [plain(labels[i]) for i in at], fontsize="small", **style)
    if step > 1:
        named = f"{len(at)} of {len(labels)} are named, in the order of params"
        axis.set_label_text(named, fontsize="small", color="0.3")


def heatmaps(result: Result, *, fig: Any = None) -> Any:
    """Return a figure of B and the partial correlations -ω_jk/√(ω_jj ω_kk), with zeros blank."""
    responses, sd = _several(result), _column_sd(result, "location")
    precision = result.params["precision"].to_numpy()
    root = np.sqrt(precision.diagonal())
    partial = -precision / np.outer(root, root) * (1 - np.eye(len(root)))
    slopes = result.params["location"].to_numpy() * sd[:, None] / result.spec.sds["response"]
    terms = np.array(result.spec.designs["location"].labels)[sd > 0]
    panels = [("standardised coefficient", slopes[sd > 0], terms)] * len(terms[:1])
    panels += [("partial correlation", partial, np.array(responses))]
    fig = figure(fig, (5.2 * len(panels), 4.4))
    for ax, (title, values, rows) in zip(
        fig.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        top = np.abs(values).max() or 1.0
        image = ax.imshow(
            np.ma.masked_equal(values, 0), cmap="coolwarm", vmin=-top, vmax=top, aspect="auto"
        )
        _ticks(ax.xaxis, responses, rotation=90)
        _ticks(ax.yaxis, rows)
        ax.set_title(title)
        fig.colorbar(image, ax=ax)
    return fig


def marginal_skewness(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw each response's own λ, by Chen (2011, equation 3.10), beside the joint α = ση."""
    responses = _several(result)
    if "skew" not in result.params:
        raise ValueError(f"The {result.spec.family.name} family has no skewness.")
    found, ax = result._prepared(), axes(ax)
    ax.axhline(0, color="0.7", linewidth=1)
    ax.plot(found["marginal_skew"].mean(axis=0), "o-", label="marginal λ")
    ax.plot(
        (found["skew"] * np.exp(found["marginal_scale"] / 2)).mean(axis=0), "x", label="joint α"
    )
    _ticks(ax.xaxis, responses, rotation=90)
    ax.set_ylabel("skewness parameter")
    ax.legend()
    return ax
