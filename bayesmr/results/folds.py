"""Dealing the values among folds."""

import numpy as np

from bayesmr.common.checks import as_count, as_finite, one_of
from bayesmr.common.errors import warn
from bayesmr.common.ranges import POSITIVE
from bayesmr.common.types import Array
from bayesmr.model.data import Data
from bayesmr.model.design import first_redundant

_BLOCKS_PER_FOLD = 4


def assign_folds(
    data: Data, by: str, folds: int, block_size: float | None, rng: np.random.Generator
) -> Array:
    """Each value's fold, (replicates, n), or −1 where it is missing. One place is in one fold."""
    one_of("by", by, ("random", "blocks", "replicates", "future"))
    folds, present = as_count("folds", folds, 2), ~np.isnan(data.replicates)
    if block_size is not None and by != "blocks":
        raise ValueError(f"block_size is for by='blocks', got by={by!r}.")
    if by == "future":
        return np.where(present, _later(data, folds), -1)
    if by == "replicates":
        units = np.arange(len(present))[:, None]
    elif not data.points.size:
        if by == "blocks":
            raise ValueError("Spatial blocks need a field(...) in the formula.")
        units = np.arange(present.shape[1])
    else:
        keys = data.points if by == "random" else _blocks(data, folds, block_size)
        units = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    units = np.broadcast_to(units, present.shape)
    sizes = np.bincount(units[present], minlength=units.max() + 1)
    if (count := np.count_nonzero(sizes)) < folds:
        what = "locations" if by == "random" else by
        raise ValueError(f"{folds} folds need as many {what} with values, but there are {count}.")
    order = rng.permutation(np.flatnonzero(sizes))
    fold, totals = np.empty(sizes.size, int), np.zeros(folds)
    if by == "blocks":  # they differ in size, so each joins the smallest fold so far
        for unit in order:
            fold[unit] = totals.argmin()
            totals[fold[unit]] += sizes[unit]
    else:
        fold[order] = np.arange(order.size) % folds
    assigned = np.where(present, fold[units], -1)
    return assigned if by == "replicates" else _only_predictable(data, assigned)


def _only_predictable(data: Data, folds: Array) -> Array:
    """A class that lies all in one fold cannot be predicted from the others, so it stays in."""
    kept = np.zeros(folds.shape[1], bool)
    for basis in (design.basis for design in data.designs if design.width and not design.varies):
        for fold in range(folds.max() + 1):
            held = (folds == fold).any(axis=0)
            others = basis[data.present & ~held]
            sizes, directions = np.linalg.eigh(others.T @ others)
            kept |= held & (np.abs(basis @ directions[:, sizes < 1e-12]) > 1e-8).any(axis=1)
    if not kept.any() or kept[data.present].all():  # then a fold's own error names the cause
        return folds
    warn(
        f"{kept.sum():,} of the {data.present.sum():,} rows are never held out, and have no score: "
        "a fixed effect, such as a rare class, occurs only in their fold.",
        UserWarning,
    )
    return np.where(kept, -1, folds)


def _later(data: Data, folds: int) -> Array:
    """Each of the last times is a fold, which is predicted from the times before it."""
    if (times := data.times) is None:
        raise ValueError("by='future' needs a field(..., time=) in the formula.")
    if (distinct := np.unique(times[data.present])).size < folds + 2:
        raise ValueError(f"{folds} folds need {folds + 2} times, but there are {distinct.size}.")
    if first_redundant(data.design.matrix[data.present & (times < distinct[-folds])]) is not None:
        raise ValueError(
            "Some fixed effects occur only at the last times, as a class for each year does, so "
            "they cannot be forecast. Make such a class a group, as in (1 | year)."
        )
    return np.maximum(np.searchsorted(distinct, times) - (distinct.size - folds), -1)


def _blocks(data: Data, folds: int, size: float | None) -> Array:
    offsets = data.points - data.points[data.present].min(axis=0)
    if size is not None:
        POSITIVE.check("block_size", as_finite("block_size", size))
        return np.floor(offsets / size)
    for count in range(2, _BLOCKS_PER_FOLD * folds + 1):
        cells = np.floor(offsets / offsets[data.present].max() * count * (1 - 1e-9))
        if len(np.unique(cells[data.present], axis=0)) >= _BLOCKS_PER_FOLD * folds:
            break
    return cells
