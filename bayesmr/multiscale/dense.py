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
        return _covariance(*one, *(one if second is first else self._placed(second, params)))

    def _contracted(self, inputs: Array, params: Params, weights: Array) -> tuple[Array, Array]:
        """`loops.contract`, with the second result as a derivative in the `metric`."""
        (rows, sd), (n, dim) = self._placed(inputs, params), (len(inputs), self.centre.size)
        columns, right, weights = map(np.ascontiguousarray, (rows.T, sd.T, weights))
        by_level, by_metric = np.empty((n, self.levels)), np.empty((n, dim, dim))

        given = rows, columns, sd, right, weights, by_level, by_metric
        _by_rows(lambda part: loops.contract(part, *given, np.empty((2, n))), (n, n))
        back = np.linalg.inv(self._root(params))
        return by_level, by_metric.reshape(n, -1) @ np.kron(back, back) / 2

    def pullback(self, inputs: Array, params: Params, gradient: Array) -> dict[str, Array]:
        by_level, by_metric = self._contracted(inputs, params, gradient)
        slopes = self.scale_pullback(self.regressors(inputs), params, 2 * by_level)
        return slopes | self.metric_pullback(
            params, by_metric.sum(axis=0).reshape(self.centre.size, -1)
        )

    def changes(
        self, inputs: Array, params: Params, nearby: Sequence[Params], column: Array
    ) -> Array:
        def steps(find: Callable[[Params], Array]) -> Array:
            return np.array([find(p).ravel() for p in nearby]).T - find(params).reshape(-1, 1)

        by_level, by_metric = self._contracted(inputs, params, column[None])
        total = by_level @ steps(lambda p: 2 * np.log(p["sigma"]) + self.log_shares(p))
        if self.waves is not None:
            rows, sd = self._placed(inputs, params)
            regressors, slopes = self.regressors(inputs), steps(lambda p: p["sigma_slopes"])
            by_wave = regressors * (by_level @ self.following.T)
            for octave in np.unique(self.waves.octaves):
                band = np.flatnonzero(self.waves.octaves == octave)
                matrix = _covariance(rows, sd * self.following[band[0]], rows, sd)
                by_wave[:, band] += matrix @ (regressors[:, band] * column[:, None])
            total += by_wave @ slopes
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
