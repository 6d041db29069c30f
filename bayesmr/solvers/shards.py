"""Some rows of B, D and H, and their shares of each calculation. They need no other shard's.

The symbols are those of `inverse_cholesky`. A shard numbers its variables for itself: first its
*halo*, which is the neighbours that other shards own, and then its own.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.types import Array, Params
from bayesmr.linalg import Pattern
from bayesmr.linalg.gram import Gram
from bayesmr.linalg.products import outer_on, product_on, sampled_product
from bayesmr.model.kernel import LocalTerm
from bayesmr.solvers.regressions import Regressed, Regressions, Variables


class Reach(NamedTuple):
    """The variables that a shard sees, by their numbers among all."""

    halo: Array
    own: slice

    @classmethod
    def of(cls, tables: Sequence[Array], first: int) -> "Reach":
        """For the variables from ``first`` on, which have these neighbours."""
        stop = first + sum(map(len, tables))
        outside = [table[(table >= stop) | ((table >= 0) & (table < first))] for table in tables]
        return cls(np.unique(np.concatenate(outside)), slice(first, stop))

    @property
    def points(self) -> Array:
        return np.append(self.halo, np.arange(self.own.start, self.own.stop))

    def renumbered(self, table: Array) -> Array:
        number = np.empty(max(self.own.stop, self.halo.max(initial=0)) + 2, np.int32)
        number[self.points], number[-1] = np.arange(self.points.size), -1
        return number[table]

    def take(self, values: Array) -> Array:
        return np.concatenate([values[self.halo], values[self.own]])

    def add(self, share: Array, total: Array) -> None:
        total[self.halo] += share[: self.halo.size]
        total[self.own] += share[self.halo.size :]


class Shard:
    """What stays when the parameters change. ``t`` has only the unknowns that it reaches."""

    def __init__(
        self, fields: Mapping[str, LocalTerm], variables: Variables, tables: Sequence[Array],
        lean: bool, t: sparse.csr_array,
    ) -> None:  # fmt: skip
        self.regressions, self.t = Regressions(fields, variables, tables, lean), t
        self.latent = variables.latent
        self.h = self.regressions.matrix(np.ones(self.regressions.entries, bool)) @ t.astype(bool)
        self.h.sort_indices()
        self.gram = Gram(self.h)

    def pattern(self) -> Pattern:
        """Of its share of G."""
        return self.gram.pattern

    def like_h(self, values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, self.h.indices, self.h.indptr), self.h.shape)

    def at(self, params: Params, noise: Array) -> tuple["Shard", Regressed, sparse.csr_array]:
        """With B and H, for the noise that the regressions see."""
        found = self.regressions.regress(params, noise)
        return self, found, self.like_h(product_on(found.matrix, self.t, self.h))


class Weighted:
    """A shard at given parameters, with any noise that is just added to its own variables' D."""

    def __init__(self, at: tuple[Shard, Regressed, sparse.csr_array], added: Array) -> None:
        self._shard, self._regressed, self._h = at
        self._b, self._first = self._regressed.matrix, self._shard.regressions.first
        self._variances = self._regressed.variances + added
        self._precision = np.append(np.zeros(self._first), 1 / self._variances)
        self._traces: tuple[Array, Array] | None = None

    def gram(self) -> tuple[Array, float]:
        """Of HᵀD⁻¹H and log|D|. The latter is not finite if a block is singular."""
        return self._shard.gram.values(self._h.data, self._precision), np.log(self._variances).sum()

    def rows(self) -> tuple[sparse.csr_array, Array]:
        """Its own rows of B and D."""
        return self._b[self._first :], self._variances

    def projected(self, x: Array, has_neighbours: bool) -> Array:
        """Of HᵀD⁻¹Bx. Unless any neighbour of a variable has a value in x, Bx is x."""
        return self._h.T @ (self._precision[:, None] * (self._b @ x if has_neighbours else x))

    def dual(self, x: Array) -> Array:
        """Of BᵀD⁻¹Bx."""
        return self._b.T @ (self._precision[:, None] * (self._b @ x))

    def _traced(self, inverse: Array) -> tuple[Array, Array]:
        """HG⁻¹ on the pattern of H, and the diagonal of D⁻¹ − D⁻¹HG⁻¹HᵀD⁻¹."""
        if self._traces is None:
            product = self._shard.gram.times_inverse(self._h.data, inverse)
            spread = self._shard.like_h(product * self._h.data) @ np.ones(self._h.shape[1])
            found = product, self._precision * (1 - self._precision * spread)
            if not self._regressed.kept:
                return found
            self._traces = found
        return self._traces

    def gradient(
        self, inverse: Array, x: Array, weights: Array, count: float
    ) -> tuple[Params, Array, Array]:
        """Of `Factorized.gradient`: in the parameters, in the regressions' noise, and in D."""
        product, diagonal = self._traced(inverse)
        scaled = self._precision[:, None] * (self._b @ x)
        by_variance = (scaled**2 @ weights - count * diagonal) / 2
        product = product * np.repeat(-count * self._precision, np.diff(self._h.indptr))
        by_entry = sampled_product(self._shard.like_h(product), self._shard.t, self._b)
        by_entry -= outer_on(scaled * weights, x, self._b)
        found = self._shard.regressions.pullback(
            self._regressed, by_entry, by_variance[self._first :]
        )
        return *found, by_variance

    def error_precision(self, inverse: Array) -> Array:
        """The diagonal of C⁻¹ at its own variables, if no row is regressed on another."""
        return self._traced(inverse)[1][self._first :]

    def influence(self, own: bool) -> tuple[sparse.csr_array, Array]:
        """Of BᵀD⁻¹H and the diagonal of BᵀD⁻¹B, at the rows of the data that it owns or borrows."""
        chosen = ((np.arange(self._precision.size) >= self._first) == own) & ~self._shard.latent
        columns = self._b[:, np.flatnonzero(chosen)].T.tocsr()
        diagonal = columns.power(2) @ self._precision
        columns.data *= self._precision[columns.indices]
        return columns @ self._h, diagonal

    def changes(self, nearby: Sequence[Params], x: Array, w: Array) -> Array:
        """Of dBᵀw + BᵀD⁻¹(dB x − dD w), for each step."""
        direct, pulled = self._shard.regressions.changes(self._regressed, nearby, x, w)
        direct *= self._precision[:, None]
        return np.subtract(pulled, self._b.T @ direct, out=pulled)
