"""The levels' correlations exp(−4ˡt) between points whose squared distance is t.

They are carried as u = 1 − exp(−t), which doubles t by u(2 − u) and keeps its digits where it is
small. No loop calls exp, so all of them vectorise. ``second`` has one row for each axis.
"""

import numpy as np

from bayesmr.common.types import Array
from bayesmr.linalg.native import at, compiled, helper, vectorized

_FARTHEST, _DOUBLINGS = 40.0, 9  # exp(−40) is nothing beside 1


@helper
def _coarsest(first: Array, i: int, second: Array, start: int, buffer: Array) -> None:
    n, u = second.shape[1] - start, at(buffer, 0)
    for j in range(n):
        u[j] = 0.0
    for axis in range(len(second)):
        x, row = first[i, axis], at(second, axis * second.shape[1] + start)
        for j in range(n):
            u[j] += (row[j] - x) * (row[j] - x)
    for j in range(n):
        t = (u[j] if u[j] < _FARTHEST else _FARTHEST) * 0.5**_DOUBLINGS
        tail = 1 / 120 - t * (1 / 720 - t * (1 / 5040 - t * (1 / 40320)))
        value = t * (1 - t * (1 / 2 - t * (1 / 6 - t * (1 / 24 - t * tail))))
        for _ in range(_DOUBLINGS):
            value *= 2 - value
        u[j] = value


@vectorized
def covariance(
    rows: Array, first: Array, second: Array, left: Array, right: Array, symmetric: bool,
    out: Array, buffer: Array,
) -> None:  # fmt: skip
    """The levels' standard deviations are ``left``, (m, levels), and ``right``, (levels, n).

    If it is ``symmetric``, only the upper triangle is filled.
    """
    width, u = second.shape[1], at(buffer, 0)
    for i in rows:
        start = i if symmetric else 0
        _coarsest(first, i, second, start, buffer)
        row, n = at(out, i * width + start), width - start
        for j in range(n):
            row[j] = 0.0
        for level in range(len(right)):
            own, sd = left[i, level], at(right, level * width + start)
            for j in range(n):
                row[j] += own * sd[j] * (1 - u[j])
                doubled = u[j] * (2 - u[j])
                u[j] = doubled * (2 - doubled)


def stacked_covariances(places: Array, sd: Array) -> Array:
    """The upper triangles, for places (count, n, dim) and levels' deviations (count, n, levels)."""
    count, n, _ = sd.shape
    given = places, places.swapaxes(1, 2), sd, sd.swapaxes(1, 2)
    out = np.zeros((count, n, n))
    _covariances(np.arange(n), *map(np.ascontiguousarray, given), out, np.empty(n))
    return out


@compiled
def _covariances(
    rows: Array, first: Array, second: Array, left: Array, right: Array, out: Array, buffer: Array
) -> None:
    for b in range(len(out)):
        covariance(rows, first[b], second[b], left[b], right[b], True, out[b], buffer)


@vectorized
def contract(
    rows: Array, first: Array, second: Array, left: Array, right: Array, weights: Array,
    by_level: Array, by_metric: Array, buffer: Array,
) -> None:  # fmt: skip
    """For each row, Σⱼ wⱼ Kₗ for each level's covariance Kₗ, and Σⱼ wⱼ (dK/dt) ΔΔᵀ.

    ``weights`` has a row for each of ``first``, or one for all. ``buffer`` has two rows.
    """
    n = second.shape[1]
    u, slope = at(buffer, 0), at(buffer, n)
    for i in rows:
        _coarsest(first, i, second, 0, buffer)
        w = at(weights, i * n if len(weights) > 1 else 0)
        for j in range(n):
            slope[j] = 0.0
        for level in range(len(right)):
            steepness, sd, total = left[i, level] * 4.0**level, at(right, level * n), 0.0
            for j in range(n):
                term = w[j] * sd[j] * (1 - u[j])
                total += term
                slope[j] -= steepness * term
                doubled = u[j] * (2 - u[j])
                u[j] = doubled * (2 - doubled)
            by_level[i, level] = left[i, level] * total
        for a in range(len(second)):
            for b in range(a + 1):
                x, y, xs, ys, total = (
                    first[i, a],
                    first[i, b],
                    at(second, a * n),
                    at(second, b * n),
                    0.0,
                )
                for j in range(n):
                    total += slope[j] * (xs[j] - x) * (ys[j] - y)
                by_metric[i, a, b] = by_metric[i, b, a] = total
