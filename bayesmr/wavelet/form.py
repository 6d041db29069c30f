"""A wavelet covariance at the data's locations, in the dense or the root form."""

from typing import TYPE_CHECKING

import numpy as np

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.dense import DenseGaussian, DenseKernel
from bayesmr.gaussian.interface import Gaussian
from bayesmr.gaussian.root import RootGaussian, RootKernel, RootSystem
from bayesmr.model.rows import Rows
from bayesmr.model.term import Solver
from bayesmr.wavelet.gate import GatedRoot
from bayesmr.wavelet.roots import SINGULAR

if TYPE_CHECKING:
    from bayesmr.wavelet.rooted import RootedWavelet

MOST_DENSE = 2500  # locations
_ROWS_AT_ONCE = 1024


class WaveletKernel(DenseKernel, RootKernel):
    def __init__(self, solver: "WaveletForm", params: Params) -> None:
        self._layout = solver.field.layout
        self._gated = GatedRoot(self._layout, params)
        self._data, self._targets = solver.network, solver.targets
        self.repeats = solver.repeats
        self.root = self._gated.matrix

    @lazy
    def _loadings(self) -> Array:
        return self._data.loadings(self._gated.root)

    def covariance(self) -> Array:
        return self._loadings @ self._loadings.T + self._data.fine_covariance(self._gated.root)

    def pullback(self, gradient: Array) -> dict[str, Array]:
        """The gradient in H is 2ΦᵀgΦH, needed only where H has entries."""
        layout, root, data = self._layout, self._gated.root, self._data
        slopes, pulled = np.empty(self.root.nnz), 2 * gradient @ self._loadings
        for first in range(0, layout.width, _ROWS_AT_ONCE):
            last = min(first + _ROWS_AT_ONCE, layout.width)
            span = slice(self.root.indptr[first], self.root.indptr[last])
            block = data.coupled[:, first:last].T @ pulled
            slopes[span] = block[layout.rows[span] - first, self.root.indices[span]]
        fine = np.zeros(root.fine.size)
        fine[data.touched] = 2 * root.fine[data.touched] * data.fine_quadratics(gradient)
        slopes[layout.split :] = fine[layout.rows[layout.split :] - layout.width]
        return self.pullback_root(slopes)

    def pullback_root(self, gradient: Array) -> dict[str, Array]:
        return self._gated.pullback(gradient)

    def cross(self, columns: Array) -> Array:
        return self._targets.basis @ (self.root @ (self.root.T @ (self._data.basis.T @ columns)))

    def target_variance(self) -> Array:
        return self._targets.variance(self._gated.root)

    def draw(
        self, rng: np.random.Generator, count: int, noise_variance: Array
    ) -> tuple[Array, Array]:
        coefficients = self.root @ rng.normal(size=(self.root.shape[0], count))
        noise = np.sqrt(noise_variance)[:, None] * rng.normal(size=(self._data.size, count))
        return self._data.basis @ coefficients + noise, self._targets.basis @ coefficients


class WaveletForm(Solver):
    """A modest network is faster dense, as one inverse serves every pattern of missing values."""

    def __init__(self, field: "RootedWavelet", points: Array, targets: Array | None = None) -> None:
        self.field, self._points, wavelet = field, points, field.wavelet
        self._dense = field.engine == "auto" and len(points) <= MOST_DENSE
        self.network = field.network(wavelet.nearest_nodes(points))
        nodes = wavelet.nearest_nodes(points[:0] if targets is None else targets)
        nodes, self.repeats = np.unique(nodes, return_inverse=True)
        self.targets = field.network(nodes)
        bases = self.network.basis, self.targets.basis
        self.system = RootSystem(*bases, field.layout.matrix, field.engine)

    def gaussian(self, params: Params, noise: Array) -> Gaussian:
        kernel = WaveletKernel(self, params)
        if noise.all() and not self._dense:
            return RootGaussian(kernel, noise, self.system, not np.ndim(params.get("noise", 0)))
        gaussian = DenseGaussian(kernel, noise)
        if not np.all(params.get("noise", 1.0)):  # a family adds its own noise later
            try:
                _ = gaussian.inverse
            except NotPositiveDefiniteError:
                raise NotPositiveDefiniteError(SINGULAR) from None
        return gaussian

    def toward(self, targets: Rows) -> "WaveletForm":
        return WaveletForm(self.field, self._points, targets.points)

    @property
    def factor_bytes(self) -> int:
        return 8 * len(self._points) if self._dense else self.system.analysis.factor_bytes
