"""What the forms given by their covariance share: C = K + noise² / weights.

Once such a form can solve with C, it predicts from the field's cross-covariance alone.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bayesmr.common.types import Array
from bayesmr.gaussian.interface import Conditioned, Gaussian, Solution


class CovarianceField(ABC):
    """A model's field at the data and at the targets, at given parameter values."""

    repeats: Array | slice = slice(None)  # from its distinct targets to those that were asked for

    @abstractmethod
    def cross(self, columns: Array) -> Array:
        """Cov(targets, data) times ``columns``."""

    @abstractmethod
    def target_variance(self) -> Array: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Joint draws at the data and at the targets."""


@dataclass(frozen=True, eq=False)
class NoisyField(Gaussian):
    field: CovarianceField
    noise: Array
    weights: Array

    @property
    def noise_variance(self) -> Array:
        return self.noise**2 / self.weights

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.draw_jointly(rng, count)[0]

    def draw_jointly(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """The noisy data, and the field at the targets."""
        data, targets = self.field.draw(rng, count)
        return data + np.sqrt(self.noise_variance)[:, None] * rng.normal(size=data.shape), targets


class ObservedField(Conditioned):
    def __init__(self, gaussian: NoisyField, present: Array) -> None:
        self._gaussian, self._present = gaussian, present

    @abstractmethod
    def _conditional_variance(self) -> Array:
        """Of the field at the targets."""

    def krige(self, solution: Solution) -> tuple[Array, Array]:
        field = self._gaussian.field
        variance = np.maximum(self._conditional_variance(), 0.0)  # rounding, where it is zero
        return field.cross(solution.dual[: self._present.size])[field.repeats], variance[
            field.repeats
        ]

    def simulate(self, solution: Solution, rng: np.random.Generator) -> Array:
        """An unconditional draw, plus the kriged difference of the data from that draw's."""
        data, targets = self._gaussian.draw_jointly(rng, solution.dual.shape[1])
        gap = solution.dual - self.solve(data * self._present[:, None]).dual
        field = self._gaussian.field
        return (targets + field.cross(gap[: self._present.size]))[field.repeats]
