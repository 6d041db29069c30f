"""A wavelet covariance at the data's locations, in the dense or the latent form."""

from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.dense import DenseField, DenseGaussian
from bayesmr.gaussian.interface import Gaussian
from bayesmr.gaussian.latent import LatentField, LatentGaussian, LatentSystem
from bayesmr.gaussian.structure import FieldFamily
from bayesmr.wavelet.gate import GatedRoot
from bayesmr.wavelet.roots import SINGULAR

if TYPE_CHECKING:
    from bayesmr.wavelet.rooted import RootedWavelet

_MOST_DENSE = 2500  # locations
_ROWS_AT_ONCE = 1024


class WaveletField(DenseField, LatentField):
    def __init__(self, family: "WaveletFamily", params: Params) -> None:
        self._layout = family.structure._layout
        self._gated = GatedRoot(self._layout, params)
        self._data, self._targets = family.network, family.targets
        self.repeats = family.repeats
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


class WaveletFamily(FieldFamily):
    """A modest network is faster dense, as one inverse serves every pattern of missing values."""

    structure: "RootedWavelet"

    def __init__(self, rooted: "RootedWavelet", points: Array, weights: Array, engine: str) -> None:
        super().__init__(rooted, points, weights, engine)
        self._dense = engine == "auto" and len(points) <= _MOST_DENSE
        self.rough = () if rooted._layout.softness else ("threshold",)
        self.network = rooted._network(rooted._wavelet._nodes(points))
        self._aim(points[:0])

    def _aim(self, targets: Array) -> None:
        nodes, self.repeats = np.unique(
            self.structure._wavelet._nodes(targets), return_inverse=True
        )
        self.targets = self.structure._network(nodes)
        root = self.structure._layout.matrix
        self._system = LatentSystem(self.network.basis, self.targets.basis, root, self.engine)

    def gaussian(self, params: Params) -> Gaussian:
        field, noise = WaveletField(self, params), params["noise"]
        if noise > 0 and not self._dense:
            return LatentGaussian(field, noise, self.weights, self._system)
        gaussian = DenseGaussian(field, noise, self.weights)
        if noise == 0:
            try:
                _ = gaussian.inverse
            except NotPositiveDefiniteError:
                raise NotPositiveDefiniteError(SINGULAR) from None
        return gaussian

    def toward(self, targets: Array) -> "WaveletFamily":
        family = copy(self)
        family._aim(targets)
        return family

    @property
    def factor_bytes(self) -> int:
        return 8 * self.size if self._dense else self._system.analysis.factor_bytes

    @property
    def identity(self) -> tuple[Any, ...]:
        layout, wavelet = self.structure._layout, self.structure._wavelet
        root = layout.matrix.data, layout.matrix.indices, layout.matrix.indptr, layout.softness
        return (
            repr(wavelet),
            wavelet.bounds,
            *root,
            self.points,
            self.weights,
            self.engine,
            self._dense,
        )
