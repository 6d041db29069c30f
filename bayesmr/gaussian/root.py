"""The root form: K = ΦHHᵀΦᵀ, with a fixed sparse Φ and a sparse root H that may be singular.

With S = ΦᵀRΦ for the noise precision R, and G = HᵀSH + I, C⁻¹ = R − RΦHG⁻¹HᵀΦᵀR and
log|C| = log|G| − log|R|. G is factorised by sparse Cholesky.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.gaussian.basis import noise_gradient
from bayesmr.gaussian.interface import Solution
from bayesmr.gaussian.kernel import Kernel, KernelGaussian, ObservedKernel
from bayesmr.linalg import Analysis, Pattern, analyze
from bayesmr.linalg.congruence import Congruence
from bayesmr.linalg.products import lower_quadratics, sampled_product


def _ones(matrix: sparse.csr_array) -> sparse.csr_array:
    """The stored entries as ones, so that a product's pattern does not depend on the values."""
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


class RootSystem:
    """Φ at the data and at the targets, and the pattern of H. It is analysed when first needed."""

    def __init__(
        self,
        basis: sparse.csr_array,
        targets: sparse.csr_array,
        root: sparse.csr_array,
        engine: str,
    ) -> None:
        self.basis, self.targets, self._root, self._engine = basis, targets, root, engine
        self._gram: tuple[Array, sparse.csr_array] | None = None

    @lazy
    def meeting(self) -> sparse.csr_array:
        """The lower triangle of the pairs of columns that meet at a location or a target."""
        both = _ones(sparse.vstack([self.basis, self.targets], format="csr"))
        return sparse.tril(both.T @ both, format="csr")

    @lazy
    def analysis(self) -> Analysis:
        root = _ones(self._root)
        return analyze(Pattern.of(root.T @ (self.meeting @ root)), self._engine)

    @lazy
    def congruence(self) -> Congruence:
        return Congruence(self.analysis.pattern)

    def gram(self, precision: Array) -> tuple[sparse.csr_array, float]:
        """S, as a matrix and a factor. The matrix is kept while only the noise's scale changes."""
        factor = float(precision.max()) or 1.0
        last, relative = self._gram, precision / factor
        if last is None or not np.allclose(last[0], relative, rtol=1e-14, atol=0):
            matrix = sparse.csr_array(self.basis.T @ self.basis.multiply(relative[:, None]))
            self._gram = last = relative, matrix
        return last[1], factor

    def assemble(self, precision: Array, root: sparse.csr_array) -> Array:
        """The values of G."""
        matrix, factor = self.gram(precision)
        values = self.congruence.values(matrix, root)
        values *= factor
        values[self.analysis.pattern.diagonal] += 1
        return values


class RootKernel(Kernel):
    root: sparse.csr_array

    @abstractmethod
    def pullback_root(self, gradient: Array) -> dict[str, Array]:
        """Turn a gradient in the stored entries of H into a gradient for each parameter."""


@dataclass(frozen=True, eq=False)
class RootGaussian(KernelGaussian):
    kernel: RootKernel
    system: RootSystem
    one_noise: bool  # if so, the gradient is needed only along a common factor on the noise

    def observe(self, present: Array) -> "ObservedRoot":
        return ObservedRoot(self, present)

    def pullback(self, gradient: tuple[Array, ...]) -> dict[str, Array]:
        return self.kernel.pullback_root(gradient[0])


class ObservedRoot(ObservedKernel):
    """A solution stacks the errors e over the standard normals c, and Re over c."""

    def __init__(self, gaussian: RootGaussian, present: Array) -> None:
        super().__init__(gaussian, present)
        self._system, self._root = gaussian.system, gaussian.kernel.root
        self._precision = present / gaussian.noise
        self._pattern = self._system.analysis.pattern
        values, self._one_noise = (
            self._system.assemble(self._precision, self._root),
            gaussian.one_noise,
        )
        self._factor = self._system.analysis.factorize(values)
        self.logdet = self._factor.logdet - np.log(self._precision[present]).sum()

    def solve(self, columns: Array) -> Solution:
        basis, precision = self._system.basis, self._precision[:, None]
        normals = self._factor.solve(self._root.T @ (basis.T @ (precision * columns)))
        errors = columns - basis @ (self._root @ normals)
        return Solution(np.vstack([errors, normals]), np.vstack([precision * errors, normals]))

    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        """In the entries of H, and in the noise."""
        n, root = self._present.size, self._root
        weighted = solution.dual[:n] * weights
        (gram, factor), inverse = (
            self._system.gram(self._precision),
            self._factor.selected_inverse(),
        )
        trace = factor * self._system.congruence.trace(gram, root, inverse)
        left, right = self._system.basis.T @ weighted, solution.primal[n:]
        moments = Pattern(root.indptr.astype(np.int64), root.indices).outer(left, right)
        if self._one_noise:  # only the leverages' sum matters, and that is tr(SHG⁻¹Hᵀ)
            leverage = self._present * (trace @ root.data) / max(self._present.sum(), 1)
        else:
            leverage = self._precision * self._variance_at(self._system.basis)
        by_noise = noise_gradient(self._precision, leverage, weighted, solution.primal[:n], count)
        return moments - count * trace, by_noise

    def _variance_at(self, rows: sparse.csr_array) -> Array:
        """The diagonal of rows · HG⁻¹Hᵀ · rowsᵀ."""
        lower = self._system.meeting.copy()
        inverse = self._pattern.symmetric(self._factor.selected_inverse())
        lower.data = sampled_product(self._root @ inverse, self._root, lower)
        return lower_quadratics(rows, lower)

    def inverse_diagonal(self) -> Array:
        return self._precision * (1 - self._precision * self._variance_at(self._system.basis))

    def _predict(self, solved: Array) -> tuple[Array, Array]:
        return self._gaussian.kernel.cross(solved), self._variance_at(self._system.targets)
