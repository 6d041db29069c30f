"""What the plots share."""

from typing import TYPE_CHECKING

import numpy as np

from bayesmr.common.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, ACCENT, BAND, REFERENCE = "#1f5c8b", "#b3541e", "#b9d3e6", "#666666"


def axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot  # only here, so that reports need no display

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """Keep Matplotlib from reading a user's name as a formula."""
    return str(text).replace("$", r"\$")


def stacked(times: Array, rows: Array, names: list[str], ax: "Axes") -> Array:
    """On one scale, the first on top. Returns where each row's zero lies."""
    rows = rows - rows.mean(axis=1, keepdims=True)
    gaps = rows.max(axis=1)[1:] - rows.min(axis=1)[:-1] + 0.1 * np.ptp(rows)
    levels = -np.append(0, np.cumsum(gaps))
    ax.plot(times, rows.T + levels, color=INK, linewidth=0.9)
    ax.set(xlabel="time", yticks=levels, yticklabels=names)
    return levels
