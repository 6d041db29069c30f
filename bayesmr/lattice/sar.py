"""The spatial autoregression of one level's coefficients, for a constant κ.

B = κ²I + A, where A has 2d on its diagonal and −1 for each neighbour, and Q = BᵀB. The sine
transform diagonalises A, which gives log|Q|, solves, draws and the entries of Q⁻¹.
"""

import math
from functools import reduce

import numpy as np
from scipy import fft, sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.lattice.grids import Grids
from bayesmr.linalg import Pattern
from bayesmr.linalg.pattern import offsets


def laplacian(shape: tuple[int, ...]) -> sparse.sparray:
    """The matrix A."""
    paths = [sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) if n > 1
             else sparse.csr_array([[2.0]]) for n in shape]  # fmt: skip
    return sparse.csr_array(reduce(sparse.kronsum, reversed(paths)))


def eigenvalues(shape: tuple[int, ...], kappa: float) -> Array:
    """The eigenvalues of B, in the grid's shape."""
    waves = [2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in shape]
    return kappa**2 + reduce(np.add.outer, waves)


class Precisions:
    """The block-diagonal Q of all the levels, as κ⁴I + 2κ²A + A² on one pattern."""

    def __init__(self, grids: Grids) -> None:
        first = sparse.csr_array(sparse.block_diag([laplacian(shape) for shape in grids.shapes]))
        first.eliminate_zeros()
        second = first @ first
        self.pattern = Pattern.of(second)
        self._first, self._second = self.pattern.values_of(first), self.pattern.values_of(second)
        self._sizes = grids.sizes
        self._start = self.pattern.indptr[offsets(np.array(grids.sizes))]

    def values(self, kappa: Array) -> Array:
        values = self._second + np.repeat(2 * kappa**2, np.diff(self._start)) * self._first
        values[self.pattern.diagonal] += np.repeat(kappa**4, self._sizes)
        return values

    def pullback(self, kappa: Array, gradient: Array) -> Array:
        """Turn a gradient in the values into one in each level's κ."""
        slopes = gradient * self._first
        slopes[self.pattern.diagonal] += (
            np.repeat(kappa**2, self._sizes) * gradient[self.pattern.diagonal]
        )
        return 4 * kappa * np.add.reduceat(slopes, self._start[:-1])


class Autoregression:
    """All the levels' coefficients, at one κ for each level."""

    def __init__(self, grids: Grids, kappa: Array) -> None:
        self.grids, self.kappa = grids, kappa
        self.spectra = [eigenvalues(*level) for level in zip(grids.shapes, kappa, strict=True)]

    @lazy
    def logdet(self) -> float:
        return sum(2 * np.log(spectrum).sum() for spectrum in self.spectra)

    @property
    def logdet_slope(self) -> Array:
        """d log|Q| / dκ."""
        return 4 * self.kappa * np.array([np.sum(1 / spectrum) for spectrum in self.spectra])

    def solve(self, columns: Array) -> Array:
        """Q⁻¹ times ``columns``."""
        levels = zip(self._split(columns), self.spectra, strict=True)
        return self._join([_sine(_sine(x) / spectrum[..., None] ** 2) for x, spectrum in levels])

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._join(
            [_sine(rng.normal(size=(*s.shape, count)) / s[..., None]) for s in self.spectra]
        )

    def _split(self, columns: Array) -> list[Array]:
        parts = np.split(columns, np.cumsum(self.grids.sizes)[:-1])
        return [x.reshape(*shape, -1) for x, shape in zip(parts, self.grids.shapes, strict=True)]

    @staticmethod
    def _join(levels: list[Array]) -> Array:
        return np.concatenate([x.reshape(math.prod(x.shape[:-1]), -1) for x in levels])


def _sine(grid_columns: Array) -> Array:
    """The orthonormal sine transform over all axes but the last. It is its own inverse."""
    return fft.dstn(grid_columns, type=1, axes=range(grid_columns.ndim - 1), norm="ortho")
