"""What a lattice field needs from the distribution of its coefficients, N(0, Q⁻¹) with Q = BᵀB."""

from abc import ABC, abstractmethod
from typing import cast

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.threads import together
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.blocks import Blocks
from bayesmr.lattice.grids import Mesh
from bayesmr.lattice.normalization import LevelVariance
from bayesmr.lattice.plane import Grids
from bayesmr.linalg import Pattern

_THREADED_POINTS = 10_000


class Sites:
    """The basis at some points."""

    missing = None

    def __init__(self, mesh: Mesh, points: Array) -> None:
        self.mesh, self.points = mesh, points

    @lazy
    def blocks(self) -> Blocks:
        return self.mesh.blocks(self.points)

    @lazy
    def by_level(self) -> sparse.csr_array:
        """The basis with one row for each point and level."""
        return self.blocks.by_group()

    @lazy
    def _variances(self) -> list[LevelVariance]:
        grids = cast(Grids, self.mesh)
        return [LevelVariance(grids, level, self.points) for level in range(grids.levels)]

    def spectral(self, spectra: list[Array]) -> Array:
        """φᵀMφ, (n, levels), where the sine transform gives each level's M these eigenvalues."""
        pairs = list(zip(self._variances, spectra, strict=True))
        if len(self.points) < _THREADED_POINTS:
            return np.column_stack([solver(spectrum) for solver, spectrum in pairs])
        return np.column_stack(together(lambda pair: pair[0](pair[1]), pairs))


class Autoregression(ABC):
    """All the levels' coefficients. Each pullback returns a gradient by parameter."""

    precision: Array
    logdet: float

    @abstractmethod
    def pullback(self, precision: Array, logdet: Array) -> dict[str, Array]: ...

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """Q⁻¹ times the columns."""

    @abstractmethod
    def color(self, normals: Array) -> Array:
        """Turn columns of standard normals into draws."""

    @abstractmethod
    def color_pullback(self, normals: Array, gradient: Array) -> tuple[Array, dict[str, Array]]:
        """For one column. The gradient in the normals comes first."""

    @abstractmethod
    def variances(self, sites: Sites) -> Array:
        """The ω² that normalises each level, (n, levels)."""

    @abstractmethod
    def variance_pullback(self, sites: Sites, gradient: Array) -> dict[str, Array]: ...


class System(ABC):
    """What the autoregressions of one lattice share."""

    pattern: Pattern

    @abstractmethod
    def autoregression(self, params: Params) -> Autoregression: ...
