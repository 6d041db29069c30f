"""The map that a command was asked for: its cells, their covariates, and its times."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.cli.places import Rasters, as_fitted, located, replicate_times
from bayesmr.cli.shared import read_options
from bayesmr.common.types import Array
from bayesmr.inputs.source import Source
from bayesmr.io.headers import holds
from bayesmr.io.limits import require_cells
from bayesmr.io.options import ReadOptions
from bayesmr.io.polygons import Polygons
from bayesmr.io.tables import Table
from bayesmr.results.cells import gridded
from bayesmr.results.grid import Grid
from bayesmr.results.result import Fit

_FLAGS = ("grid", "mask", "exceed", "excursion", "polygons", "raster")


def planned(
    given: SimpleNamespace, data: Source, provenance: Mapping[str, Any], whole: Source
) -> "Map | None":
    """For the data of one response among the ``whole``, whose covariates --raster may give."""
    if data.structure is not None:
        known = dict.fromkeys(n for part in whole.responses for n in part.covariate_names)
        paths = Rasters(given.raster, list(known)).paths.items()
        own = [f"{name}={path}" for name, path in paths if name in data.covariate_names]
        return Map(SimpleNamespace(**vars(given) | {"raster": own}), data, provenance)
    if any(part.structure is not None for part in whole.responses):
        return None
    if flags := [flag for flag in _FLAGS if getattr(given, flag, None) is not None]:
        raise ValueError(f"--{flags[0]} is for a map, and the formula has no field(...).")
    return None


class Map:
    """Everything that can be read and refused before the fit."""

    def __init__(self, given: SimpleNamespace, data: Source, provenance: Mapping[str, Any]) -> None:
        assert data.structure is not None
        self._given, self._data, self._frame = given, data, data.structure.frame
        self._time = next(iter(data.time_names), provenance.get("time_column"))
        self._provenance = provenance
        if given.excursion is not None and (given.exceed is None or not 0 < given.excursion < 1):
            raise ValueError("--excursion is a probability, such as 0.95, and goes with --exceed.")
        self.rasters = Rasters(given.raster, data.covariate_names)
        if given.raster:
            self._frame.require_east_first()
        self.times: list[Any] | None = None
        self.covariates: dict[str, Any] = {}
        region = None if given.mask is None else self.polygons(given.mask)
        if given.grid is None:
            bounds = self._frame.user_bounds
            bounds[:, :2] = bounds[:, :2] if region is None else region.bounds
            sides = np.ptp(bounds, axis=0)
            require_cells(len(data.replicates) * np.prod(1 + given.grid_size * sides / sides.max()))
            self.grid = Grid(data.structure, given.grid_size, bounds)
        else:
            self.grid = Grid(data.structure, self._read_grid())
        cells, shape = self.grid.cells, self.grid.shape
        sampled = self.rasters.at(cells, self._frame.user_crs, data.class_names)
        self.covariates |= {
            name: column.to_numpy().reshape(shape) for name, column in sampled.items()
        }
        self._mask = None if region is None else region.contain(cells).reshape(shape)
        if self._mask is not None and not self._mask.any():
            raise ValueError(f"No cell of the map lies in {given.mask}.")
        self.notes = [*self.rasters.notes, *(region.notes if region else ())]

    def polygons(self, path: Any) -> Polygons:
        if len(self._frame.names) < 2:
            raise ValueError("Polygons need a map in two dimensions.")
        return Polygons(path, self._frame)

    def surface(self, fit: Fit, executor: Any) -> xr.Dataset:
        given, plain = self._given, self._given.grid is None and self._mask is None
        return fit.surface(
            given.grid_size if plain else self.grid.axes, self.covariates or None, times=self.times,
            mask=self._mask, exceed=given.exceed, excursion=given.excursion, executor=executor,
        )  # fmt: skip

    def _rows(self) -> pd.DataFrame:
        """The reading flags are for the main file, so they come second."""
        own, data, coords = read_options(self._given), self._data, list(self._data.coordinate_names)
        others = [
            name for name in data.covariate_names if name not in [*self.rasters, *data.time_names]
        ]
        needed = [name for name in others if name not in data.optional_names]
        for options in ReadOptions(na=own.na, keep_codes=own.keep_codes), own:
            try:
                table = Table(self._given.grid, coords + needed, options)
                names = [n for n in others if n in needed or holds(table.columns, [n])]
                timed = self._time is not None and holds(table.columns, [self._time])
                rows = as_fitted(table, data, names + list(data.time_names[:1]) * timed)
                rows[coords] = located(table, self._frame)[1]
                if self._time and timed and not data.time_names:
                    rows[self._time] = replicate_times(table, self._time, self._provenance)
                return rows
            except ValueError as error:
                cause = str(error)
        raise ValueError(f"In {self._given.grid}: {cause}")

    def _read_grid(self) -> list[Array]:
        axes, self.covariates, times = gridded(
            self._rows(), self._data, self._time, f"The rows of {self._given.grid}"
        )
        if times is not None:
            dated = isinstance(times, pd.DatetimeIndex)
            self.times = [time.isoformat() if dated else time for time in times]
        count = max(len(self._data.replicates), len(self.times or ()))
        require_cells(count * np.prod([axis.size for axis in axes], dtype=float))
        return axes
