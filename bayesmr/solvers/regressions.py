"""Many variables, each regressed on a few others: Bx has independent errors of the variances D.

If each is regressed on earlier ones only, then BᵀD⁻¹B approximates the inverse of their covariance
(Vecchia, 1988). The work is split into pieces of variables that lie close together.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.threads import in_turn, together
from bayesmr.common.types import Array, Params
from bayesmr.linalg.lanes import LANES
from bayesmr.linalg.pattern import index_type, offsets
from bayesmr.model.kernel import LocalTerm, Pairs
from bayesmr.model.parameters import added
from bayesmr.model.term import keyed, own
from bayesmr.solvers import regression_loops as loops

# A piece numbers its points in two bytes. Its arrays should also stay in the processor's cache.
_MOST_POINTS, _PIECE = 2**16 - 1, 2048
_KEEPING = 100  # pieces, of about 3 MB each
NUGGET = 1e-8
"""Knots are the field plus this share of its variance, so that close ones can be factorised."""


class Variables(NamedTuple):
    """Each is a sum of the fields at some inputs, times multipliers. A latent one has no noise."""

    inputs: Mapping[str, Array]
    multipliers: Mapping[str, Array]
    latent: Array

    def then(self, other: "Variables") -> "Variables":
        inputs, multipliers = (
            {key: np.concatenate([mine[key], theirs[key]]) for key in mine}
            for mine, theirs in zip(self[:2], other[:2], strict=True)
        )
        return Variables(inputs, multipliers, np.append(self.latent, other.latent))


class _Piece:
    """Its last point stands in for a lacking neighbour, and is independent of all the others."""

    keeps = False  # whether it holds the pairs' latest covariances, for the gradient that follows

    def __init__(self, fields: Mapping[str, LocalTerm], variables: Variables, table: Array) -> None:
        self.shape = count, width = table.shape
        points, local = np.unique(np.append(table, -1).astype(np.uint32), return_inverse=True)
        self.points, self._fields = points[:-1].astype(int), fields
        members = np.full((-(-count // LANES) * LANES, width), self.points.size, np.uint16)
        members[:count] = local[:-1].reshape(table.shape)
        members = np.ascontiguousarray(members.reshape(-1, LANES, width).swapaxes(1, 2))
        slots = np.empty((len(members), width * (width + 1) // 2, LANES), np.uint16)
        self._batches = loops.Batches(members, slots, np.empty(len(members), int))
        first, second = np.empty((2, slots.size), np.uint16)
        hashed = np.full(2**loops.HASH_BITS, -1, np.int32)
        self._size = loops.list_pairs(self._batches, first, second, hashed)
        pairs = Pairs(first[: self._size].copy(), second[: self._size].copy())
        self._inflation = np.append(1 + NUGGET * variables.latent[self.points], 1.0)
        self._recent: tuple[Params | None, Array] = None, np.empty(0)
        self._paired = {}
        for key, field in fields.items():
            if (multiplier := np.append(variables.multipliers[key][self.points], 0.0)).any():
                inputs = variables.inputs[key][np.append(self.points, self.points[0])]
                self._paired[key] = field.paired(inputs, multiplier, pairs)

    def _given(
        self, params: Params, noise: Array
    ) -> tuple[loops.Batches, Array, loops.Diagonal, Array]:
        """What every loop begins with."""
        before, total = self._recent
        if before is not params:
            each = [
                p.values(own(key, self._fields[key], params)) for key, p in self._paired.items()
            ]
            total = sum(each[1:], each[0]) if each else np.zeros(self._size)
            self._recent = (params, total) if self.keeps else self._recent
        diagonal = loops.Diagonal(self._inflation, np.append(noise[self.points], 1.0))
        return self._batches, total, diagonal, loops.workspace(self._batches)

    def regress(self, params: Params, noise: Array, out: Array) -> None:
        loops.regress(*self._given(params, noise), out.reshape(self.shape))

    def pullback(self, params: Params, noise: Array, gradient: Array) -> tuple[Params, Array]:
        by_pair, by_noise = np.zeros(self._size), np.zeros(self.points.size + 1)
        loops.pull_back(
            *self._given(params, noise), gradient.reshape(self.shape), by_pair, by_noise
        )
        slopes: dict[str, Array] = {}
        for key, paired in self._paired.items():
            slopes |= keyed(key, paired.pullback(own(key, self._fields[key], params), by_pair))
        return slopes, by_noise[:-1]

    def changes(
        self, params: Params, noise: Array, nearby: Sequence[Params], x: Array, w: Array
    ) -> tuple[Array, Array]:
        """dD w − dB x at the piece's own variables, and dBᵀw at its points."""
        directions = []
        for key, paired in self._paired.items():
            field = self._fields[key]
            directions += paired.directions(
                own(key, field, params), [own(key, field, p) for p in nearby]
            )
        directions = [each for each in directions if each.sizes.any()]
        (count, width), size = self.shape, self.points.size + 1
        if not directions:
            return np.zeros((count, len(nearby))), np.zeros((size - 1, len(nearby)))
        moved = np.empty((len(directions), count, width))
        loops.push_forward(
            *self._given(params, noise), np.array([d.values for d in directions]), moved
        )
        members = self._batches.members.swapaxes(1, 2).reshape(-1, width)[:count].astype(np.int32)
        itself = members[:, -1]
        w, x = w[self.points[itself]], np.append(x[self.points], 0.0)[members]
        x[:, -1] = -w
        direct = -np.einsum("dij,ij->di", moved, x)
        moved[..., -1] = 0.0
        transposed = sparse.csc_array(
            (moved[0].ravel(), members.ravel(), width * np.arange(count + 1)), (size, count)
        )
        forward, backward = [], []
        for direction, here, values in zip(directions, direct, moved, strict=True):
            local = np.ones((count, 1)) if direction.local is None else direction.local[itself]
            transposed.data = values.ravel()
            forward.append(local * here[:, None])
            backward.append(transposed @ (local * w[:, None]))
        sizes = np.vstack([direction.sizes for direction in directions])
        return np.hstack(forward) @ sizes, np.hstack(backward)[:-1] @ sizes


class Regressions:
    """Of the last of the variables. Each table has a row of neighbours for the next of those.

    A neighbour of −1 is none. B has a row for every variable, which is empty for those before.
    """

    def __init__(
        self, fields: Mapping[str, LocalTerm], variables: Variables, tables: Sequence[Array]
    ) -> None:
        self.size = variables.latent.size
        self.first = start = self.size - sum(map(len, tables))
        parts = []
        for table in tables:
            whole = np.column_stack([table, np.arange(start, start + len(table), dtype=np.int32)])
            rows = min(_PIECE, _MOST_POINTS // whole.shape[1])
            parts += np.array_split(whole, -(-len(whole) // rows))
            start += len(table)
        self._pieces = together(lambda part: _Piece(fields, variables, part), parts)
        for piece in self._pieces[: _KEEPING * (self.first == 0)]:
            piece.keeps = True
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

    def _with_shares(self, values: Array) -> list[tuple[_Piece, Array]]:
        return list(zip(self._pieces, np.split(values, self._ends[1:-1]), strict=True))

    def regress(self, params: Params, noise: Array) -> tuple[sparse.csr_array, Array]:
        """B, and D for the variables that are regressed. NaN marks a block that is singular."""
        values = np.empty(self.entries)
        together(lambda job: job[0].regress(params, noise, job[1]), self._with_shares(values))
        variances = values[self._diagonal]
        values[self._diagonal] = 1.0
        return self.matrix(values), variances

    def pullback(
        self, params: Params, noise: Array, by_entry: Array, by_variance: Array
    ) -> tuple[dict[str, Array], Array]:
        """From gradients in B, which is overwritten, and in D, to the parameters and the noise."""
        by_entry[self._diagonal] = by_variance
        jobs, by_noise = self._with_shares(by_entry), np.zeros(self.size)
        found = together(lambda job: job[0].pullback(params, noise, job[1]), jobs)
        for piece, (_, share) in zip(self._pieces, found, strict=True):
            by_noise[piece.points] += share
        return added(*(slopes for slopes, _ in found)), by_noise

    def changes(
        self, params: Params, noise: Array, nearby: Sequence[Params], x: Array, w: Array
    ) -> Iterator[tuple[slice, Array, Array, Array]]:
        """For each piece: its variables and dD w − dB x there, then its points and dBᵀw there."""
        start = self.first
        found = in_turn(lambda piece: piece.changes(params, noise, nearby, x, w), self._pieces)
        for piece, (forward, backward) in zip(self._pieces, found, strict=True):
            yield slice(start, start + len(forward)), forward, piece.points, backward
            start += len(forward)


def substitute(matrix: sparse.csr_array, order: Array, x: Array, transposed: bool = False) -> Array:
    """Overwrite the columns x by B⁻¹x, or by B⁻ᵀx. B is triangular in this order."""
    solve = loops.substitute_transposed if transposed else loops.substitute
    solve(matrix.indptr, matrix.indices, matrix.data, order, x)
    return x
