"""A basis seen through linear functionals, such as averages over areas."""

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array
from bayesmr.gaussian.blocks import Blocks
from bayesmr.gaussian.cliques import Cliques
from bayesmr.linalg import Pattern
from bayesmr.linalg.products import sampled_product


class Averaged:
    """AΦ for a sparse A, in the place of `Blocks`. The scales stay those of Φ's points."""

    def __init__(self, support: sparse.csr_array, blocks: Blocks) -> None:
        self._support, self._blocks, self._by_group = support, blocks, blocks.by_group()
        self._groups = self._by_group.shape[0] // blocks.shape[0]
        self._spread = sparse.kron(support, np.ones((1, self._groups)), format="csr")
        self._reach = sparse.csr_array(abs(self._spread) @ self._by_group)
        self._reach.sort_indices()
        self.shape = self._reach.shape
        self.cliques = Cliques(
            self._reach.indptr.astype(np.int64), self._reach.indices.astype(np.int32)
        )

    def placed_on(self, pattern: Pattern) -> Pattern:
        return pattern

    def _matrix(self, scale: Array) -> sparse.csr_array:
        return sparse.csr_array(self._spread.multiply(scale.ravel())) @ self._by_group

    def multiply(self, scale: Array, x: Array) -> Array:
        return self._support @ self._blocks.multiply(scale, x)

    def multiply_transposed(self, scale: Array, y: Array) -> Array:
        return self._blocks.multiply_transposed(scale, self._support.T @ y)

    def bilinear(self, y: Array, x: Array) -> Array:
        return self._blocks.bilinear(self._support.T @ y, x)

    def add_gram(self, pattern: Pattern, scale: Array, weights: Array, values: Array) -> None:
        matrix = self._matrix(scale)
        values += pattern.values_of(matrix.T @ matrix.multiply(weights[:, None]))

    def leverage(
        self, pattern: Pattern, scale: Array, weights: Array, values: Array
    ) -> tuple[Array, Array]:
        product = self._reach.copy()
        product.data = sampled_product(self._matrix(scale), pattern.symmetric(values), product)
        parts = self._spread.copy()
        parts.data *= sampled_product(product, self._by_group, parts)
        return weights * (parts @ scale.ravel()), (weights @ parts).reshape(scale.shape)
