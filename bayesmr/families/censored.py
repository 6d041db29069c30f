"""Normal errors, perhaps after a power transform, where some values are only limits.

A row's ``size`` tells on which side of its value the truth lies.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesmr.common.ranges import POSITIVE, REAL, Rule
from bayesmr.common.transforms import IDENTITY, Power, Transform
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.mixture import Distribution, NormalMixture
from bayesmr.model.data import Data
from bayesmr.model.family import NONE, Family, Slopes
from bayesmr.model.parameters import Parameter, Shapes, normal_parameter, scale_parameter
from bayesmr.model.response import Response

EXACT, BELOW, ABOVE = 1.0, 2.0, 3.0
_GRID = np.sinh(np.linspace(-8, 8, 3201))  # in the data's spreads, to tabulate the mean
_FURTHEST = 1e3  # standard deviations on the wrong side of a limit, beyond which digits cancel


def sides(size: Array) -> Array:
    """−1 where the truth is below the value, 1 where it is above, and otherwise 0."""
    return 1.0 * (size == ABOVE) - (size == BELOW)


def suiting(y: Array, size: Array) -> Power:
    """The transform must leave room under a limit, and not take the pile there for a floor."""
    below, spread = np.flatnonzero((size == BELOW) & ~np.isnan(y)), y.copy()
    below = below[np.argsort(y[below], kind="stable")]
    shares = (np.arange(below.size) + 0.5) / max(below.size, 1)
    spread[below] -= np.where(y[below] > 0, y[below], np.nanstd(y)) * shares[::-1]
    found = Power.suiting(spread)
    exact = [tie for tie in found.ties if np.all(size[y == tie[0]] == EXACT)]
    return replace(found, ties=exact)


class Censored(Family):
    name, least = "censored", -np.inf
    column: str | None = "censored"
    additive = matches_moments = link_has_parameters = True

    def __init__(self, data: Data) -> None:
        self._power, values = data.power, data.y[data.present]
        self._middle, self._spread = float(np.median(values)), float(values.std()) or 1.0
        self.least_weight = 1e-7 / self._spread**2

    @property
    def rules(self) -> dict[str, Rule]:
        return {"noise": Rule(POSITIVE)} | ({"power": Rule(REAL)} if self._power else {})

    @property
    def identity(self) -> tuple[object, ...]:
        return self.name, self._power, self._middle, self._spread

    def parameters(self, given: Shapes, scale: float) -> list[Parameter]:
        power = normal_parameter("power", (), 1.0, True, 1.0)
        return [scale_parameter("noise", 0.5 * scale, 0.7, True), *[power] * bool(self._power)]

    def scale(self, data: Data) -> float:
        return data.scale()

    def normalizing(self, params: Params) -> Transform:
        return IDENTITY if self._power is None else self._power.at(params["power"])

    def faults(self, y: Array, size: Array) -> dict[str, Array]:
        return {}

    def pulls(self, y: Array, size: Array) -> Array:
        return sides(size)

    def mean(self, eta: Array, size: Array, params: Params = NONE) -> Array:
        return self.normalizing(params).expected(eta, params["noise"] ** 2)

    def link(self, mean: Array, size: Array, params: Params = NONE) -> Array:
        if self._power is None:
            return mean
        grid = self._power.centre + min(self._spread, self._power.scale) * _GRID
        return np.interp(mean, self.mean(grid, size, params), grid, -np.inf, np.inf)

    def start(self, y: Array, size: Array) -> Array:
        return y

    def _gaps(self, params: Params, y: Array, eta: Array) -> Array:
        return self.normalizing(params).forward(y) - eta

    def kernel(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        score, side = self._gaps(params, y, eta) / params["noise"], sides(size)
        return np.where(side, special.log_ndtr(-side * score), -(score**2) / 2)

    def constant(self, params: Params, y: Array, size: Array) -> Array:
        density = self.normalizing(params).log_slope(y) - np.log(
            np.sqrt(2 * np.pi) * params["noise"]
        )
        return np.where(sides(size), 0.0, density)

    def slopes(self, params: Params, y: Array, size: Array, eta: Array) -> Slopes:
        noise, side = params["noise"], sides(size)
        score = self._gaps(params, y, eta) / noise
        hazard = np.sqrt(2 / np.pi) / special.erfcx(side * score / np.sqrt(2))
        inside = np.maximum(-side * score, -_FURTHEST)
        near = np.where(inside > -_FURTHEST, hazard, _FURTHEST + 1 / _FURTHEST - 2 / _FURTHEST**3)
        bend = near * (inside + near)
        change = side * (near * (1 - bend) - bend * (inside + near))
        slope, weight = np.where(side, side * hazard, score), np.where(side, bend, 1.0)
        return slope / noise, weight / noise**2, change / noise**3

    def by_parameter(self, params: Params, y: Array, size: Array, eta: Array) -> dict[str, Slopes]:
        noise, gaps, exact = params["noise"], self._gaps(params, y, eta), size == EXACT
        slope, weight, change = self.slopes(params, y, size, eta)
        by_noise = slope * gaps - exact, -slope - gaps * weight, gaps * change - 2 * weight
        found = {"noise": (by_noise[0] / noise, by_noise[1] / noise, by_noise[2] / noise)}
        if self._power is not None:
            rise, by_slope = self._power.at(params["power"]).by_power(y)
            found["power"] = exact * by_slope - slope * rise, weight * rise, -change * rise
        return found

    def _widened(self, params: Params, variance: Array) -> Params:
        """Averaging over a normal η only adds to the noise."""
        return {**params, "noise": np.sqrt(params["noise"] ** 2 + variance)}

    def log_predictive(
        self, params: Params, y: Array, size: Array, mean: Array, variance: Array
    ) -> Array:
        wide = self._widened(params, variance)
        return self.kernel(wide, y, size, mean) + self.constant(wide, y, size)

    def tilted(
        self, params: Params, y: Array, size: Array, mean: Array, variance: Array
    ) -> tuple[Array, Array]:
        total = (wide := self._widened(params, variance))["noise"] ** 2
        slope, weight, _ = self.slopes(wide, y, size, mean)
        left = params["noise"] ** 2 + variance * np.where(sides(size), 1 - weight * total, 0.0)
        return mean + variance * slope, variance * left / total

    def predictive_slopes(
        self, params: Params, y: Array, size: Array, mean: Array, variance: Array
    ) -> dict[str, Array]:
        wide = self._widened(params, variance)
        found = {name: own[0] for name, own in self.by_parameter(wide, y, size, mean).items()}
        return found | {"noise": found["noise"] * params["noise"] / wide["noise"]}

    def below(self, params: Params, y: Array, size: Array, eta: Array) -> Array:
        return special.ndtr(self._gaps(params, y, eta) / params["noise"])

    def draw(self, params: Params, size: Array, eta: Array, rng: np.random.Generator) -> Array:
        return self.normalizing(params).inverse(rng.normal(eta, params["noise"]))

    def moments(self, params: Params, size: Array, mean: Array, variance: Array) -> Slopes:
        noise = np.broadcast_to(params["noise"] ** 2, np.shape(mean))
        return self.normalizing(params).moments(mean, variance, noise)

    def observations(self, response: Response, means: Array, sd: Array) -> "Limited":
        each = [self.normalizing(params) for params in response.params]
        noise = np.reshape([p["noise"] for p in response.params], (-1, *[1] * (means.ndim - 1)))
        transform = each[0].stacked(each, means.ndim)
        return Limited(means, np.hypot(sd, noise), transform, sides(response.size))


@dataclass(frozen=True, eq=False)
class Limited(NormalMixture):
    """New values. Where there is a ``side``, the value that is scored is a limit."""

    side: Array | float = 0.0

    def pit(self, y: Array) -> Array:
        """A limit is spread at random over its own probability, by a fixed seed."""
        at, share = super().pit(y), np.random.default_rng(0).random(y.shape)
        return np.where(self.side, np.where(self.side > 0, 1 - share * (1 - at), share * at), at)

    def log_density(self, y: Array) -> Array:
        beyond = special.logsumexp(special.log_ndtr(-self.side * self._score(y)), axis=0)
        return np.where(self.side, beyond - np.log(len(self.means)), super().log_density(y))

    def crps(self, y: Array) -> Array:
        """All that lies beyond a row's limit counts as the limit."""
        if not np.any(self.side):
            return super().crps(y)
        draws = self.draws(np.random.default_rng(0), 400)
        capped = np.where(self.side * (draws - y) > 0, y, draws)
        return np.where(self.side, Distribution.crps_of(capped, y), super().crps(y))
