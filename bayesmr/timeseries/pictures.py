"""Pictures of series."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from bayesmr.common.style import ACCENT, BAND, INK, REFERENCE, stacked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesmr.timeseries.fractional import FractionalFit
    from bayesmr.timeseries.transforms import ContinuousTransform, Multiresolution
    from bayesmr.timeseries.trend import WaveletTrend


def parts(found: Multiresolution, ax: Axes) -> None:
    rows = np.vstack([found.details.sum(axis=0) + found.smooth, found.details, found.smooth])
    stacked(found.times, rows[::-1], ["series", *found.summary().index][::-1], ax)


def scalogram(found: ContinuousTransform, ax: Axes) -> None:
    size = np.abs(found.coefficients)
    mesh = ax.pcolormesh(found.times, found.periods, size, cmap="magma_r", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="size of the coefficient")
    edge = np.where(found.interior, found.periods[:, None], found.periods.min()).max(axis=0)
    ax.fill_between(found.times, edge, ax.get_ylim()[1], color="white", alpha=0.6, linewidth=0)
    ax.set(xlabel="time", ylabel="period, in steps", yscale="log")
    ax.set_ylim(found.periods.min(), max(found.periods.max(), 1.1 * found.periods.min()))


def variances(found: FractionalFit, ax: Axes) -> None:
    table = found.variances
    low, high = np.array(stats.chi2.interval(0.95, table["count"])) / table["count"].to_numpy()
    ax.fill_between(table.index, low * table["fitted"], high * table["fitted"], color=BAND)
    ax.semilogy(table["fitted"], color=ACCENT, label=f"δ = {found.delta:.2f}")
    ax.semilogy(table["observed"], "o", color=INK, label="observed")
    ax.set(xlabel="level", ylabel="variance of a wavelet coefficient", xticks=table.index)
    ax.legend(frameon=False)


def trend(found: WaveletTrend, ax: Axes) -> None:
    label = f"simultaneous {found.level:.0%} band"
    ax.fill_between(found.times, found.lower, found.upper, color=BAND, linewidth=0, label=label)
    ax.plot(found.times, found.series, ".", color=REFERENCE, markersize=3)
    ax.plot(found.times, found.trend, color=INK, label="trend")
    ax.set_xlabel("time")
    ax.legend(frameon=False)
