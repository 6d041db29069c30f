"""Points in order from coarse to fine, and each one's nearest among those before it.

SciPy's tree can do neither, so this is a k-d tree whose nodes also know about the order.
"""

import numpy as np

from bayesmr.common.threads import together
from bayesmr.common.types import Array
from bayesmr.linalg.native import at, compiled, helper

_LEAF, _QUERIES_AT_ONCE = 16, 2**14
_NEVER = np.iinfo(np.int32).max
UNRELATED = 1e5
"""Points that are this far apart are never neighbours."""


class Tree:
    """A complete binary tree, whose node k has the children 2k and 2k + 1.

    Copies of one point fill up the leaves, so that they all have one size.
    """

    def __init__(self, points: Array) -> None:
        count = len(points)
        depth = max(int(np.ceil(np.log2(count / _LEAF))), 0)
        slots = np.arange(-(-count // 2**depth) * 2**depth)
        axes = np.ascontiguousarray(points[np.minimum(slots, count - 1)].T)
        for level in range(depth):
            nodes = axes.reshape(len(axes), 2**level, -1)
            along = nodes[np.ptp(nodes, axis=2).argmax(axis=0), np.arange(2**level)]
            halves = np.argpartition(along, along.shape[1] // 2, axis=1)
            halves = (halves + along.shape[1] * np.arange(2**level)[:, None]).ravel()
            slots, axes = slots[halves], axes.take(halves, axis=1)
        self._real, self._leaves = slots < count, 2**depth
        self._index = np.minimum(slots, count - 1).astype(np.int32)
        self._points = np.ascontiguousarray(axes.T)
        low, high = (self._by_node(self._points, f) for f in (np.minimum, np.maximum))
        self._boxes = np.stack([low, high], axis=1)

    @property
    def by_place(self) -> Array:
        """An order of the points in which those that follow each other are close."""
        return self._index[self._real]

    def _by_node(self, values: Array, combine: np.ufunc) -> Array:
        levels = [combine.reduce(values.reshape(self._leaves, -1, *values.shape[1:]), axis=1)]
        while len(levels[0]) > 1:
            levels.insert(0, combine(levels[0][::2], levels[0][1::2]))
        return np.concatenate([levels[0], *levels])

    def coarse_to_fine(self, count: int | None = None) -> Array:
        """The maximin order: after the most central, each is the farthest from all before it."""
        order = np.empty(self._real.sum() if count is None else count, np.int32)
        distance = np.where(self._real, np.inf, -1.0)
        centre = self._points[self._real].mean(axis=0)
        first = np.argmin(np.where(self._real, ((self._points - centre) ** 2).sum(axis=1), np.inf))
        farthest, visited = self._by_node(distance, np.maximum), np.empty(2 * self._leaves, int)
        _maximin(self._points, self._boxes, int(first), distance, farthest, visited, order)
        return self._index[order]

    def nearest(
        self, queries: Array, count: int, order: Array | None = None, before: Array | int = _NEVER
    ) -> Array:
        """Each query's nearest among the first ``before`` of an ``order``, padded with −1."""
        rank = np.zeros(self._index.max() + 1, np.int32)
        if order is not None:
            rank[:] = _NEVER
            rank[order] = np.arange(order.size)
        rank = np.where(self._real, rank[self._index], _NEVER).astype(np.int32)
        tree = self._points, self._boxes, self._index, rank, self._by_node(rank, np.minimum)
        limits = np.broadcast_to(before, len(queries)).astype(np.int32)
        found = np.full((len(queries), count), -1, np.int32)

        def search(start: int) -> None:
            part = slice(start, start + _QUERIES_AT_ONCE)
            scratch = np.empty(count), np.empty(64, int), np.empty(64)
            _nearest(
                *tree, np.ascontiguousarray(queries[part]), limits[part], found[part], *scratch
            )

        together(search, range(0, len(queries) if count else 0, _QUERIES_AT_ONCE))
        return found


def merged(lists: list[Array], count: int) -> Array:
    """For each row, the first ``count`` distinct entries of some lists, which take turns."""
    if len(lists) == 1:
        return lists[0][:, :count]
    turns = np.argsort(np.concatenate([np.arange(v.shape[1]) for v in lists]), kind="stable")
    return distinct(np.hstack(lists)[:, turns], count)


def distinct(entries: Array, count: int) -> Array:
    """The first ``count`` distinct entries of each row, padded with −1."""
    found = np.full((len(entries), count), -1, np.int32)
    _distinct(np.ascontiguousarray(entries), found)
    return found


@compiled
def _distinct(entries: Array, found: Array) -> None:
    for row in range(len(entries)):
        size = 0
        for entry in entries[row]:
            new = entry >= 0 and size < found.shape[1]
            for j in range(size):
                new &= found[row, j] != entry
            if new:
                found[row, size] = entry
                size += 1


@helper
def _to_box(boxes: Array, node: int, points: Array, i: int) -> float:
    """Like every distance here, it is squared."""
    dim = points.shape[1]
    box, point, total = at(boxes, 2 * dim * node), at(points, dim * i), 0.0
    for axis in range(dim):
        total += max(box[axis] - point[axis], point[axis] - box[dim + axis], 0.0) ** 2
    return total


@helper
def _between(first: Array, i: int, second: Array, j: int) -> float:
    dim = first.shape[1]
    one, other, total = at(first, dim * i), at(second, dim * j), 0.0
    for axis in range(dim):
        total += (one[axis] - other[axis]) ** 2
    return total


@compiled
def _maximin(
    points: Array, boxes: Array, chosen: int, distance: Array, farthest: Array, visited: Array,
    order: Array,
) -> None:  # fmt: skip
    """``distance`` is each point's from the chosen ones, and ``farthest`` each node's largest."""
    leaves = len(boxes) // 2
    size = len(points) // leaves
    for step in range(order.size):
        order[step], distance[chosen] = chosen, -1.0
        visited[0], count, done = 1, 1, 0
        while done < count:
            node = visited[done]
            done += 1
            if node < leaves:
                for child in (2 * node, 2 * node + 1):
                    if _to_box(boxes, child, points, chosen) <= farthest[child]:
                        visited[count] = child
                        count += 1
        for done in range(count - 1, -1, -1):
            node, largest = visited[done], -1.0
            if node < leaves:
                largest = max(farthest[2 * node], farthest[2 * node + 1])
            else:
                for i in range((node - leaves) * size, (node - leaves + 1) * size):
                    distance[i] = min(distance[i], _between(points, i, points, chosen))
                    largest = max(largest, distance[i])
            farthest[node] = largest
        node = 1
        while node < leaves:
            node = 2 * node + (farthest[2 * node + 1] > farthest[2 * node])
        chosen = (node - leaves) * size
        while distance[chosen] < farthest[node]:
            chosen += 1


@compiled
def _nearest(
    points: Array, boxes: Array, index: Array, rank: Array, earliest: Array, queries: Array,
    limits: Array, found: Array, distances: Array, stack: Array, bounds: Array,
) -> None:  # fmt: skip
    leaves, last = len(boxes) // 2, found.shape[1] - 1
    size, best = len(points) // leaves, at(distances, 0)
    for query in range(len(queries)):
        chosen, limit = at(found, query * (last + 1)), limits[query]
        for j in range(last + 1):
            best[j] = UNRELATED**2
        stack[0], bounds[0], height, held = 1, 0.0, 1, 0
        while height:
            height -= 1
            node = stack[height]
            if bounds[height] >= best[last] or earliest[node] >= limit:
                continue
            if node < leaves:  # the nearer child goes on top
                left = _to_box(boxes, 2 * node, queries, query)
                right = _to_box(boxes, 2 * node + 1, queries, query)
                stack[height], bounds[height] = 2 * node + (left <= right), max(left, right)
                stack[height + 1], bounds[height + 1] = 2 * node + (left > right), min(left, right)
                height += 2
                continue
            for i in range((node - leaves) * size, (node - leaves + 1) * size):
                distance = _between(points, i, queries, query)
                if distance < best[last] and rank[i] < limit:
                    j = min(held, last)
                    while j and best[j - 1] > distance:
                        best[j], chosen[j] = best[j - 1], chosen[j - 1]
                        j -= 1
                    best[j], chosen[j] = distance, index[i]
                    held += 1
