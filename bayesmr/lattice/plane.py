"""The nested grids of a lattice with no periodic axis."""

import math

import numpy as np

from bayesmr.common.types import Array
from bayesmr.gaussian.blocks import Blocks
from bayesmr.gaussian.cliques import Cliques
from bayesmr.lattice import wendland
from bayesmr.lattice.grids import Regular


class Grids(Regular):
    def __init__(self, bounds: Array, nodes: int, levels: int, buffer: int) -> None:
        sides = bounds[1] - bounds[0]
        self.origin, self.buffer, self.wraps = bounds[0], buffer, np.zeros(sides.size, bool)
        self.spacings = sides.max() / (nodes - 1) / 2.0 ** np.arange(levels)
        self.shapes = tuple(
            tuple(math.floor(side / spacing + 1e-10) + 1 + 2 * buffer for side in sides)
            for spacing in self.spacings
        )

    def _level_nodes(self, level: int) -> Array:
        index = np.indices(self.shapes[level]).reshape(self.dim, -1).T
        return self.origin + (index - self.buffer) * self.spacings[level]

    @property
    def shrink(self) -> Array:
        """The finest spacing over each level's. Powers of two, so the cells nest exactly."""
        return 0.5 ** np.arange(self.levels)[::-1]

    @property
    def extent(self) -> Array:
        steps = np.array([np.zeros(self.dim), np.array(self.shapes[-1]) - 1]) - self.buffer
        return self.origin + self.spacings[-1] * steps

    def units(self, points: Array) -> Array:
        """Coordinates in finest spacings from the origin, padded with zeros to three."""
        padded = np.zeros((len(points), 3))
        padded[:, : self.dim] = (points - self.origin) / self.spacings[-1]
        return padded

    def padded(self) -> tuple[Array, Array]:
        """The shapes, (levels, 3), and the buffer along each axis, as the loops take them."""
        shapes = np.ones((self.levels, 3), np.int64)
        shapes[:, : self.dim] = self.shapes
        return shapes, np.where(np.arange(3) < self.dim, self.buffer, 0)

    def blocks(self, points: Array) -> Blocks:
        return wendland.basis_blocks(self, points)

    def cliques(self, points: Array) -> Cliques:
        return wendland.basis_cliques(self, points)
