"""Telling a file's format by its content, and not by its name."""

import re
import zipfile
from pathlib import Path

from bayesmr.io.raw import not_local, readable

HDF5 = b"\x89HDF"
_STARTS = {
    "zip": (b"PK\x03\x04",),
    "parquet": (b"PAR1",),
    "netcdf": (HDF5, b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "tiff": (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+"),
    "shapefile": (b"\x00\x00\x27\x0a",),
    "geopackage": (b"SQLite format 3\x00",),
    "gzip": (b"\x1f\x8b",),
}
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"[^"]*"\s*:')
_POINTER = re.compile(
    rb"<(VRTDataset|OGRVRTDataSource|GDAL_WMS|GDAL_WMTS|WCS_GDAL)|gdal_streamed_alg"
)


def kind_of(path: Path) -> str:
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is a folder." if path.is_dir() else f"There is no file {path}."
        )
    with path.open("rb") as file:
        start = file.read(2000)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or a locked Excel file. Save it as .xlsx or .csv.")
    if path.suffix.lower() in (".dbf", ".shx", ".prj") and path.with_suffix(".shp").exists():
        raise ValueError(f"{path} is a part of a shapefile. Give {path.with_suffix('.shp')}.")
    kind = next((kind for kind, starts in _STARTS.items() if start.startswith(starts)), "text")
    if kind == "zip":
        with readable(path, "Excel workbook or zip file"), zipfile.ZipFile(path) as archive:
            shapes = any(name.lower().endswith(".shp") for name in archive.namelist())
        return "zipped shapefile" if shapes else "workbook"
    if kind == "text" and _POINTER.search(start):
        raise not_local(path)
    return "geojson" if kind == "text" and _JSON.match(start) else kind
