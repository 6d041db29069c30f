"""The Sampson–Guttorp field: sᵢ sⱼ ρ(‖f(xᵢ) − f(xⱼ)‖ / ls), isotropic in a deformed plane."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import spatial
from scipy.spatial.distance import cdist

from bayesmr.common.checks import as_finite, as_locations
from bayesmr.common.lazy import lazy
from bayesmr.common.ranges import POSITIVE, REAL, Rule
from bayesmr.common.types import Array, Params
from bayesmr.model.data import Data
from bayesmr.model.parameters import Parameter, Prior, Shapes, lognormal_parameter, normal_parameter
from bayesmr.model.repeated import Covariances, DenseField
from bayesmr.model.settings import Settings
from bayesmr.spacetime.flow import Flow, Warps
from bayesmr.stationary import matern

# Each vector's prior is normal, and its standard deviation is a parameter.
_SCALES = {"warps": "bending", "sd_surface": "sd_smooth", "sd_stations": "sd_rough"}
# A point moves by a few hundredths of the region. Real data would pay any price for more, by
# stretching each town until its stations are independent, and that posterior has many modes.
_BENDING = Prior("Weibull", {"alpha": 4.0, "beta": 0.04})


class Deformed(DenseField):
    """f is a `Flow` and then a stretch of determinant 1. log s is a surface plus site terms."""

    methods, stationary, minor = ("bayes",), False, tuple(_SCALES)
    sites: Array
    knots: int
    nu: float
    warps: Warps
    flow: Flow

    def __init__(self, X: Any, knots: int, nu: float) -> None:
        as_locations("X", X, 2)
        POSITIVE.check("nu", as_finite("nu", nu))
        points = self._start(X, False)
        self._set(sites=points, knots=knots, nu=float(nu), warps=Warps(points, knots))
        self._set(flow=Flow(self.warps, points, knots))

    def __repr__(self) -> str:
        return f"a deformation with {self.knots} knots"

    @property
    def title(self) -> str:
        return "Deformation"

    def field(self, data: Data, settings: Settings, rng: np.random.Generator) -> "Deformed":
        return self

    @lazy
    def stations(self) -> spatial.KDTree:
        """The distinct sites."""
        return spatial.KDTree(np.unique(self.sites, axis=0))

    def surfaces(self, points: Array) -> Array:
        """Over the sites, each has the mean zero."""
        linear = self.warps.unit(points) / self.warps.unit(self.sites).std()
        return np.hstack([self.warps(points), linear])

    @lazy
    def rules(self) -> Mapping[str, Rule]:
        count = self.warps(self.sites[:1]).shape[1]
        shapes = {
            "warps": (count, 2),
            "sd_surface": (count + 2,),
            "sd_stations": (self.stations.n,),
        }
        scalars = ["ls", "sigma", *_SCALES.values()]
        vectors = {
            name: Rule(REAL, (shape,)) for name, shape in {"anisotropy": (2,), **shapes}.items()
        }
        return dict.fromkeys(scalars, Rule(POSITIVE)) | vectors

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        found = [
            lognormal_parameter("ls", self.warps.side / 3, 1.0),
            lognormal_parameter("sigma", scale, 0.7),
            Parameter("bending", POSITIVE, np.array(0.04), (1e-4, 1.0), _BENDING),
            lognormal_parameter("sd_smooth", 0.1, 0.7),
            lognormal_parameter("sd_rough", 0.1, 0.7),
            normal_parameter("anisotropy", (2,), 0.3),
        ]
        for name, spread in _SCALES.items():
            shape = self.rules[name].shapes[0]
            prior = Prior("Normal", {"mu": 0.0, "sigma": spread, "shape": shape})
            found.append(Parameter(name, REAL, np.zeros(shape), (-10.0, 10.0), prior))
        return found

    @property
    def identity(self) -> tuple[Any, ...]:
        return repr(self), self.nu, self.sites, *self.frame.identity

    @property
    def resolution(self) -> float:
        return self.warps.side / 20

    @property
    def refinement(self) -> str:
        return "Give a smaller nu."

    def place(self, points: Array) -> "_Places":
        return _Places(self, points)

    def at(self, params: Params) -> "_Bent":
        return _Bent(self, params)

    def d_plane(self, points: Array, params: Params) -> Array:
        """In the units of the points."""
        unit = self.warps.unit(points)
        moved = _moved(unit, self.flow.path(unit, params["warps"]))
        return self.warps.centre + self.warps.side * moved @ _stretch(params["anisotropy"])

    def recorded(self, params: Params) -> dict[str, Array]:
        """What a posterior holds beside the parameters."""
        return {
            "stretch": _stretch(params["anisotropy"]),
            "d_plane": self.d_plane(self.sites, params),
            "sd": self.at(params).sd(self.place(self.sites)),
            "warp_normals": params["warps"] / params["bending"],
            "sd_slopes": params["sd_surface"] / params["sd_smooth"],
            "sd_normals": params["sd_stations"][self.place(self.sites).station]
            / params["sd_rough"],
        }


def _stretch(anisotropy: Array) -> Array:
    (u, v), r = anisotropy, np.sqrt(1 + anisotropy @ anisotropy)
    return np.array([[r + u, v], [v, r - u]])


def _moved(unit: Array, path: Array) -> Array:
    return unit + (path[-1] - path[0])


class _Places:
    def __init__(self, field: Deformed, points: Array) -> None:
        self.unit, self.surfaces = field.warps.unit(points), field.surfaces(points)
        reach = 1e-9 * field.warps.side
        self.station = field.stations.query(points, distance_upper_bound=reach)[1]
        self.new = self.station == field.stations.n

    def __len__(self) -> int:
        return len(self.unit)


class _Bent(Covariances):
    """A new site's own term is unknown, so the covariances there are its expectations."""

    def __init__(self, field: Deformed, params: Params) -> None:
        self._field, self._params = field, params
        self._linear = _stretch(params["anisotropy"]) * field.warps.side / params["ls"]
        self._unknown = np.exp(params["sd_rough"] ** 2)

    def sd(self, places: _Places) -> Array:
        params, own = self._params, self._params["sd_stations"]
        own = np.append(own - own.mean(), params["sd_rough"] ** 2 / 2)[places.station]
        return params["sigma"] * np.exp(places.surfaces @ params["sd_surface"] + own)

    def _path(self, places: _Places) -> Array:
        return self._field.flow.path(places.unit, self._params["warps"])

    def between(self, first: _Places, second: _Places) -> Array:
        left = _moved(first.unit, self._path(first)) @ self._linear
        right = left if second is first else _moved(second.unit, self._path(second)) @ self._linear
        distance = cdist(left, right)
        matrix = np.outer(self.sd(first), self.sd(second)) * matern.correlation(
            distance, self._field.nu
        )
        if second.new.any():
            matrix[(distance == 0) & second.new] *= self._unknown
        return matrix

    def variance(self, places: _Places) -> Array:
        return self.sd(places) ** 2 * np.where(places.new, self._unknown, 1.0)

    def pullback(self, places: _Places, gradient: Array) -> dict[str, Array]:
        """The places are sites."""
        params, nu, path, sd = self._params, self._field.nu, self._path(places), self.sd(places)
        plane = (moved := _moved(places.unit, path)) @ self._linear
        distance, weighted = cdist(plane, plane), gradient * np.outer(sd, sd)
        by_log = 2 * np.sum(weighted * matern.correlation(distance, nu), axis=1)
        pull = weighted * matern.log_scale_slope(distance, nu)
        by_scale = pull.sum()
        pull /= np.where(distance > 0, distance, 1.0) ** 2
        by_plane = 2 * (pull @ plane - pull.sum(axis=1)[:, None] * plane)
        (a, b), (c, d) = moved.T @ by_plane * self._field.warps.side / params["ls"]
        uv, own = params["anisotropy"], np.bincount(places.station, by_log)
        return dict.fromkeys(_SCALES.values(), np.zeros(())) | {
            "ls": by_scale / params["ls"],
            "sigma": by_log.sum() / params["sigma"],
            "anisotropy": (a + d) * uv / np.sqrt(1 + uv @ uv) + [a - d, b + c],
            "warps": self._field.flow.pullback(path, params["warps"], by_plane @ self._linear),
            "sd_surface": by_log @ places.surfaces,
            "sd_stations": own - own.mean(),
        }
