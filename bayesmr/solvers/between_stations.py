"""Predictions from a covariance that was learned at stations, and holds only there.

Such a covariance has much that is peculiar to each station, which a new site does not inherit. So
the stations keep it, and a *guide* model says how any other place follows from their values:
f(x) = A(x) y + r(x), with the guide's kriging weights A and its independent kriging error r.
"""

from typing import Any, cast

import numpy as np
import pandas as pd

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.dense import DenseGaussian, DenseKernel, ObservedDense
from bayesmr.gaussian.interface import Conditioned
from bayesmr.model.additive import AdditiveModel
from bayesmr.model.linearised import Posterior
from bayesmr.model.prediction import Scenario
from bayesmr.model.rows import Rows
from bayesmr.model.term import Solver


class BetweenStations(Solver):
    """``own`` is the dense solver of the learned covariance. ``guide`` has the same rows."""

    sums_targets = True

    def __init__(self, own: Solver, guide: AdditiveModel, params: Params, targets: Rows) -> None:
        self._own, self._guide, self._params = own, guide, params
        self.station = self._station_at(targets)
        """For each target, a row of the data at its place, or −1."""
        self.new = self.station < 0
        self._elsewhere = Rows.at(targets.points[self.new])

    def _station_at(self, rows: Rows) -> Array:
        data = self._guide.data
        present = np.flatnonzero(data.present)
        step = 1e-9 * np.ptp(data.points, axis=0).max()  # a projection may round its last digits
        old, new = (
            pd.MultiIndex.from_arrays(np.rint(points.T / step))
            for points in (data.points[present], rows.points)
        )
        first = ~old.duplicated()
        return np.append(present[first], -1)[old[first].get_indexer(new)]

    def toward(self, targets: Rows) -> "BetweenStations":
        return BetweenStations(self._own, self._guide, self._params, targets)

    def gaussian(self, params: Params, noise: Array) -> DenseGaussian:
        own = cast(DenseGaussian, self._own.gaussian(params, noise))
        return _Gaussian(_Kernel(self, own.kernel, noise), noise)

    def noise_at(self, targets: Rows, usual: Array) -> Array:
        guided = self._guide.observation.variance(self._params, targets)
        return np.where(self._station_at(targets) < 0, guided, usual)

    def draw_anew(self, *arguments: Any) -> Array:
        return self._own.draw_anew(*arguments)

    @property
    def factor_bytes(self) -> int:
        return self._own.factor_bytes

    def _guided(self, solver: Solver) -> Conditioned:
        gaussian = self._guide.gaussian(self._params, solver)
        return cast(Conditioned, gaussian.observe(self._guide.data.present))

    @lazy
    def kriging(self) -> tuple[Array, Array]:
        """A, and the variances of r."""
        present = self._guide.data.present
        if not self.new.any():
            return np.empty((0, present.size)), np.empty(0)
        observed = self._guided(self._guide.solver.toward(self._elsewhere))
        return observed.krige(observed.solve(np.diag(1.0 * present)))

    @lazy
    def _drawing(self) -> Solver:
        return self._guide.solver.toward(self._elsewhere).for_draws(self._params)

    @lazy
    def _errors(self) -> Conditioned:
        return self._guided(self._drawing)

    def draw_errors(self, rng: np.random.Generator, count: int) -> Array:
        if not self.new.any():
            return np.empty((0, count))
        nothing = self._errors.solve(np.zeros((len(self._guide.rows), 1)))
        return self._errors.simulate(nothing.take(np.zeros(count, int)), rng)

    @lazy
    def _posterior(self) -> Posterior:
        model = self._guide.changed(solver=self._drawing)
        return Posterior(model, self._elsewhere, Scenario(self._params, model.data.y))

    def errors_times(self, columns: Array) -> Array:
        """The covariance of r times the columns."""
        return self._posterior.times(columns)[0] if columns.any() else 0 * columns


class _Kernel(DenseKernel):
    def __init__(self, solver: BetweenStations, own: DenseKernel, noise: Array) -> None:
        self._solver, self._own, self._noise = solver, own, noise
        self._new, self._rows = solver.new, solver.station[~solver.new]

    def covariance(self) -> Array:
        return self._own.covariance()

    def pullback(self, gradient: Array) -> dict[str, Array]:
        return self._own.pullback(gradient)

    def _at_targets(self, field: Array, values: Array) -> Array:
        """From the field and the values at the data's rows."""
        found = np.empty((self._new.size, field.shape[1]))
        found[~self._new], found[self._new] = field[self._rows], self._solver.kriging[0] @ values
        return found

    @lazy
    def _field(self) -> Array:
        return self._own.covariance()

    @lazy
    def with_data(self) -> Array:
        """The targets' covariances with the data's values."""
        return self._at_targets(self._field, self._field + np.diag(self._noise))

    def cross(self, columns: Array) -> Array:
        return self.with_data @ columns

    def target_variance(self) -> Array:
        (weights, left), found = self._solver.kriging, np.empty(self._new.size)
        found[~self._new] = self._field.diagonal()[self._rows]
        found[self._new] = np.sum(self.with_data[self._new] * weights, axis=1) + left
        return found

    def among(self, columns: Array) -> Array:
        """The targets' covariance times the columns."""
        on_values = self._solver.kriging[0].T @ columns[self._new]
        on_field = on_values.copy()
        np.add.at(on_field, self._rows, columns[~self._new])
        field = self._field @ on_field
        found = self._at_targets(field, field + self._noise[:, None] * on_values)
        found[self._new] += self._solver.errors_times(columns[self._new])
        return found

    def draw(
        self, rng: np.random.Generator, count: int, noise_variance: Array
    ) -> tuple[Array, Array]:
        field = self._own.draw(rng, count, 0 * noise_variance)[0]
        values = field + np.sqrt(noise_variance)[:, None] * rng.normal(size=field.shape)
        targets = self._at_targets(field, values)
        targets[self._new] += self._solver.draw_errors(rng, count)
        return values, targets


class _Gaussian(DenseGaussian):
    def observe(self, present: Array) -> ObservedDense:
        return _Observed(self, present)


class _Observed(ObservedDense):
    def covary(self, columns: Array) -> tuple[Array, Array]:
        kernel = cast(_Kernel, self._gaussian.kernel)
        weights = self.solve(kernel.with_data.T @ columns * self._present[:, None]).dual
        return kernel.among(columns) - kernel.cross(weights), weights
