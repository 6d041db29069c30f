"""Successes among trials, whose probability is the logistic function of η."""

import numpy as np
from scipy import special

from bayesmr.common.types import Array, Params
from bayesmr.model.data import Data
from bayesmr.model.family import NONE, Family, Slopes, count_faults, normal_nodes


class Binomial(Family):
    name, discrete = "binomial", True
    column: str | None = "trials"
    has_spread, odds = False, "the odds"

    def scale(self, data: Data) -> float:
        return 1.5

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return count_faults(y) | {"is more than the number of trials": y > size}

    def pulls(self, y: Array, size: Array) -> Array:
        return 1.0 * (y == size) - (y == 0)

    def link(self, mean: Array, size: Array, params: Params = NONE) -> Array:
        return special.logit(np.clip(mean / size, 0, 1))

    def mean(self, eta: Array, size: Array, params: Params = NONE) -> Array:
        return size * special.expit(eta)

    def start(self, y: Array, size: Array) -> Array:
        return special.logit((np.minimum(y, size) + 0.5) / (size + 1))

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        return y * eta - size * np.logaddexp(0, eta)

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        return -np.log1p(size) - special.betaln(y + 1, size - y + 1)

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        p, q = special.expit(eta), special.expit(-eta)
        return y * q - (size - y) * p, size * p * q, size * p * q * (q - p)

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        if np.all(size == 1):
            return np.where(y < 1, special.expit(-eta), 1.0)
        return np.where(y < size, special.betainc(size - y, y + 1, special.expit(-eta)), 1.0)

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        return 1.0 * rng.binomial(size.astype(int), special.expit(eta))

    def moments(self, params: Params, size: Array, mean: Array, variance: Array) -> Slopes:
        nodes, weights = normal_nodes(mean, variance)
        expected = (p := special.expit(nodes)) @ weights
        spread = (p - expected[..., None]) ** 2 @ weights
        return size * expected, size**2 * spread, size * (p * (1 - p) @ weights)


class Bernoulli(Binomial):
    name = "bernoulli"
    column, has_spread = None, True  # a single trial cannot tell a spread of its own

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return {"is neither 0 nor 1": (y != 0) & (y != 1) & ~np.isnan(y)}
