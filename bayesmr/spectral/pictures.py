"""Pictures of spectra, their models and their tests."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayesmr.common.style import ACCENT, BAND, INK, REFERENCE
from bayesmr.geometry.points import grid_points

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from bayesmr.spectral.anova import Anova, HypothesisTest
    from bayesmr.spectral.estimation import SpectralFit
    from bayesmr.spectral.fourier import Periodogram
    from bayesmr.spectral.local import LocalSpectra
    from bayesmr.spectral.mixture import Mixture
    from bayesmr.spectral.mixture_fit import MixtureFit
    from bayesmr.spectral.models import Isotropic


def model(process: Isotropic, ax: Axes) -> None:
    distance = np.linspace(0, 3 * process.ls, 300)
    ax.plot(distance, process.covariance(distance), color=INK)
    ax.set(xlabel="distance", ylabel="covariance")


def periodogram(found: Periodogram, ax: Axes) -> None:
    if found.values.ndim != 2:
        _rings(found, ax)
        return
    low, high = np.quantile(found.values[found.values > 0], [0.02, 1])
    image = found.values.clip(low).T
    mesh = ax.pcolormesh(
        *found.frequencies, image, norm="log", vmin=low, vmax=high, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="periodogram")
    ax.set(xlabel="frequency, first axis", ylabel="frequency, second axis", aspect="equal")


def _rings(found: Periodogram, ax: Axes) -> None:
    rings = found.summary()
    ax.loglog(
        rings["frequency"], rings["density"], "o", color=INK, markersize=4, label="periodogram"
    )
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set(xlabel="angular frequency", ylabel="density, averaged in rings")


def fit(found: SpectralFit, ax: Axes) -> None:
    _rings(found.periodogram, ax)
    rings = found.expected.summary()
    ax.loglog(rings["frequency"], rings["density"], color=ACCENT, label="fitted")
    ax.legend(frameon=False)


def anova(found: Anova, ax: Axes) -> None:
    steps = np.arange(1, found.table.shape[1] + 1)
    ax.plot(steps, found.table.T, color=BAND)
    ax.plot(steps, found.table.mean(axis=0), "o-", color=INK, markersize=4)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="frequency's number", ylabel="each place, and their mean")


def local(found: LocalSpectra, ax: Axes) -> None:
    radii = np.linalg.norm(found.frequencies, axis=1)
    rings, ring = np.unique(radii.round(9), return_inverse=True)
    for place, values in zip(found.places, found.values, strict=True):
        means = np.bincount(ring, values) / np.bincount(ring)
        ax.semilogy(rings, means, "o-", markersize=3, label="({:.3g}, {:.3g})".format(*place))
    ax.legend(title="place", fontsize="x-small", ncols=2, frameon=False)
    ax.set(xlabel="angular frequency", ylabel="local density")


def _tiles(places: xr.DataArray, pvalue: float, ax: Axes) -> None:
    first, second = (places[dim].values for dim in places.dims)
    most = np.abs(np.log(places.values)).max()
    ax.pcolormesh(
        first, second, np.log(places.values.T), cmap="RdBu_r", vmin=-2 * most, vmax=2 * most
    )
    for (i, j), value in np.ndenumerate(places.values):
        ax.text(first[i], second[j], f"{value:.2f}", ha="center", va="center", color=INK)
    title = f"Local standard deviation over the typical one (p = {pvalue:.3g})"
    ax.set(xlabel="first axis", ylabel="second axis", title=title)


def test(found: HypothesisTest, ax: Axes) -> None:
    if found.places is not None and found.finding:
        _tiles(found.places, found.pvalue, ax)
        return
    ends = np.append(found.null, found.statistic).clip(1e-12)
    far = ends[-1] > 3 * ends[:-1].max()
    bins = (np.geomspace if far else np.linspace)(ends[:-1].min(), ends[:-1].max(), 26)
    ax.hist(found.null, bins.tolist(), color=BAND, label=f"simulated under {found.hypothesis}")
    ax.axvline(found.statistic, color=ACCENT, label=f"the data (p = {found.pvalue:.3g})")
    ax.set(xlabel="statistic", ylabel="simulations", xscale="log" if far else "linear")
    ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1))


def mixture(found: Mixture, ax: Axes) -> None:
    """The local standard deviation, over the first two axes of space."""
    centres, margin = found.centers, found.bandwidth.min() / 1.7
    ticks = list(np.linspace(centres.min(axis=0) - margin, centres.max(axis=0) + margin, 120).T)
    ticks[2:] = [axis.mean(keepdims=True) for axis in ticks[2:]]
    kernels = found.windows(grid_points(ticks)) ** 2
    with np.errstate(invalid="ignore"):
        sd = np.sqrt(kernels @ found.summary()["sigma"] ** 2 / kernels.sum(axis=1))
    if len(ticks) == 1:
        ax.plot(ticks[0], sd, color=INK)
        ax.set(xlabel="position", ylabel="standard deviation")
        return
    mesh = ax.pcolormesh(*ticks[:2], sd.reshape(120, 120).T, cmap="magma_r", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="standard deviation")
    ax.plot(centres[:, 0], centres[:, 1], "x", color=REFERENCE)
    ax.set(xlabel="first axis", ylabel="second axis", aspect="equal")


def mixture_fit(found: MixtureFit, ax: Axes) -> None:
    mixture(found.mixture, ax)
