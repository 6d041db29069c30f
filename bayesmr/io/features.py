"""Files of features, each a geometry with its attributes: points to fit, or polygons."""

import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmr.common.types import Array
from bayesmr.geometry.systems import WGS84, as_crs
from bayesmr.io import geopackages, shapefiles
from bayesmr.io.headers import holds
from bayesmr.io.kinds import kind_of
from bayesmr.io.limits import require_bytes, require_rows
from bayesmr.io.places import with_points
from bayesmr.io.raw import EXACT, Raw, Refused, not_local, numbered, optional, readable

KINDS = ("shapefile", "zipped shapefile", "geopackage", "geojson", "parquet")
NO_POINTS = "so the geometry gives no coordinates."


class Features(NamedTuple):
    """``shapes`` is None for a table with no geometry."""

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
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            if kind == "geopackage":
                copy = geopackages.copy(path, folder)
                return _with_gdal(path, copy, layer=geopackages.layer_in(path, copy, layer))
            if kind == "shapefile":
                copy = shapefiles.copy(path, folder)
            else:
                copy = shapefiles.unpack(path, layer, folder)
            # Otherwise GDAL reads a field of 19 digits as floats.
            return _with_gdal(path, copy, encoding=encoding, ADJUST_TYPE="YES")


def _with_gdal(path: Path, copy: Path, **options: Any) -> Features:
    pyogrio, shapely = optional("pyogrio", "gis"), optional("shapely", "gis")
    about = pyogrio.read_info(copy, force_feature_count=True, **options)
    require_rows(path, about["features"], len(about["fields"]) + 4)
    options |= {"return_fids": True}
    meta, keys, shapes, fields = pyogrio.raw.read(copy, datetime_as_string=True, **options)
    table = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)), range(len(keys)))
    for name in _rounded(table):  # pyogrio turns whole numbers into floats if one is missing
        filled = '"{}" IS NOT NULL'.format(name.replace('"', '""'))
        _, own, _, (values,) = pyogrio.raw.read(
            copy, columns=[name], where=filled, read_geometry=False, **options
        )
        table[name] = pd.Series(values, own, object).reindex(keys).to_numpy()
    if about["fid_column"] and about["fid_column"] not in table:
        table[about["fid_column"]] = keys
    crs = as_crs(meta["crs"]) if meta["crs"] else None
    known = crs is not None and not crs.name.startswith("Undefined") and not crs.is_engineering
    layer = options.get("layer")
    notes = [f"The layer {layer!r} was read."] * bool(layer and len(pyogrio.list_layers(copy)) > 1)
    return Features(path, table, shapely.from_wkb(shapes), crs if known else None, notes)


def _rounded(table: pd.DataFrame) -> list[str]:
    """The columns of floats that may have lost the last digits of identifiers."""
    return [str(name) for name, c in table.select_dtypes(float).items() if c.abs().max() >= EXACT]


def _geojson(path: Path) -> Features:
    """Read here, because GDAL would take some JSON for an instruction to open other files."""
    geometry, document = optional("shapely.geometry", "gis"), json.loads(path.read_bytes())
    crs = _geojson_system(path, document.get("crs"))
    if "type" not in document:
        raise Refused(f"{path} is JSON, but not GeoJSON.")
    single = document if document["type"] == "Feature" else {"geometry": document}
    found = document["features"] if document["type"] == "FeatureCollection" else [single]
    rows = [feature.get("properties") or {} for feature in found]
    require_rows(path, len(rows), len(names := list(set().union(*rows))) + 4)
    keys = [feature.get("id") for feature in found]
    if any(key is not None for key in keys) and keys != [row.get("id") for row in rows]:
        own = "feature_id" if holds(names, ["id"]) else "id"
        rows = [row | {own: row.get(own, key)} for row, key in zip(rows, keys, strict=True)]
    table = pd.DataFrame(rows, range(len(rows)))
    for name in _rounded(table):
        table[name] = pd.Series([row.get(name) for row in rows], dtype=object)
    shapes = np.empty(len(found), object)
    shapes[:] = [geometry.shape(f["geometry"]) if f.get("geometry") else None for f in found]
    return Features(path, table, shapes, crs, [])


def _geojson_system(path: Path, told: dict[str, Any] | None) -> Any:
    if not told:
        return as_crs(WGS84)
    if (kind := str(told.get("type")).casefold()) not in ("name", "epsg"):
        raise not_local(path)
    return as_crs(told["properties"]["name" if kind == "name" else "code"])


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
        why = f"Row {others.argmax() + 1} is a {kind}, not a point, {NO_POINTS}"
        return Raw(numbered(table), [*notes, why])
    shapes = shapely.get_geometry(shapes, 0)
    place = np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes)])
    table, names, crs = with_points(table, place, crs)
    if shapely.has_z(shapes).any() and not holds(list(table), ["z"]):
        table["z"] = shapely.get_z(shapes)
    return Raw(numbered(table), notes, None, names, crs, geometric=True)
