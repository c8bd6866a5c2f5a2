"""Plots of coefficients."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from bayesjoint import comparison
from bayesjoint.plots.common import axes, figure, plain
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior
from bayesjoint.results.random_terms import owned

_MOST_NAMES, _MOST_ROWS, _MOST_PANELS = 10, 30, 8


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
        ax.legend(lines, [plain(labels[j]) for j in named], fontsize="x-small", framealpha=0.6)


def _name_rows(ax: Axes, rows: pd.DataFrame) -> Any:
    """Give each coefficient a line, from the top down, and return their heights."""
    at, names = -np.arange(len(rows)), rows["term"]
    for level in rows.columns.intersection(["component"]):
        names = names + " (" + rows[level].astype(str) + ")"
    ax.set_yticks(at, [plain(name) for name in names])
    ax.set_ylim(at[-1] - 0.7, 0.7)
    return at


def _panels(parts: dict[str, pd.DataFrame], fig: Any) -> tuple[Any, Any]:
    """Return the figure, and each part's axes with its name and rows."""
    fig = figure(fig, (3.6 * len(parts) + 0.6, 1.6 + 0.27 * max(map(len, parts.values()))))
    return fig, zip(fig.subplots(1, len(parts), squeeze=False)[0], parts.items(), strict=True)


def inclusion(post: Posterior, *, fig: Any = None) -> Any:
    """Draw each term's probability of being in each part, and return the figure.

    Each part shows its 30 likeliest terms. `Posterior.select` keeps those beyond the dashed line.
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
            likeliest = shares.rank(method="first", ascending=False) <= _MOST_ROWS
            parts[part] = shares[likeliest].reset_index()
    if not parts:
        raise ValueError("The model has no terms to select among.")
    fig, panels = _panels(parts, fig)
    for ax, (part, rows) in panels:
        colours = np.where(rows["inclusion"] > 0.5, "C0", "0.7")
        ax.barh(_name_rows(ax, rows), rows["inclusion"], height=0.6, color=colours)
        ax.axvline(0.5, color="0.3", linestyle="--", linewidth=1)
        ax.set(title=part, xlabel="probability of inclusion", xlim=(0, 1))
    return fig


def _forest(result: Result, table: pd.DataFrame, fig: Any, label: str = "90% interval") -> Any:
    """Draw whichever of ``map``, ``mean``, ``lower`` and ``upper`` the table has.

    Each part has a panel, or each of the first few responses.
    """
    table, parts = table.reset_index(), {}
    for part in result.spec.designs:
        sd = pd.Series(_column_sd(result, part), result.spec.designs[part].labels)
        sd = sd[~owned(result.spec.designs[part])]
        rows = table[(table["part"] == part) & table["term"].isin(sd.index)]
        rows = rows if not sd.any() else rows[rows["term"] != "Intercept"]
        numbers = rows.columns.intersection(["map", "mean", "lower", "upper"])
        rows = rows.assign(
            **{k: rows[k] * sd.replace(0, 1)[rows["term"]].to_numpy() for k in numbers}
        )
        if len(rows) and (sd.any() or part == "location"):
            own = (
                dict(iter(rows.groupby("response", sort=False)))
                if "response" in rows
                else {part: rows}
            )
            for name, some in list(own.items())[:_MOST_PANELS]:
                largest = some[numbers[0]].abs().nlargest(_MOST_ROWS).index.sort_values()
                parts[plain(name)] = some.loc[largest].drop(columns="response", errors="ignore")
    if not parts:
        raise ValueError("The model has only smooths and random effects. Use their own plots.")
    fig, panels = _panels(parts, fig)
    for ax, (part, rows) in panels:
        at = _name_rows(ax, rows)
        ax.axvline(0, color="0.7", linewidth=1)
        ax.hlines(
            at,
            rows["lower"],
            rows["upper"],
            color="C0" if "mean" in rows else "C1",
            label=label,
        )
        if "mean" in rows:
            ax.plot(rows["mean"], at, "o", color="C0", markersize=4, label="posterior mean")
        if "map" in rows:
            zero, at_map = (rows["map"] == 0).to_numpy(), at - 0.25 * ("mean" in rows)
            ax.plot(rows["map"][~zero], at_map[~zero], "D", color="C1", markersize=4, label="MAP")
            ax.plot(
                rows["map"][zero], at_map[zero], "x", color="C1", markersize=4, label="left out"
            )
        ax.set(title=part, xlabel="coefficient × sd of column")
    fig.legend(
        *ax.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
        fontsize="small",
    )
    return fig


def agreement(fit: Fit, post: Posterior, *, fig: Any = None) -> Any:
    """Draw MAP estimates beside 90% posterior intervals, and return the figure.

    Each part shows its 30 largest coefficients, times their columns' standard deviations.
    """
    table = comparison.agreement(fit, post)
    return _forest(fit, table[["mean", "map", "lower", "upper"]], fig)


def intervals(result: Result, *, fig: Any = None) -> Any:
    """Draw one result's coefficients with 90% intervals, and return the figure."""
    if not isinstance(result, Fit):
        return _forest(result, result.summary(), fig)
    table = result.summary(interval=0.9).rename(columns={"estimate": "map"})
    label = f"90% interval\nselection: {table['selection'].iloc[0]}"
    return _forest(result, table[["map", "lower", "upper"]], fig, label)


def _several(result: Result) -> list[str]:
    if len(labels := result.spec.response.labels) == 1:
        raise ValueError("This plot needs a model with several responses.")
    return labels


def _ticks(axis: Any, labels: Any, **style: Any) -> None:
    at = np.arange(0, len(labels), -(-len(labels) // 25))
    axis.set_ticks(at, [plain(labels[i]) for i in at], fontsize="small", **style)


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
