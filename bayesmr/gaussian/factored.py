"""The factored form: a dense covariance of a few thousand rows, with a factor for each mask."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.gaussian.interface import Conditioned, Gaussian, Solution
from bayesmr.linalg.dense import DenseFactor, pivoted_root


class Covariance(ABC):
    """K at given parameter values. Every matrix is a new array."""

    @abstractmethod
    def at_data(self) -> Array: ...

    @abstractmethod
    def pullback(self, gradient: Array) -> dict[str, Array]:
        """Turn a gradient in the entries of `at_data` into one for each parameter."""

    @abstractmethod
    def targets(self) -> Iterator[tuple[Array, Array]]:
        """For each chunk of targets, their covariance with the data, (n, chunk), and variance."""

    @abstractmethod
    def among_targets(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class FactoredGaussian(Gaussian):
    covariance: Covariance
    noise: Array
    kept: Array | None = None  # K at the data, where several noises will be tried

    @lazy
    def _at_data(self) -> Array:
        return self.covariance.at_data()

    def noisier(self, variance: Array) -> "FactoredGaussian":
        return FactoredGaussian(self.covariance, self.noise + variance, self._at_data)

    def matrix(self) -> Array:
        matrix = self.covariance.at_data() if self.kept is None else self.kept.copy()
        matrix.flat[:: len(matrix) + 1] += self.noise
        return matrix

    def observe(self, present: Array) -> "FactorizedDense":
        return FactorizedDense(self, present)

    def pullback(self, gradient: tuple[Array, ...]) -> dict[str, Array]:
        return self.covariance.pullback(gradient[0])

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        try:
            root = DenseFactor(self.matrix()).root
        except NotPositiveDefiniteError:
            root = pivoted_root(self.matrix())
        return root @ rng.normal(size=(root.shape[1], count))


class FactorizedDense(Conditioned):
    """A missing value is made an independent standard normal, which changes nothing else."""

    def __init__(self, gaussian: FactoredGaussian, present: Array) -> None:
        self._covariance, self._missing = gaussian.covariance, np.flatnonzero(~present)
        matrix, missing = gaussian.matrix(), self._missing
        matrix[missing], matrix[:, missing] = 0.0, 0.0
        matrix[missing, missing] = 1.0
        self._factor = DenseFactor(matrix)
        self._diagonal: Array | None = None  # a gradient finds it on the way
        self._inverse: Array | None = None  # or it is kept for the gradient
        self.logdet = self._factor.logdet

    def solve(self, columns: Array) -> Solution:
        return Solution(columns, self._factor.solve(columns))

    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        matrix = self._factor.inverse() if self._inverse is None else self._inverse
        self._inverse = None
        self._diagonal = matrix.diagonal().copy()
        matrix[self._missing, self._missing] = 0.0
        matrix *= -count / 2
        matrix += (solution.dual * (weights / 2)) @ solution.dual.T
        return matrix, matrix.diagonal()

    def inverse_diagonal(self) -> Array:
        if self._diagonal is None:
            self._inverse = self._factor.inverse()
            self._diagonal = self._inverse.diagonal().copy()
        return self._diagonal

    def _whitened(self, cross: Array) -> Array:
        cross[self._missing] = 0.0
        return self._factor.whiten(cross)

    def krige(self, solution: Solution) -> tuple[Array, Array]:
        means, variances = [], []
        for cross, variance in self._covariance.targets():
            means.append(cross.T @ solution.dual)
            known = self._whitened(cross)
            variances.append(np.maximum(variance - np.einsum("ij,ij->j", known, known), 0.0))
        return np.concatenate(means), np.concatenate(variances)

    @lazy
    def _conditional(self) -> tuple[Array, Array]:
        """The targets' covariance with the data, and a root of their conditional covariance."""
        matrix = self._covariance.among_targets()
        cross = np.hstack([cross for cross, _ in self._covariance.targets()])
        known = self._whitened(cross)
        matrix -= known.T @ known
        return cross, pivoted_root(matrix)

    def simulate(self, solution: Solution, rng: np.random.Generator) -> Array:
        cross, root = self._conditional
        normals = rng.normal(size=(root.shape[1], solution.dual.shape[1]))
        return cross.T @ solution.dual + root @ normals
