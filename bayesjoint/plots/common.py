"""What the plots share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from bayesjoint.errors import check_choice, printable
from bayesjoint.results.base import Result

POINTS: dict[str, Any] = {"s": 12, "alpha": 0.6, "linewidths": 0}
_MOST_PANELS = 24


def plain(name: object) -> str:
    """Keep a name from being read as mathematics."""
    return printable(str(name)).replace("$", r"\$")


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
    check_choice("response", response or labels[0], labels)
    return response or labels[0], (
        slice(None),
        *[labels.index(response or labels[0])] * (len(labels) > 1),
    )
