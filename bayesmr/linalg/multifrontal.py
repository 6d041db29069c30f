"""Stateless numeric loops on a plan's fronts.

A front with k columns and u rows under them is a panel of height h = k + u, holding L₁₁ over L₂₁,
and a u × u update matrix. Only lower triangles are meaningful.
"""

from bayesmr.common.types import Array
from bayesmr.linalg.native import (
    LOWER,
    PLAIN,
    TRANSPOSED,
    Pointer,
    at,
    compiled,
    gemm,
    helper,
    lauum,
    potrf,
    symm,
    syrk,
    trmm,
    trsm,
    trtri,
)
from bayesmr.linalg.plan import Fronts


@helper
def _shape(first: Array, row_start: Array, s: int) -> tuple[int, int, int]:
    k, u = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
    return k, u, k + u


@helper
def _add_column(source: Pointer, place: Pointer, start: int, stop: int, target: Pointer) -> None:
    for i in range(start, stop):
        target[place[i]] += source[i]


@compiled
def factorize(f: Fronts, chosen: Array, values: Array, panels: Array, work: Array) -> bool:
    """Fill the ``chosen`` fronts' panels with L. False if a pivot is not positive."""
    for s in chosen:
        k, u, h = _shape(f.first, f.row_start, s)
        base = f.panel_start[s]
        panel = at(panels, base)
        for i in range(k * h):
            panel[i] = 0.0
        source, target, entries = at(f.entry_source, 0), at(f.entry_target, 0), at(values, 0)
        for entry in range(f.entry_start[s], f.entry_start[s + 1]):
            panel[target[entry]] = entries[source[entry]]
        _extend_add(f, s, True, panels, work)
        if not potrf(k, panel, h):
            return False
        if u > 0:
            trsm(TRANSPOSED, u, k, panel, h, at(panels, base + k), h)
            syrk(LOWER, u, k, -1.0, at(panels, base + k), h, at(work, f.update_start[s]))
            _extend_add(f, s, False, panels, work)
    return True


@helper
def _extend_add(f: Fronts, s: int, into_panel: bool, panels: Array, work: Array) -> None:
    """Add the children's updates to the panel of s, or to its own update."""
    k, u, h = _shape(f.first, f.row_start, s)
    for index in range(f.child_start[s], f.child_start[s + 1]):
        child = f.children[index]
        size = f.row_start[child + 1] - f.row_start[child]
        place = at(f.in_parent, f.row_start[child])
        for j in range(size):
            if (place[j] < k) == into_panel:
                if into_panel:
                    target = at(panels, f.panel_start[s] + place[j] * h)
                else:
                    target = at(work, f.update_start[s] + (place[j] - k) * u - k)
                _add_column(at(work, f.update_start[child] + j * size), place, j, size, target)


@compiled
def reach(f: Fronts, owner: Array, reached: Array) -> None:
    """Mark the ancestors of the marked fronts too."""
    for s in range(reached.size):
        if reached[s] and f.row_start[s] < f.row_start[s + 1]:
            reached[owner[f.rows[f.row_start[s]]]] = True


@compiled
def forward(
    f: Fronts, chosen: Array, place: Array, panels: Array, x: Array, scratch: Array
) -> None:
    """x = L⁻¹x, where x is zero but in the ``chosen`` fronts, and row i is held at ``place[i]``.

    BLAS sees the row-major x as its transpose.
    """
    r = x.shape[1]
    for s in chosen:
        k, u, h = _shape(f.first, f.row_start, s)
        own, under = at(x, place[f.first[s]] * r), at(panels, f.panel_start[s] + k)
        trsm(TRANSPOSED, r, k, at(panels, f.panel_start[s]), h, own, r)
        if u > 0:
            gemm(PLAIN, TRANSPOSED, r, u, k, 1.0, own, r, under, h, 0.0, at(scratch, 0), r)
            rows = at(f.rows, f.row_start[s])
            for i in range(u):
                row, product = at(x, place[rows[i]] * r), at(scratch, i * r)
                for c in range(r):
                    row[c] -= product[c]


@compiled
def backward(
    f: Fronts, chosen: Array, place: Array, panels: Array, x: Array, scratch: Array
) -> None:
    """x = L⁻ᵀx, in the ``chosen`` fronts, which include all their ancestors."""
    r = x.shape[1]
    for index in range(chosen.size - 1, -1, -1):
        s = chosen[index]
        k, u, h = _shape(f.first, f.row_start, s)
        own, under = at(x, place[f.first[s]] * r), at(panels, f.panel_start[s] + k)
        if u > 0:
            rows = at(f.rows, f.row_start[s])
            for i in range(u):
                row, gathered = at(x, place[rows[i]] * r), at(scratch, i * r)
                for c in range(r):
                    gathered[c] = row[c]
            gemm(PLAIN, PLAIN, r, k, u, -1.0, at(scratch, 0), r, under, h, 1.0, own, r)
        trsm(PLAIN, r, k, at(panels, f.panel_start[s]), h, own, r)


@compiled
def selected_inverse(
    f: Fronts, chosen: Array, panels: Array, work: Array, front: Array, scratch: Array, out: Array
) -> None:
    """The Takahashi recursion for Z = A⁻¹: the factorisation run backwards.

    With Y = L₂₁L₁₁⁻¹, Z₂₁ = −Z₂₂Y and Z₁₁ = L₁₁⁻ᵀL₁₁⁻¹ − YᵀZ₂₁. A front's Z₂₂ comes from its
    parent, in the place of its update matrix, so only one panel of Z exists at a time.
    """
    z, y = at(front, 0), at(scratch, 0)
    for index in range(chosen.size - 1, -1, -1):
        s = chosen[index]
        k, u, h = _shape(f.first, f.row_start, s)
        for j in range(k):
            column, z_j, y_j = at(panels, f.panel_start[s] + j * h), j * h, j * u
            for i in range(k):
                z[z_j + i] = column[i]
            for i in range(u):
                y[y_j + i] = column[k + i]
        trtri(k, z, h)
        if u > 0:
            trmm(u, k, z, h, y)
        lauum(k, z, h)
        if u > 0:
            symm(LOWER, u, k, -1.0, at(work, f.update_start[s]), y, at(front, k), h)
            gemm(TRANSPOSED, PLAIN, k, k, u, -1.0, y, u, at(front, k), h, 1.0, z, h)
        source, target, entries = at(f.entry_source, 0), at(f.entry_target, 0), at(out, 0)
        for entry in range(f.entry_start[s], f.entry_start[s + 1]):
            entries[source[entry]] = z[target[entry]]
        _hand_down(f, s, front, work)


@helper
def _hand_down(f: Fronts, s: int, front: Array, work: Array) -> None:
    """Copy each child's Z₂₂ out of the front of s."""
    k, u, h = _shape(f.first, f.row_start, s)
    for index in range(f.child_start[s], f.child_start[s + 1]):
        child = f.children[index]
        size = f.row_start[child + 1] - f.row_start[child]
        place = at(f.in_parent, f.row_start[child])
        for j in range(size):
            if place[j] < k:
                source = at(front, place[j] * h)
            else:
                source = at(work, f.update_start[s] + (place[j] - k) * u - k)
            target = at(work, f.update_start[child] + j * size)
            for i in range(j, size):
                target[i] = source[place[i]]
