"""The isotropic autoregression on plain grids, with a constant κ on each level.

B = κ²I + A, where A has 2d on its diagonal and −1 for each neighbour. The sine transform
diagonalises A, which gives log|Q|, solves, draws and the entries of Q⁻¹.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import fft

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.lattice.autoregression import Autoregression, Sites, System
from bayesmr.lattice.plane import Grids
from bayesmr.linalg import Pattern
from bayesmr.linalg.pattern import offsets


class SpectralSystem(System):
    """Q is κ⁴I + 2κ²A + A² on one pattern, which is made only if a likelihood needs it."""

    def __init__(self, grids: Grids) -> None:
        self.grids = grids
        self.waves = [
            reduce(
                np.add.outer, [2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in shape]
            )
            for shape in grids.shapes
        ]

    @lazy
    def powers(self) -> tuple[Pattern, Array, Array]:
        first = self.grids.laplacian()
        pattern = Pattern.of(second := first @ first)
        return pattern, pattern.values_of(first), pattern.values_of(second)

    @lazy
    def pattern(self) -> Pattern:
        return self.powers[0]

    @lazy
    def level_start(self) -> Array:
        return self.pattern.indptr[offsets(np.array(self.grids.sizes))]

    def autoregression(self, params: Params) -> Autoregression:
        return Spectral(self, params["kappa"])

    def roots(self, sites: Sites, kappa: Array) -> Iterator[Array]:
        """Dense roots of each level's ΦQ⁻¹Φᵀ, (values, points, nodes), for stacked values of κ."""
        levels, starts = len(self.waves), offsets(np.array(self.grids.sizes))
        squares = np.broadcast_to(kappa.reshape(len(kappa), -1), (len(kappa), levels)) ** 2
        for level, waves in enumerate(self.waves):
            basis = sites.by_level[level::levels, starts[level] : starts[level + 1]].toarray()
            axes = range(1, waves.ndim + 1)
            modes = fft.dstn(basis.reshape(-1, *waves.shape), 1, axes=axes, norm="ortho")
            yield modes.reshape(basis.shape) * (1 / (squares[:, level, None, None] + waves.ravel()))


class Spectral(Autoregression):
    def __init__(self, system: SpectralSystem, kappa: Array) -> None:
        self._system, self._sizes, self._common = system, system.grids.sizes, not kappa.ndim
        self._kappa = np.broadcast_to(kappa, len(self._sizes))
        self._spectra = [k**2 + waves for k, waves in zip(self._kappa, system.waves, strict=True)]

    @lazy
    def precision(self) -> Array:
        pattern, first, second = self._system.powers
        values = second + np.repeat(2 * self._kappa**2, np.diff(self._system.level_start)) * first
        values[pattern.diagonal] += np.repeat(self._kappa**4, self._sizes)
        return values

    @lazy
    def logdet(self) -> float:
        return sum(2 * np.log(spectrum).sum() for spectrum in self._spectra)

    def _by_square(self, gradient: Array) -> dict[str, Array]:
        """From a gradient in each level's κ²."""
        slopes = 2 * self._kappa * gradient
        return {"kappa": slopes.sum() if self._common else slopes}

    def pullback(self, precision: Array, logdet: Array) -> dict[str, Array]:
        pattern, first, _ = self._system.powers
        slopes = precision * first
        slopes[pattern.diagonal] += (
            np.repeat(self._kappa**2, self._sizes) * precision[pattern.diagonal]
        )
        traces = np.array([np.sum(1 / spectrum) for spectrum in self._spectra])
        return self._by_square(
            2 * (np.add.reduceat(slopes, self._system.level_start[:-1]) + logdet * traces)
        )

    def variances(self, sites: Sites) -> Array:
        return sites.spectral([spectrum**-2 for spectrum in self._spectra])

    def variance_pullback(self, sites: Sites, gradient: Array) -> dict[str, Array]:
        slopes = sites.spectral([-2 * spectrum**-3 for spectrum in self._spectra])
        return self._by_square(np.sum(gradient * slopes, axis=0))

    @lazy
    def _eigenvalues(self) -> Array:
        return np.concatenate([spectrum.ravel() for spectrum in self._spectra])[:, None]

    def solve(self, columns: Array) -> Array:
        return self._sine(self._sine(columns) / self._eigenvalues**2)

    def color(self, normals: Array) -> Array:
        return self._sine(normals / self._eigenvalues)

    def color_pullback(self, normals: Array, gradient: Array) -> tuple[Array, dict[str, Array]]:
        pulled = self._sine(gradient) / self._eigenvalues
        starts = offsets(np.array(self._sizes))[:-1]
        return pulled, self._by_square(
            -np.add.reduceat((pulled * normals / self._eigenvalues)[:, 0], starts)
        )

    def _sine(self, columns: Array) -> Array:
        """The orthonormal sine transform of each level. It is its own inverse."""
        parts, out = np.split(columns, np.cumsum(self._sizes)[:-1]), []
        for part, spectrum in zip(parts, self._spectra, strict=True):
            grid = fft.dstn(
                part.reshape(*spectrum.shape, -1), 1, axes=range(spectrum.ndim), norm="ortho"
            )
            out.append(grid.reshape(part.shape))
        return np.concatenate(out)
