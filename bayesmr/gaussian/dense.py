"""The dense form, for a modest number of locations and many patterns of missing values.

C is inverted once. With P = C⁻¹ and the missing values m, the marginal has the inverse
P − P[:, m] P[m, m]⁻¹ P[m, :] and the log-determinant log|C| + log|P[m, m]|.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.lazy import lazy
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.gaussian.interface import Solution
from bayesmr.gaussian.kernel import Kernel, KernelGaussian, ObservedKernel
from bayesmr.gaussian.ragged import Ragged
from bayesmr.linalg.interface import NOT_POSITIVE_DEFINITE, checked_logdet

_COLUMNS_AT_ONCE = 64


def inverse_root(matrix: Array) -> tuple[Array, float]:
    """A U with UUᵀ = matrix⁻¹, and log|matrix|."""
    if not matrix.size:
        return matrix, 0.0
    upper, failed = lapack.dpotrf(matrix)
    if failed:
        raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE)
    logdet = checked_logdet(upper.diagonal() ** 2, matrix.diagonal())
    return lapack.dtrtri(upper, overwrite_c=True)[0], logdet


class Inverse:
    """The inverse of a covariance matrix, and of its marginals."""

    def __init__(self, matrix: Array) -> None:
        self.root, self._logdet = inverse_root(matrix)
        self.precision = self.root @ self.root.T

    def marginal(self, present: Array) -> tuple[Array, float]:
        """A U such that the marginal's inverse is ``precision`` − UUᵀ, and its log-determinant."""
        missing = np.flatnonzero(~present)
        rows = self.precision[missing]
        root, logdet = inverse_root(rows[:, missing])
        return rows.T @ root, self._logdet + logdet

    def marginals(self, present: Array) -> Ragged:
        """For each column of the mask."""
        return Ragged(self.precision, self._logdet, present)


class Score(NamedTuple):
    """Each replicate's log-density, and the gradient of their sum in the covariance's entries."""

    terms: Array
    gradient: Array

    @property
    def log_density(self) -> float:
        return float(self.terms.sum())


def score(covariance: Array, y: Array) -> Score:
    """Of zero-mean replicates (replicates, n), NaN where missing."""
    inverse, present = Inverse(covariance), ~np.isnan(y.T)
    solution = (each := inverse.marginals(present)).solve(np.nan_to_num(y).T)
    constants = each.logdet + present.sum(axis=0) * np.log(2 * np.pi)
    low_rank = each.gradient(solution, np.ones(len(y)), len(y))[0]
    terms = -(constants + np.einsum("ij,ij->j", *solution)) / 2
    return Score(terms, (low_rank - len(y) * inverse.precision) / 2)


class DenseKernel(Kernel):
    @abstractmethod
    def covariance(self) -> Array:
        """K at the data, as a new array."""

    @abstractmethod
    def pullback(self, gradient: Array) -> dict[str, Array]:
        """Turn a gradient in the entries of K into a gradient for each parameter."""


@dataclass(frozen=True, eq=False)
class DenseGaussian(KernelGaussian):
    kernel: DenseKernel

    @lazy
    def inverse(self) -> Inverse:
        n = self.noise.size
        require_memory(40.0 * n * n, f"A dense covariance of {n:,} locations")
        matrix = self.kernel.covariance()
        matrix.flat[:: n + 1] += self.noise
        return Inverse(matrix)

    @lazy
    def complete_variance(self) -> Array:
        """The variance at the targets, given a value at every location."""
        return self.kernel.target_variance() - self.explained(self.inverse.root)

    def explained(self, root: Array) -> Array:
        """The diagonal of Cov(targets, data) · root rootᵀ · Cov(data, targets)."""
        starts = range(0, root.shape[1], _COLUMNS_AT_ONCE)
        parts = (self.kernel.cross(root[:, i : i + _COLUMNS_AT_ONCE]) for i in starts)
        return sum((np.einsum("ij,ij->i", part, part) for part in parts), np.zeros(()))

    def observe(self, present: Array) -> "ObservedDense":
        return ObservedDense(self, present)

    def pullback(self, gradient: tuple[Array, ...]) -> dict[str, Array]:
        low_rank, count, _ = gradient
        return self.kernel.pullback((low_rank - count * self.inverse.precision) / 2)


class ObservedDense(ObservedKernel):
    _gaussian: DenseGaussian

    def __init__(self, gaussian: DenseGaussian, present: Array) -> None:
        super().__init__(gaussian, present)
        self._lost, self.logdet = gaussian.inverse.marginal(present)

    def solve(self, columns: Array) -> Solution:
        solved = self._gaussian.inverse.precision @ columns - self._lost @ (self._lost.T @ columns)
        return Solution(columns, solved * self._present[:, None])

    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        vectors = np.hstack([solution.dual, self._lost])
        weights = np.append(weights, np.full(self._lost.shape[1], count))
        low_rank, inverse = (vectors * weights) @ vectors.T, self._gaussian.inverse.precision
        return low_rank, np.array(count), (low_rank.diagonal() - count * inverse.diagonal()) / 2

    def inverse_diagonal(self) -> Array:
        return self._gaussian.inverse.precision.diagonal() - np.sum(self._lost**2, axis=1)

    def _predict(self, solved: Array) -> tuple[Array, Array]:
        gaussian = self._gaussian
        if self._lost.shape[1] > _COLUMNS_AT_ONCE:
            mean, lost = gaussian.kernel.cross(solved), gaussian.explained(self._lost)
        else:  # one pass over the cross-covariances
            both = gaussian.kernel.cross(np.hstack([solved, self._lost]))
            mean, lost = both[:, : solved.shape[1]], np.sum(both[:, solved.shape[1] :] ** 2, axis=1)
        return mean, gaussian.complete_variance + lost
