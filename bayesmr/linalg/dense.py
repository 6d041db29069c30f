"""The dense Cholesky factorisation. Unlike SciPy's, it lets other threads run."""

import numpy as np
from scipy.linalg import lapack

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.types import Array
from bayesmr.linalg.interface import NOT_POSITIVE_DEFINITE, checked_logdet, sound
from bayesmr.linalg.native import PLAIN, TRANSPOSED, at, compiled, lauum, potrf, trsm, trtri


class DenseFactor:
    """A = LLᵀ. It overwrites the matrix that it is given."""

    def __init__(self, matrix: Array) -> None:
        diagonal, self._factor = matrix.diagonal().copy(), np.ascontiguousarray(matrix)
        if not _factorize(self._factor):
            raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE)
        self.logdet = checked_logdet(self._factor.diagonal() ** 2, diagonal)

    @property
    def root(self) -> Array:
        return np.triu(self._factor).T

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ times the columns."""
        _solve(TRANSPOSED, self._factor, out := np.array(columns, float, order="C"))
        return out

    def solve(self, columns: Array) -> Array:
        _solve(PLAIN, self._factor, out := self.whiten(columns))
        return out

    def inverse(self) -> Array:
        _invert(out := self._factor.copy())
        mirror(out)
        return out


def whiten_each(matrices: Array, columns: Array) -> Array:
    """Overwrite each of a stack of columns by L⁻¹ times them, and return each log-determinant.

    That is NaN for a matrix that a `DenseFactor` refuses. The upper triangles are overwritten.
    """
    diagonals, done = matrices.diagonal(0, 1, 2).copy(), np.empty(len(matrices), bool)
    _whiten_each(matrices, columns, done)
    pivots = matrices.diagonal(0, 1, 2) ** 2
    return np.where(done & sound(pivots, diagonals), np.log(pivots).sum(axis=1), np.nan)


def pivoted_root(matrix: Array) -> Array:
    """An R with RRᵀ = matrix, which may be singular."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, lower=True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)]


@compiled
def _factorize(matrix: Array) -> bool:
    return potrf(len(matrix), at(matrix, 0), len(matrix))


@compiled
def _solve(op: int, factor: Array, columns: Array) -> None:
    n, k = columns.shape
    if k:
        trsm(op, k, n, at(factor, 0), n, at(columns, 0), k)


@compiled
def _whiten_each(matrices: Array, columns: Array, done: Array) -> None:
    count, n, k = columns.shape
    for b in range(count):
        done[b] = potrf(n, at(matrices, b * n * n), n)
        if done[b] and k:
            trsm(TRANSPOSED, k, n, at(matrices, b * n * n), n, at(columns, b * n * k), k)


@compiled
def _invert(matrix: Array) -> None:
    n = len(matrix)
    trtri(n, at(matrix, 0), n)
    lauum(n, at(matrix, 0), n)


@compiled
def mirror(matrix: Array) -> None:
    """Copy the upper triangle onto the lower, in strips that stay in the cache."""
    n = len(matrix)
    for first in range(0, n, 16):
        for i in range(first, n):
            for j in range(first, min(first + 16, i)):
                matrix[i, j] = matrix[j, i]
