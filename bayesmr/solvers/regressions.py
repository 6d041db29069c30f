"""Many variables, each regressed on a few others: Bx has independent errors of the variances D.

If each is regressed on earlier ones only, then BᵀD⁻¹B approximates the inverse of their covariance
(Vecchia, 1988). The work is split into pieces of variables that lie close together.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from bayesmr.common.threads import together
from bayesmr.common.types import Array, Params
from bayesmr.linalg.lanes import LANES
from bayesmr.linalg.pattern import index_type, offsets
from bayesmr.model.kernel import LocalTerm, Pairs
from bayesmr.model.parameters import added
from bayesmr.model.term import keyed, own
from bayesmr.solvers import regression_loops as loops

T = TypeVar("T")

# A piece numbers its points in two bytes. Its arrays should also stay in the processor's cache.
_MOST_POINTS, _PIECE = 2**16 - 1, 2048
_ROOM = 9e8  # bytes
NUGGET = 1e-8
"""Knots are the field plus this share of its variance, so that close ones can be factorised."""


class Variables(NamedTuple):
    """Each is a sum of the fields at some inputs, times multipliers. A latent one has no noise."""

    inputs: Mapping[str, Array]
    multipliers: Mapping[str, Array]
    latent: Array

    def take(self, index: Array) -> "Variables":
        inputs, multipliers = ({key: v[index] for key, v in part.items()} for part in self[:2])
        return Variables(inputs, multipliers, self.latent[index])

    def then(self, other: "Variables") -> "Variables":
        inputs, multipliers = (
            {key: np.concatenate([mine[key], theirs[key]]) for key in mine}
            for mine, theirs in zip(self[:2], other[:2], strict=True)
        )
        return Variables(inputs, multipliers, np.append(self.latent, other.latent))


class Regressed(NamedTuple):
    """B, and D for the variables that are regressed. A NaN in D marks a singular block."""

    matrix: sparse.csr_array
    variances: Array
    params: Params
    noise: Array
    kept: list[Array]  # each piece's covariances at its pairs, if they take little memory


def needs_lean(count: int, neighbours: int) -> bool:
    """Whether the lists of pairs of so many variables would take too much memory."""
    return 2 * count * (neighbours + 1) ** 2 > _ROOM


class _Piece:
    """Its last point stands in for a lacking neighbour, and is independent of all the others.

    A ``lean`` one lists its pairs anew for each calculation.
    """

    def __init__(
        self, fields: Mapping[str, LocalTerm], variables: Variables, table: Array, lean: bool
    ) -> None:
        self.shape = count, width = table.shape
        used = np.zeros(variables.latent.size + 1, bool)
        used[table], used[-1] = True, True
        self.points, self._fields = np.flatnonzero(used[:-1]), fields
        number = np.empty(used.size, np.uint16)
        number[used] = np.arange(self.points.size + 1)
        members = np.full((-(-count // LANES) * LANES, width), self.points.size, np.uint16)
        members[:count] = number[table]
        self._members = np.ascontiguousarray(members.reshape(-1, LANES, width).swapaxes(1, 2))
        self._listing = None if lean else self._list()
        self._inflation = np.append(1 + NUGGET * variables.latent[self.points], 1.0)
        self._placed = {}
        for key, field in fields.items():
            if (multiplier := np.append(variables.multipliers[key][self.points], 0.0)).any():
                inputs = variables.inputs[key][np.append(self.points, self.points[0])]
                self._placed[key] = field.placed(inputs, multiplier, lean)

    def _list(self) -> tuple[loops.Batches, Pairs]:
        count, width, _ = self._members.shape
        entries = width * (width + 1) // 2
        kind = np.uint16 if entries * LANES <= loops.WINDOW else np.uint32
        slots = np.empty((count, entries, LANES), kind)
        batches = loops.Batches(self._members, slots, np.empty(count, int))
        first, second = np.empty((2, slots.size), np.uint16)
        size = loops.list_pairs(batches, first, second, np.full(2**loops.HASH_BITS, -1, np.int32))
        return batches, Pairs(first[:size].copy(), second[:size].copy())

    def _prepared(
        self, params: Params, noise: Array, values: Array | None
    ) -> tuple[Pairs, tuple[loops.Batches, Array, loops.Diagonal, Array]]:
        """The pairs, and what every loop begins with. Their ``values`` may be known already."""
        batches, pairs = self._listing or self._list()
        if values is None:
            each = [p.values(pairs, self._own(key, params)) for key, p in self._placed.items()]
            values = sum(each[1:], each[0]) if each else np.zeros(pairs.first.size)
        diagonal = loops.Diagonal(self._inflation, np.append(noise[self.points], 1.0))
        return pairs, (batches, values, diagonal, loops.workspace(batches))

    def _own(self, key: str, params: Params) -> Params:
        return own(key, self._fields[key], params)

    def regress(self, params: Params, noise: Array, out: Array) -> Array:
        """Fill in its rows of B and D, and return the covariances at the pairs."""
        given = self._prepared(params, noise, None)[1]
        loops.regress(*given, out.reshape(self.shape))
        return given[1]

    def pullback(
        self, at: Regressed, values: Array | None, gradient: Array
    ) -> tuple[Params, Array]:
        pairs, given = self._prepared(at.params, at.noise, values)
        by_pair, by_noise = np.zeros(pairs.first.size), np.zeros(self.points.size + 1)
        loops.pull_back(*given, gradient.reshape(self.shape), by_pair, by_noise)
        slopes: dict[str, Array] = {}
        for key, placed in self._placed.items():
            mine = placed.pullback(pairs, self._own(key, at.params), by_pair)
            slopes = added(slopes, keyed(key, mine))
        return slopes, by_noise[:-1]

    def changes(
        self, at: Regressed, values: Array | None, nearby: Sequence[Params], x: Array, w: Array
    ) -> tuple[Array, Array]:
        """dD w − dB x at the piece's own variables, and dBᵀw at its points."""
        (pairs, given), directions = self._prepared(at.params, at.noise, values), []
        for key, placed in self._placed.items():
            others = [self._own(key, params) for params in nearby]
            directions += placed.directions(pairs, self._own(key, at.params), others)
        directions = [each for each in directions if each.sizes.any()]
        (count, width), size = self.shape, self.points.size + 1
        if not directions:
            return np.zeros((count, len(nearby))), np.zeros((size - 1, len(nearby)))
        moved = np.empty((len(directions), count, width))
        loops.push_forward(*given, np.array([each.values for each in directions]), moved)
        members = self._members.swapaxes(1, 2).reshape(-1, width)[:count].astype(np.int32)
        itself = members[:, -1]
        w, x = w[self.points[itself]], np.append(x[self.points], 0.0)[members]
        x[:, -1] = -w
        direct = -np.einsum("dij,ij->di", moved, x)
        moved[..., -1] = 0.0
        pattern = members.ravel(), width * np.arange(count + 1)
        transposed = sparse.csc_array((moved[0].ravel(), *pattern), (size, count))
        forward, backward = [], []
        for direction, here, entries in zip(directions, direct, moved, strict=True):
            local = np.ones((count, 1)) if direction.local is None else direction.local[itself]
            transposed.data = entries.ravel()
            forward.append(local * here[:, None])
            backward.append(transposed @ (local * w[:, None]))
        sizes = np.vstack([direction.sizes for direction in directions])
        return np.hstack(forward) @ sizes, np.hstack(backward)[:-1] @ sizes


class Regressions:
    """Of the last of the variables. Each table has a row of neighbours for the next of those.

    A neighbour of −1 is none. B has a row for every variable, which is empty for those before. A
    ``lean`` one takes half the memory, and half as long again.
    """

    def __init__(
        self,
        fields: Mapping[str, LocalTerm],
        variables: Variables,
        tables: Sequence[Array],
        lean: bool,
    ) -> None:
        self.size = variables.latent.size
        self.first = start = self.size - sum(map(len, tables))
        parts = []
        for table in tables:
            whole = np.column_stack([table, np.arange(start, start + len(table), dtype=np.int32)])
            rows = min(_PIECE, _MOST_POINTS // whole.shape[1])
            parts += np.array_split(whole, -(-len(whole) // rows))
            start += len(table)
        self._pieces = together(
            lambda k: _Piece(fields, variables, parts[k], lean), range(len(parts))
        )
        self._keeps = self.first == 0  # then these are all the variables, so they are few
        self._ends = offsets(np.array([part.size for part in parts]))
        widths = [np.zeros(self.first, int), *(np.full(len(p), p.shape[1]) for p in parts)]
        self._indptr = offsets(np.concatenate(widths)).astype(index_type(self._ends[-1]))
        self._indices = np.concatenate([np.where(p < 0, p[:, -1:], p).ravel() for p in parts])
        self._diagonal = self._indptr[self.first + 1 :] - 1

    def matrix(self, values: Array) -> sparse.csr_array:
        """A matrix with the pattern of B. A lacking neighbour is a zero on the diagonal."""
        return sparse.csr_array((values, self._indices, self._indptr), (self.size, self.size))

    @property
    def entries(self) -> int:
        return self._indices.size

    def _each(self, work: Callable[[_Piece, int], T]) -> list[T]:
        return together(lambda k: work(self._pieces[k], k), range(len(self._pieces)))

    def _share(self, values: Array, k: int) -> Array:
        return values[self._ends[k] : self._ends[k + 1]]

    def regress(self, params: Params, noise: Array) -> Regressed:
        values = np.empty(self.entries)

        def work(piece: _Piece, k: int) -> list[Array]:
            return [piece.regress(params, noise, self._share(values, k))] * self._keeps

        kept = [pairs for found in self._each(work) for pairs in found]
        variances = values[self._diagonal]
        values[self._diagonal] = 1.0
        return Regressed(self.matrix(values), variances, params, noise, kept)

    def pullback(self, at: Regressed, by_entry: Array, by_variance: Array) -> tuple[Params, Array]:
        """From gradients in B, which is overwritten, and in D, to the parameters and the noise."""
        by_entry[self._diagonal], by_noise = by_variance, np.zeros(self.size)
        found = self._each(
            lambda piece, k: piece.pullback(at, _kept(at, k), self._share(by_entry, k))
        )
        for piece, (_, share) in zip(self._pieces, found, strict=True):
            by_noise[piece.points] += share
        return added(*(slopes for slopes, _ in found)), by_noise

    def changes(
        self, at: Regressed, nearby: Sequence[Params], x: Array, w: Array
    ) -> tuple[Array, Array]:
        """dD w − dB x and dBᵀw, with a column for each step."""
        found = self._each(lambda piece, k: piece.changes(at, _kept(at, k), nearby, x, w))
        pulled = np.zeros((self.size, len(nearby)))
        for piece, (_, share) in zip(self._pieces, found, strict=True):
            pulled[piece.points] += share
        return np.vstack([np.zeros((self.first, len(nearby))), *(own for own, _ in found)]), pulled


def _kept(at: Regressed, k: int) -> Array | None:
    return at.kept[k] if at.kept else None


def substitute(matrix: sparse.csr_array, order: Array, x: Array, transposed: bool = False) -> Array:
    """Overwrite the columns x by B⁻¹x, or by B⁻ᵀx. B is triangular in this order."""
    solve = loops.substitute_transposed if transposed else loops.substitute
    solve(matrix.indptr, matrix.indices, matrix.data, order, x)
    return x
