"""Loops on a basis matrix stored as small dense blocks (see `Blocks`).

In each, Φ is the stored matrix with the columns of group g scaled by ``scale[point, g]``. A cell
with p points and k columns is row-major p × k, which BLAS sees as k × p.
"""

from typing import NamedTuple

from bayesmr.common.types import Array
from bayesmr.linalg.native import (
    PLAIN,
    TRANSPOSED,
    UPPER,
    at,
    compiled,
    gemm,
    helper,
    symm,
    syrk,
    vectorized,
)


class Cells(NamedTuple):
    """Cell c has the points ``order[point_start[c]:point_start[c + 1]]``.

    Its columns of group g are ``columns[column_start[i]:column_start[i + 1]]`` with
    i = c * groups + g. They ascend through the whole cell.
    """

    groups: int
    order: Array
    point_start: Array
    column_start: Array
    columns: Array
    value_start: Array
    values: Array


class Scatter(NamedTuple):
    """Where the products of a cell's columns lie on a pattern.

    Consecutive columns are consecutive in a row of the pattern too, so one shift for each run of
    them is enough: a fifth of the memory of one position for each product.
    """

    indptr: Array
    run: Array  # for each of `Cells.columns`, its run within its cell
    shift_start: Array  # ... and where the shifts of its row begin
    shifts: Array


@helper
def _extent(cells: Cells, c: int) -> tuple[int, int, int, int]:
    """The first point, the number of points, the first column and the number of columns."""
    point, column = cells.point_start[c], cells.column_start[c * cells.groups]
    stop = cells.column_start[(c + 1) * cells.groups]
    return point, cells.point_start[c + 1] - point, column, stop - column


@helper
def _scale_block(cells: Cells, c: int, scale: Array, block: Array) -> None:
    point, p, column, k = _extent(cells, c)
    for i in range(p):
        source, target = at(cells.values, cells.value_start[c] + i * k), at(block, i * k)
        for g in range(cells.groups):
            factor, index = scale[cells.order[point + i], g], c * cells.groups + g
            for a in range(
                cells.column_start[index] - column, cells.column_start[index + 1] - column
            ):
                target[a] = factor * source[a]


@helper
def _gather(matrix: Array, rows: Array, first: int, count: int, out: Array) -> None:
    r = matrix.shape[1]
    for j in range(r):
        source, target, index = at(matrix, j), at(out, j * count), at(rows, first)
        for i in range(count):
            target[i] = source[index[i] * r]


@helper
def _scatter_add(block: Array, rows: Array, first: int, count: int, matrix: Array) -> None:
    r = matrix.shape[1]
    for j in range(r):
        source, target, index = at(block, j * count), at(matrix, j), at(rows, first)
        for i in range(count):
            target[index[i] * r] += source[i]


@vectorized
def _dot_by_group(cells: Cells, c: int, block: Array, out: Array) -> None:
    point, p, column, k = _extent(cells, c)
    for i in range(p):
        left, right = at(cells.values, cells.value_start[c] + i * k), at(block, i * k)
        for g in range(cells.groups):
            total, index = 0.0, c * cells.groups + g
            for a in range(
                cells.column_start[index] - column, cells.column_start[index + 1] - column
            ):
                total += left[a] * right[a]
            out[cells.order[point + i], g] = total


@compiled
def multiply(
    cells: Cells, scale: Array, x: Array, out: Array, block: Array, u: Array, v: Array
) -> None:
    """out += Φx."""
    for c in range(cells.point_start.size - 1):
        point, p, column, k = _extent(cells, c)
        _scale_block(cells, c, scale, block)
        _gather(x, cells.columns, column, k, u)
        gemm(
            TRANSPOSED, PLAIN, p, x.shape[1], k, 1.0, at(block, 0), k, at(u, 0), k, 0.0, at(v, 0), p
        )
        _scatter_add(v, cells.order, point, p, out)


@compiled
def multiply_transposed(
    cells: Cells, scale: Array, y: Array, out: Array, block: Array, u: Array, v: Array
) -> None:
    """out += Φᵀy."""
    for c in range(cells.point_start.size - 1):
        point, p, column, k = _extent(cells, c)
        _scale_block(cells, c, scale, block)
        _gather(y, cells.order, point, p, v)
        gemm(PLAIN, PLAIN, k, y.shape[1], p, 1.0, at(block, 0), k, at(v, 0), p, 0.0, at(u, 0), k)
        _scatter_add(u, cells.columns, column, k, out)


@compiled
def bilinear(
    cells: Cells, y: Array, x: Array, out: Array, block: Array, u: Array, v: Array
) -> None:
    """out = the gradient of trace(yᵀΦx) in the scales."""
    for c in range(cells.point_start.size - 1):
        point, p, column, k = _extent(cells, c)
        _gather(x, cells.columns, column, k, u)
        _gather(y, cells.order, point, p, v)
        gemm(
            PLAIN, TRANSPOSED, k, p, x.shape[1], 1.0, at(u, 0), k, at(v, 0), p, 0.0, at(block, 0), k
        )
        _dot_by_group(cells, c, block, out)


@compiled
def gram(
    cells: Cells,
    span: Array,
    scatter: Scatter,
    scale: Array,
    out: Array,
    block: Array,
    square: Array,
) -> None:
    """out += ΦᵀΦ, on the pattern, from a span of the cells."""
    for c in range(span[0], span[1]):
        _, p, column, k = _extent(cells, c)
        _scale_block(cells, c, scale, block)
        syrk(UPPER, k, p, 1.0, at(block, 0), k, at(square, 0))
        run = at(scatter.run, column)
        for a in range(k):
            row, products = at(out, scatter.indptr[cells.columns[column + a]]), at(square, a * k)
            shifts = at(scatter.shifts, scatter.shift_start[column + a])
            for b in range(a + 1):
                row[shifts[run[b]] + b] += products[b]


@compiled
def quadratic(
    cells: Cells,
    span: Array,
    scatter: Scatter,
    scale: Array,
    matrix: Array,
    out: Array,
    block: Array,
    square: Array,
    product: Array,
) -> None:
    """out = half the gradient of trace(ΦSΦᵀ) in the scales, for a symmetric S on the pattern."""
    for c in range(span[0], span[1]):
        _, p, column, k = _extent(cells, c)
        _scale_block(cells, c, scale, block)
        run = at(scatter.run, column)
        for a in range(k):
            row, entries = at(matrix, scatter.indptr[cells.columns[column + a]]), at(square, a * k)
            shifts = at(scatter.shifts, scatter.shift_start[column + a])
            for b in range(a + 1):
                entries[b] = row[shifts[run[b]] + b]
        symm(UPPER, k, p, 1.0, at(square, 0), at(block, 0), at(product, 0), k)
        _dot_by_group(cells, c, product, out)
