"""Prediction and simulation at new points, averaged over any number of parameter values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from bayesmr.common.checks import as_weights
from bayesmr.common.errors import OutsideDomainWarning, warn
from bayesmr.common.memory import require_memory
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.likelihood import Likelihood
from bayesmr.gaussian.structure import FieldFamily

_BATCH_BYTES = 2**28


class Scenario(NamedTuple):
    """One value of the parameters: the data, their mean, and the mean at the new points."""

    params: Params
    data: Array
    mean: Array = np.zeros(())
    new_mean: Array = np.zeros(())

    @property
    def residuals(self) -> Array:
        """As (replicates, n)."""
        if not np.isfinite(self.mean).all():
            raise ValueError("mu must be finite: a NaN in it would hide an observation.")
        return (self.data - self.mean).reshape(-1, self.data.shape[-1])


class Predictor:
    """A likelihood aimed at new points. Those outside the domain get NaN and a warning."""

    def __init__(self, likelihood: Likelihood, points: Array, design: Array) -> None:
        family = cast(FieldFamily, likelihood.family)
        self._structure, self._points = family.structure, points
        self._inside = self._structure._contains(points)
        if not self._inside.all():
            message = self._structure._outside_message("X_new", points)
            if not self._inside.any():
                raise ValueError(message)
            warn(f"{message} Their results are NaN.", OutsideDomainWarning)
        self._design = design[self._inside]
        self._likelihood = replace(likelihood, family=family.toward(points[self._inside]))

    def predict(self, scenarios: Sequence[Scenario], weights: Any, workers: Workers) -> xr.Dataset:
        """The moments of the mixture, by Welford's update."""
        weights = as_weights(weights, len(self._points))
        results = workers.map(self._krige, scenarios, "Predicting")
        mean, spread = next(results)
        for count, (value, variance) in enumerate(results, 2):
            step = value - mean
            mean += step / count
            spread += variance + step * (value - mean)
        variance = spread / len(scenarios)
        noise = np.mean([scenario.params["noise"] ** 2 for scenario in scenarios]) / weights
        moments = {"mean": mean, "sd": np.sqrt(variance), "sd_obs": np.sqrt(variance + noise)}
        return xr.Dataset({name: self._label(value) for name, value in moments.items()})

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
        return self._label(np.concatenate(list(workers.map(conditional, jobs, "Simulating"))), True)

    def simulate_prior(
        self, scenarios: Sequence[Scenario], draws: int, rng: np.random.Generator, workers: Workers
    ) -> xr.DataArray:
        """Draws of a new field that ignores the data, about each scenario's ``new_mean``."""

        def unconditional(job: tuple[Scenario, int, np.random.Generator]) -> Array:
            scenario, count, rng = job
            points, fields = self._points[self._inside], np.full((count, self._inside.size), np.nan)
            fields[:, self._inside] = np.hstack(
                [
                    self._structure._draw(points, scenario.params, rng, size)
                    for size in self._batches(count, 1)
                ]
            ).T
            return fields + scenario.new_mean

        results = workers.map(unconditional, self._share(scenarios, draws, 1, rng), "Simulating")
        return self._label(np.concatenate(list(results)), True)

    def _share(
        self, scenarios: Sequence[Scenario], draws: int, replicates: int, rng: np.random.Generator
    ) -> list[tuple[Scenario, int, np.random.Generator]]:
        size = 16.0 * draws * replicates * len(self._points)
        require_memory(size, f"Holding {draws:,} draws", "Ask for fewer draws or points.")
        counts = np.diff(np.arange(len(scenarios) + 1) * draws // len(scenarios))
        jobs = zip(scenarios, counts.tolist(), rng.spawn(len(scenarios)), strict=True)
        return [job for job in jobs if job[1]]

    def _batches(self, count: int, replicates: int) -> list[int]:
        """Sizes that keep the working arrays of a simulation small."""
        rows = self._likelihood.family.size + len(self._points)
        size = int(np.clip(_BATCH_BYTES // (64 * rows * replicates), 1, 256))
        return [min(size, count - start) for start in range(0, count, size)]

    def _krige(self, scenario: Scenario) -> tuple[Array, Array]:
        evaluation = self._likelihood.evaluate(scenario.params, scenario.residuals)
        mean, variance = evaluation.krige(self._design)
        no_mean = scenario._replace(new_mean=np.zeros(()))
        return self._complete(mean, scenario), self._complete(variance, no_mean)

    def _complete(self, values: Array, scenario: Scenario) -> Array:
        """From (..., replicates, points inside) to the data's shape, all points and their mean."""
        full = np.full((*values.shape[:-1], self._inside.size), np.nan)
        full[..., self._inside] = values
        return (full if scenario.data.ndim > 1 else full[..., 0, :]) + scenario.new_mean

    def _label(self, values: Array, drawn: bool = False) -> xr.DataArray:
        dims = ["draw"] * drawn + ["replicate"] * (values.ndim - drawn - 1) + ["point"]
        axes = zip(self._structure._axis_names, self._points.T, strict=True)
        return xr.DataArray(values, {name: ("point", axis) for name, axis in axes}, dims)


def evenly_spaced(total: int, count: int) -> Array:
    """Up to ``count`` indices spread over ``range(total)``."""
    count = min(count, total)
    return (2 * np.arange(count) + 1) * total // max(2 * count, 1)
