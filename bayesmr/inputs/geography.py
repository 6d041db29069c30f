"""Whether a field's coordinates are degrees, and the plane or the sphere to put them on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from bayesmr.geometry.frame import Frame, longitude_first
from bayesmr.geometry.projection import (
    MOST_DEGREES,
    enclosing,
    is_swapped,
    recognize,
    require_on_globe,
)
from bayesmr.geometry.systems import (
    WGS84,
    as_crs,
    east_first,
    from_geometry,
    in_usual_degrees,
    north_first,
    own_system,
    same_places,
)
from bayesmr.inputs.columns import numbers


def named_as_degrees(names: Any) -> bool:
    return {"longitude", "latitude"} <= {recognize(name) for name in names}


class Degrees(NamedTuple):
    """A ``crs`` for data that state the system of their degrees, and any projection to use."""

    system: Any
    projection: Any


@dataclass(frozen=True)
class Geography:
    """The arguments ``crs``, ``lonlat`` and ``adjacency`` of `Model`.

    Several responses share one frame, which is that of all their ``places``.
    """

    crs: Any = None
    lonlat: bool | None = None
    adjacency: Any = None
    places: pd.DataFrame | None = None

    def frame(self, X: pd.DataFrame) -> Frame:
        if self.places is not None:
            X = self.places[list(X.columns)].apply(numbers).dropna()
        if isinstance(self.crs, Degrees):
            if self.lonlat is False:
                return Geography(self.crs.projection, False).frame(X)
            return replace(Geography(self.crs.projection, True).frame(X), crs=self.crs.system)
        system = None if self.crs is None else as_crs(self.crs)
        unprojected = system is not None and system.is_geographic
        if unprojected and self.lonlat is False:
            raise ValueError(f"The crs {self.crs!r} is in degrees, but lonlat is False.")
        if not (named_as_degrees(X.columns) or unprojected if self.lonlat is None else self.lonlat):
            if (
                system is not None
                and X.shape[1] > 1
                and north_first(X.columns, X.to_numpy(), system)
            ):
                raise east_first(X.columns)
            return replace(Frame.of(X)[0], crs=None if system is None else system.srs)
        if X.shape[1] != 2:
            raise ValueError(
                f"Longitude and latitude must be the only coordinates, got {list(X.columns)}. "
                "Project them first, or give lonlat=False."
            )
        X = longitude_first(X)
        require_on_globe("The field", X.to_numpy())
        if system is not None and not unprojected:
            return Frame.of(X, system)[0]
        if system is not None and not in_usual_degrees(system):
            raise ValueError(f"{system.name} is not in degrees from Greenwich. Convert the data.")
        crs = None if system is None else system.srs
        if enclosing(X.to_numpy())[1] > MOST_DEGREES:
            return replace(Frame.of(X)[0], spherical=True, crs=crs)
        return replace(Frame.of(X, "auto")[0], crs=crs)


def _east_first(columns: Sequence[str]) -> list[str]:
    pair = list(columns[:2])
    return pair[::-1] if is_swapped(pair) or north_first(pair) else pair


def _repeat_geometry(table: Any, columns: Sequence[str]) -> bool:
    """Whether a GeoDataFrame's columns hold its points, and so share their system."""
    if table.crs is None or len(columns) < 2 or not all(name in table for name in columns[:2]):
        return False
    if (table.geom_type != "Point").any() or table.is_empty.any():
        return False
    written = table[_east_first(columns)].apply(pd.to_numeric, errors="coerce")
    return same_places(written.to_numpy(float), table.get_coordinates().to_numpy(), table.crs)


def with_geometry(name: str, table: Any, columns: Sequence[str], crs: Any) -> pd.DataFrame:
    """A GeoDataFrame's points in a system, under a field's names for them.

    Columns of those names are kept, unless they repeat the points in another system.
    """
    if len(columns) < 2 or any(column in table for column in columns[:2]):
        moves = crs is not None and _repeat_geometry(table, columns)
        if not moves or table.crs.equals(crs, ignore_axis_order=True):
            return pd.DataFrame(table)
    points = from_geometry(name, table, crs).to_numpy()
    return pd.DataFrame(table).assign(**dict(zip(_east_first(columns), points.T, strict=True)))


def placed(table: Any, columns: Sequence[str], crs: Any) -> tuple[pd.DataFrame, Any]:
    """`with_geometry` for the data of a `Model`, and the ``crs`` that the model then has."""
    if "geometry" in columns:
        raise ValueError(
            "For the points of a GeoDataFrame, write field(x, y) or field(longitude, latitude)."
        )
    system, degrees = own_system(table), named_as_degrees(columns)
    angular = system is not None and table.crs.is_geographic
    if len(columns) > 1 and all(column in table for column in columns[:2]):
        if not _repeat_geometry(table, columns):
            return pd.DataFrame(table), crs
        if not degrees and north_first(columns):  # such a model has no place on a GIS's map
            return pd.DataFrame(table), crs
        if angular and (crs is None or as_crs(crs).is_projected):
            return with_geometry("table", table, columns, system), Degrees(system, crs)
    if degrees and not angular:
        system = WGS84
    if degrees and crs is not None and as_crs(crs).is_projected:
        return with_geometry("table", table, columns, system), Degrees(system, crs)
    return with_geometry("table", table, columns, crs or system), crs or system
