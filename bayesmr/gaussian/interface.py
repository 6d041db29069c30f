"""What every form of a Gaussian can do.

A `Gaussian` is N(0, C), where C is a signal's covariance plus a diagonal of noise. With a mask of
the values present it is `Factorized`, and is factorised. Vectors are columns: n rows by k.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array

_SUMS_AT_ONCE = 64


class Solution(NamedTuple):
    """C⁻¹B, with whatever a form found on the way. Both arrays are linear in the columns B.

    The first n rows of ``dual`` are C⁻¹B, zero where a value is missing, and ``primal.T @ dual``
    is BᵀC⁻¹B. A form may add rows to make that product free of cancellation.
    """

    primal: Array
    dual: Array

    def take(self, columns: slice | Array) -> "Solution":
        return Solution(self.primal[:, columns], self.dual[:, columns])

    def times(self, matrix: Array) -> "Solution":
        return Solution(self.primal @ matrix, self.dual @ matrix)

    def minus(self, other: "Solution") -> "Solution":
        return Solution(self.primal - other.primal, self.dual - other.dual)

    def beside(self, other: "Solution") -> "Solution":
        return Solution(np.hstack([self.primal, other.primal]), np.hstack([self.dual, other.dual]))


class Factorized(ABC):
    """A Gaussian's marginal at the values present. Here C is their covariance."""

    logdet: float

    @abstractmethod
    def solve(self, columns: Array) -> Solution:
        """Solve for ``columns``, which are zero where a value is missing."""

    @abstractmethod
    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        """The gradient of −½ (count log|C| + Σⱼ weights[j] bⱼᵀC⁻¹bⱼ) in the form's own terms.

        The last part is the gradient in each row's noise variance.
        """

    @abstractmethod
    def inverse_diagonal(self) -> Array:
        """The diagonal of C⁻¹, (n,). Its entries for missing values mean nothing."""


class Conditioned(Factorized):
    """An observed field plus noise, which can predict the field at its form's targets."""

    @abstractmethod
    def krige(self, solution: Solution) -> tuple[Array, Array]:
        """The conditional mean for each column, (targets, k), and the variance, (targets,)."""

    def krige_sums(self, solution: Solution, weights: sparse.csr_array) -> tuple[Array, Array]:
        """`krige` for sums of the targets, with a row of weights for each."""
        starts = range(0, weights.shape[0], _SUMS_AT_ONCE)
        parts = (weights[start : start + _SUMS_AT_ONCE].toarray().T for start in starts)
        variances = [np.sum(part * self.covary(part)[0], axis=0) for part in parts]
        return weights @ self.krige(solution)[0], np.concatenate(variances).clip(0)

    def covary(self, columns: Array) -> tuple[Array, Array]:
        """If its solver ``sums_targets``: their conditional covariance times the columns, and the
        weights of the data in those sums of the targets."""
        raise NotImplementedError

    @abstractmethod
    def simulate(self, solution: Solution, rng: np.random.Generator) -> Array:
        """One independent conditional draw for each column, (targets, k)."""


class Gaussian(ABC):
    """N(0, C) at n locations."""

    def noisier(self, variance: Array) -> "Gaussian":
        """With more noise. The forms that can take it are dataclasses with a ``noise``."""
        this: Any = self
        return replace(this, noise=this.noise + variance)

    @abstractmethod
    def observe(self, present: Array) -> Factorized:
        """Marginalise the values where the mask is false, and factorise."""

    @abstractmethod
    def pullback(self, gradient: tuple[Array, ...]) -> dict[str, Array]:
        """Turn a sum of `Factorized.gradient` results into one for the signal's parameters."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Independent draws, (n, count)."""


def missing_patterns(values: Array) -> list[tuple[Array, Array]]:
    """The rows that share each pattern of NaN, and that pattern's mask of present values."""
    present = ~np.isnan(values)
    rows: dict[bytes, list[int]] = {}
    for row, mask in enumerate(present):
        rows.setdefault(mask.tobytes(), []).append(row)
    return [(np.array(group), present[group[0]]) for group in rows.values()]
