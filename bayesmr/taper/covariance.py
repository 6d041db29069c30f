"""The Matérn covariance times a taper."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.ranges import POSITIVE, Interval, Rule
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.sparse import draw_from
from bayesmr.linalg import analyze
from bayesmr.model.parameters import Parameter, Prior, Shapes, scale_parameter
from bayesmr.model.rows import Rows
from bayesmr.model.structure import SpatialTerm
from bayesmr.stationary.matern import correlation
from bayesmr.taper.form import TaperForm
from bayesmr.taper.geometry import pair_distances
from bayesmr.taper.neighbors import pattern_within

if TYPE_CHECKING:
    from bayesmr.taper.structure import Taper

OPTIONAL = ("nu", "bandwidth", "strength")
"""The parameters that are constant unless asked for."""

STRENGTHS = Interval(0.0, 1.0, "from 0 to 1")


class TaperedMatern(SpatialTerm):
    """``free`` are those of `OPTIONAL` that vary. Otherwise the pattern is that of ``strength``."""

    taper: "Taper"
    varying: frozenset[str]
    fixed_strength: float | None
    two_taper = False

    def __init__(self, taper: "Taper", free: Collection[str], strength: float) -> None:
        self._set(taper=taper, varying=frozenset(free))
        self._set(fixed_strength=None if "strength" in free else strength)
        self._set(frame=taper.frame)

    @property
    def title(self) -> str:
        return self.taper.title

    @property
    def identity(self) -> tuple[Any, ...]:
        taper, warp = self.taper, self.taper.warp
        stages = [] if warp is None else [warp.bounds, *(stage.control for stage in warp.stages)]
        settings = repr(taper), taper.max_bandwidth, sorted(self.varying), self.fixed_strength
        return *settings, *stages, self.two_taper, *self.frame.identity

    @property
    def rules(self) -> dict[str, Rule]:
        largest = self.taper.max_bandwidth
        bandwidths = Interval(
            np.finfo(float).tiny,
            largest,
            f"positive and at most the taper's max_bandwidth, {largest}",
        )
        positive = dict.fromkeys(("sigma", "ls", "nu"), Rule(POSITIVE))
        return {**positive, "bandwidth": Rule(bandwidths), "strength": Rule(STRENGTHS)}

    @property
    def resolution(self) -> float:
        return self.taper.bandwidth

    @property
    def refinement(self) -> str:
        return "Estimate ls and nu, if you fixed them, or try bmr.Model."

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        side, dim, largest = np.ptp(self.bounds, axis=0).max(), self.dim, self.taper.max_bandwidth
        # Penalised complexity: ls^(−d/2) is exponential, with 5% below a hundredth of the side.
        rate = np.log(20) * (side / 100) ** (dim / 2)
        reach = Prior("InverseWeibull", {"alpha": dim / 2, "beta": rate ** (2 / dim)}, False)
        start = min(self.taper.bandwidth, side) / 2
        bandwidths, strengths = (self.rules[name].range for name in ("bandwidth", "strength"))
        return [
            scale_parameter("sigma", scale, 1.0),
            Parameter("ls", POSITIVE, np.array(start), (1e-5 * side, 1e3 * side), reach),
            Parameter(
                "nu",
                POSITIVE,
                np.array(1.0),
                (0.05, 10.0),
                Prior("LogNormal", {"mu": 0.0, "sigma": 0.6}),
            ),
            Parameter(
                "bandwidth",
                bandwidths,
                np.array(0.7 * largest),
                (1e-3 * largest, 0.9999 * largest),
                Prior("Uniform", {"lower": 0.0, "upper": largest}),
            ),
            Parameter(
                "strength",
                strengths,
                np.array(0.5),
                (1e-4, 0.9999),
                Prior("Uniform", {"lower": 0.0, "upper": 1.0}),
            ),
        ]

    def remarks(self, params: Params) -> list[str]:
        if params["ls"] < 2 * params["bandwidth"]:
            return []
        return [
            "The length scale is well beyond the bandwidth, so the taper sets the range and ls "
            "says little. A taper with more neighbours would probably predict better."
        ]

    def alone(self, rows: Rows, engine: str) -> TaperForm:
        return TaperForm(self, rows.points)

    def values(self, distance: Array, placed_distance: Array, params: Params) -> Array:
        values = self.taper.profile(placed_distance / params["bandwidth"])
        values *= correlation(distance / params["ls"], float(params["nu"]))
        values *= params["sigma"] ** 2
        return values

    def between(self, first: Array, second: Array, params: Params) -> Array:
        placed = (self.taper.place(points, float(params["strength"])) for points in (first, second))
        return self.values(cdist(first, second), cdist(*placed), params)

    def variance(self, points: Array, params: Params) -> Array:
        return np.full(len(points), params["sigma"] ** 2)

    def draw(self, points: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        return self.draw_jointly(points[:0], np.empty(0), points, params, rng, count)[1]

    def draw_jointly(
        self,
        data: Array,
        noise_variance: Array,
        targets: Array,
        params: Params,
        rng: np.random.Generator,
        count: int,
    ) -> tuple[Array, Array]:
        """Noisy data and the field at the targets. With the noise, a target may lie on a datum."""
        distinct, repeats = np.unique(targets, axis=0, return_inverse=True)
        points = np.vstack([data, distinct])
        placed = self.taper.place(points, float(params["strength"]))
        pattern = pattern_within([placed], float(params["bandwidth"]))
        values = self.values(
            pair_distances(pattern, points), pair_distances(pattern, placed), params
        )
        values[pattern.diagonal[: len(data)]] += noise_variance
        try:
            draws = draw_from(analyze(pattern, self.engine), values, rng, count)
        except NotPositiveDefiniteError:
            raise ValueError(
                "Some points of X_new are so close that their covariance is singular to working "
                "precision. Simulate at fewer, or round their coordinates."
            ) from None
        return draws[: len(data)], draws[len(data) :][repeats]
