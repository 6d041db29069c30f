"""A field at a modest number of stations that are observed many times, by its dense covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesmr.common.lazy import lazy
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.dense import DenseGaussian, DenseKernel
from bayesmr.linalg.dense import pivoted_root
from bayesmr.model.rows import Rows
from bayesmr.model.structure import SpatialTerm
from bayesmr.model.term import Solver

Sampler = Callable[[np.random.Generator, int], Array]


def dense_sampler(count: int, covariance: Callable[[], Array]) -> Sampler:
    require_memory(32.0 * count**2, f"Joint draws at {count:,} points", "Use fewer points.")
    root = pivoted_root(covariance())
    return lambda rng, draws: root @ rng.normal(size=(root.shape[1], draws))


class Covariances(ABC):
    """A `DenseField` at given parameter values. Its arguments are the results of ``place``."""

    @abstractmethod
    def between(self, first: Any, second: Any) -> Array:
        """As a new array. The second set is the smaller."""

    @abstractmethod
    def variance(self, places: Any) -> Array: ...

    @abstractmethod
    def pullback(self, places: Any, gradient: Array) -> dict[str, Array]:
        """From a symmetric gradient in the places' covariance to one for each parameter."""

    def sampler(self, places: Any) -> Sampler:
        """It gives unconditional draws, (places, count)."""
        return dense_sampler(len(places), lambda: self.between(places, places))


class DenseField(SpatialTerm):
    """A new one defines `place` and `at`, and the methods of a `Part`."""

    @abstractmethod
    def place(self, points: Array) -> Any:
        """Whatever is worth keeping about some points while the parameters change."""

    @abstractmethod
    def at(self, params: Params) -> Covariances: ...

    def between(self, first: Array, second: Array, params: Params) -> Array:
        return self.at(params).between(self.place(first), self.place(second))

    def variance(self, points: Array, params: Params) -> Array:
        return self.at(params).variance(self.place(points))

    def draw(self, points: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        return self.at(params).sampler(self.place(points))(rng, count)

    def alone(self, rows: Rows, engine: str) -> Solver:
        return _Form(self, rows.points, rows.points[:0])


class _Form(Solver):
    def __init__(self, field: DenseField, points: Array, targets: Array) -> None:
        require_memory(24.0 * len(points) * len(targets), "Kriging", "Use fewer points at a time.")
        self.field, self._points, self._targets = field, points, targets
        self.data, self.targets = field.place(points), field.place(targets)

    @lazy
    def everywhere(self) -> Any:
        return self.field.place(np.vstack([self._points, self._targets]))

    def gaussian(self, params: Params, noise: Array) -> DenseGaussian:
        return DenseGaussian(_Kernel(self, self.field.at(params)), noise)

    def toward(self, targets: Rows) -> Solver:
        return _Form(self.field, self._points, targets.points)

    @property
    def factor_bytes(self) -> int:
        return 8 * len(self._points)


class _Kernel(DenseKernel):
    def __init__(self, solver: _Form, covariances: Covariances) -> None:
        self._form, self._covariances = solver, covariances

    def covariance(self) -> Array:
        return self._covariances.between(self._form.data, self._form.data)

    def pullback(self, gradient: Array) -> dict[str, Array]:
        return self._covariances.pullback(self._form.data, gradient)

    @lazy
    def _cross(self) -> Array:
        return self._covariances.between(self._form.targets, self._form.data)

    def cross(self, columns: Array) -> Array:
        return self._cross @ columns

    def target_variance(self) -> Array:
        return self._covariances.variance(self._form.targets)

    @lazy
    def _sampler(self) -> Sampler:
        return self._covariances.sampler(self._form.everywhere)

    def draw(
        self, rng: np.random.Generator, count: int, noise_variance: Array
    ) -> tuple[Array, Array]:
        data, targets = np.split(self._sampler(rng, count), [noise_variance.size])
        return data + np.sqrt(noise_variance)[:, None] * rng.normal(size=data.shape), targets
