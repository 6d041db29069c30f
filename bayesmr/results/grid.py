"""Regular grids of prediction points."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.checks import as_count, as_finite, as_floats, unmasked
from bayesmr.common.lazy import lazy
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.geometry.points import axis_role, grid_points
from bayesmr.model.prediction import Points
from bayesmr.model.structure import Structure

_BYTES_PER_POINT = 300
DEGREES = [
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
]


class Grid:
    def __init__(self, structure: Structure, axes: Any, bounds: Array | None = None) -> None:
        """``axes`` is one vector for each axis, or a number of points along the longest side.

        That is of the ``bounds``, by default the structure's.
        """
        self.names = structure.frame.user_names
        self._structure = structure
        projection = structure.projection
        self.own = isinstance(axes, Integral)
        """Chosen here. Its corners may then lie outside a projected structure, which is no news."""
        if self.own:
            lower, upper = structure.frame.user_bounds if bounds is None else bounds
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

    def _labelled(self, values: xr.DataArray) -> xr.DataArray:
        """A raster is read by its labels, whichever way it is stored."""
        dims: dict[Any, Any] = {axis_role(dim): dim for dim in values.dims if axis_role(dim)}
        dims |= {str(dim).casefold(): dim for dim in values.dims}
        roles = [axis_role(name) for name in self.names]
        own = [
            dims.get(name.casefold(), dims.get(role))
            for name, role in zip(self.names, roles, strict=True)
        ]
        if None in own:
            if len(self.axes) > 1 and any(
                axis_role(dim) or dim in values.coords for dim in values.dims[:2]
            ):
                raise ValueError(
                    f"A covariate has the dimensions {values.dims}, and the grid has {self.names}. "
                    "Rename them alike."
                )
            return values
        for name, dim, axis in zip(self.names, own, self.axes, strict=True):
            given = values[dim].values if dim in values.coords else axis
            if given.shape != axis.shape or np.abs(
                np.sort(given) - np.sort(axis)
            ).max() > 1e-6 * np.ptp(axis):
                raise ValueError(f"A covariate's {name} coordinates differ from the grid's.")
            values = values.isel({dim: np.argsort(given)[np.argsort(np.argsort(axis))]})
        return values.transpose(*own, ...)

    def _aligned(self, values: Any) -> Array:
        if isinstance(values, pd.DataFrame) and values.index.name and values.columns.name:
            values = xr.DataArray(values)
        if isinstance(values, xr.DataArray) and values.ndim:
            values = self._labelled(values)
        values = unmasked("covariates", values)
        if np.asarray(values).dtype.kind in "Miu":  # a float cannot hold every identifier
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

    def by_time(self, values: Mapping[str, Any], count: int) -> list[Any]:
        """`covariates` at each of some times. An array may have them as a first axis."""

        def at(value: Any, i: int) -> Any:
            if np.ndim(value) != len(self.shape) + 1:
                return value
            if len(value) != count:
                raise ValueError(f"A covariate has {len(value)} layers, for {count} times.")
            return value[i]

        return [self.covariates({n: at(v, i) for n, v in values.items()}) for i in range(count)]

    def label(self, array: xr.DataArray) -> xr.DataArray:
        """Replace the last dimension, ``point``, by the grid's axes."""
        values = array.values.reshape(*array.shape[:-1], *self.shape)
        attrs = DEGREES if self._structure.frame.geographic else [{}] * len(self.axes)
        coords = {
            n: (n, axis, dict(a)) for n, axis, a in zip(self.names, self.axes, attrs, strict=True)
        }
        return xr.DataArray(values, coords, (*array.dims[:-1], *self.names))

    def fold(self, result: xr.Dataset) -> xr.Dataset:
        return xr.Dataset({name: self.label(array) for name, array in result.data_vars.items()})
