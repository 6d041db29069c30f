"""The iterated SVD of a matrix with gaps, (times, stations)."""

import numpy as np

from bayesmr.common.types import Array

# A few extra singular vectors make the wanted ones converge faster.
_TOLERANCE, _EXTRA = 1e-6, 4


class Imputer:
    """It keeps its filled matrix, so that each rank starts from the one before."""

    def __init__(self, values: Array, most_rank: int) -> None:
        self._missing = np.isnan(values)
        self._filled, present = np.nan_to_num(values), ~self._missing
        common = self._filled.sum(axis=1) / present.sum(axis=1).clip(1)
        slopes = common @ self._filled / (common**2 @ present).clip(1e-300)
        np.copyto(self._filled, np.outer(common, slopes), where=self._missing)
        width = min(most_rank + _EXTRA, *values.shape)
        self._right = np.random.default_rng(0).normal(size=(values.shape[1], width))
        self._gaps = np.flatnonzero(self._missing)

    def run(self, rank: int, iterations: int = 5000) -> tuple[Array, bool]:
        """The left singular vectors about the stations' means, and whether they converged.

        One step of subspace iteration stands in for each SVD. The fixed point is the same.
        """
        filled, before, ones = self._filled, np.inf, np.ones((len(self._filled), 1))
        fitted, flat = np.empty(filled.shape), filled.reshape(-1)
        for _ in range(iterations):
            means = ones.T @ filled / len(filled)
            span = np.linalg.qr(filled @ self._right - means @ self._right)[0]
            turn, sizes, right = np.linalg.svd(span.T @ filled - span.T @ ones * means, False)
            self._right, left = right.T, span @ turn[:, :rank]
            misfit = flat @ flat - len(filled) * np.sum(means**2) - np.sum(sizes[:rank] ** 2)
            if abs(before - misfit) <= _TOLERANCE * (misfit + 1e-6 * filled.size):
                return left, True
            loadings = np.vstack([means, sizes[:rank, None] * right[:rank]])
            np.matmul(np.hstack([ones, left]), loadings, out=fitted)
            flat[self._gaps], before = fitted.reshape(-1)[self._gaps], misfit
        return left, False
