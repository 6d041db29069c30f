"""Positive amounts with the variance dispersion · μ²."""

from typing import Any

import numpy as np
from scipy import special

from bayesmr.common.types import Array, Params
from bayesmr.model.family import LogLink, Slopes


class Gamma(LogLink):
    name = "gamma"

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return {
            "is negative": y < 0,
            "is zero, which the family tweedie allows, as does hurdle_gamma": y == 0,
        }

    def variance_terms(self, params: Params) -> list[tuple[Any, Any]]:
        return [(params["dispersion"], 2)]

    def start(self, y: Array, size: Array) -> Array:
        return np.log(np.maximum(y, 1e-300))

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        return -(eta + y * np.exp(-eta)) / params["dispersion"]

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        k = 1 / params["dispersion"]
        return k * np.log(k * y) - np.log(y) - special.gammaln(k)

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        weight = y * np.exp(-eta) / params["dispersion"]
        return weight - 1 / params["dispersion"], weight, -weight

    def by_parameter(self, params: Params, y: Array, size: Array, eta: Array) -> dict[str, Slopes]:
        k, (slope, weight, _) = 1 / params["dispersion"], self.slopes(params, y, size, eta)
        by_k = self.kernel(params, y, size, eta) / k + np.log(k * y) + 1 - special.digamma(k)
        return {"dispersion": (-(k**2) * by_k, -k * slope, -k * weight)}

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        return special.gammainc(1 / params["dispersion"], y * np.exp(-eta) / params["dispersion"])

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        return rng.gamma(1 / params["dispersion"], params["dispersion"] * np.exp(eta))
