"""Kriging the fine levels of a sparse field from the nearest data, with their exact covariance.

Splines lack many fine nodes, and those they have favour their own grid. A level that is no wider
than a few gaps between the data needs no grid, since only the data close by tell of it. So for each
new point, such levels are kriged again from what the rest of the model leaves at its neighbours.
"""

from functools import cache
from typing import NamedTuple, cast

import numpy as np
from scipy.spatial import KDTree

from bayesmr.common.errors import NotPositiveDefiniteError
from bayesmr.common.threads import free_threads, together
from bayesmr.common.types import Array
from bayesmr.gaussian.basis import Fitted
from bayesmr.linalg.dense import whiten_each
from bayesmr.linalg.interface import NOT_POSITIVE_DEFINITE
from bayesmr.model.basis import Basis, Refined, Refinement, Refiner
from bayesmr.multiscale import loops

_NEIGHBOURS = 20
# A level is fine if its length is under twice the distance from the nearest datum to the twelfth
# nearest to that. Beyond five of its lengths from any datum, it changes nothing.
_RANK, _WIDEST, _FARTHEST = 12, 2.0, 5.0
_AT_ONCE, _MOST_KEPT = 500, 200_000


class _Layout(NamedTuple):
    neighbours: Array
    first: Array  # each new point's coarsest fine level, or the number of levels if it has none


class LocalKriging(Refinement):
    """In the points' coordinates, level l has the correlation exp(−4ˡ d² / 2)."""

    def __init__(self, starts: Array, old: Array, new: Array) -> None:
        """``starts`` has each level's first column, and then the number of columns."""
        self._starts, self._levels, self._tree, self._new = (
            starts,
            starts.size - 1,
            KDTree(old),
            new,
        )
        self._known: dict[int, _Layout] = {}

    def _layout(self, rows: slice) -> _Layout:
        if rows.start in self._known:
            return self._known[rows.start]
        tree, threads = self._tree, free_threads()
        ranks = np.arange(1, min(_NEIGHBOURS, tree.n) + 1)
        gaps, near = tree.query(self._new[rows], ranks, workers=threads)
        near = near.clip(max=tree.n - 1)  # the tree finds nothing where a distance overflows
        nearest, back = np.unique(near[:, 0], return_inverse=True)
        radius = tree.query(tree.data[nearest], [min(_RANK, tree.n)], workers=threads)[0]
        first = np.sum(0.5 ** np.arange(self._levels) >= _WIDEST * radius[back], axis=1)
        first[gaps[:, 0] > _FARTHEST * 0.5**first] = self._levels
        if rows.stop <= _MOST_KEPT:
            self._known[rows.start] = _Layout(near, first)
        return _Layout(near, first)

    def given(self, basis: Basis, scale: Array, fitted: Fitted) -> Refiner:
        levels = np.arange(self._levels)

        @cache
        def left(first: int) -> Array:
            """At the data, what all but the levels from ``first`` on leave."""
            chosen = np.arange(self._starts[-1])[:, None] >= self._starts[first]
            fine = basis.blocks.multiply(scale, fitted.coefficients * chosen)
            return np.add(fine, fitted.errors, out=fine)

        def refine(rows: slice, new: Basis, sd: Array) -> Refined:
            lacks, lacks_new = cast(Array, basis.missing), cast(Array, new.missing)
            points, (near, own) = self._new[rows], self._layout(rows)
            values = {first: left(first) for first in np.unique(own[own < self._levels])}
            fine = levels >= own[:, None]
            mean = -new.blocks.multiply(sd * fine, fitted.coefficients)
            variance, drop = np.zeros((2, len(sd)))

            def krige(chosen: Array) -> None:
                first, index = own[chosen[0]], near[chosen]
                places, sds, missing = (
                    np.hstack([at_data[index], at_new[chosen, None]])
                    for at_data, at_new in (
                        (self._tree.data, points),
                        (scale[:, first:], sd[:, first:]),
                        (lacks[:, first:], lacks_new[:, first:]),
                    )
                )
                given = places * 2.0**first, sds, missing, fitted.precision[index]
                kriged, variance[chosen], drop[chosen] = _krige(*given, values[first][index])
                mean[chosen] += kriged

            alike = (np.flatnonzero(own == first) for first in values)
            together(
                krige, [v[i : i + _AT_ONCE] for v in alike for i in range(0, v.size, _AT_ONCE)]
            )
            lacking = np.sum(sd**2 * lacks_new, axis=1)
            kept = np.clip(1 - drop / lacking.clip(np.finfo(float).tiny), 0, 1)
            return Refined(mean, kept, variance)

        return refine


def _krige(
    places: Array, sd: Array, missing: Array, precision: Array, values: Array
) -> tuple[Array, Array, Array]:
    """For a stack of neighbourhoods, each with its new point last: the mean and variance there.

    Also how much less that variance is than if the ``missing`` shares were noise.
    """
    (count, n, _), present = sd.shape, precision > 0
    sd[:, :-1] *= present[..., None]
    lacking = np.sum(sd**2 * missing, axis=2)
    noise = (1 / np.where(present, precision, 1.0) - lacking[:, :-1]).clip(0)
    # Noise at the new point cancels from both results, and keeps the last pivot from vanishing.
    noise = np.column_stack([noise, np.sum(sd[:, -1] ** 2, axis=1).clip(1e-200)])
    places = (places - places[:, -1:]) / np.sqrt(2)
    columns, last = np.pad(values, ((0, 0), (0, 1), (0, 0))), []
    for shared, own, known in (
        (sd, noise, columns),
        (sd * np.sqrt(1 - missing.clip(max=1)), noise + lacking, np.empty((count, n, 0))),
    ):
        matrices = loops.stacked_covariances(places, shared)
        matrices.reshape(count, -1)[:, :: n + 1] += own
        if np.isnan(whiten_each(matrices, known)).any():
            raise NotPositiveDefiniteError(NOT_POSITIVE_DEFINITE)
        last.append(matrices[:, -1, -1])
    return (
        -last[0][:, None] * columns[:, -1],
        last[0] ** 2 - noise[:, -1],
        last[1] ** 2 - last[0] ** 2,
    )
