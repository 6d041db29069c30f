"""Periodograms of blocks with gaps, and their exact expectation under any covariance.

With the window g (taper times mask) and the g-weighted mean m, J(ω) = Σ g (z − m) exp(−iω·s) and
I = |J|² / Σg². The expectation of I holds the aliasing, the leakage, the gaps and the mean.
"""

import numpy as np
from scipy import fft

from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.spectral.fourier import data_taper
from bayesmr.stationary.circulant import mirrored


class Tiling:
    """Arrays start with an axis of blocks. Spectra are on the half that a real transform gives."""

    def __init__(self, values: Array, taper: str | float) -> None:
        self.shape, self.axes = values.shape[1:], tuple(range(1, values.ndim))
        self.doubled = tuple(2 * n for n in self.shape)
        require_memory(60.0 * values.size * 2 ** len(self.shape), "The Whittle likelihood")
        self.window = data_taper(self.shape, taper) * ~np.isnan(values)
        self.energy, self._mass = self.total(self.window**2), self.total(self.window)
        self.leak = fft.rfftn(self.window, axes=self.axes) / self._mass
        self.ordinates = np.abs(self.transform(np.nan_to_num(values))) ** 2 / self.energy
        self.worth = self.energy**2 / self.total(self.window**4) / self.window[0].size
        """A window makes ordinates dependent: each counts as this share of one."""
        last = np.arange(self.ordinates.shape[-1])
        self.counts = np.where(2 * last % self.shape[-1], 1.0, 0.5) * np.ones(self.ordinates.shape)
        self.counts *= self.worth
        self.counts.reshape(len(values), -1)[:, 0] = 0.0

    def total(self, values: Array) -> Array:
        return values.sum(axis=self.axes, keepdims=True)

    def transform(self, values: Array) -> Array:
        """J."""
        centred = values - self.total(self.window * values) / self._mass
        return fft.rfftn(self.window * centred, axes=self.axes)

    def quadratic(self, multipliers: Array, transformed: Array) -> Array:
        """Az, where zᵀAz = Σ counts × multipliers × I, from z's `transform`."""
        waves = fft.irfftn(multipliers * transformed, self.shape, self.axes)
        pulled = self.window * waves * (self.worth * self.window[0].size / 2 / self.energy)
        return pulled - self.window * self.total(pulled) / self._mass

    def padded_transform(self, values: Array) -> Array:
        return fft.rfftn(values, self.doubled, self.axes)

    def convolve(self, spectrum: Array, padded: Array) -> Array:
        """The covariance matrix times some values, from `embed` and `padded_transform`."""
        whole = fft.irfftn(spectrum * padded, self.doubled, self.axes)
        return whole[(slice(None), *map(slice, self.shape))]


def embed(table: Array) -> tuple[Array, Array]:
    """A table by lag on the doubled grid, and its transform."""
    circular = mirrored(np.pad(table, (0, 1)))
    return circular, fft.rfftn(circular).real


class Expectation:
    """The expected periodograms of ``weights`` times a stationary field: linear in its table."""

    def __init__(self, blocks: Tiling, weights: Array | float = 1.0) -> None:
        self._blocks, self._window = blocks, blocks.window * weights
        self._padded = blocks.padded_transform(self._window)
        self._overlap = fft.irfftn(np.abs(self._padded) ** 2, blocks.doubled, blocks.axes)

    def __call__(self, table: Array) -> Array:
        blocks, (circular, spectrum) = self._blocks, embed(table)
        lagged = self._overlap * circular
        for axis in blocks.axes:
            lagged = np.add(*np.split(lagged, 2, axis))
        with_mean = self._window * blocks.convolve(spectrum, self._padded)
        own = fft.rfftn(lagged, axes=blocks.axes).real
        cross = (fft.rfftn(with_mean, axes=blocks.axes) * blocks.leak.conj()).real
        return (
            own - 2 * cross + np.abs(blocks.leak) ** 2 * blocks.total(with_mean)
        ) / blocks.energy
