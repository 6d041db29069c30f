"""The solver for many rows: a sparse inverse Cholesky factor of the rows and the knots together.

The variables x are the values less their smooths and groups, and then the knots. So
x = (y, 0) + Tc, where the unknowns c are the knots and those terms' coefficients. The errors Bx
have the variances D. With H = BT and the coefficients' prior precision Λ, c has the posterior
precision G = HᵀD⁻¹H + Λ, and log|C| = log|G| + log|D| − log|Λ|.
"""

import threading
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from scipy import sparse

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.lazy import lazy
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.interface import Conditioned, Gaussian, Solution
from bayesmr.linalg import analyze
from bayesmr.linalg.gram import Gram
from bayesmr.linalg.interface import NOT_POSITIVE_DEFINITE
from bayesmr.linalg.products import outer_on, product_on, sampled_product
from bayesmr.model.data import Data
from bayesmr.model.kernel import FiniteTerm, KernelTerm, LocalTerm
from bayesmr.model.rows import Rows
from bayesmr.model.term import Form, Term, own, unseen_root
from bayesmr.solvers.neighbours import NORMAL, Effort, Layout
from bayesmr.solvers.regressions import NUGGET, Regressions, substitute
from bayesmr.solvers.targets import Known, Targets, functions_at

_KEPT = 6  # patterns of missing values
_BYTES_PER_ROW = 400  # B and H
_OPERATIONS_PER_ROW = 5e4  # of a dense factorisation that takes as long
_MOST_STRETCH, _SAMPLE = 1.6, 1000
_ENDLESS_NOISE = 1e150
_LOCK = threading.RLock()


class System:
    """What B, T, H and G keep when the parameters change, for one pattern of missing values."""

    def __init__(self, layout: Layout, functions: sparse.csr_array, engine: str) -> None:
        tables, self.order = layout.tables()
        self.layout, self.regressions = layout, Regressions(layout.fields, layout.variables, tables)
        knots = self.regressions.size - layout.rows.size
        blocks = [[None, -functions[layout.rows]], [sparse.eye_array(knots), None]]
        self.t = sparse.block_array(blocks, format="csr")
        self.h = self.regressions.matrix(np.ones(self.regressions.entries, bool)) @ self.t.astype(
            bool
        )
        self.h.sort_indices()
        self.gram = Gram(self.h)
        self.analysis = analyze(self.gram.pattern, engine)

    def like_h(self, values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, self.h.indices, self.h.indptr), self.h.shape)

    def spread(self, values: Array) -> Array:
        """From the data's rows to the variables, with zeros at the knots."""
        found = np.zeros((self.regressions.size, *values.shape[1:]))
        values.take(self.layout.rows, axis=0, out=found[: self.layout.rows.size], mode="clip")
        return found

    def at_rows(self, values: Array, count: int) -> Array:
        """From the variables to the data's ``count`` rows, with zeros where a value is missing."""
        found = np.zeros((count, *values.shape[1:]))
        found[self.layout.rows] = values[: self.layout.rows.size]
        return found


class InverseCholesky(Form):
    """``ties`` are as for a `Layout`. ``present`` is the usual pattern of values."""

    tells_changes = sums_targets = True

    def __init__(
        self, terms: Mapping[str, KernelTerm], rows: Rows, present: Array, ties: Array,
        effort: Effort, engine: str,
    ) -> None:  # fmt: skip
        self.fields = {key: term for key, term in terms.items() if isinstance(term, LocalTerm)}
        self.finite = {key: term for key, term in terms.items() if isinstance(term, FiniteTerm)}
        self.rows, self.targets = rows, rows.take(slice(0))
        self.guide: Params = {
            key + p.name: p.start
            for key, term in self.fields.items()
            for p in term.parameters({}, 1.0)
        }
        self._present, self._ties, self._effort, self._engine = present, ties, effort, engine
        self._systems: dict[bytes, System] = {}  # those aimed at targets share it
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
        form = copy(self)
        vars(form).update(attributes, _aimed={})
        vars(form).pop("_at_targets", None)
        return form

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

    def system(self, present: Array) -> System:
        with _LOCK:
            if (key := np.packbits(present).tobytes()) not in self._systems:
                if len(self._systems) >= _KEPT:
                    del self._systems[list(self._systems)[1]]  # the first is the usual one
                layout = Layout(
                    self.fields, self.rows, present, self._ties, self.guide, self._effort
                )
                self._systems[key] = System(
                    layout, functions_at(self.finite, self.rows), self._engine
                )
            return self._systems[key]

    def aimed(self, system: System) -> Targets:
        with _LOCK:
            if system not in self._aimed:
                self._aimed = {system: Targets(system.layout, self.finite, self.targets)}
            return self._aimed[system]

    def gaussian(self, params: Params, noise: Array) -> "_Gaussian":
        return _Gaussian(self, params, np.broadcast_to(noise, len(self.rows)))

    def toward(self, targets: Rows) -> "InverseCholesky":
        return self._changed(targets=targets)

    @lazy
    def _at_targets(self) -> "InverseCholesky":
        everywhere, terms = np.ones(len(self.targets), bool), {**self.fields, **self.finite}
        form = InverseCholesky(
            terms, self.targets, everywhere, 0.0 * everywhere, NORMAL, self._engine
        )
        return form.guided(self.guide)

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
        """The variables' covariance is B⁻¹DB⁻ᵀ. With w = B⁻ᵀv and x = B⁻¹Dw, its product with v
        changes by B⁻¹(dD w − dB x − DB⁻ᵀdBᵀw)."""
        gaussian, system = cast(_Gaussian, gaussian), self.system(self._present)
        (matrix, _, variances), params = gaussian.regressed(system), gaussian.params
        found = []
        for column in columns.T:
            w = substitute(matrix, system.order, system.spread(column[:, None]), transposed=True)
            x = substitute(matrix, system.order, variances[:, None] * w)
            direct, pulled = (np.zeros((len(x), len(nearby))) for _ in range(2))
            for variables, forward, points, backward in system.regressions.changes(
                params, gaussian.within_blocks(system), nearby, x[:, 0], w[:, 0]
            ):
                direct[variables] = forward
                pulled[points] += backward
            substitute(matrix, system.order, pulled, transposed=True)
            direct -= np.multiply(pulled, variances[:, None], out=pulled)
            del pulled
            total = system.at_rows(substitute(matrix, system.order, direct), len(column))
            for key, term in self.finite.items():
                by, others = self.rows.factor(key), [own(key, term, p) for p in nearby]
                given = self.rows.inputs[key], own(key, term, params), others, column * by[:, 0]
                total += by * term.changes(*given)
            found.append(total)
        return np.stack(found, axis=1) if len(found) > 1 else found[0][:, None]

    @property
    def factor_bytes(self) -> int:
        return self.system(self._present).analysis.factor_bytes + _BYTES_PER_ROW * len(self.rows)

    @property
    def operations(self) -> float:
        return super().operations + _OPERATIONS_PER_ROW * len(self.rows)


@dataclass(frozen=True, eq=False)
class _Gaussian(Gaussian):
    form: InverseCholesky
    params: Params
    noise: Array
    kept: dict[System, Any] = field(default_factory=dict)  # `noisier` ones share it

    def within_blocks(self, system: System) -> Array:
        """The noise that the regressions see. Any other is just added to D."""
        return system.spread(self.noise * system.layout.on_rows)

    def regressed(self, system: System) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """B, H and D."""
        noise, *found = self.kept.get(system, (None,))
        if noise is None or (system.layout.on_rows and noise is not self.noise):
            matrix, variances = system.regressions.regress(self.params, self.within_blocks(system))
            found = [matrix, system.like_h(product_on(matrix, system.t, system.h)), variances]
            self.kept.clear()
            self.kept[system] = self.noise, *found
        matrix, h, variances = found
        variances = variances if system.layout.on_rows else variances + system.spread(self.noise)
        if not np.all((variances > 0) & (variances < np.inf)):
            raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE)
        return matrix, h, variances

    @lazy
    def coefficient_sd(self) -> Array:
        each = [np.full(t.size, self.params[key + "sigma"]) for key, t in self.form.finite.items()]
        return np.concatenate([np.empty(0), *each])

    def observe(self, present: Array) -> "_Observed":
        if present.any():
            return _Observed(self, self.form.system(present))
        # No value tells as little as one value that is drowned in noise.
        drowned = _Gaussian(self.form, self.params, np.full(present.size, _ENDLESS_NOISE))
        observed = drowned.observe(np.arange(present.size) == 0)
        observed.logdet = 0.0
        return observed

    @lazy
    def names(self) -> list[str]:
        terms: dict[str, KernelTerm] = {**self.form.fields, **self.form.finite}
        return [key + name for key, term in terms.items() for name in own(key, term, self.params)]

    def pullback(self, gradient: tuple[Array, ...]) -> dict[str, Array]:
        return dict(zip(self.names, gradient[:-1], strict=True))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        n = self.noise.size
        system = self.form.system(np.ones(n, bool))
        (matrix, _, variances), sd = self.regressed(system), self.coefficient_sd[:, None]
        x = np.sqrt(variances)[:, None] * rng.normal(size=(variances.size, count))
        found = system.at_rows(substitute(matrix, system.order, x), n)
        return found + functions_at(self.form.finite, self.form.rows) @ (
            sd * rng.normal(size=(sd.size, count))
        )


class _Observed(Conditioned):
    """A solution's primal is x at the data's rows, and then the unknowns c."""

    def __init__(self, gaussian: _Gaussian, system: System) -> None:
        self._gaussian, self._system, self._count = gaussian, system, gaussian.noise.size
        self._b, self._h, variances = gaussian.regressed(system)
        self._precision, sd = 1 / variances, gaussian.coefficient_sd
        self._knots = self._h.shape[1] - sd.size
        values = system.gram.values(self._h.data, self._precision)
        values[system.gram.pattern.diagonal[self._knots :]] += sd**-2.0
        self._factor = system.analysis.factorize(values)
        self.logdet = self._factor.logdet + np.log(variances).sum() + 2 * np.log(sd).sum()

    def solve(self, columns: Array) -> Solution:
        system, precision, n = self._system, self._precision[:, None], self._count
        errors = system.spread(columns)
        errors = self._b @ errors if system.layout.on_rows else errors
        unknowns = -self._factor.solve(self._h.T @ (precision * errors))
        errors += self._h @ unknowns
        dual, rows = self._b.T @ np.multiply(errors, precision, out=errors), system.layout.rows
        penalty = unknowns[self._knots :] / self._gaussian.coefficient_sd[:, None] ** 2
        if penalty.size:
            columns = columns + system.at_rows(system.t @ unknowns, n)
        dual = np.vstack([system.at_rows(dual, n), dual[rows.size :], penalty])
        return Solution(np.vstack([columns, unknowns]), dual)

    def _variables(self, solution: Solution) -> Array:
        knots = solution.primal[self._count : self._count + self._knots]
        return np.vstack([solution.primal[self._system.layout.rows], knots])

    @lazy
    def _traces(self) -> tuple[Array, Array, Array]:
        """HG⁻¹ on the pattern of H, the diagonal of HG⁻¹Hᵀ, and that of G⁻¹."""
        gram, inverse = self._system.gram, self._factor.selected_inverse()
        product = gram.times_inverse(self._h.data, inverse)
        spread = self._system.like_h(product * self._h.data) @ np.ones(self._h.shape[1])
        return product, spread, inverse[gram.pattern.diagonal]

    def gradient(self, solution: Solution, weights: Array, count: float) -> tuple[Array, ...]:
        """In each parameter, and then in the noise."""
        gaussian, system, precision = self._gaussian, self._system, self._precision
        (product, spread, variances), x = self._traces, self._variables(solution)
        scaled = precision[:, None] * (self._b @ x)
        by_variance = (scaled**2 @ weights - count * precision * (1 - precision * spread)) / 2
        product = system.like_h(product * np.repeat(-count * precision, np.diff(self._h.indptr)))
        by_entry = sampled_product(product, system.t, self._b)
        by_entry -= outer_on(scaled * weights, x, self._b)
        slopes, by_noise = system.regressions.pullback(
            gaussian.params, gaussian.within_blocks(system), by_entry, by_variance
        )
        sd, start = gaussian.coefficient_sd, 0
        squares = solution.primal[self._count + self._knots :] ** 2 @ weights
        by_sd = ((squares + count * variances[self._knots :]) / sd**2 - count) / sd
        for key, term in gaussian.form.finite.items():
            slopes[key + "sigma"] = by_sd[start : start + term.size].sum()
            start += term.size
        by_noise = system.at_rows(by_noise if system.layout.on_rows else by_variance, self._count)
        return *(slopes[name] for name in gaussian.names), by_noise

    def inverse_diagonal(self) -> Array:
        system, precision = self._system, self._precision
        if not system.layout.on_rows:
            return system.at_rows(precision * (1 - precision * self._traces[1]), self._count)
        n = system.layout.rows.size
        b = self._b[:n, :n].T.tocsr()
        b.data *= np.sqrt(precision)[b.indices]
        through = b @ (sparse.diags_array(np.sqrt(precision[:n])) @ self._h[:n])
        b.data **= 2
        return system.at_rows(b @ np.ones(n) - self._factor.quadratics(through), self._count)

    def _known(self, solution: Solution) -> tuple[Targets, Known]:
        gaussian, system = self._gaussian, self._system
        means = self._variables(solution), solution.primal[self._count :]
        known = Known(
            gaussian.params, system.spread(gaussian.noise), *means, system.t, self._factor
        )
        return gaussian.form.aimed(system), known

    def krige(self, solution: Solution) -> tuple[Array, Array]:
        targets, known = self._known(solution)
        return targets.krige(known)

    def krige_sums(self, solution: Solution, weights: sparse.csr_array) -> tuple[Array, Array]:
        targets, known = self._known(solution)
        return targets.krige_sums(known, weights)

    def simulate(self, solution: Solution, rng: np.random.Generator) -> Array:
        targets, known = self._known(solution)
        return targets.simulate(known, rng)
