"""Sharing the elimination tree among threads: whole subtrees for each, and the trunk above."""

import heapq
from typing import Any

import numpy as np

from bayesmr.common.types import Array
from bayesmr.linalg import symbolic

_TRUNK_SPEED, _MOST_CUTS = 0.6, 200  # BLAS threads gain less than independent subtrees do


def split_tree(parent: Array, cost: Array, threads: int) -> list[Array]:
    """The fronts of each thread and last of the trunk, all in postorder."""
    every = np.arange(parent.size)
    if threads == 1:
        return [every]
    total = cost.copy()
    first = every.copy()
    children = [list[int]() for _ in range(parent.size + 1)]
    for s, above in enumerate(parent.tolist()):
        children[above].append(s)
        if above >= 0:
            total[above], first[above] = total[above] + total[s], min(first[above], first[s])
    roots, trunk, best = [(-total[s], s) for s in children[-1]], 0.0, (np.inf, dict[int, Any]())
    heapq.heapify(roots)
    for _ in range(_MOST_CUTS):
        loads, owners = np.zeros(threads), {}
        for _, s in sorted(roots):
            owners[s] = thread = loads.argmin()
            loads[thread] += total[s]
        time = loads.max() + trunk / (1 + _TRUNK_SPEED * (threads - 1))
        best = min(best, (time, owners), key=lambda option: option[0])
        if not roots or loads.max() < 1.01 * loads.mean():
            break
        trunk += cost[cut := heapq.heappop(roots)[1]]
        for s in children[cut]:
            heapq.heappush(roots, (-total[s], s))
    group = np.full(parent.size, threads)
    for s, thread in best[1].items():
        group[first[s] : s + 1] = thread
    return [every[group == thread] for thread in range(threads + 1)]


def lay_out(parent: Array, sizes: Array, groups: list[Array]) -> tuple[Array, int]:
    """Where each front's update matrix starts, each group in its own space, and the length."""
    start, length = np.empty_like(parent), 0
    for fronts in groups:
        place = np.full(parent.size + 1, -1)
        place[fronts] = np.arange(fronts.size)
        side, own = np.empty((2, fronts.size), parent.dtype)
        needed = symbolic.stack_layout(
            place[parent[fronts]], sizes[fronts], side, own, np.zeros(fronts.size + 4, np.int64)
        )
        start[fronts], length = length + own, length + needed
    return start, length
