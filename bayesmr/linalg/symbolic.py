"""Graph loops of the symbolic analysis. In every tree here a parent comes after its children."""

from bayesmr.common.types import Array
from bayesmr.linalg.native import at, compiled, helper

# The cost of a front in floating-point operations, fitted by timing the benchmark problems.
_PER_UPDATE_ENTRY = 10.0
_PER_PANEL_ENTRY = 200.0
_PER_FRONT = 10_000.0


@compiled
def elimination_tree(
    indptr: Array, indices: Array, parent: Array, below: Array, seen: Array
) -> None:
    """Fill each column's ``parent`` (preset to -1) and its count of entries ``below`` the diagonal.

    Row i of L holds every column on the tree paths from the entries of row i of A up to i.
    """
    for i in range(parent.size):
        seen[i] = i
        for entry in range(indptr[i], indptr[i + 1]):
            j = indices[entry]
            while seen[j] != i:
                seen[j] = i
                below[j] += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]


@helper
def front_cost(width: float, below: float) -> float:
    arithmetic = width * (width * width / 3 + width * below + below * below)
    traffic = _PER_UPDATE_ENTRY * below * below + _PER_PANEL_ENTRY * width * (width + below)
    return arithmetic + traffic + _PER_FRONT


@compiled
def amalgamate(children: Array, parent: Array, below: Array, width: Array, top: Array) -> None:
    """Merge a child into its parent wherever one front is cheaper than two, zeros included.

    ``children`` lists the columns by parent. ``top`` starts as the identity, and ends as the last
    column of each column's supernode; ``width`` starts as ones.
    """
    for child in children:
        j = parent[child]
        apart = front_cost(width[child], below[child]) + front_cost(width[j], below[j])
        if front_cost(width[child] + width[j], below[j]) <= apart:
            width[j] += width[child]
            top[child] = j
    for j in range(top.size - 1, -1, -1):
        top[j] = top[top[j]]


@compiled
def postorder(parent: Array, subtree: Array, free: Array, rank: Array) -> None:
    """Rank the nodes so that each subtree is contiguous. ``subtree`` starts as ones."""
    for node in range(parent.size):
        if parent[node] >= 0:
            subtree[parent[node]] += subtree[node]
    free[-1] = parent.size  # the spare last slot is the parent, -1, of every root
    for node in range(parent.size - 1, -1, -1):
        rank[node] = free[node] = free[parent[node]] - 1
        free[parent[node]] -= subtree[node]


@compiled
def front_rows(
    indptr: Array,
    indices: Array,
    owner: Array,
    first: Array,
    parent: Array,
    row_start: Array,
    cursor: Array,
    rows: Array,
    in_parent: Array,
    in_panel: Array,
) -> None:
    """List the rows below each supernode, and place the entries of A in the panels.

    Rows are visited in order, so each list comes out sorted, and a row's place in a front is the
    last one filled. ``cursor`` starts as a copy of ``row_start``.
    """
    for i in range(owner.size):
        for entry in range(indptr[i], indptr[i + 1]):
            s = home = owner[indices[entry]]
            while s != owner[i] and (cursor[s] == row_start[s] or rows[cursor[s] - 1] != i):
                rows[cursor[s]] = i
                cursor[s] += 1
                s = parent[s]
            s = home
            while s != owner[i] and in_parent[cursor[s] - 1] < 0:
                in_parent[cursor[s] - 1] = _last_place(i, parent[s], first, row_start, cursor)
                s = parent[s]
            height = first[home + 1] - first[home] + row_start[home + 1] - row_start[home]
            place = _last_place(i, home, first, row_start, cursor)
            in_panel[entry] = (indices[entry] - first[home]) * height + place


@helper
def _last_place(row: int, s: int, first: Array, row_start: Array, cursor: Array) -> int:
    if row < first[s + 1]:
        return row - first[s]
    return first[s + 1] - first[s] + cursor[s] - 1 - row_start[s]


@compiled
def stack_layout(parent: Array, sizes: Array, side: Array, start: Array, zeros: Array) -> int:
    """Place each front's update matrix in a workspace, and return the workspace's length.

    Odd and even depths use two stacks, so a parent is written while its children are still being
    read, and nothing is ever moved. ``zeros`` has four more entries than there are fronts.
    """
    for s in range(parent.size - 1, -1, -1):
        side[s] = 0 if parent[s] < 0 else 1 - side[parent[s]]
    tops, peaks, held = at(zeros, 0), at(zeros, 2), at(zeros, 4)
    for s in range(parent.size):
        start[s] = tops[side[s]]
        tops[side[s]] += sizes[s]
        peaks[side[s]] = max(peaks[side[s]], tops[side[s]])
        tops[1 - side[s]] -= held[s]
        if parent[s] >= 0:
            held[parent[s]] += sizes[s]
    for s in range(parent.size):
        start[s] += side[s] * peaks[0]
    return peaks[0] + peaks[1]
