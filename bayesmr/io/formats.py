"""Opening a table in any of the formats, which are told by content and not by name."""

import math
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.errors import TooLargeError
from bayesmr.io import headers, text
from bayesmr.io.limits import require_bytes, require_rows, require_texts
from bayesmr.io.options import ReadOptions

HDF5 = b"\x89HDF"


class Raw(NamedTuple):
    """Cells as the file has them, indexed by row number."""

    cells: pd.DataFrame
    notes: list[str]
    delimiter: str | None = None


def open_table(path: Path, wanted: Sequence[str], options: ReadOptions) -> Raw:
    """``wanted`` names columns that the table should have, which helps to find its header."""
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is a folder." if path.is_dir() else f"There is no file {path}."
        )
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old or a locked Excel file. Save it as .xlsx or .csv.")
    if magic == b"PK\x03\x04":
        return _workbook(path, wanted, options)
    if magic == b"PAR1":
        return _parquet(path)
    if magic in (HDF5, b"CDF\x01", b"CDF\x02"):
        return _netcdf(path, wanted, "h5netcdf" if magic == HDF5 else "scipy")
    require_bytes(path, path.stat().st_size)

    def suits(start: str) -> bool:
        return all(headers.key(name) in headers.key(start) for name in wanted)

    content, guess = text.decode(
        text.read_bytes(path, magic[:2] == b"\x1f\x8b"), options.encoding, suits
    )
    rows, delimiter = text.split(content, options.delimiter)
    require_texts(path, content.count("\n") + content.count(delimiter) * (delimiter != " "))
    cells, notes = headers.tabulate(path, rows, wanted)
    if guess:
        notes.append(f"The file is not UTF-8, and was read as {guess}. --encoding sets another.")
    return Raw(cells, notes, delimiter)


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(
            f"This needs {package}: install it, or bayesmr's extra '{extra}'."
        ) from None


@contextmanager
def readable(path: Path, kind: str) -> Iterator[None]:
    """Libraries report a damaged file by exceptions of every class."""
    try:
        yield
    except (TooLargeError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"{path} is not a complete {kind}: {error}") from error


def _workbook(path: Path, wanted: Sequence[str], options: ReadOptions) -> Raw:
    openpyxl = optional("openpyxl", "xlsx")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and other features that hold no data
        with readable(path, "Excel workbook"):
            with zipfile.ZipFile(file) as archive:
                require_bytes(path, sum(member.file_size for member in archive.infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            heads = {
                name: list(islice(_sheet_rows(sheet), text.HEAD)) for name, sheet in sheets.items()
            }
        filled = [name for name, head in heads.items() if any(any(row[1]) for row in head)]
        suited = [
            name for name in filled if any(headers.holds(row[1], wanted) for row in heads[name])
        ]
        if options.sheet is not None and options.sheet not in sheets:
            raise ValueError(f"There is no sheet {options.sheet!r}, only {list(sheets)}.")
        if options.sheet is None and len(suited) > 1:
            raise ValueError(
                f"The sheets {suited} could each hold the data. Choose one with --sheet."
            )
        name = options.sheet or [*suited, *filled, *sheets][0]
        with readable(path, "Excel workbook"):
            rows = list(_sheet_rows(sheets[name]))
    cells, notes = headers.tabulate(path, iter(rows), wanted)
    return Raw(cells, [f"The sheet {name!r} was read."] * (len(sheets) > 1) + notes)


def _sheet_rows(sheet: Any) -> Iterator[text.Row]:
    sheet.reset_dimensions()  # some programs write wrong ones
    return enumerate(map(list, sheet.iter_rows(values_only=True)), 1)


def _numbered(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(np.arange(1, len(table) + 1)).rename(columns=headers.clean)


def _parquet(path: Path) -> Raw:
    parquet = optional("pyarrow.parquet", "parquet")
    with readable(path, "Parquet file"), parquet.ParquetFile(path) as file:
        about = file.metadata
        require_rows(path, about.num_rows, about.num_columns)
        require_bytes(
            path, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        )
        return Raw(
            _numbered(file.read().to_pandas(ignore_metadata=True, integer_object_nulls=True)), []
        )


def _netcdf(path: Path, wanted: Sequence[str], engine: str) -> Raw:
    """One row for each cell of the wanted variables, with whatever else lies on their axes."""
    with readable(path, "netCDF file"):
        options = {"decode_timedelta": False, "create_default_indexes": False}
        dataset = xr.open_dataset(path, engine=engine, decode_times=False, **options)  # type: ignore[arg-type]
    with dataset:
        names = [str(name) for name in dataset.variables]
        chosen = [names[headers.find_column(names, name)] for name in wanted]
        widest = sorted(dataset.data_vars, key=lambda name: -dataset[name].ndim)[:1]
        own = [name for name in chosen if name in dataset.data_vars] or widest
        dims = dict.fromkeys(dim for name in (*own, *chosen) for dim in dataset[name].dims)
        kept = [
            name for name in names if dataset[name].dims and set(dataset[name].dims) <= set(dims)
        ]
        if not kept:
            raise ValueError(f"{path} has no gridded variable.")
        require_rows(path, math.prod(dataset.sizes[dim] for dim in dims), len(kept))
        with readable(path, "netCDF file"):
            sizes = {dim: dataset.sizes[dim] for dim in dims}
            columns = {n: _dated(dataset[n].variable).set_dims(sizes).values.ravel() for n in kept}
    return Raw(_numbered(pd.DataFrame(columns)), [])


def _dated(variable: xr.Variable) -> xr.Variable:
    """Times in a model's own calendar stay numbers, which tell the replicates apart as well."""
    try:
        return xr.coders.CFDatetimeCoder(use_cftime=False).decode(variable)
    except (ValueError, OverflowError):
        return variable
