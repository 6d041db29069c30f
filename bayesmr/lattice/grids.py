"""Where the nodes are. Basis functions are numbered by level, coarsest first."""

import math
from abc import ABC, abstractmethod
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.gaussian.blocks import Blocks
from bayesmr.gaussian.cliques import Cliques

OVERLAP = 2.5
"""The radius of a basis function, in spacings of its level."""


class Mesh(ABC):
    dim: int
    sizes: list[int]
    spacings: Array
    nodes: Array

    @property
    def levels(self) -> int:
        return len(self.sizes)

    def unwrapped(self, points: Array, bounds: Array) -> Array:
        """The same places, with any periodic coordinate in the turn that starts at the box."""
        return points

    @property
    @abstractmethod
    def extent(self) -> Array:
        """The corners of the finest level."""

    @abstractmethod
    def blocks(self, points: Array) -> Blocks:
        """The basis functions at the points, before any scaling. Each level is one group."""

    @abstractmethod
    def cliques(self, points: Array) -> Cliques:
        """The sets of basis functions that meet at the points."""

    @abstractmethod
    def meeting(self) -> sparse.sparray:
        """An entry for each pair of one level's basis functions that meet anywhere."""

    @abstractmethod
    def laplacian(self) -> sparse.sparray:
        """B for κ = 0."""

    @abstractmethod
    def smooth_basis(self, points: Array, bounds: Array) -> Array:
        """A few slowly varying functions, smaller as they vary faster."""


class Regular(Mesh):
    """Rectangular grids, in C order."""

    shapes: tuple[tuple[int, ...], ...]
    wraps: Array

    @abstractmethod
    def _level_nodes(self, level: int) -> Array: ...

    @lazy
    def dim(self) -> int:
        return len(self.shapes[0])

    @lazy
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @lazy
    def nodes(self) -> Array:
        return np.vstack([self._level_nodes(level) for level in range(self.levels)])

    def stencil(self, weights: dict[tuple[int, ...], float]) -> sparse.csr_array:
        """The matrix that gives each node these weights at these offsets, on every level."""

        def shift(n: int, offset: int, wraps: bool) -> sparse.csr_array:
            to = (np.arange(n) + offset) % n if wraps else np.arange(n) + offset
            rows = np.flatnonzero((to >= 0) & (to < n))
            return sparse.csr_array((np.ones(rows.size), (rows, to[rows])), (n, n))

        def level(shape: tuple[int, ...]) -> sparse.csr_array:
            kron = lambda a, b: sparse.kron(a, b, format="csr")  # noqa: E731
            return sum(
                w * reduce(kron, map(shift, shape, at, self.wraps)) for at, w in weights.items()
            )

        return sparse.csr_array(sparse.block_diag([level(shape) for shape in self.shapes]))

    def _offsets(self, reach: int) -> list[tuple[int, ...]]:
        return list(product(range(-reach, reach + 1), repeat=self.dim))

    def slots(self) -> sparse.csr_array:
        """The 3ᵈ stencil, with each entry's place in it, from 1, as its value."""
        return self.stencil({at: slot for slot, at in enumerate(self._offsets(1), 1)})

    def laplacian(self) -> sparse.sparray:
        weights = {0: 2.0 * self.dim, 1: -1.0}
        steps = {at: sum(map(abs, at)) for at in self._offsets(1)}
        return self.stencil({at: weights[count] for at, count in steps.items() if count < 2})

    def meeting(self) -> sparse.sparray:
        near = (
            at for at in self._offsets(4) if math.hypot(*at) < 2 * OVERLAP and at <= (0,) * self.dim
        )
        return self.stencil(dict.fromkeys(near, 1.0))

    def waves(self, points: Array, bounds: Array) -> list[Array]:
        """For each axis, a constant and two slow waves."""
        angles = np.pi * np.clip((points - bounds[0]) / (bounds[1] - bounds[0]), 0, 1)
        return [np.cos(np.outer(angle, [0, 1, 2])) * [1, 1, 0.5] for angle in angles.T]

    def smooth_basis(self, points: Array, bounds: Array) -> Array:
        def combine(a: Array, b: Array) -> Array:
            return (a[:, :, None] * b[:, None]).reshape(len(points), -1)

        return reduce(combine, self.waves(points, bounds))[:, 1:]
