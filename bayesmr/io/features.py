"""Files of features, each a geometry with its attributes: points to fit, or polygons."""

import json
import shutil
import sqlite3
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmr.common.types import Array
from bayesmr.geometry.systems import WGS84, as_crs, in_usual_degrees, transformed
from bayesmr.io.headers import key
from bayesmr.io.kinds import kind_of
from bayesmr.io.limits import require_bytes, require_rows
from bayesmr.io.raw import Raw, Refused, not_local, numbered, optional, readable

KINDS = ("shapefile", "zipped shapefile", "geopackage", "geojson", "parquet")
_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")


class Features(NamedTuple):
    """``shapes`` is None for a Parquet file with no geometry."""

    path: Path
    attributes: pd.DataFrame
    shapes: Array | None
    crs: Any
    notes: list[str]


def read(path: Path, layer: str | None = None, encoding: str | None = None) -> Features:
    if (kind := kind_of(path)) not in KINDS:
        raise ValueError(f"{path} is not a shapefile, a GeoPackage, GeoJSON or GeoParquet.")
    with readable(path, "Parquet file" if kind == "parquet" else kind):
        if kind == "parquet":
            return _parquet(path)
        require_bytes(path, path.stat().st_size)
        if kind == "geojson":
            return _geojson(path)
        # GDAL takes some paths for addresses or archives, and opens the files beside another.
        with tempfile.TemporaryDirectory() as folder:
            if kind == "geopackage":
                copy = Path(shutil.copyfile(path, Path(folder, "layers.gpkg")))
                return _with_gdal(path, copy, _layer(path, copy, layer), None)
            _copy_shapefile(path, kind, layer, Path(folder))
            return _with_gdal(path, Path(folder, "layer.shp"), None, encoding)


def _choose(path: Path, names: list[str], layer: str | None) -> str:
    if layer not in names and (layer is not None or len(names) != 1):
        raise Refused(
            f"{path} has the layers {names}. Choose one: with --sheet for the data, and as "
            "FILE:LAYER for polygons."
        )
    return layer or names[0]


def _copy_shapefile(path: Path, kind: str, layer: str | None, folder: Path) -> None:
    if kind == "shapefile":
        parts = [
            p for p in path.parent.iterdir() if p.stem == path.stem and p.suffix.lower() in _PARTS
        ]
        require_bytes(path, sum(part.stat().st_size for part in parts))
        for part in parts:
            shutil.copyfile(part, folder / f"layer{part.suffix.lower()}")
    else:
        with zipfile.ZipFile(path) as archive:
            require_bytes(path, sum(member.file_size for member in archive.infolist()))
            members = {Path(n): n for n in archive.namelist() if not n.startswith("__MACOSX")}
            stem = _choose(path, [p.stem for p in members if p.suffix.lower() == ".shp"], layer)
            for part in (p for p in members if p.stem == stem and p.suffix.lower() in _PARTS):
                (folder / f"layer{part.suffix.lower()}").write_bytes(archive.read(members[part]))
    if lacking := [end for end in _PARTS[:3] if not (folder / f"layer{end}").exists()]:
        raise Refused(
            f"A shapefile is several files, and {path} lacks its {' and '.join(lacking)}."
        )


def _layer(path: Path, copy: Path, layer: str | None) -> str:
    """A virtual table, other than a spatial index, may stand for another file."""
    with closing(sqlite3.connect(copy)) as base:
        for (text,) in base.execute(
            "SELECT lower(sql) FROM sqlite_master WHERE rootpage = 0 AND type = 'table'"
        ):
            if (
                text.count("using") != 1
                or text.partition("using")[2].split("(")[0].strip() != "rtree"
            ):
                raise not_local(path)
        names = base.execute("SELECT table_name FROM gpkg_contents WHERE data_type = 'features'")
        return _choose(path, [name for (name,) in names], layer)


def _with_gdal(path: Path, copy: Path, layer: str | None, encoding: str | None) -> Features:
    pyogrio, shapely = optional("pyogrio", "gis"), optional("shapely", "gis")
    about = pyogrio.read_info(copy, layer, encoding, force_feature_count=True)
    require_rows(path, about["features"], len(about["fields"]) + 4)
    meta, _, shapes, fields = pyogrio.raw.read(copy, layer, encoding, datetime_as_string=True)
    table = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)), range(len(shapes)))
    crs = as_crs(meta["crs"]) if meta["crs"] else None
    known = crs is not None and not crs.name.startswith("Undefined") and not crs.is_engineering
    notes = [f"The layer {layer!r} was read."] * bool(layer and len(pyogrio.list_layers(copy)) > 1)
    return Features(path, table, shapely.from_wkb(shapes), crs if known else None, notes)


def _geojson(path: Path) -> Features:
    """Read here, because GDAL would take some JSON for an instruction to open other files."""
    geometry, document = optional("shapely.geometry", "gis"), json.loads(path.read_bytes())
    if (told := document.get("crs")) and told.get("type") != "name":
        raise not_local(path)
    if "type" not in document:
        raise Refused(f"{path} is JSON, but not GeoJSON.")
    single = document if document["type"] == "Feature" else {"geometry": document}
    found = document["features"] if document["type"] == "FeatureCollection" else [single]
    rows = [feature.get("properties") or {} for feature in found]
    require_rows(path, len(rows), len(set().union(*rows)) + 4)
    shapes = np.empty(len(found), object)
    shapes[:] = [feature["geometry"] and geometry.shape(feature["geometry"]) for feature in found]
    crs = as_crs(told["properties"]["name"] if told else WGS84)
    return Features(path, pd.DataFrame(rows, range(len(rows))), shapes, crs, [])


def _parquet(path: Path) -> Features:
    with optional("pyarrow.parquet", "parquet").ParquetFile(path) as file:
        about = file.metadata
        require_rows(path, about.num_rows, about.num_columns)
        require_bytes(
            path, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        )
        table = file.read().to_pandas(ignore_metadata=True, integer_object_nulls=True)
    if (geo := (about.metadata or {}).get(b"geo")) is None:
        return Features(path, table, None, None, [])
    told, table.attrs["geo"] = json.loads(geo), geo.decode()
    column, cells = told["columns"][told["primary_column"]], table[told["primary_column"]]
    try:
        shapely = optional("shapely", "gis")
    except Refused as error:  # its other columns are still a table
        return Features(path, table, None, None, [f"The geometry was not read. {error}"])
    if column["encoding"] == "point":
        shapes = shapely.points([(c["x"], c["y"]) if c else (np.nan,) * 2 for c in cells])
    elif column["encoding"] == "WKB":
        shapes = shapely.from_wkb(cells.to_numpy(object))
    else:
        note = f"The geometry was not read, since it is {column['encoding']} and not WKB."
        return Features(path, table, None, None, [note])
    crs = column.get("crs", WGS84)
    return Features(path, table, shapes, crs and as_crs(crs), [])


def points(found: Features) -> Raw:
    """The attributes, and then the points as longitude and latitude, or as x and y."""
    table, shapes, crs, notes = found[1:]
    if not len(table):
        raise ValueError(f"{found.path} has no rows.")
    if shapes is None:
        return Raw(numbered(table), notes)
    import shapely

    shapes = np.where(shapely.is_empty(shapes), np.array(None), shapes)
    single = np.isin(shapely.get_type_id(shapes), (0, 4)) & (
        shapely.get_num_geometries(shapes) == 1
    )
    if (others := ~single & ~shapely.is_missing(shapes)).any():
        kind = shapes[others.argmax()].geom_type
        why = (
            f"Row {others.argmax() + 1} is a {kind}, not a point, so the geometry gives no "
            "coordinates."
        )
        return Raw(numbered(table), [*notes, why])
    shapes = shapely.get_geometry(shapes, 0)
    place = np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes)])
    if crs is not None and crs.is_geographic and not in_usual_degrees(crs):
        place, crs = transformed(place, crs, WGS84), as_crs(WGS84)
    names = []
    for name, values in zip(
        ("longitude", "latitude") if crs and crs.is_geographic else "xy", place.T, strict=True
    ):
        same = [column for column in table if key(column) == name]
        if same and np.allclose(
            pd.to_numeric(table[same[0]], errors="coerce"), values, 1e-9, 0, True
        ):
            name = same[0]
        elif same:
            name = f"geometry_{name}"
        table[name] = values
        names.append(name)
    if shapely.has_z(shapes).any() and "z" not in map(key, table):
        table["z"] = shapely.get_z(shapes)
    return Raw(numbered(table), notes, None, tuple(names), crs, geometric=True)
