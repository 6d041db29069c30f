"""A tapered Matérn at the data's locations."""

from collections.abc import Iterable, Iterator
from copy import copy
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from bayesmr.common.errors import ExtrapolationWarning, ParameterError, warn
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.basis import TargetChunk
from bayesmr.gaussian.blocks import Blocks
from bayesmr.gaussian.sparse import SparseGaussian, SparseKernel, TwoTaperGaussian
from bayesmr.linalg import Analysis, analyze
from bayesmr.model.rows import Rows
from bayesmr.model.term import Solver
from bayesmr.stationary.matern import correlation, log_scale_slope, smoothness_slope
from bayesmr.taper.geometry import Tiles, pair_distances, pair_slope
from bayesmr.taper.neighbors import pattern_within

if TYPE_CHECKING:
    from bayesmr.taper.covariance import TaperedMatern

# A free strength's pattern is the union over these, with a margin. Each evaluation checks it.
_STRENGTHS, _MARGIN = np.linspace(0, 1, 11), 1.05
_MOST_KEPT = 10**7


class _Layout:
    """The pattern of C at one strength, or for all if that is None, and the targets' tiles."""

    def __init__(self, solver: "TaperForm", strength: float | None) -> None:
        self._form, self.strength, self.taper = solver, strength, solver.field.taper
        reach, points = self.taper.max_bandwidth, solver.points
        if strength is None:
            self.pattern = pattern_within(
                [self.taper.place(points, s) for s in _STRENGTHS], _MARGIN * reach
            )
            return
        self.placed = self.taper.place(points, strength)
        self.pattern = pattern_within([self.placed], reach)
        if len(solver.targets):
            self.placed_targets = self.taper.place(solver.targets, strength)
            self.tiles = Tiles(self.placed, self.placed_targets, reach)
            self.pattern = self.tiles.cliques.added_to(self.pattern)

    @lazy
    def analysis(self) -> Analysis:
        return analyze(self.pattern, self._form.field.engine)

    @lazy
    def distance(self) -> Array:
        return pair_distances(self.pattern, self._form.points)

    @lazy
    def placed_distance(self) -> Array:
        return pair_distances(self.pattern, self.placed)


class TaperKernel(SparseKernel):
    def __init__(self, solver: "TaperForm", layout: _Layout, params: Params) -> None:
        self._form, self._layout, self._params = solver, layout, params
        self.taper, self._nu = solver.field.taper, float(params["nu"])
        if layout.strength is None:
            self._placed = self.taper.place(solver.points, float(params["strength"]))
            apart = pair_distances(layout.pattern, self._placed)
            self._require_all_pairs(apart)
        else:
            apart = layout.placed_distance
        self.analysis = layout.analysis
        self._ratio, self._scaled = apart / params["bandwidth"], layout.distance / params["ls"]
        self.tapering = self.taper.profile(self._ratio)
        self._matern = params["sigma"] ** 2 * correlation(self._scaled, self._nu)
        self.values = self._matern * self.tapering

    def _require_all_pairs(self, apart: Array) -> None:
        tree, bandwidth = KDTree(self._placed), float(self._params["bandwidth"])
        if (
            tree.count_neighbors(tree, bandwidth * (1 - 1e-9))
            > 2 * np.sum(apart <= bandwidth) - tree.n
        ):
            raise ParameterError("At this strength the taper reaches beyond the fixed pattern.")

    def pullback(self, gradient: Array) -> dict[str, Array]:
        params, solver, free = self._params, self._form, self._form.field.varying
        by_matern = params["sigma"] ** 2 * gradient * self.tapering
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
                * self.taper.profile.slope(self._ratio)
                / params["bandwidth"]
            )
            slopes["bandwidth"] = -(by_distance @ self._ratio)
        if "strength" in free:
            velocity = self.taper.velocity(solver.points, float(params["strength"]))
            slopes["strength"] = np.array(
                pair_slope(self._layout.pattern, self._placed, velocity, by_distance)
            )
        return slopes

    def chunks(self) -> Iterable[tuple[Array, TargetChunk]]:
        """Each pattern of missing values asks for them, so they are kept if they are few."""
        return self._kept if self._layout.tiles.entries <= _MOST_KEPT else self._chunks()

    @lazy
    def _kept(self) -> list[tuple[Array, TargetChunk]]:
        return list(self._chunks())

    def _chunks(self) -> Iterator[tuple[Array, TargetChunk]]:
        solver, layout = self._form, self._layout
        for chunk in layout.tiles.chunks():
            apart = chunk.distances(layout.placed_targets, layout.placed)
            values = solver.field.values(
                chunk.distances(solver.targets, solver.points), apart, self._params
            )
            blocks = Blocks(chunk.cells._replace(values=values), len(solver.points))
            scatter = cache(partial(blocks.cliques.scatter, layout.pattern))
            yield chunk.rows, TargetChunk(blocks, np.ones((chunk.rows.size, 1)), scatter)

    def target_variance(self) -> Array:
        return np.full(len(self._form.targets), self._params["sigma"] ** 2)

    def draw(
        self, rng: np.random.Generator, count: int, noise_variance: Array
    ) -> tuple[Array, Array]:
        solver = self._form
        return solver.field.draw_jointly(
            solver.points, noise_variance, solver.targets, self._params, rng, count
        )


class TaperForm(Solver):
    def __init__(self, field: "TaperedMatern", points: Array) -> None:
        self.field, self.points, self.targets = field, points, points[:0]
        self.shares_factor = not field.two_taper
        self.layout: _Layout | None = _Layout(self, field.fixed_strength)

    def gaussian(self, params: Params, noise: Array) -> SparseGaussian:
        # The targets' neighbours move with a free strength, so then each draw has its own layout.
        kernel = TaperKernel(self, self.layout or _Layout(self, float(params["strength"])), params)
        if self.field.two_taper:
            return TwoTaperGaussian(kernel, noise, kernel.tapering)
        return SparseGaussian(kernel, noise)

    def toward(self, rows: Rows) -> "TaperForm":
        solver, taper, strength = copy(self), self.field.taper, self.field.fixed_strength
        solver.targets = targets = rows.points
        layout = _Layout(solver, taper.strength if strength is None else strength)
        solver.layout = None if strength is None else layout
        notes = []
        if taper.warp is not None and (beyond := taper.warp.beyond(targets).any(axis=1).sum()):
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
        return solver

    @property
    def factor_bytes(self) -> int:
        return 0 if self.layout is None else self.layout.analysis.factor_bytes
