"""G = HᵀWH for a sparse H of fixed pattern and a diagonal W, and the way back from G⁻¹."""

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array
from bayesmr.linalg.native import at, compiled
from bayesmr.linalg.pattern import Pattern, group_by
from bayesmr.linalg.products import parts


class Gram:
    """H has the pattern of ``like``, whose columns are sorted."""

    def __init__(self, like: sparse.csr_array) -> None:
        ones = like.astype(bool)
        self.pattern = Pattern.of(sparse.tril(ones.T @ ones))
        self._indptr, self._indices, _ = parts(like)
        starts, entries = group_by(self._indices, like.shape[1])
        rows = np.repeat(np.arange(like.shape[0], dtype=np.int32), np.diff(like.indptr))
        self._columns = starts, entries, rows[entries]

    def _given(self, values: Array) -> tuple[tuple[Array, ...], ...]:
        lower = self.pattern.indptr, self.pattern.indices, np.zeros(self.pattern.size)
        return (self._indptr, self._indices, values), self._columns, lower

    def values(self, values: Array, weights: Array) -> Array:
        """Of G, from those of H."""
        out = np.empty(self.pattern.nnz)
        _gram(*self._given(values), weights, out)
        return out

    def times_inverse(self, values: Array, inverse: Array) -> Array:
        """HG⁻¹ where H has entries, from G⁻¹ on the pattern."""
        out = np.zeros(values.size)
        _times(*self._given(values), inverse, out)
        return out


Three = tuple[Array, Array, Array]


@compiled
def _gram(h: Three, by_column: Three, lower: Three, weights: Array, out: Array) -> None:
    (starts, entries, rows), indptr = by_column, lower[0]
    column, value, work = at(h[1], 0), at(h[2], 0), at(lower[2], 0)
    for k in range(indptr.size - 1):
        for place in range(starts[k], starts[k + 1]):
            i, own = rows[place], entries[place]
            factor = weights[i] * value[own]
            for entry in range(h[0][i], own + 1):
                work[column[entry]] += factor * value[entry]
        for entry in range(indptr[k], indptr[k + 1]):
            out[entry] = work[lower[1][entry]]
            work[lower[1][entry]] = 0.0


@compiled
def _times(h: Three, by_column: Three, lower: Three, inverse: Array, out: Array) -> None:
    (starts, entries, rows), indptr = by_column, lower[0]
    column, value, work, total = at(h[1], 0), at(h[2], 0), at(lower[2], 0), at(out, 0)
    for k in range(indptr.size - 1):
        for entry in range(indptr[k], indptr[k + 1]):
            work[lower[1][entry]] = inverse[entry]
        for place in range(starts[k], starts[k + 1]):
            own = entries[place]
            factor = value[own]
            found = factor * work[k]
            for entry in range(h[0][rows[place]], own):
                found += value[entry] * work[column[entry]]
                total[entry] += factor * work[column[entry]]
            total[own] += found
