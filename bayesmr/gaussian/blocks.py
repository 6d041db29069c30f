"""A sparse basis matrix whose columns fall into groups, each rescaled point by point."""

import numpy as np

from bayesmr.common.threads import serial_blas
from bayesmr.common.types import Array
from bayesmr.gaussian import block_kernels as kernels
from bayesmr.gaussian.block_kernels import Cells, Scatter
from bayesmr.gaussian.cliques import Cliques


class Blocks:
    """An n × m matrix stored as one dense block for each cell of neighbouring points.

    The points of a cell share their columns, so ΦᵀΦ is a sum of small dense products that go
    straight to their places on a fixed pattern. ``scale`` is (n, groups) everywhere.
    """

    def __init__(self, cells: Cells, n_columns: int) -> None:
        self._cells = cells
        self.shape = (cells.order.size, n_columns)
        self.cliques = Cliques(cells.column_start[:: cells.groups], cells.columns)
        self._most_columns = int(np.diff(self.cliques.start).max())
        self._most_points = int(np.diff(cells.point_start).max())

    def multiply(self, scale: Array, x: Array) -> Array:
        """Φx, for x of shape (m, k)."""
        out = np.zeros((self.shape[0], x.shape[1]))
        with serial_blas():
            kernels.multiply(self._cells, *_contiguous(scale, x), out, *self._buffers(x))
        return out

    def multiply_transposed(self, scale: Array, y: Array) -> Array:
        """Φᵀy, for y of shape (n, k)."""
        out = np.zeros((self.shape[1], y.shape[1]))
        with serial_blas():
            kernels.multiply_transposed(self._cells, *_contiguous(scale, y), out, *self._buffers(y))
        return out

    def bilinear(self, y: Array, x: Array) -> Array:
        """The gradient of trace(yᵀΦx) in the scales."""
        out = np.empty((self.shape[0], self._cells.groups))
        with serial_blas():
            kernels.bilinear(self._cells, *_contiguous(y, x), out, *self._buffers(x))
        return out

    def add_gram(self, scatter: Scatter, scale: Array, values: Array) -> None:
        """Add ΦᵀΦ to the values of a matrix on the scatter's pattern."""
        square = np.empty(self._most_columns**2)
        with serial_blas():
            kernels.gram(self._cells, scatter, *_contiguous(scale), values, self._block(), square)

    def quadratic(self, scatter: Scatter, scale: Array, values: Array) -> Array:
        """Half the gradient of trace(ΦSΦᵀ) in the scales.

        Times ``scale`` and summed over the groups, it is the diagonal of ΦSΦᵀ.
        """
        out = np.empty(scale.shape)
        buffers = self._block(), np.empty(self._most_columns**2), self._block()
        with serial_blas():
            kernels.quadratic(self._cells, scatter, *_contiguous(scale, values), out, *buffers)
        return out

    def _block(self) -> Array:
        return np.empty(self._most_points * self._most_columns)

    def _buffers(self, columns: Array) -> tuple[Array, Array, Array]:
        k = columns.shape[1]
        return self._block(), np.empty(self._most_columns * k), np.empty(self._most_points * k)


def _contiguous(*arrays: Array) -> list[Array]:
    return [np.ascontiguousarray(array, dtype=float) for array in arrays]
