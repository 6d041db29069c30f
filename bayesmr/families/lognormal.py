"""Log-normal amounts, with the mean exp(η) and the variance dispersion · μ²."""

from typing import Any

import numpy as np
from scipy import special

from bayesmr.common.types import Array, Params
from bayesmr.model.family import LogLink, Slopes


class LogNormal(LogLink):
    name = "lognormal"

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return {"is negative": y < 0, "is zero": y == 0}

    def variance_terms(self, params: Params) -> list[tuple[Any, Any]]:
        return [(params["dispersion"], 2)]

    def start(self, y: Array, size: Array) -> Array:
        return np.log(np.maximum(y, 1e-300))

    def _error(self, params: Params, y: Array, eta: Array) -> tuple[Array, Array]:
        """log y less its mean, and its variance."""
        variance = np.log1p(params["dispersion"])
        return np.log(np.maximum(y, 1e-300)) - eta + variance / 2, variance

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        error, variance = self._error(params, y, eta)
        return -(error**2) / variance / 2

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        return -np.log(y) - np.log(2 * np.pi * np.log1p(params["dispersion"])) / 2

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        error, variance = self._error(params, y, eta)
        return error / variance, np.full(error.shape, 1 / variance), np.zeros(error.shape)

    def by_parameter(self, params: Params, y: Array, size: Array, eta: Array) -> dict[str, Slopes]:
        slope, weight, _ = self.slopes(params, y, size, eta)
        rate = 1 / (1 + params["dispersion"])  # of the variance of log y
        own = (slope**2 - slope - weight) / 2
        return {"dispersion": (rate * own, rate * weight * (0.5 - slope), -rate * weight**2)}

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        error, variance = self._error(params, y, eta)
        return special.ndtr(error / np.sqrt(variance))

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        variance = np.log1p(params["dispersion"])
        return np.exp(rng.normal(eta - variance / 2, np.sqrt(variance)))
