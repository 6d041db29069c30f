"""What the forms given by their covariance share: C = K + a diagonal of noise.

Once such a form can solve with C, it predicts from the field's cross-covariance alone.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bayesmr.common.types import Array
from bayesmr.gaussian.interface import Conditioned, Gaussian, Solution


class Kernel(ABC):
    """The covariance K at the data and at the targets, at given parameter values."""

    repeats: Array | slice = slice(None)  # from its distinct targets to those that were asked for

    @abstractmethod
    def cross(self, columns: Array) -> Array:
        """Cov(targets, data) times ``columns``."""

    @abstractmethod
    def target_variance(self) -> Array: ...

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, count: int, noise_variance: Array
    ) -> tuple[Array, Array]:
        """Joint draws of the noisy data and of the field at the targets."""


@dataclass(frozen=True, eq=False)
class KernelGaussian(Gaussian):
    kernel: Kernel
    noise: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.kernel.draw(rng, count, self.noise)[0]


class ObservedKernel(Conditioned):
    def __init__(self, gaussian: KernelGaussian, present: Array) -> None:
        self._gaussian, self._present = gaussian, present

    @abstractmethod
    def _predict(self, solved: Array) -> tuple[Array, Array]:
        """`krige` at the distinct targets, from C⁻¹B."""

    def krige(self, solution: Solution) -> tuple[Array, Array]:
        mean, variance = self._predict(solution.dual[: self._present.size])
        repeats = self._gaussian.kernel.repeats
        return mean[repeats], np.maximum(variance, 0.0)[repeats]  # rounding, where it is zero

    def simulate(self, solution: Solution, rng: np.random.Generator) -> Array:
        """An unconditional draw, plus the kriged difference of the data from that draw's."""
        kernel = self._gaussian.kernel
        data, targets = kernel.draw(rng, solution.dual.shape[1], self._gaussian.noise)
        gap = solution.dual - self.solve(data * self._present[:, None]).dual
        return (targets + kernel.cross(gap[: self._present.size]))[kernel.repeats]
