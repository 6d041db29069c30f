"""From a normal linear predictor to new values, under a law that is not normal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayesmr.common.checks import require_all
from bayesmr.common.lazy import lazy
from bayesmr.common.transforms import Transform
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.mixture import Link, NormalMixture

if TYPE_CHECKING:
    from bayesmr.model.law import Law

_MOST_HALVINGS, _CRPS_DRAWS = 60, 400


@dataclass(frozen=True, eq=False)
class Response(Link):
    """The law's link, with one set of parameters for each component of a mixture."""

    law: "Law"
    params: Sequence[Params]
    size: Array

    def forward(self, y: Array) -> Array:
        return self.law.link(y, self.size)

    def inverse(self, z: Array) -> Array:
        return self.law.mean(z, self.size)

    def expected(self, mean: Array, variance: Array) -> Array:
        return self.inverse(mean)

    def moments(self, mean: Array, variance: Array, noise: Array) -> tuple[Array, Array, Array]:
        if len(self.params) == 1:
            return self.law.moments(self.params[0], self.size, mean, variance)
        parts = zip(self.params, mean, variance, strict=True)
        first, second, third = np.swapaxes(
            [self.law.moments(p, self.size, m, v) for p, m, v in parts], 0, 1
        )
        return first, second, third

    def stacked(self, each: Sequence[Transform], ndim: int) -> Transform:
        return replace(self, params=[t.params[0] for t in each if isinstance(t, Response)])

    def observations(self, means: Array, sd: Array) -> "LawMixture":
        return LawMixture(means, sd, self)


@dataclass(frozen=True, eq=False)
class LawMixture(NormalMixture):
    """The log-density mixes the components. Probabilities pool them into one normal η first."""

    transform: Response

    def _cumulative(self, y: Array) -> Array:
        response, (params, mean, variance) = self.transform, self._pooled
        y, size = (np.broadcast_to(v, mean.shape) for v in (y, response.size))
        return response.law.cumulative(
            params, np.floor(y) if response.law.discrete else y, size, mean, variance
        )

    @lazy
    def _pooled(self) -> tuple[Params, Array, Array]:
        each, names = self.transform.params, self.transform.law.rules
        params = {name: np.mean([p[name] for p in each], axis=0) for name in names}
        return params, self.means.mean(axis=0), np.mean(self.sd**2, axis=0) + self.means.var(axis=0)

    def above(self, value: Array) -> Array:
        return 1 - self._cumulative(value)

    def pit(self, y: Array) -> Array:
        """A value with a probability of its own is spread over it at random, by a fixed seed."""
        law, upper = self.transform.law, self._cumulative(y)
        lower = self._cumulative(y - 1) if law.discrete else upper * (y > law.least)
        return lower + np.random.default_rng(0).random(y.shape) * (upper - lower)

    def log_density(self, y: Array) -> Array:
        law, size = self.transform.law, np.broadcast_to(self.transform.size, y.shape)
        for fault, bad in law.faults(y, size).items():
            require_all("y", y, ~bad, f"possible for the family {law.name}, but one {fault}")
        seen, terms = ~np.isnan(y), np.full(self.means.shape, np.nan)
        for row, params, mean, sd in zip(
            terms, self.transform.params, self.means, self.sd, strict=True
        ):
            row[seen] = law.log_predictive(params, y[seen], size[seen], mean[seen], sd[seen] ** 2)
        return special.logsumexp(terms, axis=0) - np.log(len(terms))

    def quantile(self, level: Array | float) -> Array:
        """The least value that reaches the level, by bisection within Cantelli's bounds."""
        law, (params, mean, variance) = self.transform.law, self._pooled
        centre, *parts = law.moments(params, self.transform.size, mean, variance)
        reach = np.sqrt(sum(parts) / min(level, 1 - level))
        low, high = np.maximum(centre - reach, law.least), centre + reach
        if law.discrete:
            low, high = np.floor(low) - 1, np.ceil(high)
        else:
            high = np.where(self._cumulative(low) >= level, low, high)  # an atom at zero
        for _ in range(_MOST_HALVINGS):
            if not (high - low > (1 if law.discrete else 1e-6 * (abs(high) + abs(centre)))).any():
                break
            middle = np.ceil((low + high) / 2) if law.discrete else (low + high) / 2
            enough = self._cumulative(middle) >= level
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return high

    def crps(self, y: Array) -> Array:
        """From draws, with a fixed seed."""
        (params, mean, variance), count = self._pooled, _CRPS_DRAWS
        scores = special.ndtri((np.arange(count) + 0.5) / count).reshape(-1, *[1] * mean.ndim)
        eta, response = mean + np.sqrt(variance) * scores, self.transform
        draws = np.sort(
            response.law.draw(params, response.size, eta, np.random.default_rng(0)), axis=0
        )
        ranks = (2 * np.arange(count) + 1 - count) / (count * (count - 1))
        return np.abs(draws - y).mean(axis=0) - np.tensordot(ranks, draws, 1)
