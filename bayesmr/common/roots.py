"""Many quantiles at once, by inverting distribution functions."""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayesmr.common.types import Array

_AT_ONCE = 10_000  # each takes a quadrature of some fifty nodes
_TOLERANCE = 1e-5  # in normal scores
_TINY = 1e-15

Cumulative = Callable[[Array, Array], Array]
"""From values, and the row that each is for, to the probability of no more than that value."""


def continuous_quantiles(
    cumulative: Cumulative, rows: Array, levels: Array, start: Array, width: Array
) -> Array:
    """The search is in normal scores, and begins within ``width`` of ``start``."""
    from scipy.optimize import elementwise  # slow to load

    def miss(value: Array, row: Array, goal: Array) -> Array:
        value, row, goal = np.broadcast_arrays(value, row, goal)
        found = cumulative(value.ravel(), row.ravel().astype(int)).reshape(value.shape)
        return special.ndtri(found.clip(_TINY, 1 - _TINY)) - goal

    found, goals = np.empty(rows.size), special.ndtri(levels.clip(2 * _TINY, 1 - 2 * _TINY))
    for first in range(0, rows.size, _AT_ONCE):
        own = slice(first, first + _AT_ONCE)
        given, low, high = (rows[own], goals[own]), (start - width)[own], (start + width)[own]
        ends = elementwise.bracket_root(miss, low, high, args=given, maxiter=40)
        root = elementwise.find_root(
            miss, ends.bracket, args=given, tolerances={"fatol": _TOLERANCE, "xrtol": 1e-12}
        )
        # A level that rounding puts out of reach lies beyond one end of the widest bracket.
        nearest = np.where(ends.f_bracket[0] > 0, *ends.bracket)
        found[own] = np.where(ends.success, root.x, nearest)
    return found


def whole_quantiles(
    cumulative: Cumulative, rows: Array, levels: Array, low: Array, high: Array
) -> Array:
    """The least whole number that reaches each level, by bisection. ``low`` does not reach it."""
    low, high = low.copy(), high.copy()
    while (going := np.flatnonzero(high - low > np.maximum(1, 1e-9 * high))[:_AT_ONCE]).size:
        # The bounds may be many powers of ten apart.
        between = np.sqrt(low[going] + 2) * np.sqrt(high[going] + 2) - 2
        middle = np.ceil(between).clip(low[going] + 1, high[going] - 1)
        enough = cumulative(middle, rows[going]) >= levels[going]
        low[going[~enough]], high[going[enough]] = middle[~enough], middle[enough]
    return high
