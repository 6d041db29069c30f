"""A sum of terms in the basis form: their bases side by side, their precisions on the diagonal."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse

from bayesmr.common.lazy import lazy
from bayesmr.common.threads import stop_if_abandoned, together
from bayesmr.common.types import Array, Params
from bayesmr.gaussian.averaged import Averaged
from bayesmr.gaussian.basis import BasisGaussian, BasisSystem, Signal, TargetChunk
from bayesmr.gaussian.block_loops import Scatter
from bayesmr.gaussian.cliques import Cliques
from bayesmr.gaussian.interface import Gaussian
from bayesmr.linalg import Pattern, resolve_engine
from bayesmr.model.basis import CHUNK, BasisTerm, Coefficients
from bayesmr.model.rows import Rows
from bayesmr.model.term import Solver, keyed, own, unseen_root
from bayesmr.solvers.bases import Bases

_MOST_KEPT = 5 * CHUNK  # targets whose bases are held from one posterior draw to the next
_BATCH = 20 * CHUNK


class Sum(Solver):
    shares_factor = tells_changes = True

    def __init__(self, terms: Mapping[str, BasisTerm], rows: Rows, engine: str) -> None:
        self.terms, self.bases, self._engine = terms, Bases(terms, rows), resolve_engine(engine)
        blocks = self.bases.blocks
        self.patterns = [term.pattern for term in terms.values()]
        seen = blocks if rows.support is None else Averaged(rows.support, blocks)
        self.system = BasisSystem(seen, Pattern.diagonally(self.patterns), self._engine)
        self.targets = rows.take(slice(0))
        self.kept: list[Bases] = []

    def gaussian(self, params: Params, noise: Array) -> BasisGaussian:
        signal = _Summed(self, params)
        return BasisGaussian(self.system, signal, noise + signal.remainder)

    def changes(self, gaussian: Gaussian, nearby: Sequence[Params], columns: Array) -> Array:
        """With c = Q⁻¹Φᵀv, the change is dΦ c + ΦQ⁻¹(dΦᵀv − dQ c)."""
        here = cast(_Summed, cast(BasisGaussian, gaussian).signal)
        blocks, prior, count = self.system.blocks, self.system.prior, len(nearby)
        coefficients = here.solve(blocks.multiply_transposed(here.scale, columns))
        direct, pulled = (np.zeros((len(v), count, v.shape[1])) for v in (columns, coefficients))

        def add(j: int) -> None:
            there = _Summed(self, nearby[j], here)
            moved, stiffer = there.scale - here.scale, there.precision - here.precision
            rest = np.reshape(there.remainder - here.remainder, (-1, 1))
            direct[:, j] += blocks.multiply(moved, coefficients) + rest * columns
            pulled[:, j] += blocks.multiply_transposed(moved, columns)
            pulled[:, j] -= prior.multiply(stiffer, coefficients)

        together(add, [j for j in range(count) if here.differs(nearby[j])])
        solved = here.solve(pulled.reshape(len(pulled), -1))
        direct += blocks.multiply(here.scale, solved).reshape(direct.shape)
        return direct.swapaxes(1, 2)

    def toward(self, targets: Rows) -> "Sum":
        """In a gap of the data, G lacks pairs of basis functions that meet at a target."""
        solver = copy(self)
        vars(solver).pop("_kept_scatter", None)
        solver.targets = targets
        solver.kept = list(solver.bases_at(targets)) if len(targets) <= _MOST_KEPT else []
        solver.system = solver.system.holding(solver.target_cliques())
        return solver

    def target_cliques(self) -> Iterator[Cliques]:
        """The sets of basis functions that meet at the targets, in batches."""
        if self.kept:
            yield Cliques.joined([bases.blocks.cliques for bases in self.kept])
            return
        for start in range(0, len(self.targets), _BATCH):
            rows = self.targets.take(slice(start, start + _BATCH))
            if len(self.terms) == 1:
                yield from (term.cliques(rows.inputs[key]) for key, term in self.terms.items())
            else:
                yield Cliques.joined([bases.blocks.cliques for bases in self.bases_at(rows)])

    def bases_at(self, rows: Rows) -> Iterator[Bases]:
        starts = range(0, len(rows), CHUNK)
        return (Bases(self.terms, rows.take(slice(i, i + CHUNK))) for i in starts)

    @lazy
    def _kept_scatter(self) -> list[Scatter]:
        return [bases.blocks.placed_on(self.system.pattern) for bases in self.kept]

    def placed_targets(self) -> Iterator[tuple[Bases, Callable[[], Scatter]]]:
        """Each chunk of the targets, and what gives its map onto the pattern of G."""
        for i, bases in enumerate(self.kept):
            yield bases, partial(lambda i: self._kept_scatter[i], i)
        for bases in () if self.kept else self.bases_at(self.targets):
            yield bases, partial(bases.blocks.placed_on, self.system.pattern)

    @property
    def factor_bytes(self) -> int:
        return self.system.analysis.factor_bytes


class _Summed(Signal):
    def __init__(self, solver: Sum, params: Params, like: "_Summed | None" = None) -> None:
        """A term whose parameters are those of ``like`` is taken from it."""
        self._form, self.params = solver, params
        self.parts: list[tuple[Coefficients, Array]] = []
        for i, (key, term) in enumerate(solver.terms.items()):
            mine = own(key, term, params)
            if like and all(np.array_equal(v, like.params[key + n]) for n, v in mine.items()):
                self.parts.append(like.parts[i])
            else:
                self.parts.append(
                    (prior := term.coefficients(mine), prior.scale(solver.bases.each[i]))
                )
        self._priors, self._scales = map(list, zip(*self.parts, strict=True))
        self.scale = solver.bases.joined(self._scales)
        self.remainder = solver.bases.remainder(self.scale)
        self.precision = np.concatenate([prior.precision for prior in self._priors])

    def differs(self, params: Params) -> bool:
        return not all(
            np.array_equal(value, self.params[key + name])
            for key, term in self._form.terms.items()
            for name, value in own(key, term, params).items()
        )

    @lazy
    def logdet(self) -> float:
        return sum(prior.logdet for prior in self._priors)

    def _by_term(self, columns: Array) -> Iterator[tuple[Coefficients, Array]]:
        sizes = [pattern.size for pattern in self._form.patterns]
        return zip(self._priors, _split(columns, sizes), strict=True)

    def solve(self, columns: Array) -> Array:
        return np.concatenate([prior.solve(part) for prior, part in self._by_term(columns)])

    def color(self, normals: Array) -> Array:
        return np.concatenate([prior.color(part) for prior, part in self._by_term(normals)])

    def pullback(
        self, scale: Array, precision: Array, logdet: Array, noise: Array
    ) -> dict[str, Array]:
        bases, slopes = self._form.bases, dict[str, Array]()
        if bases.missing is not None:
            scale = scale + 2 * self.scale * bases.missing * noise[:, None]
        by_scale = _split(scale.T, [part.shape[1] for part in self._scales])
        by_precision = _split(precision, [pattern.nnz for pattern in self._form.patterns])
        for i, key in enumerate(self._form.terms):
            gradients = by_scale[i].T * bases.by[i], by_precision[i], logdet
            slopes |= keyed(
                key, self._priors[i].pullback(bases.each[i], self._scales[i], *gradients)
            )
        return slopes

    def targets(self) -> Iterator[TargetChunk]:
        for bases, scatter in self._form.placed_targets():
            stop_if_abandoned()
            scale = bases.joined(bases.scales(self._priors))
            yield TargetChunk(bases.blocks, scale, scatter, bases.remainder(scale))

    def unseen(self) -> sparse.csr_array:
        return unseen_root(self._form.terms, self._form.targets, self.params)


def _split(values: Array, lengths: list[int]) -> list[Array]:
    return np.split(values, np.cumsum(lengths)[:-1])
