"""The field WHγ at some grid nodes, where H is a sparse block and a diagonal."""

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.linalg.products import row_quadratics
from bayesmr.wavelet.roots import Root

_ROWS_AT_ONCE = 2048


class Network:
    """Φ, the rows of W at the nodes, split after the ``width`` coupled columns.

    Of the other columns only those that touch a node are kept, so the cost follows the number of
    nodes and not the size of the grid.
    """

    def __init__(self, basis: sparse.csr_array, width: int) -> None:
        self.basis, self.size = basis, basis.shape[0]
        self.coupled, fine = basis[:, :width], basis[:, width:]
        self.touched = np.unique(fine.indices)
        self.fine = fine[:, self.touched]

    @lazy
    def _fine_columns(self) -> sparse.csr_array:
        return sparse.csr_array(self.fine.T)

    def loadings(self, root: Root, rows: slice = slice(None)) -> Array:
        """Φ₀H₀₀, dense."""
        width = root.coupled.shape[0]
        if root.coupled.nnz > width**2 / 8:
            return self.coupled[rows] @ root.coupled.toarray()
        return (self.coupled[rows] @ root.coupled).toarray()

    def fine_covariance(self, root: Root) -> Array:
        scaled = sparse.csr_array(self.fine.multiply(root.fine[self.touched] ** 2))
        return (scaled @ self._fine_columns).toarray()

    def fine_variance(self, root: Root) -> Array:
        return self.fine.power(2) @ root.fine[self.touched] ** 2

    def variance(self, root: Root) -> Array:
        starts = range(0, self.size, _ROWS_AT_ONCE)
        parts = [
            np.sum(self.loadings(root, slice(i, i + _ROWS_AT_ONCE)) ** 2, axis=1) for i in starts
        ]
        return np.concatenate(parts) + self.fine_variance(root)

    def fine_quadratics(self, matrix: Array) -> Array:
        """The diagonal of Φ₁ᵀ · matrix · Φ₁, for the touched columns."""
        return row_quadratics(self._fine_columns, matrix)

    def to_coefficients(self, root: Root, columns: Array) -> tuple[Array, Array]:
        """DΦᵀ times the columns: its coupled rows and its touched rows."""
        coupled = root.coupled @ (root.coupled.T @ (self.coupled.T @ columns))
        return coupled, root.fine[self.touched, None] ** 2 * (self._fine_columns @ columns)

    def draw_coefficients(
        self, root: Root, rng: np.random.Generator, count: int
    ) -> tuple[Array, Array]:
        coupled = root.coupled @ rng.normal(size=(root.coupled.shape[0], count))
        return coupled, root.fine[self.touched, None] * rng.normal(size=(self.touched.size, count))

    def evaluate(self, coupled: Array, fine: Array) -> Array:
        return self.coupled @ coupled + self.fine @ fine
