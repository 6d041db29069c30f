"""A series with an orthogonal wavelet, and the coefficients that its ends do not touch."""

from typing import Any

import numpy as np
import pywt
from scipy import signal

from bayesmr.common.checks import as_count
from bayesmr.common.gridded import as_gridded, require_size
from bayesmr.common.types import Array


class Series:
    """By default, ``levels`` is the most that leave ``spare`` steps of the last inside the ends."""

    def __init__(
        self, series: Any, wavelet: str, levels: int | None, spare: int, least: int
    ) -> None:
        self.values, _, (self.times,) = as_gridded("series", series, None, (1,))
        name = "sym4" if str(wavelet).lower() in ("la8", "la(8)") else wavelet
        if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
            raise ValueError(
                f"wavelet must be 'la8' or an orthogonal one of PyWavelets, such as 'haar' or "
                f"'db2', got {wavelet!r}."
            )
        self.wavelet, n = pywt.Wavelet(name), self.values.size

        def needed(level: int) -> int:
            return self.width(level) + spare * 2**level

        most = max(level for level in range(n.bit_length()) if not level or needed(level) <= n)
        self.levels = max(most, least) if levels is None else as_count("levels", levels, least)
        purpose = f"for {self.levels} levels of {wavelet}"
        require_size("series", (n,), needed(min(self.levels, 50)), purpose)

    def width(self, level: int) -> int:
        """The length of a wavelet of this level."""
        return (2**level - 1) * (self.wavelet.dec_len - 1) + 1

    def wavelets(self) -> list[Array]:
        """Each level's wavelet as a filter on the series, of length one, finest first."""
        smooth, found = np.ones(1), []
        for level in range(self.levels):
            low, high = np.kron(self.wavelet.filter_bank[:2], np.eye(1, 2**level))
            found.append(signal.convolve(smooth, high)[: self.width(level + 1)])
            smooth = signal.convolve(smooth, low)
        return found

    def interior(self, rows: Array) -> Array:
        """The projection of each row on the decimated wavelets that lie wholly within it."""
        coefficients = pywt.wavedec(rows, self.wavelet, "zero", self.levels)
        first, last = 0, rows.shape[-1] - 1
        for details in coefficients[:0:-1]:
            first, last = (first + self.wavelet.dec_len - 1) // 2, (last - 1) // 2
            details[..., :first] = details[..., last + 1 :] = 0.0
        coefficients[0][:] = 0.0
        return pywt.waverec(coefficients, self.wavelet, "zero")[..., : rows.shape[-1]]
