"""The derivative of the selected inverse: both of its sweeps, differentiated front by front.

A front [[A₁₁, A₂₁ᵀ], [A₂₁, A₂₂]] has W = A₁₁⁻¹ and Y = A₂₁W. It passes A₂₂ − YA₂₁ᵀ up, and on the
way down gives Z₂₁ = −Z₂₂Y and Z₁₁ = W − YᵀZ₂₁. A leading d marks a derivative.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from bayesmr.common.types import Array
from bayesmr.linalg.plan import Fronts


def inverse_sandwich(f: Fronts, panels: Array, middle: Array) -> Array:
    """The entries of A⁻¹SA⁻¹ on the pattern of A, for S on that pattern."""
    out, fronts = np.empty(middle.size), list(_upward(f, panels, middle))
    inherited: dict[int, tuple[Array, Array]] = {}
    for s in reversed(range(len(fronts))):
        w, dw, y, dy = fronts.pop()
        z22, dz22 = inherited.pop(s, (np.empty((0, 0)),) * 2)
        z21, dz21 = -z22 @ y, -dz22 @ y - z22 @ dy
        z = np.block([[w - y.T @ z21, z21.T], [z21, z22]])
        dz = np.block([[dw - dy.T @ z21 - y.T @ dz21, dz21.T], [dz21, dz22]])
        entries = slice(f.entry_start[s], f.entry_start[s + 1])
        out[f.entry_source[entries]] = -dz.ravel()[f.entry_target[entries]]
        for child, place in _children(f, s):
            inherited[child] = z[place][:, place], dz[place][:, place]
    return out


def _upward(f: Fronts, panels: Array, middle: Array) -> Iterator[tuple[Array, ...]]:
    updates: dict[int, Array] = {}
    for s in range(f.first.size - 1):
        k = f.first[s + 1] - f.first[s]
        panel = panels[f.panel_start[s] : f.panel_start[s + 1]].reshape(k, -1).T
        half, entries = np.zeros((len(panel),) * 2), slice(f.entry_start[s], f.entry_start[s + 1])
        half.ravel()[f.entry_target[entries]] = middle[f.entry_source[entries]]
        front = half + half.T - np.diag(half.diagonal())
        for child, place in _children(f, s):
            front[np.ix_(place, place)] += updates.pop(child)
        inverse = np.tril(lapack.dtrtri(panel[:k], lower=True)[0])
        w, y = inverse.T @ inverse, panel[k:] @ inverse
        d11, d21 = front[:k, :k], front[k:, :k]
        pulled = y @ d11
        crossed = (d21 - pulled / 2) @ y.T
        updates[s] = front[k:, k:] - crossed - crossed.T
        yield w, -w @ d11 @ w, y, (d21 - pulled) @ w


def _children(f: Fronts, s: int) -> Iterator[tuple[int, Array]]:
    for child in f.children[f.child_start[s] : f.child_start[s + 1]]:
        yield child, f.in_parent[f.row_start[child] : f.row_start[child + 1]]
