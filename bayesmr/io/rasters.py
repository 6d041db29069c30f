"""Rasters: their values at points, and a surface as a GeoTIFF."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.checks import as_locations
from bayesmr.common.errors import warn
from bayesmr.common.files import replacing
from bayesmr.common.types import Array
from bayesmr.geometry.points import axis_role
from bayesmr.geometry.projection import nearest_turn, recognize
from bayesmr.geometry.systems import WGS84, as_crs, has_geometry, north_first, transformed
from bayesmr.io import netcdf
from bayesmr.io.headers import find_column, holds
from bayesmr.io.kinds import kind_of
from bayesmr.io.limits import require_bytes, require_rows
from bayesmr.io.raw import Raw, Refused, numbered, optional, readable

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
    points, kinds = (
        as_locations("X", X, 2),
        [recognize(column) for column in getattr(X, "columns", ())],
    )
    if has_geometry(X):
        crs = crs or X.crs
    elif set(kinds) == {"longitude", "latitude"}:
        points, crs = points[:, ::-1] if kinds[0] == "latitude" else points, crs or WGS84
    elif north_first(list(getattr(X, "columns", ())), points, crs):
        points = points[:, ::-1]
    values, notes = sample(Path(path), name, points, crs)
    for note in notes:
        warn(note, UserWarning)
    return values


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
            points = np.column_stack([nearest_turn(points[:, 0], band.middle), points[:, 1]])
        cells = band.locate(np.nan_to_num(points, nan=1e30, posinf=1e30, neginf=1e30))
        inside = np.flatnonzero(np.all((cells >= 0) & (band.shape > cells.T).T, axis=0))
        rows, columns = cells[:, inside].astype(int)
        strips = rows // max(_CELLS_AT_ONCE // band.shape[1], 1)
        for own in (strips == strip for strip in np.unique(strips)):
            top, left = rows[own].min(), columns[own].min()
            require_bytes(path, 8 * (np.ptp(rows[own]) + 1) * (np.ptp(columns[own]) + 1))
            part = band.read(slice(top, rows[own].max() + 1), slice(left, columns[own].max() + 1))
            values[inside[own]] = part[rows[own] - top, columns[own] - left]
    return values, notes


def _choose(path: Path, names: list[str], name: str | None) -> int:
    if len(names) > 1 and not (name and holds(names, [name])):
        raise Refused(f"{path} holds {names[:30]}. Name one of them, as in {names[0]}={path}.")
    return 0 if len(names) == 1 else find_column(names, str(name))


@contextmanager
def _tiff(path: Path) -> Iterator[Any]:
    """GDAL is kept from the files beside it, any of which may point elsewhere."""
    rasterio, extra = optional("rasterio", "gis"), Path(f"{path}.aux.xml")
    told = extra.is_file() and re.search(
        rb"<(NoDataValue|SRS|GeoTransform|Scale|Offset)\b", extra.read_bytes()
    )
    how = (
        "is in a file beside it, which is not read. Save it again as one file, as gdal_translate "
        "does."
    )
    if told or Path(f"{path}.msk").exists():
        raise Refused(f"A part of {path}'s description {how}")
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", GDAL_PAM_ENABLED="NO"):
        with readable(path, "GeoTIFF"), warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            file = rasterio.open(path.resolve(), driver="GTiff")
        with file:
            if file.transform.is_identity:
                raise Refused(f"{path} does not say where it lies. Perhaps that {how}")
            require_bytes(path, 8 * int(np.prod(file.block_shapes[0])))
            yield file


def _band_names(path: Path, file: Any) -> list[str]:
    return [
        name or (f"band{i}" if file.count > 1 else path.stem)
        for i, name in enumerate(file.descriptions, 1)
    ]


def _unpacked(path: Path, file: Any, band: int, window: Any = None) -> Array:
    with readable(path, "GeoTIFF"):
        stored = file.read(band + 1, window=window, masked=True)
    return stored.astype(float).filled(np.nan) * file.scales[band] + file.offsets[band]


@contextmanager
def _tiff_band(path: Path, name: str | None) -> Iterator[_Band]:
    with _tiff(path) as file:
        band, back = (
            _choose(path, _band_names(path, file), name),
            np.reshape(~file.transform, (3, 3)),
        )
        yield _Band(
            as_crs(file.crs.to_wkt()) if file.crs else None,
            file.shape,
            (file.bounds.left + file.bounds.right) / 2,
            lambda points: np.floor(back[1::-1, :2] @ points.T + back[1::-1, 2:]),
            lambda *parts: _unpacked(path, file, band, tuple((p.start, p.stop) for p in parts)),
        )


@contextmanager
def _netcdf_band(path: Path, name: str | None) -> Iterator[_Band]:
    with netcdf.opened(path) as file:
        wide = {n: [d for d in dims if file.sizes[d] > 1] for n, dims in file.dims.items()}
        names = [
            n for n, dims in wide.items() if len(dims) > 1 and not n.endswith(("bnds", "bounds"))
        ]
        if not names:
            raise Refused(f"{path} has no gridded variable.")
        name = names[_choose(path, names, name)]
        axes = [n for n in wide if file.is_axis(n) and file.dims[n][0] in wide[name]]
        place, crs = file.place(axes, [name])
        if not place:
            place = tuple(n for role in "xy" for n in axes if axis_role(n) == role)
            crs = as_crs(WGS84) if place and all(map(recognize, place)) else None
        if len(place) != 2 or len(wide[name]) != 2:
            raise Refused(
                f"In {path}, {name!r} must have one x axis and one y axis, but it has {wide[name]}."
            )
        x, y = (file.values(axis).astype(float) for axis in place)
        x = np.unwrap(x, period=360) if crs is not None and crs.is_geographic else x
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


def table(path: Path) -> Raw:
    """One row for each cell."""
    with _tiff(path) as file:
        require_rows(path, file.width * file.height, file.count + 2)
        crs, (rows, columns) = (
            as_crs(file.crs.to_wkt()) if file.crs else None,
            np.indices(file.shape).reshape(2, -1) + 0.5,
        )
        place = ("longitude", "latitude") if crs and crs.is_geographic else ("x", "y")
        cells = dict(
            zip(
                place,
                np.reshape(file.transform, (3, 3))[:2] @ [columns, rows, np.ones(rows.size)],
                strict=True,
            )
        )
        cells |= {
            name: _unpacked(path, file, i).ravel() for i, name in enumerate(_band_names(path, file))
        }
    return Raw(numbered(pd.DataFrame(cells)), [], None, place, crs)


def write_geotiff(surface: xr.Dataset, path: Path) -> None:
    """From `Fit.surface` on even axes. Each variable is a band, or one for each time."""
    rasterio, (*more, down, across) = optional("rasterio", "gis"), surface["mean"].dims
    surface, bands = surface.sortby(across).sortby(down, ascending=False), {}
    for name, variable in surface.drop_vars("crs").data_vars.items():
        if variable.ndim == 2:
            bands[str(name)] = variable.values
        else:
            times = surface[more[0]].to_index().astype(str)
            bands |= {f"{name} {t}": layer for t, layer in zip(times, variable.values, strict=True)}
    x, y = surface[across].values, surface[down].values
    dx, dy = np.diff(x).mean(), np.diff(y).mean()
    profile = {
        "driver": "GTiff",
        "width": x.size,
        "height": y.size,
        "count": len(bands),
        "dtype": "float32",
        "nodata": np.nan,
        "compress": "deflate",
        "interleave": "band",
        "crs": surface["crs"].attrs["crs_wkt"],
        "transform": rasterio.Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2),
    }
    with (
        replacing(path) as draft,
        rasterio.Env(GDAL_PAM_ENABLED="NO"),
        rasterio.open(draft.resolve(), "w", **profile) as file,
    ):
        file.write(np.array(list(bands.values()), "float32"))
        file.descriptions = tuple(bands)
        file.update_tags(
            **{key: str(text) for key, text in surface.attrs.items() if key != "Conventions"}
        )
