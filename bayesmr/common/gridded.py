"""Turning users' evenly spaced fields and series into arrays."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_count, as_floats, require_all
from bayesmr.common.types import Array

_ROUNDING = 0.01  # of a step, in coordinates that were written with few digits
_CALENDAR = 0.12  # months differ in length


class Gridded(NamedTuple):
    values: Array
    spacing: Array
    axes: list[Array]


def as_gridded(
    name: str, value: Any, spacing: Any, dims: Collection[int], gaps: bool = False
) -> Gridded:
    """Labelled axes give the spacing, unless ``spacing`` does. One step of dates counts as 1."""
    values = as_floats(name, value)
    if values.ndim not in dims or min(values.shape) < 2:
        raise ValueError(
            f"{name} must have {' or '.join(map(str, dims))} axes, each of at least 2 values, "
            f"got shape {values.shape}."
        )
    if gaps:
        require_all(name, values, ~np.isinf(values), "finite, or NaN where missing")
    else:
        require_all(name, values, np.isfinite(values), "complete for this method, with no NaN")
    if np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
        raise ValueError(f"{name} does not vary: its values are all equal or missing.")
    labels = _labels(value, values.ndim)
    own = [even_step(f"Axis {i} of {name}", axis) for i, axis in enumerate(labels)]
    steps = np.array(own) if spacing is None else as_spacing(spacing, values.ndim)
    axes = [
        step * np.arange(n) if axis is None else axis
        for axis, step, n in zip(labels, steps, values.shape, strict=True)
    ]
    return Gridded(values, steps, axes)


def require_time_first(name: str, value: Any) -> None:
    for dim in getattr(value, "dims", ())[1:]:
        if str(dim).lower() == "time" or value[dim].dtype.kind in "Mm":
            raise ValueError(f"{name} must have time first: use .transpose({dim!r}, ...).")


def as_spacing(spacing: Any, dim: int) -> Array:
    steps = as_floats("spacing", spacing)
    if steps.shape not in ((), (dim,)):
        raise ValueError(f"spacing must be one number or {dim}, got shape {steps.shape}.")
    require_all("spacing", steps, np.isfinite(steps) & (steps > 0), "positive and finite")
    return np.broadcast_to(steps, dim).copy()


def as_grid_shape(shape: Any) -> tuple[int, ...]:
    return tuple(as_count("shape", n) for n in np.ravel(shape).tolist())


def require_size(name: str, shape: tuple[int, ...], least: Any, purpose: str) -> None:
    needed = np.broadcast_to(least, len(shape))
    if np.any(np.less(shape, needed)):
        raise ValueError(
            f"{name} is too small {purpose}: it needs at least {' × '.join(map(str, needed))} "
            f"values, and has {' × '.join(map(str, shape))}."
        )


def _labels(value: Any, dim: int) -> list[Array | None]:
    if isinstance(value, pd.DataFrame | pd.Series):
        return [axis_labels(axis) for axis in value.axes]
    if hasattr(value, "dims"):
        return [axis_labels(value.indexes.get(name)) for name in value.dims]
    return [None] * dim


def axis_labels(index: Any) -> Array | None:
    """The numbers or dates of a pandas index. Names carry no position."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy() if index.tz is None else index.values
    return index.to_numpy() if index is not None and index.dtype.kind in "iufm" else None


def even_step(name: str, axis: Array | None) -> float:
    if axis is None:
        return 1.0
    dated = axis.dtype.kind in "Mm"
    steps = np.diff(axis.astype("int64" if dated else float)).astype(float)
    usual = np.median(steps)
    uneven = ~(np.abs(steps - usual) < (_CALENDAR if dated else _ROUNDING) * abs(usual))
    if uneven.any():
        i = int(uneven.argmax())
        raise ValueError(
            f"{name} has uneven spacing: the step from {axis[i]} to {axis[i + 1]} is not the usual "
            "one. Put the data on an even grid first."
        )
    return 1.0 if dated else float(abs(steps.mean()))
