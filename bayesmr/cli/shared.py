"""What several commands do: checking output, opening fits and grids, and reaching a cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.files import require_writable
from bayesmr.fitting.result import Fit
from bayesmr.geometry.projection import nearest_turn, recognize
from bayesmr.inputs.source import Source
from bayesmr.io.fits import load
from bayesmr.io.formats import optional
from bayesmr.io.headers import holds
from bayesmr.io.limits import require_cells
from bayesmr.io.options import ReadOptions
from bayesmr.io.tables import Table


def read_options(given: SimpleNamespace) -> ReadOptions:
    values = ((f.name, getattr(given, f.name, None)) for f in fields(ReadOptions))
    return ReadOptions(**{name: value for name, value in values if value is not None})


def require_free(path: Path, overwrite: bool, *inputs: Path | None) -> None:
    require_writable(path)
    if any(
        source and source.exists() and path.exists() and path.samefile(source) for source in inputs
    ):
        raise ValueError(f"Cannot write {path}: it is an input of this command.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Give --overwrite to replace it.")


def fit_path(path: Path) -> Path:
    return path / "fit.nc" if path.is_dir() else path


def open_fit(given: SimpleNamespace) -> Fit:
    return load(fit_path(given.fit), cores=given.cores, progressbar=not given.quiet)


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    with optional("distributed", "dask").Client(
        address, timeout=10, set_as_default=False
    ) as client:
        yield client


def like(coords: list[str], columns: list[str]) -> list[str]:
    """The columns with these coordinates, which if they are degrees may be spelled otherwise."""
    kinds = [recognize(name) for name in coords]
    found = [column for kind in kinds for column in columns if kind and recognize(column) == kind]
    return found if not holds(columns, coords) and list(map(recognize, found)) == kinds else coords


def _grid_rows(given: SimpleNamespace, data: Source) -> pd.DataFrame:
    """The reading flags are for the main file, so they come second."""
    own, coords = read_options(given), list(data.coordinate_names)
    needed = [name for name in data.covariate_names if name not in data.optional_names]
    for options in ReadOptions(na=own.na, keep_codes=own.keep_codes), own:
        try:
            table = Table(given.grid, coords + needed, options)
            more = [name for name in data.optional_names if holds(table.columns, [name])]
            plain = needed + [name for name in more if name not in data.time_names]
            rows = table.values(like(coords, table.columns) + plain, data.class_names)
            times = {name: table.times(name) for name in more if name in data.time_names}
            return rows.set_axis(coords + plain, axis=1).assign(**times)
        except ValueError as error:
            cause = str(error)
    raise ValueError(f"In {given.grid}: {cause}")


def map_cells(given: SimpleNamespace, data: Source) -> tuple[Any, Any] | None:
    """The axes and the covariates for `Fit.surface`. A grid's file may lack some of its cells."""
    if (structure := data.structure) is None:
        if given.grid is not None:
            raise ValueError("--grid is for a map, and the formula has no field(...).")
        return None
    coords, sides = list(data.coordinate_names), np.ptp(structure.bounds, axis=0)
    covariates, replicates = list(data.covariate_names), len(data.replicates)
    if given.grid is None:
        require_cells(replicates * np.prod(1 + given.grid_size * sides / sides.max()))
        return given.grid_size, None
    cells = _grid_rows(given, data)
    held = {name: value for name, value in data.typical().items() if name not in cells}
    covariates = [name for name in covariates if name not in held]
    if (projection := structure.projection) is not None:
        cells[coords[0]] = nearest_turn(cells[coords[0]].to_numpy(), projection.bounds[:, 0].mean())
    cells = cells.dropna(subset=coords)
    axes = [np.unique(cells[name]) for name in coords]
    size = np.prod([axis.size for axis in axes], dtype=float)
    if size > 20 * len(cells) or min(map(len, axes)) < 2 or cells.duplicated(coords).any():
        raise ValueError(
            f"The rows of {given.grid} are not the cells of a grid: use bayesmr predict."
        )
    require_cells(replicates * size)
    full = cells.set_index(coords)[covariates]
    full = full.reindex(pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0])
    shape = [axis.size for axis in axes]
    return axes, {name: full[name].to_numpy().reshape(shape) for name in covariates} | held or None
