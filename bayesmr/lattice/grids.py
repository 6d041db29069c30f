"""Where the nodes are."""

import math
from dataclasses import dataclass

import numpy as np

from bayesmr.common.types import Array

OVERLAP = 2.5
"""The radius of a basis function, in spacings of its level."""


@dataclass(frozen=True, eq=False)
class Grids:
    """The nested grids. Basis functions are numbered by level, coarsest first, then in C order."""

    origin: Array
    spacing: float  # of the finest level
    buffer: int
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def covering(cls, bounds: Array, nodes: int, levels: int, buffer: int) -> "Grids":
        sides = bounds[1] - bounds[0]
        spacings = [float(sides.max()) / (nodes - 1) / 2**level for level in range(levels)]
        shapes = tuple(
            tuple(math.floor(side / spacing + 1e-10) + 1 + 2 * buffer for side in sides)
            for spacing in spacings
        )
        return cls(bounds[0], spacings[-1], buffer, shapes)

    @property
    def levels(self) -> int:
        return len(self.shapes)

    @property
    def dim(self) -> int:
        return self.origin.size

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def shrink(self) -> Array:
        """The finest spacing over each level's. Powers of two, so the cells nest exactly."""
        return 0.5 ** np.arange(self.levels)[::-1]

    @property
    def extent(self) -> Array:
        """The corners of the finest grid."""
        steps = np.array([np.zeros(self.dim), np.array(self.shapes[-1]) - 1]) - self.buffer
        return self.origin + self.spacing * steps

    def units(self, points: Array) -> Array:
        """Coordinates in finest spacings from the origin, padded with zeros to three."""
        padded = np.zeros((len(points), 3))
        padded[:, : self.dim] = (points - self.origin) / self.spacing
        return padded

    def padded(self) -> tuple[Array, Array]:
        """The shapes, (levels, 3), and the buffer along each axis, as the kernels take them."""
        shapes = np.ones((self.levels, 3), np.int64)
        shapes[:, : self.dim] = self.shapes
        return shapes, np.where(np.arange(3) < self.dim, self.buffer, 0)
