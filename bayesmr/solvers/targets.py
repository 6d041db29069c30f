"""Prediction with the inverse Cholesky solver: each target is one more variable to regress."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.lazy import lazy
from bayesmr.common.placement import Placement
from bayesmr.common.types import Array, Params
from bayesmr.linalg import Factor
from bayesmr.linalg.interface import NOT_POSITIVE_DEFINITE
from bayesmr.model.kernel import FiniteTerm
from bayesmr.model.rows import Rows
from bayesmr.model.term import unseen_root
from bayesmr.solvers.neighbours import Layout
from bayesmr.solvers.regressions import Regressions, needs_lean, substitute
from bayesmr.solvers.shards import Reach
from bayesmr.solvers.system import shard_ends

_NO_NOISE = 1e-100  # so that a target without any field can still be a neighbour


class Known(NamedTuple):
    """The posterior: x and c have these means, x − Tc is fixed, and c has the precision G."""

    params: Params
    noise: Array
    variables: Array
    unknowns: Array
    t: sparse.csr_array
    factor: Factor


def functions_at(terms: Mapping[str, FiniteTerm], rows: Rows) -> sparse.csr_array:
    """The functions of all the smooths and groups, side by side."""
    each = [t.functions(rows.inputs[key])[0].multiply(rows.factor(key)) for key, t in terms.items()]
    return sparse.hstack([sparse.csr_array((len(rows), 0)), *each], format="csr")


def _regressed(
    regressions: Regressions, params: Params, noise: Array
) -> tuple[sparse.csr_array, Array]:
    """B and D, given the noise of the variables before the targets."""
    found = regressions.regress(
        params, np.append(noise, np.full(regressions.size - noise.size, _NO_NOISE))
    )
    if np.isnan(found.variances).any():
        raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE)
    return found.matrix, found.variances.clip(0)


class Targets:
    """They are worked on in an order that keeps close ones together."""

    def __init__(
        self, layout: Layout, finite: Mapping[str, FiniteTerm], rows: Rows, placement: Placement
    ) -> None:
        self._layout, self._finite, order = layout, finite, layout.by_place(rows)
        self._rows, self._back = rows.take(order), np.argsort(order)
        self._first, self._placement = layout.variables.latent.size, placement
        knots = sparse.csr_array((len(rows), self._first - layout.rows.size))
        self._direct = sparse.hstack([knots, functions_at(finite, self._rows)], format="csr")
        self._parts = [slice(*ends) for ends in shard_ends(len(rows), placement)]
        self._halos: list[Array] = []
        self._last: tuple[Params, sparse.csr_array, Array] | None = None  # `covary` reuses B and D
        self._tiles = placement.make(Regressions, len(self._parts), self._recipes())

    def _recipes(self) -> Iterator[tuple[Any, ...]]:
        """Each tile's arguments. It notes each one's neighbours on the way."""
        layout = self._layout
        for part in self._parts:
            table = layout.neighbours(rows := self._rows.take(part))
            reach = Reach.of([table], self._first)
            self._halos.append(reach.halo)
            variables = layout.variables.take(reach.halo).then(layout.as_variables(rows))
            yield (
                layout.fields,
                variables,
                [reach.renumbered(table)],
                needs_lean(len(self._rows), table.shape[1]),
            )

    @lazy
    def _jointly(self) -> tuple[Regressions, Array]:
        layout, rows = self._layout, self._rows
        earlier, order = layout.earlier_targets(rows)
        table = np.hstack([layout.neighbours(rows), earlier])
        variables = layout.variables.then(layout.as_variables(rows))
        return Regressions(layout.fields, variables, [table], needs_lean(*table.shape)), order

    def _each_tile(
        self, known: Known
    ) -> Iterator[tuple[sparse.csr_array, sparse.csr_array, Array]]:
        """The targets' weights on the variables and on the coefficients, and what those leave."""
        each = ((known.params, known.noise[halo]) for halo in self._halos)
        found = self._placement.get(_regressed, self._tiles, each)
        for part, halo, (matrix, left) in zip(self._parts, self._halos, found, strict=True):
            rows = matrix[halo.size :, : halo.size]
            weights = -rows.data, halo[rows.indices], rows.indptr
            yield sparse.csr_array(weights, (left.size, self._first)), self._direct[part], left

    def _unseen(self, params: Params) -> sparse.csr_array:
        return unseen_root(self._finite, self._rows, params)

    def _means(self, known: Known) -> Array:
        each = [weights @ known.variables for weights, _, _ in self._each_tile(known)]
        return np.concatenate(each) + self._direct @ known.unknowns

    def krige(self, known: Known) -> tuple[Array, Array]:
        means, variances = [], []
        for weights, direct, left in self._each_tile(known):
            means.append(weights @ known.variables + direct @ known.unknowns)
            variances.append(left + known.factor.quadratics(weights @ known.t + direct))
        variance = np.concatenate(variances) + self._unseen(known.params).power(2).sum(axis=1)
        return np.concatenate(means)[self._back], variance[self._back]

    def covary(self, known: Known, columns: Array) -> tuple[Array, Array, Array]:
        """Their covariance times the columns. For those sums of the targets, also their weights on
        the variables, and their covariances with them."""
        (regressions, order), first = self._jointly, self._first
        if self._last is None or self._last[0] is not known.params:
            self._last = known.params, *_regressed(regressions, known.params, known.noise)
        (_, matrix, left), columns = self._last, columns[np.argsort(self._back)]
        pulled = np.vstack([np.zeros((first, columns.shape[1])), columns])
        substitute(matrix, order, pulled, transposed=True)
        unknowns = known.factor.solve(known.t.T @ pulled[:first] + self._direct.T @ columns)
        variables, unseen = known.t @ unknowns, self._unseen(known.params)
        fields = substitute(matrix, order, np.vstack([variables, left[:, None] * pulled[first:]]))
        product = fields[first:] + self._direct @ unknowns + unseen @ (unseen.T @ columns)
        return product[self._back], pulled[:first], variables

    def simulate(self, known: Known, rng: np.random.Generator) -> Array:
        """Joint draws about the means of `krige`, one for each column."""
        (regressions, order), count = self._jointly, known.unknowns.shape[1]
        (matrix, left), unseen = (
            _regressed(regressions, known.params, known.noise),
            self._unseen(known.params),
        )
        unknowns = known.factor.draw(rng.normal(size=known.unknowns.shape))
        errors = np.sqrt(left)[:, None] * rng.normal(size=(left.size, count))
        fields = substitute(matrix, order, np.vstack([known.t @ unknowns, errors]))[self._first :]
        others = self._direct @ unknowns + unseen @ rng.normal(size=(unseen.shape[1], count))
        return (self._means(known) + fields + others)[self._back]
