"""The Gaussian of the inverse Cholesky solver, put together from its shards' shares."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.interface import Conditioned, Gaussian, Solution
from bayesmr.linalg.interface import NOT_POSITIVE_DEFINITE
from bayesmr.linalg.pattern import index_type, offsets
from bayesmr.model.parameters import added
from bayesmr.model.term import keyed, own
from bayesmr.solvers.regressions import substitute
from bayesmr.solvers.shards import Shard, Weighted
from bayesmr.solvers.system import System
from bayesmr.solvers.targets import Known, Targets, functions_at

if TYPE_CHECKING:
    from bayesmr.solvers.inverse_cholesky import InverseCholesky

_ENDLESS_NOISE = 1e150
_COLUMNS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class ShardedGaussian(Gaussian):
    solver: "InverseCholesky"
    params: Params
    noise: Array
    kept: dict[System, tuple[Array, list[Any]]] = field(default_factory=dict)  # `noisier` shares it

    def weighted(self, system: System) -> list[Any]:
        """Handles on each shard's `Weighted`. Unless rows are neighbours, B needs no noise."""
        on_rows, spread, keep = (
            system.layout.on_rows,
            system.spread(self.noise),
            system.placement.keep,
        )
        noise, regressed = self.kept.get(system, (None, None))
        if regressed is None or (on_rows and noise is not self.noise):
            each = ((self.params, on_rows * reach.take(spread)) for reach in system.reaches)
            regressed = keep(Shard.at, system.shards, each)
            self.kept.clear()
            self.kept[system] = self.noise, regressed
        return keep(
            Weighted, regressed, ((0.0 if on_rows else spread[r.own],) for r in system.reaches)
        )

    def _whole(self, system: System, weighted: list[Any]) -> tuple[sparse.csr_array, Array]:
        """All of B and D in one place, which a triangular solve needs."""
        indptr = offsets(system.widths)
        indices, values = np.empty(indptr[-1], np.int32), np.empty(indptr[-1])
        variances = np.empty(system.size)
        found = system.placement.get(Weighted.rows, weighted, [()] * len(weighted))
        for reach, (rows, variances[reach.own]) in zip(system.reaches, found, strict=True):
            entries = slice(indptr[reach.own.start], indptr[reach.own.stop])
            indices[entries], values[entries] = reach.points[rows.indices], rows.data
        if not np.all(variances > 0):
            raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE)
        indptr = indptr.astype(index_type(indptr[-1]))
        return sparse.csr_array((values, indices, indptr), (system.size,) * 2), variances

    @lazy
    def coefficient_sd(self) -> Array:
        each = [t.deviations(own(key, t, self.params)) for key, t in self.solver.finite.items()]
        return np.concatenate([np.empty(0), *each])

    def observe(self, present: Array) -> "FactorizedShards":
        if present.any():
            return FactorizedShards(self, self.solver.system(present))
        # No value tells as little as one value that is drowned in noise.
        drowned = ShardedGaussian(self.solver, self.params, np.full(present.size, _ENDLESS_NOISE))
        observed = drowned.observe(np.arange(present.size) == 0)
        observed.logdet = 0.0
        return observed

    @lazy
    def names(self) -> list[str]:
        each = [keyed(key, own(key, term, self.params)) for key, term in self.solver.terms.items()]
        return list(dict.fromkeys(name for params in each for name in params))

    def pullback(self, gradient: tuple[Array, ...]) -> dict[str, Array]:
        return dict(zip(self.names, gradient[:-1], strict=True))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        n, sd = self.noise.size, self.coefficient_sd[:, None]
        system = self.solver.system(np.ones(n, bool))
        matrix, variances = self._whole(system, self.weighted(system))
        x = np.sqrt(variances)[:, None] * rng.normal(size=(variances.size, count))
        fields = system.at_rows(substitute(matrix, system.order, x), n)
        functions = functions_at(self.solver.finite, self.solver.rows)
        finite = self.solver.finite.values()
        each = [term.color(rng.normal(size=(term.size, count))) for term in finite]
        return fields + functions @ (sd * np.vstack([np.empty((0, count)), *each]))

    def field_changes(self, system: System, nearby: Sequence[Params], column: Array) -> Array:
        """The fields' part of `Solver.changes`, for one column v.

        The variables' covariance is K = B⁻¹DB⁻ᵀ. With w = B⁻ᵀv and x = Kv, the change in Kv is
        −K (dBᵀw + BᵀD⁻¹(dB x − dD w)).
        """
        matrix, variances = self._whole(system, weighted := self.weighted(system))
        w = substitute(matrix, system.order, system.spread(column[:, None]), transposed=True)
        x = substitute(matrix, system.order, variances[:, None] * w)
        each = ((nearby, reach.take(x[:, 0]), reach.take(w[:, 0])) for reach in system.reaches)
        total = system.added(system.placement.get(Weighted.changes, weighted, each), len(nearby))
        substitute(matrix, system.order, total, transposed=True)
        total *= -variances[:, None]
        substitute(matrix, system.order, total)
        if column.size > system.size:
            return system.at_rows(total, column.size)
        for start in range(0, len(nearby), _COLUMNS_AT_ONCE):  # in place, since it may be huge
            part = total[:, start : start + _COLUMNS_AT_ONCE]
            part[: column.size] = system.at_rows(part, column.size)
        return total[: column.size]


class FactorizedShards(Conditioned):
    """A solution's primal is x at the data's rows, and then the unknowns c."""

    def __init__(self, gaussian: ShardedGaussian, system: System) -> None:
        self._gaussian, self._system, self._count = gaussian, system, gaussian.noise.size
        self._weighted, sd = gaussian.weighted(system), gaussian.coefficient_sd
        self._knots = system.pattern.size - sd.size
        values, logdet = np.zeros(system.pattern.nnz), 2 * np.log(sd).sum()
        logdet -= sum(term.logdet for term in gaussian.solver.finite.values())
        prior = system.prior
        entries = prior.data / sd[prior.row] / sd[prior.col]
        self._prior = sparse.coo_array((entries, prior.coords), prior.shape)
        values[system.prior_positions] = entries
        shares = self._each(Weighted.gram, [()] * len(self._weighted))
        for positions, (share, own_logdet) in zip(system.positions, shares, strict=True):
            values[positions] += share
            logdet += own_logdet
        if not np.isfinite(logdet):
            raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE)
        self._factor = system.analysis.factorize(values)
        self.logdet = self._factor.logdet + logdet

    def _each(self, function: Callable[..., Any], arguments: Any) -> Iterator[Any]:
        return self._system.placement.get(function, self._weighted, arguments)

    def solve(self, columns: Array) -> Solution:
        system, n, width = self._system, self._count, columns.shape[1]
        x, pulled = system.spread(columns), np.zeros((system.pattern.size, width))
        each = ((reach.take(x), system.layout.on_rows) for reach in system.reaches)
        for index, share in zip(system.unknowns, self._each(Weighted.projected, each), strict=True):
            pulled[index] -= share
        unknowns = self._factor.solve(pulled)
        x += system.t @ unknowns
        dual = system.added(
            self._each(Weighted.dual, ((r.take(x),) for r in system.reaches)), width
        )
        penalty = self._prior.tocsr() @ unknowns[self._knots :]
        primal = np.vstack([system.at_rows(x, n) if penalty.size else columns, unknowns])
        return Solution(
            primal, np.vstack([system.at_rows(dual, n), dual[system.layout.rows.size :], penalty])
        )

    def _variables(self, solution: Solution) -> Array:
        knots = solution.primal[self._count : self._count + self._knots]
        return np.vstack([solution.primal[self._system.layout.rows], knots])

    @lazy
    def _inverse(self) -> Array:
        return self._factor.selected_inverse()

    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        """In each parameter, and then in the noise."""
        gaussian, system, x = self._gaussian, self._system, self._variables(solution)
        each = (
            (self._inverse[positions], reach.take(x), weights, count)
            for positions, reach in zip(system.positions, system.reaches, strict=True)
        )
        slopes, within, outside = zip(*self._each(Weighted.gradient, each), strict=True)
        by_noise = system.added(iter(within if system.layout.on_rows else outside))
        found = added(*slopes, *self._by_deviations(solution, weights, count))
        return *(found[name] for name in gaussian.names), system.at_rows(by_noise, self._count)

    def _by_deviations(self, solution: Solution, weights: Array, count: float) -> list[Any]:
        """For each of the smooths, the groups and the districts."""
        prior, params, found = self._prior, self._gaussian.params, []
        means = solution.primal[self._count + self._knots :]
        spread = prior.data * self._inverse[self._system.prior_positions]
        by_log = means * (prior.tocsr() @ means) @ weights
        by_log += count * (np.bincount(prior.row, spread, len(means)) - 1)
        for key, term in self._gaussian.solver.finite.items():
            mine, by_log = by_log[: term.size], by_log[term.size :]
            found.append(keyed(key, term.deviations_pullback(own(key, term, params), mine)))
        return found

    def inverse_diagonal(self) -> Array:
        system = self._system
        if system.layout.on_rows:
            return system.at_rows(np.concatenate(list(self._through_neighbours())), self._count)
        found = self._each(
            Weighted.error_precision, ((self._inverse[p],) for p in system.positions)
        )
        return system.at_rows(np.concatenate(list(found)), self._count)

    def _through_neighbours(self) -> Iterator[Array]:
        """C⁻¹ = P − QG⁻¹Qᵀ at the rows, with P = BᵀD⁻¹B and Q = BᵀD⁻¹H. A row has shares in both
        from every shard that borrows it."""
        system, n, shards = self._system, self._system.layout.rows.size, len(self._weighted)

        def influences(own: bool) -> Iterator[tuple[sparse.csr_array, Array]]:
            found = self._each(Weighted.influence, [(own,)] * shards)
            for index, (q, p) in zip(system.unknowns, found, strict=True):
                yield (
                    sparse.csr_array(
                        (q.data, index[q.indices], q.indptr), (p.size, system.pattern.size)
                    ),
                    p,
                )

        lent = np.concatenate([reach.halo[reach.halo < n] for reach in system.reaches])
        to_rows = sparse.csr_array(
            (np.ones(lent.size), (lent, np.arange(lent.size))), (n, lent.size)
        )
        each_q, each_p = zip(*influences(own=False), strict=True)
        lent_q, lent_p = (
            to_rows @ sparse.vstack(each_q, format="csr"),
            to_rows @ np.concatenate(each_p),
        )
        for reach, (q, p) in zip(system.reaches, influences(own=True), strict=True):
            yield p + lent_p[reach.own] - self._factor.quadratics(q + lent_q[reach.own])

    def _known(self, solution: Solution) -> tuple[Targets, Known]:
        gaussian, system = self._gaussian, self._system
        means = self._variables(solution), solution.primal[self._count :]
        known = Known(
            gaussian.params, system.spread(gaussian.noise), *means, system.t, self._factor
        )
        return gaussian.solver.aimed(system), known

    def krige(self, solution: Solution) -> tuple[Array, Array]:
        targets, known = self._known(solution)
        return targets.krige(known)

    def covary(self, columns: Array) -> tuple[Array, Array]:
        system, (targets, known) = self._system, self._known(self.solve(np.zeros((self._count, 1))))
        product, pulled, x = targets.covary(known, columns)
        shares = self._each(Weighted.dual, ((reach.take(x),) for reach in system.reaches))
        return product, system.at_rows(pulled - system.added(shares, x.shape[1]), self._count)

    def simulate(self, solution: Solution, rng: np.random.Generator) -> Array:
        targets, known = self._known(solution)
        return targets.simulate(known, rng)
