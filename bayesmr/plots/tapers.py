"""Pictures of a taper and its warp."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayesmr.common.style import ACCENT, BAND, INK, REFERENCE, axes, literal
from bayesmr.common.types import Array
from bayesmr.geometry.points import spread
from bayesmr.taper.structure import Taper

_MOST_DOTS = 20_000


def _plane(taper: Taper, points: Array, ax: Axes | None) -> Axes:
    if taper.dim != 2:
        raise ValueError(f"This plot needs a taper in two dimensions, got {taper.dim}.")
    ax, dots = axes(ax), points[:: 1 + len(points) // _MOST_DOTS]
    ax.scatter(dots[:, 0], dots[:, 1], s=2, color=INK, linewidths=0, zorder=2, rasterized=True)
    across, up = (literal(name) + " (km)" * bool(taper.projection) for name in taper.frame.names)
    ax.set(xlabel=across, ylabel=up, aspect="equal")
    return ax


def warped_grid(taper: Taper, *, ax: Axes | None = None) -> Axes:
    """The locations and a regular grid, after warping.

    Parameters
    ----------
    taper : Taper
        One with a warp.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> taper = bmr.Taper(np.random.default_rng(0).random((400, 2)) ** 2, 20, warp=True)
    >>> len(bmr.plots.warped_grid(taper).lines) > 10
    True
    """
    ax = _plane(taper, taper.place(taper.sites, taper.strength), ax)
    lower, upper = taper.bounds
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, 201).T), axis=-1)
    moved = taper.place(grid.reshape(-1, 2), taper.strength).reshape(grid.shape)
    for line in (*moved[::10], *moved.swapaxes(0, 1)[::10]):
        ax.plot(line[:, 0], line[:, 1], color=REFERENCE, linewidth=0.4, zorder=1)
    return ax


def neighborhoods(taper: Taper, origins: Any = None, *, ax: Axes | None = None) -> Axes:
    """The region that the taper reaches from each of some points.

    Parameters
    ----------
    taper : Taper
    origins : array_like, shape (k, 2), optional
        By default, a few locations spread over the region.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> taper = bmr.Taper(np.random.default_rng(0).random((400, 2)) ** 2, 20, warp=True)
    >>> bmr.plots.neighborhoods(taper, [[0.1, 0.1], [0.7, 0.7]]).get_xlabel()
    'x'
    """
    ax = _plane(taper, taper.sites, ax)
    points = (
        spread(taper.sites, 3) if origins is None else taper.frame.locations("origins", origins)
    )
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = taper.bandwidth * np.column_stack([np.cos(angles), np.sin(angles)])
    for centre in taper.place(points, taper.strength):
        edge = (
            centre + circle
            if taper.warp is None
            else taper.warp.inverse(centre + circle, taper.strength)
        )
        ax.plot(edge[:, 0], edge[:, 1], color=ACCENT, linewidth=1.2, zorder=3)
    ax.plot(points[:, 0], points[:, 1], "x", color=ACCENT, zorder=3)
    return ax


def neighbor_counts(taper: Taper, *, ax: Axes | None = None) -> Axes:
    """A histogram of the counts, beside those of an unwarped taper with the same median.

    Parameters
    ----------
    taper : Taper
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> taper = bmr.Taper(np.random.default_rng(0).random((400, 2)) ** 2, 20, warp=True)
    >>> len(bmr.plots.neighbor_counts(taper).get_legend().texts)
    2
    """
    ax, counts = axes(ax), {"this taper": taper.neighbor_counts()}
    if taper.warp is not None:
        typical = max(int(np.median(counts["this taper"])), 2)
        counts["without the warp"] = Taper(taper.sites, typical).neighbor_counts()
    most = max(found.max() for found in counts.values())
    bins = np.arange(0.5, most + 2 + most // 40, 1 + most // 40).tolist()
    for (label, found), step in zip(counts.items(), (False, True), strict=False):
        ax.hist(
            found,
            bins,
            histtype="step" if step else "bar",
            color=ACCENT if step else BAND,
            label=label,
        )
    ax.set(xlabel="neighbours", ylabel="locations")
    ax.legend(frameon=False)
    return ax
