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

_PIECES = 100  # an outline is cut into at least so many, since its sides bend in another system
_MOST_TRIED = 4_000_000


class Polygons:
    def __init__(self, path: Path, frame: Frame) -> None:
        self._shapely = shapely = optional("shapely", "gis")
        found, self._geographic = features.read(path), frame.geographic
        shapes = np.array([None]) if found.shapes is None or not len(found.shapes) else found.shapes
        if (bad := ~np.isin(shapely.get_type_id(shapes), (3, 6)) | shapely.is_empty(shapes)).any():
            raise ValueError(f"{path} must hold polygons, and row {bad.argmax() + 1} does not.")
        self.attributes, self.notes = numbered(found.attributes), found.notes
        if found.crs is None:
            self.notes.append(
                f"{path.name} names no reference system, so it is taken to be in the data's."
            )
        elif frame.user_crs is None:
            raise ValueError(
                f"{path.name} is in {found.crs.name}. Name the data's system with --crs."
            )
        elif not found.crs.equals(as_crs(frame.user_crs), ignore_axis_order=True):
            shapes = shapely.segmentize(shapes, shapely.length(shapes) / _PIECES)
            shapes = shapely.transform(
                shapes, lambda xy: transformed(xy, found.crs, frame.user_crs)
            )
        if not np.isfinite(shapely.bounds(shapes)).all():
            raise ValueError(f"{path.name} reaches beyond where the data's system is defined.")
        if frame.geographic:
            shapes = np.array(
                [self._turned(shape, frame.user_bounds[:, 0].mean()) for shape in shapes]
            )
        self.shapes = shapely.make_valid(shapes)
        shapely.prepare(self.shapes)

    def _turned(self, shape: Any, centre: float) -> Any:
        """Each part at the longitudes nearest to the data's."""
        shapely, parts = self._shapely, self._shapely.get_parts(shape)
        middles = shapely.bounds(parts)[:, ::2].mean(axis=1)
        turns = zip(parts, nearest_turn(middles, centre) - middles, strict=True)
        return shapely.multipolygons(
            [shapely.transform(p, lambda xy, t=t: xy + np.array([t, 0])) for p, t in turns]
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
        shape = self.shapes[index]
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
