"""The smoothest functions over a region of any shape, for quantities that vary slowly across it."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from bayesmr.common.types import Array

# The knots are five times the waves, so that even the finest wave is resolved. A fit reuses the
# values at three sets of points.
_KNOTS, _WAVES, _KEPT = 300, 60, 3
_AT_ONCE, _MOST_HELD = 256, 200_000
_REACH = 0.04  # of the region's extent. The kernel's long tail adds all the wider scales.


class Waves:
    """Eigenfunctions of a rational quadratic kernel, so they do not depend on the axes.

    With standard normal weights their sum has the mean 0 and the variance 1 over the region, and
    levels off outside it. Points are in units of the region's extent.
    """

    def __init__(self, knots: Array, weights: Array, means: Array, octaves: Array) -> None:
        """Each wave varies over about 2^(−octave) of the extent."""
        self.knots, self.means, self.octaves, self.count = knots, means, octaves, means.size
        # A saved fit comes back in row order, and a product's rounding depends on the order.
        self.weights = np.ascontiguousarray(weights)
        self._recent: list[tuple[Array, Array]] = []

    @classmethod
    def over(cls, points: Array) -> "Waves":
        kernel = _kernel(knots := _spread_out(points), knots)
        centring = np.eye(len(knots)) - 1 / len(knots)
        values, vectors = np.linalg.eigh(centring @ kernel @ centring)
        kept = np.flatnonzero(values > 1e-6 * values[-1])[::-1][:_WAVES]
        values, vectors = values[kept], vectors[:, kept]
        vectors *= np.where(np.linspace(1, 2, len(knots)) ** 3 @ vectors < 0, -1, 1)
        weights = vectors / np.sqrt(values * values.sum() / len(knots))
        values, steps = kernel @ weights, 1e-5 * np.eye(knots.shape[1])
        slopes = [(_kernel(knots + step, knots) @ weights - values) / 1e-5 for step in steps]
        roughness = np.sqrt(np.square(slopes).sum(axis=0).mean(axis=0)) / values.std(axis=0)
        return cls(knots, weights, values.mean(axis=0), np.log2(roughness.clip(1)).round())

    def record(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("knots", "weights", "means", "octaves")}

    def __reduce__(self) -> tuple[Any, ...]:
        return Waves, tuple(self.record().values())

    def at(self, points: Array) -> Array:
        """(n, count)."""
        values = np.empty((len(points), self.count))
        for start in range(0, len(points), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            values[part] = _kernel(points[part], self.knots) @ self.weights - self.means
        return values

    def __call__(self, points: Array) -> Array:
        """`at`, with a memory. A fit asks for the same few sets of points again and again."""
        known, values = next(
            (p for p in self._recent if np.array_equal(p[0], points)), (points, None)
        )
        if values is None:
            known, values = points.copy(), self.at(points)
        others = [pair for pair in self._recent if pair[0] is not known]
        if len(others) == _KEPT:  # the largest, which is the data's, costs most to find again
            del others[-2 if len(others[-1][0]) >= max(len(pair[0]) for pair in others) else -1]
        self._recent = [(known, values), *others]
        return values

    def combined(self, points: Array, slopes: Array) -> Array:
        """Their sum with these weights. A large map's values are too many to hold."""
        if len(points) <= _MOST_HELD or any(np.array_equal(p[0], points) for p in self._recent):
            return self(points) @ slopes
        weights, parts = self.weights @ slopes, np.array_split(points, len(points) // _AT_ONCE)
        return (
            np.concatenate([_kernel(p, self.knots) @ weights for p in parts]) - self.means @ slopes
        )


def _kernel(first: Array, second: Array) -> Array:
    values = cdist(first / _REACH, second / _REACH, "sqeuclidean")
    values += 1
    return np.reciprocal(np.sqrt(np.sqrt(values, out=values), out=values), out=values)


def _spread_out(points: Array) -> Array:
    """Each is the furthest from those before. Rounding keeps ties when the units change."""
    chosen, gaps = list[Any](), np.full(len(points), np.inf)
    index = np.sum((points - points.mean(axis=0)) ** 2, axis=1).round(9).argmax()
    while len(chosen) < _KNOTS and gaps[index] > 0:
        chosen.append(index)
        gaps = np.minimum(gaps, np.sum((points - points[index]) ** 2, axis=1).round(9))
        index = gaps.argmax()
    return points[chosen]
