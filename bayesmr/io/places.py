"""The columns that hold a file's own points, whatever its format."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.types import Array
from bayesmr.geometry.projection import recognize
from bayesmr.geometry.systems import same_places, transformed, usual_system
from bayesmr.io.headers import key


def as_written(table: pd.DataFrame, positions: list[int]) -> Array:
    """Some columns as numbers, with NaN for any other cell."""
    columns = (pd.to_numeric(table.iloc[:, i].astype(object), errors="coerce") for i in positions)
    return np.column_stack([column.to_numpy(float) for column in columns])


def with_points(
    table: pd.DataFrame, points: Array, crs: Any
) -> tuple[pd.DataFrame, tuple[str, ...], Any]:
    """The table with columns for the points, their names, and the system that they are then in.

    They are longitude and latitude in the usual degrees, or else x and y.
    """
    if crs is not None and (usual := usual_system(crs)) is not crs:
        table = _without_false_degrees(table, points, crs)
        points, crs = transformed(points, crs, usual), usual
    usual_names = ("longitude", "latitude") if crs is not None and crs.is_geographic else "xy"
    table, names = table.copy(), []
    for name, values in zip(usual_names, points.T, strict=True):
        if same := [i for i, column in enumerate(table) if key(column) == name]:
            equal = np.allclose(as_written(table, same[:1])[:, 0], values, 1e-9, 0, True)
            name = table.columns[same[0]] if equal else f"geometry_{name}"
        table[name] = values
        names.append(name)
    return table, tuple(names), crs


def _without_false_degrees(table: pd.DataFrame, points: Array, crs: Any) -> pd.DataFrame:
    """Columns of grads, or of a rotated grid, must not pass for longitude and latitude."""
    kinds = [recognize(name) for name in table]
    if not {"longitude", "latitude"} <= set(kinds):
        return table
    pair = [kinds.index("longitude"), kinds.index("latitude")]
    if not same_places(as_written(table, pair), points, crs):
        return table
    return table.rename(columns={name: f"grid_{name}" for name in table.columns[pair]})
