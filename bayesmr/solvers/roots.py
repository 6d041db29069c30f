"""A field at some knots as a function of standard normals, for likelihoods of any kind."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array, Params
from bayesmr.geometry.ordering import Tree
from bayesmr.linalg.interface import NOT_POSITIVE_DEFINITE
from bayesmr.model.kernel import KernelTerm, LocalTerm
from bayesmr.solvers.choice import MOST_DENSE
from bayesmr.solvers.neighbours import FAMILY
from bayesmr.solvers.regressions import NUGGET, Regressed, Regressions, Variables, substitute


class Root(ABC):
    """A Cholesky factor of the covariance. A knot's value needs only the normals up to its own."""

    def __init__(self, term: Any, knots: Array) -> None:
        self.term, self.knots = term, knots

    @abstractmethod
    def factor(self, params: Params) -> Any:
        """What the other methods need."""

    @abstractmethod
    def times(self, factor: Any, normals: Array) -> Array: ...

    @abstractmethod
    def pullback(
        self, factor: Any, params: Params, normals: Array, gradient: Array, deep: bool
    ) -> tuple[Array, Params]:
        """From a gradient in `times` to those in the normals and, if ``deep``, the parameters."""


class DenseRoot(Root):
    def factor(self, params: Params) -> Array:
        matrix = self.term.between(self.knots, self.knots, params)
        matrix.flat[:: len(matrix) + 1] *= 1 + NUGGET
        lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE)
        return lower

    def times(self, factor: Array, normals: Array) -> Array:
        return factor @ normals

    def pullback(
        self, factor: Array, params: Params, normals: Array, gradient: Array, deep: bool
    ) -> tuple[Array, Params]:
        """The covariance's gradient is L⁻ᵀ Φ L⁻¹, for half the lower triangle Φ of Lᵀg zᵀ."""
        pulled = gradient @ factor
        if not deep:
            return pulled, {}
        half = np.tril(np.outer(pulled, normals)).T
        half.flat[:: len(half) + 1] /= 2
        half = blas.dtrsm(0.5, factor, half, lower=True, trans_a=True, overwrite_b=True)
        half = blas.dtrsm(1.0, factor, half, side=True, lower=True, overwrite_b=True)
        by_entry = np.ascontiguousarray(half + half.T)
        by_entry.flat[:: len(half) + 1] *= 1 + NUGGET
        return pulled, self.term.pullback(self.knots, params, by_entry)


class SparseRoot(Root):
    """B⁻¹ √D, where each knot is regressed on a few earlier ones."""

    def __init__(self, term: LocalTerm, knots: Array) -> None:
        super().__init__(term, knots)
        count, effort = len(knots), FAMILY.in_a_volume() if term.dimension > 2 else FAMILY
        self._order, positions = np.arange(count), _positions(term, knots)
        table = Tree(positions).nearest(positions, effort.knot_on_knots, self._order, self._order)
        variables = Variables({"": knots}, {"": np.ones(count)}, np.ones(count, bool))
        self._regressions = Regressions({"": term}, variables, [table], lean=False)

    def factor(self, params: Params) -> Regressed:
        found = self._regressions.regress(params, np.zeros(len(self.knots)))
        if not (found.variances > 0).all():
            raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE)
        return found

    def times(self, factor: Regressed, normals: Array) -> Array:
        errors = np.sqrt(factor.variances) * normals
        return substitute(factor.matrix, self._order, errors[:, None])[:, 0]

    def pullback(
        self, factor: Regressed, params: Params, normals: Array, gradient: Array, deep: bool
    ) -> tuple[Array, Params]:
        matrix, sd = factor.matrix, np.sqrt(factor.variances)
        by_error = substitute(matrix, self._order, gradient[:, None].copy(), transposed=True)[:, 0]
        if not deep:
            return by_error * sd, {}
        values = self.times(factor, normals)
        by_entry = -np.repeat(by_error, np.diff(matrix.indptr)) * values[matrix.indices]
        slopes, _ = self._regressions.pullback(factor, by_entry, by_error * normals / (2 * sd))
        return by_error * sd, slopes


def _positions(term: LocalTerm, inputs: Array) -> Array:
    return term.positions(inputs, {p.name: p.start for p in term.parameters({}, 1.0)})


def in_order(term: KernelTerm, knots: Array) -> Array:
    """From coarse to fine, so that the first normals decide the wide pattern."""
    positions = _positions(term, knots) if isinstance(term, LocalTerm) else knots
    order = Tree(positions).coarse_to_fine()
    if np.unique(order).size < len(knots):  # some are too close to tell apart
        order = np.concatenate([order, np.arange(len(knots))])
        order = order[np.sort(np.unique(order, return_index=True)[1])]
    return knots[order]


def root_at(term: KernelTerm, knots: Array) -> Root:
    if isinstance(term, LocalTerm) and len(knots) > MOST_DENSE:
        return SparseRoot(term, knots)
    require_memory(48.0 * len(knots) ** 2, f"A dense covariance of {len(knots):,} locations")
    return DenseRoot(term, knots)
