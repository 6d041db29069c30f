"""The values of a raster at points."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesmr.common.checks import as_locations
from bayesmr.common.errors import warn
from bayesmr.common.types import Array
from bayesmr.geometry.projection import is_swapped, nearest_turn, recognize
from bayesmr.geometry.systems import (
    WGS84,
    as_crs,
    has_geometry,
    north_first,
    transformed,
    unit_size,
)
from bayesmr.io import geotiffs, mappings, netcdf
from bayesmr.io.headers import find_column, holds
from bayesmr.io.kinds import kind_of
from bayesmr.io.limits import require_bytes
from bayesmr.io.raw import Refused

_CELLS_AT_ONCE = 2**24


class _Band(NamedTuple):
    crs: Any
    shape: tuple[int, int]
    middle: float  # of its x
    locate: Callable[[Array], Array]  # from points to their rows and columns, (2, n)
    read: Callable[[slice, slice], Array]


def sample_raster(path: str | Path, X: Any, *, crs: Any = None, name: str | None = None) -> Array:
    """The value of a raster's cell at each of some points, to use as a covariate.

    Parameters
    ----------
    path : str or Path
        A GeoTIFF, which needs the extra ``gis``, or a netCDF file.
    X : array_like, shape (n, 2), or a GeoDataFrame of points
        x and y, or longitude and latitude, in that order unless the columns' names say otherwise.
    crs : str, int or pyproj.CRS, optional
        The reference system of `X`. A GeoDataFrame has its own, and columns named like longitude
        and latitude are taken to be on WGS 84.
    name : str, optional
        The band or the variable, if the file has several.

    Returns
    -------
    ndarray, shape (n,)
        NaN where the raster has no value, and beyond it.

    Warns
    -----
    UserWarning
        If the raster or the points have no reference system, so that both are taken to share one.

    Examples
    --------
    >>> import xarray as xr
    >>> axes = {"lat": [50.0, 51.0], "lon": [4.0, 5.0]}
    >>> xr.DataArray([[1.0, 2.0], [3.0, 4.0]], axes, name="height").to_netcdf("height.nc")
    >>> bmr.sample_raster("height.nc", [[4.9, 50.1], [9.0, 50.0]], crs="EPSG:4326")
    array([ 2., nan])
    """
    values, notes = sample(Path(path), name, *_east_first(X, crs))
    for note in notes:
        warn(note, UserWarning)
    return values.astype(float)


def _east_first(X: Any, crs: Any) -> tuple[Array, Any]:
    """A user's points, and their system."""
    points, names = as_locations("X", X, 2), list(getattr(X, "columns", ()))
    if has_geometry(X):
        if X.crs is not None and crs is not None and not X.crs.equals(crs, ignore_axis_order=True):
            warn(f"The points are in {X.crs.name}, so crs is not used.", UserWarning)
        return points, X.crs or crs
    if {recognize(name) for name in names} == {"longitude", "latitude"}:
        # Beside degrees, a projected system names the projection, as it does for a model.
        degrees = crs is None or (as_crs(crs).is_projected and np.abs(points).max() <= 360)
        return points[:, ::-1] if is_swapped(names) else points, WGS84 if degrees else crs
    if (turned := north_first(names, points, crs)) != north_first(names):
        warn(
            "x is taken as the northing, since only then do the points lie in the region of "
            f"{as_crs(crs).name}. To prevent that, give them as an array.",
            UserWarning,
        )
    return points[:, ::-1] if turned else points, crs


def sample(path: Path, name: str | None, points: Array, crs: Any) -> tuple[Array, list[str]]:
    """Only the strips that hold points are read, so the raster may be larger than the memory."""
    if (kind := kind_of(path)) not in ("tiff", "netcdf"):
        raise ValueError(f"{path} is neither a GeoTIFF nor a netCDF file.")
    notes, values = [], np.full(len(points), np.nan)
    with (_tiff_band if kind == "tiff" else _netcdf_band)(path, name) as band:
        if band.crs is None:
            system = "" if crs is None else f", {as_crs(crs).name}"
            notes.append(
                f"{path.name} names no reference system, so it is taken to be in the "
                f"data's{system}."
            )
        elif crs is None:
            notes.append(
                "The data name no reference system, so they are taken to be in that of "
                f"{path.name}."
            )
        else:
            points = transformed(points, crs, band.crs)
        if (system := band.crs or crs) is not None and as_crs(system).is_geographic:
            with np.errstate(invalid="ignore"):  # at points that its system does not reach
                longitudes = nearest_turn(points[:, 0], band.middle, _turn(system))
            points = np.column_stack([longitudes, points[:, 1]])
        cells = band.locate(np.nan_to_num(points, nan=1e30, posinf=1e30, neginf=1e30))
        inside = np.flatnonzero(np.all((cells >= 0) & (band.shape > cells.T).T, axis=0))
        rows, columns = cells[:, inside].astype(int)
        strips = rows // max(_CELLS_AT_ONCE // band.shape[1], 1)
        for own in (strips == strip for strip in np.unique(strips)):
            top, left = rows[own].min(), columns[own].min()
            require_bytes(path, 8 * (np.ptp(rows[own]) + 1) * (np.ptp(columns[own]) + 1))
            part = band.read(slice(top, rows[own].max() + 1), slice(left, columns[own].max() + 1))
            if part.dtype in ("int64", "uint64", object):  # a float cannot hold every identifier
                values = values.astype(object)
            values[inside[own]] = part[rows[own] - top, columns[own] - left]
    return values, notes


def _choose(path: Path, names: list[str], name: str | None) -> int:
    if len(names) > 1 and not (name and holds(names, [name])):
        raise Refused(f"{path} holds {names[:30]}. Name one of them, as in {names[0]}={path}.")
    return 0 if len(names) == 1 else find_column(names, str(name))


def _turn(crs: Any) -> float:
    """360 for degrees, and 400 for grads."""
    return round(2 * np.pi / unit_size(as_crs(crs)), 9)


@contextmanager
def _tiff_band(path: Path, name: str | None) -> Iterator[_Band]:
    with geotiffs.opened(path) as file:
        band, back = _choose(path, file.names, name), np.linalg.inv(file.transform)
        yield _Band(
            file.crs,
            file.shape,
            file.transform[0] @ [file.shape[1] / 2, file.shape[0] / 2, 1],
            lambda points: np.floor(back[1::-1, :2] @ points.T + back[1::-1, 2:]),
            lambda *parts: file.read(band, tuple((p.start, p.stop) for p in parts)),
        )


@contextmanager
def _netcdf_band(path: Path, name: str | None) -> Iterator[_Band]:
    with netcdf.opened(path) as file:
        wide = {n: [d for d in dims if file.sizes[d] > 1] for n, dims in file.dims.items()}
        aside = file.are_coordinates() - {name}
        names = [
            n
            for n, dims in wide.items()
            if len(dims) > 1 and not n.endswith(("bnds", "bounds")) and n not in aside
        ]
        if not names:
            raise Refused(f"{path} has no gridded variable.")
        name = names[_choose(path, names, name)]
        axes = [n for n in wide if file.is_axis(n) and file.dims[n][0] in wide[name]]
        place, crs, doubt = file.place(axes, name)
        if doubt:
            raise Refused(f"{path} cannot be placed. {doubt}")
        if not place:
            place = mappings.by_name(axes)
            crs = as_crs(WGS84) if place and all(map(recognize, place)) else None
        if len(place) != 2 or len(wide[name]) != 2:
            raise Refused(
                f"In {path}, {name!r} must have one x axis and one y axis, but it has {wide[name]}."
            )
        x, y = (file.values(axis).astype(float) for axis in place)
        x = np.unwrap(x, period=_turn(crs)) if crs is not None and crs.is_geographic else x
        across, down = (file.dims[axis][0] for axis in place)

        def read(rows: slice, columns: slice) -> Array:
            part = file.values(
                name, tuple({down: rows, across: columns}.get(d, 0) for d in file.dims[name])
            )
            return part if wide[name][0] == down else part.T

        yield _Band(
            crs,
            (y.size, x.size),
            (x.min() + x.max()) / 2,
            lambda points: np.array([nearest_cell(y, points[:, 1]), nearest_cell(x, points[:, 0])]),
            read,
        )


def nearest_cell(centres: Array, values: Array) -> Array:
    """−1 beyond the outer cells."""
    order = np.argsort(centres)
    ends = np.pad(centres[order], 1, "reflect", reflect_type="odd")
    return np.pad(order, 1, constant_values=-1)[
        np.searchsorted((ends[1:] + ends[:-1]) / 2, values, "right")
    ]
