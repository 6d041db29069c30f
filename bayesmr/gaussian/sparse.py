"""The sparse-covariance form: C has a fixed pattern, and is factorised by sparse Cholesky.

A missing value's row and column are replaced by the identity's.
"""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.gaussian.basis import TargetChunk
from bayesmr.gaussian.interface import Factorized, Solution
from bayesmr.gaussian.kernel import Kernel, KernelGaussian, ObservedKernel
from bayesmr.linalg import Analysis


class SparseKernel(Kernel):
    """K on the pattern of ``analysis``, which holds every pair of neighbours of a target."""

    analysis: Analysis
    values: Array

    @abstractmethod
    def pullback(self, gradient: Array) -> dict[str, Array]:
        """Turn a gradient in ``values`` into a gradient for each parameter."""

    @abstractmethod
    def chunks(self) -> Iterable[tuple[Array, TargetChunk]]:
        """Some targets' indices, and their covariances with the data."""

    def cross(self, columns: Array) -> Array:
        out = np.zeros((self.target_variance().size, columns.shape[1]))
        for rows, chunk in self.chunks():
            out[rows] = chunk.blocks.multiply(chunk.scale, columns)
        return out


def draw_from(analysis: Analysis, values: Array, rng: np.random.Generator, count: int) -> Array:
    """Draws from N(0, A), as A times draws from N(0, A⁻¹)."""
    normals = rng.normal(size=(analysis.pattern.size, count))
    return analysis.pattern.multiply(values, analysis.factorize(values).draw(normals))


@dataclass(frozen=True, eq=False)
class SparseGaussian(KernelGaussian):
    kernel: SparseKernel

    @lazy
    def values(self) -> Array:
        values = self.kernel.values.copy()
        values[self.kernel.analysis.pattern.diagonal] += self.noise
        return values

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return draw_from(self.kernel.analysis, self.values, rng, count)

    def observe(self, present: Array) -> Factorized:
        return ObservedSparse(self, present)

    def pullback(self, gradient: tuple[Array, ...]) -> dict[str, Array]:
        return self.kernel.pullback(gradient[0])


class ObservedSparse(ObservedKernel):
    _gaussian: SparseGaussian

    def __init__(self, gaussian: SparseGaussian, present: Array) -> None:
        super().__init__(gaussian, present)
        self._analysis, self._values = gaussian.kernel.analysis, gaussian.values
        self._pattern = self._analysis.pattern
        self._kept = None
        if not present.all():
            self._kept = present[self._pattern.rows()] & present[self._pattern.indices]
            self._values = self._values * self._kept
            self._values[self._pattern.diagonal[~present]] = 1.0
        self._factor = self._analysis.factorize(self._values)
        self.logdet = self._factor.logdet

    def _inverse(self) -> Array:
        inverse = self._factor.selected_inverse()
        return inverse if self._kept is None else inverse * self._kept

    def solve(self, columns: Array) -> Solution:
        return Solution(columns, self._factor.solve(columns))

    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        moments = self._moments(solution, weights)
        slopes = self._pattern.fold(moments - count * self._inverse()) / 2
        return slopes, slopes[self._pattern.diagonal]

    def _moments(self, solution: Solution, weights: Array) -> Array:
        return self._pattern.outer(solution.dual * weights, solution.dual)

    def inverse_diagonal(self) -> Array:
        return self._inverse()[self._pattern.diagonal]

    def _predict(self, solved: Array) -> tuple[Array, Array]:
        """In one pass, since forming the cross-covariances is most of the work."""
        kernel, inverse = self._gaussian.kernel, self._inverse()
        variance = kernel.target_variance()
        mean = np.zeros((variance.size, solved.shape[1]))
        for rows, chunk in kernel.chunks():
            mean[rows] = chunk.blocks.multiply(chunk.scale, solved)
            variance[rows] -= chunk.blocks.quadratic(chunk.scatter(), chunk.scale, inverse)[:, 0]
        return mean, variance


@dataclass(frozen=True, eq=False)
class TwoTaperGaussian(SparseGaussian):
    """Not a density, but the objective of Kaufman, Schervish and Nychka (2008).

    It has C⁻¹ ∘ T in place of C⁻¹, which makes its score unbiased for the untapered covariance.
    """

    taper: Array

    def observe(self, present: Array) -> Factorized:
        return _ObservedTwoTaper(self, present)


class _ObservedTwoTaper(ObservedSparse):
    _gaussian: TwoTaperGaussian

    def solve(self, columns: Array) -> Solution:
        return Solution(
            columns, self._pattern.multiply(self._inverse() * self._gaussian.taper, columns)
        )

    def _moments(self, solution: Solution, weights: Array) -> Array:
        """C⁻¹SC⁻¹ for S = T ∘ Σ w bbᵀ."""
        sample = self._gaussian.taper * self._pattern.outer(
            solution.primal * weights, solution.primal
        )
        if self._kept is not None:
            sample *= self._kept
        return self._factor.inverse_sandwich(sample)
