"""The multiscale field on B-splines, whose cost follows the data and not their bounding box."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import Rule
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.blocks import Blocks
from bayesmr.geometry.frame import Frame
from bayesmr.linalg import Pattern
from bayesmr.model.basis import BasisTerm, Directions, Standard
from bayesmr.model.bsplines import WIDTH, Splines, node_budget
from bayesmr.model.parameters import stacked
from bayesmr.multiscale.field import Multiscale
from bayesmr.multiscale.local import LocalKriging


class _Basis(NamedTuple):
    regressors: Array
    blocks: Blocks
    missing: Array


class SparseMultiscale(BasisTerm, Multiscale):
    """Its grids are laid along a given anisotropy and vertical scale, which are then constants."""

    derives = (*Multiscale.derives, "anisotropy", "vertical")
    complete, refines = False, True
    splines: Splines
    shape: dict[str, Array]

    def __init__(
        self, frame: Frame, splines: Splines, shape: dict[str, Array], **rest: Any
    ) -> None:
        super().__init__(frame, **rest)
        self._set(splines=splines, shape=shape)

    @classmethod
    def like(cls, field: Multiscale, points: Array, params: Params) -> "SparseMultiscale":
        """The same field, with the nodes that matter most at the points for these parameters."""
        metric, origin = (
            WIDTH * np.linalg.cholesky(field.metric(params)),
            np.zeros(field.centre.size),
        )
        units = field.units(points)
        splines = Splines.around(units, metric, origin, field.shares(params), node_budget(units))
        return cls(field.frame, splines, {n: params[n] for n in field.geometry}, **field.record())

    def __repr__(self) -> str:
        return f"{super().__repr__()}, on {self.splines.size:,} splines"

    @property
    def identity(self) -> tuple[Any, ...]:
        return *super().identity, *self.splines.identity

    @property
    def geometry(self) -> dict[str, Rule]:
        return {}

    def constants(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """The fit that laid out the grids has held any part of their shape that was fixed."""
        settled = [n for n, v in self.shape.items() if n in values and np.allclose(values[n], v)]
        return super().constants({n: v for n, v in values.items() if n not in settled})

    def derived_each(self, samples: Params) -> dict[str, Array]:
        shape = stacked(self.shape, len(samples["nu"]))
        return {**shape, **super().derived_each({**samples, **shape})}

    @lazy
    def pattern(self) -> Pattern:
        return Pattern.identity(self.splines.size)

    def basis(self, inputs: Array) -> _Basis:
        return _Basis(self.regressors(inputs), *self.splines.basis(self.units(inputs))[1:])

    def coefficients(self, params: Params) -> "_Levels":
        return _Levels(self, params)

    def unseen(self, inputs: Array, params: Params) -> sparse.csr_array:
        return self.splines.lacking(self.units(inputs), self.scale(self.regressors(inputs), params))

    def refinement_at(self, old: Array, new: Array) -> LocalKriging:
        places = (self.units(points) @ self.splines.axes / WIDTH for points in (old, new))
        return LocalKriging(self.splines.starts, *places)

    def between(self, first: Array, second: Array, params: Params) -> Array:
        """Of every node, kept or not."""
        points, none = np.vstack([first, second]), [np.empty(0, np.int64)] * self.levels
        bare = Splines(self.splines.centre, self.splines.axes, none)
        root = bare.lacking(self.units(points), self.scale(self.regressors(points), params))
        return (root[: len(first)] @ root[len(first) :].T).toarray()

    @property
    def like_noise(self) -> Array:
        """The fine levels that have hardly any nodes, so that the data see them as noise."""
        counts = np.diff(self.splines.starts)
        return (np.arange(self.levels) > counts.argmax()) & (counts < counts.max() / 4)

    @property
    def resolution(self) -> float:
        return super().resolution * 2.0 ** (self.levels - self.splines.finest)


class _Levels(Standard):
    def __init__(self, field: SparseMultiscale, params: Params) -> None:
        super().__init__(field.splines.size)
        self._field, self._params = field, params

    def scale(self, basis: _Basis) -> Array:
        return self._field.scale(basis.regressors, self._params)

    def pullback(
        self, basis: _Basis, scale: Array, by_scale: Array, by_precision: Array, by_logdet: Array
    ) -> dict[str, Array]:
        return self._field.scale_pullback(basis.regressors, self._params, by_scale * scale)

    def directions(self, basis: _Basis, nearby: Sequence[Params]) -> list[Directions]:
        field, here = self._field, self._params
        logs = np.array([np.log(p["sigma"]) + field.log_shares(p) / 2 for p in (here, *nearby)])
        everywhere = np.ones((len(basis.regressors), 1))
        found = [Directions(everywhere, np.eye(field.levels), (logs[1:] - logs[0]).T)]
        if field.waves is not None:
            slopes = np.array([p["sigma_slopes"] - here["sigma_slopes"] for p in nearby])
            found.append(Directions(basis.regressors, field.following, slopes.T))
        return found
