"""A sum of terms in the data's space: their covariances added, which is quickest for few rows."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import cast

import numpy as np

from bayesmr.common.threads import stop_if_abandoned
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.factored import Covariance, FactoredGaussian
from bayesmr.gaussian.interface import Gaussian
from bayesmr.model.data import Data
from bayesmr.model.kernel import KernelTerm
from bayesmr.model.parameters import added
from bayesmr.model.rows import Rows
from bayesmr.model.term import Solver, keyed, own
from bayesmr.solvers.inverse_cholesky import InverseCholesky, has_neighbours
from bayesmr.solvers.neighbours import FEW_ROWS

_ENTRIES_AT_ONCE = 2**22
MOST_TARGETS = 1500  # for exact joint draws, whose cost is cubic in them


class DenseSum(Solver):
    tells_changes = True

    def __init__(self, terms: Mapping[str, KernelTerm], data: Data, engine: str) -> None:
        self.terms, self.rows, self.targets = terms, data.rows, data.rows.take(slice(0))
        self._data, self._engine = data, engine

    def gaussian(self, params: Params, noise: Array) -> FactoredGaussian:
        return FactoredGaussian(_Added(self, params), noise)

    def toward(self, targets: Rows) -> "DenseSum":
        solver = copy(self)
        solver.targets = targets
        return solver

    def for_draws(self, params: Params) -> Solver:
        if len(self.targets) <= MOST_TARGETS or not has_neighbours(self.terms):
            return self
        sparse = InverseCholesky.of(self.terms, self._data, FEW_ROWS, self._engine)
        return sparse.guided(params).toward(self.targets).for_draws(params)

    def changes(self, gaussian: Gaussian, nearby: Sequence[Params], columns: Array) -> Array:
        here = cast(_Added, cast(FactoredGaussian, gaussian).covariance)
        total = np.zeros((*columns.shape, len(nearby)))
        for key, term, params in here.terms:
            by, others = self.rows.factor(key), [own(key, term, p) for p in nearby]
            for j, column in enumerate((columns * by).T):
                total[:, j] += by * term.changes(self.rows.inputs[key], params, others, column)
        return total

    @property
    def factor_bytes(self) -> int:
        return 8 * len(self.rows) ** 2


class _Added(Covariance):
    def __init__(self, solver: DenseSum, params: Params) -> None:
        self._rows, self._targets = solver.rows, solver.targets
        self.terms = [(key, term, own(key, term, params)) for key, term in solver.terms.items()]

    def _between(self, first: Rows, second: Rows) -> Array:
        total = None
        for key, term, params in self.terms:
            matrix = term.between(first.inputs[key], second.inputs[key], params)
            if key in first.by or key in second.by:
                matrix *= first.factor(key) * second.factor(key).T
            total = matrix if total is None else np.add(total, matrix, out=total)
        return cast(Array, total)

    def at_data(self) -> Array:
        return self._between(self._rows, self._rows)

    def pullback(self, gradient: Array) -> dict[str, Array]:
        rows, slopes = self._rows, dict[str, Array]()
        for key, term, params in self.terms:
            scaled = gradient * np.outer(rows.by[key], rows.by[key]) if key in rows.by else gradient
            slopes = added(slopes, keyed(key, term.pullback(rows.inputs[key], params, scaled)))
        return slopes

    def targets(self) -> Iterator[tuple[Array, Array]]:
        step = max(_ENTRIES_AT_ONCE // len(self._rows), 1)
        for start in range(0, len(self._targets), step):
            stop_if_abandoned()
            chunk = self._targets.take(slice(start, start + step))
            variances = [
                term.variance(chunk.inputs[key], params) * chunk.factor(key)[:, 0] ** 2
                for key, term, params in self.terms
            ]
            yield self._between(self._rows, chunk), np.sum(variances, axis=0)

    def among_targets(self) -> Array:
        return self._between(self._targets, self._targets)
