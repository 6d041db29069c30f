"""Views of a fitted covariance, with bands over the covariances that are plausible."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmr.common.checks import as_finite, as_probability
from bayesmr.common.memory import require_memory
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array, Params
from bayesmr.model.structure import SpatialTerm, Structure
from bayesmr.results.grid import Grid

NO_FIELD = "This needs a spatial field, and the formula has no field(...)."


class Member(NamedTuple):
    """One of several plausible covariances."""

    field: SpatialTerm
    params: Params


def _correlations(member: Member, origins: Array, points: Array) -> tuple[Array, Array]:
    """The standard deviation at the points, and their correlations, (origins, points)."""
    field, params = member
    sd = np.sqrt(field.variance(np.vstack([origins, points]), params))
    near, far = sd[: len(origins), None], sd[len(origins) :]
    return far, field.between(points, origins, params).T / near / far


def _banded(
    view: Callable[[Member], Array], members: list[Member], level: float, workers: Workers
) -> Array:
    """The view of the first member, and the lower and upper quantiles of the others'."""
    tail = (1 - as_probability("level", level)) / 2
    centre, *others = workers.map(view, members, "Correlation")
    others = others or [np.full(centre.shape, np.nan)]  # the method gives no uncertainty
    return np.array([centre, *np.quantile(others, [tail, 1 - tail], axis=0)])


class Line:
    def __init__(self, structure: Structure, distances: Any, origin: Any, direction: Any) -> None:
        lower, upper = structure.bounds
        sides = upper - lower
        if origin is not None and structure.projection is not None:
            origin = structure.frame.locations("origin", np.reshape(origin, (1, -1)))
        origin = (lower + upper) / 2 if origin is None else as_finite("origin", origin).ravel()
        longest = np.eye(sides.size)[sides.argmax()]
        direction = longest if direction is None else as_finite("direction", direction).ravel()
        if origin.shape != sides.shape or direction.shape != sides.shape or not direction.any():
            raise ValueError(f"origin and a non-zero direction must each have {sides.size} values.")
        default = np.linspace(0, (1 - 1e-9) * sides.max() / 2, 101)
        self._distances = (
            default if distances is None else as_finite("distances", distances).ravel()
        )
        steps = np.append(0, self._distances)[:, None] * direction / np.linalg.norm(direction)
        self._points = structure.require_inside("the line", origin + steps)

    def correlation(self, members: list[Member], level: float, workers: Workers) -> xr.Dataset:
        def curve(member: Member) -> Array:
            return _correlations(member, self._points[:1], self._points[1:])[1][0]

        rows = zip(
            ("correlation", "lower", "upper"), _banded(curve, members, level, workers), strict=True
        )
        return xr.Dataset(
            {name: ("distance", row) for name, row in rows}, {"distance": self._distances}
        )


class Maps:
    def __init__(self, structure: Structure, origins: Any, axes: Any) -> None:
        self._grid, self._origins = Grid(structure, axes), structure.inside("origins", origins)
        self._structure, self._where = structure, self._grid.within()
        self._points = self._where.inside

    def summarize(self, members: list[Member], level: float, workers: Workers) -> xr.Dataset:
        size = 24.0 * len(members) * len(self._points) * (1 + len(self._origins))
        require_memory(size, "Holding the maps", "Use a coarser grid or fewer origins.")

        def layers(member: Member) -> Array:
            return self._where.fill(np.vstack(_correlations(member, self._origins, self._points)))

        variables = {}
        for suffix, stack in zip(
            ("", "_lower", "_upper"), _banded(layers, members, level, workers), strict=True
        ):
            variables["sd" + suffix] = xr.DataArray(stack[0], dims="point")
            variables["correlation" + suffix] = xr.DataArray(stack[1:], dims=("origin", "point"))
        places = self._structure.frame.coordinates(self._origins, "origin")
        coords = {f"origin_{name}": axis for name, axis in places.items()}
        return self._grid.fold(xr.Dataset(variables)).assign_coords(coords)


def local(
    structure: Structure, axes: Any, members: list[Member], level: float, workers: Workers
) -> xr.Dataset:
    grid = Grid(structure, axes)
    points = (where := grid.within()).inside
    centre = members[0].field.local(points, members[0].params)
    require_memory(
        24.0 * len(members) * len(centre) * len(points), "Holding the maps", "Use a coarser grid."
    )

    def layers(member: Member) -> Array:
        found = member.field.local(points, member.params)
        if "angle" in found:  # it repeats every 180°, so take the nearest to the estimate's
            found["angle"] = centre["angle"] + (found["angle"] - centre["angle"] + 90) % 180 - 90
        return where.fill(np.array(list(found.values())))

    stacks = zip(("", "_lower", "_upper"), _banded(layers, members, level, workers), strict=True)
    rows = {
        n + end: ("point", row)
        for end, stack in stacks
        for n, row in zip(centre, stack, strict=True)
    }
    return grid.fold(xr.Dataset(rows))
