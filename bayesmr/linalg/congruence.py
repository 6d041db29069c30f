"""G = HᵀSH on a fixed pattern, and the derivative of log|G| in H, one row of SH at a time."""

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array
from bayesmr.linalg.native import at, compiled, helper
from bayesmr.linalg.pattern import Pattern
from bayesmr.linalg.products import parts

Parts = tuple[Array, Array, Array]


class Congruence:
    """``pattern`` must hold every entry of G. S has both of its triangles."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        whole = pattern.symmetric(np.arange(1.0, pattern.nnz + 1))
        whole.sort_indices()  # so that a row begins with its lower triangle
        self._whole = *parts(whole)[:2], (whole.data - 1).astype(np.int32)

    def values(self, middle: sparse.csr_array, root: sparse.csr_array) -> Array:
        out, work = np.zeros(self._pattern.nnz), np.zeros(self._pattern.size)
        _add(parts(middle), parts(root), self._whole, self._pattern.indptr, work, out)
        return out

    def trace(self, middle: sparse.csr_array, root: sparse.csr_array, inverse: Array) -> Array:
        """SHG⁻¹ where H has entries, from G⁻¹ on the pattern."""
        out, work = np.empty(root.nnz), np.zeros(self._pattern.size)
        _trace(parts(middle), parts(root), self._whole, inverse, work, out)
        return out


@helper
def _row(middle: Parts, root: Parts, k: int, work: Array) -> None:
    row, columns, values = at(work, 0), at(root[1], 0), at(root[2], 0)
    for entry in range(middle[0][k], middle[0][k + 1]):
        j, factor = middle[1][entry], middle[2][entry]
        for other in range(root[0][j], root[0][j + 1]):
            row[columns[other]] += factor * values[other]


@helper
def _clear(whole: Parts, i: int, work: Array) -> None:
    """A row of SH lies within any row of G that it adds to."""
    row, columns = at(work, 0), at(whole[1], 0)
    for entry in range(whole[0][i], whole[0][i + 1]):
        row[columns[entry]] = 0.0


@compiled
def _add(middle: Parts, root: Parts, whole: Parts, lower: Array, work: Array, out: Array) -> None:
    row, columns, places, total = at(work, 0), at(whole[1], 0), at(whole[2], 0), at(out, 0)
    for k in range(work.size):
        if root[0][k] < root[0][k + 1]:
            _row(middle, root, k, work)
            for entry in range(root[0][k], root[0][k + 1]):
                i, factor = root[1][entry], root[2][entry]
                for other in range(whole[0][i], whole[0][i] + lower[i + 1] - lower[i]):
                    total[places[other]] += factor * row[columns[other]]
            _clear(whole, root[1][root[0][k]], work)


@compiled
def _trace(
    middle: Parts, root: Parts, whole: Parts, inverse: Array, work: Array, out: Array
) -> None:
    row, columns, places, values = at(work, 0), at(whole[1], 0), at(whole[2], 0), at(inverse, 0)
    for k in range(work.size):
        if root[0][k] < root[0][k + 1]:
            _row(middle, root, k, work)
            for entry in range(root[0][k], root[0][k + 1]):
                i, total = root[1][entry], 0.0
                for other in range(whole[0][i], whole[0][i + 1]):
                    total += row[columns[other]] * values[places[other]]
                out[entry] = total
            _clear(whole, root[1][root[0][k]], work)
