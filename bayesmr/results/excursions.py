"""The region that exceeds a value jointly (Bolin and Lindgren, 2015).

The cells join the region in the order of their own chances. Joint draws then tell how far down that
list all of them still exceed the value.
"""

import numpy as np
import xarray as xr

from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array
from bayesmr.model.prediction import Aimed

_VALUES_AT_ONCE = 2**25


def joint_probability(
    aimed: Aimed, chances: xr.DataArray, value: float, draws: int, rng: np.random.Generator,
    workers: Workers,
) -> Array:  # fmt: skip
    """For each cell, the chance that it and all those with higher ``chances`` exceed the value."""
    own = np.atleast_2d(chances.values)
    order = np.argsort(-np.nan_to_num(own, nan=-1), axis=-1, kind="stable")
    held = np.zeros(own.shape)
    for batch in np.array_split(
        np.arange(draws), min(1 + draws * own.size // _VALUES_AT_ONCE, draws)
    ):
        above = aimed.simulate(batch.size, rng, workers).values.reshape(-1, *own.shape) > value
        ranked = np.take_along_axis(above, order[None], axis=-1)
        held += np.logical_and.accumulate(ranked, axis=-1).sum(axis=0)
    found = np.empty(own.shape)
    np.put_along_axis(found, order, held / draws, axis=-1)
    return np.minimum(found, own).reshape(chances.shape)
