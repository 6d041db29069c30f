"""The basis functions at scattered points."""

from typing import TYPE_CHECKING

import numpy as np

from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.gaussian.block_loops import Cells
from bayesmr.gaussian.blocks import Blocks
from bayesmr.gaussian.cliques import Cliques, sort_into_cells
from bayesmr.lattice.grids import OVERLAP
from bayesmr.linalg.native import at, compiled, helper, vectorized
from bayesmr.linalg.pattern import offsets

if TYPE_CHECKING:
    from bayesmr.lattice.plane import Grids


@helper
def wendland(squared_spacings: float) -> float:
    """(1 − r)⁶ (35r² + 18r + 3) / 3, where r is the distance over the radius."""
    r = np.sqrt(squared_spacings) * (1 / OVERLAP)
    gap = max(1.0 - r, 0.0)
    cube = gap * gap * gap
    return cube * cube * ((35 / 3 * r + 6.0) * r + 1.0)


def wendland_of(spacings: Array) -> Array:
    _apply(squares := spacings**2)
    return squares


@compiled
def _apply(values: Array) -> None:
    for i in range(values.size):
        values[i] = wendland(values[i])


def _layout(grids: "Grids", units: Array) -> Cells:
    """The cells of the finest level that hold points, with their columns but no values."""
    order, point_start = sort_into_cells(np.floor(units))
    slots = (point_start.size - 1) * grids.levels
    require_memory(4.0 * slots * 6**grids.dim, f"The basis at {len(units):,} points")
    column_start, columns = np.zeros(slots + 1, np.int64), np.empty(slots * 6**grids.dim, np.int32)
    levels = (grids.shrink, offsets(np.array(grids.sizes)), *grids.padded())
    _find_columns(
        units[order], point_start, *levels, column_start, columns, np.empty((2, 3), np.int64)
    )
    value_start = offsets(np.diff(point_start) * np.diff(column_start[:: grids.levels]))
    columns = columns[: column_start[-1]].copy()
    return Cells(grids.levels, order, point_start, column_start, columns, value_start, np.empty(0))


def basis_cliques(grids: "Grids", points: Array) -> Cliques:
    """The sets of basis functions that meet at the points."""
    cells = _layout(grids, grids.units(points))
    return Cliques(cells.column_start[:: grids.levels], cells.columns)


def basis_blocks(grids: "Grids", points: Array) -> Blocks:
    """The basis functions at the points, before any scaling. Each level is one group."""
    units = grids.units(points)
    cells = _layout(grids, units)
    require_memory(8.0 * cells.value_start[-1], f"The basis at {len(points):,} points")
    cells = cells._replace(values=np.empty(cells.value_start[-1]))
    levels = (grids.shrink, offsets(np.array(grids.sizes)), *grids.padded())
    _fill_values(units, cells, *levels, np.empty((4, grids.levels * 6**grids.dim)))
    return Blocks(cells, sum(grids.sizes))


@compiled
def _find_columns(
    units: Array,
    point_start: Array,
    shrink: Array,
    first: Array,
    shapes: Array,
    buffer: Array,
    column_start: Array,
    columns: Array,
    ends: Array,
) -> None:
    """Of the six nodes around a cell along each axis, keep those that reach one of its points."""
    count, low, high = 0, at(ends, 0), at(ends, 3)
    for c in range(point_start.size - 1):
        for level in range(shrink.size):
            s = shrink[level]
            for axis in range(3):
                corner = int(np.floor(units[point_start[c], axis] * s)) + buffer[axis]
                low[axis], high[axis] = max(corner - 2, 0), min(corner + 4, shapes[level, axis])
            for i in range(low[0], high[0]):
                for j in range(low[1], high[1]):
                    for k in range(low[2], high[2]):
                        for p in range(point_start[c], point_start[c + 1]):
                            x = units[p, 0] * s - (i - buffer[0])
                            y = units[p, 1] * s - (j - buffer[1])
                            z = units[p, 2] * s - (k - buffer[2])
                            if x * x + y * y + z * z < OVERLAP**2:
                                node = (i * shapes[level, 1] + j) * shapes[level, 2] + k
                                columns[count] = first[level] + node
                                count += 1
                                break
            column_start[c * shrink.size + level + 1] = count


@vectorized
def _fill_values(
    units: Array,
    cells: Cells,
    shrink: Array,
    first: Array,
    shapes: Array,
    buffer: Array,
    nodes: Array,
) -> None:
    for c in range(cells.point_start.size - 1):
        k = 0
        for level in range(shrink.size):
            slot = c * shrink.size + level
            for place in range(cells.column_start[slot], cells.column_start[slot + 1]):
                node = cells.columns[place] - first[level]
                for axis in range(2, -1, -1):
                    nodes[axis, k] = node % shapes[level, axis] - buffer[axis]
                    node //= shapes[level, axis]
                nodes[3, k] = shrink[level]
                k += 1
        for i in range(cells.point_start[c + 1] - cells.point_start[c]):
            point = at(units, 3 * cells.order[cells.point_start[c] + i])
            row = at(cells.values, cells.value_start[c] + i * k)
            for a in range(k):
                x = point[0] * nodes[3, a] - nodes[0, a]
                y = point[1] * nodes[3, a] - nodes[1, a]
                z = point[2] * nodes[3, a] - nodes[2, a]
                row[a] = wendland(x * x + y * y + z * z)
