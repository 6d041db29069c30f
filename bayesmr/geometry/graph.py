"""Districts, and which of them are neighbours."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array


class Outlines(NamedTuple):
    """Each district's multipolygon, as shapely's ragged arrays, so that drawing needs no GIS."""

    points: Array
    rings: Array  # where each ring begins among the points
    polygons: Array  # where each polygon begins among the rings
    districts: Array  # where each district begins among the polygons
    crs: str | None
    degrees: bool

    def shapes(self) -> Array:
        import shapely

        return shapely.from_ragged_array(shapely.GeometryType.MULTIPOLYGON, self[0], self[1:4])

    def rings_of(self, district: int) -> list[Array]:
        first, last = self.polygons[self.districts[district : district + 2]]
        return [self.points[self.rings[i] : self.rings[i + 1]] for i in range(first, last)]


@dataclass(frozen=True, eq=False)
class Graph:
    """``edges`` has each pair of neighbours once, by their places among the ``ids``."""

    ids: list[str]
    edges: Array
    outlines: Outlines | None = None

    @classmethod
    def of(cls, ids: list[str], first: Array, second: Array, outlines: Any = None) -> "Graph":
        """From pairs in any order. Repeats, and a district paired with itself, are left out."""
        pairs = np.sort(np.column_stack([first, second]).astype(int), axis=1)
        return cls(ids, np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0), outlines)

    @lazy
    def laplacian(self) -> sparse.csr_array:
        """Each district's number of neighbours on the diagonal, and −1 for each neighbour."""
        shape = (len(self.ids),) * 2
        half = sparse.coo_array((np.ones(len(self.edges)), tuple(self.edges.T)), shape)
        both = (half + half.T).tocsr()
        return (sparse.diags_array(both.sum(axis=1)) - both).tocsr()

    @lazy
    def component(self) -> Array:
        """For each district, the number of the connected part of the map that it is in."""
        return csgraph.connected_components(self.laplacian, directed=False)[1]

    @lazy
    def roots(self) -> Array:
        """The first district of each component."""
        return np.unique(self.component, return_index=True)[1]

    @lazy
    def contrasts(self) -> sparse.csr_array:
        """A sparse basis of the effects that sum to zero in each component.

        Each column is a district minus its parent in a spanning tree.
        """
        parents = csgraph.dijkstra(
            abs(self.laplacian), False, self.roots, True, unweighted=True, min_only=True
        )[1]
        children = np.flatnonzero(parents >= 0)
        rows, columns = np.append(children, parents[children]), np.tile(np.arange(children.size), 2)
        values = np.repeat([1.0, -1.0], children.size)
        return sparse.csr_array((values, (rows, columns)), (len(self.ids), children.size))
