"""Any field as a dense covariance, for sums that no sparse solver can take."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesmr.common.ranges import Rule
from bayesmr.common.types import Array, Params
from bayesmr.model.basis import BasisTerm
from bayesmr.model.data import Data
from bayesmr.model.kernel import KernelTerm
from bayesmr.model.parameters import Parameter, Shapes
from bayesmr.model.rows import Rows
from bayesmr.model.structure import SpatialTerm
from bayesmr.solvers.choice import choose


class AsKernel(SpatialTerm, KernelTerm):
    """Its gradient is at the ``inputs`` that it was made for, and comes from the field's solver."""

    _field: SpatialTerm
    _solver: Any

    def __init__(self, field: SpatialTerm, inputs: Array) -> None:
        data = Data(Rows.at(inputs), np.zeros(len(inputs)))
        solver = choose({"": field}, data, field.engine, normal=True)
        self._set(_field=field, _solver=solver, frame=field.frame, rough=field.rough)

    @property
    def title(self) -> str:
        return self._field.title

    @property
    def domain(self) -> Array:
        return self._field.domain

    @property
    def resolution(self) -> float:
        return self._field.resolution

    @property
    def refinement(self) -> str:
        return self._field.refinement

    @property
    def rules(self) -> Mapping[str, Rule]:
        return self._field.rules

    @property
    def identity(self) -> tuple[Any, ...]:
        return "dense", *self._field.identity

    def inputs_identity(self, inputs: Array) -> list[Array]:
        return self._field.inputs_identity(inputs)

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        return self._field.parameters(given, scale)

    def between(self, first: Array, second: Array, params: Params) -> Array:
        return np.ascontiguousarray(self._field.between(first, second, params))

    def variance(self, points: Array, params: Params) -> Array:
        return self._field.variance(points, params)

    def pullback(self, inputs: Array, params: Params, gradient: Array) -> dict[str, Array]:
        """The gradient is a sum of terms λvvᵀ, and vᵀ dK v is what a solver gives for b = Cv."""
        values, vectors = np.linalg.eigh(gradient)
        matrix = self.between(inputs, inputs, params)
        noise = np.full(len(inputs), matrix.diagonal().mean())  # any will do, and this is stable
        gaussian = self._solver.gaussian(params, noise)
        observed = gaussian.observe(np.ones(len(inputs), bool))
        solution = observed.solve(matrix @ vectors + noise[:, None] * vectors)
        return gaussian.pullback(observed.gradient(solution, 2 * values, 0.0))

    def changes(
        self, inputs: Array, params: Params, nearby: Sequence[Params], column: Array
    ) -> Array:
        here = self.between(inputs, inputs, params) @ column
        return np.column_stack([self.between(inputs, inputs, p) @ column - here for p in nearby])


def summable(terms: Mapping[str, SpatialTerm], rows: Rows) -> dict[str, SpatialTerm]:
    """The terms as they are if one solver takes them all, and otherwise as dense covariances."""
    alike = any(
        all(isinstance(t, kind) for t in terms.values()) for kind in (BasisTerm, KernelTerm)
    )
    if alike or (len(terms) == 1 and not rows.by):
        return dict(terms)
    return {
        key: term if isinstance(term, KernelTerm) else AsKernel(term, rows.inputs[key])
        for key, term in terms.items()
    }
