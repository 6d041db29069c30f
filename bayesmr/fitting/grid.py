"""Regular grids of prediction points."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.checks import as_count, as_finite, as_floats
from bayesmr.common.lazy import lazy
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.geometry.points import grid_points
from bayesmr.model.prediction import Points
from bayesmr.model.structure import Structure

_BYTES_PER_POINT = 300
_DEGREES = [
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
]


class Grid:
    def __init__(self, structure: Structure, axes: Any) -> None:
        """``axes`` is a number of points along the longest side, or one vector for each axis."""
        self.names = structure.frame.user_names
        self._structure = structure
        projection = structure.projection
        self.own = isinstance(axes, Integral)
        """Chosen here. Its corners may then lie outside a projected structure, which is no news."""
        if self.own:
            lower, upper = structure.bounds if projection is None else projection.bounds
            sides = upper - lower
            if projection is not None:
                sides[0] *= np.cos(np.radians((lower[1] + upper[1]) / 2))
            steps = (as_count("axes", axes, 2) - 1) * sides / sides.max()
            counts = np.maximum(np.rint(steps).astype(int), 1) + 1
            self._require_memory(counts)
            axes = [np.linspace(*ends) for ends in zip(lower, upper, counts, strict=True)]
        self.axes = [as_finite(f"axes[{i}]", axis) for i, axis in enumerate(axes)]
        if len(self.axes) != structure.dim or any(a.ndim != 1 or not a.size for a in self.axes):
            raise ValueError(
                f"axes must be a number of points or {structure.dim} vectors of coordinates, got "
                f"the shapes {[axis.shape for axis in self.axes][:5]}."
            )
        self.shape = tuple(axis.size for axis in self.axes)
        self._require_memory(self.shape)

    @staticmethod
    def _require_memory(shape: Any) -> None:
        what = f"A grid of {' × '.join(map(str, shape))} points"
        require_memory(_BYTES_PER_POINT * np.prod(shape, dtype=float), what, "Use a coarser grid.")

    @lazy
    def cells(self) -> Array:
        """In the user's coordinates."""
        return grid_points(self.axes)

    @lazy
    def points(self) -> Array:
        """In the structure's coordinates."""
        return self._structure.frame.locations("the grid", self.cells)

    def within(self) -> Points:
        """For a map of the model itself, which needs a grid in its domain."""
        if self._structure.projection is None:
            self._structure.require_inside("the grid", self.points)
        return Points(self._structure, self.points, self.own)

    def covariates(self, values: Any) -> Any:
        """Columns from a dict of surfaces or constants, or from an array (*shape, p) or (p,)."""
        if values is None:
            return None
        if hasattr(values, "items") and not isinstance(values, pd.DataFrame):
            return pd.DataFrame({name: self._column(name, v) for name, v in values.items()})
        array = as_floats("covariates", self._aligned(values))
        if array.shape == self.shape or array.ndim == 0:
            array = array[..., None]
        return np.column_stack([self._column("covariates", c) for c in np.moveaxis(array, -1, 0)])

    def _aligned(self, values: Any) -> Array:
        if isinstance(values, xr.DataArray) and set(self.names) <= set(values.dims):
            for name, axis in zip(self.names, self.axes, strict=True):
                given = values[name].values if name in values.coords else axis
                if given.shape != axis.shape or np.abs(given - axis).max() > 1e-6 * np.ptp(axis):
                    raise ValueError(f"A covariate's {name} coordinates differ from the grid's.")
            values = values.transpose(*self.names, ...)
        if np.asarray(values).dtype.kind == "M":
            return np.asarray(values)
        classes = np.asarray(values).dtype.kind in "OU"
        return np.asarray(values, object) if classes else as_floats("covariates", values)

    def _column(self, name: str, values: Any) -> Array:
        array = self._aligned(values)
        if array.shape not in ((), self.shape):
            raise ValueError(
                f"{name} must be a constant or have the grid's shape {self.shape}, "
                f"got {array.shape}."
            )
        return np.broadcast_to(array, self.shape).ravel()

    def label(self, array: xr.DataArray) -> xr.DataArray:
        """Replace the last dimension, ``point``, by the grid's axes."""
        values = array.values.reshape(*array.shape[:-1], *self.shape)
        attrs = _DEGREES if self._structure.frame.geographic else [{}] * len(self.axes)
        coords = {
            n: (n, axis, dict(a)) for n, axis, a in zip(self.names, self.axes, attrs, strict=True)
        }
        return xr.DataArray(values, coords, (*array.dims[:-1], *self.names))

    def fold(self, result: xr.Dataset) -> xr.Dataset:
        return xr.Dataset({name: self.label(array) for name, array in result.data_vars.items()})
