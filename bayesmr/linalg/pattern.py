"""The fixed pattern of a sparse symmetric matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array
from bayesmr.linalg.native import at, compiled, vectorized


@dataclass(frozen=True, eq=False)
class Pattern:
    """The lower triangle, row by row, with sorted columns and a full diagonal.

    A symmetric matrix on the pattern is a vector of values in this order.
    """

    indptr: Array
    indices: Array

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Pattern":
        """The pattern of the stored entries of ``matrix``, of its transpose and of the diagonal."""
        entries = sparse.coo_array(matrix)
        diagonal = np.arange(matrix.shape[0])
        rows = np.concatenate([np.maximum(entries.row, entries.col), diagonal])
        columns = np.concatenate([np.minimum(entries.row, entries.col), diagonal])
        lower = sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape=matrix.shape)
        return cls(lower.indptr.astype(np.int64), lower.indices.astype(np.int32))

    @classmethod
    def identity(cls, size: int) -> "Pattern":
        return cls(np.arange(size + 1, dtype=np.int64), np.arange(size, dtype=np.int32))

    @classmethod
    def diagonally(cls, parts: Sequence["Pattern"]) -> "Pattern":
        """The block-diagonal pattern, whose values are those of the parts in turn."""
        if len(parts) == 1:
            return parts[0]
        starts = offsets(np.array([part.size for part in parts]))
        indices = [part.indices + start for part, start in zip(parts, starts, strict=False)]
        lengths = np.concatenate([np.diff(part.indptr) for part in parts])
        return cls(offsets(lengths), np.concatenate(indices).astype(np.int32))

    @property
    def size(self) -> int:
        return self.indptr.size - 1

    @property
    def nnz(self) -> int:
        return self.indices.size

    @property
    def diagonal(self) -> Array:
        """The positions of the diagonal entries."""
        return self.indptr[1:] - 1

    def rows(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.indptr))

    def locate(self, rows: Array, columns: Array) -> Array:
        """The positions of some entries, from either triangle."""
        keys = self.rows().astype(np.int64) * self.size + self.indices
        wanted = np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)
        positions = np.searchsorted(keys, wanted)
        if not np.array_equal(keys[positions], wanted):
            raise ValueError("The matrix has entries outside the analysed pattern.")
        return positions

    def shared_with(self, narrower: "Pattern") -> Array:
        """Which entries a part of this pattern has too."""
        own, other = (p.lower(np.ones(p.nnz, np.int8)) for p in (self, narrower))
        return (own + other).data == 2

    def values_of(self, matrix: sparse.sparray) -> Array:
        """The lower triangle of ``matrix`` as values on this pattern."""
        lower = sparse.tril(matrix, format="coo")
        return np.bincount(self.locate(lower.row, lower.col), lower.data, self.nnz).astype(float)

    def lower(self, values: Array) -> sparse.csr_array:
        """The lower triangle as a SciPy matrix."""
        indptr = self.indptr.astype(index_type(self.nnz))  # or SciPy would widen the indices
        return sparse.csr_array((values, self.indices, indptr), shape=(self.size, self.size))

    def symmetric(self, values: Array) -> sparse.csr_array:
        """Both triangles as a SciPy matrix."""
        halved = values.copy()
        halved[self.diagonal] /= 2
        return sparse.csr_array(self.lower(halved) + self.lower(halved).T)

    def multiply(self, values: Array, columns: Array) -> Array:
        """The symmetric matrix times ``columns``, (size, k)."""
        out = np.zeros(columns.shape)
        _multiply(self.indptr, self.indices, values, np.ascontiguousarray(columns), out)
        return out

    def outer(self, left: Array, right: Array) -> Array:
        """The entries of ``left @ right.T`` that lie on the pattern."""
        out = np.empty(self.nnz)
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        outer(self.indptr, self.indices, left, right, out)
        return out

    def fold(self, gradient: Array) -> Array:
        """Turn a gradient per matrix entry into one per value: off the diagonal, two entries."""
        folded = 2 * gradient
        folded[self.diagonal] = gradient[self.diagonal]
        return folded


def group_by(keys: Array, n_groups: int) -> tuple[Array, Array]:
    """A stable counting sort: group g is ``order[starts[g]:starts[g + 1]]``."""
    starts = offsets(np.bincount(keys, minlength=n_groups))
    order = np.empty(keys.size, index_type(keys.size))
    _distribute(keys.astype(np.int32, copy=False), starts.copy(), order)
    return starts, order


def index_type(size: int) -> type[np.signedinteger]:
    """Maps with one index for each entry of a large matrix take a good part of a fit's memory."""
    return np.int32 if size < 2**31 else np.int64


def offsets(lengths: Array) -> Array:
    """Where each of some consecutive pieces starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def spans(starts: Array, lengths: Array) -> Array:
    """The indices of some pieces, one piece after another."""
    ends = offsets(lengths)
    return np.arange(ends[-1]) + np.repeat(starts - ends[:-1], lengths)


@compiled
def _distribute(keys: Array, cursor: Array, order: Array) -> None:
    for i in range(keys.size):
        order[cursor[keys[i]]] = i
        cursor[keys[i]] += 1


@compiled
def _multiply(indptr: Array, indices: Array, values: Array, x: Array, out: Array) -> None:
    k = x.shape[1]
    for i in range(indptr.size - 1):
        x_i, out_i = at(x, i * k), at(out, i * k)
        for entry in range(indptr[i], indptr[i + 1]):
            j, value = indices[entry], values[entry]
            x_j, out_j = at(x, j * k), at(out, j * k)
            mirrored = value if i != j else 0.0
            for c in range(k):
                out_i[c] += value * x_j[c]
                out_j[c] += mirrored * x_i[c]


@vectorized
def outer(indptr: Array, indices: Array, left: Array, right: Array, out: Array) -> None:
    k = left.shape[1]
    for i in range(indptr.size - 1):
        for entry in range(indptr[i], indptr[i + 1]):
            a, b = at(left, i * k), at(right, indices[entry] * k)
            total = 0.0
            for c in range(k):
                total += a[c] * b[c]
            out[entry] = total
