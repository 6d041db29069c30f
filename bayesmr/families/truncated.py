"""Counts that are known not to be zero: the positive part of a hurdle.

exp(η) is the mean of the count before its zeros are removed. With P(0) = exp(−h), the log-density
gains −log(1 − exp(−h)), and the mean and the mean square are divided by 1 − exp(−h).
"""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from bayesmr.common.types import Array, Params
from bayesmr.families.negative_binomial import NegativeBinomial
from bayesmr.families.poisson import Poisson
from bayesmr.model.data import Data
from bayesmr.model.family import NONE, LogLink, Slopes, tail_score

_NODES, _WEIGHTS = legendre.leggauss(48)
_REACH = 7.0  # standard deviations of η
_LEAST_ETA, _MOST_ETA = -200.0, 150.0  # between them, h and its powers are ordinary numbers


def _bounded(eta: Array) -> Array:
    return np.clip(eta, _LEAST_ETA, _MOST_ETA)


class Truncated(LogLink):
    discrete, least = True, 1.0
    kind: type[LogLink]  # the family that is truncated

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self._whole = self.kind(data)

    def variance_terms(self, params: Params) -> list[tuple[Any, Any]]:
        """Before the truncation."""
        return self._whole.variance_terms(params)

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        return self._whole.constant(params, y, size)

    @abstractmethod
    def _hazard(self, params: Params, eta: Array) -> tuple[Array, Array, Array, Array]:
        """h, and its first three derivatives in η."""

    @abstractmethod
    def _after_the_first(self, params: Params, eta: Array, rng: np.random.Generator) -> Array:
        """The Poisson mean of the events that follow a first one."""

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return self._whole.faults(y, size) | {"is zero": y == 0}

    def pulls(self, y: Array, size: Array) -> Array:
        return -1.0 * (y == 1)

    def _positive(self, params: Params, eta: Array) -> Array:
        return -np.expm1(-self._hazard(params, _bounded(eta))[0])

    def mean(self, eta: Array, size: Array, params: Params = NONE) -> Array:
        return np.exp(_bounded(eta)) / self._positive(params, eta)

    def link(self, mean: Array, size: Array, params: Params = NONE) -> Array:
        """By bisection. The mean is more than exp(η), and falls to 1."""
        high = np.log(np.maximum(mean, 1.0)) + 0 * params.get("dispersion", 0)
        low = np.full(high.shape, -40.0)
        for _ in range(45):
            middle = (low + high) / 2
            enough = self.mean(middle, size, params) >= mean
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.where(mean <= 1, -np.inf, high)

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        whole = self._whole.kernel(params, y, size, eta)
        return whole - np.log(self._positive(params, eta)) - np.minimum(eta - _LEAST_ETA, 0)

    def _gain(self, h: Array) -> Slopes:
        """The first three derivatives of −log(1 − exp(−h)) in h."""
        odds = np.exp(-h) / -np.expm1(-h)
        return -odds, odds * (1 + odds), -odds * (1 + odds) * (1 + 2 * odds)

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        """For a small count with a large η, W may be slightly negative. It is then taken as 0."""
        slope, weight, change = self._whole.slopes(params, y, size, eta)
        h, first, second, third = self._hazard(params, _bounded(eta))
        a, b, c = self._gain(h)
        weight = weight - b * first**2 - a * second
        change = change - c * first**3 - 3 * b * first * second - a * third
        return slope + a * first, np.maximum(weight, 0), change * (weight > 0)

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        eta = np.maximum(eta, -15.0)  # below that it is 1, and the quotient would lose its digits
        above = 1 - self._whole.below(params, y, size, eta)
        return np.clip(1 - above / self._positive(params, eta), 0, 1)

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        return 1.0 + rng.poisson(self._after_the_first(params, _bounded(eta), rng))

    def moments(self, params: Params, size: Array, mean: Array, variance: Array) -> Slopes:
        sd = np.sqrt(variance)[..., None]
        top = np.minimum(tail_score(sd), _REACH + 2 * sd)
        scores = (top + _REACH) * (_NODES + 1) / 2 - _REACH
        weights = _WEIGHTS * np.exp(-(scores**2) / 2)
        weights /= weights.sum(axis=-1, keepdims=True)
        eta = _bounded(mean[..., None] + sd * scores)
        means = self.mean(eta, size, params)
        whole = sum(factor * np.exp(k * eta) for factor, k in self.variance_terms(params))
        noise = (whole + np.exp(2 * eta)) / self._positive(params, eta) - means**2
        expected = np.sum(weights * means, axis=-1)
        spread = np.sum(weights * (means - expected[..., None]) ** 2, axis=-1)
        return expected, spread, np.sum(weights * noise.clip(0), axis=-1)


class TruncatedPoisson(Truncated):
    name, kind, dispersed = "truncated_poisson", Poisson, False

    def _hazard(self, params: Params, eta: Array) -> tuple[Array, Array, Array, Array]:
        return (h := np.exp(eta)), h, h, h

    def _after_the_first(self, params: Params, eta: Array, rng: np.random.Generator) -> Array:
        """Given that there is an event, the first comes at a truncated exponential time."""
        used = -np.log1p(-rng.random(eta.shape) * self._positive(params, eta))
        return np.maximum(np.exp(eta) - used, 0)


class TruncatedNegativeBinomial(Truncated):
    name, kind = "truncated_negative_binomial", NegativeBinomial

    def _hazard(self, params: Params, eta: Array) -> tuple[Array, Array, Array, Array]:
        k = 1 / params["dispersion"]
        p, q = special.expit(eta - np.log(k)), special.expit(np.log(k) - eta)
        return k * np.logaddexp(0, eta - np.log(k)), k * p, k * p * q, k * p * q * (q - p)

    def by_parameter(self, params: Params, y: Array, size: Array, eta: Array) -> dict[str, Slopes]:
        own, slope, weight = self._whole.by_parameter(params, y, size, eta)["dispersion"]
        h, first, second, third = self._hazard(params, _bounded(eta))
        a, b, c = self._gain(h)
        # h is k times a function of η − log k, so these are the derivatives of h, h′ and h″.
        k = 1 / params["dispersion"]
        dh, dfirst, dsecond = k * (first - h), k * (second - first), k * (third - second)
        weight = weight - c * dh * first**2 - b * (2 * first * dfirst + dh * second) - a * dsecond
        curved = self.slopes(params, y, size, eta)[1] > 0
        return {"dispersion": (own + a * dh, slope + b * dh * first + a * dfirst, weight * curved)}

    def _after_the_first(self, params: Params, eta: Array, rng: np.random.Generator) -> Array:
        """Events come at a gamma rate. A first one at the time t adds 1 to its shape."""
        k = 1 / params["dispersion"]
        used = -np.log1p(-rng.random(eta.shape) * self._positive(params, eta))
        time = k * np.expm1(used / k)  # in units of the mean rate, of which there are exp(η)
        return rng.gamma(k + 1, 1 / (k + time)) * np.maximum(np.exp(eta) - time, 0)
