"""A tapered Matérn at the data's locations."""

from collections.abc import Iterator
from copy import copy
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from bayesmr.common.errors import ExtrapolationWarning, ParameterError, warn
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.basis import TargetChunk
from bayesmr.gaussian.blocks import Blocks
from bayesmr.gaussian.matern import correlation, log_scale_slope, smoothness_slope
from bayesmr.gaussian.sparse import SparseField, SparseGaussian, TwoTaperGaussian
from bayesmr.gaussian.structure import FieldFamily
from bayesmr.linalg import Analysis, analyze
from bayesmr.taper.geometry import Tiles, pair_distances, pair_slope
from bayesmr.taper.neighbors import pattern_within

if TYPE_CHECKING:
    from bayesmr.taper.covariance import TaperedMatern

# A free strength's pattern is the union over these, with a margin. Each evaluation checks it.
_STRENGTHS, _MARGIN = np.linspace(0, 1, 11), 1.05


class _Layout:
    """The pattern of C at one strength, or for all if that is None, and the targets' tiles."""

    def __init__(self, family: "TaperFamily", strength: float | None) -> None:
        self._family, self.strength, self._taper = family, strength, family.structure._taper
        reach, points = self._taper.max_bandwidth, family.points
        if strength is None:
            self.pattern = pattern_within(
                [self._taper._place(points, s) for s in _STRENGTHS], _MARGIN * reach
            )
            return
        self.placed = self._taper._place(points, strength)
        self.pattern = pattern_within([self.placed], reach)
        if len(family.targets):
            self.placed_targets = self._taper._place(family.targets, strength)
            self.tiles = Tiles(self.placed, self.placed_targets, reach)
            self.pattern = self.tiles.cliques.added_to(self.pattern)

    @lazy
    def analysis(self) -> Analysis:
        return analyze(self.pattern, self._family.engine)

    @lazy
    def distance(self) -> Array:
        return pair_distances(self.pattern, self._family.points)

    @lazy
    def placed_distance(self) -> Array:
        return pair_distances(self.pattern, self.placed)


class TaperField(SparseField):
    def __init__(self, family: "TaperFamily", layout: _Layout, params: Params) -> None:
        self._family, self._layout, self._params = family, layout, params
        self._taper, self._nu = family.structure._taper, float(params["nu"])
        if layout.strength is None:
            self._placed = self._taper._place(family.points, float(params["strength"]))
            apart = pair_distances(layout.pattern, self._placed)
            self._require_all_pairs(apart)
        else:
            apart = layout.placed_distance
        self.analysis = layout.analysis
        self._ratio, self._scaled = apart / params["bandwidth"], layout.distance / params["ls"]
        self.taper = self._taper._shape(self._ratio)
        self._matern = params["sigma"] ** 2 * correlation(self._scaled, self._nu)
        self.values = self._matern * self.taper

    def _require_all_pairs(self, apart: Array) -> None:
        tree, bandwidth = KDTree(self._placed), float(self._params["bandwidth"])
        if (
            tree.count_neighbors(tree, bandwidth * (1 - 1e-9))
            > 2 * np.sum(apart <= bandwidth) - tree.n
        ):
            raise ParameterError("At this strength the taper reaches beyond the fixed pattern.")

    def pullback(self, gradient: Array) -> dict[str, Array]:
        params, family, free = self._params, self._family, self._family.structure._free
        by_matern = params["sigma"] ** 2 * gradient * self.taper
        slopes = {
            "sigma": 2 * (gradient @ self.values) / params["sigma"],
            "ls": by_matern @ log_scale_slope(self._scaled, self._nu) / params["ls"],
        }
        if "nu" in free:
            slopes["nu"] = by_matern @ smoothness_slope(self._scaled, self._nu)
        if {"bandwidth", "strength"} & free:
            by_distance = (
                gradient
                * self._matern
                * self._taper._shape.slope(self._ratio)
                / params["bandwidth"]
            )
            slopes["bandwidth"] = -(by_distance @ self._ratio)
        if "strength" in free:
            velocity = self._taper._velocity(family.points, float(params["strength"]))
            slopes["strength"] = np.array(
                pair_slope(self._layout.pattern, self._placed, velocity, by_distance)
            )
        return slopes

    def chunks(self) -> Iterator[tuple[Array, TargetChunk]]:
        family, layout = self._family, self._layout
        for chunk in layout.tiles.chunks():
            apart = chunk.distances(layout.placed_targets, layout.placed)
            values = family.structure._values(
                chunk.distances(family.targets, family.points), apart, self._params
            )
            blocks = Blocks(chunk.cells._replace(values=values), family.size)
            scatter = cache(partial(blocks.cliques.scatter, layout.pattern))
            yield chunk.rows, TargetChunk(blocks, np.ones((chunk.rows.size, 1)), scatter)

    def target_variance(self) -> Array:
        return np.full(len(self._family.targets), self._params["sigma"] ** 2)

    def draw(
        self, rng: np.random.Generator, count: int, noise_variance: Array
    ) -> tuple[Array, Array]:
        family = self._family
        return family.structure._draw_jointly(
            family.points, noise_variance, family.targets, self._params, rng, count
        )


class TaperFamily(FieldFamily):
    structure: "TaperedMatern"

    def __init__(
        self, covariance: "TaperedMatern", points: Array, weights: Array, engine: str
    ) -> None:
        self.shares_factor = not covariance._two_taper
        super().__init__(covariance, points, weights, engine)
        self.targets = points[:0]
        self._layout: _Layout | None = _Layout(self, covariance._strength)

    def gaussian(self, params: Params) -> SparseGaussian:
        # The targets' neighbours move with a free strength, so then each draw has its own layout.
        field = TaperField(self, self._layout or _Layout(self, float(params["strength"])), params)
        if self.structure._two_taper:
            return TwoTaperGaussian(field, params["noise"], self.weights, field.taper)
        return SparseGaussian(field, params["noise"], self.weights)

    def toward(self, targets: Array) -> "TaperFamily":
        family, taper, strength = copy(self), self.structure._taper, self.structure._strength
        family.targets = targets
        layout = _Layout(family, taper.strength if strength is None else strength)
        family._layout = None if strength is None else layout
        notes = []
        if taper.warp is not None and (beyond := taper.warp._beyond(targets).any(axis=1).sum()):
            notes.append(f"{beyond} lie outside the warp's box, where the warp follows its edge")
        nearest = KDTree(layout.placed).query(
            layout.placed_targets, distance_upper_bound=taper.bandwidth
        )
        if lonely := np.isinf(nearest[0]).sum():
            notes.append(
                f"{lonely} have no neighbour, and get the trend with the field's full variance"
            )
        if notes:
            warn(f"Of {len(targets)} prediction points, {'; '.join(notes)}.", ExtrapolationWarning)
        return family

    @property
    def factor_bytes(self) -> int:
        return 0 if self._layout is None else self._layout.analysis.factor_bytes

    @property
    def identity(self) -> tuple[Any, ...]:
        covariance, taper = self.structure, self.structure._taper
        stages = (
            []
            if taper.warp is None
            else [taper.warp.bounds, *(s.control for s in taper.warp._stages)]
        )
        settings = repr(taper), taper.max_bandwidth, sorted(covariance._free), covariance._strength
        return *settings, *stages, covariance._two_taper, self.points, self.weights, self.engine
