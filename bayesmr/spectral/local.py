"""Local spectra: periodograms in a small moving window, averaged over each of a few tiles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_count
from bayesmr.common.gridded import Gridded, as_gridded, require_size
from bayesmr.common.results import Result
from bayesmr.common.types import Array
from bayesmr.gaussian.structure import grid_points
from bayesmr.spectral.anova import Anova

_MOST_POSITIONS = 48  # along a tile's side; beyond that, windows move several cells at a time


def as_tiling(name: str, value: Any) -> tuple[int, int]:
    counts = np.ravel(value).tolist()
    if len(counts) not in (1, 2):
        raise ValueError(f"{name} must be one count or one for each of two axes, got {value!r}.")
    return as_count(name, counts[0]), as_count(name, counts[-1])


class Windows:
    """The frequencies are (j + ½) 2π / window, with both signs along the second axis.

    Each window is a sine bell and loses its own mean, so that little leaks from long waves.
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
        bell = np.sin(np.pi * (np.arange(width) + 0.5) / width)
        bell /= np.linalg.norm(bell)
        waves = [bell * np.exp(-1j * np.outer(w, np.arange(width))) for w in self.frequencies]
        self._waves = [_slide(rows, side) for rows, side in zip(waves, self.sides, strict=True)]
        self._bells = [_slide(bell[None] / bell.sum(), side)[0] for side in self.sides]
        self._leak = np.outer(*(rows.sum(axis=1) for rows in waves))
        squared = np.outer(*(rows @ bell for rows in waves)) / bell.sum() ** 2
        self._gain = 1 - 2 * (squared * self._leak.conj()).real
        self._gain += np.abs(self._leak) ** 2 / bell.sum() ** 4
        overlaps = [np.abs(rows[0] @ rows[0].conj().T) ** 2 for rows in self._waves]
        self.variance = float(np.prod([overlap.mean() for overlap in overlaps]))
        """Of a log spectrum, asymptotically."""

    def spectra(self, field: Array) -> Array:
        """(places, frequencies), each 1 on average for standard white noise."""
        (a, b), (p, q), (i, j) = self.tiles, self.sides, self.margins
        tiles = field[i : i + a * p, j : j + b * q].reshape(a, p, b, q).swapaxes(1, 2)
        tiles = (tiles - tiles.mean(axis=(2, 3), keepdims=True)).reshape(-1, p, q)
        first, second = self._waves
        both = first.reshape(-1, p) @ tiles @ second.reshape(-1, q).T
        both = both.reshape(len(tiles), *first.shape[:2], *second.shape[:2])
        means = self._bells[0] @ tiles @ self._bells[1].T
        both -= self._leak[:, None, :, None] * means[:, None, :, None]
        power = np.einsum("tapbq,tapbq->tab", both.view(float), both.view(float))
        return (power / means[0].size / self._gain).reshape(len(tiles), -1)

    @property
    def centres(self) -> list[Array]:
        """Of the tiles along each axis, in cells."""
        parts = zip(self.tiles, self.sides, self.margins, strict=True)
        return [margin + side * (np.arange(n) + 0.5) - 0.5 for n, side, margin in parts]


def _slide(rows: Array, side: int) -> Array:
    """Each row at each position within a side, (rows, positions, side)."""
    width = rows.shape[1]
    stride = min(1 + (side - width) // _MOST_POSITIONS, width // 2)
    starts = np.arange(0, side - width + 1, stride)
    out = np.zeros((len(rows), starts.size, side), rows.dtype)
    out[:, np.arange(starts.size)[:, None], starts[:, None] + np.arange(width)] = rows[:, None]
    return out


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
    """

    values: Array
    places: Array
    frequencies: Array
    anova: Anova

    @property
    def _heading(self) -> str:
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
    """
    grid = as_gridded("field", field, spacing, (2,))
    return analyse(grid, Windows(grid.values.shape, tiles, window))
