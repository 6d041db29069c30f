"""Warnings for predictions that the data do not support."""

from collections.abc import Mapping

import numpy as np

from bayesmr.common.errors import ExtrapolationWarning, warn
from bayesmr.common.transforms import Power, Transform
from bayesmr.common.types import Array
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.family import LogLink
from bayesmr.model.rows import Rows

FAR = 0.25  # of the data's range in a column
# How many times the largest value a mean may be: beyond the data's ranges, and within them.
_HIGH_BEYOND, _HIGH_WITHIN = 3.0, 100.0
_BOUND_SCORE = 0.84  # a floor binds where a fifth of the new values would lie below it


def excess(old: Array, new: Array, span: float | None = None) -> Array:
    """How far each new value lies outside the old ones' range, as a share of that or of a span."""
    outside = np.maximum(old.min() - new, new - old.max()).clip(0)
    return outside / (span or np.ptp(old) or np.inf)


def check_reach(model: AdditiveModel, rows: Rows, mean: Array) -> None:
    """Name the columns in which some rows lie far beyond the data, or have a runaway mean."""
    relative = _over_the_largest(model, rows, np.atleast_2d(mean))
    counts = {
        name: int(np.sum((beyond > FAR) | ((beyond > 0) & (relative > _HIGH_BEYOND))))
        for name, beyond in rows.beyond.items()
    }
    highest = np.nanmax(relative, initial=0)
    if any(counts.values()):
        text = f"Of {len(rows):,} rows, {_listed(counts)}, where predictions are guesses."
        if highest > _HIGH_BEYOND:
            text += f" The highest mean is {highest:.3g} times the largest value that was fitted."
    elif highest > _HIGH_WITHIN:
        text = (
            f"Of {len(rows):,} rows, {np.sum(relative > _HIGH_WITHIN):,} have a mean that is up to "
            f"{highest:.3g} times the largest value that was fitted. Few data are like them."
        )
    else:
        return
    warn(f"{text} Check them before you use them in a map or a total.", ExtrapolationWarning)


def _listed(counts: Mapping[str, int]) -> str:
    (name, count), *others = [(name, count) for name, count in counts.items() if count]
    first = f"{count:,} {'lies' if count == 1 else 'lie'} beyond the data in {name}"
    return " and ".join([first, *(f"{count:,} in {name}" for name, count in others)])


def _over_the_largest(model: AdditiveModel, rows: Rows, mean: Array) -> Array:
    """Each mean over the largest value, at equal exposure. It is 0 where a mean cannot run away."""
    if isinstance(model.family, LogLink):
        with np.errstate(all="ignore"):
            largest = np.nanmax(np.log(model.data.y) - model.rows.offset)
            found = np.exp(np.log(mean[0]) - rows.offset - largest)
        return found if np.isfinite(largest) else np.zeros(len(rows))
    if model.data.power is not None:
        return np.abs(mean[0]) / np.nanmax(np.abs(model.data.y))
    return np.zeros(len(rows))


def unmeasured_floor(transform: Transform) -> float:
    """Where a learned transform ends, unless the data show that to be a true limit; or else −∞."""
    if not isinstance(transform, Power) or transform.signed or transform.floor_is_measured:
        return -np.inf
    return transform.floor


def at_the_floor(transform: Transform, mean: Array, variance: Array, noise: Array) -> Array:
    """Where that floor binds, for new values with these moments on the model's scale."""
    if (floor := unmeasured_floor(transform)) == -np.inf:
        return np.zeros(mean.shape, bool)
    return transform.inverse(mean - _BOUND_SCORE * np.sqrt(variance + noise)) <= floor


def check_floor(shares: Array) -> None:
    """From each row's share of the posterior's draws that are `at_the_floor`."""
    if count := np.sum(shares > 0.5):
        warn(
            f"No value that was fitted is negative, so the learned transform keeps the predictions "
            f"at zero or above, and at {count:,} of {shares.size:,} rows that limit shapes them. "
            "If the values can be negative, as temperatures can, give Model transform=None.",
            ExtrapolationWarning,
        )
