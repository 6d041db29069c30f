"""From a normal linear predictor to new values, under a family that is not normal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayesmr.common.checks import require_all
from bayesmr.common.lazy import lazy
from bayesmr.common.roots import continuous_quantiles, whole_quantiles
from bayesmr.common.transforms import Transform
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.mixture import Distribution, Link, NormalMixture, even_scores

if TYPE_CHECKING:
    from bayesmr.model.family import Family

_MOST_DRAWN = 30.0  # under a log link, a larger η would overflow the generators of counts


@dataclass(frozen=True, eq=False)
class Response(Link):
    """The family's link, with one set of parameters for each component of a mixture."""

    family: "Family"
    params: Sequence[Params]
    size: Array

    @lazy
    def _columns(self) -> Params:
        """The family's parameters, with a row for each of several components."""
        if len(self.params) == 1:
            return self.params[0]
        return {name: np.array([[p[name]] for p in self.params]) for name in self.family.rules}

    def forward(self, y: Array) -> Array:
        if self.family.link_has_parameters and len(self.params) > 1:
            return np.array([self.family.link(np.atleast_1d(y), self.size, p) for p in self.params])
        return self.family.link(y, self.size, self._columns)

    def inverse(self, z: Array) -> Array:
        if self.family.link_has_parameters and len(self.params) > 1:
            each = zip(
                np.broadcast_to(z, (len(self.params), z.shape[-1])), self.params, strict=True
            )
            return np.array([self.family.mean(eta, self.size, p) for eta, p in each])
        return self.family.mean(z, self.size, self._columns)

    def expected(self, mean: Array, variance: Array) -> Array:
        return self.inverse(mean)

    def moments(self, mean: Array, variance: Array, noise: Array) -> tuple[Array, Array, Array]:
        if len(self.params) == 1:
            return self.family.moments(self.params[0], self.size, mean, variance)
        parts = zip(self.params, mean, variance, strict=True)
        first, second, third = np.swapaxes(
            [self.family.moments(p, self.size, m, v) for p, m, v in parts], 0, 1
        )
        return first, second, third

    def probabilities(self, means: Array, variances: Array) -> dict[str, Array] | None:
        if not (classes := self.family.classes):
            return None
        parts = zip(self.params, means, variances, strict=True)
        total = np.mean([self.family.probabilities(*part) for part in parts], axis=0)
        return dict(zip(classes.values(), np.moveaxis(total, -1, 0), strict=True))

    def stacked(self, each: Sequence[Transform], ndim: int) -> Transform:
        return replace(self, params=[t.params[0] for t in each if isinstance(t, Response)])

    def observations(self, means: Array, sd: Array) -> NormalMixture:
        return self.family.observations(self, means, sd)


@dataclass(frozen=True, eq=False)
class FamilyMixture(NormalMixture):
    """The log-density mixes the components. Probabilities pool them into one normal η first."""

    transform: Response

    @lazy
    def pooled(self) -> tuple[Params, Array, Array]:
        """The family's mean parameters, and η's mean and variance."""
        each, names = self.transform.params, self.transform.family.rules
        return {name: np.mean([p[name] for p in each], axis=0) for name in names}, *self._pooled

    def _cumulative(self, y: Array, rows: Array | slice = slice(None)) -> Array:
        family, (params, mean, variance) = self.transform.family, self.pooled
        size = np.broadcast_to(self.transform.size, mean.shape)[rows]
        y = np.broadcast_to(np.floor(y) if family.discrete else y, size.shape)
        return family.cumulative(params, y, size, mean[rows], variance[rows])

    def above(self, value: Array) -> Array:
        return 1 - self._cumulative(value)

    def pit(self, y: Array) -> Array:
        """A value with a probability of its own is spread over it at random, by a fixed seed."""
        family, upper = self.transform.family, self._cumulative(y)
        lower = self._cumulative(y - 1) if family.discrete else upper * (y > family.least)
        if not family.discrete and family.most < np.inf:
            lower = np.where(y < family.most, lower, self._short_of_the_most())
        return lower + np.random.default_rng(0).random(y.shape) * (upper - lower)

    def _short_of_the_most(self) -> Array:
        return self._cumulative(np.nextafter(self.transform.family.most, 0))

    def log_density(self, y: Array) -> Array:
        family, size = self.transform.family, np.broadcast_to(self.transform.size, y.shape)
        for fault, bad in family.faults(y, size).items():
            require_all("y", y, ~bad, f"possible for the family {family.name}, but one {fault}")
        seen, terms = ~np.isnan(y), np.full(self.means.shape, np.nan)
        for row, params, mean, sd in zip(
            terms, self.transform.params, self.means, self.sd, strict=True
        ):
            row[seen] = family.log_predictive(
                params, y[seen], size[seen], mean[seen], sd[seen] ** 2
            )
        return special.logsumexp(terms, axis=0) - np.log(len(terms))

    def quantiles(self, levels: Array) -> Array:
        return self.quantile(levels.reshape(-1, *[1] * self._pooled[0].ndim))

    def quantile(self, level: Array | float) -> Array:
        """The least value that reaches the level, which may differ by row, and have more axes."""
        family, (params, mean, variance), size = (
            self.transform.family,
            self.pooled,
            self.transform.size,
        )
        level = level + 0 * mean
        found, (centre, *parts) = (
            np.full(level.shape, np.nan),
            family.moments(params, size, mean, variance),
        )
        atom = np.zeros(level.shape, bool)
        if family.least > -np.inf:
            atom = self._cumulative(np.array(family.least)) >= level
            found[atom] = family.least
        if not family.discrete and family.most < np.inf:
            found[top := self._short_of_the_most() < level] = family.most
            atom |= top
        wanted = np.nonzero(~atom & np.isfinite(level))
        rows, levels = wanted[-1], level[wanted]
        centre, sd = centre[rows], np.sqrt(sum(parts))[rows]
        if family.discrete:
            high = np.ceil(centre + 2 * sd / np.sqrt(1 - levels))  # twice Cantelli's bound
            least = np.full(rows.size, family.least)
            found[wanted] = whole_quantiles(
                self._cumulative, rows, levels, least, np.minimum(high + 1, family.most)
            )
        elif family.least == 0:
            spread = np.sqrt(np.log1p((sd / centre) ** 2))  # as if it were log-normal
            start = np.log(centre) + spread * (special.ndtri(levels) - spread / 2)
            logs = continuous_quantiles(
                lambda log, rows: self._cumulative(np.exp(log.clip(-700, 700)), rows),
                rows, levels, start, spread / 2,
            )  # fmt: skip
            found[wanted] = np.minimum(np.exp(logs), family.most)
        else:
            start = centre + sd * special.ndtri(levels)
            found[wanted] = continuous_quantiles(self._cumulative, rows, levels, start, sd / 2)
        return found

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        family, (params, mean, variance) = self.transform.family, self.pooled
        eta = mean + np.sqrt(variance) * even_scores(rng, count, mean.shape)
        if family.least > -np.inf:
            eta = np.minimum(eta, _MOST_DRAWN)
        return family.draw(params, self.transform.size, eta, rng)

    crps = Distribution.crps
