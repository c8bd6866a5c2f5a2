"""Each paper's printed figures against ours, as one picture."""

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.lines import Line2D

from tables.paper import FOLDER
from tables.verdicts import PAPERS


def by_sample_size(file):
    """Return the panels of a simulation that reports MSE, C and IC for each part."""
    return [
        ("Mean squared error", file, ".* MSE", "n", "log"),
        ("True zeros found (C)", file, ".* C", "n", "linear"),
        ("Real terms lost (IC)", file, ".* IC", "n", "linear"),
    ]


#: By page, each panel's title, file, metrics, the column that colours it, and its scale.
PANELS = {
    "skew-t-normal": by_sample_size("skew_t_normal"),
    "lognormal": [
        ("GMSE of the mean", "lognormal", "location GMSE", "method", "linear"),
        ("GMSE of the dispersion", "lognormal", "scale GMSE", "method", "linear"),
        ("Dispersion terms lost (IC)", "lognormal", "scale IC", "method", "linear"),
    ],
    "skew-normal-mixture": by_sample_size("mixture"),
    "multivariate": [
        ("Model error, t errors", "student", "ME", "method", "log"),
        ("TPR and TNR, t errors", "student", "T.R", "method", "linear"),
        ("Eigenvector test, rejection rate", "alignment", "a0.*", "method", "linear"),
        ("Prediction error, skew-t errors", "skew", "PE", "method", "linear"),
        ("TPR and TNR, skew-t errors", "skew", "T.R", "method", "linear"),
        ("Prediction error, stocks", "stocks", "(?!nu).*", "method", "linear"),
    ],
    "distribution-regression": [
        ("Mean squared error, no selection", "estimation", "MSE", "method", "log"),
        ("Model error, with selection", "selection", "ME", "method", "log"),
        ("Share of correct selections", "selection", "correct", "method", "linear"),
    ],
}


def panel(ax, colours, title, file, metrics, by, scale):
    """Draw the figures that match as filled points, and the others as hollow ones.

    `colours` gains each new level, so that the panels of a picture agree.
    """
    tables = [table for tables in PAPERS.values() for table in tables if table.file == file]
    figures = pd.concat(table.figures() for table in tables)
    figures, handles = figures[figures["metric"].str.fullmatch(metrics)], []
    for level, points in figures.groupby(by, sort=False):
        k = colours.setdefault(level, len(colours))
        faces = [f"C{k}" if match else "none" for match in points["match"]]
        ax.scatter(points["printed"], points["ours"], 18, facecolors=faces, edgecolors=f"C{k}")
        label = f"n = {level}" if by == "n" else level
        handles.append(Line2D([], [], marker="o", ms=4, ls="", color=f"C{k}", label=label))
    ax.set(xscale=scale, yscale=scale, title=title, xlabel="printed", ylabel="ours")
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(limits, limits, color="0.6", lw=0.8, zorder=0)
    ax.set(xlim=limits, ylim=limits)
    ax.legend(handles=handles, fontsize="small", handletextpad=0, labelspacing=0.2, framealpha=0.3)


def draw():
    for name, panels in PANELS.items():
        rows = len(panels) // 3
        figure, axes = plt.subplots(rows, 3, figsize=(11, 3.6 * rows), layout="constrained")
        colours = {}
        for ax, arguments in zip(axes.flat, panels, strict=True):
            panel(ax, colours, *arguments)
        figure.savefig(FOLDER.parent / f"{name}.png", dpi=90, metadata={"Software": None})
        plt.close(figure)
