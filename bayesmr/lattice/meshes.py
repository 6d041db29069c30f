"""Lattices that close on themselves: those with a periodic axis, and the sphere's."""

import math
from abc import abstractmethod
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull, KDTree

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.gaussian.blocks import Blocks
from bayesmr.gaussian.cliques import Cliques
from bayesmr.geometry.projection import unit_vectors
from bayesmr.lattice.grids import OVERLAP, Mesh, Regular
from bayesmr.lattice.wendland import wendland_of
from bayesmr.linalg.pattern import offsets
from bayesmr.model.basis import CHUNK


class _TreeMesh(Mesh):
    """Its basis comes from k-d trees, in a space where distances are straight."""

    _periods: Array  # infinite for an axis that does not wrap

    def unwrapped(self, points: Array, bounds: Array) -> Array:
        turns = np.floor((points - bounds[0]) / self._periods + 1e-12)
        return points - turns * np.where(np.isfinite(self._periods), self._periods, 0)

    @abstractmethod
    def _tree(self, points: Array) -> KDTree: ...

    @abstractmethod
    def _radius(self, level: int) -> float: ...

    @lazy
    def _trees(self) -> list[KDTree]:
        return [self._tree(part) for part in np.split(self.nodes, np.cumsum(self.sizes)[:-1])]

    def blocks(self, points: Array) -> Blocks:
        tree, levels = self._tree(points), []
        for level, nodes in enumerate(self._trees):
            near = tree.sparse_distance_matrix(nodes, self._radius(level), output_type="ndarray")
            values = wendland_of(OVERLAP * near["v"] / self._radius(level))
            levels.append(sparse.csr_array((values, (near["i"], near["j"])), (tree.n, nodes.n)))
        cells = self._trees[-1].query(tree.data)[1]
        return Blocks.of(sparse.hstack(levels, format="csr"), cells, offsets(np.array(self.sizes)))

    def cliques(self, points: Array) -> Cliques:
        parts = np.array_split(points, 1 + len(points) // CHUNK)
        return Cliques.joined([self.blocks(part).cliques for part in parts])

    def meeting(self) -> sparse.sparray:
        return sparse.block_diag(
            [_within(tree, 2 * self._radius(level)) for level, tree in enumerate(self._trees)]
        )


def _within(tree: KDTree, distance: float) -> sparse.csr_array:
    low, high = tree.query_pairs(distance, output_type="ndarray").T
    return sparse.csr_array((np.ones(low.size), (high, low)), (tree.n, tree.n))


class Periodic(_TreeMesh, Regular):
    """A regular grid that wraps along the axes with a finite period.

    Each such axis has a whole number of spacings, so it is stretched a little to fit.
    """

    def __init__(self, bounds: Array, periods: Array, nodes: int, levels: int, buffer: int) -> None:
        self.wraps, self._origin = np.isfinite(periods), bounds[0]
        sides = np.where(self.wraps, periods, bounds[1] - bounds[0])
        longest = int(sides.argmax())
        spacing = sides[longest] / (nodes - (not self.wraps[longest]))
        counts = np.where(self.wraps, np.rint(sides / spacing), sides / spacing)
        if (fewest := counts[self.wraps].min()) < 2 * OVERLAP:
            raise ValueError(
                f"A periodic axis needs at least 5 nodes on the coarsest level, but has "
                f"{fewest:.0f}. Use more nodes."
            )
        self._steps, self._buffer, self._periods = sides / counts, buffer * ~self.wraps, periods
        self.spacings = spacing / 2.0 ** np.arange(levels)
        self.shapes = tuple(
            tuple(
                math.floor(count * 2**level + 1e-10) + (0 if wraps else 1 + 2 * buffer)
                for count, wraps in zip(counts, self.wraps, strict=True)
            )
            for level in range(levels)
        )

    def _level_nodes(self, level: int) -> Array:
        index = np.indices(self.shapes[level]).reshape(self.dim, -1).T
        return self._origin + (index - self._buffer) * self._steps / 2**level

    def _tree(self, points: Array) -> KDTree:
        units, box = (points - self._origin) / self._steps, np.where(self.wraps, self.shapes[0], 0)
        wrapped = units % np.maximum(box, 1) % np.maximum(box, 1)  # twice: −1e-20 % n rounds to n
        return KDTree(np.where(self.wraps, wrapped, units), boxsize=box.astype(float))

    def _radius(self, level: int) -> float:
        return OVERLAP / 2**level

    @property
    def extent(self) -> Array:
        nodes = self._level_nodes(self.levels - 1)
        return np.where(self.wraps, [[-np.inf], [np.inf]], nodes[[0, -1]])

    def waves(self, points: Array, bounds: Array) -> list[Array]:
        angles = 2 * np.pi * (points - self._origin) / self._periods
        around = [np.column_stack([np.ones(len(a)), np.cos(a), np.sin(a)]) for a in angles.T]
        return [
            a if w else b
            for a, b, w in zip(around, super().waves(points, bounds), self.wraps, strict=True)
        ]


class Icosahedral(_TreeMesh):
    """Level l halves the icosahedron's edges ``first`` + l times. Distances are chords."""

    dim, _periods = 2, np.array([360, np.inf])

    def __init__(self, first: int, levels: int) -> None:
        self._splits = range(first, first + levels)
        self.sizes = [10 * 4**splits + 2 for splits in self._splits]
        # The mean edge of an even triangulation, in degrees.
        self.spacings = np.degrees(np.sqrt(8 * np.pi / np.sqrt(3) / np.array(self.sizes)))

    @lazy
    def _levels(self) -> list[tuple[Array, Array]]:
        """Each level's unit vectors and edges."""
        golden = (1 + np.sqrt(5)) / 2
        corners = [
            np.roll([0, a, b], k) for a in (-1, 1) for b in (-golden, golden) for k in range(3)
        ]
        vertices, levels = np.array(corners), []
        for _ in range(self._splits.stop):
            vertices = vertices / np.linalg.norm(vertices, axis=1, keepdims=True)
            faces = np.sort(ConvexHull(vertices).simplices, axis=1)
            edges = np.unique(
                np.vstack([faces[:, pair] for pair in combinations(range(3), 2)]), axis=0
            )
            # In the tree's order, neighbours have nearby numbers.
            order = KDTree(vertices).indices
            levels.append((vertices[order], np.argsort(order)[edges]))
            vertices = np.vstack([vertices, vertices[edges].sum(axis=1)])
        return levels[self._splits.start :]

    @lazy
    def nodes(self) -> Array:
        x, y, z = np.vstack([vertices for vertices, _ in self._levels]).T
        return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))

    def laplacian(self) -> sparse.sparray:
        """Six neighbours at 2/3 each approximate the same −∇² as the plane's four."""
        parts = []
        for vertices, edges in self._levels:
            half = sparse.csr_array(
                (np.full(len(edges), 2 / 3), tuple(edges.T)), (len(vertices),) * 2
            )
            parts.append(sparse.diags_array((half + half.T).sum(axis=1)) - half - half.T)
        return sparse.block_diag(parts)

    def _tree(self, points: Array) -> KDTree:
        return KDTree(unit_vectors(points))

    def _radius(self, level: int) -> float:
        return OVERLAP * float(np.radians(self.spacings[level]))

    @property
    def extent(self) -> Array:
        return np.array([[-180.0, -90.0], [360.0, 90.0]])

    def smooth_basis(self, points: Array, bounds: Array) -> Array:
        """The spherical harmonics of degrees one and two."""
        x, y, z = unit_vectors(points).T
        return np.column_stack(
            [x, y, z, x * y, y * z, z * x, (x * x - y * y) / 2, (3 * z * z - 1) / 4]
        )
