"""The multiscale field by its covariance."""

from collections.abc import Callable, Sequence

import numpy as np

from bayesmr.common.memory import require_memory
from bayesmr.common.threads import free_threads, together
from bayesmr.common.types import Array, Params
from bayesmr.linalg.dense import pivoted_root
from bayesmr.model.dense_sum import KernelTerm
from bayesmr.multiscale import loops
from bayesmr.multiscale.field import Multiscale

_THREADED_PAIRS = 10**6


class DenseMultiscale(Multiscale, KernelTerm):
    needs_noise = False

    def _root(self, params: Params) -> Array:
        """It turns `units` into coordinates whose squared distance is the loops' t."""
        return np.linalg.cholesky(self.metric(params) / 2)

    def between(self, first: Array, second: Array, params: Params) -> Array:
        root, shares, out = (
            self._root(params),
            self.shares(params),
            np.empty((len(first), len(second))),
        )
        rows, columns = (
            self.units(first) @ root,
            np.ascontiguousarray((self.units(second) @ root).T),
        )
        left, right = (self.deviation(self.regressors(p), params) for p in (first, second))

        def fill(part: slice) -> None:
            loops.covariance(
                rows[part], columns, shares, left[part], right, out[part], np.empty(len(second))
            )

        _by_rows(fill, out.shape)
        return out

    def _contracted(
        self, inputs: Array, params: Params, weights: Array, right: Array
    ) -> tuple[Array, Array]:
        """`loops.contract`, with the second result as a derivative in the `metric`."""
        root, shares, n = self._root(params), self.shares(params), len(inputs)
        rows, weights = self.units(inputs) @ root, np.ascontiguousarray(weights)
        by_level, by_metric = np.empty((n, self.levels)), np.empty((n, *root.shape))

        def fill(part: slice) -> None:
            own, out = (
                weights[part] if len(weights) > 1 else weights,
                (by_level[part], by_metric[part]),
            )
            loops.contract(rows[part], rows.T.copy(), shares, own, right, *out, np.empty((3, n)))

        _by_rows(fill, (n, n))
        back = np.linalg.inv(root)
        return by_level, by_metric.reshape(n, -1) @ np.kron(back, back) / 2

    def pullback(self, inputs: Array, params: Params, gradient: Array) -> dict[str, Array]:
        sd = self.deviation(regressors := self.regressors(inputs), params)
        by_level, by_metric = self._contracted(inputs, params, gradient, sd)
        by_log = sd[:, None] * by_level * self.shares(params)
        slopes = self.scale_pullback(regressors, params, 2 * by_log.sum(axis=1), by_log.sum(axis=0))
        return slopes | self.metric_pullback(params, (sd @ by_metric).reshape(self.centre.size, -1))

    def changes(
        self, inputs: Array, params: Params, nearby: Sequence[Params], column: Array
    ) -> Array:
        def steps(find: Callable[[Params], Array]) -> Array:
            return np.array([find(p).ravel() for p in nearby]).T - find(params).reshape(-1, 1)

        sd = self.deviation(regressors := self.regressors(inputs), params)
        by_level, by_metric = self._contracted(inputs, params, column[None], sd)
        stronger = steps(lambda p: self.deviation(regressors, p))
        inside = by_level @ steps(self.shares) + by_metric @ steps(self.metric)
        outer = stronger * (by_level @ self.shares(params))[:, None]
        inner = self.between(inputs, inputs, params) @ (stronger * (column / sd)[:, None])
        return sd[:, None] * inside + outer + inner

    def draw(self, inputs: Array, params: Params, rng: np.random.Generator, count: int) -> Array:
        n = len(inputs)
        require_memory(32.0 * n**2, f"Joint draws at {n:,} points", "Use fewer points.")
        root = pivoted_root(self.between(inputs, inputs, params))
        return root @ rng.normal(size=(root.shape[1], count))


def _by_rows(fill: Callable[[slice], None], shape: tuple[int, ...]) -> None:
    if shape[0] * shape[1] < _THREADED_PAIRS:
        return fill(slice(None))
    step = -(-shape[0] // free_threads())
    together(fill, [slice(start, start + step) for start in range(0, shape[0], step)])
    return None
