"""Whether a field's coordinates are degrees, and the plane or the sphere to put them on."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayesmr.geometry.frame import Frame, longitude_first
from bayesmr.geometry.projection import MOST_DEGREES, as_crs, enclosing, recognize, require_on_globe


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
        if enclosing(X.to_numpy())[1] > MOST_DEGREES:
            return replace(Frame.of(X)[0], spherical=True)
        return Frame.of(X, "auto")[0]
