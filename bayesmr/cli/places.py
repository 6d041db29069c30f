"""New places for a fit: their columns from a file, and their covariates from rasters."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.types import Array
from bayesmr.geometry.frame import Frame
from bayesmr.geometry.projection import is_swapped, recognize
from bayesmr.geometry.systems import north_first, transformed
from bayesmr.inputs.classes import holds_classes, labels
from bayesmr.inputs.source import Source
from bayesmr.inputs.table import Tabular
from bayesmr.io import rasters
from bayesmr.io.headers import holds, key
from bayesmr.io.tables import Table


def as_fitted(table: Table, data: Source, names: Sequence[str]) -> pd.DataFrame:
    """Columns of new rows, each read as what it is in the fit: numbers, classes or times."""
    classes, dated = set(data.class_names), {}
    if isinstance(data, Tabular):
        dated = dict(data.choices.dated)
        classes |= {name for name in data.time_names if holds_classes(data.table[name])}
    times = [
        name
        for name in names
        if name not in classes and (name in (*data.time_names, *dated) or table.holds_dates(name))
    ]
    rows = table.values([name for name in names if name not in times], classes)
    for name in times:
        rows[name] = table.times(name, dated=name in dated)
        if dated.get(name) and rows[name].dtype.kind == "M":  # the fit's had a time zone
            rows[name] = rows[name].dt.tz_localize("UTC")
    return rows


def replicate_times(table: Table, name: str, provenance: Mapping[str, Any]) -> pd.Series:
    """Those of new rows, read as the fit's were: a few names alone may look like dates."""
    dated = provenance.get("dated", False)
    if not dated and isinstance(provenance.get("times", [0])[0], str):
        return table.values([name], [name])[name].astype(object)
    return table.times(name, dated)


def located(table: Table, frame: Frame, given: Sequence[str] = ()) -> tuple[list[str], Array]:
    """The table's columns for a fit's coordinates, and their values in the fit's system."""
    own = list(frame.user_names)
    coords = list(given) or _like(own, table.columns)
    declared = table.crs is not None and frame.user_crs is not None
    if not given and table.place and (declared or not holds(table.columns, coords)):
        if not declared and table.degrees and not all(map(recognize, own[:2])):
            raise ValueError(
                "The file is in degrees, and the fit's coordinates are in no known system. If "
                "they are degrees too, name the file's with --coords."
            )
        coords = [*table.place[:: -1 if not declared and north_first(own) else 1], *own[2:]]
    if len(coords) != len(own):
        raise ValueError(f"--coords must name {len(own)} columns, as the fit has.")
    if len(coords) > 1 and table.declares(coords) and declared:
        coords[:2] = table.place
        points = table.numbers(coords).to_numpy(copy=True)
        points[:, :2] = transformed(points[:, :2], table.crs, frame.user_crs)
        return coords, np.where(np.isinf(points), np.nan, points)
    coords = coords[::-1] if frame.geographic and is_swapped(coords) else coords
    return coords, table.numbers(coords).to_numpy()


def _like(coords: list[str], columns: list[str]) -> list[str]:
    """The columns with these coordinates, which if they are degrees may be spelled otherwise."""
    kinds = [recognize(name) for name in coords]
    found = [column for kind in kinds for column in columns if kind and recognize(column) == kind]
    return found if not holds(columns, coords) and list(map(recognize, found)) == kinds else coords


class Rasters:
    """The files of --raster, by the covariate that each one gives."""

    def __init__(self, flags: Sequence[str] | None, among: Sequence[str] | None = None) -> None:
        self.paths: dict[str, Path] = {}
        self.notes: dict[str, None] = {}
        for flag in flags or ():
            name, _, path = (
                ("", "", flag) if Path(flag).exists() or "=" not in flag else flag.partition("=")
            )
            name = name.strip() or Path(path).stem
            matches = [n for n in among or () if key(n) == key(name)]
            if among is not None and not matches:
                raise ValueError(
                    f"--raster gives {name!r}, and the model's covariates are {list(among)}."
                )
            if (name := [*matches, name][0]) in self.paths:
                raise ValueError(f"--raster gives {name!r} twice.")
            self.paths[name] = Path(path)

    def __iter__(self) -> Iterator[str]:
        return iter(self.paths)

    def at(self, points: Array, crs: object, classes: Sequence[str] = ()) -> pd.DataFrame:
        found = pd.DataFrame(index=range(len(points)))
        if self.paths and points.shape[1] < 2:
            raise ValueError("--raster needs two coordinates.")
        for name, path in self.paths.items():
            values, notes = rasters.sample(path, name, points[:, :2], crs)
            if pd.isna(values).all():
                raise ValueError(
                    " ".join([f"{path} has no value at any of the locations.", *notes])
                )
            found[name] = labels(values) if name in classes else values.astype(float)
            self.notes |= dict.fromkeys(notes)
        return found
