"""The latent form: K = ΦHHᵀΦᵀ, with a fixed sparse Φ and a sparse root H that may be singular.

With S = ΦᵀRΦ for the noise precision R, and G = HᵀSH + I, C⁻¹ = R − RΦHG⁻¹HᵀΦᵀR and
log|C| = log|G| − log|R|. G is factorised by sparse Cholesky.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.gaussian.covariance import CovarianceField, NoisyField, ObservedField
from bayesmr.gaussian.interface import Solution
from bayesmr.linalg import Analysis, Pattern, analyze
from bayesmr.linalg.products import lower_quadratics, sampled_product


def _ones(matrix: sparse.csr_array) -> sparse.csr_array:
    """The stored entries as ones, so that a product's pattern does not depend on the values."""
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


class LatentSystem:
    """Φ at the data and at the targets, and the pattern of H. It is analysed when first needed."""

    def __init__(
        self,
        basis: sparse.csr_array,
        targets: sparse.csr_array,
        root: sparse.csr_array,
        engine: str,
    ) -> None:
        self.basis, self.targets, self._root, self._engine = basis, targets, root, engine

    @lazy
    def meeting(self) -> sparse.csr_array:
        """The lower triangle of the pairs of columns that meet at a location or a target."""
        both = _ones(sparse.vstack([self.basis, self.targets], format="csr"))
        return sparse.tril(both.T @ both, format="csr")

    @lazy
    def analysis(self) -> Analysis:
        root = _ones(self._root)
        return analyze(Pattern.of(root.T @ (self.meeting @ root)), self._engine)


class LatentField(CovarianceField):
    root: sparse.csr_array

    @abstractmethod
    def pullback_root(self, gradient: Array) -> dict[str, Array]:
        """Turn a gradient in the stored entries of H into a gradient for each parameter."""


@dataclass(frozen=True, eq=False)
class LatentGaussian(NoisyField):
    field: LatentField
    system: LatentSystem

    def observe(self, present: Array) -> "ObservedLatent":
        return ObservedLatent(self, present)

    def pullback(self, gradient: tuple[Array, ...]) -> dict[str, Array]:
        root, log_precision = gradient
        return {**self.field.pullback_root(root), "noise": -2 * log_precision / self.noise}


class ObservedLatent(ObservedField):
    """A solution stacks the errors e over the latent normals c, and Re over c."""

    def __init__(self, gaussian: LatentGaussian, present: Array) -> None:
        super().__init__(gaussian, present)
        self._system, self._root = gaussian.system, gaussian.field.root
        self._precision = present / gaussian.noise_variance
        self._pattern = self._system.analysis.pattern
        values = self._pattern.values_of(self._root.T @ self._weighted_root())
        values[self._pattern.diagonal] += 1
        self._factor = self._system.analysis.factorize(values)
        self.logdet = self._factor.logdet - np.log(self._precision[present]).sum()

    def _weighted_root(self) -> sparse.csr_array:
        """SH."""
        basis = self._system.basis
        return sparse.csr_array(basis.T @ basis.multiply(self._precision[:, None])) @ self._root

    def _inverse(self) -> sparse.csr_array:
        """Both triangles of G⁻¹, on the pattern of G."""
        return self._pattern.symmetric(self._factor.selected_inverse())

    def solve(self, columns: Array) -> Solution:
        basis, precision = self._system.basis, self._precision[:, None]
        latent = self._factor.solve(self._root.T @ (basis.T @ (precision * columns)))
        errors = columns - basis @ (self._root @ latent)
        return Solution(np.vstack([errors, latent]), np.vstack([precision * errors, latent]))

    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        """In the entries of H, and in the log of a factor common to all of R."""
        n, root = self._present.size, self._root
        weighted = solution.dual[:n] * weights
        trace = sampled_product(self._weighted_root(), self._inverse(), root)
        left, right = self._system.basis.T @ weighted, solution.primal[n:]
        moments = Pattern(root.indptr.astype(np.int64), root.indices).outer(left, right)
        unexplained = self._present.sum() - trace @ root.data
        squares = np.vdot(weighted, solution.primal[:n])
        return moments - count * trace, 0.5 * (count * unexplained - squares)

    def _variance_at(self, rows: sparse.csr_array) -> Array:
        """The diagonal of rows · HG⁻¹Hᵀ · rowsᵀ."""
        lower = self._system.meeting.copy()
        lower.data = sampled_product(self._root @ self._inverse(), self._root, lower)
        return lower_quadratics(rows, lower)

    def inverse_diagonal(self) -> Array:
        return self._precision * (1 - self._precision * self._variance_at(self._system.basis))

    def _predict(self, solved: Array) -> tuple[Array, Array]:
        return self._gaussian.field.cross(solved), self._variance_at(self._system.targets)
