"""Between a user's coordinates and those that a model computes in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmr.common.checks import as_locations
from bayesmr.common.frames import as_pandas
from bayesmr.common.types import Array
from bayesmr.geometry.points import column_names, in_order
from bayesmr.geometry.projection import Projection, is_swapped, require_on_globe
from bayesmr.geometry.systems import (
    WGS84,
    east_first,
    from_geometry,
    has_geometry,
    north_first,
    own_system,
)


@dataclass(frozen=True, eq=False)
class Frame:
    """``bounds`` and ``names`` are the model's own. With a projection, the user's are degrees."""

    bounds: Array
    names: tuple[str, ...]
    named: bool  # whether the user gave those names
    projection: Projection | None = None
    spherical: bool = False  # the model itself is in degrees
    crs: str | None = None  # of the user's coordinates, if it was named
    planar: bool = False  # whether the user said that they are no degrees

    @classmethod
    def of(cls, X: Any, projection: Any = None) -> tuple["Frame", Array]:
        """The frame of some locations, and the locations in it."""
        X = as_pandas(X)
        crs = own_system(X)
        if has_geometry(X):
            projected = crs is not None and X.crs.is_projected
            crs = WGS84 if projected and projection not in (None, False) else crs
            X = from_geometry("X", X, crs)
            projection = "auto" if projection is None and "longitude" in X else projection
        if planar := projection is False:
            projection = None
        if projection is not None:
            if not isinstance(projection, Projection):
                projection = Projection(X, projection)
            X = projection.forward(X)
        points = as_locations("X", X)
        dim = points.shape[1]
        if dim > 3:
            raise ValueError(
                f"X must have shape (n, d) with d of 1, 2 or 3, got {points.shape}. "
                "Each row is one location: should X be transposed?"
            )
        names, usual = column_names(X), ("east", "north") if projection else ("x", "y", "z")
        bounds, named = np.array([points.min(axis=0), points.max(axis=0)]), len(names) == dim
        return cls(
            bounds, names if named else usual[:dim], named, projection, crs=crs, planar=planar
        ), points

    @property
    def geographic(self) -> bool:
        """Whether users give longitude and latitude."""
        return self.spherical or self.projection is not None

    @property
    def user_names(self) -> tuple[str, ...]:
        return self.names if self.projection is None else self.projection.names

    @property
    def user_crs(self) -> str | None:
        return self.crs or (WGS84 if self.geographic else None)

    def require_east_first(self) -> None:
        """Before its points meet a GIS's. With a reference system, that is known already."""
        if self.user_crs is None and north_first(self.names):
            raise east_first(self.names)

    @property
    def user_bounds(self) -> Array:
        return (self.bounds if self.projection is None else self.projection.bounds).copy()

    @property
    def identity(self) -> tuple[Any, ...]:
        return self.bounds, self.user_names, self.named, self.projection, self.spherical

    def to_user(self, points: Array) -> Array:
        return points if self.projection is None else self.projection.inverse(points)

    def coordinates(self, points: Array, dim: str = "point") -> dict[str, tuple[str, Array]]:
        """For xarray, in the user's terms."""
        axes = zip(self.user_names, self.to_user(points).T, strict=True)
        return {name: (dim, axis) for name, axis in axes}

    def locations(self, name: str, X: Any) -> Array:
        """Checked coordinates. A table's columns are matched by name where the names agree."""
        if has_geometry(X := as_pandas(X)):
            X = from_geometry(name, X, self.user_crs).set_axis(self.user_names[:2], axis=1)
        if self.projection is not None:
            return self.projection.planar(name, X)
        X = longitude_first(X) if self.spherical else X
        points = as_locations(
            name, in_order(name, X, self.names) if self.named else X, len(self.names)
        )
        if self.spherical:
            require_on_globe(name, points)
        return points


def longitude_first(X: Any) -> Any:
    names = list(column_names(X))
    return X[names[::-1]] if is_swapped(names) else X
