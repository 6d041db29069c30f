"""How a nonstationary lattice's parameters vary: each is a regression on some surfaces."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from bayesmr.common.checks import as_floats, one_of
from bayesmr.common.types import Array
from bayesmr.lattice.grids import Mesh

VARYING = ("kappa", "sigma", "alpha", "anisotropy")
SLOPE_SD = 0.4
"""The prior standard deviation of every slope. The surfaces are scaled to suit it."""

Surface = Callable[[Array], Array]


class Variation:
    """``surfaces[name]`` maps points to regressors, (n, k). The buffer takes the edge's values."""

    def __init__(
        self, request: Any, mesh: Mesh, bounds: Array, names: tuple[str, ...], anisotropic: bool
    ) -> None:
        if isinstance(request, bool):
            request = VARYING[: 3 + anisotropic] if request else ()
            request = [name for name in request if name != "alpha" or mesh.levels > 1]
        if not isinstance(request, Mapping):
            request = dict.fromkeys([request] if isinstance(request, str) else request, True)
        if "anisotropy" in request and not anisotropic:
            raise ValueError("The anisotropy can vary only in Lattice(X, anisotropic=True).")
        self.surfaces: dict[str, Surface] = {}
        for name in sorted(one_of("nonstationary", name, VARYING) for name in request):
            if request[name] is True:
                self.surfaces[name] = partial(mesh.smooth_basis, bounds=bounds)
            else:
                self.surfaces[name] = _Covariates(name, request[name], mesh, bounds, names)
        self.at_nodes = {name: surface(mesh.nodes) for name, surface in self.surfaces.items()}

    @property
    def in_autoregression(self) -> bool:
        """Whether B varies, and not only the amplitudes."""
        return bool(self.surfaces.keys() & {"kappa", "anisotropy"})

    def shape(self, name: str) -> tuple[int, ...]:
        """Of the parameter ``{name}_slopes``."""
        k = self.at_nodes[name].shape[1]
        return (k, 2) if name == "anisotropy" else (k,)


class _Covariates:
    """A user's surfaces, each standardised over the finest nodes."""

    def __init__(
        self, name: str, given: Any, mesh: Mesh, bounds: Array, names: tuple[str, ...]
    ) -> None:
        self._name, self._mesh, self._box = name, mesh, bounds
        parts = given if isinstance(given, list | tuple) else [given]
        self.parts = [_as_function(name, part, names) for part in parts]
        values = self._raw(np.vstack([mesh.nodes, bounds]))[-mesh.sizes[-1] - 2 : -2]
        self._mean, self._sd = values.mean(axis=0), values.std(axis=0)
        if not np.all(self._sd > 1e-12 * np.abs(self._mean)):
            raise ValueError(f"A covariate surface for {name} is constant over the lattice.")

    def _raw(self, points: Array) -> Array:
        inside = np.clip(self._mesh.unwrapped(points, self._box), *self._box)
        values = np.column_stack([as_floats("A surface", part(inside)) for part in self.parts])
        if len(values) != len(points):
            raise ValueError(f"A surface for {self._name} must return one row for each point.")
        if (bad := ~np.isfinite(values).all(axis=1)).any():
            raise ValueError(
                f"A covariate surface for {self._name} does not cover the lattice: it has no value "
                f"at {inside[bad][0].tolist()}. It must cover the whole bounding box."
            )
        return values

    def __call__(self, points: Array) -> Array:
        return (self._raw(points) - self._mean) / self._sd


def _as_function(name: str, surface: Any, names: tuple[str, ...]) -> Surface:
    if callable(surface):
        return surface
    if not isinstance(surface, xr.DataArray) or not set(surface.dims) == set(names) <= set(
        surface.coords
    ):
        raise TypeError(
            f"nonstationary[{name!r}] must be True, a function of points, or a DataArray with the "
            f"coordinates {names}."
        )
    axes, values = [surface[axis].values for axis in names], surface.transpose(*names).values
    return RegularGridInterpolator(axes, values.astype(float), bounds_error=False)
