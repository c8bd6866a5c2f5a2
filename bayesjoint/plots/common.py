"""What the plots share."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.typing import ColorType

from bayesjoint.arrays import Array, Params
from bayesjoint.errors import check_choice, printable
from bayesjoint.results.base import Result

#: What a plot of several panels is drawn on.
type Canvas = Figure | SubFigure
#: Keyword arguments for matplotlib.
type Style = dict[str, Any]

#: The style of a scatter plot's points.
POINTS: Style = {"s": 12, "alpha": 0.6, "linewidths": 0}
#: Beyond so many points, they are drawn smaller and fainter.
_FULL_SIZE_POINTS = 500
#: The most panels in a figure.
_MOST_PANELS = 24
#: The most panels side by side.
_PANELS_ACROSS = 4
#: The number of colours in matplotlib's cycle.
_DISTINCT_COLOURS = 10
#: The lines of a legend that fit beside axes of the usual height.
_LEGEND_ROWS = 18
#: The size of a note's type, in points.
_NOTE_SIZE = 8
#: The letters of that size that fit in an inch.
_LETTERS_PER_INCH = 15
#: The draws that are used of a kernel likelihood, each of which has its own error density.
_MOST_KERNEL_DRAWS = 5


def plain(name: object) -> str:
    """Keep a name from being read as mathematics."""
    return printable(str(name)).replace("$", r"\$")


def colours(count: int) -> list[ColorType]:
    """Return so many colours, no two of them the same."""
    if count <= _DISTINCT_COLOURS:
        return [f"C{k}" for k in range(count)]
    return [tuple(rgba) for rgba in matplotlib.colormaps["turbo"](np.linspace(0.03, 0.97, count))]


def legend(
    ax: Axes,
    handles: Sequence[Artist],
    labels: Sequence[str],
    title: str | None = None,
    size: str = "small",
) -> None:
    """Add a legend of `plain` labels. A long one stands beside the axes."""
    place: Style = {"framealpha": 0.6}
    if len(handles) > _DISTINCT_COLOURS:
        columns = math.ceil(len(handles) / _LEGEND_ROWS)
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": columns}
        size = "x-small"
    # matplotlib passes over a label that starts with an underscore, so the texts are set after.
    box = ax.legend(
        handles, ["-"] * len(handles), title=title, fontsize=size, title_fontsize=size, **place
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)


def note_below(ax: Axes, words: str) -> None:
    """Say in small type, under the label of the x axis, what a panel leaves out."""
    inches = ax.bbox.width / ax.figure.dpi
    ax.annotate(
        _wrapped(words, inches),
        xy=(0.5, 0),
        xycoords=ax.xaxis.label,
        xytext=(0, -3),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize=_NOTE_SIZE,
        color="0.3",
    )


def note_above(fig: Canvas, sentences: Sequence[str]) -> None:
    """Say in small type, at the top of a figure or subfigure, what it leaves out."""
    if sentences:
        words = _wrapped(" ".join(sentences), fig.bbox.width / fig.dpi)
        fig.suptitle(words, fontsize=_NOTE_SIZE, color="0.3")


def _wrapped(words: str, inches: float) -> str:
    """Break a note into lines that are about so many inches wide."""
    return textwrap.fill(words, max(int(inches * _LETTERS_PER_INCH), 20), break_long_words=False)


def axes(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    """Return the given axes, or new ones."""
    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
    return ax


def new_figure(size: tuple[float, float]) -> Figure:
    """Return a figure of this width and height, in inches."""
    return plt.figure(figsize=size, layout="constrained")


def figure(given: Canvas | None, size: tuple[float, float]) -> Canvas:
    """Return the given figure or subfigure, or a new one."""
    return new_figure(size) if given is None else given


def panels(count: int, ax: Axes | None, share: bool = False) -> tuple[Figure, list[Axes]]:
    """Return a new figure with so many axes, up to four in a row."""
    if ax is not None:
        raise ValueError("ax has no meaning for a plot of several panels, which makes a figure.")
    if count > _MOST_PANELS:
        raise ValueError(f"That would take {count} panels, and the limit is {_MOST_PANELS}.")
    rows = math.ceil(count / _PANELS_ACROSS)
    columns = math.ceil(count / rows)
    fig = new_figure((max(4.2 * columns, 6), 3.7 * rows))
    grid = fig.subplots(rows, columns, squeeze=False, sharex=share, sharey=share).ravel()
    for spare in grid[count:]:
        spare.remove()
    return fig, list(grid[:count])


def points(count: int) -> Style:
    """Return `POINTS`, smaller and fainter the more there are."""
    share = min((_FULL_SIZE_POINTS / max(count, 1)) ** 0.4, 1)
    return POINTS | {"s": max(12 * share, 2), "alpha": max(0.6 * share, 0.15)}


class Response(NamedTuple):
    """The response that a plot shows: its name, and its `place` if the model has several."""

    name: str
    place: int | None

    def of(self, values: Array, axis: int = 1) -> Array:
        """Pick it from values that have an `axis` of responses if the model has several."""
        return values if self.place is None else values.take(self.place, axis)


def which_response(result: Result, response: str | None) -> Response:
    """Return the response that is named, or else the model's only one."""
    labels = result.spec.response.labels
    if response is None and len(labels) > 1:
        raise ValueError("With several responses, name one with response=.")
    name = response or labels[0]
    check_choice("response", name, labels)
    return Response(name, labels.index(name) if len(labels) > 1 else None)


def thinned_draws(result: Result, most: int = 50) -> Params:
    """Return at `most` so many draws, evenly spaced and ready to predict with."""
    if result.bandwidth is not None:
        most = _MOST_KERNEL_DRAWS
    total = len(result._draws()["location"])
    return result._prepared(chosen=np.linspace(0, total - 1, min(total, most)).astype(int))
