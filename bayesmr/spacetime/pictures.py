"""Pictures of space-time covariances and of the D-plane."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import spatial

from bayesmr.common.style import BAND, INK, REFERENCE, literal, stacked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesmr.spacetime.d_plane import Deformation
    from bayesmr.spacetime.evidence import Separability
    from bayesmr.spacetime.models import SpaceTime
    from bayesmr.spacetime.trends import EOF


def model(process: SpaceTime, ax: Axes) -> None:
    distance, lag = np.linspace(0, 4 * np.exp(-process.shape.corners()), 60).T
    dim = 2 if min(process.shape.decays(2)) > 0 else 1
    values = process.covariance(distance, lag[:, None], dim) / process.sigma**2
    ax.clabel(ax.contour(distance, lag, values, [0.1, 0.2, 0.4, 0.6, 0.8], colors=INK))
    ax.set(xlabel="distance", ylabel="lag in time", title="correlation")


def odds(found: Separability, ax: Axes) -> None:
    table = found.summary()
    bars = ax.barh([literal(region) for region in table.index], table["probability"], color=BAND)
    ax.bar_label(bars, [f"log odds {value:.1f}" for value in table["log_odds"]], padding=3)
    ax.set(xlabel="posterior probability of separability", ylabel="region", xlim=(0, 1))


def d_plane(found: Deformation, ax: Axes) -> None:
    """A regular grid's posterior mean image, and the stations' draws."""
    ticks = np.linspace(found.points.min(axis=0), found.points.max(axis=0), 121).T
    grid = np.stack(np.meshgrid(*ticks), axis=-1)
    moved = found.d_plane(grid.reshape(-1, 2), 100).mean(axis=0).reshape(grid.shape)
    moved[spatial.Delaunay(found.points).find_simplex(grid) < 0] = np.nan
    for line in (*moved[::8], *moved.swapaxes(0, 1)[::8]):
        ax.plot(line[:, 0], line[:, 1], color=REFERENCE, linewidth=0.5)
    draws, means = found.d_plane(draws=40), found.d_plane().mean(axis=0)
    ax.scatter(draws[..., 0], draws[..., 1], s=2, color=BAND, rasterized=True)
    ax.scatter(means[:, 0], means[:, 1], s=8, color=INK, zorder=3)
    ax.set(title="The D-plane: stations that are close here are alike", aspect="equal")


def curves(found: EOF, ax: Axes) -> None:
    levels = stacked(found.times, found.basis.T, [f"EOF {j + 1}" for j in range(found.rank)], ax)
    ax.plot(found.times, found.unsmoothed + levels, ".", color=BAND, markersize=3, zorder=1)
