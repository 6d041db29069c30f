"""Prediction and simulation at new points, averaged over any number of parameter values."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from scipy import sparse

from bayesmr.common.errors import OutsideDomainWarning, warn
from bayesmr.common.lazy import lazy
from bayesmr.common.memory import require_memory
from bayesmr.common.parallel import Workers
from bayesmr.common.transforms import IDENTITY, Transform
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.mixture import Distribution, new_values
from bayesmr.gaussian.predictive import UNKNOWN_NOISE, Predictive
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.evaluation import Evaluation
from bayesmr.model.extrapolation import at_the_floor, check_floor, check_reach, unmeasured_floor
from bayesmr.model.linearised import Linearised, Posterior
from bayesmr.model.rows import Rows
from bayesmr.model.structure import SpatialTerm, Structure
from bayesmr.model.term import own, unseen_root

_BATCH_BYTES, _AREAS_AT_ONCE, _TILE = 2**28, 64, 200_000


class Scenario(NamedTuple):
    """One value of the parameters: the data, their mean, and the mean at the new points."""

    params: Params
    data: Array
    mean: Array = np.zeros(())
    new_mean: Array = np.zeros(())
    new_noise: Array | None = None  # where the model's noise has a value for each row

    def like_data(self, values: Array) -> Array:
        """Drop the axis of replicates, the last but one, if the data have none."""
        return values if self.data.ndim > 1 else values[..., 0, :]

    @property
    def values(self) -> Array:
        """As (replicates, n)."""
        shape = np.broadcast_shapes(self.data.shape, self.mean.shape)
        return np.broadcast_to(self.data, shape).reshape(-1, shape[-1])

    @property
    def _means(self) -> Array:
        if not np.isfinite(self.mean).all():
            raise ValueError("mu must be finite: a NaN in it would hide an observation.")
        return self.mean.reshape(-1, self.mean.shape[-1]) if self.mean.ndim else self.mean

    def under(self, model: AdditiveModel) -> Evaluation:
        return model.evaluate(self.params, self.values, self._means)

    def posterior(self, model: AdditiveModel) -> Evaluation:
        return model.posterior(self.params, self.values, self._means)


class Aim(NamedTuple):
    """What is unusual about a prediction."""

    quiet: bool = False  # points outside the domain are expected
    checked: bool = True  # it warns of predictions that the data do not support
    values: Array | None = None  # to condition on, in place of the data
    new_field: bool = False  # it is for draws that ignore the data, about the fitted trend
    one_term: bool = False  # it is of one term's contribution
    at_estimate: bool = False  # it takes the parameters as known


USUAL = Aim()


class Points:
    """New points. Those outside the domain get NaN and a warning."""

    def __init__(
        self,
        structure: Structure | None,
        points: Array,
        quiet: bool = False,
        usable: Array | None = None,
    ) -> None:
        self._structure, self._all = structure, points
        usable = np.ones(len(points), bool) if usable is None else usable
        self.mask = usable if structure is None else usable & structure.contains(points)
        self.inside = points if self.mask.all() else points[self.mask]
        if structure is not None and (usable & ~self.mask).any():
            message = structure.outside_message("X_new", points)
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
        return {} if self._structure is None else self._structure.frame.coordinates(self._all)


class Aimed(ABC):
    """A fitted model's predictions at some rows."""

    @abstractmethod
    def label(self, values: Array) -> xr.DataArray: ...

    @abstractmethod
    def predict(self, workers: Workers) -> xr.Dataset:
        """``mean``, ``sd`` and ``sd_obs``."""

    @abstractmethod
    def predictive(self, workers: Workers, label: Any = None) -> Predictive: ...

    @abstractmethod
    def new_values(self, workers: Workers) -> Distribution:
        """Of new observations."""

    def simulate(
        self, draws: int, rng: np.random.Generator, workers: Workers, conditional: bool = True
    ) -> xr.DataArray:
        """Joint draws of the expected values: given the data, or of a new field."""
        raise NotImplementedError

    def linearised(self) -> list[Linearised]:
        """For each of its independent parts, in the first scenario."""
        raise NotImplementedError


class Kriging(Aimed):
    """One model's predictions, mixed over scenarios."""

    def __init__(
        self, model: AdditiveModel, rows: Rows, scenarios: Sequence[Scenario], checked: bool = True
    ) -> None:
        """If ``checked``, it warns of predictions that the data do not support."""
        self.model, self.size = model.changed(predicting=True), len(rows)
        self.rows, self.scenarios, self._checked = model.data.levelled(rows), scenarios, checked

    def _check(self, mean: Array, floored: Array) -> None:
        """Once, however often it predicts."""
        if self._checked:
            self._checked = False
            check_reach(self.model, self.rows, mean)
            check_floor(floored)

    def _noise(self, scenario: Scenario) -> Array:
        """NaN where it is not known."""
        if self.model.family is not None:
            return np.zeros(self.size)
        noise = scenario.params["noise"] if scenario.new_noise is None else scenario.new_noise
        if scenario.new_noise is None and np.ndim(noise):
            return np.full(self.size, np.nan)
        usual = self.model.observation.variance({**scenario.params, "noise": noise}, self.rows)
        return self.model.solver.noise_at(self.rows, usual)

    def _transform(self, scenario: Scenario) -> Transform:
        return self.model.observation.transform(scenario.params, self.rows)

    @abstractmethod
    def _moments(self, scenario: Scenario) -> tuple[Array, Array]:
        """The mean of design and field, and its variance, each (replicates, targets)."""

    def _all_moments(self, workers: Workers) -> Iterator[tuple[Array, Array]]:
        if len(self.scenarios) > 1:
            workers = workers.holding(self.model.working_bytes)
        return workers.map(self._moments, self.scenarios, "Predicting")

    def _krige(self, workers: Workers) -> Iterator[tuple[Array, Array]]:
        moments = self._all_moments(workers)
        leftover = 0.0 if self.rows.leftover is None else self.rows.leftover.variance
        for (mean, variance), scenario in zip(moments, self.scenarios, strict=True):
            yield (
                scenario.like_data(mean) + scenario.new_mean + self.rows.offset,
                scenario.like_data(variance) + leftover,
            )

    def predict(self, workers: Workers, transformed: bool = False) -> xr.Dataset:
        """The mixture's moments, by Welford's update. ``transformed`` keeps the terms' scale."""
        mean, spread, noise, floored = np.zeros((4, 1))
        results = zip(self._krige(workers), self.scenarios, strict=True)
        for count, (moments, scenario) in enumerate(results, 1):
            transform = IDENTITY if transformed else self._transform(scenario)
            value, variance, added = transform.moments(*moments, self._noise(scenario))
            floored = floored + at_the_floor(transform, *moments, self._noise(scenario))
            step = value - mean
            mean = mean + step / count
            spread, noise = spread + variance + step * (value - mean), noise + added
        variance, noise = spread / count, noise / count
        self._check(mean, floored / count)
        found = {"mean": mean, "sd": np.sqrt(variance), "sd_obs": np.sqrt(variance + noise)}
        if np.isnan(noise).all():
            warn(f"{UNKNOWN_NOISE} The result has no sd_obs.", UserWarning)
            del found["sd_obs"]
        return xr.Dataset({name: self.label(value) for name, value in found.items()})

    def _components(self, workers: Workers) -> tuple[Array, Array, Array, Transform]:
        """Each scenario's means, variances and noise on the scale of the terms, and transform."""
        scenarios = self.scenarios
        size = 48.0 * len(scenarios) * len(scenarios[0].values) * self.size
        require_memory(
            size, "Holding each draw's prediction", "Use fewer posterior_draws or points."
        )
        means, variances = map(np.array, zip(*self._krige(workers), strict=True))
        noise = np.reshape(
            [self._noise(s) for s in scenarios], (len(means), *[1] * (means.ndim - 2), -1)
        )
        each = [self._transform(scenario) for scenario in scenarios]
        transform = each[0].stacked(each, means.ndim)
        if self._checked:  # a high quantile is quicker to find than the mean, and runs away with it
            high = transform.inverse(means + np.sqrt(variances)).mean(axis=0)
            self._check(high, at_the_floor(transform, means, variances, noise).mean(axis=0))
        return means, variances, noise, transform

    def predictive(self, workers: Workers, label: Any = None) -> Predictive:
        means, variances, noise, transform = self._components(workers)
        known = None if np.isnan(noise).all() else noise
        return Predictive(means, variances, known, label or self.label, transform)

    def new_values(self, workers: Workers) -> Distribution:
        return new_values(*self._components(workers))


class AreaPredictor(Kriging):
    """Linear functionals of the terms at some points. Each takes one solve."""

    @lazy
    def _aimed(self) -> AdditiveModel:
        new, count = self.rows, cast(sparse.csr_array, self.rows.support).shape[1]
        points = Rows(new.inputs, np.empty((count, 0)), np.ones(count), by=new.by)
        solver = self.model.solver.toward(points).for_draws(self.scenarios[0].params)
        return self.model.changed(solver=solver)

    def _moments(self, scenario: Scenario) -> tuple[Array, Array]:
        model, new, params, parts = self.model, self.rows, scenario.params, []
        support, old = cast(sparse.csr_array, new.support), model.rows
        if model.solver.sums_targets:
            return scenario.under(self._aimed).krige_sums(new.design, support)
        evaluation, unseen = scenario.under(model), unseen_root(model.terms, new, params)
        for rows in np.array_split(np.arange(self.size), -(-self.size // _AREAS_AT_ONCE)):
            columns, cross, prior = support[rows].toarray().T, 0.0, 0.0
            for key, term in model.terms.items():
                there, scaled = new.inputs[key], columns * new.factor(key)
                everywhere = np.vstack([old.inputs[key], there])
                both = term.apply(everywhere, there, scaled, own(key, term, params))
                cross += both[: -len(there)] * old.factor(key)
                prior += np.sum(both[-len(there) :] * scaled, axis=0)
            seen = cross if old.support is None else old.support @ cross
            mean, variance = evaluation.krige_functionals(
                new.design[rows], np.asarray(seen), np.asarray(prior)
            )
            parts.append((mean, variance + ((support[rows] @ unseen) ** 2).sum(axis=1)))
        mean, variance = np.concatenate(parts, axis=-1)
        return mean, variance

    def label(self, values: Array) -> xr.DataArray:
        return xr.DataArray(values, dims=("replicate", "area")[-values.ndim :])


class Predictor(Kriging):
    """A model aimed at new points."""

    def __init__(
        self,
        model: AdditiveModel,
        rows: Rows,
        scenarios: Sequence[Scenario],
        quiet: bool = False,
        checked: bool = True,
    ) -> None:
        """If ``quiet``, points outside the domain get their NaN without a warning."""
        super().__init__(model, rows, scenarios, checked)
        self._where = Points(model.field if rows.placed else None, rows.points, quiet, rows.usable)
        self._inside = rows if self._where.mask.all() else rows.take(self._where.mask)
        _require_inside(model, self._inside)
        self._aimed = self.model.changed(solver=model.solver.toward(self._inside))

    def _moments(self, scenario: Scenario) -> tuple[Array, Array]:
        return self._moments_of(self._aimed, scenario)

    def _moments_of(self, aimed: AdditiveModel, scenario: Scenario) -> tuple[Array, Array]:
        mean, variance = scenario.posterior(aimed).krige(self._inside.design)
        return self._where.fill(mean), self._where.fill(variance)

    def _all_moments(self, workers: Workers) -> Iterator[tuple[Array, Array]]:
        """A solver may spread its own rows. Otherwise an executor gets scenarios, or tiles."""
        model, rows, scenarios = self.model, self._inside, self.scenarios
        if (spread := self._aimed.on(workers.executor)).solver.spread_out:
            in_turn = replace(workers, executor=None, in_turn=True)
            return in_turn.map(partial(self._moments_of, spread), scenarios, "Predicting")
        if workers.executor is None or len(scenarios) > 1 or len(rows) <= _TILE:
            return super()._all_moments(workers)

        def krige(tile: Rows) -> tuple[Array, Array]:
            aimed = model.changed(solver=model.solver.toward(tile))
            return scenarios[0].posterior(aimed).krige(tile.design)

        tiles = [rows.take(slice(i, i + _TILE)) for i in range(0, len(rows), _TILE)]
        mean, variance = np.concatenate(list(workers.map(krige, tiles, "Predicting")), axis=-1)
        return iter([(self._where.fill(mean), self._where.fill(variance))])

    def label(self, values: Array) -> xr.DataArray:
        return self._where.label(values)

    def simulate(
        self, draws: int, rng: np.random.Generator, workers: Workers, conditional: bool = True
    ) -> xr.DataArray:
        """The draws are shared evenly among the scenarios."""
        scenarios = self.scenarios
        size = 16.0 * draws * (len(scenarios[0].values) if conditional else 1) * self.size
        require_memory(size, f"Holding {draws:,} draws", "Ask for fewer draws or points.")
        counts = np.diff(np.arange(len(scenarios) + 1) * draws // len(scenarios))
        jobs = zip(scenarios, counts.tolist(), rng.spawn(len(scenarios)), strict=True)
        draw = self._given_the_data if conditional else self._anew
        workers = workers.holding(self._drawing.working_bytes + _BATCH_BYTES, in_turn=False)
        parts = workers.map(lambda job: draw(*job), [job for job in jobs if job[1]], "Simulating")
        found = np.concatenate(list(parts))
        if conditional and self._checked:
            floor = unmeasured_floor(self._transform(scenarios[0]))
            self._check(found.mean(axis=0), np.mean(found <= floor, axis=0))
        return self._where.label(found, True)

    def linearised(self) -> list[Linearised]:
        scenario, inside = self.scenarios[0], self._where.mask
        mean, variance = (np.atleast_2d(v) for v in next(self._krige(Workers(1, False))))
        variance = variance.clip(1e-12 * np.nanmax(variance))
        value, spread, added = self._transform(scenario).moments(
            mean, variance, self._noise(scenario)
        )
        squares = np.mean(spread / variance, axis=0).clip(1e-300)
        noise = np.broadcast_to(added, mean.shape).mean(axis=0) / squares
        posterior = Posterior(self._drawing, self._inside, scenario)
        return [
            Linearised(posterior, inside, value[:, inside], squares[inside] ** 0.5, noise[inside])
        ]

    @lazy
    def _drawing(self) -> AdditiveModel:
        return self.model.changed(solver=self._aimed.solver.for_draws(self.scenarios[0].params))

    def _given_the_data(self, scenario: Scenario, count: int, rng: np.random.Generator) -> Array:
        if self.model.family is not None and self._drawing.solver is not self._aimed.solver:
            scenario.posterior(self.model)  # so that the fit's own solver finds what is kept
        evaluation = scenario.posterior(self._drawing)
        batches = [
            self._complete(evaluation.simulate(self._inside.design, rng, size), scenario, rng)
            for size in self._batches(count, len(scenario.values))
        ]
        return np.concatenate(batches)

    def _anew(self, scenario: Scenario, count: int, rng: np.random.Generator) -> Array:
        """Draws of a new field that ignores the data, about the scenario's ``new_mean``."""
        rows, params = self._inside, scenario.params
        solver, terms = self._drawing.solver, self.model.terms
        batches = [solver.draw_anew(terms, rows, params, rng, n) for n in self._batches(count, 1)]
        lasting = 0.0 if rows.leftover is None else rows.leftover.draw(rng, count)
        return self._expected(self._where.fill(np.hstack(batches).T + lasting), scenario)

    def _batches(self, count: int, replicates: int) -> list[int]:
        """Sizes that keep the working arrays of a simulation small."""
        rows = len(self.model.rows) + self.size
        size = int(np.clip(_BATCH_BYTES // (64 * rows * replicates), 1, 256))
        return [min(size, count - start) for start in range(0, count, size)]

    def _complete(self, values: Array, scenario: Scenario, rng: np.random.Generator) -> Array:
        if (leftover := self._inside.leftover) is not None:
            values = values + leftover.draw(rng, len(values))[:, None]
        return self._expected(scenario.like_data(self._where.fill(values)), scenario)

    def _expected(self, values: Array, scenario: Scenario) -> Array:
        total = values + scenario.new_mean + self.rows.offset
        return self._transform(scenario).expected(total, self._noise(scenario))


def aim(
    model: AdditiveModel,
    rows: Rows,
    scenarios: Sequence[Scenario],
    quiet: bool = False,
    checked: bool = True,
) -> Kriging:
    if rows.support is None:
        return Predictor(model, rows, scenarios, quiet, checked)
    if model.family is not None:
        raise ValueError("With a family, use total in place of support.")
    if "power" in model.rules:
        raise ValueError(
            "After a learned transform, an average of the field is not the average of the values. "
            "Average the draws of simulate, or give Model transform=None."
        )
    _require_inside(model, rows)
    return AreaPredictor(model, rows, scenarios)


def _require_inside(model: AdditiveModel, rows: Rows) -> None:
    for key, term in model.terms.items():
        if isinstance(term, SpatialTerm):
            term.require_inside("X_new", rows.inputs[key])
