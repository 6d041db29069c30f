"""A root's entries as a function of the parameters: thresholded, then scaled by level."""

import numpy as np
from scipy import sparse, special

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.wavelet.roots import Root


class Layout:
    """A user's H in canonical order, and how it splits into a block and a diagonal."""

    def __init__(self, matrix: sparse.csr_array, level_of: Array, softness: float) -> None:
        self.matrix, self.softness = matrix, softness
        self.rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self.gated = self.rows != matrix.indices
        self.level = level_of[self.rows]
        self.width = 1 + int(np.maximum(self.rows, matrix.indices)[self.gated].max(initial=0))
        self.split = int(matrix.indptr[self.width])

    @lazy
    def log_size(self) -> Array:
        return self.log_sizes(self.matrix.data)

    def log_sizes(self, entries: Array) -> Array:
        """log|h|, and infinity on the diagonal, which always stays."""
        return np.where(self.gated, np.log(np.maximum(np.abs(entries), 1e-300)), np.inf)

    @lazy
    def sorted_sizes(self) -> Array:
        """Of the entries that a threshold can drop."""
        return np.sort(np.abs(self.matrix.data[self.gated]))


class GatedRoot:
    """Entry h becomes σ h sigmoid((log|h| − log τ) / softness); softness 0 is the hard rule."""

    def __init__(self, layout: Layout, params: Params) -> None:
        self._layout, self._params = layout, params
        self._entries = params.get("entries", layout.matrix.data)
        threshold, sigma = params["threshold"], params["sigma"]
        self._soft = bool(layout.softness and threshold > 0)
        if self._soft:
            size = layout.log_sizes(self._entries) if "entries" in params else layout.log_size
            self._gate = special.expit((size - np.log(threshold)) / layout.softness)
        else:
            self._gate = 1.0 * ((np.abs(self._entries) >= threshold) | ~layout.gated)
        self._scale = sigma[layout.level] if sigma.ndim else sigma
        self._values = self._scale * self._entries * self._gate

    @property
    def matrix(self) -> sparse.csr_array:
        like = self._layout.matrix
        return sparse.csr_array((self._values, like.indices, like.indptr), like.shape)

    @lazy
    def root(self) -> Root:
        layout, like = self._layout, self._layout.matrix
        p, split = layout.width, layout.split
        block = self._values[:split], like.indices[:split], like.indptr[: p + 1]
        fine = np.zeros(like.shape[0] - p)
        fine[layout.rows[split:] - p] = self._values[split:]
        return Root(sparse.csr_array(block, (p, p)), fine)

    def pullback(self, gradient: Array) -> dict[str, Array]:
        """From a gradient in the stored entries of `matrix`."""
        layout, sigma, threshold = self._layout, self._params["sigma"], self._params["threshold"]
        by_log = gradient * self._values
        total = np.bincount(layout.level, by_log, sigma.size) if sigma.ndim else by_log.sum()
        opening = (1 - self._gate) / layout.softness if self._soft else 0.0  # d log gate / d log|h|
        slopes = {
            "sigma": total / sigma,
            "threshold": -np.sum(by_log * opening) / threshold if self._soft else np.zeros(()),
        }
        if "entries" in self._params:
            slopes["entries"] = gradient * self._scale * self._gate * (1 + opening)
        return slopes
