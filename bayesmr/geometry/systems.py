"""Coordinate reference systems, and points that carry their own."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_locations
from bayesmr.common.types import Array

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
