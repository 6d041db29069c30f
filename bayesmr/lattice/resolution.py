"""Choosing a lattice's resolution from the locations, and refusing one that cannot fit."""

import math

import numpy as np

from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.gaussian.cliques import sort_into_cells
from bayesmr.lattice.grids import Regular
from bayesmr.lattice.meshes import Periodic
from bayesmr.lattice.plane import Grids

_LOCATIONS_PER_CELL = 1.5
# By dimension. In three, the factor grows as the 4/3 power of the cells, from a high start.
_FEWEST_CELLS = {1: 40, 2: 400, 3: 300}
_CHEAP_CELLS = {1: 20_000, 2: 4_000, 3: 1_000}  # up to here, refine even evenly spread locations
_MOST_CELLS = {1: 1_000_000, 2: 60_000, 3: 4_000}
_MOST_CELLS_PER_LOCATION = 4
_COARSE_INTERVALS = {1: 12, 2: 10, 3: 5}
_MOST_LEVELS = 40
_CELLS_ABOVE_DETAIL = 700  # two levels in the plane


def _finest_intervals(points: Array, bounds: Array) -> float:
    """The intervals along the longest side that give most locations a cell of their own."""
    distinct, sides = np.unique(points, axis=0), bounds[1] - bounds[0]
    n, dim = distinct.shape
    if n < dim + 3:
        raise ValueError(
            f"Too few points to choose a resolution: X has {n} distinct locations, and at least "
            f"{dim + 3} are needed. Give more, or give both nodes and levels."
        )
    most = max(min(_MOST_CELLS_PER_LOCATION * n, _MOST_CELLS[dim]), _FEWEST_CELLS[dim])
    # Rounding keeps a point on a cell's edge in the same cell after a change of units.
    unit, shape = np.round((distinct - bounds[0]) / sides.max(), 7), sides / sides.max()
    intervals = 4.0
    while (cells := np.prod(1 + shape * intervals * 1.1)) <= most:
        occupied = sort_into_cells(np.floor(unit * intervals * (1 - 1e-9)))[1].size - 1
        if cells > _CHEAP_CELLS[dim] and n <= _LOCATIONS_PER_CELL * occupied:
            break
        intervals *= 1.1
    return intervals


def choose_resolution(
    points: Array, bounds: Array, nodes: int | None, levels: int | None
) -> tuple[int, int]:
    """Fill in whichever of ``nodes`` and ``levels`` is missing."""
    if nodes is not None and levels is not None:
        return nodes, levels
    return _split(_finest_intervals(points, bounds), points.shape[1], nodes, levels)


def _split(finest: float, dim: int, nodes: int | None, levels: int | None) -> tuple[int, int]:
    if levels is None:
        coarse = _COARSE_INTERVALS[dim] if nodes is None else nodes - 1
        levels = max(1 + round(math.log2(finest / coarse)), 1 if nodes else 2)
    return nodes or max(1 + round(finest / 2 ** (levels - 1)), 2), levels


def above_detail(bounds: Array, nodes: int, levels: int) -> tuple[int, int, int]:
    """Nodes and levels for a lattice that gets finer levels in places, and the cells it so spares.

    Where locations crowd, a large regular level is mostly empty. Each also adds twenty basis
    functions at every location, against a spline level's nine, and the work grows as their square.
    """
    sides = bounds[1] - bounds[0]
    shape = np.prod(sides / sides.max())
    cells = shape * ((nodes - 1) * 2 ** (levels - 1)) ** sides.size
    if sides.size != 2 or cells <= 2 * _CHEAP_CELLS[2]:
        return nodes, levels, 0
    return *_split(math.sqrt(_CELLS_ABOVE_DETAIL / shape), 2, None, None), int(cells)


def affordable_grids(
    bounds: Array, periods: Array, nodes: int, levels: int, buffer: int
) -> Regular:
    """The grids, unless the factor of Q alone is more than memory holds."""
    if levels > _MOST_LEVELS:
        raise ValueError(f"levels must be at most {_MOST_LEVELS}, got {levels}.")
    wraps = np.isfinite(periods).any()
    grids = (
        Periodic(bounds, periods, nodes, levels, buffer)
        if wraps
        else Grids(bounds, nodes, levels, buffer)
    )
    m = float(sum(grids.sizes))
    # Nested dissection with separators two nodes thick: the fill per node, from the shorter sides.
    thin = sorted(grids.shapes[-1])[:-1]
    fill = (3.0, 10 * math.log2(thin[0]) if thin else 0, 8.0 * math.prod(thin) ** 0.5)[len(thin)]
    require_memory(
        m * (8 * fill + 200 * grids.dim),
        f"A lattice of {sum(grids.sizes):,} basis functions (nodes={nodes}, levels={levels})",
        "Use fewer levels or nodes.",
    )
    return grids
