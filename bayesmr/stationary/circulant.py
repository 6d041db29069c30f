"""Exact draws of a stationary field on a grid, by embedding its covariance in a circulant one."""

import math
from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
from scipy import fft, special

from bayesmr.common.errors import ParameterError
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array

Table = Callable[[tuple[int, ...]], Array]
"""The covariance at the lags 0, 1, … along each axis. It must not depend on a lag's sign."""

_TOLERANCE = 1e-7  # of the variance, in any entry of the draws' covariance
_MOST_CELLS, _CELLS_AT_ONCE = 2**25, 2**21


def lag_distances(shape: tuple[int, ...], spacing: Array) -> Array:
    squares = [(step * np.arange(n)) ** 2 for step, n in zip(spacing, shape, strict=True)]
    return np.sqrt(reduce(np.add.outer, squares))


def mirrored(table: Array) -> Array:
    """From the lags 0 to m along each axis, the circular table of 2m."""
    return np.pad(table, [(0, n - 2) for n in table.shape], mode="reflect")


class Embedding:
    """The torus grows until no eigenvalue is negative beyond rounding."""

    def __init__(self, table: Table, shape: tuple[int, ...]) -> None:
        self._shape = shape
        halves = np.array([fft.next_fast_len(max(n - 1, 1)) for n in shape])
        most = max(_MOST_CELLS, math.prod(2 * halves))
        while (cells := math.prod(2.0 * halves)) <= most:
            require_memory(48 * cells, f"Simulating on a torus of {cells:,.0f} cells")
            values = table(tuple(halves + 1))
            for candidate in self._candidates(values):
                eigenvalues = mirrored(fft.dctn(candidate, type=1))
                if -np.minimum(eigenvalues, 0).mean() <= _TOLERANCE * values.flat[0]:
                    self._root = np.sqrt(np.maximum(eigenvalues, 0) / cells)
                    return
            edges = np.array([np.abs(values.take(-1, axis)).max() for axis in range(len(shape))])
            longer = [fft.next_fast_len(math.ceil(1.4 * half)) for half in halves]
            halves = np.where(edges >= 0.1 * edges.max(), longer, halves)
        raise ParameterError(
            f"This covariance has no circulant embedding of up to {most:,} cells: its range is too "
            f"long for a grid of {' × '.join(map(str, shape))}."
        )

    def _candidates(self, values: Array) -> Iterator[Array]:
        """Lags beyond the grid are free. Fading them out avoids a kink where the torus closes."""
        yield values
        fades = []
        for n, size in zip(self._shape, values.shape, strict=True):
            t = np.clip((np.arange(size) - (n - 1)) / max(size - n, 1), 1e-9, 1 - 1e-9)
            fades.append(special.expit(1 / t - 1 / (1 - t)))
        yield values * reduce(np.multiply.outer, fades)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Independent fields, (count, *shape). The real and the imaginary part are one each."""
        require_memory(8.0 * count * math.prod(self._shape), f"Holding {count:,} fields")
        out, batch = np.empty((count, *self._shape)), 2 * max(_CELLS_AT_ONCE // self._root.size, 1)
        for start in range(0, count, batch):
            size = min(batch, count - start)
            pairs = rng.standard_normal(((size + 1) // 2, *self._root.shape, 2)).view(complex)
            fields = pairs[..., 0] * self._root
            for axis, n in reversed(list(enumerate(self._shape, 1))):
                fields = fft.fft(fields, axis=axis, overwrite_x=True).take(range(n), axis)
            out[start : start + size] = np.concatenate([fields.real, fields.imag])[:size]
        return out
