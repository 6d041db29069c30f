"""Carrying draws of a standard normal onto a density that is only roughly one.

A normal draw z is where the normal's gradient is −z. Moving it to where the true gradient is −z
pulls it back from a wall or onto a curved ridge, and gives the right mean if the log-density is a
cubic. Here the coordinates are whitened, and the density is 0 at its mode, the origin.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bayesmr.common.types import Array

# The radius is in standard deviations. A node is deep in a wall if it is 3 too low in log-density.
_MOST_STEPS, _RADIUS, _SETTLED, _DEEP = 6, 2.0, 1.0, 3.0
# A few nodes cannot tell more skew than this, nor anything of the tails beyond this reach.
_MOST_SKEW, _REACH = 0.5, 1.5
_ENOUGH = 12  # nodes, to tell any skew. Fewer may all lie equally far out, or all near the middle.

Density = Callable[[Array], tuple[float, Array, Callable[[], Any]]]
"""The log-density, its gradient, and a function that gives what else is wanted at that point."""


class Node(NamedTuple):
    point: Array  # the last at which the density was found
    ahead: Array  # one cautious step further
    residual: Array
    evaluations: int
    extra: Any


def balanced(count: int, dim: int) -> Array:
    """Opposite pairs in turn, with variance 1 on each axis, and if they suffice no correlation."""
    half = linalg.polar(np.random.default_rng(0).normal(size=(count // 2, dim)))[0]
    half /= np.sqrt(np.mean(half**2, axis=0))
    return np.stack([half, -half], axis=1).reshape(-1, dim)


def carry(density: Density, z: Array) -> Node | None:
    """One quasi-Newton step, or more from deep in a wall. None if the density is zero there."""

    def tilted(x: Array) -> tuple[float, Array, Callable[[], Any]]:
        value, gradient, extra = density(x)
        return value + z @ x - z @ z / 2, gradient + z, extra

    for count, point in enumerate((z, z / 2, z / 4), 1):  # noqa: B007
        if np.isfinite((found := tilted(point))[0]):
            break
    else:
        return None
    value, residual, extra, inverse = found[0], found[1], found[2], np.eye(z.size)
    for tried in range(_MOST_STEPS):
        if residual @ residual < _SETTLED or (tried and value > -_DEEP):
            break
        step = inverse @ residual
        step *= min(max(_RADIUS / np.linalg.norm(step), -2 * value / (residual @ step)), 1.0)
        found, count = tilted(point + step), count + 1
        if not np.isfinite(found[0]):
            inverse /= 4
            continue
        if (bend := (change := residual - found[1]) @ step) > 0.3 * (step @ residual):
            turn = np.eye(z.size) - np.outer(step, change) / bend
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
        if found[0] > value:
            point, value, residual, extra = point + step, found[0], found[1], found[2]
    step = inverse @ residual
    ahead = point + step / np.maximum(np.linalg.norm(step), 1.0)
    return Node(point, ahead, residual, count, extra())


def margins(normal: Array, moved: Array, scores: Array, rng: np.random.Generator) -> Array:
    """Many draws of some quantities, each from a shifted log-normal fitted to its few nodes.

    ``normal`` and ``moved`` are the nodes before and after they were carried, and ``scores`` the
    new normal draws, all as columns of unit variance before the move.
    """
    draws = np.empty(scores.shape)
    for j, (before, after) in enumerate(zip(normal.T, moved.T, strict=True)):
        powers = np.column_stack([np.ones(before.size), before, before**2 - 1])
        if before.size >= _ENOUGH:
            coefficients = np.linalg.lstsq(powers, after)[0]
        else:  # as if one more node had stayed where it was
            coefficients = np.array([after.mean(), (before @ after + 1) / (before @ before + 1), 0])
        mean, slope, bend = coefficients
        skew = np.clip(2 * bend / max(slope, 1e-9), -_MOST_SKEW, _MOST_SKEW) + 1e-9
        inside = scores[:, j].clip(-_REACH, _REACH)  # no node tells of the curve beyond
        curve = np.exp(skew * inside - skew**2 / 2)
        shape = (curve - 1) / skew + curve * (scores[:, j] - inside)
        rest = np.std(after - powers @ coefficients) * rng.normal(size=len(scores))
        draws[:, j] = mean + slope * shape + rest
    return draws
