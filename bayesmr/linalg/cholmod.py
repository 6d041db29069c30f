"""The CHOLMOD engine, through either API of scikit-sparse."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from sksparse import cholmod

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array
from bayesmr.linalg.interface import NOT_POSITIVE_DEFINITE, Analysis, Factor, checked_logdet
from bayesmr.linalg.pattern import Pattern
from bayesmr.linalg.plan import Plan, inverse_permutation, make_plan
from bayesmr.linalg.supernodal import SupernodalFactor

# scikit-sparse 0.4 shares one workspace between a factor and its copies.
_LOCK = threading.RLock()


class _Api04:
    @staticmethod
    def analyze(lower: sparse.csc_matrix) -> Any:
        return cholmod.analyze(lower, mode="supernodal", ordering_method="metis")

    @staticmethod
    def refactorize(factor: Any, lower: sparse.csc_matrix) -> None:
        factor.cholesky_inplace(lower)

    @staticmethod
    def order(factor: Any) -> Array:
        return factor.P().astype(np.int64)

    @staticmethod
    def pivots(factor: Any) -> Array:
        return factor.D()

    @staticmethod
    def solve(factor: Any, columns: Array) -> Array:
        return factor.solve_A(columns)

    @staticmethod
    def solve_upper(factor: Any, columns: Array) -> Array:
        return factor.solve_Lt(columns, use_LDLt_decomposition=False)

    @staticmethod
    def triangle(factor: Any) -> sparse.sparray:
        return factor.copy().L()  # extracting L makes a factor simplicial


class _Api05:
    @staticmethod
    def analyze(lower: sparse.csc_matrix) -> Any:
        return cholmod.CholeskyFactor(
            sparse.csc_array(lower), lower=True, order="metis", supernodal_mode="supernodal"
        )

    @staticmethod
    def refactorize(factor: Any, lower: sparse.csc_matrix) -> None:
        factor.factorize(sparse.csc_array(lower))

    @staticmethod
    def order(factor: Any) -> Array:
        return factor.get_perm().astype(np.int64)

    @staticmethod
    def pivots(factor: Any) -> Array:
        return _Api05.triangle(factor).diagonal() ** 2

    @staticmethod
    def solve(factor: Any, columns: Array) -> Array:
        return factor.solve(columns)

    @staticmethod
    def solve_upper(factor: Any, columns: Array) -> Array:
        return factor.solve(columns, system="Lt")

    @staticmethod
    def triangle(factor: Any) -> sparse.sparray:
        return factor.copy().get_factor(kind="LL", lower=True)


api = _Api05 if hasattr(cholmod, "CholeskyFactor") else _Api04


@contextmanager
def _calling_cholmod() -> Iterator[None]:
    with _LOCK, warnings.catch_warnings():
        # 0.5 warns of badly scaled matrices; `checked_logdet` is the test of both engines.
        warnings.filterwarnings("ignore", "Matrix is nearly singular")
        try:
            yield
        except cholmod.CholmodNotPositiveDefiniteError:
            raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE) from None


class CholmodAnalysis(Analysis):
    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._layout = sparse.csc_matrix(pattern.lower(np.arange(pattern.nnz)))
        with _calling_cholmod():
            self._symbolic = api.analyze(self.matrix(np.ones(pattern.nnz)))
            self.order = api.order(self._symbolic)

    def widened(self, pattern: Pattern, added: Array) -> Analysis:
        return CholmodAnalysis(pattern)  # scikit-sparse takes no order

    def __reduce__(self) -> tuple[type, tuple[Pattern]]:
        return type(self), (self.pattern,)  # CHOLMOD's own objects cannot be pickled

    def matrix(self, values: Array) -> sparse.csc_matrix:
        """The lower triangle in the layout CHOLMOD reads."""
        layout = self._layout
        indices, indptr = layout.indices.astype(np.int32), layout.indptr.astype(np.int32)
        return sparse.csc_matrix((values[layout.data], indices, indptr), shape=layout.shape)

    @lazy
    def plan(self) -> Plan:
        """CHOLMOD has no selected inverse, so its factor is copied into these panels."""
        return make_plan(self.pattern, self.order)

    @property
    def factor_bytes(self) -> int:
        return 8 * self.plan.storage

    def _factorize(self, values: Array) -> Factor:
        with _calling_cholmod():
            factor = self._symbolic.copy()
            api.refactorize(factor, self.matrix(values))
            pivots = api.pivots(factor)
        logdet = checked_logdet(pivots, values[self.pattern.diagonal[self.order]])
        return CholmodFactor(self, factor, logdet)


class CholmodFactor(Factor):
    def __init__(self, analysis: CholmodAnalysis, factor: Any, logdet: float) -> None:
        self._analysis, self._factor, self.logdet = analysis, factor, logdet

    def solve(self, columns: Array) -> Array:
        with _calling_cholmod():
            return np.ascontiguousarray(api.solve(self._factor, columns))

    def draw(self, normals: Array) -> Array:
        out = np.empty(normals.shape)
        with _calling_cholmod():
            out[self._analysis.order] = api.solve_upper(self._factor, normals)
        return out

    def selected_inverse(self) -> Array:
        return self._in_panels().selected_inverse()

    def inverse_sandwich(self, middle: Array) -> Array:
        return self._in_panels().inverse_sandwich(middle)

    def _in_panels(self) -> SupernodalFactor:
        with _calling_cholmod():
            triangle = sparse.coo_array(api.triangle(self._factor))
        triangle.eliminate_zeros()  # CHOLMOD pads its supernodes in other places than we do
        plan = self._analysis.plan
        position = inverse_permutation(plan.order)[self._analysis.order]
        panels = np.zeros(plan.storage)
        panels[_panel_positions(plan, position[triangle.row], position[triangle.col])] = (
            triangle.data
        )
        return SupernodalFactor(plan, panels, self.logdet)


def _panel_positions(plan: Plan, rows: Array, columns: Array) -> Array:
    """Where entries of L lie in the plan's panels."""
    f, n = plan.fronts, plan.order.size
    fronts, width, below = np.arange(f.first.size - 1), np.diff(f.first), np.diff(f.row_start)
    s = np.repeat(fronts, width)[columns]
    under = np.searchsorted(np.repeat(fronts, below) * n + f.rows, s * n + rows) - f.row_start[s]
    place = np.where(rows < f.first[s + 1], rows - f.first[s], width[s] + under)
    return f.panel_start[s] + (columns - f.first[s]) * (width + below)[s] + place
