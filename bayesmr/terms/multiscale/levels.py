"""The field Σₗ σₗ(x) √αₗ gₗ(x), whose levels gₗ have Gaussian correlations an octave apart."""

from collections.abc import Mapping
from typing import Any, Self, cast

import numpy as np
from scipy import spatial

from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import POSITIVE, REAL, Rule
from bayesmr.common.types import Array, Params
from bayesmr.geometry.frame import Frame
from bayesmr.geometry.points import extent, gaps
from bayesmr.geometry.projection import EARTH_RADIUS, unit_vectors
from bayesmr.geometry.waves import Waves
from bayesmr.model.parameters import (
    Parameter,
    Prior,
    Shapes,
    lognormal_parameter,
    normal_parameter,
    scale_parameter,
)
from bayesmr.model.structure import NoiseSurface, SpatialTerm
from bayesmr.terms.multiscale.shares import LEVELS_BELOW_GAP, SPACINGS, Shares

_FEWEST_LEVELS, _MOST_LEVELS = 8, 20

# Each prior is centred on the stationary, isotropic Matérn field with half the extent as its range.
_KAPPA, _KAPPA_SD, _NU, _NU_SD = np.sqrt(8) / (SPACINGS / 2), 1.2, 0.9, 0.5
# One standard deviation is a ratio of ranges near 2, a factor of e in a level, and 42% in the
# spread.
_ANISOTROPY_SD, _VERTICAL_SD, _DEVIATION_SD, _SURFACE_SD = 0.7, 1.5, 1.0, 0.35
# A few fields follow a road, a river or a shore, with a ratio near ten or near a hundred.
_ANISOTROPY = Prior(
    "NormalMixture",
    {
        "sigma": _ANISOTROPY_SD * np.array([1.0, 6, 36]),
        "weights": np.array([0.97, 0.02, 0.01]),
        "shape": (2,),
    },
)
# A level is resolved if a typical value has so many others within its width. However few the values
# are, the widest levels stay.
_NEIGHBOURS, _COARSEST = 3, 0.125
# The scale of the half-normal prior on the unresolved variance. As noise it is a spread of 80%.
_UNRESOLVED_VARIANCE = 0.5
_NOISE_WAVES = 14  # the noise's own departure from the field's surface is the smoother


class Multiscale(SpatialTerm):
    """Its levels and their parameters. `MultiscaleField` adds its covariance."""

    derives: tuple[str, ...] = ("range", "alpha", "ratio", "angle")
    minor = ("alpha", "alpha_deviations", "sigma_slopes")
    penalized = True
    centre: Array
    extent: float
    vertical: float  # the prior's centre
    levels: int
    adaptive: bool
    waves: Waves | None
    finest: (
        float  # in extents. The variance of narrower levels is held back, as `resolved_by` says.
    )

    def __init__(
        self,
        frame: Frame,
        centre: Array,
        extent: float,
        vertical: float,
        levels: int,
        adaptive: bool,
        waves: Waves | None,
        finest: float = 0.0,
    ) -> None:
        self._set(frame=frame, centre=centre, extent=extent, vertical=vertical, levels=levels)
        self._set(adaptive=adaptive, waves=waves, finest=finest)

    @classmethod
    def over(cls, frame: Frame, points: Array, adaptive: bool, varying: bool) -> Self:
        """With levels from the extent of the points down to well below their closer gaps."""
        flat, vertical = _flat(frame, points), 1.0
        if points.shape[1] == 3 and np.ptp(flat[:, 2]) and np.ptp(flat[:, :2], axis=0).any():
            vertical = extent(flat[:, :2])[1] / extent(flat[:, 2:])[1]
        centre, size = extent(stretched := _stretched(flat, vertical))
        levels = (
            np.ceil(np.log2(size / np.quantile(gaps(stretched), 0.25)).round(6)) + LEVELS_BELOW_GAP
        )
        waves = Waves.over((stretched - centre) / size) if adaptive and varying else None
        return cls(
            frame,
            centre,
            size,
            vertical,
            int(np.clip(levels, _FEWEST_LEVELS, _MOST_LEVELS)),
            adaptive,
            waves,
        )

    def record(self) -> dict[str, Any]:
        """What makes it again, but for the frame."""
        names = "centre", "extent", "vertical", "levels", "adaptive", "waves", "finest"
        return {name: getattr(self, name) for name in names}

    def resolved_by(self, inputs: Array) -> Self:
        """With a prior against the levels that values at these inputs cannot tell from noise.

        Such levels compete with a family's dispersion. A little of them gives the values a longer
        tail. But in its place they are a log-normal noise, whose mean is far too high for skewed
        values. Repeated places resolve all the levels.
        """
        places = self.resolving_places(inputs)
        reach = spatial.KDTree(places).query(places, [_NEIGHBOURS + 1])[0]
        return self.changed(finest=float(min(np.median(reach), _COARSEST)))

    def resolving_places(self, inputs: Array) -> Array:
        return self.units(inputs)

    def __repr__(self) -> str:
        kind = "an adaptive" if self.adaptive else "a stationary"
        return f"{kind} Matérn field of {self.levels} levels"

    @property
    def title(self) -> str:
        return "Adaptive" if self.adaptive else "Matérn"

    @property
    def identity(self) -> tuple[Any, ...]:
        waves = () if self.waves is None else self.waves.record().values()
        return (
            repr(self),
            *self.frame.identity,
            self.centre,
            self.extent,
            self.vertical,
            self.finest,
            *waves,
        )

    def units(self, points: Array) -> Array:
        """From the centre, in extents."""
        points = points[:, : self.dim]
        return (_stretched(_flat(self.frame, points), self.vertical) - self.centre) / self.extent

    @property
    def geometry(self) -> dict[str, Rule]:
        """The parameters of `metric`."""
        turns = self.adaptive and self.dim > 1 and not self.frame.spherical
        return ({"anisotropy": Rule(REAL, ((2,),))} if turns else {}) | (
            {"vertical": Rule(POSITIVE)} if self.dim == 3 else {}
        )

    @property
    def deviates(self) -> bool:
        """Whether its levels' variances may depart from a Matérn field's."""
        return self.waves is not None

    @lazy
    def rules(self) -> dict[str, Rule]:
        return self.spatial_rules()

    def spatial_rules(self) -> dict[str, Rule]:
        rules = {
            "sigma": Rule(POSITIVE),
            "kappa": Rule(POSITIVE),
            "range": Rule(POSITIVE),  # in place of kappa, if it is given
            "nu": Rule(REAL),
            **self.geometry,
        }
        if self.deviates:
            rules["alpha_deviations"] = Rule(REAL, ((self.levels,),))
        return rules | ({"sigma_slopes": Rule(REAL, ((self.waves.count,),))} if self.waves else {})

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        if "range" in given and "kappa" in given:
            raise ValueError("Give range or kappa, not both: each determines the other.")
        name, usual = ("range", self.extent / 2) if "range" in given else ("kappa", _KAPPA)
        found = [
            scale_parameter("sigma", scale, 1.0, True),
            lognormal_parameter(name, usual, _KAPPA_SD),
            normal_parameter("nu", (), _NU_SD, True, _NU),
            Parameter(
                "anisotropy", REAL, np.zeros(2), (-500.0, 500.0), _ANISOTROPY, penalized=True
            ),
            lognormal_parameter("vertical", self.vertical, _VERTICAL_SD),
            normal_parameter("alpha_deviations", (self.levels,), _DEVIATION_SD, True),
            normal_parameter(
                "sigma_slopes", (self.waves.count if self.waves else 0,), _SURFACE_SD, True
            ),
        ]
        return [parameter for parameter in found if parameter.name in self.rules]

    def other_starts(self) -> list[Params]:
        return [{"kappa": np.array(_KAPPA * 4.0**k)} for k in range(1, self.levels // 2 - 1)]

    def constants(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """A fit's `params` also hold what is derived, which must then agree."""
        derived = [n for n in values if n not in self.rules or (n == "range" and "kappa" in values)]
        constants = super().constants({n: v for n, v in values.items() if n not in derived})
        for name in derived:
            try:
                implied = self.derived(constants)[name]
            except KeyError:
                raise ValueError(
                    f"{name} is derived from other parameters, so it cannot be fixed. This field "
                    f"has {', '.join(self.rules)}."
                ) from None
            if not (np.allclose(values[name], implied) or self._stands_in(name, values, constants)):
                raise ValueError(f"The other fixed parameters give {name}={implied}: leave it out.")
        return constants

    def _stands_in(self, name: str, values: Mapping[str, Any], constants: Params) -> bool:
        """Whether this is a range beyond the levels' reach, and ``kappa`` gives the nearest."""
        if name != "range":
            return False
        by_range = {n: v for n, v in constants.items() if n != "kappa"} | {name: values[name]}
        return bool(np.allclose(self._shares.kappa(by_range), constants["kappa"]))

    @lazy
    def _shares(self) -> Shares:
        return Shares(self.levels, self.extent)

    def shares(self, params: Params) -> Array:
        return np.exp(self.log_shares(params))

    def log_shares(self, params: Params) -> Array:
        """Like `scale`, `metric` and `anchor`, it also takes stacked parameters."""
        return self._shares.logs(params)

    @lazy
    def _unresolved(self) -> Array:
        """How far each level counts as finer than the data resolve, from 0 to 1 over an octave."""
        with np.errstate(divide="ignore"):
            return np.clip(np.arange(self.levels) + np.log2(self.finest), 0, 1)

    def excess(self, params: Params) -> Array:
        """The variance of the unresolved levels, in units of `_UNRESOLVED_VARIANCE`."""
        share = self.shares(params) @ self._unresolved
        return params["sigma"] ** 2 * share / _UNRESOLVED_VARIANCE

    def excess_gradient(self, params: Params) -> dict[str, Array]:
        each = params["sigma"] ** 2 * self.shares(params) * self._unresolved / _UNRESOLVED_VARIANCE
        nowhere = np.zeros((1, len(self.following)))
        return self.scale_pullback(nowhere, params, 2 * each[None])

    @property
    def restrained(self) -> bool:  # type: ignore[override]
        return self.finest > 0

    def anchor(self, params: Params) -> Array:
        """The data tell each fine level's own variance, but hardly the sum over all levels."""
        return np.logaddexp.reduce(self._shares.logits(params), axis=-1) / 2

    def anchor_gradient(self, params: Params) -> dict[str, Array]:
        return self._shares.pullback(params, self.shares(params) / 2)

    def log_variances(self, samples: Params) -> Array | None:
        if "alpha_deviations" not in samples:
            return None
        return 2 * np.log(samples["sigma"])[:, None] + self.log_shares(samples)

    def matching_sigma(self, params: Params, samples: Params) -> Array:
        """It matches the variances of the levels, above all of those that vary least."""
        logs = 2 * np.log(samples["sigma"])[:, None] + self.log_shares(samples)
        weights = 1 / (logs.var(axis=0) + 1e-12) ** 2
        return np.exp(np.average(logs.mean(axis=0) - self.log_shares(params), weights=weights) / 2)

    def regressors(self, points: Array) -> Array:
        return np.empty((len(points), 0)) if self.waves is None else self.waves(self.units(points))

    @lazy
    def following(self) -> Array:
        """How fully each level follows each wave of the surface, (waves, levels).

        A level follows only waves that are wider than itself. A finer one, times a level that is
        nearly constant, could draw the data's own pattern and pass it off as a variance.
        """
        octaves = np.empty(0) if self.waves is None else self.waves.octaves
        return np.clip((np.arange(self.levels) - octaves[:, None]) / 2, 0, 1)

    def scale(self, regressors: Array, params: Params) -> Array:
        """Each level's standard deviation at each point, (n, levels)."""
        slopes = params.get("sigma_slopes", np.empty(0))[..., None] * self.following
        levels = np.asarray(params["sigma"])[..., None] * np.sqrt(self.shares(params))
        found = regressors @ slopes
        found = np.exp(found, out=found)
        return found * levels[:, None] if levels.ndim > 1 else np.multiply(found, levels, out=found)

    def scale_pullback(self, regressors: Array, params: Params, by_log: Array) -> dict[str, Array]:
        """From a gradient in the log of `scale`."""
        slopes = self.level_pullback(params, by_log.sum(axis=0))
        if "sigma_slopes" in params:
            slopes["sigma_slopes"] = np.sum(regressors.T @ by_log * self.following, axis=1)
        return slopes

    def level_pullback(self, params: Params, by_level: Array) -> dict[str, Array]:
        """From a gradient in the log of each level's standard deviation."""
        by_logit = (by_level - self.shares(params) * by_level.sum()) / 2
        slopes = self._shares.pullback(params, by_logit)
        slopes["sigma"] = by_level.sum() / params["sigma"]
        return {name: slope for name, slope in slopes.items() if name in params}

    def metric(self, params: Params) -> Array:
        """M, such that a difference Δ of `units` has the squared length ΔᵀMΔ."""
        matrix = np.tile(np.eye(self.centre.size), (*np.shape(params.get("sigma", 0)), 1, 1))
        if "anisotropy" in params:
            u, v = np.transpose(params["anisotropy"])
            mean = np.sqrt(1 + u**2 + v**2)
            matrix[..., :2, :2] = np.transpose([[mean - u, -v], [-v, mean + u]])
        if "vertical" in params:
            matrix[..., 2, 2] = (params["vertical"] / self.vertical) ** 2
        return matrix

    def metric_root(self, params: Params) -> Array:
        """It turns `units` into coordinates whose squared distance is the loops' t."""
        return np.linalg.cholesky(self.metric(params) / 2)

    def metric_pullback(self, params: Params, gradient: Array) -> dict[str, Array]:
        slopes = {}
        if "anisotropy" in params:
            uv, ((a, b), (_, d)) = params["anisotropy"], gradient[:2, :2]
            slopes["anisotropy"] = (a + d) * uv / np.sqrt(1 + uv @ uv) - [a - d, 2 * b]
        if "vertical" in params:
            slopes["vertical"] = 2 * gradient[2, 2] * params["vertical"] / self.vertical**2
        return slopes

    def distance_at(self, correlation: float, shares: Array) -> float:
        """In extents."""
        return self._shares.distance_at(correlation, shares)

    def derived(self, params: Params) -> dict[str, Array]:
        one = {name: np.asarray(value)[None] for name, value in params.items()}
        return {name: values[0, ...] for name, values in self.derived_each(one).items()}

    def derived_each(self, samples: Params) -> dict[str, Array]:
        """The range is where the correlation falls to 0.14, as a mean over the directions."""
        shares = self.shares(samples)
        if "kappa" in samples:
            found = {"range": np.array([self._shares.range(each) for each in shares])}
        else:
            found = {"kappa": self._shares.kappa(samples)}
        found["alpha"] = shares
        if "anisotropy" in samples:
            u, v = samples["anisotropy"].T
            found["ratio"] = np.hypot(u, v) + np.sqrt(1 + u**2 + v**2)
            found["angle"] = np.degrees(np.arctan2(v, u)) / 2
        return found

    def variance(self, points: Array, params: Params) -> Array:
        return np.sum(self.scale(self.regressors(points), params) ** 2, axis=1)

    def contains(self, points: Array) -> Array:
        return np.ones(len(points), bool)

    @property
    def noise_surface(self) -> NoiseSurface | None:
        if self.waves is None:
            return None
        size = min(self.waves.count, _NOISE_WAVES)
        return NoiseSurface(self.regressors, size, _SURFACE_SD / 2, self._surface)

    def _surface(self, points: Array, slopes: Array) -> Array:
        return cast(Waves, self.waves).combined(self.units(points), slopes)

    @property
    def locally_described(self) -> bool:  # type: ignore[override]
        return self.adaptive

    def local(self, points: Array, params: Params) -> dict[str, Array]:
        same = {
            n: np.full(len(points), v)
            for n, v in {**params, **self.derived(params)}.items()
            if n in ("range", "ratio", "angle")
        }
        return {**same, "sd": np.sqrt(self.variance(points, params))}

    def linear_terms(self, points: Array) -> tuple[Array, tuple[str, ...]]:
        points = points[:, : self.dim]
        if self.frame.spherical:  # a slope in longitude would have a seam
            return unit_vectors(points), ("x", "y", "z")
        return points, self.frame.names

    @property
    def slope_sd(self) -> Array:
        """For each of `linear_terms`, a prior under which the trend's spread is half the data's."""
        per_extent = _stretched(np.full((1, self.centre.size), 1.4 / self.extent), self.vertical)[0]
        return per_extent * (EARTH_RADIUS if self.frame.spherical else 1.0)

    @property
    def resolution(self) -> float:
        length = 2 * self.extent * 0.5 ** (self.levels - 1)
        return float(np.degrees(length / EARTH_RADIUS)) if self.frame.spherical else length

    @property
    def refinement(self) -> str:
        return "Measurements made together may share an error: give them a term (1 | group)."


def _flat(frame: Frame, points: Array) -> Array:
    """On the sphere, distances are chords in kilometres."""
    return EARTH_RADIUS * unit_vectors(points) if frame.spherical else points


def _stretched(points: Array, vertical: float) -> Array:
    return points * np.array([1.0, 1.0, vertical])[: points.shape[1]]
