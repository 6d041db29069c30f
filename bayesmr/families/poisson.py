"""Counts whose variance is their mean."""

from typing import Any

import numpy as np
from scipy import special

from bayesmr.common.types import Array, Params
from bayesmr.model.family import LogLink, Slopes, count_faults


class Poisson(LogLink):
    name, discrete = "poisson", True
    has_spread = False
    dispersed = False

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return count_faults(y)

    def variance_terms(self, params: Params) -> list[tuple[Any, Any]]:
        return [(1, 1)]

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        return y * eta - np.exp(eta)

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        return -special.gammaln(y + 1)

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        return y - (mean := np.exp(eta)), mean, mean

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        return special.pdtr(y, np.exp(eta))

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        return 1.0 * rng.poisson(np.exp(eta))
