"""Normal errors."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from bayesmr.common.ranges import NON_NEGATIVE, POSITIVE, Rule
from bayesmr.common.types import Array, Params
from bayesmr.model.data import Data
from bayesmr.model.parameters import Parameter, Shapes, scale_parameter
from bayesmr.model.rows import Rows
from bayesmr.model.term import Observation, Term


class Normal(Observation):
    """Row i has the noise variance ``noise**2 / weights[i]``. ``noise`` may be a ``vector``."""

    def __init__(self, data: Data, terms: Mapping[str, Term], vector: bool = False) -> None:
        shapes = ((), (len(data.rows),)) if vector else ((),)
        self._rule = Rule(
            POSITIVE if any(t.needs_noise for t in terms.values()) else NON_NEGATIVE, shapes
        )
        self._typical = np.sqrt(np.median(1 / data.rows.weights[data.present]))

    @property
    def rules(self) -> dict[str, Rule]:
        return {"noise": self._rule}

    @property
    def identity(self) -> tuple[Any, ...]:
        return "normal", self._rule.shapes

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        return [scale_parameter("noise", 0.5 * scale / self._typical, 0.7)]

    def variance(self, params: Params, rows: Rows) -> Array:
        return params["noise"] ** 2 / rows.weights

    def pullback(self, params: Params, rows: Rows, variance: Array) -> dict[str, Array]:
        slopes = 2 * params["noise"] * variance / rows.weights
        return {"noise": slopes if params["noise"].ndim else slopes.sum()}


class Exact(Observation):
    """No noise at all."""

    rules: Mapping[str, Rule] = MappingProxyType({})
    identity = ("exact",)

    def variance(self, params: Params, rows: Rows) -> Array:
        return np.zeros(len(rows))

    def pullback(self, params: Params, rows: Rows, variance: Array) -> dict[str, Array]:
        return {}
