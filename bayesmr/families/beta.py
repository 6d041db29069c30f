"""Proportions strictly between 0 and 1, whose mean μ is the logistic function of η.

The variance is μ(1 − μ) · dispersion / (1 + dispersion), so the dispersion is 1 / (a + b).
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayesmr.common.ranges import POSITIVE, Rule
from bayesmr.common.types import Array, Params
from bayesmr.model.data import Data
from bayesmr.model.family import NONE, Family, Slopes, normal_nodes
from bayesmr.model.parameters import Parameter, Shapes, lognormal_parameter

# An outlier's curvature can be slightly negative. It is raised smoothly to above zero, over about
# this width.
_FLOOR = 0.01
_FURTHEST, _LEAST, _EDGE = 30.0, 1e-300, 1e-15


def outside(y: Array) -> dict[str, Array]:
    return {"is negative": y < 0, "is above 1. If the values are percentages, divide by 100": y > 1}


class _Point:
    """The log-density's parts at some η."""

    def __init__(self, params: Params, y: Array, eta: Array) -> None:
        self.total, eta = 1 / params["dispersion"], np.clip(eta, -_FURTHEST, _FURTHEST)
        self.mean, self.rest = special.expit(eta), special.expit(-eta)
        self.a, self.b = self.total * self.mean, self.total * self.rest
        self.rise = self.mean * self.rest  # of the mean with η
        self.bend = self.rise * (self.rest - self.mean)
        y = np.clip(y, _LEAST, 1 - _EDGE)  # a threshold may lie at an end, or beyond it
        self.error = special.logit(y) - special.digamma(self.a) + special.digamma(self.b)
        self.second = special.zeta(2, self.a), special.zeta(2, self.b)
        self.spread = self.second[0] + self.second[1]
        self.curvature = self.total * (
            self.total * self.spread * self.rise**2 - self.error * self.bend
        )
        self.weight = (self.curvature + np.hypot(self.curvature, _FLOOR)) / 2
        self.kept = self.weight / np.hypot(self.curvature, _FLOOR)  # of a change in the curvature

    @property
    def third(self) -> tuple[Array, Array]:
        return -2 * special.zeta(3, self.a), -2 * special.zeta(3, self.b)


class Beta(Family):
    name, most, odds = "beta", 1.0, "the odds μ / (1 − μ) of the mean of {}"

    @property
    def rules(self) -> dict[str, Rule]:
        return {"dispersion": Rule(POSITIVE)}

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        found = lognormal_parameter("dispersion", 0.1, 2.0)
        return [replace(found, limits=(1e-6, 1e3), penalized=False)]

    def other_starts(self) -> list[Params]:
        return [{"dispersion": np.array(0.5)}]

    def scale(self, data: Data) -> float:
        return 1.5

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return outside(y) | {"is at an end, which ordered_beta allows": (y == 0) | (y == 1)}

    def link(self, mean: Array, size: Array, params: Params = NONE) -> Array:
        return special.logit(np.clip(mean, 0, 1))

    def mean(self, eta: Array, size: Array, params: Params = NONE) -> Array:
        return special.expit(eta)

    def start(self, y: Array, size: Array) -> Array:
        return special.logit(np.clip(y, 1e-4, 1 - 1e-4))

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        a, b = (special.expit(side * eta) / params["dispersion"] for side in (1, -1))
        return a * special.logit(y) - special.gammaln(a) - special.gammaln(b)

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        total = 1 / params["dispersion"]
        return special.gammaln(total) + (total - 1) * np.log1p(-y) - np.log(y)

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        at = _Point(params, y, eta)
        third, total = at.third, at.total
        change = total**3 * (third[0] - third[1]) * at.rise**3
        change += 3 * total**2 * at.spread * at.rise * at.bend
        change -= total * at.error * at.rise * (1 - 6 * at.rise)
        return total * at.error * at.rise, at.weight, at.kept * change

    def added_curvature(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        return (at := _Point(params, y, eta)).weight - at.curvature

    def by_parameter(self, params: Params, y: Array, size: Array, eta: Array) -> dict[str, Slopes]:
        at = _Point(params, y, eta)
        third, total = at.third, at.total
        own = special.digamma(total) + np.log1p(-y) - special.digamma(at.b) + at.mean * at.error
        pull = at.error - at.a * at.second[0] + at.b * at.second[1]
        weight = at.rise**2 * total * (2 * at.spread + at.a * third[0] + at.b * third[1])
        weight = at.kept * (weight - at.bend * pull)
        return {
            "dispersion": (-(total**2) * own, -(total**2) * at.rise * pull, -(total**2) * weight)
        }

    def _shapes(self, params: Params, eta: Array) -> tuple[Array, Array]:
        eta = np.clip(eta, -_FURTHEST, _FURTHEST)
        return special.expit(eta) / params["dispersion"], special.expit(-eta) / params["dispersion"]

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        return special.betainc(*self._shapes(params, eta), np.clip(y, 0, 1))

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        return rng.beta(*self._shapes(params, eta)).clip(_LEAST, 1 - _EDGE)

    def variance_at(self, params: Params, eta: Array) -> Array:
        dispersion = params["dispersion"]
        return special.expit(eta) * special.expit(-eta) * dispersion / (1 + dispersion)

    def moments(self, params: Params, size: Array, mean: Array, variance: Array) -> Slopes:
        nodes, weights = normal_nodes(mean, variance)
        expected = (each := self.mean(nodes, size, params)) @ weights
        spread = (each - expected[..., None]) ** 2 @ weights
        return expected, spread, self.variance_at(params, nodes) @ weights
