"""The exact variance φ(x)ᵀQ⁻¹φ(x) of each level, from one cosine transform.

Along one axis of length a, with indices from 1, the matrix with B's eigenvectors and the
eigenvalues λ has the entries g[|i − k|] − g[i + k], where g is the type-I cosine transform of λ
over 2(a + 1), mirrored about a + 1. More axes take this difference once each.
"""

from functools import cache

import numpy as np
from scipy import fft

from bayesmr.common.threads import serial_blas
from bayesmr.common.types import Array
from bayesmr.gaussian.cliques import sort_into_cells
from bayesmr.lattice.plane import Grids
from bayesmr.lattice.wendland import wendland
from bayesmr.linalg.native import PLAIN, at, gemm, vectorized

_WIDTH = 5  # only the nearest node and two on each side of it reach a point
_MARGIN = 3  # of absent nodes around a table, so that points at the edge need no test
_BATCH = 64


def near_entries(eigenvalues: Array) -> Array:
    """The matrix's entries between nearby nodes, by first node and by lag along each axis."""
    table = fft.dctn(np.pad(eigenvalues, 1), type=1) / np.prod(2.0 * np.add(eigenvalues.shape, 1))
    for axis, length in reversed(list(enumerate(eigenvalues.shape))):
        lags, sums = _indices(length)
        table = table.take(lags, axis) - table.take(sums, axis)
    return table


@cache
def _indices(length: int) -> tuple[Array, Array]:
    """|i − k| and the folded i + k. They are equal, and so cancel, where a node is absent."""
    node, lag = np.ogrid[1 - _MARGIN : length + 1 + _MARGIN, :_WIDTH]
    exists, total = (node >= 1) & (node + lag <= length), 2 * node + lag
    return lag * exists, np.minimum(total, 2 * (length + 1) - total) * exists


class LevelVariance:
    """φ(x)ᵀMφ(x) at fixed points, for any M with the eigenvectors of one level's B."""

    def __init__(self, grids: Grids, level: int, points: Array) -> None:
        units = grids.units(points) * grids.shrink[level]
        nearest = np.rint(units)
        self._order, self._start = sort_into_cells(nearest)
        self._offsets = (units - nearest)[self._order]

        stencil = np.indices((_WIDTH,) * grids.dim).reshape(grids.dim, -1).T
        self._stencil = np.zeros((3, len(stencil)))
        self._stencil[: grids.dim] = stencil.T - _WIDTH // 2
        lengths = _WIDTH * (np.array(grids.shapes[level]) + 2 * _MARGIN)
        strides = np.append(np.cumprod(lengths[:0:-1])[::-1], 1)
        first, lag = np.minimum(stencil[:, None], stencil), np.abs(stencil[:, None] - stencil)
        self._pairs = ((_WIDTH * first + lag) @ strides).ravel()
        centres = nearest[self._order[self._start[:-1]], : grids.dim].astype(np.int64)
        self._corners = _WIDTH * (centres + grids.buffer + _MARGIN - _WIDTH // 2) @ strides

    def __call__(self, eigenvalues: Array) -> Array:
        table, out = np.ascontiguousarray(near_entries(eigenvalues)), np.empty(self._order.size)
        buffers = np.empty(self._pairs.size), *np.empty((2, _BATCH * self._stencil.shape[1]))
        cells = self._order, self._start, self._corners, self._offsets
        with serial_blas():
            _quadratic_forms(table.ravel(), self._pairs, self._stencil, *cells, *buffers, out)
        return out


@vectorized
def _quadratic_forms(
    table: Array,
    pairs: Array,
    stencil: Array,
    order: Array,
    start: Array,
    corners: Array,
    offsets: Array,
    square: Array,
    basis: Array,
    product: Array,
    out: Array,
) -> None:
    k = stencil.shape[1]
    for c in range(corners.size):
        entries, pair, matrix = at(table, corners[c]), at(pairs, 0), at(square, 0)
        for i in range(k * k):
            matrix[i] = entries[pair[i]]
        for begin in range(start[c], start[c + 1], _BATCH):
            count = min(_BATCH, start[c + 1] - begin)
            for i in range(count):
                u, v, w = offsets[begin + i, 0], offsets[begin + i, 1], offsets[begin + i, 2]
                row = at(basis, i * k)
                for a in range(k):
                    x, y, z = u - stencil[0, a], v - stencil[1, a], w - stencil[2, a]
                    row[a] = wendland(x * x + y * y + z * z)
            gemm(PLAIN, PLAIN, k, count, k, 1.0, matrix, k, at(basis, 0), k, 0.0, at(product, 0), k)
            for i in range(count):
                left, right, total = at(basis, i * k), at(product, i * k), 0.0
                for a in range(k):
                    total += left[a] * right[a]
                out[order[begin + i]] = total
