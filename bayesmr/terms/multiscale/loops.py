"""The levels' correlations exp(−4ˡt) between points whose squared distance is t.

They are carried as u = 1 − exp(−t), which doubles t by u(2 − u) and keeps its digits where it is
small. No loop calls exp, so all of them vectorise. ``second`` has one row for each axis.
"""

import numpy as np

from bayesmr.common.types import Array
from bayesmr.linalg.native import Pointer, at, compiled, helper, inlined, vectorized

_FARTHEST, _DOUBLINGS = 40.0, 9  # exp(−40) is nothing beside 1
TILE = 256  # pairs at a time


@helper
def _coarsest(first: Array, i: int, second: Array, start: int, buffer: Array) -> None:
    n, u = second.shape[1] - start, at(buffer, 0)
    for j in range(n):
        u[j] = 0.0
    for axis in range(len(second)):
        x, row = first[i, axis], at(second, axis * second.shape[1] + start)
        for j in range(n):
            u[j] += (row[j] - x) * (row[j] - x)
    _decayed(u, n)


@inlined
def _decayed(u: Pointer, n: int) -> None:
    """Replace t by 1 − exp(−t)."""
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


@inlined
def _pair_tile(first: Pointer, second: Pointer, n: int, places: Array, work: Array) -> None:
    """The first row of ``work`` gets u, and its rows from the fifth get the differences."""
    u = at(work, 0)
    for p in range(n):
        u[p] = 0.0
    for axis in range(len(places)):
        x, gap = at(places, axis * places.shape[1]), at(work, (4 + axis) * TILE)
        for p in range(n):
            gap[p] = x[first[p]] - x[second[p]]
            u[p] += gap[p] * gap[p]
    _decayed(u, n)


@vectorized
def pair_covariances(
    firsts: Array, seconds: Array, places: Array, surfaces: Array, variances: Array, work: Array,
    out: Array,
) -> None:  # fmt: skip
    """``out`` has a row for each level, or one for their sum. Fine levels share a surface."""
    u, product = at(work, 0), at(work, TILE)
    for start in range(0, firsts.size, TILE):
        first, second, n = at(firsts, start), at(seconds, start), min(TILE, firsts.size - start)
        _pair_tile(first, second, n, places, work)
        for level in range(variances.size):
            if level < len(surfaces):
                surface = at(surfaces, level * surfaces.shape[1])
                for p in range(n):
                    product[p] = surface[first[p]] * surface[second[p]]
            row, variance = at(out, level % len(out) * firsts.size + start), variances[level]
            if level < len(out):
                for p in range(n):
                    row[p] = 0.0
            for p in range(n):
                row[p] += variance * product[p] * (1 - u[p])
                doubled = u[p] * (2 - u[p])
                u[p] = doubled * (2 - doubled)


@vectorized
def pair_gradients(
    firsts: Array, seconds: Array, places: Array, surfaces: Array, variances: Array, work: Array,
    gradient: Array, by_level: Array, by_surface: Array, by_metric: Array,
) -> None:  # fmt: skip
    """In the logs of the variances and of the surfaces, and as `contract` in the metric."""
    u, product, slope, shared = at(work, 0), at(work, TILE), at(work, 2 * TILE), at(work, 3 * TILE)
    for start in range(0, firsts.size, TILE):
        first, second, n = at(firsts, start), at(seconds, start), min(TILE, firsts.size - start)
        _pair_tile(first, second, n, places, work)
        weight = at(gradient, start)
        for p in range(n):
            slope[p] = 0.0
        for level in range(variances.size):
            own = min(level, len(surfaces) - 1)
            if own == level:
                surface = at(surfaces, own * surfaces.shape[1])
                for p in range(n):
                    product[p], shared[p] = weight[p] * surface[first[p]] * surface[second[p]], 0.0
            variance, steepness, total = variances[level], 4.0**level, 0.0
            for p in range(n):
                term = variance * product[p] * (1 - u[p])
                total += term
                shared[p] += term
                slope[p] -= steepness * term
                doubled = u[p] * (2 - u[p])
                u[p] = doubled * (2 - doubled)
            by_level[level] += total
            if len(by_surface) and (level + 1 < len(surfaces) or level + 1 == variances.size):
                sums = at(by_surface, own * by_surface.shape[1])
                for p in range(n):
                    sums[first[p]] += shared[p]
                    sums[second[p]] += shared[p]
        for a in range(len(places)):
            for b in range(a + 1):
                one, other, total = at(work, (4 + a) * TILE), at(work, (4 + b) * TILE), 0.0
                for p in range(n):
                    total += slope[p] * one[p] * other[p]
                by_metric[a, b] = by_metric[b, a] = by_metric[a, b] + total
