"""Terms that are ``sigma`` times some functions with independent standard normal coefficients."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import POSITIVE, Rule
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.blocks import Blocks, padded
from bayesmr.linalg import Pattern
from bayesmr.model.basis import BasisTerm, Standard
from bayesmr.model.kernel import FiniteTerm
from bayesmr.model.parameters import Parameter, Shapes, scale_parameter


class _Basis(NamedTuple):
    blocks: Blocks
    missing: Array | None


class Independent(BasisTerm, FiniteTerm):
    """A new one sets ``size``, and defines `functions` and `record`."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """The arguments that make it again."""

    @property
    def identity(self) -> tuple[Any, ...]:
        return type(self).__name__, *self.record().values()

    @property
    def rules(self) -> dict[str, Rule]:
        return {"sigma": Rule(POSITIVE)}

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        return [scale_parameter("sigma", scale, 0.5)]

    @lazy
    def pattern(self) -> Pattern:
        return Pattern.identity(self.size)

    def basis(self, inputs: Array) -> _Basis:
        matrix, cell = self.functions(inputs)
        blocks = Blocks.of(padded(matrix), cell, np.array([0, self.size]))
        return _Basis(blocks, None if self.complete else self.lacking(inputs)[:, None])

    def coefficients(self, params: Params) -> Standard:
        return _Scaled(self.size, params.get("sigma", np.zeros(())))

    def between(self, first: Array, second: Array, params: Params) -> Array:
        left, right = (self.functions(inputs)[0].toarray() for inputs in (first, second))
        return params["sigma"] ** 2 * left @ right.T

    def variance(self, points: Array, params: Params) -> Array:
        own = (self.functions(points)[0] ** 2).sum(axis=1)
        return params["sigma"] ** 2 * (own + self.lacking(points))

    def pullback(self, inputs: Array, params: Params, gradient: Array) -> dict[str, Array]:
        return {
            "sigma": 2 * np.vdot(gradient, self.between(inputs, inputs, params)) / params["sigma"]
        }

    def changes(
        self, inputs: Array, params: Params, nearby: Sequence[Params], column: Array
    ) -> Array:
        matrix, steps = (
            self.functions(inputs)[0],
            [p["sigma"] ** 2 - params["sigma"] ** 2 for p in nearby],
        )
        return np.outer(matrix @ (matrix.T @ column), steps)


class _Scaled(Standard):
    def __init__(self, size: int, sigma: Array) -> None:
        super().__init__(size)
        self._sigma = sigma

    def scale(self, basis: _Basis) -> Array:
        return np.full((basis.blocks.shape[0], 1), self._sigma)

    def pullback(
        self, basis: Any, scale: Array, by_scale: Array, by_precision: Array, by_logdet: Array
    ) -> dict[str, Array]:
        return {"sigma": by_scale.sum()}


class Nothing(Independent):
    """The one term of a plain regression."""

    size = 1

    @property
    def rules(self) -> dict[str, Rule]:
        return {}

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        return []

    def functions(self, inputs: Array) -> tuple[sparse.csr_array, Array]:
        return sparse.csr_array((len(inputs), 1)), np.zeros(len(inputs), int)

    def record(self) -> dict[str, Any]:
        return {}
