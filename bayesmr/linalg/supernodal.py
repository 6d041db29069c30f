"""The built-in engine: a multifrontal Cholesky factorisation in numba."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.lazy import lazy
from bayesmr.common.threads import serial_blas, together
from bayesmr.common.types import Array
from bayesmr.linalg import multifrontal, tangent
from bayesmr.linalg.interface import (
    COLUMNS_AT_ONCE,
    NOT_POSITIVE_DEFINITE,
    Analysis,
    Factor,
    checked_logdet,
)
from bayesmr.linalg.pattern import Pattern, offsets
from bayesmr.linalg.plan import Plan, make_plan, mended_order, nested_dissection
from bayesmr.linalg.storage import allocate


def _blas_threads(plan: Plan) -> AbstractContextManager[None]:
    return serial_blas() if len(plan.groups) == 1 else nullcontext()


class SupernodalAnalysis(Analysis):
    def __init__(self, pattern: Pattern, order: Array | None = None) -> None:
        self.pattern = pattern
        self.plan = make_plan(pattern, nested_dissection(pattern) if order is None else order)

    def widened(self, pattern: Pattern, added: Array) -> Analysis:
        rows = np.searchsorted(pattern.indptr, added, "right") - 1
        return SupernodalAnalysis(pattern, mended_order(self.plan, rows, pattern.indices[added]))

    @property
    def factor_bytes(self) -> int:
        return 8 * self.plan.storage

    def root(self, values: Array) -> sparse.csr_array:
        """An R with RRᵀ = A: the factor L, with its rows and columns in the order of A."""
        f, order, panels = self.plan.fronts, self.plan.order, self._factorize(values).panels
        parts = []
        for s in range(f.first.size - 1):
            own = np.arange(f.first[s], f.first[s + 1])
            rows = np.append(own, f.rows[f.row_start[s] : f.row_start[s + 1]])
            panel = np.triu(panels[f.panel_start[s] : f.panel_start[s + 1]].reshape(own.size, -1))
            j, i = np.nonzero(panel)
            parts.append((panel[j, i], order[rows[i]], order[own[j]]))
        data, *where = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((data, tuple(where)), (order.size, order.size))

    def _factorize(self, values: Array) -> "SupernodalFactor":
        plan = self.plan
        panels, work = allocate(plan.storage), np.empty(plan.workspace)

        def factorize(fronts: Array) -> bool:
            return multifrontal.factorize(plan.fronts, fronts, values, panels, work)

        with _blas_threads(plan):
            if not (all(together(factorize, plan.groups[:-1])) and factorize(plan.groups[-1])):
                raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE)
        diagonal = values[self.pattern.diagonal[plan.order]]
        return SupernodalFactor(plan, panels, checked_logdet(panels[plan.pivots] ** 2, diagonal))


@dataclass(frozen=True, eq=False)
class SupernodalFactor(Factor):
    plan: Plan
    panels: Array
    logdet: float

    def solve(self, columns: Array) -> Array:
        return self._substitute(columns, forward=True)

    def draw(self, normals: Array) -> Array:
        return self._substitute(normals, forward=False)

    def selected_inverse(self) -> Array:
        plan = self.plan
        out, work = np.empty(plan.fronts.entry_source.size), np.empty(plan.workspace)
        sizes = [np.diff(plan.fronts.panel_start)[fronts].max(initial=0) for fronts in plan.groups]
        starts = [*(2 * offsets(np.array(sizes[:-1], int)))[:-1], 0]  # the trunk works alone
        spare = np.empty(2 * max(sum(sizes[:-1]), sizes[-1]))

        def invert(i: int) -> None:
            front, scratch = spare[starts[i] :][: 2 * sizes[i]].reshape(2, -1)
            multifrontal.selected_inverse(
                plan.fronts, plan.groups[i], self.panels, work, front, scratch, out
            )

        with _blas_threads(plan):
            invert(-1)
            together(invert, range(len(sizes) - 1))
        return out

    def inverse_sandwich(self, middle: Array) -> Array:
        with _blas_threads(self.plan):
            return tangent.inverse_sandwich(self.plan.fronts, self.panels, middle)

    @lazy
    def _ranks(self) -> Array:
        return np.argsort(self.plan.order)

    @lazy
    def _owners(self) -> Array:
        widths = np.diff(self.plan.fronts.first)
        return np.repeat(np.arange(widths.size), widths)

    def _on_the_way(self, ranks: Array) -> tuple[Array, Array]:
        """The fronts from these rows to the root, and each row's place among those fronts' rows."""
        reached = np.bincount(self._owners[ranks], minlength=self._owners[-1] + 1) > 0
        multifrontal.reach(self.plan.fronts, self._owners, reached)
        return np.flatnonzero(reached), np.cumsum(reached[self._owners]) - 1

    def _few_quadratics(self, rows: sparse.csr_array) -> Array:
        entries, count = rows.tocoo(), rows.shape[0]
        chosen, place = self._on_the_way(ranks := self._ranks[entries.col])
        x = sparse.coo_array(
            (entries.data, (place[ranks], entries.row)), (place[-1] + 1, count)
        ).toarray()
        scratch = np.empty(self.plan.max_below * count)
        with serial_blas():
            multifrontal.forward(self.plan.fronts, chosen, place, self.panels, x, scratch)
        return np.einsum("ij,ij->j", x, x)

    def _inverse_among(self, index: Array, size: int) -> Array:
        order = np.argsort(self._ranks[index])
        ranks, out = self._ranks[index[order]], np.empty((index.size, index.size))

        def fill(start: int) -> None:
            """A band of the lower triangle, and its mirror image."""
            own = ranks[start : start + COLUMNS_AT_ONCE]
            needed, place = self._on_the_way(ranks[start:])
            x = np.zeros((place[-1] + 1, own.size))
            x[place[own], np.arange(own.size)] = 1.0
            given = place, self.panels, x, np.empty(self.plan.max_below * own.size)
            multifrontal.forward(self.plan.fronts, self._on_the_way(own)[0], *given)
            multifrontal.backward(self.plan.fronts, needed, *given)
            out[start:, start : start + own.size] = band = x[place[ranks[start:]]]
            out[start : start + own.size, start:] = band.T

        together(fill, range(0, index.size, COLUMNS_AT_ONCE))
        back = np.argsort(order)
        return out.take(back, axis=0).take(back, axis=1)

    def _substitute(self, columns: Array, forward: bool) -> Array:
        plan = self.plan
        if columns.ndim != 2 or len(columns) != plan.order.size or not columns.size:
            raise ValueError(f"Expected shape ({plan.order.size}, k), got {columns.shape}.")
        x = np.ascontiguousarray(columns.take(plan.order, axis=0), dtype=float)
        scratch = np.empty(plan.max_below * x.shape[1])
        with serial_blas():
            every = np.arange(plan.fronts.first.size - 1), np.arange(len(x))
            if forward:
                multifrontal.forward(plan.fronts, *every, self.panels, x, scratch)
            multifrontal.backward(plan.fronts, *every, self.panels, x, scratch)
        out = np.empty_like(x)
        out[plan.order] = x
        return out
