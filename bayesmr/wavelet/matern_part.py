"""The stationary part of a blend. It is taken on a much finer grid than the wavelet's own.

Stations in one of the wavelet's cells then still differ, and a large map can be drawn by the FFT.
"""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import cdist

from bayesmr.common.errors import ParameterError
from bayesmr.common.types import Array
from bayesmr.model.repeated import Sampler, dense_sampler
from bayesmr.stationary.circulant import Embedding, lag_distances
from bayesmr.stationary.estimation import Stationary

if TYPE_CHECKING:
    from bayesmr.wavelet.structure import Wavelet

_LEAST_CELLS, _MOST_DENSE = 256, 4000


class MaternPart:
    def __init__(self, wavelet: "Wavelet", start: Stationary) -> None:
        times = -(-_LEAST_CELLS // max(wavelet.shape))
        self._corner, self._steps, self.start = wavelet.domain[0], wavelet.steps / times, start
        self._shape = tuple(times * n for n in wavelet.shape)

    def cells(self, points: Array) -> Array:
        index = np.floor((points - self._corner) / self._steps + 1e-6).astype(int)
        return index.clip(0, np.subtract(self._shape, 1))

    def between(self, first: Array, second: Array) -> Array:
        """Of two sets of `cells`."""
        return self.start.covariance(cdist(first * self._steps, second * self._steps))

    def sampler(self, cells: Array) -> Sampler:
        """Both ways are exact."""
        distinct, index = np.unique(cells, axis=0, return_inverse=True)
        if len(distinct) > _MOST_DENSE:
            with suppress(ParameterError):  # the range is too long for the FFT
                embedding = Embedding(
                    lambda lags: self.start.covariance(lag_distances(lags, self._steps)),
                    self._shape,
                )
                return lambda rng, count: embedding.draw(rng, count)[:, *cells.T].T
        draw = dense_sampler(len(distinct), lambda: self.between(distinct, distinct))
        return lambda rng, count: draw(rng, count)[index.ravel()]
