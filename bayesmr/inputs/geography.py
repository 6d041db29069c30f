"""Whether a field's coordinates are degrees, and the plane or the sphere to put them on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_locations
from bayesmr.geometry.frame import Frame, longitude_first
from bayesmr.geometry.points import axis_role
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
)


def named_as_degrees(names: Any) -> bool:
    return {"longitude", "latitude"} <= {recognize(name) for name in names}


@dataclass(frozen=True)
class Geography:
    """The arguments ``crs`` and ``lonlat`` of `Model`."""

    crs: Any = None
    lonlat: bool | None = None

    def frame(self, X: pd.DataFrame) -> Frame:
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


def with_geometry(name: str, table: Any, columns: Sequence[str], crs: Any) -> pd.DataFrame:
    """A GeoDataFrame's points in a system, under a field's names for them if it lacks those."""
    if len(columns) < 2 or any(column in table for column in columns[:2]):
        return pd.DataFrame(table)
    points = from_geometry(name, table, crs).to_numpy()
    swapped = is_swapped(list(columns[:2])) or [axis_role(n) for n in columns[:2]] == ["y", "x"]
    return pd.DataFrame(table).assign(
        **dict(zip(columns, points.T[:: -1 if swapped else 1], strict=False))
    )


def placed(table: Any, columns: Sequence[str], crs: Any) -> tuple[pd.DataFrame, Any]:
    """`with_geometry` for the data of a `Model`, and the ``crs`` that the model then has."""
    if "geometry" in columns:
        raise ValueError(
            "For the points of a GeoDataFrame, write field(x, y) or field(longitude, latitude)."
        )
    system, degrees = own_system(table), named_as_degrees(columns)
    if len(columns) > 1 and all(column in table for column in columns[:2]):
        own = as_locations("table", table[list(columns[:2])])
        points = (table.geom_type == "Point").all() and not table.is_empty.any()
        same = (
            system
            and points
            and not degrees
            and np.allclose(own, as_locations("table", table), 1e-9, 0)
        )
        return pd.DataFrame(table), crs or (system if same else None)
    if degrees and not (system and table.crs.is_geographic):
        system = WGS84
    wanted = system if crs is None or (degrees and as_crs(crs).is_projected) else crs
    return with_geometry("table", table, columns, wanted), crs or system
