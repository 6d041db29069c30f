"""What every reader of a file returns, and what they all need."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmr.common.errors import TooLargeError
from bayesmr.common.files import NO_ROOM
from bayesmr.common.types import Array
from bayesmr.io.headers import clean

EXACT = 2**53
"""From here on, a float does not hold every whole number."""


class Axis(NamedTuple):
    """A dimension of a netCDF file, and the columns that tell its positions apart."""

    size: int
    columns: list[str]
    vertical: bool


class Raw(NamedTuple):
    """Cells as the file has them, indexed by row number."""

    cells: pd.DataFrame
    notes: list[str]
    delimiter: str | None = None
    place: tuple[str, ...] = ()  # the columns that the file declares to be its x and y
    crs: Any = None  # of those columns
    axes: Mapping[str, Axis] = {}
    geometric: bool = False  # whether the place comes from a geometry
    uncalculated: Mapping[int, tuple[int, str]] = {}  # by column, a row and the formula there


class Refused(ValueError):
    """The file is whole, but will not be read."""


def not_local(path: Path) -> Refused:
    return Refused(
        f"{path} points to other files or to addresses, and only a file that holds its own data "
        "is read. Save the data themselves, as GeoTIFF, netCDF or GeoPackage."
    )


def choose_layer(path: Path, names: list[str], layer: str | None) -> str:
    if layer not in names and (layer is not None or len(names) != 1):
        raise Refused(
            f"{path} has the layers {names}. Choose one: with --sheet for the data, and as "
            "FILE:LAYER for polygons."
        )
    return layer or names[0]


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise Refused(f"This needs {package}: install it, or bayesmr's extra '{extra}'.") from None


@contextmanager
def readable(path: Path, kind: str) -> Iterator[None]:
    """Libraries report a damaged file by exceptions of every class."""
    try:
        yield
    except (TooLargeError, MemoryError, Refused):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            raise OSError(f"Cannot read {path}: there is no room for a temporary copy.") from None
        raise ValueError(f"{path} is not a complete {kind}: {error}") from error


def with_gaps(values: Any) -> Array:
    """NaN where an array is masked. Whole numbers that a float would round stay whole."""
    if not np.ma.is_masked(values):
        return np.asarray(values)
    if values.dtype.kind == "f":
        return values.filled(np.nan)
    large = (np.abs(values.compressed().astype(float)) >= EXACT).any()
    return values.astype(object if large else float).filled(np.nan)


def numbered(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(np.arange(1, len(table) + 1)).rename(columns=clean)
