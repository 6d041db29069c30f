"""Many quantiles at once, by inverting distribution functions."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from bayesmr.common.types import Array

_AT_ONCE = 10_000  # each takes a quadrature of some fifty nodes
_TOLERANCE = 1e-5  # in normal scores
_TINY = 1e-15
# A table costs as much as a few searches. Halving a spline's step cuts its error sixteen times.
_MANY, _TABLE, _ROUGH_ERROR = 8, 33, 2e-3

Cumulative = Callable[[Array, Array], Array]
"""From values, and the row that each is for, to the probability of no more than that value."""


def continuous_quantiles(
    cumulative: Cumulative, rows: Array, levels: Array, start: Array, width: Array
) -> Array:
    """For each pair of a row and a level. A search begins within ``width`` of ``start``.

    A row with many levels searches only for its lowest and highest, and tabulates between them.
    """
    found = np.full(rows.size, np.nan)

    def search(own: Array) -> None:
        found[own] = _searched(cumulative, rows[own], levels[own], start[own], width[own])

    order = np.lexsort((levels, rows))
    groups = np.split(order, np.flatnonzero(np.diff(rows[order])) + 1)
    many = [own for own in groups if own.size > _MANY]
    for first in range(0, len(many), _AT_ONCE // _TABLE):
        batch = many[first : first + _AT_ONCE // _TABLE]
        ends = np.array([own[[0, -1]] for own in batch])
        search(ends.ravel())
        tables = _tabulated(cumulative, rows[ends[:, 0]], *found[ends.T])
        for own, (values, chances, smooth) in zip(batch, tables, strict=True):
            if smooth:
                found[own[1:-1]] = np.interp(levels[own[1:-1]], chances, values)
    search(np.flatnonzero(np.isnan(found)))
    return found


def _tabulated(
    cumulative: Cumulative, rows: Array, low: Array, high: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """For each row: a fine table from a spline, and whether half its knots would nearly do."""
    from scipy.interpolate import CubicSpline

    knots, fine = np.linspace(0, 1, _TABLE), np.linspace(0, 1, 16 * _TABLE)
    values = np.linspace(low, high, _TABLE, axis=1)
    chances = cumulative(values.ravel(), rows.repeat(_TABLE)).reshape(values.shape)
    scores = special.ndtri(chances.clip(_TINY, 1 - _TINY))
    rough = special.ndtr(CubicSpline(knots[::2], scores[:, ::2], axis=1)(knots))
    smooth = np.abs(rough - chances).max(axis=1) < _ROUGH_ERROR
    curves = special.ndtr(CubicSpline(knots, scores, axis=1)(fine))
    return zip(np.linspace(low, high, fine.size, axis=1), curves, smooth, strict=True)


def _searched(
    cumulative: Cumulative, rows: Array, levels: Array, start: Array, width: Array
) -> Array:
    """In normal scores, in which a distribution function is nearly straight."""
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
