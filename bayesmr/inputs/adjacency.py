"""The argument ``adjacency``: polygons, pairs of ids, a matrix or libpysal's weights."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmr.common.frames import as_pandas
from bayesmr.common.types import Array
from bayesmr.geometry.graph import Graph, Outlines
from bayesmr.inputs.classes import Classes, labels
from bayesmr.inputs.columns import no_such_column, require_complete, require_rows


class Shapes(NamedTuple):
    """A polygon for each row of a table. Rows with one id are one district.

    The polygons tell the neighbours too, unless those are ``given``.
    """

    table: pd.DataFrame
    polygons: Array
    crs: Any
    given: Any = None

    @classmethod
    def of(cls, table: Any, given: Any = None) -> "Shapes":
        """From a GeoDataFrame."""
        return cls(pd.DataFrame(table), table.geometry.to_numpy(), table.crs, given)


def graph_of(adjacency: Any, ids: pd.Series, label: str) -> Graph:
    """``ids`` is the table's column of districts, each of which must be in the graph."""
    if adjacency is None:
        raise ValueError(
            f"{label} needs the districts' neighbours: give adjacency=, or a GeoDataFrame of "
            "polygons as the table."
        )
    graph = _read(as_pandas(adjacency), ids)
    known = Classes(graph.ids).find(ids) < len(graph.ids)
    why = "is not among the neighbours. If it is an island, pair it with itself in adjacency"
    require_rows(ids.astype(str), known, why)
    if not len(graph.edges):
        raise ValueError(
            f"No district of {label} has a neighbour. For independent effects, write (1 | id)."
        )
    return graph


def _read(adjacency: Any, ids: pd.Series) -> Graph:
    if hasattr(adjacency, "geometry"):
        adjacency = Shapes.of(adjacency)
    if isinstance(adjacency, Shapes):
        graph = _touching(adjacency, str(ids.name))
        return (
            graph
            if adjacency.given is None
            else _outlined(_read(as_pandas(adjacency.given), ids), graph)
        )
    if isinstance(neighbours := getattr(adjacency, "neighbors", None), Mapping):  # libpysal
        pairs = [(one, other) for one, near in neighbours.items() for other in (one, *near)]
        return _paired(pd.DataFrame(pairs))
    if sparse.issparse(adjacency):
        return _from_matrix(sparse.coo_array(adjacency), _matrix_order(adjacency.shape[0], ids))
    table = pd.DataFrame(adjacency)
    if table.shape[1] == 2:
        return _paired(table)
    if table.shape[0] != table.shape[1]:
        raise ValueError(
            "adjacency must be two columns of ids, a square matrix, libpysal weights or a "
            f"GeoDataFrame of polygons. It has the shape {table.shape}."
        )
    names = list(labels(table.columns))
    named = isinstance(adjacency, pd.DataFrame) and names == list(labels(table.index))
    order = names if named else _matrix_order(len(table), ids)
    return _from_matrix(sparse.coo_array(table.to_numpy(float)), order)


def _outlined(graph: Graph, drawn: Graph) -> Graph:
    """With the other's outlines, if it has the same districts."""
    places = Classes(drawn.ids).find(graph.ids)
    if graph.outlines is not None or sorted(places) != list(range(len(drawn.ids))):
        return graph
    first, second = places[graph.edges].T
    return Graph.of(drawn.ids, first, second, drawn.outlines)


def _paired(pairs: pd.DataFrame) -> Graph:
    """A pair with one side empty, or with both the same, names an island."""
    first, second = (pairs.iloc[:, j].astype(object) for j in (0, 1))
    both = pd.concat([first.where(first.notna(), second), second.where(second.notna(), first)])
    both = labels(both.map(_unless_missing).dropna().infer_objects())
    return Graph.of(list(both.categories), *both.codes.reshape(2, -1))


def _unless_missing(cell: Any) -> Any:
    return None if cell == "" else cell


def _matrix_order(size: int, ids: pd.Series) -> list[str]:
    """Which id each row of a matrix stands for."""
    found = list(dict.fromkeys(labels(ids).astype(object)))
    from_zero, from_one = ([str(i + first) for i in range(size)] for first in (0, 1))
    fits = [order for order in (from_zero, from_one) if set(found) <= set(order)]
    if len(fits) == 1:
        return fits[0]
    if len(found) == size and found == Classes.of(ids).levels:
        return found
    raise ValueError(
        f"adjacency is a matrix of {size:,} rows, and it is in doubt which {ids.name} each stands "
        "for. Number the districts by its rows, or give the neighbours as two columns of ids."
    )


def _from_matrix(matrix: sparse.coo_array, order: list[str]) -> Graph:
    if matrix.shape[0] != matrix.shape[1] or not np.all(matrix.data >= 0):
        raise ValueError("adjacency must be square, with 0 for districts that are not neighbours.")
    linked = matrix.data > 0
    return Graph.of(order, matrix.row[linked], matrix.col[linked])


def _touching(given: Shapes, column: str) -> Graph:
    """Districts are neighbours if they share a point."""
    import shapely
    from pyproj import CRS

    if column not in given.table:
        raise no_such_column(column, list(map(str, given.table.columns)))
    require_complete(given.table[[column]].astype(object))
    ids = labels(given.table[column]).remove_unused_categories()
    areas = np.isin(shapely.get_type_id(given.polygons), [3, 6]) & ~shapely.is_empty(given.polygons)
    require_rows(given.table[column].astype(str), areas, "has no polygon. Give adjacency=")
    valid = shapely.make_valid(given.polygons, method="structure", keep_collapsed=False)
    members = pd.Series(valid).groupby(ids.codes)
    shapes = np.array(
        [own[0] if len(own) == 1 else shapely.union_all(own) for own in _each(members)]
    )
    first, second = shapely.STRtree(shapes).query(shapes, "intersects")
    parts, owners = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
    _, points, (rings, polygons, districts) = shapely.to_ragged_array(
        shapely.multipolygons(parts, indices=owners), False
    )
    system: Any = given.crs and CRS(given.crs)
    outlines = Outlines(
        points,
        rings,
        polygons,
        districts,
        system and system.to_wkt(),
        bool(system and system.is_geographic),
    )
    return Graph.of(list(ids.categories), first, second, outlines)


def _each(members: Any) -> list[Array]:
    """Each district's distinct polygons. A table with a row for each year repeats them."""
    return [pd.unique(members.obj.to_numpy()[rows]) for rows in members.indices.values()]
