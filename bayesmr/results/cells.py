"""A grid that is given as a table of its cells."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.types import Array
from bayesmr.geometry.projection import nearest_turn
from bayesmr.inputs.source import Source

_SPARSEST = 20  # cells of the grid for each row of the table


def gridded(
    rows: pd.DataFrame, data: Source, time: str | None, subject: str
) -> tuple[list[Array], dict[str, Any], pd.Index | None]:
    """The axes, the other columns on them, and any times. Cells, and whole rows, may be lacking."""
    assert data.structure is not None
    coords, frame, times = list(data.coordinate_names), data.structure.frame, None
    keys = [name for name in [time] if name in rows] + coords
    rows = rows.dropna(subset=keys).copy()
    if frame.geographic:
        given = rows[coords[0]].to_numpy()
        if not _round_the_globe(given):
            rows[coords[0]] = nearest_turn(given, frame.user_bounds[:, 0].mean())
    axes, places = zip(*(_axis(rows[name].to_numpy()) for name in coords), strict=True)
    shape = [axis.size for axis in axes]
    if time in rows:
        when, times = pd.factorize(rows[time], sort=True)
        shape, places = [len(times), *shape], (when, *places)
    size = np.prod(shape, dtype=float)
    if size > _SPARSEST * len(rows) or min(map(len, axes)) < 2 or rows.duplicated(keys).any():
        raise ValueError(
            f"{subject} are not the cells of a grid in the data's coordinates: use predict."
        )
    flat = rows.drop(columns=keys).set_axis(np.ravel_multi_index(places, shape))
    return (
        list(axes),
        {n: c.to_numpy().reshape(shape) for n, c in flat.reindex(range(int(size))).items()},
        times,
    )


def _round_the_globe(longitudes: Array) -> bool:
    steps = np.diff(np.unique(longitudes))
    return bool(steps.size and steps.sum() > 360 - 2 * steps.min())


def is_even(axis: Array) -> bool:
    """To within the rounding of coordinates in a file."""
    steps = np.diff(axis)
    return not steps.size or bool(np.ptp(steps) <= 0.02 * np.abs(steps).min())


def _axis(values: Array) -> tuple[Array, Array]:
    """Even steps through the values if there are any, and each value's position."""
    distinct, place = np.unique(values, return_inverse=True)
    if is_even(distinct):
        return distinct, place
    steps = np.diff(distinct)
    counts = np.append(0, np.cumsum(np.rint(steps / steps.min()))).astype(int)
    if counts[-1] > _SPARSEST * distinct.size:
        return distinct, place
    filled = np.interp(np.arange(counts[-1] + 1), counts, distinct)
    return (filled, counts[place]) if is_even(filled) else (distinct, place)
