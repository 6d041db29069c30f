"""The basis form: C = ΦQ⁻¹Φᵀ + R⁻¹, with a sparse precision Q and a diagonal noise precision R.

With G = ΦᵀRΦ + Q, C⁻¹ = R − RΦG⁻¹ΦᵀR and log|C| = log|G| − log|Q| − log|R|. A missing value is
one whose noise precision is zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.gaussian.averaged import Averaged
from bayesmr.gaussian.block_loops import Scatter
from bayesmr.gaussian.blocks import Blocks
from bayesmr.gaussian.cliques import Cliques
from bayesmr.gaussian.interface import Conditioned, Gaussian, Solution
from bayesmr.linalg import Analysis, Pattern, analyze

_LITTLE_WIDER = 1.06  # a pattern that grows by less keeps its order of elimination
_SAFE_RATIO = 1e7  # of the signal's variance to the noise's
_USUAL_DIAGONAL = 20.0  # of Q, for a lattice in the plane at a small κ


class BasisSystem:
    """What Φ, Q and G keep when the parameters change. It is analysed when first needed."""

    def __init__(self, blocks: Blocks | Averaged, prior: Pattern, engine: str) -> None:
        self.blocks, self.prior, self.engine = blocks, prior, engine

    def holding(self, extra: Iterable[Cliques]) -> "BasisSystem":
        """With room in G for the products of more columns: those that meet at new points."""
        pattern = reduce(lambda base, cliques: cliques.added_to(base), extra, self.pattern)
        return self if pattern is self.pattern else _WiderSystem(self, pattern)

    @lazy
    def pattern(self) -> Pattern:
        return self.blocks.cliques.added_to(self.prior)

    @lazy
    def analysis(self) -> Analysis:
        return analyze(self.pattern, self.engine)

    @lazy
    def scatter(self) -> Any:
        return self.blocks.placed_on(self.pattern)

    @lazy
    def prior_positions(self) -> Array:
        return self.pattern.locate(self.prior.rows(), self.prior.indices)

    def assemble(self, scale: Array, noise_precision: Array, precision: Array) -> Array:
        """The values of G, given the scales of Φ, the diagonal of R and the values of Q."""
        values = np.zeros(self.pattern.nnz)
        values[self.prior_positions] = precision
        self.blocks.add_gram(self.scatter, scale, noise_precision, values)
        return values

    def traces(self, scale: Array, precision: Array, inverse: Array) -> tuple[Array, Array, Array]:
        """The leverages, half the gradient of their sum in the scales, and G⁻¹ on Q's pattern."""
        found = self.blocks.leverage(self.scatter, scale, precision, inverse)
        return *found, inverse[self.prior_positions]


class _WiderSystem(BasisSystem):
    """The added entries of G are zero, so it is assembled with the maps of the narrower one."""

    def __init__(self, narrower: BasisSystem, pattern: Pattern) -> None:
        super().__init__(narrower.blocks, narrower.prior, narrower.engine)
        self._narrower, self.pattern = narrower, pattern
        self._old = pattern.shared_with(narrower.pattern)

    @lazy
    def analysis(self) -> Analysis:
        if self.pattern.nnz > _LITTLE_WIDER * self._narrower.pattern.nnz:
            return analyze(self.pattern, self.engine)
        return self._narrower.analysis.widened(self.pattern, np.flatnonzero(~self._old))

    def assemble(self, scale: Array, noise_precision: Array, precision: Array) -> Array:
        values = np.zeros(self.pattern.nnz)
        values[self._old] = self._narrower.assemble(scale, noise_precision, precision)
        return values

    def traces(self, scale: Array, precision: Array, inverse: Array) -> tuple[Array, Array, Array]:
        return self._narrower.traces(scale, precision, inverse[self._old])


@dataclass(frozen=True, eq=False)
class TargetChunk:
    """The basis at some prediction points, and the variance there that it leaves out."""

    blocks: Blocks
    scale: Array
    scatter: Callable[[], Scatter]
    remainder: Array | float = 0.0

    def variance(self, inverse: Array) -> Array:
        """From the selected inverse of G."""
        by_group = self.blocks.quadratic(self.scatter(), self.scale, inverse)
        return np.sum(by_group * self.scale, axis=1).clip(0) + self.remainder


class Signal(ABC):
    """Φ and Q at given parameter values."""

    scale: Array
    precision: Array
    logdet: float

    @abstractmethod
    def pullback(
        self, scale: Array, precision: Array, logdet: Array, noise: Array
    ) -> dict[str, Array]:
        """Turn the parts of `FactorizedBasis.gradient` into a gradient for each parameter."""

    @abstractmethod
    def color(self, normals: Array) -> Array:
        """Turn columns of standard normals into draws from N(0, Q⁻¹)."""

    @abstractmethod
    def targets(self) -> Iterable[TargetChunk]: ...

    @abstractmethod
    def unseen(self) -> sparse.csr_array:
        """A root of the covariance whose diagonal is the targets' ``remainder``."""


@dataclass(frozen=True, eq=False)
class BasisGaussian(Gaussian):
    system: BasisSystem
    signal: Signal
    noise: Array

    def observe(self, present: Array) -> "FactorizedBasis":
        return FactorizedBasis(self, np.where(present, 1 / self.noise, 0.0), present)

    def pullback(self, gradient: tuple[Array, ...]) -> dict[str, Array]:
        return self.signal.pullback(*gradient)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        coefficients = self.signal.color(rng.normal(size=(self.system.prior.size, count)))
        values = self.system.blocks.multiply(self.signal.scale, coefficients)
        return values + np.sqrt(self.noise)[:, None] * rng.normal(size=values.shape)


def noise_gradient(
    precision: Array, leverage: Array, weighted: Array, errors: Array, count: float
) -> Array:
    """In each row's noise variance. ``weighted`` is R times the errors, times their weights."""
    return precision * (np.einsum("ij,ij->i", weighted, errors) - count * (1 - leverage)) / 2


class FactorizedBasis(Conditioned):
    """A solution stacks the errors e = b − Φc over the coefficients c, and Re over Qc."""

    def __init__(self, gaussian: BasisGaussian, precision: Array, present: Array) -> None:
        self._system, self._signal = gaussian.system, gaussian.signal
        self._precision = precision
        values = self._system.assemble(self._signal.scale, precision, self._signal.precision)
        self._factor = self._system.analysis.factorize(values)
        self.logdet = self._factor.logdet - self._signal.logdet - np.log(precision[present]).sum()

    def solve(self, columns: Array) -> Solution:
        blocks, scale, precision = self._system.blocks, self._signal.scale, self._precision[:, None]
        coefficients = self._factor.solve(blocks.multiply_transposed(scale, precision * columns))
        errors = columns - blocks.multiply(scale, coefficients)
        penalty = self._system.prior.multiply(self._signal.precision, coefficients)
        return Solution(np.vstack([errors, coefficients]), np.vstack([precision * errors, penalty]))

    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        """In the scales, the values of Q, log|Q|, and the noise."""
        system, n = self._system, self._precision.size
        errors, coefficients = solution.primal[:n], solution.primal[n:]
        weighted = solution.dual[:n] * weights
        leverage, by_scale, inverse = self._traces
        moments = system.prior.outer(coefficients * weights, coefficients)
        return (
            system.blocks.bilinear(weighted, coefficients) - count * by_scale,
            -0.5 * system.prior.fold(count * inverse + moments),
            np.array(0.5 * count),
            noise_gradient(self._precision, leverage, weighted, errors, count),
        )

    def inverse_diagonal(self) -> Array:
        leverage = self._traces[0]
        diagonal = self._precision * (1 - leverage)
        # With hardly any noise that difference has lost its digits, whereas a solve has not.
        ratio = self._precision.max() * self._largest_square()
        doubtful = np.flatnonzero((ratio > _SAFE_RATIO) & (1 - leverage < 1e-8 * ratio))
        for rows in np.array_split(doubtful, 1 + doubtful.size // 64) if doubtful.size else ():
            units = 1.0 * (np.arange(diagonal.size)[:, None] == rows)
            diagonal[rows] = np.einsum("ij,ij->j", *self.solve(units))
        return diagonal

    def _largest_square(self) -> float:
        """Of the scales, less what only makes up for a stiff prior, as it does at a large κ."""
        squares, blocks = np.max(self._signal.scale, axis=0) ** 2, self._system.blocks
        if isinstance(blocks, Blocks) and squares.max() * self._precision.max() > _SAFE_RATIO:
            stiffness, used = np.full(squares.size, np.inf), blocks.cells.columns
            own = self._signal.precision[self._system.prior.diagonal] / _USUAL_DIAGONAL
            np.minimum.at(stiffness, blocks.owners[used], own[used])
            squares = squares / np.maximum(stiffness, 1.0)
        return float(squares.max())

    def krige(self, solution: Solution) -> tuple[Array, Array]:
        coefficients = np.ascontiguousarray(solution.primal[self._precision.size :])
        inverse, means, variances = self._factor.selected_inverse(), [], []
        for chunk in self._signal.targets():
            means.append(chunk.blocks.multiply(chunk.scale, coefficients))
            variances.append(chunk.variance(inverse))
        return np.concatenate(means), np.concatenate(variances)

    def simulate(self, solution: Solution, rng: np.random.Generator) -> Array:
        mean, root = solution.primal[self._precision.size :], self._signal.unseen()
        coefficients = mean + self._factor.draw(rng.normal(size=mean.shape))
        seen = [each.blocks.multiply(each.scale, coefficients) for each in self._signal.targets()]
        return np.concatenate(seen) + root @ rng.normal(size=(root.shape[1], mean.shape[1]))

    @lazy
    def _traces(self) -> tuple[Array, Array, Array]:
        inverse = self._factor.selected_inverse()
        return self._system.traces(self._signal.scale, self._precision, inverse)
