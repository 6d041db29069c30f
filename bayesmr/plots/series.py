"""Pictures of series."""

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from bayesmr import spacetime, timeseries
from bayesmr.common.types import Array
from bayesmr.plots.style import ACCENT, BAND, INK, REFERENCE


def _stack(times: Array, rows: Array, names: list[str], ax: Axes) -> Array:
    """On one scale, the first on top. Returns where each row's zero lies."""
    rows = rows - rows.mean(axis=1, keepdims=True)
    gaps = rows.max(axis=1)[1:] - rows.min(axis=1)[:-1] + 0.1 * np.ptp(rows)
    levels = -np.append(0, np.cumsum(gaps))
    ax.plot(times, rows.T + levels, color=INK, linewidth=0.9)
    ax.set(xlabel="time", yticks=levels, yticklabels=names)
    return levels


def parts(found: timeseries.Multiresolution, ax: Axes) -> None:
    rows = np.vstack([found.details.sum(axis=0) + found.smooth, found.details, found.smooth])
    _stack(found.times, rows[::-1], ["series", *found.summary().index][::-1], ax)


def curves(found: spacetime.EOF, ax: Axes) -> None:
    levels = _stack(found.times, found.basis.T, [f"EOF {j + 1}" for j in range(found.rank)], ax)
    ax.plot(found.times, found.unsmoothed + levels, ".", color=BAND, markersize=3, zorder=1)


def scalogram(found: timeseries.ContinuousTransform, ax: Axes) -> None:
    size = np.abs(found.coefficients)
    mesh = ax.pcolormesh(found.times, found.periods, size, cmap="magma_r", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="size of the coefficient")
    edge = np.where(found.interior, found.periods[:, None], found.periods.min()).max(axis=0)
    ax.fill_between(found.times, edge, ax.get_ylim()[1], color="white", alpha=0.6, linewidth=0)
    ax.set(xlabel="time", ylabel="period, in steps", yscale="log")
    ax.set_ylim(found.periods.min(), max(found.periods.max(), 1.1 * found.periods.min()))


def variances(found: timeseries.FractionalFit, ax: Axes) -> None:
    table = found.variances
    low, high = np.array(stats.chi2.interval(0.95, table["count"])) / table["count"].to_numpy()
    ax.fill_between(table.index, low * table["fitted"], high * table["fitted"], color=BAND)
    ax.semilogy(table["fitted"], color=ACCENT, label=f"δ = {found.delta:.2f}")
    ax.semilogy(table["observed"], "o", color=INK, label="observed")
    ax.set(xlabel="level", ylabel="variance of a wavelet coefficient", xticks=table.index)
    ax.legend(frameon=False)


def trend(found: timeseries.WaveletTrend, ax: Axes) -> None:
    label = f"simultaneous {found.level:.0%} band"
    ax.fill_between(found.times, found.lower, found.upper, color=BAND, linewidth=0, label=label)
    ax.plot(found.times, found.series, ".", color=REFERENCE, markersize=3)
    ax.plot(found.times, found.trend, color=INK, label="trend")
    ax.set_xlabel("time")
    ax.legend(frameon=False)
