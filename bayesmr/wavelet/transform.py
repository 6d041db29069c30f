"""The pyramid: W, W⁻¹ and their transposes in O(N), on columns of flattened grids.

Coefficients run from coarse to fine. Level 0 is the coarsest smooth grid. Level l > 0 has one
block of details in one dimension and three in two, each a grid of the shape of level l − 1's.
"""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.wavelet.filters import step


class Block(NamedTuple):
    level: int
    detail: tuple[int, ...]  # for each axis, 1 if the block is a detail along it
    shape: tuple[int, ...]
    span: slice


class WaveletTransform:
    def __init__(self, coarse: tuple[int, ...], levels: int, basis: str) -> None:
        self.levels, self.basis = levels, basis
        self.shapes = [tuple(n * 2**level for n in coarse) for level in range(levels + 1)]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.size = self.sizes[-1]
        self._kinds = list(product((0, 1), repeat=len(coarse)))

    def blocks(self) -> Iterator[Block]:
        yield Block(0, self._kinds[0], self.shapes[0], slice(0, self.sizes[0]))
        for level, (shape, size) in enumerate(zip(self.shapes[:-1], self.sizes, strict=False), 1):
            for index, kind in enumerate(self._kinds[1:], 1):
                yield Block(level, kind, shape, slice(index * size, (index + 1) * size))

    @property
    def level_of(self) -> Array:
        return np.repeat(np.arange(self.levels + 1), np.diff(self.sizes, prepend=0))

    def filters(self, shape: tuple[int, ...], inverse: bool) -> list[list[sparse.csr_array]]:
        """For each axis, the smooth and detail rows of the step, or of its transposed inverse."""
        whole = [
            step(self.basis, n)[1].T.tocsr() if inverse else step(self.basis, n)[0] for n in shape
        ]
        return [[rows[: n // 2], rows[n // 2 :]] for rows, n in zip(whole, shape, strict=True)]

    def _steps(self, inverse: bool) -> list[sparse.csr_array]:
        steps = []
        for shape in self.shapes[1:]:
            axes = self.filters(shape, inverse)
            blocks = [
                kron([axis[k] for axis, k in zip(axes, kind, strict=True)]) for kind in self._kinds
            ]
            steps.append(sparse.vstack(blocks, format="csr"))
        return steps

    @lazy
    def _analysis(self) -> list[sparse.csr_array]:
        return self._steps(inverse=False)

    @lazy
    def _synthesis(self) -> list[sparse.csr_array]:
        return [sparse.csr_array(matrix.T) for matrix in self._steps(inverse=True)]

    def analyze(self, columns: Array, transpose: bool = False) -> Array:
        """W⁻¹ or W⁻ᵀ times the columns, which may be on the grid of any level."""
        return self._apply(self._analysis[::-1], columns, transpose)

    def synthesize(self, columns: Array, transpose: bool = False) -> Array:
        """W or Wᵀ times the columns."""
        return self._apply(self._synthesis, columns, transpose)

    @staticmethod
    def _apply(steps: list[sparse.csr_array], columns: Array, transpose: bool) -> Array:
        out = np.array(columns, dtype=float, order="C")
        for matrix in [matrix.T for matrix in reversed(steps)] if transpose else steps:
            if (size := matrix.shape[0]) <= len(out):
                out[:size] = matrix @ out[:size]
        return out

    def rows(self, nodes: Array) -> sparse.csr_array:
        """The rows of W at some grid nodes. Each has a few entries for each level."""
        require_memory(800.0 * self.levels * nodes.size, f"The basis at {nodes.size:,} points")
        smooth = sparse.csr_array(
            (np.ones(nodes.size), nodes, np.arange(nodes.size + 1)), (nodes.size, self.size)
        )
        details = []
        for matrix, size in zip(self._synthesis[::-1], self.sizes[-2::-1], strict=True):
            both = smooth @ matrix
            smooth = both[:, :size]
            details.append(both[:, size:])
        return sparse.hstack([smooth, *details[::-1]], format="csr")

    def subdivision(self, shape: tuple[int, ...]) -> sparse.csr_array:
        """From a grid to the one twice as fine, with no details, scaled to keep constants."""
        fine = tuple(2 * n for n in shape)
        matrix = sparse.csr_array(kron([axis[0] for axis in self.filters(fine, inverse=True)]).T)
        return matrix / matrix.sum(axis=1)[0]


def kron(factors: list[sparse.csr_array]) -> sparse.csr_array:
    return reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)
