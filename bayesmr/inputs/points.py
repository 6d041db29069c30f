"""A point pattern, as counts in cells that cover its window: a log-Gaussian Cox process."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import spatial

from bayesmr.common.types import Array
from bayesmr.geometry.projection import EARTH_RADIUS, recognize
from bayesmr.geometry.systems import has_geometry
from bayesmr.inputs.columns import as_frame, as_table, numbers, require_complete, require_rows
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.geography import named_as_degrees
from bayesmr.inputs.table import Tabular
from bayesmr.model.rows import Rows
from bayesmr.model.structure import Structure

COUNT, AREA = "points", "area"  # the columns of the cells
_CELLS = 10_000  # into about so many, polygons are cut
# In steps of the grid. Along a window's edge, cells whose centres are outside it are lacking.
_REACH = 1.5
_OFF_THE_GRID = 0.05  # of a step, for rounded coordinates


def points_formula(text: Any) -> Formula:
    """It has nothing on the left."""
    if not (isinstance(text, str) and text.lstrip().startswith("~")):
        raise ValueError(
            f"For points, write the formula like '~ height + field(x, y)'; got {text!r}."
        )
    return Formula(f"{COUNT} {text.lstrip()}")


def coordinates_of(formula: Formula, *tables: Any) -> list[str]:
    """The main field's columns, or without a field the usual ones."""
    if (main := formula.main_field) is not None:
        return [argument.text for argument in main.arguments]
    for usual in ["x", "y"], ["longitude", "latitude"], ["lon", "lat"], ["X", "Y"]:
        if all(has_geometry(table) or set(usual) <= set(table) for table in tables):
            return usual
    raise ValueError("Without a field, the points and the cells need the columns x and y.")


def _places(name: str, table: pd.DataFrame, columns: list[str]) -> Array:
    require_complete(read := as_table(name, table, columns))
    return np.column_stack([numbers(read[column]) for column in columns])


def _steps(places: Array) -> Array | None:
    """Along each axis, if the places are some of the centres of an even grid."""
    found = []
    for axis in places.T:
        gaps = np.diff(distinct := np.unique(axis))
        if not (gaps := gaps[gaps > 1e-6 * np.ptp(axis)]).size:
            return None
        step = np.ptp(axis) / np.rint(gaps / np.median(gaps)).sum()
        steps = (distinct - distinct[0]) / step
        if np.abs(steps - steps.round()).max() > _OFF_THE_GRID:
            return None
        found.append(step)
    return np.array(found)


def _north(columns: list[str]) -> int:
    return 0 if recognize(columns[0]) == "latitude" else 1


def _per_square_degree(places: Array, columns: list[str]) -> Array:
    """Square kilometres."""
    return np.radians(EARTH_RADIUS) ** 2 * np.cos(np.radians(places[:, _north(columns)]))


def cell_areas(name: str, cells: Any, columns: list[str], degrees: bool) -> Array:
    """Their column of areas, or else from the steps of their grid. For degrees, in km²."""
    cells = as_frame(name, cells)
    if AREA in cells.columns:
        areas = _places(name, cells, [AREA])[:, 0]
        require_rows(cells[AREA], areas > 0, "is not positive")
        return areas
    if (steps := _steps(places := _places(name, cells, columns))) is None:
        raise ValueError(
            f"The rows of {name} are not the centres of an even grid, so they need a column {AREA}."
        )
    return steps.prod() * (_per_square_degree(places, columns) if degrees else np.ones(len(places)))


def cut_up(window: Any, columns: list[str]) -> pd.DataFrame:
    """The cells of a GeoDataFrame of polygons. Each keeps its polygon's columns."""
    import shapely

    shapes = shapely.make_valid(window.geometry.to_numpy())
    step = np.sqrt(shapely.area(shapes).sum() / _CELLS)
    large = shapely.area(shapes) > 4 * step**2
    pieces, owners = [shapes[~large]], [np.flatnonzero(~large)]
    for i in np.flatnonzero(large):
        low, high = np.floor(np.reshape(shapely.bounds(shapes[i]), (2, 2)) / step)
        x, y = np.meshgrid(*(step * np.arange(a, b + 1) for a, b in zip(low, high, strict=True)))
        squares = shapely.box(x.ravel(), y.ravel(), x.ravel() + step, y.ravel() + step)
        shapely.prepare(shapes[i])
        squares = squares[shapely.intersects(shapes[i], squares)]
        edge = ~shapely.contains(shapes[i], squares)
        squares[edge] = shapely.intersection(squares[edge], shapes[i])
        pieces.append(squares)
        owners.append(np.full(squares.size, i))
    cut, owner = np.concatenate(pieces), np.concatenate(owners)
    cut, owner = (part[shapely.area(cut) > 1e-9 * step**2] for part in (cut, owner))
    centres = shapely.get_coordinates(shapely.centroid(cut))
    centres = centres[:, ::-1] if _north(columns) == 0 else centres
    areas = shapely.area(cut)
    if window.crs is not None and window.crs.is_geographic:
        areas = areas * _per_square_degree(centres, columns)
    table = pd.DataFrame(window.drop(columns=window.geometry.name)).iloc[owner]
    own = dict(zip(columns, centres.T, strict=True))
    return table.reset_index(drop=True).assign(**own, **{AREA: areas})


def counted(
    formula: Formula, points: pd.DataFrame, cells: pd.DataFrame, degrees: bool | None
) -> tuple[pd.DataFrame, Array]:
    """The cells with their counts, and their areas. A point counts in the nearest cell.

    If both tables have the columns of times or of classes, a point counts in a cell of its own time
    or class. So the cells must then be repeated for each.
    """
    columns = coordinates_of(formula, points, cells)
    degrees = named_as_degrees(columns) if degrees is None else degrees
    areas = cell_areas("cells", cells, columns, degrees)
    centres, places = _places("cells", cells, columns), _places("table", points, columns)
    steps = None if AREA in cells.columns else _steps(centres)
    if steps is None:
        steps = np.full(len(columns), _widest_gap(centres))
    counts = np.zeros(len(cells))
    for own, candidates in _layers(formula, points, cells, centres):
        gaps, nearest = spatial.KDTree(centres[candidates] / steps).query(places[own] / steps)
        why = "is outside the window: no cell is near that point"
        require_rows(points[columns[0]].iloc[own], gaps <= _REACH, why)
        counts += np.bincount(candidates[nearest], minlength=len(cells))
    return cells.assign(**{COUNT: counts}), areas


def _widest_gap(centres: Array) -> float:
    distinct = np.unique(centres, axis=0)
    return float(np.quantile(spatial.KDTree(distinct).query(distinct, [2])[0], 0.99))


def _layers(
    formula: Formula, points: pd.DataFrame, cells: pd.DataFrame, centres: Array
) -> list[tuple[Array, Array]]:
    """The points of each time or class, and its cells."""
    if not pd.DataFrame(centres).duplicated().any():
        return [(np.arange(len(points)), np.arange(len(cells)))]
    places = coordinates_of(formula, points, cells)
    shared = [name for name in formula.predictors if name in points and name not in places]
    by_place = cells.groupby(list(centres.T))
    keys = [name for name in shared if name in cells and by_place[name].nunique().max() > 1]
    if not keys or cells.duplicated([*places, *keys]).any():
        raise ValueError(
            "cells has several rows at one place. The formula must name the column of times or "
            "classes that tells them apart, and the points must have it too."
        )
    both = pd.concat([as_table("table", points, keys), as_table("cells", cells, keys)])
    layer = both.astype(object).groupby(keys, dropna=False).ngroup().to_numpy()
    of_points, of_cells = layer[: len(points)], layer[len(points) :]
    require_rows(points[keys[0]].astype(str), np.isin(of_points, of_cells), "has no cells")
    return [(np.flatnonzero(of_points == k), np.flatnonzero(of_cells == k)) for k in set(of_points)]


class PointPattern(Tabular):
    """Its ``sizes`` are the cells' areas. They are an offset at the data, and not at new rows,
    whose predictions are so of the intensity."""

    def _at_the_data(self, table: pd.DataFrame) -> Rows:
        rows = self._rows(table)
        return replace(rows, offset=rows.offset + np.log(self.sizes))

    @property
    def description(self) -> dict[str, str]:
        cells = f"{np.nansum(self.y):,.0f} points in {self.count:,} cells"
        return super().description | {"Family": "points", "Window": cells}

    def on_grid(self, places: Array, shape: Any) -> tuple[dict[str, Array] | None, Array]:
        """The covariates of the cell at each of some places, and which are in the window."""
        points = cast(Structure, self.structure).frame.locations("places", places)
        gaps, nearest = spatial.KDTree(self.points).query(points)
        names = [name for name in self.covariate_names if name not in self.time_names]
        cells = self.as_given(nearest)
        inside = gaps <= 0.75 * np.maximum(self.sizes, np.median(self.sizes))[nearest] ** (
            1 / points.shape[1]
        )
        return {n: cells[n].to_numpy().reshape(shape) for n in names} or None, inside.reshape(shape)

    def areas_of(self, table: Any) -> Array:
        columns = coordinates_of(self.formula, table := as_frame("table", table))
        degrees = self.structure.frame.geographic if self.structure else named_as_degrees(columns)
        return cell_areas("table", table, columns, degrees)
