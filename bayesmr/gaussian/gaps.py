"""Many patterns of missing values from one factorisation.

Let P be the inverse covariance of the locations that ever have a value. A replicate that lacks the
values m has the inverse P − P[:, m] P[m, m]⁻¹ P[m, :], and adds log|P[m, m]| to the
log-determinant. So one solve for each location with a gap serves every pattern.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.gaussian.dense import inverse_root
from bayesmr.gaussian.interface import Conditioned, Gaussian, Solution

# About so many solves cost as much as a new factorisation.
_SOLVES_PER_FACTOR, _MOST_ENTRIES = 30, 2**24


def worthwhile(values: Array, patterns: int) -> bool:
    gappy = int(np.sum(np.isnan(values).any(axis=0) & ~np.isnan(values).all(axis=0)))
    columns = len(values) + gappy
    lost = np.isnan(values[:, ~np.isnan(values).all(axis=0)]).sum()
    affordable = (values.shape[1] + columns) * (columns + lost) <= _MOST_ENTRIES
    return patterns > 2 and columns <= _SOLVES_PER_FACTOR * patterns and affordable


class Gaps:
    """It solves once for the replicates, the design, and a unit vector at each location with a gap.

    Its solutions end in rows that say how those columns were combined, with zeros in the dual.
    """

    def __init__(self, gaussian: Gaussian, values: Array, basis: Array) -> None:
        self.seen = np.asarray(~np.isnan(values).all(axis=0))
        self.gappy = np.flatnonzero(self.seen & np.isnan(values).any(axis=0))
        units = np.arange(self.seen.size)[:, None] == self.gappy
        columns = np.hstack([np.nan_to_num(values).T, basis * self.seen[:, None], units])
        self.base = cast(Conditioned, gaussian.observe(self.seen))
        self._solved, self.width = self.base.solve(columns), columns.shape[1]
        tags = np.eye(self.width)
        primal = np.vstack([self._solved.primal, tags])
        dual = np.vstack([self._solved.dual, 0 * tags])
        self._tagged = Solution(np.asfortranarray(primal), np.asfortranarray(dual))
        self._design = np.arange(len(values), len(values) + basis.shape[1])

    def observe(self, rows: Array, present: Array) -> tuple["Gapped", Solution]:
        """The marginal, and its solution for these replicates and then the design."""
        missing = self.width - self.gappy.size + np.flatnonzero(~present[self.gappy])
        observed = Gapped(self, self._tagged.take(missing), present)
        return observed, observed.corrected(self._tagged.take(np.append(rows, self._design)))

    def untagged(self, solution: Solution) -> Solution:
        return Solution(solution.primal[: -self.width], solution.dual[: -self.width])

    @lazy
    def inverse_diagonal(self) -> Array:
        return self.base.inverse_diagonal()

    @lazy
    def kriged(self) -> tuple[Array, Array]:
        return self.base.krige(self._solved)

    def gradient(
        self, parts: Sequence[tuple["Gapped", Solution, Array, float]]
    ) -> tuple[Array, ...]:
        """The sum of `Factorized.gradient`. log|P[m, m]| varies as the lost columns' forms do."""
        columns, weights = [], []
        for observed, solution, each, count in parts:
            columns += [solution, observed.lost]
            weights += [each, np.full(observed.lost.dual.shape[1], count)]
        both = self.untagged(Solution(*map(np.hstack, zip(*columns, strict=True))))
        return self.base.gradient(both, np.concatenate(weights), sum(part[3] for part in parts))


class Gapped(Conditioned):
    def __init__(self, gaps: Gaps, units: Solution, present: Array) -> None:
        root, logdet = inverse_root(units.primal.T @ units.dual)
        self._gaps, self._present, self.lost = gaps, present, units.times(root)
        self.logdet = gaps.base.logdet + logdet

    def corrected(self, solution: Solution) -> Solution:
        """As if each missing value were its conditional mean."""
        return solution.minus(self.lost.times(self.lost.primal.T @ solution.dual))

    def solve(self, columns: Array) -> Solution:
        """For other columns than the data's, which can then not be kriged."""
        solved, tags = self._gaps.base.solve(columns), ((0, self._gaps.width), (0, 0))
        return self.corrected(Solution(np.pad(solved.primal, tags), np.pad(solved.dual, tags)))

    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        return self._gaps.gradient([(self, solution, weights, count)])

    def inverse_diagonal(self) -> Array:
        lost = self.lost.dual[: self._present.size]
        return self._gaps.inverse_diagonal - np.sum(lost**2, axis=1)

    def krige(self, solution: Solution) -> tuple[Array, Array]:
        (means, variance), tags = self._gaps.kriged, slice(-self._gaps.width, None)
        lost = np.sum((means @ self.lost.primal[tags]) ** 2, axis=1)
        return means @ solution.primal[tags], variance + lost

    def simulate(self, solution: Solution, rng: np.random.Generator) -> Array:
        normals = rng.normal(size=(self.lost.dual.shape[1], solution.dual.shape[1]))
        filled = self._gaps.untagged(solution.minus(self.lost.times(normals)))
        return self._gaps.base.simulate(filled, rng)
