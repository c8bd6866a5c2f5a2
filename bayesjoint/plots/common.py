"""What the plots share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from bayesjoint.errors import check_choice, printable
from bayesjoint.results.base import Result

POINTS: dict[str, Any] = {"s": 12, "alpha": 0.6, "linewidths": 0}


def plain(name: object) -> str:
    """Keep a name from being read as mathematics."""
    return printable(str(name)).replace("$", r"\$")


def axes(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    """Return the given axes, or new ones."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def figure(given: Any, size: tuple[float, float]) -> Any:
    """Return the given figure or subfigure, or a new one."""
    return plt.figure(figsize=size, layout="constrained") if given is None else given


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
