"""For a ``bym2`` term: reading the neighbours, and writing each district's risk."""

import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayesmr.cli.predict import renamed
from bayesmr.cli.shared import read_options
from bayesmr.common.files import write_bytes
from bayesmr.inputs.adjacency import Shapes
from bayesmr.inputs.formula import Formula
from bayesmr.io import features
from bayesmr.io.kinds import kind_of
from bayesmr.io.options import ReadOptions
from bayesmr.io.raw import optional
from bayesmr.io.tables import Table, write_csv
from bayesmr.results.districts import risks
from bayesmr.results.result import Fit


def adjacency(given: SimpleNamespace, formulas: list[Formula]) -> Any:
    """From the polygons of the main file, from --adjacency, or from both."""
    ids = [e.arguments[0].text for f in formulas for e in f.effects if e.kind == "bym2"]
    if not ids:
        if given.adjacency is not None:
            raise ValueError("--adjacency is for a --formula with bym2(...).")
        return None
    own = _shapes(given.file, ids, read_options(given))
    if given.adjacency is None and own is None:
        raise ValueError(
            "bym2 needs the districts' neighbours. Fit a file of polygons, or give --adjacency a "
            "file of polygons or of two columns of ids."
        )
    listed = given.adjacency and (
        _shapes(given.adjacency, ids, ReadOptions()) or _pairs(given.adjacency)
    )
    return listed if own is None else own._replace(given=listed)


def _shapes(path: Path, ids: list[str], options: ReadOptions) -> Shapes | None:
    if kind_of(path) not in features.KINDS:
        return None
    found = features.read(path, options.sheet, options.encoding)
    if found.shapes is None or not any(
        "Polygon" in getattr(s, "geom_type", "") for s in found.shapes
    ):
        return None
    ids = list(dict.fromkeys(ids))
    return Shapes(Table(path, ids, options).values(ids, ids), found.shapes, found.crs)


def _pairs(path: Path) -> Any:
    table = Table(path, [], ReadOptions())
    if len(table.columns) != 2:
        raise ValueError(f"{path} must have two columns of ids, but has {table.columns}.")
    return table.values(table.columns, table.columns)


def write_risks(fit: Fit, table: Path, package: Path) -> None:
    """Always as a table, and with polygons as a GeoPackage too."""
    if (found := risks(fit)) is None:
        return
    ids, figures = found.table.index.to_frame(), found.table.reset_index(drop=True)
    rows = renamed(ids, [*figures, "fid", "geom"]).join(figures)
    write_csv(rows, table)
    if (outlines := found.outlines) is None:
        return
    pyogrio, shapely = optional("pyogrio", "gis"), optional("shapely", "gis")
    columns = [
        np.asarray(column, None if column.dtype.kind == "f" else object)
        for _, column in rows.items()
    ]
    # GDAL takes some paths for addresses, so it writes elsewhere.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")  # nor had the polygons one
        pyogrio.raw.write(
            draft := Path(folder, "districts.gpkg"), shapely.to_wkb(outlines.shapes()), columns,
            list(rows), driver="GPKG", geometry_type="MultiPolygon", crs=outlines.crs,
        )  # fmt: skip
        write_bytes(package, draft.read_bytes(), True)
