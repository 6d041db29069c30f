"""A sparse basis matrix whose columns fall into groups, each rescaled point by point."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bayesmr.common.threads import free_threads, serial_blas, together
from bayesmr.common.types import Array
from bayesmr.gaussian import block_loops as loops
from bayesmr.gaussian.block_loops import Cells, Scatter
from bayesmr.gaussian.cliques import Cliques, sort_into_cells
from bayesmr.linalg import Pattern
from bayesmr.linalg.pattern import offsets, spans

_THREADED_VALUES = 10**6


class Blocks:
    """An n × m matrix stored as one dense block for each cell of neighbouring points.

    The points of a cell share their columns, so ΦᵀΦ is a sum of small dense products that go
    straight to their places on a fixed pattern. ``scale`` is (n, groups) everywhere.
    """

    def __init__(self, cells: Cells, n_columns: int) -> None:
        self.cells, self.groups = cells, cells.groups
        self.shape = (cells.order.size, n_columns)
        self.cliques = Cliques(cells.column_start[:: cells.groups], cells.columns)
        self._most_columns = int(np.diff(self.cliques.start).max())
        self._most_points = int(np.diff(cells.point_start).max())

    @classmethod
    def of(cls, matrix: sparse.csr_array, cell: Array, group_start: Array) -> "Blocks":
        """From a sparse matrix, each row's cell, and where each group of columns begins."""
        order, point_start = sort_into_cells(cell[:, None])
        entries, m = matrix[order].tocoo(), matrix.shape[1]
        owner = np.repeat(np.arange(point_start.size - 1), np.diff(point_start))[entries.row]
        keys, place = np.unique(owner * m + entries.col, return_inverse=True)
        bounds = np.arange(point_start.size - 1)[:, None] * m + group_start[:-1]
        column_start = np.append(np.searchsorted(keys, bounds), keys.size)
        groups = group_start.size - 1
        first, widths = column_start[::groups], np.diff(column_start[::groups])
        value_start = offsets(np.diff(point_start) * widths)
        values = np.zeros(value_start[-1])
        row = value_start[owner] + (entries.row - point_start[owner]) * widths[owner]
        values[row + place - first[owner]] = entries.data
        columns = (keys % m).astype(np.int32)
        return cls(Cells(groups, order, point_start, column_start, columns, value_start, values), m)

    @classmethod
    def beside(cls, parts: Sequence["Blocks"]) -> "Blocks":
        """Side by side. Rows share a cell only if they do in every part, which adds no fill."""
        if len(parts) == 1:
            return parts[0]
        cell, row_start = (
            np.column_stack(both) for both in zip(*(p.rows() for p in parts), strict=True)
        )
        order, point_start = sort_into_cells(
            np.unique(cell, axis=0, return_inverse=True)[1].reshape(-1, 1)
        )
        pairs = list(zip(parts, cell[order[point_start[:-1]]].T, strict=True))
        lengths = np.hstack(
            [np.diff(p.cells.column_start).reshape(-1, p.groups)[c] for p, c in pairs]
        )
        widths = np.column_stack([np.diff(p.cliques.start)[c] for p, c in pairs])
        shifts, counts = offsets(np.array([p.shape[1] for p in parts])), np.diff(point_start)

        def gathered(pools: list[Array], starts: Array, sizes: Array) -> Array:
            starts = starts + offsets(np.array([pool.size for pool in pools]))[:-1]
            return np.concatenate(pools)[spans(starts.ravel(), sizes.ravel())]

        pools = [p.cells.columns + shift for p, shift in zip(parts, shifts, strict=False)]
        columns = gathered(pools, np.column_stack([p.cliques.start[c] for p, c in pairs]), widths)
        values = gathered(
            [p.cells.values for p in parts], row_start[order], widths.repeat(counts, 0)
        )
        layout = order, point_start, offsets(lengths.ravel()), columns.astype(np.int32)
        cells = Cells(lengths.shape[1], *layout, offsets(counts * widths.sum(axis=1)), values)
        return cls(cells, int(shifts[-1]))

    @classmethod
    def above(cls, parts: Sequence["Blocks"], rows: Array) -> "Blocks":
        """One above another. ``rows`` says which row of the whole each of theirs is."""
        each, first = [part.cells for part in parts], offsets(np.array([p.shape[0] for p in parts]))

        def joined(name: str) -> Array:
            pieces = [getattr(cells, name) for cells in each]
            return (
                offsets(np.concatenate(list(map(np.diff, pieces))))
                if name.endswith("start")
                else np.concatenate(pieces)
            )

        order = np.concatenate(
            [rows[cells.order + i] for cells, i in zip(each, first, strict=False)]
        )
        return cls(Cells(each[0].groups, order, *map(joined, Cells._fields[2:])), parts[0].shape[1])

    def rows(self) -> tuple[Array, Array]:
        """Each row's cell, and where its values begin."""
        cells, back = self.cells, np.argsort(self.cells.order)
        cell = np.repeat(np.arange(cells.point_start.size - 1), np.diff(cells.point_start))
        return cell[back], offsets(np.diff(self.cliques.start)[cell])[back]

    @property
    def owners(self) -> Array:
        """Each column's group."""
        cells, found = self.cells, np.zeros(self.shape[1], int)
        slots = np.arange(cells.column_start.size - 1)
        found[cells.columns] = np.repeat(slots % cells.groups, np.diff(cells.column_start))
        return found

    def by_group(self) -> sparse.csr_array:
        """As a sparse matrix with one row for each point and group."""
        cells = self.cells
        cell = np.repeat(np.arange(cells.point_start.size - 1), np.diff(cells.point_start))
        slots = (cell[:, None] * cells.groups + np.arange(cells.groups)).ravel()
        lengths = np.diff(cells.column_start)[slots]
        indptr, columns = offsets(lengths), cells.columns[spans(cells.column_start[slots], lengths)]
        matrix = sparse.csr_array((cells.values, columns, indptr), (slots.size, self.shape[1]))
        matrix = matrix[
            (np.argsort(cells.order)[:, None] * cells.groups + np.arange(cells.groups)).ravel()
        ]
        matrix.eliminate_zeros()
        return matrix

    def placed_on(self, pattern: Pattern) -> Scatter:
        return self.cliques.scatter(pattern)

    def multiply(self, scale: Array, x: Array) -> Array:
        """Φx, for x of shape (m, k)."""
        out = np.zeros((self.shape[0], x.shape[1]))
        with serial_blas():
            loops.multiply(self.cells, *_contiguous(scale, x), out, *self._buffers(x))
        return out

    def multiply_transposed(self, scale: Array, y: Array) -> Array:
        """Φᵀy, for y of shape (n, k)."""
        out = np.zeros((self.shape[1], y.shape[1]))
        with serial_blas():
            loops.multiply_transposed(self.cells, *_contiguous(scale, y), out, *self._buffers(y))
        return out

    def bilinear(self, y: Array, x: Array) -> Array:
        """The gradient of trace(yᵀΦx) in the scales."""
        out = np.empty((self.shape[0], self.cells.groups))
        with serial_blas():
            loops.bilinear(self.cells, *_contiguous(y, x), out, *self._buffers(x))
        return out

    def leverage(
        self, scatter: Scatter, scale: Array, weights: Array, values: Array
    ) -> tuple[Array, Array]:
        """The diagonal of diag(weights) ΦSΦᵀ, and half the gradient of its sum in the scales."""
        by_group = weights[:, None] * self.quadratic(scatter, scale, values)
        return np.sum(by_group * scale, axis=1), by_group

    def add_gram(self, scatter: Scatter, scale: Array, weights: Array, values: Array) -> None:
        """Add Φᵀ diag(weights) Φ to the values of a matrix on the scatter's pattern."""
        scale, spans = np.ascontiguousarray(scale * np.sqrt(weights)[:, None]), self._spans()

        def add(part: int) -> Array:
            out, square = np.zeros(values.size) if part else values, np.empty(self._most_columns**2)
            loops.gram(self.cells, spans[part], scatter, scale, out, self._block(), square)
            return out

        for other in together(add, range(len(spans)))[1:]:
            values += other

    def quadratic(self, scatter: Scatter, scale: Array, values: Array) -> Array:
        """Half the gradient of trace(ΦSΦᵀ) in the scales.

        Times ``scale`` and summed over the groups, it is the diagonal of ΦSΦᵀ.
        """
        out, inputs = np.empty(scale.shape), _contiguous(scale, values)

        def fill(span: Array) -> None:
            buffers = self._block(), np.empty(self._most_columns**2), self._block()
            loops.quadratic(self.cells, span, scatter, *inputs, out, *buffers)

        together(fill, self._spans())
        return out

    def _spans(self) -> list[Array]:
        """A range of the cells for each thread that is worth starting."""
        done = self.cells.value_start
        count = free_threads() if done[-1] >= _THREADED_VALUES else 1
        ends = np.searchsorted(done, np.arange(count + 1) * done[-1] // count)
        return [ends[i : i + 2] for i in range(count)]

    def _block(self) -> Array:
        return np.empty(self._most_points * self._most_columns)

    def _buffers(self, columns: Array) -> tuple[Array, Array, Array]:
        k = columns.shape[1]
        return self._block(), np.empty(self._most_columns * k), np.empty(self._most_points * k)


def padded(matrix: sparse.csr_array) -> sparse.csr_array:
    """With a stored zero in each empty row, since the loops need a column in every cell."""
    empty = np.diff(matrix.indptr) == 0
    data, indices = (
        np.insert(a, matrix.indptr[:-1][empty], 0) for a in (matrix.data, matrix.indices)
    )
    return sparse.csr_array((data, indices, matrix.indptr + offsets(empty)), matrix.shape)


def _contiguous(*arrays: Array) -> list[Array]:
    return [np.ascontiguousarray(array, dtype=float) for array in arrays]
