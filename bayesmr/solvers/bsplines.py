"""Levels of B-splines on nested grids, with nodes only where the data can tell of them.

With independent standard normal coefficients, a level has the variance 1 everywhere and nearly a
Gaussian correlation. The variance of a node that is not kept stays in the model, as ``missing``.
A node that no datum touches is independent of the data, so leaving it out changes no result.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array
from bayesmr.gaussian.blocks import Blocks, padded
from bayesmr.linalg.pattern import offsets

WIDTH = np.sqrt(0.5)
"""In spacings, the standard deviation of the Gaussian that a level's correlation resembles."""


# With three nodes a point, more would improve a prediction by about 1%. Fewer than 3,000 save no
# time.
_NODES_PER_POINT, _FEWEST_NODES = 3, 3_000
_MOST_NODES = {1: 1_000_000, 2: 80_000, 3: 8_000}  # by dimension, for a factor of similar cost
_POINTS_AT_ONCE = 10_000  # building a basis takes ten times the memory that it then holds
_DOUBLING = 1_000_000  # points, which cost about as much to assemble as that factor does


def node_budget(points: Array) -> int:
    most = int(_MOST_NODES[points.shape[1]] * (1 + len(points) / _DOUBLING))
    return min(max(_NODES_PER_POINT * len(points), _FEWEST_NODES), most)


class SplineBasis(NamedTuple):
    points: Array
    blocks: Blocks
    missing: Array


class Splines:
    """``(points - centre) @ axes`` is in the coarsest spacings. ``nodes`` are each level's keys."""

    def __init__(self, centre: Array, axes: Array, nodes: Sequence[Array]) -> None:
        self.centre, self.axes, self.nodes, self.levels = centre, axes, list(nodes), len(nodes)
        self.starts = offsets(np.array([keys.size for keys in nodes]))
        self.size = int(self.starts[-1])

    @classmethod
    def around(
        cls,
        points: Array,
        metric: Array,
        centre: Array,
        worth: Array,
        budget: int,
    ) -> "Splines":
        """The ``budget`` nodes that hold most of the variance at the points.

        ``metric`` turns differences into the coarsest spacings, and ``worth`` is each level's
        variance. The grids follow the points' principal axes, so turning the points turns them too.
        """
        turn = np.linalg.eigh((units := (points - centre) @ metric).T @ units)[1]
        empty, found = cls(centre, metric @ turn, []), []
        worth = np.maximum.accumulate(worth[::-1])[::-1]  # a coarse level is cheap, and is no noise
        for level in range(worth.size):
            keys, values = empty.level(points, level)
            distinct, place = np.unique(keys, return_inverse=True)
            held = np.bincount(place.ravel(), values.ravel() ** 2)
            found.append((distinct, worth[level] * held * (distinct >= 0)))
        merits = np.sort(np.concatenate([merit for _, merit in found]))
        bar = merits[-budget - 1] if budget < merits.size else 0.0
        return cls(centre, empty.axes, [keys[merit > bar] for keys, merit in found])

    def record(self) -> dict[str, Any]:
        return {"centre": self.centre, "axes": self.axes, "nodes": self.nodes}

    @property
    def identity(self) -> tuple[Any, ...]:
        return self.centre, self.axes, *self.nodes

    @property
    def finest(self) -> int:
        """The number of levels down to the last that has a node."""
        return max(level + 1 for level, keys in enumerate(self.nodes) if keys.size)

    def level(self, points: Array, level: int) -> tuple[Array, Array]:
        """The keys of the nodes about each point, ascending, and their values. Both are (n, 3ᵈ)."""
        units = ((points - self.centre) @ self.axes * 2.0**level).T
        bits = 62 // len(units)
        cell, limit = np.floor(units), 2 ** (bits - 1) - 4
        index = cell.clip(-limit, limit).astype(np.int64)[..., None] + limit + np.arange(3)
        t = units - cell
        values = np.stack([(1 - t) ** 2, 1 + 2 * t * (1 - t), t**2], axis=-1)
        values /= np.linalg.norm(values, axis=-1, keepdims=True)

        def across(join: Any, parts: Array) -> Array:
            return reduce(lambda a, b: join(a[:, :, None], b[:, None]).reshape(len(a), -1), parts)

        keys = across(lambda a, b: (a << bits) + b, index)
        far = (np.abs(cell) > limit).any(axis=0)  # too far to number: they are never kept
        keys[far] = -1 - np.arange(keys[far].size).reshape(-1, keys.shape[1])
        return keys, across(np.multiply, values)

    def _located(self, points: Array, level: int) -> tuple[Array, Array, Array, Array]:
        """`level`, then each node's column, and whether it is kept."""
        (keys, values), nodes = self.level(points, level), self.nodes[level]
        place = np.searchsorted(nodes, keys)
        return (
            keys,
            values,
            place + self.starts[level],
            np.append(nodes, np.iinfo(np.int64).min)[place] == keys,
        )

    def basis(self, points: Array, alone: bool = True) -> SplineBasis:
        """Unless it stands ``alone``, a point may have no column."""
        if len(points) <= _POINTS_AT_ONCE:
            return self._basis(points, alone)
        order = np.argsort(
            self.level(points, int(np.diff(self.starts).argmax()))[0][:, 0], kind="stable"
        )
        parts = [
            self._basis(points[rows], alone)
            for rows in np.array_split(order, 1 + len(order) // _POINTS_AT_ONCE)
        ]
        missing = np.vstack([part.missing for part in parts])[np.argsort(order)]
        return SplineBasis(points, Blocks.above([part.blocks for part in parts], order), missing)

    def _basis(self, points: Array, alone: bool) -> SplineBasis:
        n, parts = len(points), []
        missing, cell = np.empty((n, self.levels)), np.zeros(n, int)
        for level in range(self.levels):
            keys, values, columns, kept = self._located(points, level)
            missing[:, level], reached = np.sum(values**2 * ~kept, axis=1), kept.any(axis=1)
            cell[reached] = cell.max() + 1 + np.unique(keys[reached, 0], return_inverse=True)[1]
            parts.append((values, columns, kept))
        values, columns, kept = (np.hstack(part) for part in zip(*parts, strict=True))
        matrix = _rows(values, kept, columns[kept], self.size)
        return SplineBasis(
            points, Blocks.of(padded(matrix) if alone else matrix, cell, self.starts), missing
        )

    def lacking(self, points: Array, scale: Array) -> sparse.csr_array:
        """A root of the covariance of the nodes that are not kept, for the scales (n, levels)."""
        roots = []
        for level in range(self.levels):
            keys, values, _, kept = self._located(points, level)
            distinct, column = np.unique(keys[~kept], return_inverse=True)
            roots.append(_rows(values * scale[:, [level]], ~kept, column, distinct.size))
        return sparse.hstack(roots, format="csr")


def _rows(values: Array, chosen: Array, columns: Array, width: int) -> sparse.csr_array:
    return sparse.csr_array(
        (values[chosen], columns, offsets(chosen.sum(axis=1))), (len(values), width)
    )
