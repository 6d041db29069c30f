"""Distances on a pattern, and from tiles of targets to their neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from bayesmr.common.types import Array
from bayesmr.gaussian.block_loops import Cells
from bayesmr.gaussian.cliques import Cliques, sort_into_cells
from bayesmr.linalg import Pattern
from bayesmr.linalg.native import compiled, helper
from bayesmr.linalg.pattern import offsets

ENTRIES_AT_ONCE = 2_000_000
_MOST_PER_TILE = 1000


def pair_distances(pattern: Pattern, points: Array) -> Array:
    out = np.empty(pattern.nnz)
    _pair_distances(pattern.indptr, pattern.indices, np.ascontiguousarray(points), out)
    return out


def pair_slope(pattern: Pattern, points: Array, velocity: Array, gradient: Array) -> float:
    """Σ gradient × the rate at which each pair's distance grows as the points move."""
    arrays = map(np.ascontiguousarray, (points, velocity, gradient))
    return _pair_slope(pattern.indptr, pattern.indices, *arrays)


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive tiles: their targets' indices, and blocks without values."""

    rows: Array
    cells: Cells

    def distances(self, targets: Array, points: Array) -> Array:
        out = np.empty(self.cells.value_start[-1])
        _block_distances(self.cells, targets[self.rows], np.ascontiguousarray(points), out)
        return out


class Tiles:
    """Nearby targets share their neighbours, so their covariances with the data form dense blocks.

    A target with no neighbour belongs to no tile.
    """

    def __init__(self, points: Array, targets: Array, bandwidth: float) -> None:
        tree = KDTree(points)
        near = np.isfinite(tree.query(targets, distance_upper_bound=bandwidth)[0])
        self._order = np.flatnonzero(near)
        self._start, lists = np.zeros(1, np.int64), []
        if near.any():
            # Smaller tiles waste fewer entries, but only if they still hold several targets.
            for side in bandwidth / 4, bandwidth / 2:
                order, start = sort_into_cells(
                    np.floor((targets[near] - targets[near].min(axis=0)) / side)
                )
                if 8 * start.size < order.size:
                    break
            self._order = self._order[order]
            self._start = np.union1d(start, np.arange(0, order.size, _MOST_PER_TILE))
            low, high = (
                f.reduceat(targets[self._order], self._start[:-1]) for f in (np.minimum, np.maximum)
            )
            reach = bandwidth + np.linalg.norm(high - low, axis=1) / 2
            found = tree.query_ball_point((low + high) / 2, reach, return_sorted=True)
            lists = [np.array(columns, np.int32) for columns in found]
        lengths = np.array([columns.size for columns in lists], int)
        self.cliques = Cliques(offsets(lengths), np.concatenate([np.empty(0, np.int32), *lists]))
        self.entries = int(np.diff(self._start) @ lengths)

    def chunks(self) -> Iterator[Chunk]:
        start, columns = self.cliques
        points, widths = np.diff(self._start), np.diff(start)
        cost = offsets(widths * (points + widths // 8))  # the values, and the map to the pattern
        ends = np.append(
            np.flatnonzero(np.diff(cost[:-1] // ENTRIES_AT_ONCE, prepend=-1)), points.size
        )
        for a, b in pairwise(ends):
            rows = self._order[self._start[a] : self._start[b]]
            cells = Cells(
                1, np.arange(rows.size), offsets(points[a:b]), offsets(widths[a:b]),
                columns[start[a] : start[b]], offsets(points[a:b] * widths[a:b]), np.empty(0),
            )  # fmt: skip
            yield Chunk(rows, cells)


@helper
def _distance(first: Array, i: int, second: Array, j: int) -> float:
    total = 0.0
    for axis in range(first.shape[1]):
        total += (first[i, axis] - second[j, axis]) ** 2
    return np.sqrt(total)


@compiled
def _pair_distances(indptr: Array, indices: Array, points: Array, out: Array) -> None:
    for i in range(len(points)):
        for entry in range(indptr[i], indptr[i + 1]):
            out[entry] = _distance(points, i, points, indices[entry])


@compiled
def _pair_slope(
    indptr: Array, indices: Array, points: Array, velocity: Array, gradient: Array
) -> float:
    total = 0.0
    for i in range(len(points)):
        for entry in range(indptr[i], indptr[i + 1]):
            j, along = indices[entry], 0.0
            for axis in range(points.shape[1]):
                along += (points[i, axis] - points[j, axis]) * (
                    velocity[i, axis] - velocity[j, axis]
                )
            if along != 0:
                total += gradient[entry] * along / _distance(points, i, points, j)
    return total


@compiled
def _block_distances(cells: Cells, targets: Array, points: Array, out: Array) -> None:
    entry = 0
    for c in range(cells.point_start.size - 1):
        for i in range(cells.point_start[c], cells.point_start[c + 1]):
            for place in range(cells.column_start[c], cells.column_start[c + 1]):
                out[entry] = _distance(targets, i, points, cells.columns[place])
                entry += 1
