"""A lattice at the data's locations: the Gaussians that share one sparse analysis."""

from collections.abc import Iterator
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, Any

from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.basis import BasisGaussian, BasisSystem, TargetChunk
from bayesmr.gaussian.block_kernels import Scatter
from bayesmr.gaussian.structure import FieldFamily
from bayesmr.lattice.field import CHUNK, Field, FieldAtData, Sites, chunks
from bayesmr.lattice.sar import Precisions
from bayesmr.lattice.wendland import basis_cliques

if TYPE_CHECKING:
    from bayesmr.lattice.structure import Lattice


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
    structure: "Lattice"

    def __init__(self, lattice: "Lattice", points: Array, weights: Array, engine: str) -> None:
        super().__init__(lattice, points, weights, engine)
        self._sites = Sites(lattice._grids, points)
        self._precisions = Precisions(lattice._grids)
        self.system = BasisSystem(self._sites.blocks, self._precisions.pattern, self.engine)
        self._target_points = points[:0]
        self._kept_target: _Target | None = None

    def gaussian(self, params: Params) -> BasisGaussian:
        field = self.structure._field(params)
        at_data = FieldAtData(field, self._sites, self._precisions)
        targets = partial(self._target_chunks, field)
        return BasisGaussian(self.system, at_data, params["noise"], self.weights, targets)

    def toward(self, targets: Array) -> "LatticeFamily":
        """In a gap of the data, G lacks pairs of basis functions that meet at a target."""
        grids, family = self.structure._grids, copy(self)
        extra = basis_cliques(grids, targets)
        family.system = BasisSystem(self.system.blocks, self.system.prior, self.engine, extra)
        family._target_points = targets
        if len(targets) <= CHUNK:  # small enough to keep from one posterior draw to the next
            family._kept_target = _Target(Sites(grids, targets), family.system)
        return family

    def _target_chunks(self, field: Field) -> Iterator[TargetChunk]:
        if self._kept_target is not None:
            yield self._kept_target.chunk(field)
            return
        for sites in chunks(self.structure._grids, self._target_points):
            yield _Target(sites, self.system).chunk(field)

    @property
    def factor_bytes(self) -> int:
        return self.system.analysis.factor_bytes

    @property
    def identity(self) -> tuple[Any, ...]:
        return repr(self.structure), self.structure.bounds, self.points, self.weights, self.engine
