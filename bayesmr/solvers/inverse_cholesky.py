"""The solver for many rows: a sparse inverse Cholesky factor of the rows and the knots together.

The variables x are the values less their smooths and groups, and then the knots. So
x = (y, 0) + Tc, where the unknowns c are the knots and those terms' coefficients. The errors Bx
have the variances D. With H = BT and the coefficients' prior precision Λ, c has the posterior
precision G = HᵀD⁻¹H + Λ, and log|C| = log|G| + log|D| − log|Λ|.
"""

import threading
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.memory import require_memory
from bayesmr.common.placement import HERE, OnCluster, Placement
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.interface import Gaussian
from bayesmr.model.data import Data
from bayesmr.model.kernel import FiniteTerm, KernelTerm, LocalTerm
from bayesmr.model.rows import Rows
from bayesmr.model.term import Solver, Term, own, unseen_root
from bayesmr.solvers.neighbours import NORMAL, Effort, Layout
from bayesmr.solvers.regressions import NUGGET
from bayesmr.solvers.sharded import ShardedGaussian
from bayesmr.solvers.system import System
from bayesmr.solvers.targets import Targets, functions_at

_KEPT = 6  # patterns of missing values
_BYTES_PER_ROW = 400  # B and H
_LEAST_BYTES = 2000  # for each row, with all that a fit holds
_OPERATIONS_PER_ROW = 5e4  # of a dense factorisation that takes as long
_MOST_STRETCH, _SAMPLE = 1.6, 1000
_FEW_ROWS = 4000  # are quicker in one process than on a cluster
_LOCK = threading.RLock()


def has_neighbours(terms: Mapping[str, Term]) -> bool:
    """Whether this solver can take the terms."""
    return all(isinstance(term, LocalTerm | FiniteTerm) for term in terms.values())


class InverseCholesky(Solver):
    """``ties`` are as for a `Layout`. ``present`` is the usual pattern of values."""

    tells_changes = sums_targets = True

    def __init__(
        self, terms: Mapping[str, KernelTerm], rows: Rows, present: Array, ties: Array,
        effort: Effort, engine: str,
    ) -> None:  # fmt: skip
        self.fields = {key: term for key, term in terms.items() if isinstance(term, LocalTerm)}
        self.finite = {key: term for key, term in terms.items() if isinstance(term, FiniteTerm)}
        self.terms, self.rows, self.targets = terms, rows, rows.take(slice(0))
        self.guide: Params = {
            key + p.name: p.start
            for key, term in self.fields.items()
            for p in term.parameters({}, 1.0)
        }
        self._present, self._ties, self._effort, self._engine = present, ties, effort, engine
        self._ahead = self.targets
        self._placement: Placement = HERE
        self._systems: dict[tuple[bytes, str], System] = {}  # those aimed at targets share it
        self._aimed: dict[System, Targets] = {}

    @classmethod
    def of(
        cls, terms: Mapping[str, KernelTerm], data: Data, effort: Effort, engine: str
    ) -> "InverseCholesky":
        """Rows at one place are put in the order of their values."""
        return cls(
            terms, data.rows, data.present, np.nan_to_num(data.replicates[0]), effort, engine
        )

    @property
    def identity(self) -> tuple[Any, ...]:
        return *super().identity, self._ties, *self.guide.values()

    def _changed(self, **attributes: Any) -> "InverseCholesky":
        solver = object.__new__(InverseCholesky)
        vars(solver).update(vars(self) | attributes, _aimed={})
        vars(solver).pop("_at_targets", None)
        return solver

    def guided(self, params: Params) -> "InverseCholesky":
        guide = {name: params.get(name, value) for name, value in self.guide.items()}
        return self._changed(guide=guide, _systems={})

    def rougher(self) -> "InverseCholesky":
        return self._changed(_effort=self._effort.halved(), _systems={})

    def suits(self, params: Params) -> bool:
        """If no direction is stretched much more than another, the neighbours stay good."""
        for key, term in self.fields.items():
            inputs = self.rows.inputs[key][:: 1 + len(self.rows) // _SAMPLE]
            old, new = (term.positions(inputs, own(key, term, p)) for p in (self.guide, params))
            old, new = old - old.mean(axis=0), new - new.mean(axis=0)
            stretches = np.linalg.svdvals(np.linalg.lstsq(old, new)[0])[
                : np.linalg.matrix_rank(old)
            ]
            if stretches.size and stretches[0] > _MOST_STRETCH * stretches[-1]:
                return False
        return True

    def on(self, executor: Any) -> "InverseCholesky":
        if not (
            hasattr(executor, "nthreads")
            and self._effort.row_on_rows
            and len(self.rows) > _FEW_ROWS
        ):
            return self if self._placement is HERE else self._changed(_placement=HERE)
        return self._changed(_placement=OnCluster(executor))

    @property
    def spread_out(self) -> bool:
        return self._placement is not HERE

    def __getstate__(self) -> dict[str, Any]:
        """A copy elsewhere lays itself out again, which is quicker than sending the layout."""
        state: dict[str, Any] = vars(self) | {"_systems": {}, "_aimed": {}, "_placement": None}
        return {name: value for name, value in state.items() if name != "_at_targets"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _placement=HERE)

    def system(self, present: Array) -> System:
        key = np.packbits(present).tobytes(), self._placement.identity
        with _LOCK:
            if key not in self._systems:
                if len(self._systems) >= _KEPT:
                    del self._systems[list(self._systems)[1]]  # the first is the usual one
                if not self.spread_out:
                    what = f"A field at {present.sum():,} rows"
                    advice = "With normal errors, a Dask client as the executor can share them."
                    require_memory(_LEAST_BYTES * present.sum(), what, advice)
                layout = Layout(
                    self.fields,
                    self.rows,
                    present,
                    self._ties,
                    self.guide,
                    self._effort,
                    self._ahead,
                )
                functions = functions_at(self.finite, self.rows)
                each = [term.precision for term in self.finite.values()]
                prior = sparse.block_diag([sparse.coo_array((0, 0)), *each], "coo")
                self._systems[key] = System(layout, functions, prior, self._engine, self._placement)
            return self._systems[key]

    def aimed(self, system: System) -> Targets:
        with _LOCK:
            if system not in self._aimed:
                self._aimed = {
                    system: Targets(system.layout, self.finite, self.targets, self._placement)
                }
            return self._aimed[system]

    def gaussian(self, params: Params, noise: Array) -> ShardedGaussian:
        return ShardedGaussian(self, params, np.broadcast_to(noise, len(self.rows)))

    def toward(self, targets: Rows) -> "InverseCholesky":
        return self._changed(targets=targets)

    def for_draws(self, params: Params) -> "InverseCholesky":
        """All the targets at a new time share that time's change, which needs knots of its own."""
        for key, field in self.fields.items():
            times, known = (rows.inputs[key][:, -1] for rows in (self.targets, self.rows))
            if field.follows_stations and not np.isin(times, known[self._present]).all():
                return self._changed(_ahead=self.targets, _systems={})
        return self

    @lazy
    def _at_targets(self) -> "InverseCholesky":
        everywhere, terms = np.ones(len(self.targets), bool), self.terms
        solver = InverseCholesky(
            terms, self.targets, everywhere, 0.0 * everywhere, NORMAL, self._engine
        )
        return solver.guided(self.guide)

    def draw_anew(
        self,
        terms: Mapping[str, Term],
        targets: Rows,
        params: Params,
        rng: np.random.Generator,
        count: int,
    ) -> Array:
        """As noisy rows, with the least noise that lets equal ones be neighbours."""
        variances = [
            term.variance(targets.inputs[key], own(key, term, params))
            * targets.factor(key)[:, 0] ** 2
            for key, term in self.fields.items()
        ]
        noise, unseen = (
            NUGGET * np.sum(variances, axis=0) + 1e-100,
            unseen_root(terms, targets, params),
        )
        found = self._at_targets.gaussian(params, noise).draw(rng, count)
        return found + unseen @ rng.normal(size=(unseen.shape[1], count))

    def changes(self, gaussian: Gaussian, nearby: Sequence[Params], columns: Array) -> Array:
        gaussian, found = cast(ShardedGaussian, gaussian), []
        for column in columns.T:
            total = gaussian.field_changes(self.system(self._present), nearby, column)
            for key, term in self.finite.items():
                by, others = self.rows.factor(key), [own(key, term, p) for p in nearby]
                params = own(key, term, gaussian.params)
                total += by * term.changes(self.rows.inputs[key], params, others, column * by[:, 0])
            found.append(total)
        return np.stack(found, axis=1) if len(found) > 1 else found[0][:, None]

    @property
    def factor_bytes(self) -> int:
        return self.system(self._present).analysis.factor_bytes + _BYTES_PER_ROW * len(self.rows)

    @property
    def operations(self) -> float:
        return super().operations + _OPERATIONS_PER_ROW * len(self.rows)
