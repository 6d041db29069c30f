"""The multiscale field on B-splines, whose cost follows the data and not their bounding box."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import Rule
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.blocks import Blocks
from bayesmr.geometry.frame import Frame
from bayesmr.linalg import Pattern
from bayesmr.model.basis import BasisTerm, Standard
from bayesmr.solvers.bsplines import WIDTH, Splines
from bayesmr.terms.multiscale.levels import Multiscale


class _Basis(NamedTuple):
    regressors: Array
    blocks: Blocks
    missing: Array


class SplineField(BasisTerm, Multiscale):
    """Its grids are laid along a given anisotropy and vertical scale, which are then constants."""

    complete = False
    splines: Splines
    shape: dict[str, Array]

    def __init__(
        self, frame: Frame, splines: Splines, shape: dict[str, Array], **rest: Any
    ) -> None:
        super().__init__(frame, **rest)
        self._set(splines=splines, shape=shape)

    @classmethod
    def like(cls, field: Multiscale, points: Array, params: Params, nodes: int) -> "SplineField":
        """The same field, with so many nodes: those that matter most at these points."""
        metric, origin = (
            WIDTH * np.linalg.cholesky(field.metric(params)),
            np.zeros(field.centre.size),
        )
        units = field.units(points)
        splines = Splines.around(units, metric, origin, field.shares(params), nodes)
        return cls(field.frame, splines, {n: params[n] for n in field.geometry}, **field.record())

    def __repr__(self) -> str:
        return f"{super().__repr__()}, on {self.splines.size:,} splines"

    @property
    def identity(self) -> tuple[Any, ...]:
        return *super().identity, *self.splines.identity

    @property
    def geometry(self) -> dict[str, Rule]:
        return {}

    @lazy
    def pattern(self) -> Pattern:
        return Pattern.identity(self.splines.size)

    def basis(self, inputs: Array) -> _Basis:
        return _Basis(self.regressors(inputs), *self.splines.basis(self.units(inputs))[1:])

    def coefficients(self, params: Params) -> "_Levels":
        return _Levels(self, params)

    def unseen(self, inputs: Array, params: Params) -> sparse.csr_array:
        return self.splines.lacking(self.units(inputs), self.scale(self.regressors(inputs), params))

    def between(self, first: Array, second: Array, params: Params) -> Array:
        """Of every node, kept or not."""
        points, none = np.vstack([first, second]), [np.empty(0, np.int64)] * self.levels
        bare = Splines(self.splines.centre, self.splines.axes, none)
        root = bare.lacking(self.units(points), self.scale(self.regressors(points), params))
        return (root[: len(first)] @ root[len(first) :].T).toarray()

    @property
    def resolution(self) -> float:
        return super().resolution * 2.0 ** (self.levels - self.splines.finest)


class _Levels(Standard):
    def __init__(self, field: SplineField, params: Params) -> None:
        super().__init__(field.splines.size)
        self._field, self._params = field, params

    def scale(self, basis: _Basis) -> Array:
        return self._field.scale(basis.regressors, self._params)

    def pullback(
        self, basis: _Basis, scale: Array, by_scale: Array, by_precision: Array, by_logdet: Array
    ) -> dict[str, Array]:
        return self._field.scale_pullback(basis.regressors, self._params, by_scale * scale)
