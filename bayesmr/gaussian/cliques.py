"""Sets of columns that meet at a point, and the pattern that holds all their products."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.gaussian.block_loops import Scatter
from bayesmr.linalg import Pattern
from bayesmr.linalg.native import at, compiled
from bayesmr.linalg.pattern import group_by, offsets

# Values, indices, the plan's two maps and the copies made while ordering.
_BYTES_PER_ENTRY = 60


class Cliques(NamedTuple):
    """Clique c is the ascending ``columns[start[c]:start[c + 1]]``."""

    start: Array
    columns: Array

    @classmethod
    def joined(cls, parts: Sequence["Cliques"]) -> "Cliques":
        lengths = np.concatenate([np.diff(part.start) for part in parts])
        return cls(offsets(lengths), np.concatenate([part.columns for part in parts]))

    def _incidence(self, size: int) -> tuple[Array, Array, Array]:
        """The places of each column in ``columns``, and for each place its clique's first."""
        return *group_by(self.columns, size), np.repeat(self.start[:-1], np.diff(self.start))

    def added_to(self, base: Pattern) -> Pattern:
        """The union of ``base`` with every pair of columns in a clique."""
        arguments = (base.indptr, base.indices, self.columns, *self._incidence(base.size))
        indptr, seen = np.zeros(base.size + 1, np.int64), np.full(base.size, -1, np.int32)
        _unite(*arguments, seen.copy(), indptr, np.empty(0, np.int32))
        if indptr[-1] == base.nnz:
            return base
        require_memory(_BYTES_PER_ENTRY * float(indptr[-1]), f"A matrix of {indptr[-1]:,} entries")
        indices = np.empty(indptr[-1], np.int32)
        _unite(*arguments, seen, indptr, indices)
        lower = sparse.csr_array((np.ones(indices.size, bool), indices, indptr))
        lower.sort_indices()
        return Pattern(indptr, lower.indices.astype(np.int32, copy=False))

    def scatter(self, pattern: Pattern) -> Scatter:
        """Where the products lie on a pattern that holds them all."""
        place_start, places, first = self._incidence(pattern.size)
        runs_so_far = np.cumsum(np.diff(self.columns, prepend=0) != 1)
        run = (runs_so_far - runs_so_far[first]).astype(np.int32)
        shift_start = offsets(run + 1)
        require_memory(4.0 * shift_start[-1], "The map from the basis to its Gram matrix")
        scatter = Scatter(pattern.indptr, run, shift_start, np.empty(shift_start[-1], np.int32))
        where = np.empty(pattern.size, np.int32)
        _fill_shifts(pattern.indices, self.columns, place_start, places, first, where, scatter)
        return scatter


def sort_into_cells(indices: Array) -> tuple[Array, Array]:
    """Group equal rows: group c is ``order[start[c]:start[c + 1]]``."""
    shifted = (indices - indices.min(axis=0)).astype(np.int64)
    keys = np.ravel_multi_index(tuple(shifted.T), tuple(shifted.max(axis=0) + 1))
    order = np.argsort(keys, kind="stable")
    return order, np.append(np.flatnonzero(np.diff(keys[order], prepend=-1)), keys.size)


@compiled
def _unite(
    base_indptr: Array,
    base_indices: Array,
    columns: Array,
    place_start: Array,
    places: Array,
    first: Array,
    seen: Array,
    indptr: Array,
    indices: Array,
) -> None:
    """Count each row's entries into ``indptr`` and, if ``indices`` has room, list them."""
    count, column, last_row = 0, at(columns, 0), at(seen, 0)
    for i in range(seen.size):
        for entry in range(base_indptr[i], base_indptr[i + 1]):
            last_row[base_indices[entry]] = i
            if indices.size:
                indices[count] = base_indices[entry]
            count += 1
        for index in range(place_start[i], place_start[i + 1]):
            for place in range(first[places[index]], places[index]):
                if last_row[column[place]] != i:
                    last_row[column[place]] = i
                    if indices.size:
                        indices[count] = column[place]
                    count += 1
        indptr[i + 1] = count


@compiled
def _fill_shifts(
    indices: Array,
    columns: Array,
    place_start: Array,
    places: Array,
    first: Array,
    where: Array,
    scatter: Scatter,
) -> None:
    offset = at(where, 0)
    for i in range(where.size):
        for entry in range(scatter.indptr[i], scatter.indptr[i + 1]):
            offset[indices[entry]] = entry - scatter.indptr[i]
        for index in range(place_start[i], place_start[i + 1]):
            place = places[index]
            run, column = at(scatter.run, first[place]), at(columns, first[place])
            shifts = at(scatter.shifts, scatter.shift_start[place])
            for b in range(place - first[place] + 1):
                shifts[run[b]] = offset[column[b]] - b
