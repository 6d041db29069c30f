"""The covariance of the default field, as a dense matrix or at pairs of points."""

from collections.abc import Callable, Sequence

import numpy as np

from bayesmr.common.memory import require_memory
from bayesmr.common.threads import free_threads, together
from bayesmr.common.types import Array, Params
from bayesmr.geometry.ordering import UNRELATED
from bayesmr.linalg.dense import mirror, pivoted_root
from bayesmr.model.kernel import LocalTerm, Placed
from bayesmr.terms.multiscale import loops
from bayesmr.terms.multiscale.levels import Multiscale
from bayesmr.terms.multiscale.paired import PlacedLevels

_THREADED_PAIRS = 10**6


class MultiscaleField(Multiscale, LocalTerm):
    needs_noise = False

    @property
    def dimension(self) -> int:
        return self.dim

    def positions(self, inputs: Array, params: Params) -> Array:
        """They are rounded, so that equally near points stay so whatever the rounding errors."""
        places = self.units(inputs).clip(-UNRELATED, UNRELATED).round(11)
        return places @ rounded(np.linalg.cholesky(self.metric(params)))

    def placed(self, inputs: Array, multiplier: Array, lean: bool) -> Placed:
        return PlacedLevels(self, inputs, multiplier, lean)

    def _located(self, points: Array, params: Params) -> tuple[Array, Array]:
        """The loops' coordinates and standard deviations."""
        places = self.units(points) @ self.metric_root(params)
        return places, self.scale(self.regressors(points), params)

    def in_space(self, first: Array, second: Array, params: Params) -> Array:
        one = self._located(first, params)
        return _covariance(*one, *(one if second is first else self._located(second, params)))

    def times_factor(self, matrix: Array, first: Array, second: Array, params: Params) -> Array:
        """Times whatever multiplies the covariance `in_space` between these inputs."""
        return matrix

    def between(self, first: Array, second: Array, params: Params) -> Array:
        return self.times_factor(self.in_space(first, second, params), first, second, params)

    def covariances(self, inputs: Array, samples: Params) -> Array:
        return loops.stacked_covariances(*self._located(inputs, samples))

    def _contracted(self, inputs: Array, params: Params, weights: Array) -> tuple[Array, Array]:
        """`loops.contract`, with the second result as a derivative in the `metric`."""
        rows, sd = self._located(inputs, params)
        (n, dim), weights = rows.shape, self.times_factor(weights, inputs, inputs, params)
        columns, right, weights = map(np.ascontiguousarray, (rows.T, sd.T, weights))
        by_level, by_metric = np.empty((n, self.levels)), np.empty((n, dim, dim))
        given = rows, columns, sd, right, weights, by_level, by_metric
        _by_rows(lambda part: loops.contract(part, *given, np.empty((2, n))), (n, n))
        back = np.linalg.inv(self.metric_root(params))
        return by_level, by_metric.reshape(n, -1) @ np.kron(back, back) / 2

    def pullback(self, inputs: Array, params: Params, gradient: Array) -> dict[str, Array]:
        by_level, by_metric = self._contracted(inputs, params, gradient)
        slopes = self.scale_pullback(self.regressors(inputs), params, 2 * by_level)
        by_metric = by_metric.sum(axis=0).reshape(self.centre.size, -1)
        return slopes | self.metric_pullback(params, by_metric)

    def changes(
        self, inputs: Array, params: Params, nearby: Sequence[Params], column: Array
    ) -> Array:
        def steps(find: Callable[[Params], Array]) -> Array:
            return np.array([find(p).ravel() for p in nearby]).T - find(params).reshape(-1, 1)

        by_level, by_metric = self._contracted(inputs, params, column[None])
        total = by_level @ steps(lambda p: 2 * np.log(p["sigma"]) + self.log_shares(p))
        if self.waves is not None:
            rows, sd = self._located(inputs, params)
            regressors, slopes = self.regressors(inputs), steps(lambda p: p["sigma_slopes"])
            by_wave = regressors * (by_level @ self.following.T)
            for octave in np.unique(self.waves.octaves):
                band = np.flatnonzero(self.waves.octaves == octave)
                matrix = _covariance(rows, sd * self.following[band[0]], rows, sd)
                matrix = self.times_factor(matrix, inputs, inputs, params)
                by_wave[:, band] += matrix @ (regressors[:, band] * column[:, None])
            total += by_wave @ slopes
        return total + by_metric @ steps(self.metric)

    def draw(self, inputs: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        n = len(inputs)
        require_memory(32.0 * n**2, f"Joint draws at {n:,} points", "Use fewer points.")
        root = pivoted_root(self.between(inputs, inputs, params))
        return root @ rng.normal(size=(root.shape[1], count))


def rounded(values: Array | float) -> Array:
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
