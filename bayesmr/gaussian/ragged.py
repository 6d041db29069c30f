"""Replicates that each have their own gaps, all at once, from one dense inverse P.

For a replicate that lacks the values m, the marginal's inverse is P − P[:, m] P[m, m]⁻¹ P[m, :].
The small matrices P[m, m] of one size are inverted together, so no loop runs over the replicates.
"""

import numpy as np

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.types import Array
from bayesmr.gaussian.interface import Factorized, Solution, missing_patterns
from bayesmr.linalg.interface import NOT_POSITIVE_DEFINITE

_MANY = 8  # replicates with one pattern, which then share their small matrix


def _batches(present: Array) -> list[tuple[Array, Array]]:
    """Some replicates, and what they lack: one row for each, or one for all."""
    found, rare = [], np.zeros(present.shape[1], bool)
    for columns, mask in missing_patterns(np.where(present.T, 0.0, np.nan)):
        if columns.size < _MANY:
            rare[columns] = True
        else:
            found.append((columns, np.flatnonzero(~mask)[None]))
    counts = np.sum(~present, axis=0)
    for count in np.unique(counts[rare]):
        columns = np.flatnonzero(rare & (counts == count))
        found.append((columns, np.nonzero(~present.T[columns])[1].reshape(columns.size, count)))
    return [batch for batch in found if batch[1].size]


class Ragged(Factorized):
    """``present`` has a column for each replicate, as has whatever is solved for."""

    def __init__(self, precision: Array, logdet: float, present: Array) -> None:
        self._precision, self._present = precision, present
        self._batches, logdets = [], np.full(present.shape[1], logdet)
        for columns, missing in _batches(present):
            blocks = precision[missing[:, :, None], missing[:, None]]
            try:
                roots = np.linalg.cholesky(blocks)
            except np.linalg.LinAlgError:
                raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE) from None
            logdets[columns] += 2 * np.log(roots.diagonal(0, 1, 2)).sum(axis=1)
            self._batches.append((columns, missing, np.linalg.inv(blocks)))
        self.logdet = logdets  # type: ignore[assignment]

    def solve(self, columns: Array) -> Solution:
        solved, filled = self._precision @ columns, np.zeros(columns.shape)
        for own, missing, inverses in self._batches:
            filled[missing, own[:, None]] = (inverses @ solved[missing, own[:, None], None])[..., 0]
        return Solution(columns, (solved - self._precision @ filled) * self._present)

    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        """As `ObservedDense.gradient`."""
        low_rank, precision = (solution.dual * weights) @ solution.dual.T, self._precision
        if self._batches:
            gappy = np.flatnonzero(~self._present.all(axis=1))
            lost = np.zeros(gappy.size**2)
            for own, missing, inverses in self._batches:
                each = weights[own].reshape(len(missing), -1).sum(axis=1)
                at = np.searchsorted(gappy, missing)
                places = at[:, :, None] * gappy.size + at[:, None]
                np.add.at(lost, places.ravel(), (inverses * each[:, None, None]).ravel())
            low_rank += precision[:, gappy] @ lost.reshape(gappy.size, -1) @ precision[gappy]
        return low_rank, np.array(count), (low_rank.diagonal() - count * precision.diagonal()) / 2

    def inverse_diagonal(self) -> Array:
        """(replicates, n)."""
        found = np.tile(self._precision.diagonal(), (self._present.shape[1], 1))
        for own, missing, inverses in self._batches:
            rows = self._precision[missing]
            found[own] -= np.sum(inverses @ rows * rows, axis=1)
        return found
