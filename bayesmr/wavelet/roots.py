"""Square roots of D₀₀, and their decimation."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayesmr.common.checks import as_finite
from bayesmr.common.types import Array
from bayesmr.linalg import Pattern
from bayesmr.linalg.supernodal import SupernodalAnalysis
from bayesmr.wavelet.transform import WaveletTransform

_MOST_SYMMETRIC = 2500  # beyond this width, an eigendecomposition takes many seconds
_REACH, _LEAST_REACH = 3, 6
SINGULAR = (
    "Without noise the covariance is singular: the root is singular, or locations share a grid "
    "cell. Give a positive noise."
)


class Root(NamedTuple):
    """H: a sparse block for the coupled levels, and the diagonal of the others."""

    coupled: sparse.csr_array
    fine: Array

    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.block_diag([self.coupled, sparse.diags_array(self.fine)]))

    def shrunk(self, target: "Root", amount: float) -> "Root":
        if not amount:
            return self
        return Root(*((1 - amount) * a + amount * b for a, b in zip(self, target, strict=True)))

    def masked(self, mask: Any) -> "Root":
        """Keep the diagonal, and the coupled entries where an N × N mask is true."""
        width = self.coupled.shape[0]
        allowed = as_root(mask, width + self.fine.size, "mask")[:width, :width] != 0
        allowed = allowed + sparse.eye_array(width, dtype=bool)
        return Root(sparse.csr_array(self.coupled.multiply(allowed)), self.fine)

    def decimated(self, decimation: float | None = None, threshold: float | None = None) -> "Root":
        """Drop the entries off the diagonal that are below a quantile of |H₀₀|, or a threshold."""
        entries = self.coupled.tocoo()
        size = np.abs(entries.data)
        if threshold is None:
            total = entries.shape[0] ** 2
            rank = int(np.ceil((decimation or 0.0) * (total - 1))) - (total - size.size)
            # A little lower, so that rounding does not decide among entries that are equal.
            threshold = (1 - 1e-9) * np.partition(size, rank)[rank] if rank >= 0 else 0.0
        keep = (size >= threshold) | (entries.row == entries.col)
        kept = entries.data[keep], (entries.row[keep], entries.col[keep])
        return Root(sparse.csr_array(kept, entries.shape), self.fine)


def as_root(value: Any, size: int, name: str = "root") -> sparse.csr_array:
    """A user's H, as a private copy in canonical order."""
    if not sparse.issparse(value):
        value = as_finite(name, value)
    if value.shape != (size, size):
        raise ValueError(
            f"{name} must have shape ({size}, {size}) on this grid, got {value.shape}."
        )
    root = sparse.csr_array(value, dtype=float, copy=True)
    root.sum_duplicates()
    as_finite(f"{name}.data", root.data)
    return root


class Rooting(ABC):
    """A way to store D₀₀ and to take its root."""

    @abstractmethod
    def store(self, matrix: Any) -> Array:
        """From a dense or a sparse matrix."""

    @abstractmethod
    def outer(self, left: Array, right: Array) -> Array:
        """``left @ right.T``, stored."""

    @abstractmethod
    def _root(self, stored: Array) -> Any: ...

    def _sample_root(self, columns: Array) -> Any:
        return self._root(self.outer(columns, columns))

    def root(self, coupled: Array, fine: Array) -> Root:
        return Root(sparse.csr_array(self._root(coupled)), np.sqrt(np.maximum(fine, 0.0)))

    def sample_root(self, columns: Array, width: int) -> Root:
        """The root for D = columns columnsᵀ."""
        coupled = sparse.csr_array(self._sample_root(columns[:width]))
        return Root(coupled, np.linalg.norm(columns[width:], axis=1))


class Symmetric(Rooting):
    def store(self, matrix: Any) -> Array:
        return matrix.toarray() if sparse.issparse(matrix) else matrix

    def outer(self, left: Array, right: Array) -> Array:
        return left @ right.T

    def _root(self, stored: Array) -> Array:
        values, vectors = np.linalg.eigh(stored)
        if values[0] < -1e-8 * abs(values[-1]):
            raise ValueError("The covariance is not positive semidefinite.")
        half = vectors * np.maximum(values, 0.0) ** 0.25
        return half @ half.T

    def _sample_root(self, columns: Array) -> Array:
        """VΛVᵀ, with the singular values Λ."""
        vectors, values, _ = linalg.svd(columns, full_matrices=False)
        half = vectors * np.sqrt(values)
        return half @ half.T


class Tapered(Rooting):
    """D₀₀ times a taper, and its sparse Cholesky factor.

    Each basis function gets a box a few of its spacings wide. The taper is the boxes' normalised
    overlap: a Gram matrix, and so positive semidefinite across levels too.
    """

    def __init__(self, transform: WaveletTransform, coupled: int) -> None:
        low, high = _boxes(transform, coupled)
        volume, parts = np.prod(high - low, axis=1), []
        for rows in np.array_split(np.arange(len(low)), 1 + len(low) // 256):
            sides = np.minimum(high[rows, None], high) - np.maximum(low[rows, None], low)
            overlap = np.prod(sides * (sides > 1e-12), axis=-1)
            parts.append(sparse.csr_array(overlap / np.sqrt(volume[rows, None] * volume)))
        taper = sparse.vstack(parts, format="csr")
        self._pattern = Pattern.of(taper)
        # Clipped boxes can coincide. A little of the identity keeps the taper of full rank.
        self._taper = 0.99 * self._pattern.values_of(taper)
        self._taper[self._pattern.diagonal] = 1.0
        self._analysis = SupernodalAnalysis(self._pattern)

    def store(self, matrix: Any) -> Array:
        return matrix[self._pattern.rows(), self._pattern.indices]

    def outer(self, left: Array, right: Array) -> Array:
        return self._pattern.outer(left, right)

    def _root(self, stored: Array) -> sparse.csr_array:
        return self._analysis.root(stored * self._taper)


def _boxes(transform: WaveletTransform, coupled: int) -> tuple[Array, Array]:
    """The corners of each coupled coefficient's box, in the unit square."""
    blocks = [block for block in transform.blocks() if block.level <= coupled]
    least = _LEAST_REACH / np.array(blocks[-1].shape)
    corners = []
    for block in blocks:
        centres = (np.indices(block.shape).reshape(len(block.shape), -1).T + 0.5) / block.shape
        reach = np.maximum(_REACH / np.array(block.shape), least)
        corners.append(np.clip([centres - reach, centres + reach], 0, 1))
    low, high = np.concatenate(corners, axis=1)
    return low, high


def is_tapered(width: int, taper: bool | None) -> bool:
    return width > _MOST_SYMMETRIC if taper is None else taper


def choose_rooting(transform: WaveletTransform, coupled: int, taper: bool | None) -> Rooting:
    return (
        Tapered(transform, coupled) if is_tapered(transform.sizes[coupled], taper) else Symmetric()
    )
