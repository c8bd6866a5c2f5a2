"""What the plots share."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from bayesjoint.errors import check_choice, printable
from bayesjoint.results.base import Result

POINTS: dict[str, Any] = {"s": 12, "alpha": 0.6, "linewidths": 0}
_MOST_PANELS = 24
_DISTINCT_COLOURS = 10  # in matplotlib's cycle
_LEGEND_ROWS = 18  # that fit beside axes of the usual height
_NOTE_SIZE = 8  # in points
_LETTERS_PER_INCH = 15  # at that size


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
    place: dict[str, Any] = {"framealpha": 0.6}
    if len(handles) > _DISTINCT_COLOURS:
        columns = -(-len(handles) // _LEGEND_ROWS)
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


def note_above(fig: Any, sentences: Sequence[str]) -> None:
    """Say in small type, at the top of a figure or subfigure, what it leaves out."""
    if sentences:
        words = _wrapped(" ".join(sentences), fig.bbox.width / fig.dpi)
        fig.suptitle(words, fontsize=_NOTE_SIZE, color="0.3")


def _wrapped(words: str, inches: float) -> str:
    return textwrap.fill(words, max(int(inches * _LETTERS_PER_INCH), 20), break_long_words=False)


def axes(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    """Return the given axes, or new ones."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def figure(given: Any, size: tuple[float, float]) -> Any:
    """Return the given figure or subfigure, or a new one."""
    return plt.figure(figsize=size, layout="constrained") if given is None else given


def panels(count: int, ax: Axes | None, share: bool = False) -> tuple[Any, list[Axes]]:
    """Return a new figure with so many axes, up to four in a row."""
    if ax is not None:
        raise ValueError("ax has no meaning for a plot of several panels, which makes a figure.")
    if count > _MOST_PANELS:
        raise ValueError(f"That would take {count} panels, and the limit is {_MOST_PANELS}.")
    rows = -(-count // 4)
    columns = -(-count // rows)
    fig = figure(None, (max(4.2 * columns, 6), 3.7 * rows))
    grid = fig.subplots(rows, columns, squeeze=False, sharex=share, sharey=share).ravel()
    for spare in grid[count:]:
        spare.remove()
    return fig, list(grid[:count])


def points(count: int) -> dict[str, Any]:
    """Return `POINTS`, smaller and fainter the more there are."""
    share = min((500 / max(count, 1)) ** 0.4, 1)
    return POINTS | {"s": max(12 * share, 2), "alpha": max(0.6 * share, 0.15)}


def which_response(result: Result, response: str | None) -> tuple[str, tuple[Any, ...]]:
    """Return a response's name, and the index that picks it from a (rows, ...) array."""
    labels = result.spec.response.labels
    if response is None and len(labels) > 1:
        raise ValueError("With several responses, name one with response=.")
    name = response or labels[0]
    check_choice("response", name, labels)
    if len(labels) == 1:
        return name, (slice(None),)
    return name, (slice(None), labels.index(name))
