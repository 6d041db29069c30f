"""Maximising a log-likelihood in few steps, given a cheap estimate of its curvature."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from bayesmr.common.optimize import Maximum
from bayesmr.common.types import Array

Informed = Callable[[Array, float], tuple[float, Array, Array]]
"""The value at a point and, only if it is above the given one, the gradient and the curvature."""

# The radii are in log parameters, where a step of 3 is a factor of 20.
_MOST_STEPS, _MOST_RADIUS, _MEMORY = 80, 3.0, 3


def climb(
    function: Informed, start: Array, limits: Array, tolerance: float, radius: float = 1.5
) -> tuple[Maximum, Array]:
    """Newton steps in a box-shaped trust region, until one promises less than ``tolerance``.

    The estimate is corrected to agree with the gradients of the last few steps. Returns the top,
    and the uncorrected curvature there.
    """
    point, history = start, list[tuple[Array, Array]]()
    value, gradient, curvature = function(point, -np.inf)
    for _ in range(_MOST_STEPS if np.isfinite(value) else 0):
        matrix, room = _corrected(curvature, history), limits - point[:, None]
        if _step(matrix, gradient, room.clip(-_MOST_RADIUS, _MOST_RADIUS))[1] < tolerance:
            break
        step, promise = _step(matrix, gradient, room.clip(-radius, radius))
        found, size = function(point + step, value), np.abs(step).max()
        if not found[0] > value:
            radius, history = size / 3, []
            if radius < 1e-4:
                break
            continue
        ratio = (found[0] - value) / promise
        radius = (
            size / 2 if ratio < 0.25 else min(2 * radius, _MOST_RADIUS) if ratio > 0.75 else radius
        )
        # Far from the top, the curvature changes too much within a step to learn from it.
        history = [*history, (step, gradient - found[1])][-_MEMORY:] if promise < 50 else []
        point, (value, gradient, curvature) = point + step, found
    return Maximum(point, value, gradient), curvature


def _corrected(matrix: Array, history: list[tuple[Array, Array]]) -> Array:
    """BFGS updates."""
    for step, change in history:
        own = matrix @ step
        if step @ change > 0.1 * (step @ own) > 0:
            matrix = (
                matrix
                - np.outer(own, own) / (step @ own)
                + np.outer(change, change) / (step @ change)
            )
    return matrix


def _step(matrix: Array, gradient: Array, box: Array) -> tuple[Array, float]:
    """The top of the quadratic within the box, and its gain."""
    values, vectors = np.linalg.eigh(matrix)
    root = np.sqrt(np.maximum(values, 1e-3))
    rows, target = root[:, None] * vectors.T, gradient @ vectors / root
    step = optimize.lsq_linear(rows, target, (box[:, 0], box[:, 1] + 1e-12), "bvls").x
    return step, float(gradient @ step - np.sum((rows @ step) ** 2) / 2)
