"""A lattice field as a function of standard normals, for likelihoods that are not Gaussian."""

from typing import TYPE_CHECKING

import numpy as np

from bayesmr.common.types import Array, Params
from bayesmr.lattice.autoregression import Autoregression
from bayesmr.lattice.coefficients import LatticeCoefficients
from bayesmr.model.parameters import added

if TYPE_CHECKING:
    from bayesmr.lattice.base import LatticeBase

AUTOREGRESSIVE = ("kappa", "anisotropy", "sar", "kappa_slopes", "anisotropy_slopes")


class NonCentred:
    """The last autoregression is kept with its variances: often it is constant."""

    def __init__(self, lattice: "LatticeBase", points: Array) -> None:
        self.lattice, self.sites = lattice, lattice.basis(points)
        self._last: tuple[list[bytes], Autoregression, Array | None] | None = None

    def _field(self, params: Params) -> tuple[LatticeCoefficients, Array]:
        key = [params[name].tobytes() for name in AUTOREGRESSIVE if name in params]
        last = self._last
        if last is None or last[0] != key:
            autoregression = self.lattice.system.autoregression(
                {n: v.copy() for n, v in params.items()}
            )
            variances = autoregression.variances(self.sites) if self.lattice.normalize else None
            last = self._last = key, autoregression, variances
        field = self.lattice.coefficients(params, last[1])
        return field, field.scale(self.sites, last[2])

    def values(self, normals: Array, params: Params) -> Array:
        field, scale = self._field(params)
        return self.sites.blocks.multiply(scale, field.color(normals[:, None]))[:, 0]

    def matrix(self, params: Params) -> Array:
        """What `values` multiplies the normals by, (points, basis functions)."""
        field, scale = self._field(params)
        return self.sites.blocks.multiply(scale, field.color(np.eye(self.lattice.n_basis)))

    def pullback(
        self, gradient: Array, normals: Array, params: Params, deep: bool
    ) -> tuple[Array, dict[str, Array]]:
        """In the normals and the parameters; in the autoregression's only if ``deep``."""
        (field, scale), blocks = self._field(params), self.sites.blocks
        normals, gradient = normals[:, None], gradient[:, None]
        by_scale = blocks.bilinear(gradient, field.color(normals))
        pulled, slopes = field.autoregression.color_pullback(
            normals, blocks.multiply_transposed(scale, gradient)
        )
        return pulled[:, 0], added(slopes, field.scale_pullback(self.sites, scale, by_scale, deep))
