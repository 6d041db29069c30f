"""A hurdle's predictions, from those of its two parts.

A value is zero unless it is present. The parts share no parameter, so their posteriors are
independent, and the expected value is the chance of presence times the mean of a positive value.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import xarray as xr
from scipy import special

from bayesmr.common.checks import require_all
from bayesmr.common.parallel import Workers
from bayesmr.common.roots import continuous_quantiles
from bayesmr.common.types import Array
from bayesmr.gaussian.mixture import Distribution
from bayesmr.gaussian.predictive import Predictive
from bayesmr.model.extrapolation import check_reach
from bayesmr.model.family import normal_nodes
from bayesmr.model.linearised import Linearised
from bayesmr.model.prediction import Aimed, Predictor
from bayesmr.model.response import FamilyMixture


def product_moments(chance: Array, chance_sd: Array, mean: Array, sd: Array, noisy: Array) -> Any:
    """A hurdle's ``mean``, ``sd`` and ``sd_obs``, from the first two of presence and all three."""
    return {
        "mean": chance * mean,
        "sd": np.sqrt((chance**2 + chance_sd**2) * sd**2 + (chance_sd * mean) ** 2),
        "sd_obs": np.sqrt(chance * (noisy**2 + (1 - chance) * mean**2)),
    }


@dataclass(frozen=True, eq=False)
class HurdleValues(Distribution):
    """New observations."""

    chance: Array
    positive: FamilyMixture

    def moments(self) -> tuple[Array, Array]:
        mean, sd = self.positive.moments()
        found = product_moments(self.chance, 0 * mean, mean, sd, sd)
        return found["mean"], found["sd_obs"]

    def above(self, value: Array) -> Array:
        return np.where(value < 0, 1 + 0 * self.chance, self.chance * self.positive.above(value))

    def pit(self, y: Array) -> Array:
        """A zero is spread at random over its own probability, by a fixed seed."""
        zero = (1 - self.chance) * np.random.default_rng(0).random(y.shape)
        return np.where(y == 0, zero, 1 - self.chance * (1 - self.positive.pit(y)))

    def log_density(self, y: Array) -> Array:
        require_all("y", y, ~(y < 0), "zero or more")
        positive = self.positive.log_density(np.where(y == 0, np.nan, y))
        with np.errstate(divide="ignore"):
            return np.where(y == 0, np.log1p(-self.chance), np.log(self.chance) + positive)

    def quantile(self, level: Array | float) -> Array:
        with np.errstate(divide="ignore"):
            among_positives = 1 - (1 - level) / self.chance
        zero = among_positives <= 0
        return np.where(zero, 0.0, self.positive.quantile(np.where(zero, np.nan, among_positives)))

    def quantiles(self, levels: Array) -> Array:
        return self.quantile(levels[:, None])

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        amounts = self.positive.draws(rng, count)
        return amounts * (rng.random(amounts.shape) < self.chance)


@dataclass(frozen=True, eq=False)
class HurdleMeans:
    """Expected values. Each part's mixture is pooled into one normal linear predictor."""

    presence: FamilyMixture
    positive: FamilyMixture

    def _above(self, value: Array, rows: Array) -> Array:
        """The part that varies less is the one integrated over, so the integrand is smooth."""
        (params, mean, variance), family = self.positive.pooled, self.positive.transform.family
        logit, logit_variance = (part[rows] for part in self.presence.pooled[1:])
        mean, variance, one = mean[rows], variance[rows], np.ones(())
        sd, logit_sd = (np.sqrt(v).clip(1e-150) for v in (variance, logit_variance))
        rise = np.log(family.mean(mean + sd, one, params) / family.mean(mean - sd, one, params))
        own = special.log_expit(logit + logit_sd) - special.log_expit(logit - logit_sd) < rise
        found = np.empty(rows.size)

        nodes, weights = normal_nodes(logit[own], logit_variance[own])
        needed = family.link(value[own, None] / special.expit(nodes).clip(1e-300), one, params)
        found[own] = special.ndtr((mean[own, None] - needed) / sd[own, None]) @ weights

        nodes, weights = normal_nodes(mean[~own], variance[~own])
        needed = special.logit((value[~own, None] / family.mean(nodes, one, params)).clip(0, 1))
        found[~own] = special.ndtr((logit[~own, None] - needed) / logit_sd[~own, None]) @ weights
        return found

    def above(self, value: Array) -> Array:
        rows = np.arange(self.positive.means.shape[1])
        return self._above(np.broadcast_to(value, rows.size), rows)

    def quantiles(self, levels: Array) -> Array:
        _, mean, variance = self.positive.pooled
        centre = mean + special.log_expit(self.presence.pooled[1])
        found = np.full((levels.size, mean.size), np.nan)
        which, rows = np.nonzero(np.isfinite(centre + 0 * levels[:, None]))
        logs = continuous_quantiles(
            lambda log, rows: 1 - self._above(np.exp(log.clip(-700, 700)), rows),
            rows, levels[which], centre[rows], 0.5 + np.sqrt(variance[rows]),
        )  # fmt: skip
        found[which, rows] = np.exp(logs)
        return found


class HurdlePredictive(Predictive):
    def __init__(
        self,
        presence: FamilyMixture,
        positive: FamilyMixture,
        label: Callable[[Array], xr.DataArray],
    ) -> None:
        super().__init__(positive.means, positive.sd**2, np.zeros(()), label, positive.transform)
        self._parts = presence, positive

    def _mixture(self, noise: bool) -> Any:
        presence, positive = self._parts
        return HurdleValues(presence.moments()[0], positive) if noise else HurdleMeans(*self._parts)


class HurdlePredictor(Aimed):
    def __init__(self, presence: Predictor, positive: Predictor, checked: bool) -> None:
        """If ``checked``, it warns once of predictions that the data do not support."""
        self._presence, self._positive, self._checked = presence, positive, checked
        self._mapped = presence if positive.model.field is None else positive

    def _check(self, mean: Callable[[], Array]) -> None:
        if self._checked:
            self._checked = False
            check_reach(self._positive.model, self._positive.rows, mean())

    def label(self, values: Array) -> xr.DataArray:
        return self._mapped.label(values)

    def predict(self, workers: Workers) -> xr.Dataset:
        chance, amount = self._presence.predict(workers), self._positive.predict(workers)
        parts = chance["mean"], chance["sd"], amount["mean"], amount["sd"], amount["sd_obs"]
        found = product_moments(*(part.values for part in parts))
        self._check(lambda: found["mean"])
        return xr.Dataset({name: self.label(values) for name, values in found.items()})

    def _parts(self, workers: Workers) -> tuple[FamilyMixture, FamilyMixture]:
        presence, positive = (
            cast(FamilyMixture, part.new_values(workers))
            for part in (self._presence, self._positive)
        )
        self._check(lambda: presence.moments()[0] * positive.moments()[0])
        return presence, positive

    def predictive(self, workers: Workers, label: Any = None) -> Predictive:
        return HurdlePredictive(*self._parts(workers), label or self.label)

    def new_values(self, workers: Workers) -> HurdleValues:
        presence, positive = self._parts(workers)
        return HurdleValues(presence.moments()[0], positive)

    def linearised(self) -> list[Linearised]:
        """A new value tells of the amount only if it is positive."""
        (chance,), (amount,) = self._presence.linearised(), self._positive.linearised()
        p, mean = chance.mean[0].clip(1e-12), chance.mean * amount.mean
        return [
            replace(chance, mean=mean, slope=chance.slope * amount.mean[0]),
            replace(amount, mean=mean, slope=amount.slope * p, noise=amount.noise / p),
        ]

    def simulate(
        self, draws: int, rng: np.random.Generator, workers: Workers, conditional: bool = True
    ) -> xr.DataArray:
        """Each part's draws come in the order of its parameters' values, so one is shuffled."""
        other = self._positive if self._mapped is self._presence else self._presence
        factors = rng.permutation(other.simulate(draws, rng, workers, conditional).values)
        found = self._mapped.simulate(draws, rng, workers, conditional) * factors
        if conditional:
            self._check(lambda: found.values.mean(axis=0))
        return found
