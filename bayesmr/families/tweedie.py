"""Amounts that may be zero, such as catches, with the variance dispersion · μ^power.

A value is the sum of a Poisson number of gamma ones. Its density is a series over that number (Dunn
and Smyth, 2005), of which only the terms near the largest matter.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bayesmr.common.errors import ParameterError
from bayesmr.common.ranges import POSITIVE, Interval, Rule
from bayesmr.common.types import Array, Params
from bayesmr.model.data import Data
from bayesmr.model.family import LogLink, Slopes
from bayesmr.model.parameters import Parameter, Prior, Shapes, lognormal_parameter

_POWERS = Interval(1.01, 1.99, "from 1.01 to 1.99")
_MOST_TERMS, _REACH = 60, 9  # standard deviations on each side of the largest term


def _numbers(centre: Array, sd: Array, count: int) -> tuple[Array, Array]:
    """Whole numbers from 1 up that cover a bell, along a last axis, and their step.

    A wide bell is smooth, so every few numbers give its sum to full precision.
    """
    if not np.all(centre < 1e12):
        raise ParameterError("The Tweedie dispersion is too small for these values.")
    reach = _REACH * sd + 6
    first = np.maximum(np.floor(centre - reach), 1)
    step = np.maximum(np.floor(sd / 1.5), 1)
    count = min(count, int(np.max((centre + reach - first) / step, initial=0)) + 2)
    return first[..., None] + step[..., None] * np.arange(count), step


class Tweedie(LogLink):
    name = "tweedie"

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self._typical = float(np.nanmean(data.y)) or 1.0

    @property
    def rules(self) -> dict[str, Rule]:
        return {"dispersion": Rule(POSITIVE), "power": Rule(_POWERS)}

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        dispersion = lognormal_parameter("dispersion", np.sqrt(self._typical), 3.0)
        prior = Prior("Uniform", {"lower": 1.01, "upper": 1.99})
        power = Parameter("power", _POWERS, np.array(1.5), (1.011, 1.989), prior)
        return [replace(dispersion, penalized=False), power]

    def other_starts(self) -> list[Params]:
        return [{"dispersion": self._variation * np.sqrt(self._typical)}]

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return {"is negative": y < 0}

    def variance_terms(self, params: Params) -> list[tuple[Any, Any]]:
        return [(params["dispersion"], params["power"])]

    def start(self, y: Array, size: Array) -> Array:
        return np.log(y + 0.1 * self._typical)

    def _parts(self, params: Params, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """The power, y μ^(1 − power) / dispersion, and μ^(2 − power) / dispersion."""
        p, dispersion = params["power"], params["dispersion"]
        return p, y * np.exp((1 - p) * eta) / dispersion, np.exp((2 - p) * eta) / dispersion

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        p, a, b = self._parts(params, y, eta)
        return a / (1 - p) - b / (2 - p)

    def _series(self, params: Params, y: Array) -> tuple[Array, Array, Array]:
        """For positive y: the numbers, the logs of their terms, and log(y / the gamma's scale)."""
        p, dispersion = params["power"], params["dispersion"]
        shape, centre = (2 - p) / (p - 1), y ** (2 - p) / (dispersion * (2 - p))
        j, step = _numbers(centre, np.sqrt(centre * (p - 1)), _MOST_TERMS)
        scaled = np.log(y / (dispersion * (p - 1)))[:, None]
        terms = j * (shape * scaled - np.log(dispersion * (2 - p))) + np.log(step / y)[:, None]
        return j, terms - special.gammaln(j + 1) - special.gammaln(j * shape), scaled

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        found = np.zeros(y.shape)
        found[y > 0] = special.logsumexp(self._series(params, y[y > 0])[1], axis=-1)
        return found

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        p, a, b = self._parts(params, y, eta)
        return a - b, (p - 1) * a + (2 - p) * b, (2 - p) ** 2 * b - (p - 1) ** 2 * a

    def by_parameter(self, params: Params, y: Array, size: Array, eta: Array) -> dict[str, Slopes]:
        (p, a, b), dispersion = self._parts(params, y, eta), params["dispersion"]
        (slope, weight, _), kernel = (
            self.slopes(params, y, size, eta),
            self.kernel(params, y, size, eta),
        )
        (j, terms, scaled), shape = self._series(params, y[y > 0]), (2 - p) / (p - 1)
        shares, (count, by_power) = j * special.softmax(terms, axis=-1), np.zeros((2, *y.shape))
        each = (special.digamma(j * shape) - scaled) / (p - 1) ** 2 - shape / (p - 1) + 1 / (2 - p)
        count[y > 0], by_power[y > 0] = shares.sum(axis=-1), np.sum(shares * each, axis=-1)
        by_power += a / (1 - p) ** 2 - b / (2 - p) ** 2 - eta * kernel
        return {
            "dispersion": (
                -(kernel + count / (p - 1)) / dispersion,
                -slope / dispersion,
                -weight / dispersion,
            ),
            "power": (by_power, -eta * slope, slope - eta * weight),
        }

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        p, scaled, rate = self._parts(params, y, eta)
        rate, scaled = np.broadcast_arrays(np.clip(rate / (2 - p), 1e-300, 1e9), scaled / (p - 1))
        found, shape = np.exp(-rate), (2 - p) / (p - 1)
        rate, scaled = rate[rows := scaled > 0], scaled[rows]
        first, step = (
            np.maximum(np.floor(rate - 6 * np.sqrt(rate)), 1),
            np.maximum(np.floor(np.sqrt(rate) / 4), 1),
        )
        total, going = np.zeros(rate.shape), np.arange(rate.size)
        while going.size:
            j, mean = first[going], rate[going]
            mass = step[going] * np.exp(j * np.log(mean) - mean - special.gammaln(j + 1))
            total[going] += mass * (reached := special.gammainc(j * shape, scaled[going]))
            first[going] += step[going]
            going = going[((j < mean) | (mass > 1e-7)) & (reached > 1e-7)]
        found[rows] += total
        return np.minimum(found, 1.0)

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        p, dispersion = params["power"], params["dispersion"]
        count = rng.poisson(np.exp((2 - p) * eta) / (dispersion * (2 - p)))
        return rng.gamma(count * (2 - p) / (p - 1), dispersion * (p - 1) * np.exp((p - 1) * eta))
