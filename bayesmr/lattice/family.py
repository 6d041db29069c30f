"""A lattice at the data's locations: the Gaussians that share one sparse analysis."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.threads import together
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.averaged import Averaged
from bayesmr.gaussian.basis import BasisGaussian, BasisSystem, TargetChunk
from bayesmr.gaussian.block_kernels import Scatter
from bayesmr.gaussian.interface import Gaussian
from bayesmr.gaussian.structure import FieldFamily
from bayesmr.lattice.autoregression import CHUNK, Sites, chunks
from bayesmr.lattice.field import Field, FieldAtData

if TYPE_CHECKING:
    from bayesmr.lattice.base import LatticeBase


class _Target:
    """A chunk of prediction points, and its map onto the pattern of G."""

    def __init__(self, sites: Sites, system: BasisSystem) -> None:
        self.sites, self._system = sites, system

    @lazy
    def _scatter(self) -> Scatter:
        return self.sites.blocks.cliques.scatter(self._system.pattern)

    def chunk(self, field: Field) -> TargetChunk:
        return TargetChunk(self.sites.blocks, field.scale(self.sites), lambda: self._scatter)


class LatticeFamily(FieldFamily):
    structure: "LatticeBase"
    shares_factor = tells_changes = True

    def __init__(
        self,
        lattice: "LatticeBase",
        points: Array,
        weights: Array,
        engine: str,
        support: sparse.csr_array | None = None,
    ) -> None:
        super().__init__(lattice, points, weights, engine)
        self._sites, self.support = Sites(lattice._mesh, points), support
        blocks = self._sites.blocks if support is None else Averaged(support, self._sites.blocks)
        self.system = BasisSystem(blocks, lattice._system.pattern, self.engine)
        self._target_points = points[:0]
        self._kept_target: _Target | None = None

    def gaussian(self, params: Params) -> BasisGaussian:
        field = self.structure._field(params)
        at_data = FieldAtData(field, self._sites)
        targets = partial(self._target_chunks, field)
        return BasisGaussian(self.system, at_data, params["noise"], self.weights, targets)

    def changes(self, gaussian: Gaussian, nearby: Sequence[Params], columns: Array) -> Array:
        """With c = Q⁻¹Φᵀv, the field's part is dΦ c + ΦQ⁻¹(dΦᵀv − dQ c)."""
        here, blocks, prior = cast(BasisGaussian, gaussian), self.system.blocks, self.system.prior
        scale, solve = here.field.scale, cast(FieldAtData, here.field).autoregression.solve
        coefficients = solve(blocks.multiply_transposed(scale, columns))

        def parts(params: Params) -> tuple[Array, Array]:
            field = self.structure._field(params)
            moved = field.scale(self._sites) - scale
            stiffer = field.autoregression.precision - here.field.precision
            noisier = (params["noise"] ** 2 - here.noise**2) / self.weights[:, None]
            return (
                blocks.multiply(moved, coefficients) + noisier * columns,
                blocks.multiply_transposed(moved, columns) - prior.multiply(stiffer, coefficients),
            )

        direct, pulled = zip(*together(parts, nearby), strict=True)
        total = np.hstack(direct) + blocks.multiply(scale, solve(np.hstack(pulled)))
        return total.reshape(self.size, len(nearby), -1).swapaxes(1, 2)

    def toward(self, targets: Array) -> "LatticeFamily":
        """In a gap of the data, G lacks pairs of basis functions that meet at a target."""
        grids, family = self.structure._mesh, copy(self)
        extra = grids.cliques(targets)
        family.system = BasisSystem(self.system.blocks, self.system.prior, self.engine, extra)
        family._target_points = targets
        if len(targets) <= CHUNK:  # small enough to keep from one posterior draw to the next
            family._kept_target = _Target(Sites(grids, targets), family.system)
        return family

    def _target_chunks(self, field: Field) -> Iterator[TargetChunk]:
        if self._kept_target is not None:
            yield self._kept_target.chunk(field)
            return
        for sites in chunks(self.structure._mesh, self._target_points):
            yield _Target(sites, self.system).chunk(field)

    @property
    def factor_bytes(self) -> int:
        return self.system.analysis.factor_bytes

    @property
    def identity(self) -> tuple[Any, ...]:
        support = () if (s := self.support) is None else (s.data, s.indices, s.indptr)
        return *self.structure._identity(self.points), *support, self.weights, self.engine
