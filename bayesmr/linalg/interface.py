"""The seam that both engines sit behind."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.types import Array
from bayesmr.linalg.pattern import Pattern
from bayesmr.linalg.products import row_quadratics

NOT_POSITIVE_DEFINITE = "The matrix is not positive definite to working precision."
COLUMNS_AT_ONCE = 192  # for a solve
_MOST_COLUMNS = 3000  # of the inverse at once, which then take 72 MB


class Factor(ABC):
    """The Cholesky factor of a matrix A. Right-hand sides are (size, k)."""

    logdet: float

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """A⁻¹ times ``columns``."""

    @abstractmethod
    def draw(self, normals: Array) -> Array:
        """Turn columns of standard normals into draws from N(0, A⁻¹)."""

    @abstractmethod
    def selected_inverse(self) -> Array:
        """The entries of A⁻¹ on the pattern of A."""

    @abstractmethod
    def inverse_sandwich(self, middle: Array) -> Array:
        """The entries of A⁻¹SA⁻¹ on the pattern of A, for the values of an S on that pattern."""

    def quadratics(self, rows: sparse.csr_array) -> Array:
        """The diagonal of ``rows`` A⁻¹ ``rows``ᵀ. It is quickest if close rows share columns."""
        count, size = rows.shape
        used = np.bincount(rows.indices, minlength=size) > 0
        if not used.any():
            return np.zeros(count)
        if count <= used.sum():
            starts = range(0, count, COLUMNS_AT_ONCE)
            return np.concatenate(
                [self._few_quadratics(rows[i : i + COLUMNS_AT_ONCE]) for i in starts]
            )
        if used.sum() > _MOST_COLUMNS:
            halves = rows[: count // 2], rows[count // 2 :]
            return np.concatenate([self.quadratics(half) for half in halves])
        columns = (np.cumsum(used) - 1)[rows.indices]
        narrow = sparse.csr_array((rows.data, columns, rows.indptr), (count, used.sum()))
        return row_quadratics(narrow, self._inverse_among(np.flatnonzero(used), size))

    def _few_quadratics(self, rows: sparse.csr_array) -> Array:
        columns = rows.toarray().T
        return np.sum(columns * self.solve(columns), axis=0)

    def _inverse_among(self, index: Array, size: int) -> Array:
        """Some rows and columns of A⁻¹, as a dense matrix."""
        parts = np.array_split(index, -(-index.size // COLUMNS_AT_ONCE))
        return np.hstack([self.solve(1.0 * (np.arange(size)[:, None] == p))[index] for p in parts])


class Analysis(ABC):
    """What an engine knows from the pattern alone. Picklable, and safe to share among threads."""

    pattern: Pattern

    def factorize(self, values: Array) -> Factor:
        """Factorise the matrix with these values, or raise `NotPositiveDefiniteError`."""
        values = np.ascontiguousarray(values, dtype=float)
        if values.shape != (self.pattern.nnz,):
            raise ValueError(f"values must have shape ({self.pattern.nnz},), got {values.shape}.")
        return self._factorize(values)

    @abstractmethod
    def widened(self, pattern: Pattern, added: Array) -> "Analysis":
        """The analysis of a pattern with a few more entries, ``added``, without a new ordering."""

    @property
    @abstractmethod
    def factor_bytes(self) -> int:
        """The memory that one factor takes."""

    @abstractmethod
    def _factorize(self, values: Array) -> Factor: ...


def sound(pivots: Array, diagonal: Array) -> Array:
    """Whether A is positive definite, from the squared diagonal of L and that of A.

    Rounding leaves the last pivot of a singular matrix with either sign, so a pivot that has lost
    all its digits counts as zero. NaN fails the comparison too.
    """
    least = max(pivots.shape[-1], 16) * np.finfo(float).eps * np.abs(diagonal)
    return np.all(pivots > least, axis=-1)


def checked_logdet(pivots: Array, diagonal: Array) -> float:
    """log|A|, if it is `sound`."""
    if not sound(pivots, diagonal):
        raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE)
    return float(np.log(pivots).sum())
