"""The public `Lattice`."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bayesmr.common.checks import as_count, one_of
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.parameters import NON_NEGATIVE, POSITIVE, REAL, SIMPLEX, Parameter, Rule
from bayesmr.gaussian.structure import Covariance, Shapes, require_volume
from bayesmr.lattice.family import LatticeFamily
from bayesmr.lattice.field import Field, Sites, chunks, level_weights
from bayesmr.lattice.grids import Grids
from bayesmr.lattice.parameters import default_parameters
from bayesmr.lattice.resolution import affordable_grids, choose_resolution

_COLUMNS_AT_ONCE = 128


class Lattice(Covariance):
    """A multiresolution lattice: the field σ Σₗ √αₗ gₗ(x), in one, two or three dimensions.

    Each level gₗ is a sum of Wendland basis functions on a regular grid, with half the spacing of
    the level before. Its coefficients follow a spatial autoregression with the parameter κ.

    Parameters
    ----------
    X : array_like, shape (n, d)
        Locations, with every axis in the same unit. The lattice covers their bounding box, so
        include any far-off points where you will predict.
    nodes : int, optional
        Nodes of the coarsest level along the box's longest side. Its spacing should be near the
        longest range that matters.
    levels : int, optional
        The number of levels. Variation finer than about two spacings of the last counts as noise.
        By default, `nodes` and `levels` give most locations a finest cell of their own.
    buffer : int
        Extra nodes beyond each edge, on every level. They keep edge effects away from the data.
    normalize : bool
        Give each level the variance 1 everywhere, so that σ is the field's standard deviation.
    per_level : collection of {"alpha", "kappa"}
        What `fit` estimates separately for each level. By default the levels share κ, and α
        follows from a smoothness ν as αₗ ∝ 2^(−2νl).

    Attributes
    ----------
    nodes, levels, buffer, normalize, per_level
        As given or as chosen.

    Raises
    ------
    ValueError
        If the locations are not finite or are collinear, or the lattice cannot fit in memory.
    """

    nodes: int
    levels: int
    buffer: int
    normalize: bool
    per_level: tuple[str, ...]
    _grids: Grids

    def __init__(
        self,
        X: Any,
        nodes: int | None = None,
        levels: int | None = None,
        *,
        buffer: int = 5,
        normalize: bool = True,
        per_level: Collection[str] = (),
    ) -> None:
        points = self._start(X)
        require_volume(points)
        nodes = None if nodes is None else as_count("nodes", nodes, 2)
        levels = None if levels is None else as_count("levels", levels)
        nodes, levels = choose_resolution(points, self._bounds, nodes, levels)
        names = [per_level] if isinstance(per_level, str) else per_level
        self._set(
            nodes=nodes,
            levels=levels,
            buffer=as_count("buffer", buffer, 0),
            normalize=bool(normalize),
            per_level=tuple(sorted({one_of("per_level", n, ("alpha", "kappa")) for n in names})),
        )
        self._set(_grids=affordable_grids(self._bounds, nodes, levels, self.buffer))

    def __repr__(self) -> str:
        return (
            f"Lattice(nodes={self.nodes}, levels={self.levels}, buffer={self.buffer}, "
            f"normalize={self.normalize}, per_level={self.per_level})"
        )

    @property
    def n_basis(self) -> int:
        """The number of basis functions, the buffer's included."""
        return sum(self._grids.sizes)

    @property
    def spacing(self) -> Array:
        """The distance between the nodes of each level, coarsest first."""
        return self._grids.spacing / self._grids.shrink

    def covariance(
        self,
        X1: Any,
        X2: Any = None,
        *,
        sigma: float = 1.0,
        kappa: Any,
        alpha: Any = None,
        nu: float | None = None,
    ) -> Array:
        """The field's dense covariance between two small sets of points, (n1, n2).

        `X2` defaults to `X1`. The parameters are those of `LatticeNormal`.
        """
        values = self._select(sigma=sigma, kappa=kappa, alpha=alpha, nu=nu)
        return self._checked_covariance(X1, X2, self._constants(values))

    def _select(self, **values: Any) -> dict[str, Any]:
        """The parameters that were given, which must say how the levels are weighted."""
        given = {name: value for name, value in values.items() if value is not None}
        if "alpha" in given and "nu" in given:
            raise ValueError("Give alpha or nu, not both: nu determines alpha.")
        if self.levels > 1 and "alpha" not in given and "nu" not in given:
            raise ValueError(f"Give alpha, the weights of the {self.levels} levels, or nu.")
        return given

    def _constants(self, values: Mapping[str, Any]) -> dict[str, Array]:
        constants = super()._constants(values)
        if "alpha" in constants and "nu" in constants:  # as in the `params` of a fit
            given, implied = constants.pop("alpha"), level_weights(constants, self.levels)
            if not np.allclose(given, implied):
                raise ValueError(f"Give alpha or nu, not both: this nu gives alpha={implied}.")
        return constants

    @property
    def _rules(self) -> dict[str, Rule]:
        return {
            "sigma": Rule(POSITIVE),
            "kappa": Rule(NON_NEGATIVE, ((), (self.levels,))),
            "alpha": Rule(SIMPLEX, ((self.levels,),)),
            "nu": Rule(REAL),
        }

    def _parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        return default_parameters(self._grids, self.normalize, self.per_level, given, scale)

    def _derived(self, params: Params) -> dict[str, Array]:
        return {} if "alpha" in params else {"alpha": level_weights(params, self.levels)}

    @property
    def _domain(self) -> Array:
        lower, upper = self._grids.extent
        return np.array([lower, np.maximum(upper, self._bounds[1])])

    @property
    def _resolution(self) -> float:
        return 2 * self._grids.spacing

    @property
    def _refinement(self) -> str:
        return f"Try Lattice(X, nodes={self.nodes}, levels={self.levels + 1})."

    def _family(self, points: Array, weights: Array, engine: str) -> LatticeFamily:
        return LatticeFamily(self, points, weights, engine)

    def _field(self, params: Params) -> Field:
        return Field(self._grids, self.normalize, params)

    def _covariance(self, first: Array, second: Array, params: Params) -> Array:
        field, rows = self._field(params), Sites(self._grids, first)
        scale, parts = field.scale(rows), []
        for start in range(0, len(second), _COLUMNS_AT_ONCE):
            sites = Sites(self._grids, second[start : start + _COLUMNS_AT_ONCE])
            basis = sites.blocks.multiply_transposed(field.scale(sites), np.eye(len(sites.points)))
            parts.append(rows.blocks.multiply(scale, field.autoregression.solve(basis)))
        return np.hstack(parts)

    def _variance(self, points: Array, params: Params) -> Array:
        field = self._field(params)
        return np.concatenate([field.variance(sites) for sites in chunks(self._grids, points)])

    def _draw(self, points: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        field = self._field(params)
        coefficients = field.autoregression.draw(rng, count)
        return np.concatenate(
            [field.evaluate(s, coefficients) for s in chunks(self._grids, points)]
        )
