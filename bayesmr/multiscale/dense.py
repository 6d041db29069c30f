"""The multiscale field by its covariance."""

from collections.abc import Callable, Sequence

import numpy as np

from bayesmr.common.memory import require_memory
from bayesmr.common.threads import free_threads, together
from bayesmr.common.types import Array, Params
from bayesmr.linalg.dense import mirror, pivoted_root
from bayesmr.model.dense_sum import KernelTerm
from bayesmr.multiscale import loops
from bayesmr.multiscale.field import Multiscale

_THREADED_PAIRS = 10**6


class DenseMultiscale(Multiscale, KernelTerm):
    needs_noise = False

    def _root(self, params: Params) -> Array:
        """It turns `units` into coordinates whose squared distance is the loops' t."""
        return np.linalg.cholesky(self.metric(params) / 2)

    def _placed(self, points: Array, params: Params) -> tuple[Array, Array]:
        """The loops' coordinates and standard deviations."""
        return self.units(points) @ self._root(params), self.scale(self.regressors(points), params)

    def between(self, first: Array, second: Array, params: Params) -> Array:
        one = self._placed(first, params)
        matrix = _covariance(*one, *(one if second is first else self._placed(second, params)))
        return self._in_time(matrix, first, second, params)

    def covariances(self, inputs: Array, samples: Params) -> Array:
        if self.timed(inputs) is not None:
            return super().covariances(inputs, samples)
        return loops.stacked_covariances(*self._placed(inputs, samples))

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
        (rows, sd), (others, their_sd) = (self._placed(v, params) for v in (first, second))
        (n, dim), weights = rows.shape, self._in_time(weights, first, second, params)
        columns, right, weights = map(np.ascontiguousarray, (others.T, their_sd.T, weights))
        by_level, by_metric = np.empty((n, self.levels)), np.empty((n, dim, dim))
        given, shape = (rows, columns, sd, right, weights, by_level, by_metric), (n, len(second))
        _by_rows(lambda part: loops.contract(part, *given, np.empty((2, shape[1]))), shape)
        back = np.linalg.inv(self._root(params))
        return by_level, by_metric.reshape(n, -1) @ np.kron(back, back) / 2

    def pullback(self, inputs: Array, params: Params, gradient: Array) -> dict[str, Array]:
        slopes = self.row_pullback(inputs, inputs, params, 2 * gradient)
        if (dynamics := self.timed(inputs)) is not None and dynamics.rules:
            weighted = gradient * self.between(inputs, inputs, params)
            slopes["rho"] = np.vdot(weighted, dynamics.by_rho(inputs[:, -1], params))
        return slopes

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
            rows, sd = self._placed(inputs, params)
            regressors, slopes = self.regressors(inputs), steps(lambda p: p["sigma_slopes"])
            by_wave = regressors * (by_level @ self.following.T)
            for octave in np.unique(self.waves.octaves):
                band = np.flatnonzero(self.waves.octaves == octave)
                matrix = _covariance(rows, sd * self.following[band[0]], rows, sd)
                matrix = self._in_time(matrix, inputs, inputs, params)
                by_wave[:, band] += matrix @ (regressors[:, band] * column[:, None])
            total += by_wave @ slopes
        if (dynamics := self.timed(inputs)) is not None and dynamics.rules:
            matrix = self.between(inputs, inputs, params) * dynamics.by_rho(inputs[:, -1], params)
            total += np.outer(matrix @ column, steps(lambda p: p["rho"]))
        return total + by_metric @ steps(self.metric)

    def draw(self, inputs: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        n = len(inputs)
        require_memory(32.0 * n**2, f"Joint draws at {n:,} points", "Use fewer points.")
        root = pivoted_root(self.between(inputs, inputs, params))
        return root @ rng.normal(size=(root.shape[1], count))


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
