"""What all the pictures share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.inference.results import Value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STEPS = "steps $n$"
LIMIT: dict[str, Any] = {"color": "black", "linewidth": 1.2}


def axes_for(ax: Axes | Array | None, polar: bool = False) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.figure(layout="constrained").add_subplot(polar=polar)
    from matplotlib.axes import Axes

    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
    if polar and ax.name != "polar":
        raise ValueError("ax must be polar when polar=True: make it with projection='polar'")
    return ax


def panels_for(
    ax: Any, shape: tuple[int, ...], size: tuple[float, float], columns: int = 1, **layout: Any
) -> Array:
    """Return an array of Axes: the user's, or those of a new figure, row by row."""
    count = math.prod(shape)
    if ax is None:
        import matplotlib.pyplot as plt

        grid = shape if len(shape) > 1 else (-(-count // columns), columns)
        ax = plt.figure(figsize=size, layout="constrained").subplots(*grid, **layout).ravel()
        for spare in ax[count:]:
            spare.remove()
        return ax[:count].reshape(shape)
    from matplotlib.axes import Axes

    given = np.array(ax, object)
    if given.size != count or not all(isinstance(each, Axes) for each in given.flat):
        got = f"{given.size} of {type(given.flat[0]).__name__}" if given.size else "none"
        raise TypeError(f"ax must be {count} matplotlib Axes for this picture, got {got}")
    return given.reshape(shape)


def thinned(x: Array, y: Array, blocks: int = 2000) -> tuple[Array, Array]:
    """Keep the least and the greatest point in each block of a long curve, which looks the same."""
    if (size := len(y) // blocks) < 3:
        return x, y
    table = np.pad(y, (0, -len(y) % size), mode="edge").reshape(-1, size)
    firsts = size * np.arange(len(table))
    kept = np.unique(np.r_[0, firsts + table.argmin(1), firsts + table.argmax(1), len(y) - 1])
    return x[kept], y[kept]


def styled(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """Lay the user's keywords over the defaults, with short names such as ``lw`` spelt out."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return defaults | normalize_kwargs(style, Line2D)


def draw_series(
    ax: Axes | None,
    steps: Sequence[int] | Array,
    values: Sequence[Value],
    label: str | None,
    style: dict[str, Any],
) -> Axes:
    """Draw values against n, with error bars unless all are exact."""
    points = np.array([(value.value, value.stderr) for value in values])
    heights, errors = np.where(np.isfinite(points), points, np.nan).T
    ax = axes_for(ax)
    style = styled(style, marker="o", markersize=4)
    ax.errorbar(steps, heights, errors if errors.any() else None, label=label, **style)
    return ax


def is_new(ax: Axes, gid: str) -> bool:
    """Whether a line of reference has yet to be drawn on these axes."""
    return all(line.get_gid() != gid for line in ax.lines)


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(loc="best", frameon=False)
    return ax
