"""The multiscale field by its covariance."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from bayesmr.common.memory import require_memory
from bayesmr.common.threads import free_threads, together
from bayesmr.common.types import Array, Params
from bayesmr.geometry.ordering import UNRELATED
from bayesmr.linalg.dense import mirror, pivoted_root
from bayesmr.model.kernel import LocalTerm, Placed
from bayesmr.multiscale import loops
from bayesmr.multiscale.dynamics import Dynamics, PlacedInTime
from bayesmr.multiscale.field import Multiscale
from bayesmr.multiscale.paired import PlacedLevels

_THREADED_PAIRS = 10**6
_SHORT_RANGE, _STATIONS_APART = 0.3, 5.0


class DenseMultiscale(Multiscale, LocalTerm):
    needs_noise = False

    @property
    def dimension(self) -> int:
        return self.dim + (self.dynamics is not None and self.dynamics.kind != "iid")

    def positions(self, inputs: Array, params: Params) -> Array:
        """They are rounded, so that equally near points stay so whatever the rounding errors."""
        places = self.units(inputs).clip(-UNRELATED, UNRELATED).round(11)
        places = places @ _rounded(np.linalg.cholesky(self.metric(params)))
        if (dynamics := self.timed(inputs)) is None:
            return places
        steps = dynamics.steps(inputs[:, -1])
        return np.column_stack([places, steps * _rounded(self._step_length(dynamics, params))])

    def _step_length(self, dynamics: Dynamics, params: Params) -> float:
        """The distance that costs as much correlation as a step in time, at short range.

        A station that is visited again shares its finest levels with its own past, so that must
        count as close as the stations about it.
        """
        if not (loss := dynamics.loss(params)) < np.inf:
            return 2 * UNRELATED
        (octaves, curves), steps = self._curves, max(_SHORT_RANGE / loss, 1.0)
        reach = 2 ** np.interp(np.exp(-loss * steps), curves @ self.shares(params), octaves)
        return min(reach / steps, _STATIONS_APART * loss * dynamics.spacing)

    def placed(self, inputs: Array, multiplier: Array, lean: bool) -> Placed:
        levels, dynamics = PlacedLevels(self, inputs, multiplier, lean), self.timed(inputs)
        return levels if dynamics is None else PlacedInTime(levels, dynamics, inputs[:, -1])

    def _located(self, points: Array, params: Params) -> tuple[Array, Array]:
        """The loops' coordinates and standard deviations."""
        return self.units(points) @ self.metric_root(params), self.scale(
            self.regressors(points), params
        )

    def between(self, first: Array, second: Array, params: Params) -> Array:
        one = self._located(first, params)
        matrix = _covariance(*one, *(one if second is first else self._located(second, params)))
        return self._in_time(matrix, first, second, params)

    def covariances(self, inputs: Array, samples: Params) -> Array:
        if self.timed(inputs) is not None:
            return super().covariances(inputs, samples)
        return loops.stacked_covariances(*self._located(inputs, samples))

    def _in_time(self, matrix: Array, first: Array, second: Array, params: Params) -> Array:
        if (dynamics := self.timed(first)) is None:
            return matrix
        (left, rows), (right, columns) = (
            np.unique(v[:, -1], return_inverse=True) for v in (first, second)
        )
        return matrix * dynamics.factor(left[:, None], right, params)[rows][:, columns]

    def _contracted(
        self, first: Array, second: Array, params: Params, weights: Array
    ) -> tuple[Array, Array]:
        """`loops.contract`, with the second result as a derivative in the `metric`."""
        (rows, sd), (others, their_sd) = (self._located(v, params) for v in (first, second))
        (n, dim), weights = rows.shape, self._in_time(weights, first, second, params)
        columns, right, weights = map(np.ascontiguousarray, (others.T, their_sd.T, weights))
        by_level, by_metric = np.empty((n, self.levels)), np.empty((n, dim, dim))
        given, shape = (rows, columns, sd, right, weights, by_level, by_metric), (n, len(second))
        _by_rows(lambda part: loops.contract(part, *given, np.empty((2, shape[1]))), shape)
        back = np.linalg.inv(self.metric_root(params))
        return by_level, by_metric.reshape(n, -1) @ np.kron(back, back) / 2

    def pullback(self, inputs: Array, params: Params, gradient: Array) -> dict[str, Array]:
        slopes = self.row_pullback(inputs, inputs, params, 2 * gradient)
        if (dynamics := self.timed(inputs)) is not None and dynamics.rules:
            slopes["rho"] = np.sum(gradient * self._by_rho(inputs, params))
        return slopes

    def _by_rho(self, inputs: Array, params: Params) -> Array:
        dynamics, placed = cast(Dynamics, self.dynamics), self._located(inputs, params)
        steps, index = np.unique(dynamics.steps(inputs[:, -1]), return_inverse=True)
        return (
            _covariance(*placed, *placed)
            * dynamics.slope(steps[:, None], steps, params)[index][:, index]
        )

    def row_pullback(
        self, first: Array, second: Array, params: Params, gradient: Array
    ) -> dict[str, Array]:
        """Through the first points' standard deviations, and half of the way through the metric."""
        by_level, by_metric = self._contracted(first, second, params, gradient)
        slopes = self.scale_pullback(self.regressors(first), params, by_level)
        return slopes | self.metric_pullback(
            params, by_metric.sum(axis=0).reshape(self.centre.size, -1) / 2
        )

    def changes(
        self, inputs: Array, params: Params, nearby: Sequence[Params], column: Array
    ) -> Array:
        def steps(find: Callable[[Params], Array]) -> Array:
            return np.array([find(p).ravel() for p in nearby]).T - find(params).reshape(-1, 1)

        by_level, by_metric = self._contracted(inputs, inputs, params, column[None])
        total = by_level @ steps(lambda p: 2 * np.log(p["sigma"]) + self.log_shares(p))
        if self.waves is not None:
            rows, sd = self._located(inputs, params)
            regressors, slopes = self.regressors(inputs), steps(lambda p: p["sigma_slopes"])
            by_wave = regressors * (by_level @ self.following.T)
            for octave in np.unique(self.waves.octaves):
                band = np.flatnonzero(self.waves.octaves == octave)
                matrix = _covariance(rows, sd * self.following[band[0]], rows, sd)
                matrix = self._in_time(matrix, inputs, inputs, params)
                by_wave[:, band] += matrix @ (regressors[:, band] * column[:, None])
            total += by_wave @ slopes
        if (dynamics := self.timed(inputs)) is not None and dynamics.rules:
            total += np.outer(self._by_rho(inputs, params) @ column, steps(lambda p: p["rho"]))
        return total + by_metric @ steps(self.metric)

    def draw(self, inputs: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        n = len(inputs)
        require_memory(32.0 * n**2, f"Joint draws at {n:,} points", "Use fewer points.")
        root = pivoted_root(self.between(inputs, inputs, params))
        return root @ rng.normal(size=(root.shape[1], count))


def _rounded(values: Array | float) -> Array:
    """To about two digits."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(128 * mantissa) / 128, exponent)


def _covariance(first: Array, left: Array, second: Array, right: Array) -> Array:
    out, symmetric = np.empty((len(first), len(second))), first is second
    given = first, second.T.copy(), left, right.T.copy(), symmetric, out
    _by_rows(lambda rows: loops.covariance(rows, *given, np.empty(len(second))), out.shape)
    if symmetric:
        mirror(out)
    return out


def _by_rows(fill: Callable[[Array], None], shape: tuple[int, ...]) -> None:
    threads = free_threads() if shape[0] * shape[1] >= _THREADED_PAIRS else 1
    if threads == 1:
        fill(np.arange(shape[0]))
    else:
        together(fill, [np.arange(start, shape[0], threads) for start in range(threads)])
