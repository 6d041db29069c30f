"""What every reader of a file returns, and what they all need."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmr.common.errors import TooLargeError
from bayesmr.io.headers import clean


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
        raise ValueError(f"{path} is not a complete {kind}: {error}") from error


def numbered(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(np.arange(1, len(table) + 1)).rename(columns=clean)
