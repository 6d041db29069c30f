"""The symbolic analysis of a pattern: everything a numeric factorisation needs but the values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymetis
from scipy import sparse

from bayesmr.common.memory import require_memory
from bayesmr.common.threads import usual_threads
from bayesmr.common.types import Array
from bayesmr.linalg import symbolic
from bayesmr.linalg.branches import lay_out, split_tree
from bayesmr.linalg.pattern import Pattern, group_by, index_type, offsets

THREADED_FLOPS = 3e9
"""Below this many operations, threads do not pay."""

# For each entry of the matrix: what METIS takes, which is less than any lattice's fit will; and
# what the plan, the matrix and its selected inverse take beside the factor.
_ORDERING_BYTES, _ENTRY_BYTES = 130, 50


class Fronts(NamedTuple):
    """The supernodes in postorder, as the loops read them.

    Supernode s has the columns ``first[s]:first[s + 1]`` and, under them, the rows
    ``rows[row_start[s]:row_start[s + 1]]``. Its part of L is one column-major panel.
    """

    first: Array
    row_start: Array
    rows: Array
    in_parent: Array  # where each of those rows lies in the parent's front
    panel_start: Array
    update_start: Array  # where the front's square update matrix lies in the workspace
    child_start: Array
    children: Array
    entry_start: Array  # the entries of A, grouped by supernode: ...
    entry_source: Array  # ... their positions in the pattern
    entry_target: Array  # ... and in the panel


@dataclass(frozen=True, eq=False)
class Plan:
    """Immutable plain arrays. Row i of the factor is row ``order[i]`` of the matrix."""

    order: Array
    fronts: Fronts
    pivots: Array  # positions of the diagonal of L
    workspace: int
    max_below: int
    groups: list[Array]  # of fronts: one for each thread and then the trunk, or else all in one

    @property
    def storage(self) -> int:
        return int(self.fronts.panel_start[-1])


def nested_dissection(pattern: Pattern) -> Array:
    """A fill-reducing order from METIS."""
    if pattern.nnz == pattern.size:
        return np.arange(pattern.size)
    require_memory(
        _ORDERING_BYTES * float(pattern.nnz), f"Ordering a matrix of {pattern.size:,} rows"
    )
    lower = sparse.tril(pattern.lower(np.ones(pattern.nnz, bool)), -1, format="csr")
    graph = lower + lower.T
    dtype = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(dtype), graph.indices.astype(dtype))
    return np.asarray(pymetis.nested_dissection(adjacency)[0], dtype=np.int64)


def mended_order(plan: Plan, rows: Array, columns: Array) -> Array:
    """The plan's order, for a matrix with these entries too.

    An entry that joins two branches of the tree would undo the separator between them, and can
    triple the work. So one of its two columns moves up into that separator.
    """
    f, count = plan.fronts, plan.fronts.first.size - 1
    parent, lowest = np.full(count + 1, count), np.arange(count + 1)  # a last front joins the roots
    parent[f.children[f.child_start[0] :]] = np.repeat(np.arange(count), np.diff(f.child_start))
    for s in range(count):
        lowest[parent[s]] = min(lowest[parent[s]], lowest[s])
    front = np.repeat(np.arange(count), np.diff(f.first))[inverse_permutation(plan.order)]
    low, high = np.sort([front[rows], front[columns]], axis=0)
    across = np.flatnonzero(lowest[high] > low)
    ends, low, meeting = np.array([rows[across], columns[across]]), low[across], high[across]
    while (apart := lowest[meeting] > low).any():
        meeting[apart] = parent[meeting[apart]]
    degree = np.bincount(ends.ravel(), minlength=front.size)
    np.maximum.at(front, np.where(degree[ends[0]] > degree[ends[1]], *ends), meeting)
    return plan.order[np.argsort(front[plan.order], kind="stable")]


def make_plan(pattern: Pattern, order: Array) -> Plan:
    """Plan the elimination in ``order``, rearranged only in ways that leave L's entries alone."""
    order, width, below, parent = _supernodes(pattern, order)
    first, row_start = offsets(width), offsets(below)
    height = width + below
    panel_start = offsets(width * height)
    arithmetic = width * (width**2 / 3 + below * height.astype(float))
    threads = usual_threads() if arithmetic.sum() >= THREADED_FLOPS else 1
    groups = split_tree(parent, symbolic.front_cost.py_func(1.0 * width, 1.0 * below), threads)
    update_start, workspace = lay_out(parent, below**2, groups)
    require_memory(
        8.0 * (panel_start[-1] + workspace) + _ENTRY_BYTES * pattern.nnz,
        f"Factorising a matrix of {pattern.size:,} rows",
    )

    owner = np.repeat(np.arange(width.size), width)
    indptr, indices, source = _permute(pattern, order)
    rows, in_parent = np.empty(row_start[-1], np.int32), np.full(row_start[-1], -1, np.int32)
    target = np.empty(pattern.nnz, index_type(int((width * height).max())))
    symbolic.front_rows(
        indptr, indices, owner, first, parent, row_start, row_start.copy(), rows, in_parent, target
    )
    entry_start, by_front = group_by(owner[indices], width.size)
    child_start, children = group_by(parent + 1, width.size + 1)
    fronts = Fronts(
        first, row_start, rows, in_parent, panel_start, update_start, child_start[1:], children,
        entry_start, source[by_front], target[by_front],
    )  # fmt: skip
    pivots = panel_start[owner] + (np.arange(pattern.size) - first[owner]) * (height[owner] + 1)
    return Plan(order, fronts, pivots, workspace, int(below.max()), groups)


def inverse_permutation(order: Array) -> Array:
    position = np.empty(order.size, np.int32)
    position[order] = np.arange(order.size)
    return position


def _permute(pattern: Pattern, order: Array) -> tuple[Array, Array, Array]:
    """The permuted lower triangle by rows (unsorted), and where each entry came from."""
    position = inverse_permutation(order)
    rows, columns = position[pattern.rows()], position[pattern.indices]
    indptr, source = group_by(np.maximum(rows, columns), pattern.size)
    return indptr, np.minimum(rows, columns)[source], source


def _supernodes(pattern: Pattern, order: Array) -> tuple[Array, Array, Array, Array]:
    """The final order, and each relaxed supernode's width, rows below and parent."""
    n = pattern.size
    indptr, indices, _ = _permute(pattern, order)
    parent, below = np.full(n, -1), np.zeros(n, np.int64)
    symbolic.elimination_tree(indptr, indices, parent, below, np.empty(n, np.int64))

    tallest_first = np.lexsort((-below, parent))
    width, top = np.ones(n, np.int64), np.arange(n)
    symbolic.amalgamate(tallest_first[np.sum(parent < 0) :], parent, below, width, top)
    tops, owner = np.unique(top, return_inverse=True)
    tree = np.where(parent[tops] < 0, -1, owner[parent[tops]])

    rank = np.empty_like(tree)
    symbolic.postorder(tree, np.ones_like(tree), np.empty(tree.size + 1, np.int64), rank)
    ranked = inverse_permutation(rank)
    return (
        order[np.argsort(rank[owner], kind="stable")],
        width[tops[ranked]],
        below[tops[ranked]],
        np.where(tree < 0, -1, rank[tree])[ranked],
    )
