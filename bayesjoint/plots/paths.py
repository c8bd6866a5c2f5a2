"""The coefficients of a penalised fit along its path of τ."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from bayesjoint.arrays import Array
from bayesjoint.plots.common import Canvas, figure, legend, note_below, plain
from bayesjoint.results.fit import Fit
from bayesjoint.spec import Spec

#: The most lines of a panel that get a colour and a name.
_MOST_NAMES = 10

#: What a τ belongs to: a mixture's component, "gate", or None in any other model.
type _Owner = int | str | None


def path(fit: Fit, *, fig: Canvas | None = None) -> Canvas:
    """Draw each part's coefficients, and the criterion, against τ.

    Coefficients are multiplied by their columns' standard deviations. A mixture has one row of
    panels per component. With several responses the path is at the chosen ``tau_precision``.

    Parameters
    ----------
    fit : Fit
    fig : Figure or SubFigure, optional

    Returns
    -------
    Figure
    """
    if (
        not isinstance(fit, Fit)
        or fit.path is None
        or fit.path_params is None
        or fit.select is None
    ):
        raise ValueError("Only a fit whose tau was tuned has a path.")
    spec = fit.spec
    paths = _steps_by_owner(fit.path, fit.tau_precision)
    parts = [part for part in spec.designs if part != "gate" and any(spec.sds[part])]
    columns = max(len(parts), 1) + 1  # the last is the criterion's
    fig = figure(fig, (3.3 * columns, 3.2 * len(paths)))
    grid = fig.subplots(len(paths), columns, squeeze=False)
    ylabel = "coefficient × sd of column"
    if len(spec.response.labels) > 1:
        ylabel += " / sd of response"

    for panels, (owner, steps) in zip(grid, paths.items(), strict=True):
        *part_panels, criterion_panel = panels
        # The components' τ come first, and the gate's last.
        chosen_tau = np.ravel(fit.tau or 0.0)[owner if isinstance(owner, int) else -1]
        shown = ["gate"] if owner == "gate" else parts
        params = fit.path_params.isel(step=steps.index.to_numpy())
        for ax, part in zip(part_panels, shown, strict=False):
            values, labels = _standardised(spec, params, part, owner)
            _draw_lines(ax, steps["tau"].to_numpy(), values, labels, chosen_tau)
            ax.set_title(f"{part}, component {owner}" if isinstance(owner, int) else part)
        for ax in part_panels[len(shown) :]:
            ax.set_visible(False)
        part_panels[0].set_ylabel(ylabel)

        criterion_panel.plot(steps["tau"], steps["criterion"], ".-", color="k", linewidth=1)
        criterion_panel.set_title(fit.select.upper())
        for ax in panels:
            ax.axvline(chosen_tau, color="0.5", linestyle="--", linewidth=1)
            ax.set(xscale="log", xlabel="tau")
            ax.xaxis.set_minor_formatter(NullFormatter())
    return fig


def _steps_by_owner(steps: pd.DataFrame, tau_precision: float | None) -> dict[_Owner, pd.DataFrame]:
    """Split `Fit.path` into the path of each τ."""
    if "tau_precision" in steps:
        steps = steps[steps["tau_precision"] == tau_precision]
    if "component" not in steps:
        return {None: steps}
    paths: dict[_Owner, pd.DataFrame] = {}
    for name, of_component in steps.groupby("component", sort=False):
        owner = "gate" if name == "gate" else int(str(name))
        paths[owner] = of_component
    return paths


def _standardised(
    spec: Spec, params: xr.Dataset, part: str, owner: _Owner
) -> tuple[Array, list[str]]:
    """Return a part's slopes times their columns' sds, as (steps, ..., terms), and their labels."""
    coefficients = params[part]
    if owner == "gate":
        coefficients = coefficients.isel(component=slice(1, None))  # without the reference
    elif owner is not None:
        coefficients = coefficients.isel(component=owner)
    sds = np.array(spec.sds[part])
    values = coefficients.transpose("step", ..., f"{part}_term").to_numpy() * sds
    values = values[..., sds > 0]
    labels = [label for label, sd in zip(spec.designs[part].labels, sds, strict=True) if sd > 0]

    responses = spec.response.labels
    if len(responses) > 1:  # each in its own response's sds, and with a label of its own
        values = values / np.array(spec.sds["response"])[:, None]
        labels = [f"{label} ({response})" for response in responses for label in labels]
    return values, labels


def _draw_lines(ax: Axes, taus: Array, values: Array, labels: list[str], chosen_tau: float) -> None:
    """Draw (steps, ..., terms) values, in colour for the largest terms at the chosen τ."""
    values = values.reshape(len(taus), -1, len(labels))
    chosen_step = np.abs(taus - chosen_tau).argmin()
    sizes = np.abs(values[chosen_step]).max(axis=0)
    named = [term for term in np.argsort(-sizes)[:_MOST_NAMES] if sizes[term] > 0]

    others = np.delete(values, named, axis=2).reshape(len(taus), -1)
    ax.plot(taus, others[:, others.any(axis=0)], color="0.75", linewidth=0.8)
    handles = []
    for k, term in enumerate(named):
        # A gate's term has a line for each component, and any of them serves in the legend.
        line, *_ = ax.plot(taus, values[..., term], color=f"C{k}", linewidth=1.3)
        handles.append(line)
    if named:
        legend(ax, handles, [plain(labels[term]) for term in named], size="x-small")
    selected = np.count_nonzero(sizes)
    if len(named) < selected:
        note_below(ax, f"The largest {len(named)} of {selected} are named. summary() lists all.")
