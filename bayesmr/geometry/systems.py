"""Coordinate reference systems, and points that carry their own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_locations
from bayesmr.common.types import Array
from bayesmr.geometry.points import axis_role

WGS84 = "EPSG:4326"


def as_crs(crs: Any) -> Any:
    import pyproj

    try:
        return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(f"{crs!r} is not a reference system that PROJ knows: {error}") from None


def in_usual_degrees(crs: Any) -> bool:
    """Whether a geographic system counts degrees from Greenwich, as a few do not."""
    degrees = np.isclose(crs.axis_info[0].unit_conversion_factor, np.pi / 180)
    return bool(degrees and crs.prime_meridian.longitude == 0 and not crs.is_derived)


def transformed(points: Array, source: Any, target: Any) -> Array:
    """x, or the longitude, comes first. A point that the target does not reach is infinite."""
    import pyproj

    source, target = as_crs(source), as_crs(target)
    if source.equals(target, ignore_axis_order=True):
        return points
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(transformer.transform(*points.T.tolist()))


def north_first(names: Sequence[Any], points: Array | None = None, crs: Any = None) -> bool:
    """Whether two planar coordinates come in the order opposite to a GIS's.

    Several national grids call the northing x. So the region of their system decides, if it can.
    """
    roles = [axis_role(name) for name in names[:2]]
    lettered = {str(name).casefold() for name in names[:2]} == {"x", "y"}
    if lettered and points is not None and crs is not None and (area := as_crs(crs).area_of_use):
        middle = np.nanmedian(points[:, :2], axis=0)
        x, y = transformed(np.array([middle, middle[::-1]]), crs, WGS84).T
        with np.errstate(invalid="ignore"):
            inside = (
                ((x - area.west) % 360 <= (area.east - area.west) % 360)
                & (area.south <= y)
                & (y <= area.north)
            )
        if inside.sum() == 1:
            return bool(inside[1])
    return roles == ["y", "x"]


def east_first(names: Sequence[Any]) -> ValueError:
    return ValueError(
        f"{names[0]} seems to be the northing, and a GIS needs the easting first. Fit with the "
        f"coordinates as {names[1]}, {names[0]}."
    )


def has_geometry(X: Any) -> bool:
    """Whether it is a GeoDataFrame or a GeoSeries."""
    return hasattr(type(X), "get_coordinates") and hasattr(X, "geometry")


def from_geometry(name: str, X: Any, crs: Any = None) -> pd.DataFrame:
    """Its points in a system, by default their own, as longitude and latitude or as x and y."""
    points, crs = as_locations(name, X), X.crs if crs is None else as_crs(crs)
    if X.crs is not None:
        points = transformed(points, X.crs, crs)
    names = ["longitude", "latitude"] if crs is not None and crs.is_geographic else ["x", "y"]
    return pd.DataFrame(points, X.index, names)


def own_system(X: Any) -> str | None:
    """The system to keep some points in, if they have one."""
    if not has_geometry(X) or X.crs is None:
        return None
    return WGS84 if X.crs.is_geographic and not in_usual_degrees(X.crs) else X.crs.srs
