"""Chosen entries of matrix products, without forming the rest."""

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array
from bayesmr.linalg.native import at, compiled
from bayesmr.linalg.pattern import outer


def sampled_product(left: sparse.csr_array, right: sparse.csr_array, on: sparse.csr_array) -> Array:
    """The entries of ``left @ right.T`` where ``on`` stores one, in its order."""
    out = np.empty(on.nnz)
    _sampled(*parts(left), *parts(right), *_pattern(on), np.zeros(left.shape[1]), out)
    return out


def product_on(left: sparse.csr_array, right: sparse.csr_array, on: sparse.csr_array) -> Array:
    """The entries of ``left @ right``, whose pattern is that of ``on``, in its order."""
    out = np.empty(on.nnz)
    _product(*parts(left), *parts(right), *_pattern(on), np.zeros(on.shape[1]), out)
    return out


def outer_on(left: Array, right: Array, on: sparse.csr_array) -> Array:
    """As `sampled_product`, for dense matrices."""
    out = np.empty(on.nnz)
    outer(*_pattern(on), np.ascontiguousarray(left), np.ascontiguousarray(right), out)
    return out


def lower_quadratics(rows: sparse.csr_array, lower: sparse.csr_array) -> Array:
    """The diagonal of ``rows @ S @ rows.T``, from the lower triangle of a sparse symmetric S."""
    halves = rows.copy()
    halves.data *= sampled_product(rows, lower, rows)
    return 2 * halves.sum(axis=1) - rows.power(2) @ lower.diagonal()


def row_quadratics(rows: sparse.csr_array, matrix: Array) -> Array:
    """The diagonal of ``rows @ matrix @ rows.T``, for a dense matrix."""
    out = np.empty(rows.shape[0])
    _quadratics(*parts(rows), np.ascontiguousarray(matrix), out)
    return out


def parts(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    """In one set of types, so that each loop compiles once."""
    return *_pattern(matrix), np.ascontiguousarray(matrix.data, dtype=float)


def _pattern(matrix: sparse.csr_array) -> tuple[Array, Array]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)


@compiled
def _product(
    left_start: Array, left_columns: Array, left_values: Array,
    right_start: Array, right_columns: Array, right_values: Array,
    start: Array, columns: Array, work: Array, out: Array,
) -> None:  # fmt: skip
    row, column, value = at(work, 0), at(right_columns, 0), at(right_values, 0)
    for i in range(start.size - 1):
        for entry in range(left_start[i], left_start[i + 1]):
            j = left_columns[entry]
            for other in range(right_start[j], right_start[j + 1]):
                row[column[other]] += left_values[entry] * value[other]
        for entry in range(start[i], start[i + 1]):
            out[entry] = row[columns[entry]]
            row[columns[entry]] = 0.0


@compiled
def _sampled(
    left_start: Array,
    left_columns: Array,
    left_values: Array,
    right_start: Array,
    right_columns: Array,
    right_values: Array,
    start: Array,
    columns: Array,
    work: Array,
    out: Array,
) -> None:
    row, column, value = at(work, 0), at(right_columns, 0), at(right_values, 0)
    for i in range(start.size - 1):
        for entry in range(left_start[i], left_start[i + 1]):
            row[left_columns[entry]] = left_values[entry]
        for entry in range(start[i], start[i + 1]):
            total = 0.0
            for other in range(right_start[columns[entry]], right_start[columns[entry] + 1]):
                total += row[column[other]] * value[other]
            out[entry] = total
        for entry in range(left_start[i], left_start[i + 1]):
            row[left_columns[entry]] = 0.0


@compiled
def _quadratics(start: Array, columns: Array, values: Array, matrix: Array, out: Array) -> None:
    column, value = at(columns, 0), at(values, 0)
    for i in range(out.size):
        total = 0.0
        for a in range(start[i], start[i + 1]):
            row = at(matrix, column[a] * matrix.shape[1])
            for b in range(start[i], start[i + 1]):
                total += value[a] * row[column[b]] * value[b]
        out[i] = total
