"""Local spectra: periodograms in a small moving window, averaged over each of a few tiles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from bayesmr.common.checks import as_count
from bayesmr.common.gridded import Gridded, as_gridded, require_size
from bayesmr.common.results import Result
from bayesmr.common.types import Array
from bayesmr.geometry.points import grid_points
from bayesmr.spectral import pictures
from bayesmr.spectral.anova import Anova

_MOST_POSITIONS = 48  # along a tile's side; beyond that, windows move several cells at a time


def as_tiling(name: str, value: Any) -> tuple[int, int]:
    counts = np.ravel(value).tolist()
    if len(counts) not in (1, 2):
        raise ValueError(f"{name} must be one count or one for each of two axes, got {value!r}.")
    return as_count(name, counts[0]), as_count(name, counts[-1])


class Windows:
    """The frequencies are (j + ½) 2π / window, with both signs along the second axis.

    Each window is a sine bell and loses its own plane. Otherwise the slope of a smooth field would
    leak into every frequency, by an amount that depends on a range too long to estimate well.
    """

    def __init__(self, shape: tuple[int, ...], tiles: Any, window: int) -> None:
        self.tiles, width = as_tiling("tiles", tiles), as_count("window", window, 4)
        if np.prod(self.tiles) < 2:
            raise ValueError("tiles must give at least 2 places to compare.")
        purpose = f"for {self.tiles[0]} × {self.tiles[1]} tiles with a window of {width}"
        require_size("field", shape, (width + 2) * np.array(self.tiles), purpose)
        self.sides = np.array(shape) // self.tiles
        self.margins = (np.array(shape) - self.sides * self.tiles) // 2
        steps = (np.arange(width // 2) + 0.5) * 2 * np.pi / width
        self.frequencies = [steps, np.append(-steps[::-1], steps)]
        cells = grid_points([np.arange(width) - (width - 1) / 2] * 2)
        bell = np.prod(np.cos(np.pi * cells / width), axis=1)
        plane = np.column_stack([np.ones(len(cells)), cells])
        filters = np.exp(-1j * grid_points(self.frequencies) @ cells.T) * bell
        filters -= filters @ plane @ np.linalg.solve(plane.T * bell @ plane, plane.T * bell)
        filters /= np.linalg.norm(filters, axis=1, keepdims=True)
        self._filters, self._width = np.vstack([filters.real, filters.imag]).T, width
        self._strides = np.minimum(1 + (self.sides - width) // _MOST_POSITIONS, width // 2)
        self.variance = self._variance(filters.reshape(-1, width, width))
        """Of a log spectrum of white noise, asymptotically, averaged over the frequencies."""

    def _variance(self, filters: Array) -> float:
        lags, shares = np.arange(1 - self._width, self._width), []
        for side, stride in zip(self.sides, self._strides, strict=True):
            count = (side - self._width) // stride + 1
            shares.append(
                (lags % stride == 0) * np.maximum(count - abs(lags) / stride, 0) / count**2
            )
        overlaps = [abs(scipy.signal.correlate(f, g)) ** 2 for f in filters for g in (f, f.conj())]
        return float(shares[0] @ np.sum(overlaps, axis=0) @ shares[1] / len(filters))

    def spectra(self, field: Array) -> Array:
        """(places, frequencies), each 1 on average for standard white noise."""
        (a, b), (p, q), (i, j) = self.tiles, self.sides, self.margins
        cut = field[i : i + a * p, j : j + b * q].reshape(a, p, b, q).swapaxes(1, 2)
        tiles = (cut - cut[..., :1, :1]).reshape(-1, p, q)
        windows = sliding_window_view(tiles, (self._width,) * 2, (1, 2))
        windows = windows[:, :: self._strides[0], :: self._strides[1]]
        parts = windows.reshape(len(tiles), -1, self._width**2) @ self._filters
        return np.add(*np.split(np.mean(parts**2, axis=1), 2, axis=1))

    @property
    def centres(self) -> list[Array]:
        """Of the tiles along each axis, in cells."""
        parts = zip(self.tiles, self.sides, self.margins, strict=True)
        return [margin + side * (np.arange(n) + 0.5) - 0.5 for n, side, margin in parts]


@dataclass(frozen=True, eq=False, repr=False)
class LocalSpectra(Result):
    """The result of `local_spectra`.

    Attributes
    ----------
    values : ndarray, shape (places, frequencies)
    places, frequencies : ndarray, shape (places, 2) and (frequencies, 2)
        The tiles' centres from the first cell, and the angular frequencies.
    anova : Anova
        Of the logs.

    Examples
    --------
    >>> field = bmr.spectral.Matern(sigma=2, ls=3).simulate((48, 48), random_seed=0)
    >>> bmr.spectral.local_spectra(field, tiles=2).places.shape
    (4, 2)
    """

    values: Array
    places: Array
    frequencies: Array
    anova: Anova
    _picture = pictures.local

    @property
    def heading(self) -> str:
        return "Local spectra, by frequency and place"

    def summary(self) -> pd.DataFrame:
        rows, columns = (
            [f"({a:.3g}, {b:.3g})" for a, b in pairs] for pairs in (self.frequencies, self.places)
        )
        return pd.DataFrame(self.values.T, rows, columns)


def analyse(grid: Gridded, windows: Windows) -> LocalSpectra:
    values = windows.spectra(grid.values) * np.prod(grid.spacing / (2 * np.pi))
    places = grid_points(windows.centres) * grid.spacing
    if (flat := ~np.all(values > 1e-24 * values.max(), axis=1)).any():
        raise ValueError(f"field does not vary in the tile about {places[flat][0].tolist()}.")
    frequencies = grid_points(windows.frequencies) / grid.spacing
    return LocalSpectra(values, places, frequencies, Anova(np.log(values), windows.variance))


def local_spectra(
    field: Any, *, spacing: Any = None, tiles: Any = 3, window: int = 7
) -> LocalSpectra:
    """Estimate the spectral density in each tile of a field.

    Parameters
    ----------
    field : array_like, shape (nx, ny)
        A full, even grid. Cells that do not fill a tile are shared between the two edges, unused.
    spacing : float or (float, float), optional
        As for `periodogram`.
    tiles : int or (int, int)
        The number of tiles along each axis.
    window : int
        The moving window's side, in cells. A wider one resolves longer waves, with more noise.

    Returns
    -------
    LocalSpectra

    References
    ----------
    Guttorp, Fuentes and Sampson (2005), "Using transforms to analyze space-time processes".

    Examples
    --------
    >>> field = bmr.spectral.Matern(sigma=2, ls=3).simulate((48, 48), random_seed=0)
    >>> field[24:] *= 3
    >>> power = bmr.spectral.local_spectra(field, tiles=(2, 1)).values.mean(axis=1)
    >>> bool(6 < power[1] / power[0] < 13)  # about 3 squared
    True
    """
    grid = as_gridded("field", field, spacing, (2,))
    return analyse(grid, Windows(grid.values.shape, tiles, window))
