"""The regression of a variable on a few neighbours, for eight variables at a time.

A variable's *block* is the covariance of its m neighbours and then itself, held as a lower triangle
row by row. With K the neighbours' covariance and k theirs with the variable, the coefficients are
b = K⁻¹k. Then v = (−b, 1) gives the regression's error, whose variance is vᵀ block v.
"""

from typing import NamedTuple

import numpy as np

from bayesmr.common.types import Array
from bayesmr.linalg.lanes import LANES, filled, load, sqrt, store
from bayesmr.linalg.native import Pointer, at, compiled, helper

WINDOW, HASH_BITS = 2**16, 17


class Batches(NamedTuple):
    """Neighbouring blocks share most of their pairs of points, so each pair is listed once."""

    members: Array  # (batches, m + 1, lanes): the points of each block
    slots: (
        Array  # (batches, entries, lanes): the pair of each entry, counted from the batch's start
    )
    starts: Array  # so that a slot takes only two bytes, if the blocks are not very wide


class Diagonal(NamedTuple):
    """In a block, a point's variance is multiplied by ``inflation`` and gets its ``noise``."""

    inflation: Array
    noise: Array


@compiled
def list_pairs(batches: Batches, first: Array, second: Array, table: Array) -> int:
    """Fill the slots, the starts and the pairs, and count the pairs. ``table`` is a hash of −1."""
    members, slots, starts = batches
    count, start, hashed = 0, 0, at(table, 0)
    high, low = at(first, 0), at(second, 0)
    for batch in range(len(members)):
        if count + slots[batch].size > start + WINDOW:
            start = count
        starts[batch] = start
        points, slot = at(members, batch * members[0].size), at(slots, batch * slots[0].size)
        entry = 0
        for j in range(members.shape[1]):
            for k in range(j + 1):
                for lane in range(LANES):
                    one, other = points[j * LANES + lane], points[k * LANES + lane]
                    one, other = max(one, other), min(one, other)
                    place = ((one * 65536 + other) * 2654435761 & 0xFFFFFFFF) >> (32 - HASH_BITS)
                    pair = hashed[place]
                    if pair < start or high[pair] != one or low[pair] != other:
                        pair = hashed[place] = count  # a collision only lists a pair again
                        high[pair], low[pair] = one, other
                        count += 1
                    slot[entry] = pair - start
                    entry += 1
    return count


@helper
def _row(j: int) -> int:
    return j * (j + 1) // 2


@helper
def _gather(batches: Batches, batch: int, pairs: Pointer, inflation: Array, block: Pointer) -> None:
    width, size = batches.members.shape[1], batches.slots[0].size
    slot, points = at(batches.slots, batch * size), at(batches.members, batch * width * LANES)
    start = batches.starts[batch]
    for entry in range(size):
        block[entry] = pairs[start + slot[entry]]
    for j in range(width):
        for lane in range(LANES):
            block[(_row(j) + j) * LANES + lane] *= inflation[points[j * LANES + lane]]


@helper
def _factorize(
    batches: Batches, batch: int, pairs: Array, diagonal: Diagonal, block: Pointer, v: Pointer
) -> None:
    """Leave in ``block`` the Cholesky factor of K, with its diagonal inverted, and fill ``v``.

    The block's last entry becomes the error's variance.
    """
    m = batches.members.shape[1] - 1
    _gather(batches, batch, at(pairs, 0), diagonal.inflation, block)
    for j in range(m + 1):
        for lane in range(LANES):
            block[(_row(j) + j) * LANES + lane] += diagonal.noise[batches.members[batch, j, lane]]
    for k in range(m + 1):
        own = _row(k)
        pivot = load(block, own + k)
        for p in range(k):
            pivot = pivot - load(block, own + p) * load(block, own + p)
        inverse = filled(1.0) / sqrt(pivot) if k < m else pivot
        store(block, own + k, inverse)
        for j in range(k + 1, m + 1, 2):  # two rows share the loads; the last may be done twice
            upper, lower = _row(j), _row(min(j + 1, m))
            one, other = load(block, upper + k), load(block, lower + k)
            for p in range(k):
                shared = load(block, own + p)
                one = one - shared * load(block, upper + p)
                other = other - shared * load(block, lower + p)
            store(block, upper + k, one * inverse)
            store(block, lower + k, other * inverse)
    for j in range(m):
        store(v, j, filled(0.0) - load(block, _row(m) + j))
    _backward(block, m, v)
    store(v, m, filled(1.0))


@helper
def _backward(factor: Pointer, m: int, x: Pointer) -> None:
    for j in range(m - 1, -1, -1):
        value = load(x, j) * load(factor, _row(j) + j)
        store(x, j, value)
        for k in range(j):
            store(x, k, load(x, k) - value * load(factor, _row(j) + k))


@helper
def _solve(factor: Pointer, m: int, x: Pointer) -> None:
    """x = K⁻¹x."""
    for j in range(m):
        value = load(x, j)
        for k in range(j):
            value = value - load(factor, _row(j) + k) * load(x, k)
        store(x, j, value * load(factor, _row(j) + j))
    _backward(factor, m, x)


@helper
def _write(lanes: Pointer, batch: int, out: Array) -> None:
    for lane in range(min(LANES, len(out) - batch * LANES)):
        row = at(out, (batch * LANES + lane) * out.shape[1])
        for j in range(out.shape[1]):
            row[j] = lanes[j * LANES + lane]


def workspace(batches: Batches) -> Array:
    """Four rows, each of which holds a batch's blocks, and begins on a line of the cache."""
    size = batches.slots[0].size
    spare = np.empty(4 * size + LANES)
    return spare[-spare.ctypes.data // 8 % LANES :][: 4 * size].reshape(4, size)


@compiled
def regress(batches: Batches, pairs: Array, diagonal: Diagonal, work: Array, out: Array) -> None:
    """Each row of ``out`` gets −b, and then the error's variance."""
    block, v, m = at(work, 0), at(work, work.shape[1]), out.shape[1] - 1
    for batch in range(len(batches.starts)):
        _factorize(batches, batch, pairs, diagonal, block, v)
        store(v, m, load(block, _row(m) + m))
        _write(v, batch, out)


@compiled
def pull_back(
    batches: Batches, pairs: Array, diagonal: Diagonal, work: Array, gradient: Array,
    by_pair: Array, by_noise: Array,
) -> None:  # fmt: skip
    """From a gradient in what `regress` gives. In a block it has rank two: ½(evᵀ + veᵀ)."""
    size, m = work.shape[1], gradient.shape[1] - 1
    block, v, e = at(work, 0), at(work, size), at(work, 2 * size)
    for batch in range(len(batches.starts)):
        _factorize(batches, batch, pairs, diagonal, block, v)
        for lane in range(LANES):
            row = batch * LANES + lane
            for j in range(m + 1):
                e[j * LANES + lane] = gradient[row, j] if row < len(gradient) else 0.0
        by_variance = load(e, m)
        store(e, m, filled(0.0))
        _solve(block, m, e)
        for j in range(m + 1):
            e_j, v_j = by_variance * load(v, j) - load(e, j), load(v, j)
            store(e, j, e_j)
            for k in range(j):
                store(block, _row(j) + k, e_j * load(v, k) + v_j * load(e, k))
            store(block, _row(j) + j, e_j * v_j)
            for lane in range(LANES):
                point, entry = batches.members[batch, j, lane], (_row(j) + j) * LANES + lane
                by_noise[point] += block[entry]
                block[entry] *= diagonal.inflation[point]
        slot, total = at(batches.slots, batch * size), at(by_pair, batches.starts[batch])
        for entry in range(size):
            total[slot[entry]] += block[entry]


@compiled
def push_forward(
    batches: Batches, pairs: Array, diagonal: Diagonal, work: Array, changes: Array, out: Array
) -> None:
    """How the results of `regress` change with each row of ``changes`` in the pairs."""
    size, m = work.shape[1], out.shape[2] - 1
    block, v, moved, q = at(work, 0), at(work, size), at(work, 2 * size), at(work, 3 * size)
    for batch in range(len(batches.starts)):
        _factorize(batches, batch, pairs, diagonal, block, v)
        for direction in range(len(changes)):
            _gather(batches, batch, at(changes, direction * pairs.size), diagonal.inflation, moved)
            for j in range(m + 1):  # q = −moved v
                v_j = load(v, j)
                total = filled(0.0) - load(moved, _row(j) + j) * v_j
                for k in range(j):
                    entry = load(moved, _row(j) + k)
                    total = total - entry * load(v, k)
                    store(q, k, load(q, k) - entry * v_j)
                store(q, j, total)
            variance = filled(0.0)
            for j in range(m + 1):
                variance = variance - load(q, j) * load(v, j)
            _solve(block, m, q)
            store(q, m, variance)
            _write(q, batch, out[direction])


@compiled
def substitute(indptr: Array, indices: Array, values: Array, order: Array, x: Array) -> None:
    """x = B⁻¹x, for a B that is triangular in this order, and whose rows end in a diagonal of 1."""
    k = x.shape[1]
    for i in order:
        own = at(x, i * k)
        for entry in range(indptr[i], indptr[i + 1] - 1):
            other, value = at(x, indices[entry] * k), values[entry]
            for c in range(k):
                own[c] -= value * other[c]


@compiled
def substitute_transposed(
    indptr: Array, indices: Array, values: Array, order: Array, x: Array
) -> None:
    """x = B⁻ᵀx."""
    k = x.shape[1]
    for step in range(order.size - 1, -1, -1):
        i = order[step]
        own = at(x, i * k)
        for entry in range(indptr[i], indptr[i + 1] - 1):
            other, value = at(x, indices[entry] * k), values[entry]
            for c in range(k):
                other[c] -= value * own[c]
