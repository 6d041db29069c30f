"""Reading and writing GeoTIFFs.

GDAL is kept from the files beside one, since they may point elsewhere. What they say of its
position and its values is read here.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.files import write_bytes
from bayesmr.common.types import Array
from bayesmr.geometry.points import grid_points
from bayesmr.geometry.systems import as_crs, transformed
from bayesmr.io.headers import key
from bayesmr.io.limits import require_bytes, require_rows
from bayesmr.io.places import with_points
from bayesmr.io.raw import Raw, Refused, numbered, optional, readable, with_gaps

_ALONE = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}


class GeoTiff:
    """``transform``, (3, 3), takes a column and a row to x and y.

    As in GDAL, an .aux.xml overrules the file, and the file overrules a world file.
    """

    def __init__(self, path: Path, file: Any, mask: Any) -> None:
        self._path, self._file, self._mask, self.shape = path, file, mask, file.shape
        told = ElementTree.Element("PAMDataset")
        if (extra := Path(f"{path}.aux.xml")).is_file() and extra.stat().st_size:
            require_bytes(extra, extra.stat().st_size)
            with readable(extra, "description of a raster"):
                told = ElementTree.fromstring(extra.read_text("utf-8-sig", "replace"))
        self._bands = [
            {part.tag: part.text for part in told.iterfind(f"PAMRasterBand[@band='{i}']/*")}
            for i in file.indexes
        ]
        with readable(path, "GeoTIFF"):
            self.transform = self._position(told.findtext("GeoTransform"))
            system = told.findtext("SRS") or (file.crs.to_wkt() if file.crs else _projection(path))
            self.crs = as_crs(system) if system else None

    def _position(self, told: str | None) -> Array:
        from rasterio import Affine

        if told:
            return np.reshape(Affine.from_gdal(*map(float, told.split(","))), (3, 3))
        if not self._file.transform.is_identity:
            return np.reshape(self._file.transform, (3, 3))
        for end in ".tfw", ".TFW", ".tifw", ".tiffw", ".wld":
            if (world := self._path.with_suffix(end)).is_file():
                steps = np.array(world.read_text().replace(",", ".").split(), float).reshape(3, 2)
                steps[2] -= (steps[0] + steps[1]) / 2  # it gives the first cell's centre
                return np.vstack([steps.T, [0, 0, 1]])
        raise Refused(f"{self._path} does not say where it lies, and has no world file beside it.")

    @property
    def names(self) -> list[str]:
        """Bands that share a name get their numbers after it."""
        file = self._file
        names = [
            told.get("Description") or name or (f"band{i}" if file.count > 1 else self._path.stem)
            for i, name, told in zip(file.indexes, file.descriptions, self._bands, strict=True)
        ]
        shared = pd.Index(map(key, names)).duplicated(keep=False)
        return [f"{name}_{i + 1}" if shared[i] else name for i, name in enumerate(names)]

    def read(self, band: int, window: Any = None) -> Array:
        """Unpacked, and NaN where there is no value."""
        file, told = self._file, self._bands[band]
        with readable(self._path, "GeoTIFF"):
            stored = file.read(band + 1, window=window, masked=True)
            if code := told.get("NoDataValue"):
                stored.mask = stored.data == float(code)
            if self._mask is not None:
                valid = self._mask.read(min(band + 1, self._mask.count), window=window)
                stored = np.ma.masked_where(valid == 0, stored)
            scale = float(told.get("Scale") or file.scales[band])
            offset = float(told.get("Offset") or file.offsets[band])
        if stored.dtype in ("int64", "uint64") and (scale, offset) == (1, 0):
            return with_gaps(stored)
        return stored.astype(float).filled(np.nan) * scale + offset


def _projection(path: Path) -> str:
    """From a .prj beside it, unless that is a shapefile's."""
    beside = path.with_suffix(".prj")
    own = beside.is_file() and not path.with_suffix(".shp").exists()
    return beside.read_text("utf-8-sig", "replace") if own else ""


@contextmanager
def opened(path: Path) -> Iterator[GeoTiff]:
    rasterio = optional("rasterio", "gis")
    with rasterio.Env(**_ALONE), ExitStack() as stack:

        def image(own: Path) -> Any:
            with readable(own, "GeoTIFF"), warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                file = stack.enter_context(rasterio.open(own.resolve(), driver="GTiff"))
            require_bytes(own, 8 * int(np.prod(file.block_shapes[0])))
            return file

        mask = Path(f"{path}.msk")
        yield GeoTiff(path, image(path), image(mask) if mask.exists() else None)


def table(path: Path) -> Raw:
    """One row for each cell."""
    with opened(path) as file:
        require_rows(path, int(np.prod(file.shape)), len(file.names) + 2)
        bands = pd.DataFrame({name: file.read(i).ravel() for i, name in enumerate(file.names)})
    rows, columns = np.indices(file.shape).reshape(2, -1) + 0.5
    points = (file.transform[:2] @ [columns, rows, np.ones(rows.size)]).T
    cells, place, crs = with_points(bands, points, file.crs)
    cells = cells[[*place, *cells.columns.drop(list(place))]]
    displaced = any(name.startswith("geometry_") for name in place)  # by bands of their names
    return Raw(numbered(cells), [], None, place, crs, geometric=displaced)


def write(surface: xr.Dataset, path: Path) -> list[str]:
    """From `Fit.surface` on even axes. Each variable is a band, or one for each time.

    Returns any notes. It is made in memory, since GDAL does not report every failure to write.
    """
    rasterio, (*more, down, across) = optional("rasterio", "gis"), surface["mean"].dims
    surface, bands = surface.sortby(across).sortby(down, ascending=False), {}
    for name, variable in surface.drop_vars("crs").data_vars.items():
        if variable.ndim == 2:
            bands[str(name)] = variable.values
        else:
            times = surface[more[0]].to_index().astype(str)
            bands |= {f"{name} {t}": layer for t, layer in zip(times, variable.values, strict=True)}
    x, y, system = surface[across].values, surface[down].values, surface["crs"].attrs["crs_wkt"]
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
        "crs": system,
        "transform": rasterio.Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2),
    }
    with rasterio.Env(**_ALONE), rasterio.MemoryFile() as memory:
        with memory.open(**profile) as file:
            file.write(np.array(list(bands.values()), "float32"))
            file.descriptions = tuple(bands)
            file.update_tags(
                **{name: str(text) for name, text in surface.attrs.items() if name != "Conventions"}
            )
        with memory.open() as file:
            kept = file.crs.to_wkt() if file.crs else None
        memory.seek(0)
        content = memory.read()
    notes = []
    if not _places_alike(kept, system, grid_points([x[[0, x.size // 2]], y[[0, y.size // 2]]]), dx):
        told, extra = ElementTree.Element("PAMDataset"), Path(f"{path}.aux.xml")
        ElementTree.SubElement(told, "SRS").text = system
        write_bytes(extra, ElementTree.tostring(told, "utf-8"))
        notes.append(
            f"A GeoTIFF cannot hold this reference system, so it is in {extra.name}. Keep that "
            f"file beside {path.name}."
        )
    write_bytes(path, content)
    return notes


def _places_alike(kept: str | None, system: str, points: Array, cell: float) -> bool:
    """Whether the system that a file kept, perhaps under other names, is the one it was given."""
    import pyproj

    try:
        moved = None if kept is None else transformed(points, system, kept)
    except pyproj.exceptions.ProjError:  # it kept only a name
        return False
    return moved is not None and np.allclose(moved, points, 0, 1e-3 * cell)
