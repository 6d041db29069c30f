"""Polygons from a file, in the coordinates of a fit."""

from pathlib import Path
from typing import Any

import numpy as np

from bayesmr.common.types import Array
from bayesmr.geometry.frame import Frame
from bayesmr.geometry.points import grid_points
from bayesmr.geometry.projection import nearest_turn
from bayesmr.geometry.systems import as_crs, transformed
from bayesmr.io import features
from bayesmr.io.raw import numbered, optional

_PIECES = 400  # an outline is cut into at least so many, since its sides bend in another system
_MOST_TRIED = 4_000_000


class Polygons:
    def __init__(self, path: Path, frame: Frame) -> None:
        self._shapely = shapely = optional("shapely", "gis")
        frame.require_east_first()
        name, _, layer = str(path).rpartition(":")
        if not path.exists() and Path(name).is_file():
            found = features.read(Path(name), layer.replace("\\", "/"))
        else:
            found = features.read(path)
        self._geographic, moved = frame.geographic, False
        self.shapes = self._areas(found)
        filled = ~shapely.is_empty(self.shapes)
        shapes = self.shapes[filled]
        self.attributes, self.notes = numbered(found.attributes), found.notes
        if not filled.all():
            self.notes.append(
                f"{path.name} has no shape in {np.sum(~filled):,} of its rows, the first being row "
                f"{filled.argmin() + 1}."
            )
        if found.crs is None:
            self.notes.append(
                f"{path.name} names no reference system, so it is taken to be in the data's."
            )
        elif frame.user_crs is None:
            raise ValueError(
                f"{path.name} is in {found.crs.name}. Name the data's system with --crs."
            )
        elif not found.crs.equals(as_crs(frame.user_crs), ignore_axis_order=True):
            moved = found.crs.is_projected
            shapes = shapely.segmentize(shapes, shapely.length(shapes) / _PIECES)
            shapes = shapely.transform(
                shapes, lambda xy: transformed(xy, found.crs, frame.user_crs)
            )
        if not np.isfinite(shapely.bounds(shapes)).all():
            raise ValueError(f"{path.name} reaches beyond where the data's system is defined.")
        if frame.geographic:
            centre = frame.user_bounds[:, 0].mean()
            shapes = np.array([self._turned(shape, centre, moved) for shape in shapes])
        self.shapes[filled] = shapely.make_valid(shapes)
        shapely.prepare(self.shapes)

    def _areas(self, found: features.Features) -> Array:
        """Each row's polygons, which are empty if it has no shape. A collection's lines go."""
        shapely = self._shapely

        def polygons(shape: Any) -> list[Any]:
            if shape.geom_type in ("MultiPolygon", "GeometryCollection"):
                return [polygon for part in shape.geoms for polygon in polygons(part)]
            return [shape] if shape.geom_type == "Polygon" and not shape.is_empty else []

        def refusal(row: int) -> ValueError:
            why = f"{found.path} must hold polygons, and row {row} does not."
            return ValueError(" ".join([why, *found.notes]))

        shapes: Any = [] if found.shapes is None else found.shapes
        areas = np.full(len(shapes), shapely.Polygon())
        for i, shape in enumerate(shapes):
            if shape is None or shape.is_empty:
                continue
            if not (parts := polygons(shape)):
                raise refusal(i + 1)
            if shape.geom_type == "GeometryCollection":  # whose members may overlap
                shape = shapely.MultiPolygon(polygons(shapely.union_all(shapely.make_valid(parts))))
            areas[i] = shape
        if shapely.is_empty(areas).all():
            raise refusal(1)
        return areas

    def _turned(self, shape: Any, centre: float, from_plane: bool) -> Any:
        """Each part at the longitudes nearest to the data's."""
        shapely, parts = self._shapely, []
        for part in shapely.get_parts(shape):
            outer, *holes = (shapely.get_coordinates(ring) for ring in shapely.get_rings(part))
            whole = self._enclosed(outer, centre, from_plane)
            middle = np.mean(whole.bounds[::2])
            holes = [
                self._enclosed(hole, middle + turn, from_plane)
                for hole in holes
                for turn in (-360, 0, 360)
            ]
            parts.append(whole.difference(shapely.union_all(holes)) if holes else whole)
        return shapely.union_all(parts)

    def _enclosed(self, ring: Array, centre: float, from_plane: bool) -> Any:
        """A ring that was drawn on a plane may cross the date line, or go round a pole."""
        x, y = np.unwrap(ring[:, 0], period=360) if from_plane else ring[:, 0], ring[:, 1]
        if abs(x[-1] - x[0]) > 180:
            x, y = np.append(x, x[[-1, 0]]), np.append(y, [90 * np.sign(y.mean())] * 2)
        middle = (x.min() + x.max()) / 2
        return self._shapely.make_valid(
            self._shapely.Polygon(np.column_stack([x + nearest_turn(middle, centre) - middle, y]))
        )

    @property
    def bounds(self) -> Array:
        return self._shapely.total_bounds(self.shapes).reshape(2, 2)

    def contain(self, points: Array) -> Array:
        inside, turns = np.zeros(len(points), bool), (0, -360, 360) if self._geographic else (0,)
        for shape, (west, south, east, north) in zip(
            self.shapes, self._shapely.bounds(self.shapes), strict=True
        ):
            for x, y in ((points[:, 0] + turn, points[:, 1]) for turn in turns):
                near = (x >= west) & (x <= east) & (y >= south) & (y <= north)
                inside[near] |= self._shapely.intersects_xy(shape, x[near], y[near])
        return inside

    def cells(self, index: int, count: int) -> tuple[Array, Array]:
        """About so many points on a grid in one polygon, and the area that each stands for."""
        if (shape := self.shapes[index]).is_empty:
            return np.empty((0, 2)), np.empty(0)
        lower, upper = np.reshape(shape.bounds, (2, 2))
        step = np.sqrt(max(shape.area / count, np.prod(upper - lower) / _MOST_TRIED, 1e-300))
        counts = np.ceil((upper - lower) / step).clip(1, _MOST_TRIED)
        points = grid_points(
            [
                a + (b - a) * (np.arange(n) + 0.5) / n
                for a, b, n in zip(lower, upper, counts, strict=True)
            ]
        )
        points = points[self._shapely.contains_xy(shape, *points.T)]
        points = points if len(points) else np.array(shape.representative_point().coords)[:, :2]
        if not self._geographic:
            return points, np.full(len(points), shape.area / len(points))
        import pyproj

        fine = self._shapely.orient_polygons(self._shapely.segmentize(shape, 0.1))
        area, shares = (
            pyproj.Geod(ellps="WGS84").geometry_area_perimeter(fine)[0],
            np.cos(np.radians(points[:, 1])),
        )
        return points, abs(area) / 1e6 * shares / shares.sum()
