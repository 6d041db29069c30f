"""Prediction and simulation at new points, averaged over any number of parameter values."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmr.common.checks import as_weights
from bayesmr.common.errors import OutsideDomainWarning, warn
from bayesmr.common.lazy import lazy
from bayesmr.common.memory import require_memory
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.likelihood import Likelihood
from bayesmr.gaussian.predictive import Predictive
from bayesmr.gaussian.structure import FieldFamily, Structure

_BATCH_BYTES, _AREAS_AT_ONCE, _TILE = 2**28, 64, 200_000


class Scenario(NamedTuple):
    """One value of the parameters: the data, their mean, and the mean at the new points."""

    params: Params
    data: Array
    mean: Array = np.zeros(())
    new_mean: Array = np.zeros(())

    def like_data(self, values: Array) -> Array:
        """Drop the axis of replicates, the last but one, if the data have none."""
        return values if self.data.ndim > 1 else values[..., 0, :]

    @property
    def residuals(self) -> Array:
        """As (replicates, n)."""
        if not np.isfinite(self.mean).all():
            raise ValueError("mu must be finite: a NaN in it would hide an observation.")
        return (self.data - self.mean).reshape(-1, self.data.shape[-1])


class Points:
    """New points. Those outside the domain get NaN and a warning."""

    def __init__(self, structure: Structure, points: Array, quiet: bool = False) -> None:
        self._structure, self._all, self.mask = structure, points, structure._contains(points)
        self.inside = points[self.mask]
        if not self.mask.all():
            message = structure._outside_message("X_new", points)
            if not self.mask.any():
                raise ValueError(message)
            if not quiet:
                warn(f"{message} Their results are NaN.", OutsideDomainWarning)

    def fill(self, values: Array) -> Array:
        """From the points inside, along the last axis, to all of them."""
        full = np.full((*values.shape[:-1], self.mask.size), np.nan)
        full[..., self.mask] = values
        return full

    def label(self, values: Array, drawn: bool = False) -> xr.DataArray:
        dims = ["draw"] * drawn + ["replicate"] * (values.ndim - drawn - 1) + ["point"]
        return xr.DataArray(values, self._coordinates, dims)

    @lazy
    def _coordinates(self) -> dict[str, Any]:
        return self._structure._coordinates(self._all)


class Kriging(ABC):
    """Predictions of ``size`` targets, mixed over scenarios."""

    size: int

    @abstractmethod
    def _moments(self, scenario: Scenario) -> tuple[Array, Array]:
        """The mean of design and field, and its variance, each (replicates, targets)."""

    @abstractmethod
    def label(self, values: Array) -> xr.DataArray: ...

    def _all_moments(
        self, scenarios: Sequence[Scenario], workers: Workers
    ) -> Iterator[tuple[Array, Array]]:
        return workers.map(self._moments, scenarios, "Predicting")

    def _krige(
        self, scenarios: Sequence[Scenario], workers: Workers
    ) -> Iterator[tuple[Array, Array]]:
        moments = self._all_moments(scenarios, workers)
        for (mean, variance), scenario in zip(moments, scenarios, strict=True):
            yield scenario.like_data(mean) + scenario.new_mean, scenario.like_data(variance)

    def predict(self, scenarios: Sequence[Scenario], weights: Any, workers: Workers) -> xr.Dataset:
        """The moments of the mixture, by Welford's update."""
        weights = as_weights(weights, self.size)
        results = self._krige(scenarios, workers)
        mean, spread = next(results)
        for count, (value, variance) in enumerate(results, 2):
            step = value - mean
            mean += step / count
            spread += variance + step * (value - mean)
        variance = spread / len(scenarios)
        noise = np.mean([scenario.params["noise"] ** 2 for scenario in scenarios]) / weights
        moments = {"mean": mean, "sd": np.sqrt(variance), "sd_obs": np.sqrt(variance + noise)}
        return xr.Dataset({name: self.label(value) for name, value in moments.items()})

    def predictive(
        self, scenarios: Sequence[Scenario], workers: Workers, label: Any = None
    ) -> Predictive:
        """The whole mixture."""
        size = 48.0 * len(scenarios) * len(scenarios[0].residuals) * self.size
        require_memory(
            size, "Holding each draw's prediction", "Use fewer posterior_draws or points."
        )
        means, variances = map(np.array, zip(*self._krige(scenarios, workers), strict=True))
        noise = np.reshape(
            [s.params["noise"] ** 2 for s in scenarios], (-1, *[1] * (means.ndim - 1))
        )
        return Predictive(means, variances, noise, label or self.label)


class AreaPredictor(Kriging):
    """Linear functionals of the field at some points. Each takes one solve."""

    def __init__(
        self, likelihood: Likelihood, points: Array, support: sparse.csr_array, design: Array
    ) -> None:
        self._likelihood, self._family = likelihood, cast(FieldFamily, likelihood.family)
        self._points = self._family.structure._require_inside("X_new", points)
        self._support, self._design, self.size = support, design, support.shape[0]

    def _moments(self, scenario: Scenario) -> tuple[Array, Array]:
        family, parts = self._family, []
        evaluation = self._likelihood.evaluate(scenario.params, scenario.residuals)
        everywhere = np.vstack([family.points, self._points])
        for rows in np.array_split(np.arange(self.size), -(-self.size // _AREAS_AT_ONCE)):
            columns = self._support[rows].toarray().T
            both = family.structure._apply(everywhere, self._points, columns, scenario.params)
            cross, own = np.split(both, [len(family.points)])
            cross = cross if family.support is None else family.support @ cross
            parts.append(
                evaluation.krige_functionals(
                    self._design[rows], cross, np.sum(own * columns, axis=0)
                )
            )
        mean, variance = np.concatenate(parts, axis=-1)
        return mean, variance

    def label(self, values: Array) -> xr.DataArray:
        return xr.DataArray(values, dims=("replicate", "area")[-values.ndim :])


class Predictor(Kriging):
    """A likelihood aimed at new points."""

    def __init__(
        self, likelihood: Likelihood, points: Array, design: Array, quiet: bool = False
    ) -> None:
        self._unaimed, family = likelihood, cast(FieldFamily, likelihood.family)
        self._structure, self.size = family.structure, len(points)
        self._where = Points(self._structure, points, quiet)
        self._design = design[self._where.mask]
        self._likelihood = replace(likelihood, family=family.toward(self._where.inside))

    def _moments(self, scenario: Scenario) -> tuple[Array, Array]:
        evaluation = self._likelihood.evaluate(scenario.params, scenario.residuals)
        mean, variance = evaluation.krige(self._design)
        return self._where.fill(mean), self._where.fill(variance)

    def _all_moments(
        self, scenarios: Sequence[Scenario], workers: Workers
    ) -> Iterator[tuple[Array, Array]]:
        """With one scenario, an executor gets tiles. Each costs an analysis and a factor."""
        likelihood, points = self._unaimed, self._where.inside
        if workers.executor is None or len(scenarios) > 1 or len(points) <= _TILE:
            return super()._all_moments(scenarios, workers)

        def krige(tile: tuple[Array, Array]) -> tuple[Array, Array]:
            return Predictor(likelihood, *tile)._moments(scenarios[0])

        tiles = [
            (points[i : i + _TILE], self._design[i : i + _TILE])
            for i in range(0, len(points), _TILE)
        ]
        mean, variance = np.concatenate(list(workers.map(krige, tiles, "Predicting")), axis=-1)
        return iter([(self._where.fill(mean), self._where.fill(variance))])

    def label(self, values: Array) -> xr.DataArray:
        return self._where.label(values)

    def simulate(
        self, scenarios: Sequence[Scenario], draws: int, rng: np.random.Generator, workers: Workers
    ) -> xr.DataArray:
        """Draws given the data, shared evenly among the scenarios."""
        replicates = len(scenarios[0].residuals)

        def conditional(job: tuple[Scenario, int, np.random.Generator]) -> Array:
            scenario, count, rng = job
            evaluation = self._likelihood.evaluate(scenario.params, scenario.residuals)
            return np.concatenate(
                [
                    self._complete(evaluation.simulate(self._design, rng, size), scenario)
                    for size in self._batches(count, replicates)
                ]
            )

        jobs = self._share(scenarios, draws, replicates, rng)
        return self._where.label(
            np.concatenate(list(workers.map(conditional, jobs, "Simulating"))), True
        )

    def simulate_prior(
        self, scenarios: Sequence[Scenario], draws: int, rng: np.random.Generator, workers: Workers
    ) -> xr.DataArray:
        """Draws of a new field that ignores the data, about each scenario's ``new_mean``."""

        def unconditional(job: tuple[Scenario, int, np.random.Generator]) -> Array:
            scenario, count, rng = job
            sizes, points = self._batches(count, 1), self._where.inside
            fields = np.hstack(
                [self._structure._draw(points, scenario.params, rng, n) for n in sizes]
            )
            return self._where.fill(fields.T) + scenario.new_mean

        results = workers.map(unconditional, self._share(scenarios, draws, 1, rng), "Simulating")
        return self._where.label(np.concatenate(list(results)), True)

    def _share(
        self, scenarios: Sequence[Scenario], draws: int, replicates: int, rng: np.random.Generator
    ) -> list[tuple[Scenario, int, np.random.Generator]]:
        size = 16.0 * draws * replicates * self.size
        require_memory(size, f"Holding {draws:,} draws", "Ask for fewer draws or points.")
        counts = np.diff(np.arange(len(scenarios) + 1) * draws // len(scenarios))
        jobs = zip(scenarios, counts.tolist(), rng.spawn(len(scenarios)), strict=True)
        return [job for job in jobs if job[1]]

    def _batches(self, count: int, replicates: int) -> list[int]:
        """Sizes that keep the working arrays of a simulation small."""
        rows = self._likelihood.family.size + self.size
        size = int(np.clip(_BATCH_BYTES // (64 * rows * replicates), 1, 256))
        return [min(size, count - start) for start in range(0, count, size)]

    def _complete(self, values: Array, scenario: Scenario) -> Array:
        return scenario.like_data(self._where.fill(values)) + scenario.new_mean


def evenly_spaced(total: int, count: int) -> Array:
    """Up to ``count`` indices spread over ``range(total)``."""
    count = min(count, total)
    return (2 * np.arange(count) + 1) * total // max(2 * count, 1)
