"""Coordinate reference systems, and points that carry their own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_locations
from bayesmr.common.types import Array
from bayesmr.geometry.points import axis_role

WGS84 = "EPSG:4326"

_OFFSHORE = 3.3  # degrees, or 200 nautical miles: a national grid is used at sea too
_ROUNDING = 10.0  # metres, by which a written coordinate may differ from its point
_EARTH_METRES = 6.371e6


def as_crs(crs: Any) -> Any:
    import pyproj

    try:
        return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(f"{crs!r} is not a reference system that PROJ knows: {error}") from None


def in_usual_degrees(crs: Any) -> bool:
    """Whether a geographic system counts degrees from Greenwich, as a few do not."""
    degrees = np.isclose(unit_size(crs), np.pi / 180)
    return bool(degrees and crs.prime_meridian.longitude == 0 and not crs.is_derived)


def transformed(points: Array, source: Any, target: Any) -> Array:
    """x, or the longitude, comes first. A point that the target does not reach is infinite."""
    import pyproj

    source, target = as_crs(source), as_crs(target)
    if source.equals(target, ignore_axis_order=True):
        return points
    # pyproj takes and gives degrees even for a system in radians.
    if source.is_geographic and unit_size(source) == 1:
        return transformed(np.degrees(points), in_unit(source, np.pi / 180), target)
    if target.is_geographic and unit_size(target) == 1:
        return np.radians(transformed(points, source, in_unit(target, np.pi / 180)))
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(transformer.transform(*points.T.tolist()))


def usual_system(crs: Any) -> Any:
    """The system to keep points in: their own, unless its angles are not the usual degrees."""
    return as_crs(WGS84) if crs.is_geographic and not in_usual_degrees(crs) else crs


def unit_size(crs: Any) -> float:
    """Of its first two axes, in metres or in radians."""
    return crs.axis_info[0].unit_conversion_factor


def in_unit(crs: Any, size: float) -> Any:
    """The same system, with axes in a unit of so many metres or radians."""
    if np.isclose(size, unit_size(crs), 1e-5, 0):  # "feet" does not say which of the two
        return crs
    whole = crs.to_2d().to_json_dict()
    plane = whole.get("source_crs", whole)
    kind, base = ("AngularUnit", "radian") if crs.is_geographic else ("LinearUnit", "metre")
    unit = {"type": kind, "name": f"{size:.15g} {base}", "conversion_factor": size}
    for part in plane, plane["coordinate_system"]:
        part.pop("id", None)
    for axis in plane["coordinate_system"]["axis"]:
        axis["unit"] = unit
    return as_crs(as_crs(whole).to_wkt())


def same_places(written: Array, points: Array, crs: Any) -> bool:
    """Whether two columns hold these points, perhaps rounded. Gaps in either do not count."""
    known = np.isfinite(written + points).all(axis=1)
    if not known.any():
        return False
    rounding = 0.0
    if crs is not None:
        metres = unit_size(crs) * (_EARTH_METRES if crs.is_geographic else 1)
        rounding = min(_ROUNDING / metres, 0.01 * np.ptp(points[known], axis=0).max())
    return np.allclose(written[known], points[known], 1e-9, rounding)


def north_first(names: Sequence[Any], points: Array | None = None, crs: Any = None) -> bool:
    """Whether two planar coordinates come in the order opposite to a GIS's."""
    first = [axis_role(name) for name in names[:2]] == ["y", "x"]
    if points is None or crs is None or {str(n).casefold() for n in names[:2]} != {"x", "y"}:
        return first
    middle = np.nanmedian(points[:, :2], axis=0)
    return first != _x_is_northing(middle[::-1] if first else middle, as_crs(crs))


def _x_is_northing(point: Array, crs: Any) -> bool:
    """Only if that puts the point in the system's region, and the usual reading does not.

    Several national grids call the northing x. In any other, the point must be far from the region.
    """
    if (area := crs.area_of_use) is None:
        return False
    half = np.array([(area.east - area.west) % 360 or 360, area.north - area.south]) / 2
    places = transformed(np.array([point, point[::-1]]), crs, WGS84)
    with np.errstate(invalid="ignore"):
        gaps = places - [area.west, area.south] - half
        gaps[:, 0] = (gaps[:, 0] + 180) % 360 - 180
    scale = [np.cos(np.radians(area.south + half[1])), 1]
    usual, exchanged = ((np.abs(gaps) - half) * scale).max(axis=1)  # degrees beyond the region
    lettered = {axis.abbrev.casefold(): axis.direction for axis in crs.axis_info}
    stated = lettered.get("x") in ("north", "south") and lettered.get("y") in ("east", "west")
    margin = 0.0 if stated else min(_OFFSHORE, (half * scale).max() / 2)
    return bool(exchanged <= 0 and not usual <= margin)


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
    """The `usual_system` of some points, if they have one."""
    return usual_system(X.crs).srs if has_geometry(X) and X.crs is not None else None
