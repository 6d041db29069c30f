"""The precision form: C = Q⁻¹ for a sparse Q on a fixed pattern.

With the present values o and the missing ones m, the marginal has the precision
Q_oo − Q_om Q_mm⁻¹ Q_mo and log|C_oo| = log|Q_mm| − log|Q|.
"""

from dataclasses import dataclass

import numpy as np

from bayesmr.common.types import Array
from bayesmr.gaussian.interface import Factorized, Gaussian, Solution
from bayesmr.linalg import Analysis, Factor

_BATCH = 128


@dataclass(frozen=True, eq=False)
class PrecisionGaussian(Gaussian):
    analysis: Analysis
    values: Array
    factor: Factor

    def observe(self, present: Array) -> "ObservedPrecision":
        return ObservedPrecision(self, present)

    def pullback(self, gradient: tuple[Array, ...]) -> dict[str, Array]:
        return {"tau": gradient[0]}

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.factor.draw(rng.normal(size=(self.analysis.pattern.size, count)))


class ObservedPrecision(Factorized):
    """Q_mm is factorised on the pattern of Q, with the identity in the other rows."""

    def __init__(self, gaussian: PrecisionGaussian, present: Array) -> None:
        self._pattern, self._values = gaussian.analysis.pattern, gaussian.values
        self._factor, self._present = gaussian.factor, present
        self._gaps: Factor | None = None
        self.logdet = -self._factor.logdet
        if not present.all():
            self._in_gaps = ~present[self._pattern.rows()] & ~present[self._pattern.indices]
            values = np.where(self._in_gaps, self._values, 0.0)
            values[self._pattern.diagonal[present]] = 1.0
            self._gaps = gaussian.analysis.factorize(values)
            self.logdet += self._gaps.logdet

    def solve(self, columns: Array) -> Solution:
        """The primal has the conditional means in place of the missing values."""
        product = self._pattern.multiply(self._values, columns)
        if self._gaps is None:
            return Solution(columns, product)
        present = self._present[:, None]
        filled = columns - self._gaps.solve(product * ~present)
        return Solution(filled, self._pattern.multiply(self._values, filled) * present)

    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        inverse = self._factor.selected_inverse()
        if self._gaps is not None:
            inverse -= self._gaps.selected_inverse() * self._in_gaps
        moments = self._pattern.outer(solution.primal * weights, solution.primal)
        return (0.5 * self._pattern.fold(count * inverse - moments), np.zeros(0))

    def inverse_diagonal(self) -> Array:
        diagonal = self._values[self._pattern.diagonal]
        gaps = self._pattern.multiply(np.abs(self._values), 1.0 * ~self._present[:, None])[:, 0]
        beside_gaps = np.flatnonzero(self._present & (gaps > 0))
        for start in range(0, beside_gaps.size, _BATCH):
            batch = beside_gaps[start : start + _BATCH]
            units = 1.0 * (np.arange(diagonal.size)[:, None] == batch)
            diagonal[batch] = self.solve(units).dual[batch, np.arange(batch.size)]
        return diagonal
