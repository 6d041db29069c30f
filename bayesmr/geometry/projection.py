"""From longitude and latitude to kilometres on a plane."""

import re
from typing import Any

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from bayesmr.common.checks import as_locations, require_all
from bayesmr.common.errors import warn
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.geometry.systems import (
    WGS84,
    as_crs,
    from_geometry,
    has_geometry,
    own_system,
    unit_size,
)

EARTH_RADIUS = 6371.0
MOST_DEGREES = 60.0
"""From the centre, for the default projection. Its scale there is a third too large."""
LONGITUDES = (-360.0, 720.0)
"""Ocean models go once round the globe from a meridian of their own, such as 20 or −280."""

_ANGLE = (
    r"(decimal|site|station|nav|x)?({})(dd|dec|decimal)?(deg|degrees?)?(e|n|east|north)?(wgs84)?"
)
_NAMES = {
    "longitude": _ANGLE.format("lon|long|lng|longitude"),
    "latitude": _ANGLE.format("lat|latitude"),
}
_DECIMALS, _SEAM_POINTS, _SEAM_STEPS = 9, 300, 16


def recognize(name: Any) -> str | None:
    """Whether a column is named for the "longitude" or the "latitude"."""
    plain = re.sub(r"[^a-z0-9]", "", str(name).lower())
    return next((kind for kind, pattern in _NAMES.items() if re.fullmatch(pattern, plain)), None)


def require_on_globe(name: str, points: Array) -> None:
    longitude, latitude = points.T
    good = (longitude >= LONGITUDES[0]) & (longitude <= LONGITUDES[1])
    require_all(
        f"{name}'s latitude", latitude, abs(latitude) <= 90, "within ±90, in the second column"
    )
    require_all(f"{name}'s longitude", longitude, good, "from −360 to 720")


def unit_vectors(points: Array) -> Array:
    longitude, latitude = np.radians(points).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def nearest_turn(longitudes: Array, centre: float, turn: float = 360) -> Array:
    """The same meridians, written within half a turn of the centre."""
    return longitudes - turn * np.round((longitudes - centre) / turn)


def enclosing(points: Array) -> tuple[Array, float]:
    """A central longitude and latitude, and the degrees from there to the furthest point."""
    vectors = unit_vectors(points)
    x, y, z = centre = vectors.min(axis=0) + vectors.max(axis=0)
    reach = np.arccos(np.clip((vectors @ centre).min() / (np.linalg.norm(centre) + 1e-300), -1, 1))
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]), float(np.degrees(reach))


class Projection:
    """A map projection for some locations. A structure's ``projection=`` makes one.

    Parameters
    ----------
    X : array_like, shape (n, 2)
        Longitude and latitude in degrees on WGS 84, in that order unless the columns' names say
        otherwise. Longitudes may run from −180 or from 0, and may cross the date line.
    crs : str, int or pyproj.CRS
        Any projected reference system, such as "EPSG:5070". "auto" is the stereographic projection
        about the locations' centre, which keeps small circles round.

    Attributes
    ----------
    crs : pyproj.CRS
    names : tuple of str
        Of the longitude and the latitude.
    bounds : ndarray, shape (2, 2)
        The south-west and the north-east corner. Across the date line, the east exceeds 180.

    Examples
    --------
    >>> projection = bmr.Projection([[5.0, 50.0], [5.0, 51.0]])
    >>> np.ptp(projection.forward([[5.0, 50.0], [5.0, 51.0]]), axis=0).round()  # kilometres
    array([  0., 111.])
    """

    def __init__(self, X: Any, crs: Any = "auto") -> None:
        X = _in_degrees("X", X)
        given = [str(name) for name in getattr(X, "columns", ())]
        self.names = ("longitude", "latitude")
        if len(set(given)) == 2 and all(isinstance(name, str) for name in X.columns):
            self.names = (given[1], given[0]) if is_swapped(given) else (given[0], given[1])
        points = self._read("X", X)
        self.crs = as_crs(_stereographic(points) if str(crs) in ("auto", "True") else crs)
        if not self.crs.is_projected:
            raise ValueError(f"The crs must be a projected one, but {self.crs.name} is not.")
        if str(crs) not in ("auto", "True"):
            self._require_no_seam(points)
        self.west = 0.0 if points[:, 0].max() > 180 else -180.0
        longitudes = np.unique(self._wrapped(points[:, 0]))
        gaps = np.diff(longitudes, prepend=longitudes[-1] - 360)
        west = longitudes[first := gaps.round(6).argmax()]
        east = longitudes[first - 1] + 360 * bool(first)
        turn = 360 * (east > 360)
        self.bounds = np.array(
            [[west - turn, points[:, 1].min()], [east - turn, points[:, 1].max()]]
        )
        if gaps.max() < 180 and enclosing(points)[1] <= MOST_DEGREES:  # they surround a pole
            self.bounds[:, 0] = self.west, self.west + 360
            north = points[:, 1].mean() > 0
            self.bounds[int(north), 1] = 90 if north else -90

    @classmethod
    def restored(cls, crs: str, names: Any, bounds: Array, west: float) -> "Projection":
        projection = cls.__new__(cls)
        projection.crs, projection.names = as_crs(crs), tuple(names)
        projection.bounds, projection.west = bounds, west
        return projection

    def _require_no_seam(self, points: Array) -> None:
        """Walk the shortest paths that join the locations, and look for a jump on the map."""
        plane = self.planar("X", points)
        chosen = np.r_[
            np.linspace(0, len(points) - 1, _SEAM_POINTS).astype(int),
            plane.argmin(axis=0),
            plane.argmax(axis=0),
        ]
        vectors = np.unique(unit_vectors(points[chosen]).round(7), axis=0)
        first, second = minimum_spanning_tree(cdist(vectors, vectors)).nonzero()
        x, y, z = np.linspace(vectors[first], vectors[second], _SEAM_STEPS + 1).T
        walk = self._transformer.transform(
            *np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        )
        with np.errstate(invalid="ignore"):
            steps = np.sort(np.hypot(*np.diff(walk)), axis=1)
        if not np.any(steps[:, -1] > 10 * steps[:, -3] + 1 / self._kilometres):
            return
        message = (
            f"The edge of the map in {self.crs.name} passes between the locations, so some "
            "neighbours lie far apart on it."
        )
        if enclosing(points)[1] <= MOST_DEGREES:
            raise ValueError(f"{message} Use the default projection, or one centred on the data.")
        warn(f"{message} The default, which is the sphere, has no edge.", UserWarning)

    def __repr__(self) -> str:
        return f"Projection({self.crs.to_string()!r})"

    @lazy
    def _transformer(self) -> Any:
        import pyproj

        return pyproj.Transformer.from_crs(WGS84, self.crs, always_xy=True)

    @property
    def _kilometres(self) -> float:
        return unit_size(self.crs) / 1000

    def _read(self, name: str, X: Any) -> Array:
        X = _in_degrees(name, X)
        points, given = as_locations(name, X, 2), [str(n) for n in getattr(X, "columns", ())]
        folded = [[n.casefold() for n in names] for names in (given[::-1], self.names)]
        swapped = is_swapped(given) or (folded[0] == folded[1] and len(set(folded[0])) == 2)
        require_on_globe(name, points := points[:, ::-1] if swapped else points)
        return points

    def _wrapped(self, longitudes: Array) -> Array:
        return nearest_turn(longitudes, self.west + 180)

    def planar(self, name: str, X: Any) -> Array:
        points = self._read(name, X)
        plane = np.column_stack(self._transformer.transform(*points.T.tolist()))
        require_all(name, points, np.isfinite(plane), "where the projection is defined")
        return self._kilometres * plane

    def reaches(self, points: Array) -> Array:
        """Whether it is defined at each longitude and latitude."""
        return np.isfinite(self._transformer.transform(*points.T.tolist())).all(axis=0)

    def forward(self, X: Any) -> Array:
        """From degrees to kilometres east and north, (n, 2)."""
        return self.planar("X", X)

    def inverse(self, X: Any) -> Array:
        """From kilometres to degrees, (n, 2), rounded to a tenth of a millimetre."""
        plane = as_locations("X", X, 2) / self._kilometres
        longitude, latitude = self._transformer.transform(*plane.T.tolist(), direction="INVERSE")
        return np.column_stack([self._wrapped(np.array(longitude)), latitude]).round(_DECIMALS)


def _in_degrees(name: str, X: Any) -> Any:
    if not has_geometry(X):
        return X
    return from_geometry(
        name, X, own_system(X) if X.crs is not None and X.crs.is_geographic else WGS84
    )


def is_swapped(names: list[Any]) -> bool:
    """Whether two columns' names put the latitude first."""
    kinds = [recognize(name) for name in names]
    return len(kinds) == 2 and (kinds[0] == "latitude" or kinds[1] == "longitude")


def _stereographic(points: Array) -> str:
    (longitude, latitude), reach = enclosing(points)
    if reach > MOST_DEGREES:
        raise ValueError(
            f"The locations reach {reach:.0f}° from their centre, too far for one flat map. Use a "
            "SphereLattice, or name a projection."
        )
    return f"+proj=stere +lat_0={latitude:.4f} +lon_0={longitude:.4f} +datum=WGS84 +units=km"
