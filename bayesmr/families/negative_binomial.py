"""Counts with the variance μ + dispersion · μ²."""

from typing import Any

import numpy as np
from scipy import special

from bayesmr.common.types import Array, Params
from bayesmr.model.family import LogLink, Slopes, count_faults


class NegativeBinomial(LogLink):
    """With k = 1 / dispersion, it is a binomial likelihood of y among y + k, at η − log k."""

    name, discrete = "negative_binomial", True

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return count_faults(y)

    def variance_terms(self, params: Params) -> list[tuple[Any, Any]]:
        return [(1, 1), (params["dispersion"], 2)]

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        k = 1 / params["dispersion"]
        return -y * np.logaddexp(0, np.log(k) - eta) - k * np.logaddexp(0, eta - np.log(k))

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        k = 1 / params["dispersion"]
        return -np.log(y + k) - special.betaln(y + 1, k)

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        k = 1 / params["dispersion"]
        p, q = special.expit(eta - np.log(k)), special.expit(np.log(k) - eta)
        return y * q - k * p, (y + k) * p * q, (y + k) * p * q * (q - p)

    def by_parameter(self, params: Params, y: Array, size: Array, eta: Array) -> dict[str, Slopes]:
        k, (slope, weight, change) = 1 / params["dispersion"], self.slopes(params, y, size, eta)
        own = special.digamma(y + k) - special.digamma(k) - np.logaddexp(0, eta - np.log(k))
        by_k = (
            own - slope / k,
            weight / k - special.expit(eta - np.log(k)),
            weight / (y + k) - change / k,
        )
        return {"dispersion": (-(k**2) * by_k[0], -(k**2) * by_k[1], -(k**2) * by_k[2])}

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        k = 1 / params["dispersion"]
        return special.betainc(k, y + 1, special.expit(np.log(k) - eta))

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        dispersion = params["dispersion"]
        return 1.0 * rng.poisson(rng.gamma(1 / dispersion, dispersion * np.exp(eta)))
