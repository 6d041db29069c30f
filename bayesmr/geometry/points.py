"""Sets of points."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import spatial

from bayesmr.common.types import Array

_ROLES = {
    "x": r"x(coord(inate)?)?|east(ing)?|lon|long|lng|longitude",
    "y": r"y(coord(inate)?)?|north(ing)?|lat|latitude",
}


def column_names(table: Any) -> tuple[str, ...]:
    """The names of a DataFrame's columns, or a Series' name, if they are distinct strings."""
    names = list(table.columns) if hasattr(table, "columns") else [getattr(table, "name", None)]
    named = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return tuple(map(str, names)) if named else ()


def in_order(name: str, X: Any, names: Sequence[str]) -> Any:
    """A table's columns in the order of some names, whatever their case; or else as they come."""
    given = column_names(X) if hasattr(X, "columns") else ()
    own, wanted = ([re.sub(r"[\s_]", "", n).casefold() for n in v] for v in (given, names))
    if set(given) == set(names):
        return X[list(names)]
    if sorted(own) == sorted(wanted) and len(set(own)) == len(own):
        return X[[given[own.index(n)] for n in wanted]]
    roles = [[axis_role(n) for n in v[:2]] for v in (given, names)]
    crossed = set(roles[0]) == {"x", "y"} and roles[0] == roles[1][::-1]
    if len(own) == len(wanted) and (
        crossed or any(n in wanted and wanted[i] != n for i, n in enumerate(own))
    ):
        raise ValueError(
            f"{name} has the columns {list(given)}, and the model's are {list(names)}, in that "
            "order. Name them alike."
        )
    return X


def axis_role(name: Any) -> str | None:
    """Whether a name says "x" or "y"."""
    plain = re.sub(r"[^a-z]", "", str(name).casefold())
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, plain)), None)


def require_volume(points: Array) -> None:
    """Two opposite corners give a box; more points must not lie in a line or plane."""
    sides, dim = np.ptp(points, axis=0), points.shape[1]
    if not sides.any():
        raise ValueError("Too few points: X has only one distinct location, so it spans no box.")
    if sides.all() and len(points) == 2:
        return
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if (rank := np.sum(spread > 1e-9 * spread[0])) < dim:
        raise ValueError(
            f"The points of X are {'collinear' if rank == 1 else 'coplanar'}: they span {rank} of "
            f"{dim} dimensions. Give their {rank}-dimensional coordinates instead."
        )


def grid_points(axes: list[Array]) -> Array:
    """Every combination of the axes' coordinates, in C order."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def spread(points: Array, per_axis: int = 2) -> Array:
    """The locations nearest to a small grid over the region."""
    low, high = np.quantile(points, [0.4 / per_axis, 1 - 0.4 / per_axis], axis=0)
    steps = np.indices((per_axis, per_axis, 1)[: points.shape[1]]).reshape(points.shape[1], -1).T
    goals = low + steps / (per_axis - 1) * (high - low)
    return points[np.unique([np.linalg.norm(points - goal, axis=1).argmin() for goal in goals])]


def evenly_spaced(total: int, count: int) -> Array:
    """Up to ``count`` indices spread over ``range(total)``."""
    count = min(count, total)
    return (2 * np.arange(count) + 1) * total // max(2 * count, 1)


def extent(points: Array) -> tuple[Array, float]:
    """A centre and a diameter, which turn with the points and ignore a few stray ones."""
    distance = np.linalg.norm(points - points.mean(axis=0), axis=1)
    centre = points[distance <= np.quantile(distance, 0.9) * (1 + 1e-9)].mean(axis=0)
    distance = np.linalg.norm(points - centre, axis=1)
    return centre, 2 * float(np.quantile(distance, 0.9) or distance.max())


def gaps(points: Array) -> Array:
    """Each distinct point's distance to the nearest other."""
    distinct = np.unique(points, axis=0)
    return spatial.KDTree(distinct).query(distinct, [2])[0][:, 0]
