"""The seam that both engines sit behind."""

from abc import ABC, abstractmethod

import numpy as np

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.types import Array
from bayesmr.linalg.pattern import Pattern

NOT_POSITIVE_DEFINITE = "The matrix is not positive definite to working precision."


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
