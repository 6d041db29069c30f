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
from bayesmr.io.fits import load
from bayesmr.io.formats import optional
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


def map_cells(
    given: SimpleNamespace, coords: list[str], covariates: list[str], replicates: int, sides: Any
) -> tuple[Any, Any]:
    """The axes and the covariates for `Fit.surface`. A grid's file may lack some of its cells."""
    if given.grid is None:
        require_cells(replicates * np.prod(1 + given.grid_size * sides / sides.max()))
        return given.grid_size, None
    options = ReadOptions(
        na=getattr(given, "na", None) or (), keep_codes=getattr(given, "keep_codes", False)
    )
    try:
        cells = Table(given.grid, coords + covariates, options).numbers(coords + covariates)
    except ValueError as error:
        raise ValueError(f"In {given.grid}: {error}") from None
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
    return axes, {name: full[name].to_numpy().reshape(shape) for name in covariates} or None
