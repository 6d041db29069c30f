"""A mixture of normals on the model's scale, seen in the data's units."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesmr.common.lazy import lazy
from bayesmr.common.transforms import IDENTITY, Transform
from bayesmr.common.types import Array

_MOST_STEPS, _TOLERANCE = 100, 1e-11
_SCORES = np.linspace(-6, 6, 25)  # at which an expected value is tabulated
_CRPS_SCORES = np.linspace(-4.5, 4.5, 91)
_CRPS_DRAWS = 400


class Distribution(ABC):
    """Of a value at each of some rows, in the data's units."""

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation."""

    @abstractmethod
    def above(self, value: Array) -> Array: ...

    @abstractmethod
    def pit(self, y: Array) -> Array:
        """Uniform, if the values come from this distribution."""

    @abstractmethod
    def log_density(self, y: Array) -> Array: ...

    @abstractmethod
    def quantile(self, level: Array | float) -> Array: ...

    @abstractmethod
    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Along a new first axis, and independent between the rows."""

    def quantiles(self, levels: Array) -> Array:
        """Along a new first axis."""
        return np.array([self.quantile(level) for level in levels])

    def crps(self, y: Array) -> Array:
        """From draws, with a fixed seed."""
        return self.crps_of(self.draws(np.random.default_rng(0), _CRPS_DRAWS), y)

    @staticmethod
    def crps_of(draws: Array, y: Array) -> Array:
        count, draws = len(draws), np.sort(draws, axis=0)
        ranks = (2 * np.arange(count) + 1 - count) / (count * (count - 1))
        return np.abs(draws - y).mean(axis=0) - np.tensordot(ranks, draws, 1)


def even_scores(rng: np.random.Generator, count: int, shape: tuple[int, ...]) -> Array:
    """Evenly spread standard normals along a new first axis, in another order at each place."""
    scores = special.ndtri((np.arange(count) + 0.5) / count).reshape(-1, *[1] * len(shape))
    return rng.permuted(np.broadcast_to(scores, (count, *shape)), axis=0)


@dataclass(frozen=True, eq=False)
class NormalMixture(Distribution):
    """Each array's first axis runs over the components, which have equal weights."""

    means: Array
    sd: Array
    transform: Transform = IDENTITY

    def _value(self, score: Array | float) -> Array:
        """Each component's value that many standard deviations up."""
        return self.transform.inverse(self.means + score * self.sd)

    def _score(self, value: Array) -> Array:
        with np.errstate(over="ignore"):
            return (self.transform.forward(value) - self.means) / self.sd

    @lazy
    def _pooled(self) -> tuple[Array, Array]:
        """The mean and the variance on the model's scale."""
        return self.means.mean(axis=0), np.mean(self.sd**2, axis=0) + self.means.var(axis=0)

    def moments(self) -> tuple[Array, Array]:
        mean, *parts = self.transform.moments(self.means, self.sd**2, np.zeros(()))
        return mean.mean(axis=0), np.sqrt(mean.var(axis=0) + np.mean(sum(parts), axis=0))

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        each = -(-count // len(self.means))
        found = self._value(even_scores(rng, each, self.means.shape))
        return found.reshape(-1, *self.means.shape[1:])[:count]

    def above(self, value: Array) -> Array:
        return special.ndtr(-self._score(value)).mean(axis=0)

    def pit(self, y: Array) -> Array:
        return 1 - self.above(y)

    def quantile(self, level: Array | float) -> Array:
        """By the Illinois method on normal scores, in which the distribution is nearly straight."""
        parts = self._value(goal := special.ndtri(level))
        old, new = parts.min(axis=0), parts.max(axis=0)
        if len(parts) == 1:
            return new

        def miss(value: Array) -> Array:
            side = 1 if goal < 0 else -1  # the nearer tail keeps its digits
            tail = special.ndtr(side * self._score(value)).mean(axis=0)
            return (side * special.ndtri(tail)).clip(-40, 40) - goal

        width, before, now = new - old, miss(old), miss(new)
        new, now = np.where(before >= 0, old, new), np.where(before >= 0, 0.0, now)  # an atom
        for _ in range(_MOST_STEPS):
            if not (
                going := (abs(now) > _TOLERANCE)
                & (abs(new - old) > _TOLERANCE * width)
                & (now != before)
            ).any():
                break
            value = new + (old - new) * np.divide(
                now, now - before, np.zeros(now.shape), where=going
            ).clip(0, 1)
            crossed = (found := miss(value)) * now < 0
            old, before = np.where(crossed, new, old), np.where(crossed, now, before / 2)
            new, now = value, np.where(going, found, 0.0)
        return new

    def log_density(self, y: Array) -> Array:
        terms = self.transform.log_slope(y) - self._score(y) ** 2 / 2 - np.log(self.sd)
        return special.logsumexp(terms, axis=0) - np.log(len(terms) * np.sqrt(2 * np.pi))

    def crps(self, y: Array) -> Array:
        """Twice the quantile loss, integrated over the levels by the trapezium rule."""
        total, before, lost = np.zeros(y.shape), np.zeros(y.shape), np.zeros(y.shape)
        middle, spread = self._pooled[0], np.sqrt(self._pooled[1])
        for score in _CRPS_SCORES:
            value = self.transform.inverse((middle + score * spread)[None]).mean(axis=0)
            level = 1 - self.above(value)
            if score == _CRPS_SCORES[0]:
                lost = np.maximum(value - y, 0)
            loss = ((y < value) - level) * (value - y)
            total += (level - before) * (loss + lost)
            before, lost = level, loss
        return total + 2 * (1 - before) * lost


@dataclass(frozen=True, eq=False)
class Expectations(NormalMixture):
    """Of a new value's expectation given the terms, which is an average over the ``noise``."""

    noise: Array | float = 0.0

    def _value(self, score: Array | float) -> Array:
        return self.transform.expected(self.means + score * self.sd, np.asarray(self.noise))

    @lazy
    def _table(self) -> Array:
        """On the model's scale, where it is nearly straight."""
        return np.array([self.transform.forward(self._value(score)) for score in _SCORES])

    def _score(self, value: Array) -> Array:
        z, table = self.transform.forward(value), self._table
        upper = np.sum(table <= z, axis=0).clip(1, len(table) - 1)
        low, high = (np.take_along_axis(table, upper[None] - back, 0)[0] for back in (1, 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            share = (z - low) / (high - low)
        share = np.where(
            np.isfinite(high - low) & (high > low), share, np.where(z >= high, 1.0, 0.0)
        )
        share = np.where(np.isnan(self.means), np.nan, share)
        return _SCORES[upper - 1] + share * (_SCORES[1] - _SCORES[0])


class Link(Transform):
    """From an expected value to the linear predictor. The family gives the noise about it."""

    def observations(self, means: Array, sd: Array) -> NormalMixture:
        raise NotImplementedError

    def probabilities(self, means: Array, variances: Array) -> dict[str, Array] | None:
        """Of each class by its label, if the values are ordered classes."""
        return None


def new_values(means: Array, variances: Array, noise: Array, transform: Transform) -> NormalMixture:
    """The distribution of new observations."""
    sd = np.sqrt(variances + noise).clip(np.finfo(float).tiny)
    if isinstance(transform, Link):
        return transform.observations(means, sd)
    return NormalMixture(means, sd, transform)
