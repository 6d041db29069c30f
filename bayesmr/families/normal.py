"""Normal errors."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from bayesmr.common.ranges import NON_NEGATIVE, POSITIVE, REAL, Rule
from bayesmr.common.transforms import IDENTITY, Power, Transform
from bayesmr.common.types import Array, Params
from bayesmr.model.data import Data
from bayesmr.model.parameters import Parameter, Shapes, normal_parameter, scale_parameter
from bayesmr.model.rows import Rows
from bayesmr.model.structure import NoiseSurface, SpatialTerm
from bayesmr.model.term import Observation, Term

_ROWS_AT_ONCE = 4096


class Normal(Observation):
    """Row i has the noise variance ``noise**2 / weights[i]``. ``noise`` may be a ``vector``.

    The noise may also follow a ``surface``, and be normal only after a ``power`` transform.
    """

    minor = ("noise_slopes",)
    additive = True

    def __init__(
        self,
        data: Data,
        terms: Mapping[str, Term],
        vector: bool = False,
        surface: NoiseSurface | None = None,
        power: Power | None = None,
    ) -> None:
        shapes = ((), (len(data.rows),)) if vector else ((),)
        self._rule = Rule(
            POSITIVE if all(t.needs_noise for t in terms.values()) else NON_NEGATIVE, shapes
        )
        self._typical = np.sqrt(np.median(1 / data.rows.weights[data.present]))
        self._surface, self._power = surface, power
        self._penalized = any(isinstance(t, SpatialTerm) and t.penalized for t in terms.values())

    @property
    def rules(self) -> dict[str, Rule]:
        rules = {"noise": self._rule}
        if self._surface is not None:
            rules["noise_slopes"] = Rule(REAL, ((self._surface.size,),))
        return rules | ({} if self._power is None else {"power": Rule(REAL)})

    @property
    def identity(self) -> tuple[Any, ...]:
        return "normal", self._rule.shapes, self._surface is None, self._power

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        found = [scale_parameter("noise", 0.5 * scale / self._typical, 0.7, self._penalized)]
        if (surface := self._surface) is not None:
            found.append(normal_parameter("noise_slopes", (surface.size,), surface.sd, True))
        if self._power is not None:
            found.append(normal_parameter("power", (), 1.0, True, 1.0))  # centred on no transform
        return found

    def log_variances(self, samples: Params) -> Array | None:
        noise = samples["noise"]
        return 2 * np.log(noise[:, None]) if noise.ndim == 1 and noise.all() else None

    def transform(self, params: Params, rows: Rows | None = None) -> Transform:
        return IDENTITY if self._power is None else self._power.at(params["power"])

    def _relative(self, params: Params, rows: Rows) -> Array:
        """Each row's variance if ``noise`` were 1."""
        if self._surface is None:
            return 1 / rows.precision
        return np.exp(2 * self._surface.height(rows.points, _slopes(params))) / rows.precision

    def variance(self, params: Params, rows: Rows) -> Array:
        return params["noise"] ** 2 * self._relative(params, rows)

    def pullback(self, params: Params, rows: Rows, variance: Array) -> dict[str, Array]:
        each = 2 * params["noise"] * variance * self._relative(params, rows)
        slopes = {"noise": each if params["noise"].ndim else each.sum()}
        if self._surface is not None:
            by_surface = (each * params["noise"]) @ self._surface.regressors(rows.points)
            slopes |= {"sigma_slopes": by_surface, "noise_slopes": by_surface[: self._surface.size]}
        return slopes

    def add_changes(
        self, params: Params, rows: Rows, nearby: Sequence[Params], columns: Array, out: Array
    ) -> None:
        by_noise = np.array([p["noise"] ** 2 - params["noise"] ** 2 for p in nearby])
        weighted = columns * self._relative(params, rows)[:, None]
        if self._surface is not None:
            regressors = self._surface.regressors(rows.points)
            by_wave = (
                2 * params["noise"] ** 2 * np.array([_slopes(p) - _slopes(params) for p in nearby])
            )
        for start in range(0, len(out), _ROWS_AT_ONCE):
            part, steps = slice(start, start + _ROWS_AT_ONCE), by_noise[None]
            if self._surface is not None:
                steps = steps + regressors[part] @ by_wave.T
            out[part] += weighted[part, :, None] * steps[:, None]


def _slopes(params: Params) -> Array:
    """Of the log of the noise, on the surface's regressors."""
    slopes = params["sigma_slopes"].copy()
    slopes[: params["noise_slopes"].size] += params["noise_slopes"]
    return slopes


class Exact(Observation):
    """No noise at all."""

    rules: Mapping[str, Rule] = MappingProxyType({})
    identity = ("exact",)

    def variance(self, params: Params, rows: Rows) -> Array:
        return np.zeros(len(rows))

    def pullback(self, params: Params, rows: Rows, variance: Array) -> dict[str, Array]:
        return {}
